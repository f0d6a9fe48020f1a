"""Where a real path has ended short of its target, and why."""

from typing import Any

import numpy as np

from ..checks import array_module
from .continuation import Path
from .problem import Problem
from .routes import leading_parameter

NO_END = np.full(2, np.nan)


def end_of(path: Path, target: Any, unit: Any) -> Any:
    """The last value reached, and that of a fold just ahead of it or NaN. `NO_END` for a path that has arrived.

    At a fold the parameter is a parabola in the arclength. One is laid through three nodes, and must meet the fourth.
    """
    xp = array_module(path, target, unit)
    if xp.iscomplexobj(path.values):
        return NO_END
    with np.errstate(all="ignore"):
        arcs = xp.linalg.norm(path.smooth[1:4] - path.smooth[0], axis=1)
        slopes = (path.values[0] - path.values[1:4]) / arcs  # = slope + curvature · arc
        curvature = (slopes[1] - slopes[0]) / (arcs[1] - arcs[0])
        slope = slopes[0] - curvature * arcs[0]
        ahead = slope**2 / (4 * curvature)
        parabolic = xp.abs(slope + curvature * arcs[2] - slopes[2]) < 0.2 * xp.abs(slopes[2])
        fold = (path.length > 3) & parabolic & (curvature * slopes[0] > 0) & (xp.abs(ahead) < 2e-3 * unit)
    return xp.where(
        path.is_at(target), np.nan, xp.stack([path.values[0], xp.where(fold, path.values[0] + ahead, np.nan)])
    )


def ending(problem: Problem, state: Any, reached: float, fold: float) -> str:
    name = leading_parameter(problem)
    if name == "switch":
        where = f"the path from the impurity (s = 0) to the lattice (s = 1) ends at s = {reached:.3f}"
    else:
        where = f"the path from U = 0 ends at U = {reached:.4g}"
    cause = problem.continued(name, np.asarray(reached)).diagnostics.singularity(state)
    if cause is None and np.isfinite(fold):
        cause = "the solution turns back there in a fold, so this branch has no real solution beyond"
        cause += ", and a sweep goes on to the complex one" * (problem.vertex == "perturbative")
    if cause is None:
        cause = "no fold and no instability is near, so the solver has failed. Try another box or start"
    return f"{where}: {cause}. The state that is kept belongs there"
