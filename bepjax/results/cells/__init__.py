"""What is read off the solution of a cell with several orbitals, or with V."""
