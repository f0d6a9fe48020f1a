"""The files of Wannier90."""
