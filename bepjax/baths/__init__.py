"""An impurity with a few bath sites: its exact solution, the fit of its bath, and the DMFT loop. All run in NumPy."""
