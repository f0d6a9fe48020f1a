"""The stability of the physical solution over a grid of two parameters."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...fixedpoint.loop import progress_bar
from ...problems.problem import Problem
from ...results.judging.accuracy import small_box
from ...runtime import InputError
from .executors import LOST, open_pool
from .interpolation import OuterEigenvalues, ScanPoint
from .points import PointResult, Row, Task, stability_at
from .refining import refined_boundary

_RESOLUTION = 0.02  # of the boundary, in the model's unit of each parameter, which for a site's U and δμ is T
_ORDER = ("U", "beta", "dmu", "density")  # of a scan's axes; other parameters follow


@dataclass(repr=False, eq=False)
class Scan:
    """What `scan` returns: arrays over two axes. A point that has failed or is not done has NaN, and n_unstable = −1.

    axes: the values of the two parameters, by name. Each is also an attribute, such as `U`.
    n_unstable: how many eigenvalues have Re j > 1.
    p_threshold: the largest stable mixing, p(c = 1).
    epsilon: min |1 − Re j|.
    lower_bound: where the search for unstable directions hit its work limit.
    errors: the error message of each failed point, by its index pair.
    boundary: after `refine`, the curves on which Re j = 1, each an array of rows with the two parameters.
    added: the points that refining added, by their two parameters.
    eigenvalues: by point, an array for each symmetry sector: those with |j| > 0.8, and the rightmost stable one.

    >>> scan = bj.scan(bj.Problem(bj.ZeroPoint(U=3.0), "sbe"), U=[2, 8], dmu=[0, 1], refine=1)
    >>> print(f"{scan.boundary[0][:, 0].min():.1f}")
    6.3
    """

    problem: Problem
    axes: dict[str, np.ndarray]
    reduced: bool
    p_threshold: np.ndarray
    epsilon: np.ndarray
    n_unstable: np.ndarray
    lower_bound: np.ndarray
    errors: dict[tuple[int, int], str] = field(default_factory=dict)
    refine: int = 0
    boundary: list[np.ndarray] = field(default_factory=list)
    added: dict[ScanPoint, Row] = field(default_factory=dict)
    eigenvalues: dict[ScanPoint, OuterEigenvalues] = field(default_factory=dict)

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in vars(self).get("axes", ()):
            raise AttributeError(f"this Scan has no attribute {name!r}")
        return self.axes[name]

    @property
    def rows(self) -> dict[ScanPoint, Row]:
        """The results at every point, both of the grid and added by refining."""
        columns = self.p_threshold.flat, self.epsilon.flat, self.n_unstable.flat, self.lower_bound.flat
        return dict(zip(itertools.product(*self.axes.values()), map(Row, *columns), strict=True)) | self.added

    @property
    def n_lost(self) -> int:
        """How many points were never computed, because their workers died. A resumed scan tries them again."""
        errors = *self.errors.values(), *(row.error or "" for row in self.added.values())
        return sum(error.startswith(LOST) for error in errors)

    @property
    def warnings(self) -> list[str]:
        """Warnings of a box or bath that is too small, judged at the corner where both parameters are largest."""
        corner = {name: axis[np.abs(axis).argmax()] for name, axis in self.axes.items()}
        problem, where = self.problem.at(**corner), " and ".join(f"{n} = {x:g}" for n, x in corner.items())
        dmu = 0.0 if problem.model.dmu is None else float(problem.model.value("dmu"))
        try:
            found = *problem.prepared().warnings, *small_box(problem, dmu)
        except InputError as error:  # DMFT has failed there
            found = (str(error),)
        return [f"at {where}, {text}" for text in found]

    def __repr__(self) -> str:
        return (
            f"Scan of {self.problem!r} on {' × '.join(map(str, self.n_unstable.shape))} points: "
            f"{np.sum(self.n_unstable == 0)} stable, {np.sum(self.n_unstable > 0)} unstable, {len(self.errors)} failed"
        )


def in_order(axes: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: axes[name] for name in (*_ORDER, *axes) if name in axes}


def empty_scan(problem: Problem, axes: dict[str, np.ndarray], reduced: bool, refine: int) -> Scan:
    shape = tuple(map(len, axes.values()))
    arrays = np.full(shape, np.nan), np.full(shape, np.nan), np.full(shape, -1), np.zeros(shape, bool)
    return Scan(problem, axes, reduced, *arrays, refine=refine)


def continue_scan(scan: Scan, executor: Any, progress: bool | None, on_change: Callable[[], None]) -> None:
    """Compute every point that has no result yet."""
    todo = np.argwhere(scan.n_unstable < 0)
    total, done = scan.n_unstable.size, scan.n_unstable.size - len(todo)
    first, second = scan.axes.values()
    points, task = (
        np.column_stack([first[todo[:, 0]], second[todo[:, 1]]]),
        Task(scan.problem, tuple(scan.axes), scan.reduced),
    )
    pool_of_workers = open_pool(executor, scan.problem.peak_bytes)
    with pool_of_workers as pool, progress_bar(progress, total=total, initial=done, unit="point") as bar:
        for chunk, found in stability_at(task, points, pool):
            _record(scan, todo[chunk], found)
            bar.update(len(chunk))
            on_change()
        if not scan.refine:
            return
        known = {point: row for point, row in scan.rows.items() if row.n_unstable >= 0 or point not in scan.added}

        def evaluate(wanted: Sequence[ScanPoint]) -> list[Row]:
            new = [point for point in dict.fromkeys(wanted) if point not in known]
            bar.total += len(new)
            for chunk, found in stability_at(task, np.reshape(new, (-1, 2)), pool, compiled=True):
                for index, (row, outer) in zip(chunk, found, strict=True):
                    known[new[index]] = scan.added[new[index]] = row
                    scan.eigenvalues |= {} if outer is None else {new[index]: outer}
                bar.update(len(chunk))
                on_change()
            return [known[point] for point in wanted]

        resolution = _RESOLUTION * np.array([scan.problem.model.unit(name) for name in scan.axes])
        scan.boundary = refined_boundary(first, second, scan.refine, resolution, evaluate, scan.eigenvalues)
        on_change()


def _record(scan: Scan, chunk: np.ndarray, found: list[PointResult]) -> None:
    first, second = scan.axes.values()
    for (i, j), (row, outer) in zip(chunk.tolist(), found, strict=True):
        scan.eigenvalues |= {} if outer is None else {(first[i], second[j]): outer}
        scan.p_threshold[i, j], scan.epsilon[i, j] = row.p_threshold, row.epsilon
        scan.n_unstable[i, j], scan.lower_bound[i, j] = row.n_unstable, row.lower_bound
        scan.errors.pop((i, j), None)
        if row.error is not None:
            scan.errors[i, j] = row.error
