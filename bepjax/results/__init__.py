"""A solution, and all that is read off it: observables, warnings, pairing, spectra and exports."""
