"""How each kind of problem is best reached: its default start, and the cheaper problems that can lead the way."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..checks import is_traced
from ..equations.lattice.state import entries_at_one_momentum
from ..equations.settings import Settings
from ..matsubara.box import Box
from ..matsubara.grid import grid_of
from ..models.base import Model
from ..models.impurity import DEFAULT_N, Impurity
from ..models.lattices.base import LatticeModel
from .problem import Problem

_GUIDE_N = 8
_GUIDE_L = 8, 16  # for lattices of twice that size and more
_SMALLEST_GUIDED = 40_000  # unknowns of a lattice; for fewer, a guide saves less than it takes to compile


def default_start(problem: Problem) -> str:
    """A path, wherever the vertex is known all along it."""
    model = problem.model
    if problem.vertex not in ("exact", "custom") or (problem.vertex == "exact" and model.closed_form):
        return "continuation"
    if model.closed_form:
        return "nearby" if model.default_vertex == "exact" else "free"
    return "exact" if model.has_exact_state else "free"


def leading_parameter(problem: Problem) -> str:
    """The one that a path raises from zero, where the free state is the solution.

    Around an impurity the lattice is switched on, since a direct start can lie beyond the pole of W.
    """
    return "switch" if problem.vertex in ("impurity", "dmft") else "U"


def guide(problem: Problem, **farthest: Any) -> Problem:
    """A cheaper problem whose solution can start this one, on paths that reach as `farthest`; or else itself."""
    cheaper = _cheaper(problem.model.replace(**farthest), problem.settings)
    return problem if cheaper is None else problem.variant(*cheaper)


def has_a_stabler_scheme(problem: Problem) -> bool:
    """An impurity's SBE equations turn unstable well before its MBE equations do."""
    return problem.scheme == "sbe" and leading_parameter(problem) == "switch"


def guide_in_a_stabler_scheme(problem: Problem) -> Problem:
    settings = dataclasses.replace(problem.settings, scheme="mbe")
    return problem.variant(*(_cheaper(problem.model, settings) or (problem.model, settings)))


def _cheaper(model: Model, settings: Settings) -> tuple[Model, Settings] | None:
    """Under jit only one path is compiled. An approximation's folds move with the box, so that one is its own."""
    if settings.box is None or (settings.vertex != "exact" and is_traced(model)):
        return None
    if isinstance(model, LatticeModel):
        return _smaller_lattice(model, settings, settings.box.n)
    n = _smaller_n(model, settings, settings.box.n) if isinstance(model, Impurity) else None
    return None if n is None else (model, dataclasses.replace(settings, box=Box(n)))


def _smaller_n(model: Impurity, settings: Settings, n: int) -> int | None:
    """With an exact vertex a small box is close to the limit if it reaches past the energy scales.

    With a perturbative one the usual box has nearly the same Σ at low ν.
    """
    if settings.vertex == "perturbative":
        usual = DEFAULT_N[settings.scheme][0]
        return usual if n >= 1.7 * usual else None
    if settings.vertex != "exact" or settings.scheme == "trilex":
        return None
    scale = 0 if is_traced(model) else float(model.beta) * (abs(float(model.U)) / 2 + abs(float(model.dmu)))
    enough = max(_GUIDE_N, 4 * math.ceil(scale / 10))
    return enough if 4 * n > 5 * enough else None


def _smaller_lattice(model: LatticeModel, settings: Settings, n: int) -> tuple[Model, Settings] | None:
    """Fewer momenta, and λ and M on the inner part of their boxes, where nearly all of their change lies."""
    entries = entries_at_one_momentum(grid_of(settings.box), settings.scheme) * model.zone.size
    if entries < _SMALLEST_GUIDED:
        return None
    if settings.scheme == "trilex":  # its whole cost lies in the mesh, which must still resolve the temperature
        L = max(_GUIDE_L[-1], 4 * math.ceil(float(model.beta) * np.abs(model.amplitudes).max() / 5))
        shape, box = tuple(L if own >= 2 * L else own for own in model.shape), Box(max(2 * (n // 4), min(n, 18)))
        return None if shape == model.shape else (model.on_mesh(shape), dataclasses.replace(settings, box=box))
    shape = tuple(max((L for L in _GUIDE_L if own >= 2 * L), default=own) for own in model.shape)
    half = max(2 * math.ceil(n / 5), 4)
    box = Box(n, hedin=(2 * half + 1, 2 * half), M=(half + 1, half))
    return model.on_mesh(shape), dataclasses.replace(settings, box=box)
