"""From files and from TRIQS objects to arrays."""
