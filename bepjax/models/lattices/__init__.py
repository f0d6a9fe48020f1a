"""The Hubbard model on lattices with one band."""
