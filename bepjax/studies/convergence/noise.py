"""Error bars from the noise of a measured impurity."""

import dataclasses
import math
import numbers

import numpy as np
from scipy.special import stdtrit

from ...fixedpoint.loop import progress_bar
from ...results.solution import Solution
from ...results.summary import main_numbers
from ...solving.solver import find_solution

_CONFIDENCE = 0.95
_TOLERANCE = 1e-5


def with_error_bars(solution: Solution, progress: bool | None) -> Solution:
    """Add error bars, by solving again from `solution` for each sample of the impurity's noise.

    An error bar is the root mean square of the changes, times Student's factor. It is NaN if any solve has failed.
    """
    problem = solution.problem
    if not (samples := problem.settings.vertex.noise_samples(problem.model)):
        return solution
    own, changes = _numbers(solution), []
    with progress_bar(progress, unit="sample", desc="error bars", total=len(samples)) as bar:
        for model, vertex in samples:
            other = find_solution(
                problem.changed(model, vertex=vertex), start=solution, tol=max(solution.tol, _TOLERANCE)
            )
            values = _numbers(other) if other.converged else dict.fromkeys(own, math.nan)
            changes.append([abs(values[name] - own[name]) for name in own])
            bar.update()
    errors = stdtrit(len(changes), (1 + _CONFIDENCE) / 2) * np.sqrt(np.mean(np.square(changes), axis=0))
    return dataclasses.replace(solution, noise=tuple(zip(own, errors.tolist(), strict=True)))


def _numbers(solution: Solution) -> dict[str, complex]:
    summary = main_numbers(solution.problem.model, solution.observables)
    return {name: complex(value) for name, value in summary.items() if isinstance(value, numbers.Complex)}
