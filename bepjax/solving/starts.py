"""Where a search begins."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ..checks import InputError, is_traced, on_host, require_choice
from ..fixedpoint.methods import Method
from .continuation import from_smooth, polynomial, to_smooth
from .problem import Problem
from .record import Outcome, fallback_name
from .solution import Solution

STARTS = ("continuation", "nearby", "extrapolated", "exact", "free")
NEARBY = 0.01  # the paper's βδU

# A name from STARTS, a state, or a Solution.
Start = Any


def start_label(start: Start) -> str:
    if not isinstance(start, str):
        return "a given state"
    require_choice("start", start, STARTS)
    return start


def fallback_start(problem: Problem, method: Method) -> str | None:
    """Where the default start is taken if continuation does not arrive."""
    if problem.vertex != "exact" or not problem.model.closed_form:
        return None
    return fallback_name(method)


def named_start(problem: Problem, name: str) -> Array:
    model = problem.model
    if name == "free":
        return problem.free_state().flatten()
    if name == "exact":
        return problem.exact_state().flatten()
    if not model.closed_form:
        raise InputError(f"start={name!r} needs the exact solution at another U, and {type(model).__name__} has none")
    U, step = model.value("U"), NEARBY * model.unit("U")
    if name == "nearby":
        return model.continued("U", U - step).exact_state(problem.settings).flatten()

    def smooth_at(value: Any) -> Array:
        return to_smooth(
            problem.continued("U", value), model.continued("U", value).exact_state(problem.settings).flatten()
        )

    # Beside a divergence the state changes by its own size over δU, and other solutions lie closer than the nearby one.
    nodes = U - step * np.arange(1, 5)
    rows = np.stack([smooth_at(value) for value in nodes]) if on_host(problem) else jax.lax.map(smooth_at, nodes)
    return from_smooth(problem.equations, polynomial(nodes, rows, len(nodes), U))


def given_start(problem: Problem, start: Start) -> Array:
    if isinstance(start, Solution):
        start = problem.equations.resampled(start.problem.equations, start.state)
    x = problem.checked(start).flatten()
    if not is_traced(x) and not np.isfinite(x).all():
        raise InputError("the starting state holds NaN or infinity")
    return x


def can_guide(start: Start, problem: Problem) -> bool:
    """Whether it is the end of a path for the same physics, on this or another box or mesh."""
    if not isinstance(start, Solution) or is_traced(start, problem):
        return False
    way, physics = (
        start.record.taken,
        [(type(each.model), each.scheme, each.vertex, each.settings.self_energy) for each in (start.problem, problem)],
    )
    numbers = [jax.tree.leaves((each.model, each.settings)) for each in (start.problem, problem)]
    same = physics[0] == physics[1] and len(numbers[0]) == len(numbers[1]) and all(map(np.array_equal, *numbers))
    return same and way is not None and way.is_path and start.record.attempts[way] == Outcome.TAKEN and start.physical
