"""The error of a lattice scheme's approximation, as measured against exact Monte Carlo at the nearest benchmark point.

`python -m benchmarks.accuracy` writes the table. It only judges a finished solve.
"""

import functools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..models.lattices.base import LatticeModel
from ..problems.problem import Problem
from ..problems.vertices import Perturbative
from ..warning import Grade, GradedWarning
from .observables import Observables

TABLE = Path(__file__).with_name("approximation.json")

_POOR_SIGMA, _POOR_CHI = 0.15, 0.3
_WEAKEST_U = 0.75  # of the benchmark, in the unit of a Regime. Below it the errors are taken to fall in proportion to U


class Regime(NamedTuple):
    """What the error of a scheme depends on. The unit of U is the root mean square of |iπT − ε_k|."""

    U: float
    doping: float  # |n − ½|
    correlation_length: float  # the scheme's own
    holds_density: bool

    @classmethod
    def of(cls, lattice: LatticeModel, density: float, correlation_length: float) -> "Regime":
        band = lattice.geometry.counts @ np.asarray(lattice.amplitudes) ** 2
        U = abs(float(lattice.U)) / float(np.sqrt(band + (np.pi / float(lattice.beta)) ** 2))
        return cls(U, abs(density - 0.5), correlation_length, lattice.density is not None)

    def distance(self, other: "Regime") -> float:
        """A factor of 1.5 in U or in 0.5 + ξ counts as one, and so does 0.06 in the density."""
        U, other_U = (max(each.U, _WEAKEST_U) for each in (self, other))
        factors = np.log([U / other_U, (0.5 + self.correlation_length) / (0.5 + other.correlation_length)]) / np.log(
            1.5
        )
        tie_breaker = 0.5 * (self.holds_density != other.holds_density)
        return float(np.linalg.norm([*factors, (self.doping - other.doping) / 0.06, tie_breaker]))


class Benchmark(NamedTuple):
    """The relative errors of a scheme in the antinodal Im Σ(πT), the static χ_m(π, π) and ⟨n↑n↓⟩, at one point."""

    point: str
    regime: Regime
    sigma: float
    chi: float
    double_occupancy: float

    @property
    def is_poor(self) -> bool:
        return self.sigma > _POOR_SIGMA or self.chi > _POOR_CHI

    def summary(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("sigma", "chi", "double_occupancy", "point")}

    def __str__(self) -> str:
        errors = f"{self.sigma:.0%} in Σ, {self.chi:.0%} in χ and {self.double_occupancy:.0%} in ⟨n↑n↓⟩"
        return f"{errors} at the nearest benchmark ({self.point})"


def table_key(problem: Problem) -> str:
    vertex = "perturbative" if isinstance(problem.settings.vertex, Perturbative) else "impurity"
    return f"{problem.scheme}, {vertex}, {problem.settings.self_energy}"


@functools.cache
def table() -> dict[str, list[Benchmark]]:
    rows = json.loads(TABLE.read_text(encoding="utf-8"))
    return {key: [Benchmark(row[0], Regime(*row[1:5]), *row[5:]) for row in each] for key, each in rows.items()}


def nearest(benchmarks: list[Benchmark], regime: Regime) -> Benchmark:
    found = min(benchmarks, key=lambda benchmark: regime.distance(benchmark.regime))
    if regime.U >= _WEAKEST_U:
        return found
    errors = (error * regime.U / _WEAKEST_U for error in (found.sigma, found.chi, found.double_occupancy))
    return Benchmark(f"{found.point}, scaled to this U", found.regime, *errors)


def nearest_benchmark(problem: Problem, observables: Observables) -> Benchmark | None:
    """Return None unless the model is a lattice, and the scheme with its form of Σ has been measured."""
    if not isinstance(problem.model, LatticeModel) or table_key(problem) not in table():
        return None
    regime = Regime.of(problem.model, float(observables["density"]), float(observables["correlation_length"]))
    return nearest(table()[table_key(problem)], regime)


def poor_approximation(problem: Problem, observables: Observables) -> Iterator[GradedWarning]:
    if (benchmark := nearest_benchmark(problem, observables)) is not None and benchmark.is_poor:
        yield GradedWarning(Grade.INACCURATE, f"this scheme is a poor approximation here: its error is {benchmark}")
