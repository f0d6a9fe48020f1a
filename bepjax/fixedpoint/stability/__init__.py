"""From a map to the eigenvalues and eigenvectors of its Jacobian."""
