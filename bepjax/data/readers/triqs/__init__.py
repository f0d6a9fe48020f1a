"""Green's functions from TRIQS HDF5 archives, in the older and the current layout, with h5py alone."""
