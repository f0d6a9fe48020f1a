"""Figures. Each function draws on the Matplotlib axes it is given, or on new ones, and returns them.

Colours are from the Okabe-Ito palette, and whatever they tell apart differs in line style or marker too.
"""

from .causes import fluctuations, ordering
from .exact import accuracy
from .heat import thermodynamics
from .lattice import correlation, gap, node_and_antinode, pairing_eigenvalues, path, zone
from .maps import divergences, stability_map
from .modes import mode
from .results import history, solutions, vertex
from .spectra import eigenvalue_flow, eigenvalues
from .spectroscopy import density_of_states, fermi_surface, spectral_function, structure_factor

__all__ = [
    "accuracy",
    "correlation",
    "density_of_states",
    "divergences",
    "eigenvalue_flow",
    "eigenvalues",
    "fermi_surface",
    "fluctuations",
    "gap",
    "history",
    "mode",
    "node_and_antinode",
    "ordering",
    "pairing_eigenvalues",
    "path",
    "solutions",
    "spectral_function",
    "stability_map",
    "structure_factor",
    "thermodynamics",
    "vertex",
    "zone",
]
