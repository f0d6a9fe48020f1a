"""Stabilized, differentiable solvers for Hubbard models: RPA, GW, FLEX, TRILEX, SBE, parquet and dual fermions.

A model, such as `HubbardAtom` or `SquareLattice`, and a scheme make a `Problem`, and `solve` returns its `Solution`.
The examples in these docstrings follow `import bepjax as bj`, `import jax` and `import numpy as np`.
"""

import importlib
from types import ModuleType

from . import fixedpoint
from ._version import __version__
from .api import scan, solve, sweep
from .data.checking.report import check
from .data.loading import impurity_from_arrays, load_impurity
from .equations.local.state import State
from .fixedpoint import Anderson, Damped, Newton, Spectrum, Stabilized, Status
from .matsubara.box import Box
from .models.impurities.anderson import AndersonImpurity
from .models.impurities.atom import HubbardAtom
from .models.impurities.fitted_bath import fit_bath
from .models.impurities.zero_point import ZeroPoint
from .models.lattices.kinds import Lattice, SquareLattice
from .problems.problem import Problem
from .results.dmft import DMFT
from .results.monte_carlo import MonteCarlo
from .results.solution import Solution
from .results.spectroscopy.fermi_surface import fermi_surface
from .results.spectroscopy.fluctuations import fluctuations
from .results.spectroscopy.real_axis import real_axis
from .results.stability import jacobian, spectrum
from .results.triqs import to_triqs
from .runtime import InputError, MemoryLimitError
from .runtime.settings import configure as _configure
from .storage.results import load, save
from .studies.accuracy import Accuracy, accuracy
from .studies.critical_temperature import pairing
from .studies.divergences import divergences
from .studies.dmft import dmft
from .studies.entropy.thermodynamics import thermodynamics
from .studies.fitting import fit
from .studies.monte_carlo import monte_carlo
from .studies.ordering import ordering
from .studies.scans.scan import Scan
from .studies.sweeps.sweep import Sweep
from .warning import SolutionWarning

_configure()

__all__ = [
    "DMFT",
    "Accuracy",
    "Anderson",
    "AndersonImpurity",
    "Box",
    "Damped",
    "HubbardAtom",
    "InputError",
    "Lattice",
    "MemoryLimitError",
    "MonteCarlo",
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
    "accuracy",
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
    "monte_carlo",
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
