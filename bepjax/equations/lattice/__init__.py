"""The boson-exchange equations of a lattice, as differences from an impurity."""
