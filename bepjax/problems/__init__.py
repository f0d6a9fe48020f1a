"""A problem: a model, a scheme and a vertex. The scheme builds the equations from the other two."""
