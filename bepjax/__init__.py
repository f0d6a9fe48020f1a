"""Stabilized, differentiable solvers for the boson-exchange equations: TRILEX/GW, SBE and MBE/parquet.

A model, such as `HubbardAtom` or `SquareLattice`, and a scheme make a `Problem`, and `solve` returns its `Solution`.
The examples in these docstrings follow `import bepjax as bj`, `import jax` and `import numpy as np`.
"""

import importlib
from types import ModuleType

from . import _config, fixedpoint
from ._version import __version__
from .api import scan, solve, sweep
from .checks import InputError, MemoryLimitError
from .data.checking.report import check
from .data.loading import impurity_from_arrays, load_impurity
from .equations.local.state import State
from .fixedpoint import Anderson, Damped, Newton, Spectrum, Stabilized, Status
from .matsubara.box import Box
from .models.anderson import AndersonImpurity
from .models.atom import HubbardAtom
from .models.fitted import fit_bath
from .models.lattices.kinds import Lattice, SquareLattice
from .models.zero_point import ZeroPoint
from .problems.problem import Problem
from .results.dmft import DMFT, dmft
from .results.fermi_surface import fermi_surface
from .results.fluctuations import fluctuations
from .results.real_axis import real_axis
from .results.solution import Solution
from .results.stability import jacobian, spectrum
from .results.triqs import to_triqs
from .storage.results import load, save
from .studies.critical_temperature import pairing
from .studies.fitting import fit
from .studies.ordering import ordering
from .studies.poles import divergences
from .studies.scans import Scan
from .studies.sweeps import Sweep
from .studies.thermodynamics import thermodynamics
from .warning import SolutionWarning

_config.configure()

__all__ = [
    "DMFT",
    "Anderson",
    "AndersonImpurity",
    "Box",
    "Damped",
    "HubbardAtom",
    "InputError",
    "Lattice",
    "MemoryLimitError",
    "Newton",
    "Problem",
    "Scan",
    "Solution",
    "SolutionWarning",
    "Spectrum",
    "SquareLattice",
    "Stabilized",
    "State",
    "Status",
    "Sweep",
    "ZeroPoint",
    "__version__",
    "check",
    "divergences",
    "dmft",
    "fermi_surface",
    "fit",
    "fit_bath",
    "fixedpoint",
    "fluctuations",
    "impurity_from_arrays",
    "jacobian",
    "load",
    "load_impurity",
    "ordering",
    "pairing",
    "real_axis",
    "save",
    "scan",
    "solve",
    "spectrum",
    "sweep",
    "thermodynamics",
    "to_triqs",
]


def __getattr__(name: str) -> ModuleType:
    if name == "plot":  # Matplotlib is imported only when it is used
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
