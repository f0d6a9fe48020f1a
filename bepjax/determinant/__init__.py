"""Determinant quantum Monte Carlo (Blankenbecler, Scalapino and Sugar, Phys. Rev. D 24, 2278)."""
