"""Figures. Each function draws on the Matplotlib axes it is given, or on new ones, and returns them.

Colours are from the Okabe-Ito palette, and whatever they tell apart differs in line style or marker too.
"""

from .heat import thermodynamics
from .lattice import gap, node_and_antinode, pairing_eigenvalues, path, zone
from .maps import divergences, stability_map
from .modes import mode
from .results import history, solutions, vertex
from .spectra import eigenvalue_flow, eigenvalues

__all__ = [
    "divergences",
    "eigenvalue_flow",
    "eigenvalues",
    "gap",
    "history",
    "mode",
    "node_and_antinode",
    "pairing_eigenvalues",
    "path",
    "solutions",
    "stability_map",
    "thermodynamics",
    "vertex",
    "zone",
]
