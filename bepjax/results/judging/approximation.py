"""The error of a lattice scheme's approximation, as measured against exact Monte Carlo at a comparable point.

`python -m benchmarks.accuracy` writes the table. It only judges a finished solve.
"""

import functools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...models.lattices.base import LatticeModel
from ...problems.problem import Problem
from ...problems.vertices import Perturbative
from ...warning import Grade, GradedWarning
from ..observables import Observables

TABLE = Path(__file__).with_name("approximation.json")

_POOR_SIGMA, _POOR_CHI = 0.15, 0.3
_NEAREST_SHARE = 0.85  # of Σ|h|², that neighbours must have. The benchmark has t′ down to −0.3t
_COMPARABLE = 1.5  # the largest `Regime.distance`
BENCHMARK_MESH = 8, 8


class Regime(NamedTuple):
    """What the error of a scheme depends on. The unit of U is the root mean square of |iπT − ε_k|."""

    U: float
    doping: float  # |n − ½|
    correlation_length: float  # the scheme's own
    temperature: float  # πT in the unit of U

    @classmethod
    def of(cls, lattice: LatticeModel, density: float, correlation_length: float) -> "Regime":
        band, lowest = lattice.geometry.counts @ np.asarray(lattice.amplitudes) ** 2, np.pi / float(lattice.beta)
        unit = float(np.sqrt(band + lowest**2))
        return cls(abs(float(lattice.U)) / unit, abs(density - 0.5), correlation_length, lowest / unit)

    def distance(self, other: "Regime") -> float:
        """A factor of 1.5 in U, in 0.5 + ξ or in T counts as one, and so does 0.06 in the density."""
        own, others = (
            np.array([each.U + 1e-9, 0.5 + each.correlation_length, each.temperature]) for each in (self, other)
        )
        return float(np.linalg.norm([*np.log(own / others) / np.log(1.5), (self.doping - other.doping) / 0.06]))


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
    return f"{problem.settings.scheme.measured_as}, {vertex}, {problem.settings.self_energy}"


@functools.cache
def table() -> dict[str, list[Benchmark]]:
    rows = json.loads(TABLE.read_text(encoding="utf-8"))
    return {key: [Benchmark(row[0], Regime(*row[1:5]), *row[5:]) for row in each] for key, each in rows.items()}


def nearest(benchmarks: list[Benchmark], regime: Regime) -> Benchmark | None:
    """Return the nearest benchmark, if it is comparable."""
    found = min(benchmarks, key=lambda benchmark: regime.distance(benchmark.regime))
    return found if regime.distance(found.regime) <= _COMPARABLE else None


def nearest_benchmark(problem: Problem, observables: Observables) -> Benchmark | None:
    """Return None unless the scheme, with its form of Σ, has been measured at a comparable point.

    The benchmark is the repulsive square lattice, onto which the attractive one maps at half filling.
    """
    lattice = problem.model
    is_square = isinstance(lattice, LatticeModel) and not lattice.is_cell and lattice.geometry.is_square
    if not (isinstance(lattice, LatticeModel) and is_square and table_key(problem) in table()):
        return None
    density = float(observables["density"])
    squares = lattice.geometry.counts * np.asarray(lattice.amplitudes) ** 2
    if (lattice.U < 0 and abs(density - 0.5) > 1e-4) or not squares.max() > _NEAREST_SHARE * squares.sum():
        return None
    found = nearest(table()[table_key(problem)], Regime.of(lattice, density, float(observables["correlation_length"])))
    if found is None or lattice.shape == BENCHMARK_MESH:
        return found
    return found._replace(
        point=f"{found.point}, on 8 × 8 sites, where Σ, χ and their errors can differ from this mesh's"
    )


def poor_approximation(problem: Problem, observables: Observables) -> Iterator[GradedWarning]:
    if (benchmark := nearest_benchmark(problem, observables)) is not None and benchmark.is_poor:
        yield GradedWarning(Grade.INACCURATE, f"this scheme is a poor approximation here: its error is {benchmark}")
