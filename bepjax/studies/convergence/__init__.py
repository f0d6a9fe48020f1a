"""Solving again with a larger box or mesh, or with other noise."""
