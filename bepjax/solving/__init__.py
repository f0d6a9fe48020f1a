"""Finding one solution: the attempts, the paths that they follow, and the derivatives of the result."""
