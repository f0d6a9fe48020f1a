"""Hubbard models on lattices, with one band or several orbitals."""
