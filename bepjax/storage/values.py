"""Results that are plain values, such as a Pairing or a Spectrum, as trees. Only the classes named here are built."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ..data.checking.measures import Measure
from ..data.checking.report import Report
from ..equations.cells.map import CellState
from ..equations.dual.map import CellDualState, DualState
from ..equations.lattice.state import LatticeState
from ..equations.local.state import State
from ..fixedpoint.result import Result
from ..fixedpoint.stability import modes
from ..fixedpoint.stability.eigenvalues import Spectrum
from ..fixedpoint.untraced.mixer import MixerResult
from ..matsubara.grid import Grid
from ..models.base import Model
from ..models.registry import model_from, model_tree
from ..results.modes import ProblemMode
from ..results.momenta import AtMomenta
from ..results.monte_carlo import MonteCarlo
from ..results.superconductivity import pairing
from ..runtime import InputError
from ..studies.accuracy import Accuracy, Ranking
from ..studies.critical_temperature import PairingSweep
from ..studies.divergences import Divergence
from ..studies.fitting import Fit
from .trees import Tree

KINDS: dict[str, Any] = {
    "pairing": pairing.Pairing,
    "pairing_mode": pairing.Mode,
    "matrix_mode": pairing.MatrixMode,
    "cell_state": CellState,
    "pairing_sweep": PairingSweep,
    "spectrum": Spectrum,
    "mode": modes.Mode,
    "problem_mode": ProblemMode,
    "fit": Fit,
    "monte_carlo": MonteCarlo,
    "accuracy": Accuracy,
    "ranking": Ranking,
    "check": Report,
    "measure": Measure,
    "divergence": Divergence,
    "at_momenta": AtMomenta,
    "result": Result,
    "mixer_result": MixerResult,
    "state": State,
    "lattice_state": LatticeState,
    "dual_state": DualState,
    "cell_dual_state": CellDualState,
    "list": list,
    "tuple": tuple,
    "dict": dict,
}
_NAMES = {kind: name for name, kind in KINDS.items()}


def value_tree(value: Any, other_tree: Callable[[Any], Tree]) -> Any:
    """Return a value as a number, an array, or a tree with its `class`. `other_tree` serves all other classes."""
    if value is None or isinstance(value, str | bool | int | float | complex | np.ndarray | np.generic | jax.Array):
        return value
    if isinstance(value, Model):
        return {"class": "model", **model_tree(value, Grid())}
    if type(value) not in _NAMES:
        return other_tree(value)
    fields = {name: value_tree(each, other_tree) for name, each in _fields_of(value).items()}
    return {"class": _NAMES[type(value)], **fields}


def _fields_of(value: Any) -> dict[str, Any]:
    """Containers have their items under numbers, because a user's keys need not be names that HDF5 allows."""
    if isinstance(value, modes.Mode):
        return {name: each for name, each in value.__getstate__().items() if not name.startswith("_")}
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if hasattr(value, "_asdict"):
        return value._asdict()
    items = list(value.items() if isinstance(value, Mapping) else value)
    return {"length": len(items)} | {str(index): item for index, item in enumerate(items)}


def value_from(tree: Any, other_from: Callable[[Tree], Any]) -> Any:
    if not isinstance(tree, dict):
        return tree.item() if isinstance(tree, np.ndarray) and tree.dtype == complex and not tree.ndim else tree
    if tree.get("class") == "model":
        return model_from(tree)
    if (kind := KINDS.get(tree.get("class", ""))) is None:
        return other_from(tree)

    def field(name: str) -> Any:
        return value_from(tree.get(name), other_from)

    if kind in (list, tuple, dict):
        if tree["length"] > 2 * len(tree):
            raise InputError(f"a list of {tree['length']} items has lost most of them")
        return kind(field(str(index)) for index in range(tree["length"]))
    if issubclass(kind, modes.Mode):
        mode = modes.Mode(field("eigenvalue"), functools.partial(value_from, tree["vector"], other_from))
        return mode if kind is modes.Mode else ProblemMode(mode, *map(field, ("units", "lattice", "has_frequencies")))
    return kind(*map(field, getattr(kind, "_fields", None) or [each.name for each in dataclasses.fields(kind)]))
