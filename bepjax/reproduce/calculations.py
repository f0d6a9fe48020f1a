"""The calculations behind the figures. Those that several figures share are made once."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial, wraps
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..api import scan, sweep
from ..equations.local.state import MBE, SBE
from ..fixedpoint import Damped, Spectrum, Stabilized
from ..matsubara.axes import middle
from ..matsubara.box import Box
from ..matsubara.grid import grid_of
from ..models.impurities.atom import HubbardAtom
from ..models.impurities.solved import exact_vertex
from ..models.impurities.zero_point import ZeroPoint
from ..problems.problem import Problem
from ..results.solution import Solution
from ..results.stability import spectrum
from ..runtime import AnyArray
from ..solving.solver import find_solution
from ..studies.divergences import Divergence, divergences
from ..studies.scans.scan import Scan
from ..studies.sweeps.sweep import Sweep
from ..warning import SolutionWarning
from .presets import Preset

# The extent of the maps, as the largest U and δμ.
ATOM_RANGE = {"trilex": (24.0, 16.0), "sbe": (16.0, 10.0), "mbe": (10.0, 4.0)}
INSET_RANGE = (2.8, 4.0), (0.0, 0.6)
ZERO_POINT_RANGE = (80.0, 12.0)
DIVERGENCE_RANGE = (16.0, 8.0)
# The paths with a perturbative vertex, as δμ and the largest U.
WEAK_PATHS = {"trilex": (20.0, 32.0), "sbe": (0.0, 6.0), "mbe": (0.0, 11.2)}
_PATH_TOLERANCE = 1e-6


class Path(NamedTuple):
    """Solutions by method along U, each started afresh from the exact state at U − 0.01, and the exact spectra."""

    U: np.ndarray
    solutions: dict[str, list[Solution]]
    spectra: list[Spectrum]


def _cached(method: Callable) -> Callable:
    @wraps(method)
    def wrapper(self: "Calculations", *arguments: Hashable) -> object:
        key = method.__name__, arguments
        if key not in self.results:
            self.results[key] = method(self, *arguments)
        return self.results[key]

    return wrapper


def cell_centres(top: float, count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) * top / count


@dataclass
class Calculations:
    preset: Preset
    results: dict = field(default_factory=dict)

    @_cached
    def path(self, scheme: str, dmu: float, low: float, high: float) -> Path:
        step, limit = self.preset.path_step[scheme], self.preset.max_steps
        path = Path(np.arange(low + step, high + step / 2, step), {"damped": [], "stabilized": []}, [])
        for U in path.U:
            problem = Problem(HubbardAtom(U, dmu), scheme, "exact", Box(self.preset.path_n[scheme]))
            path.spectra.append(spectrum(problem, problem.exact_state()))
            for name, method in (
                ("damped", Damped(max(0.5 * path.spectra[-1].p_threshold, 1e-6))),
                ("stabilized", Stabilized()),
            ):
                path.solutions[name].append(find_solution(problem, method, "nearby", _PATH_TOLERANCE, limit))
        return path

    @_cached
    def weak_sweep(self, scheme: str) -> Sweep:
        dmu, high = WEAK_PATHS[scheme]
        problem = Problem(HubbardAtom(0, dmu), scheme, "perturbative", Box(self.preset.weak_n[scheme]))
        with warnings.catch_warnings(action="ignore", category=SolutionWarning):  # the figures show where these fail
            return sweep(problem, U=np.linspace(0, high, self.preset.weak_points + 1), resolution=0.01)

    @_cached
    def atom_map(self, scheme: str, dyson: str) -> Scan:
        problem = Problem(HubbardAtom(1), scheme, "exact", Box(self.preset.map_n[scheme]), dyson=dyson)
        (U, dmu), part = ATOM_RANGE[scheme], self.preset.recursive_cells if dyson == "recursive" else 1
        rows, columns = (round(part * cells) for cells in self.preset.map_cells[scheme])
        parts = np.linspace(0, 1, columns + 1) ** (1.5 if scheme == "mbe" else 1)  # M's poles lie near half filling
        return scan(problem, np.linspace(0, U, rows + 1), dmu * parts, refine=self.preset.refine[scheme])

    @_cached
    def inset(self) -> Scan:
        """Scan MBE around its first divergence."""
        problem = Problem(HubbardAtom(1), "mbe", "exact", Box(self.preset.map_n["mbe"]))
        return scan(problem, *(np.linspace(*ends, self.preset.inset_cells + 1) for ends in INSET_RANGE), refine=1)

    @_cached
    def zero_point_map(self, scheme: str) -> Scan:
        (U, dmu), count = ZERO_POINT_RANGE, self.preset.zero_point_points // 4
        return scan(
            Problem(ZeroPoint(1), scheme, "exact"), np.linspace(0, U, count), np.linspace(0, dmu, count), refine=2
        )

    @_cached
    def divergence_lines(self) -> dict[float, list[Divergence]]:
        U, dmu = DIVERGENCE_RANGE
        search = partial(divergences, U=(3, U), max_omega=4, frequencies=self.preset.divergence_frequencies)
        count = self.preset.divergence_lines // 2
        lobes, beyond = 0.62 * np.sin(np.linspace(0, np.pi / 2, count)), np.linspace(0.8, dmu, count)
        return {float(x): search(HubbardAtom(0, x), step=0.04 if x < 0.8 else 0.1) for x in (*lobes, *beyond)}

    @_cached
    def first_divergences(self) -> dict[float, list[Divergence]]:
        """Find the lobe of the first 2PI divergence, in the charge channel at ω = 0, and the SBE divergence."""

        def first_lobe(dmu: float) -> list[Divergence]:
            found = divergences(HubbardAtom(0, dmu), (3.4, 5.4), max_omega=0, frequencies=16, step=0.04)
            return [d for d in found if (d.kind, d.channel) == ("2PI", "c")]

        def of_sbe(dmu: float) -> list[Divergence]:
            found = divergences(HubbardAtom(0, dmu), (5, 36), max_omega=0, frequencies=16, step=0.2)
            return [d for d in found if d.kind == "SBE"]

        return _up_to_the_tip(first_lobe, np.linspace(0, 1, 17)) | _up_to_the_tip(of_sbe, np.linspace(16, 4, 19))

    @_cached
    def vertex_maxima(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return U, δμ, and max |Λ̃_c| and |Λ^U_c| over the lowest frequencies, whose crossed M lie in the box."""
        count, grid = 2 * self.preset.divergence_lines, grid_of(Box(8))

        @eqx.filter_jit
        def row(U: AnyArray, dmu: AnyArray) -> jax.Array:
            def maxima(dmu: jax.Array) -> jax.Array:
                model = HubbardAtom(U, dmu)
                vertices: Any = exact_vertex(model, grid, MBE).lambda_tilde, exact_vertex(model, grid, SBE).lambda_U
                return jnp.stack([jnp.abs(middle(vertex[0], 5, 4, 4)).max() for vertex in vertices])

            return jax.lax.map(maxima, dmu)

        U, dmu = cell_centres(DIVERGENCE_RANGE[0], count), np.linspace(0, DIVERGENCE_RANGE[1], count)
        return U, dmu, np.array([row(np.asarray(value), dmu) for value in U])


def _up_to_the_tip(found_at: Callable[[float], list[Divergence]], values: np.ndarray) -> dict[float, list[Divergence]]:
    """Find the divergences at values of δμ that run towards the tip of a lobe, and then bisect for the tip."""
    lines: dict[float, list[Divergence]] = {}
    for outside in map(float, values):
        lines[outside] = found_at(outside)
        if not lines[outside]:
            break
        inside = outside
    for _ in range(5):
        centre = (inside + outside) / 2
        lines[centre] = found_at(centre)
        inside, outside = (centre, outside) if lines[centre] else (inside, centre)
    return lines


def zero_point_spectra(scheme: str, dmu: float, U: np.ndarray) -> list[Spectrum]:
    problems = (Problem(ZeroPoint(value, dmu), scheme, "exact") for value in U)
    return [spectrum(problem, problem.exact_state()) for problem in problems]
