"""The gap equation."""
