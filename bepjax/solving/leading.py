"""Newton's method leads along the branch from the free state to where the chosen method takes over."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..checks import array_module, on_host
from ..fixedpoint.loop import progress_bar
from ..fixedpoint.methods import Method, Newton, Search, Stabilized, newton_for
from ..fixedpoint.tracing import either, scan
from .branch import Branch
from .continuation import Path, path_at_zero, path_tolerance, stride_of
from .ending import NO_END, end_of
from .starts import NEARBY
from .trail import Trail

STEPS_FROM_THE_GUIDE = 10  # Newton's method needs more only if the guide's solution is a poor start
_POLISHED = 1e-6


class Approach(NamedTuple):
    """Where the method takes over."""

    x: Array
    aim: Array | None = None  # where it should end: the path's own last solution, or NaN; or else the model's values
    arrived: Any = np.True_
    evaluations: Any = np.int64(0)
    end: Any = NO_END


def led_from_zero(branch: Branch, method: Method, search: Search, path: Path | None, trail: Trail) -> Approach:
    """Newton's method is led all the way. Any other takes over a short way before the end, as in the paper.

    The path then still goes to its end, which shows whether that method has stayed on the branch.
    """
    problem, name, tol, newton = branch.problem, branch.name, path_tolerance(branch.problem), newton_for(method)
    end, unit = problem.model.value(name), problem.model.unit(name)
    short = NEARBY * unit
    if newton.precondition and not (path is not None and branch.holds(path)):
        branch = branch.reduced()
    path = path if path is not None and branch.holds(path) else path_at_zero(branch.guide, name)
    with progress_bar(search.progress, unit="step") as bar:

        def report(path: Path) -> None:
            bar.set_postfix_str(f"{name} = {path.values[0]:.3g}", refresh=False)
            bar.update()
            trail.reach_path(path, lambda: branch.carried(path.x, path.values[0], problem.equations))

        if isinstance(method, Newton):
            path = branch.follow(path, end, newton, tol, report)
            if any(stride_of(problem).heights):
                x = branch.carried(path.x, end, problem.equations)
            else:  # a real path that ends on the way leaves its state there
                x = branch.carried(path.x, path.values[0], problem.continued(name, path.values[0]))
            return Approach(x, None, path.is_at(end), path.evaluations, end_of(path, end, unit))

        def solved_at(path: Path, value: Any) -> tuple[Path, tuple[Array, Any]]:
            """The problem's own solution, and whether it was reached."""
            resumable = host and value == stops[0]  # a checkpoint's path must not pass the handover
            path = branch.follow(path, value, newton, tol, report if resumable else lambda _: None)
            equations, steps = problem.continued(name, value), either(path.is_at(value), STEPS_FROM_THE_GUIDE, 0)
            x = branch.carried(path.x, value, equations)
            result = newton.search(equations.flat, x, None, Search(_POLISHED, steps))
            path = path._replace(evaluations=path.evaluations + array_module(result).asarray(result.evaluations))
            return path, (result.state, path.is_at(value) & result.converged)

        xp, host = array_module(end, short), on_host(problem)
        stops = xp.stack([end - xp.clip(end, -short, short), end])
        path, ((x, aim), (arrived, finished)) = scan(solved_at, path, stops, host)
    # Near a pole or a crossing, J at the handover has other unstable directions than J at the end.
    needs_the_end = isinstance(method, Stabilized) and problem.vertex == "exact"
    aim = either(finished, aim, np.full(aim.shape, np.nan, aim.dtype))
    return Approach(
        x, jax.device_put(aim), arrived & (finished | (not needs_the_end)), path.evaluations, end_of(path, end, unit)
    )
