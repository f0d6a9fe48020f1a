"""Momenta: the symmetry of a lattice, its mesh, and the transforms between momenta and sites."""
