"""A solution along one parameter."""
