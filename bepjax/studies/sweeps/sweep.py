"""A solution followed through a list of values of U or δμ."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, overload

import numpy as np

from ...fixedpoint.methods import Method, Stabilized
from ...fixedpoint.result import Result
from ...fixedpoint.stability.eigenvalues import Spectrum
from ...problems.problem import Problem, plain_equations
from ...results.judging.evidence import NO_EVIDENCE
from ...results.record import JacobianPoint, Outcome, Record, Strategy
from ...results.solution import Origin, Solution, as_solution
from ...solving.paths import Path
from ...warning import Grade
from .events import Event


class Point(NamedTuple):
    """One row of a sweep. Its result holds the state as a vector. `warning` says why it is unphysical or inaccurate."""

    value: float
    result: Result
    spectrum: Spectrum | None
    past_fold: bool
    physical: bool
    warning: str = ""
    solution: Solution | None = None  # kept where it would take long to rebuild


@dataclass(repr=False, eq=False)
class Sweep(Sequence):
    """What `sweep` returns: the points that it reached, as a sequence of Solutions.

    values, n_unstable, physical, spectra: one entry for each point.
    events: where the stability changes, each with `value` and `kind`.
    complete: whether every requested value was reached.
    skipped: requested values that were stepped over, because they lie on a divergence.
    stop_reason: why the sweep ended early, or None.

    >>> sweep = bj.sweep(bj.Problem(bj.ZeroPoint(U=3.0), "sbe"), U=[2, 5, 8])
    >>> print(sweep[-1].converged, sweep.events[0].kind, f"{sweep.events[0].value:.2f}")
    True real_crossing 6.32
    """

    problem: Problem
    parameter: str
    requested: np.ndarray
    method: Method
    tol: float
    resolution: float | None
    start: str
    points: list[Point] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    skipped: list[float] = field(default_factory=list)
    stop_reason: str | None = None
    path: Path | None = None
    is_plain: bool = False  # it is a dual scheme's, from a file that was written without the sum rules

    def __len__(self) -> int:
        return len(self.points)

    @overload
    def __getitem__(self, index: int) -> Solution: ...
    @overload
    def __getitem__(self, index: slice) -> list[Solution]: ...
    def __getitem__(self, index: int | slice) -> Solution | list[Solution]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        point = self.points[index]
        return point.solution or self.solution(point.value, point.result, point.past_fold)

    def at(self, value: float) -> Problem:
        return self.problem.at(**{self.parameter: value})

    def solution(self, value: float, result: Result, past_fold: bool = False) -> Solution:
        on_path = self.start == "continuation" and not past_fold
        point = JacobianPoint.START if isinstance(self.method, Stabilized) else JacobianPoint.NOWHERE
        record = Record.of({Strategy.OWN_PATH if on_path else Strategy.REQUESTED_START: Outcome.TAKEN}, point)
        origin, problem = (
            Origin(self.method, self.tol, self.method.default_max_steps, self.start, record),
            self.at(value),
        )
        return as_solution(problem, result, origin, plain_equations(problem) if self.is_plain else None)

    @property
    def complete(self) -> bool:
        """Whether every requested value was reached."""
        return len(self.points) == len(self.requested)

    @property
    def values(self) -> np.ndarray:
        return np.array([point.value for point in self.points])

    @property
    def spectra(self) -> list[Spectrum | None]:
        return [point.spectrum for point in self.points]

    @property
    def n_unstable(self) -> list[int | None]:
        return [None if spectrum is None else spectrum.n_unstable for spectrum in self.spectra]

    @property
    def physical(self) -> np.ndarray:
        """False past a fold, and wherever a solution shows an unphysical sign."""
        return np.array([point.physical for point in self.points], bool)

    def usable_points(self) -> list[int]:
        """Return the positions of the physical points, and of those where only ⟨n↑n↓⟩ or the moment is impossible."""

        def is_usable(index: int) -> bool:
            grave = {warning.grade for warning in self[index].verdict.warnings if warning.is_grave}
            return grave == {Grade.OUT_OF_RANGE} and not self.points[index].past_fold

        return [index for index, point in enumerate(self.points) if point.physical or is_usable(index)]

    @property
    def warnings(self) -> list[str]:
        """The problem's warnings, and one each for the unphysical, the inaccurate and the unconfirmed points."""
        unphysical = [point for point in self.points if not point.physical]
        inaccurate = [point for point in self.points if point.physical and point.warning not in ("", NO_EVIDENCE)]
        unconfirmed = [point for point in self.points if point.warning == NO_EVIDENCE]
        groups = {"not on the physical solution": unphysical, "inaccurate": inaccurate, "unconfirmed": unconfirmed}
        return self.problem.prepared().warnings + [
            f"the sweep is {words} at {len(points)} of its points, first at {self.parameter} = {points[0].value:g}"
            + (points[0].warning and f", where {points[0].warning}")
            for words, points in groups.items()
            if points
        ]

    def __repr__(self) -> str:
        lines = [f"Sweep of {self.problem!r} in {self.parameter}: {len(self)} of {len(self.requested)} points"]
        lines += [f"{event.kind} at {self.parameter} = {event.value:.4f}" for event in self.events]
        if self.skipped:
            lines.append("no convergence at " + ", ".join(f"{value:g}" for value in self.skipped))
        lines += [f"stopped early: {self.stop_reason}"] if self.stop_reason else []
        return "\n".join(lines + [f"warning: {warning}" for warning in self.warnings])
