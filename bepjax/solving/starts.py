"""Where a search begins: at a named state, at a state that the user gives, or at the end of a path."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from ..equations.base import Equations, Unknowns
from ..fixedpoint.loop import Search
from ..fixedpoint.methods import Method, Newton, Stabilized, newton_for
from ..problems.problem import Problem
from ..results.record import NO_END, Outcome
from ..results.solution import Solution
from ..runtime import AnyArray, Flag, InputError, Scalar, array_module, either, is_traced, on_host, require_choice, scan
from .continuation import STEPS_FROM_A_PATH, Branch, from_smooth, to_smooth
from .paths import Path, polynomial

STARTS = ("continuation", "nearby", "extrapolated", "exact", "free")
_NEARBY = 0.01  # the paper's βδU
_TAKEOVER_TOL = 1e-6  # the tolerance of the solution at which a method other than Newton's takes over

Start = str | Unknowns | Solution | None  # a name from STARTS, a state, a Solution, or the default
OnStep = Callable[[Path, Callable[[], Array]], None]  # is called with a path, and a function for its newest state


class Guess(NamedTuple):
    """The state from which the chosen method searches, and what is known of the path that led there."""

    x: Array
    # Where the method should end: at the path's own last solution (NaN if there is none), or at the model's values.
    expected: Array | None = None
    arrived: Flag = np.True_  # False if the path has ended on the way
    evaluations: AnyArray = np.zeros((), int)  # spent on the path
    end: np.ndarray = NO_END  # as `Path.end` gives it


def start_label(start: Start) -> str:
    """Return the name under which a solution reports this start, or raise an error if the name is unknown."""
    if not isinstance(start, str):
        return "a given state"
    require_choice("start", start, STARTS)
    return start


def named_start(problem: Problem, equations: Equations, name: str) -> Array:
    """Return the state of a start from STARTS other than "continuation", as a vector."""
    model = problem.model
    if name == "free":
        return equations.free_state().flatten()
    if name == "exact":
        return problem.exact_state().flatten()
    if not model.closed_form:
        raise InputError(f"start={name!r} needs the exact solution at another U, and {type(model).__name__} has none")
    U, step = model.value("U"), _NEARBY * model.unit("U")

    def exact_at(value: Scalar) -> Array:
        return problem.changed(model.continued("U", value)).exact_state().flatten()

    def smooth_at(value: Scalar) -> Array:
        return to_smooth(problem.equations_at("U", value, equations), exact_at(value))

    if name == "nearby":
        return exact_at(U - step)
    # Beside a divergence the state changes by its own size over δU, and other solutions lie closer than the nearby one.
    nodes = U - step * np.arange(1, 5)
    rows = np.stack([smooth_at(value) for value in nodes]) if on_host(problem) else jax.lax.map(smooth_at, nodes)
    return from_smooth(equations, polynomial(nodes, rows, len(nodes), U))


def given_start(equations: Equations, start: Unknowns | Solution) -> Array:
    """Check the user's state, or resample a Solution to this box and mesh, and return it as a vector."""
    state = equations.resampled(start.equations, start.state) if isinstance(start, Solution) else start
    x = equations.checked(state).flatten()
    if not is_traced(x) and not np.isfinite(x).all():
        raise InputError("the starting state holds NaN or infinity")
    return x


def ends_a_path_for(start: Start, problem: Problem) -> bool:
    """Tell whether the start is the end of an unbroken path for the same physics, on this or another box or mesh."""
    if not isinstance(start, Solution) or is_traced(start, problem):
        return False
    both = start.problem, problem
    kinds = {(each.model.kind(), each.scheme, each.vertex, each.settings.self_energy) for each in both}
    first, second = (jax.tree.leaves((each.model, each.settings)) for each in both)
    same_physics = len(kinds) == 1 and len(first) == len(second) and all(map(np.array_equal, first, second))
    taken = start.record.taken
    unbroken = taken is not None and taken.is_path and start.record.attempts[taken] == Outcome.TAKEN
    return same_physics and unbroken and start.physical


def end_of_a_path(own: Branch, followed: Branch, method: Method, resumed: Path | None, on_step: OnStep) -> Guess:
    """Follow a branch from the free state by Newton's method, and carry its end over to the problem's `own` branch.

    The `followed` branch is the own one, or a cheaper or safer stand-in: on a coarse box, or in a stabler scheme.
    """
    newton = newton_for(method)
    if newton.precondition and not followed.holds(resumed):
        followed = followed.reduced()
    path = cast(Path, resumed) if followed.holds(resumed) else followed.path_from_zero()

    def report(path: Path) -> None:
        on_step(path, lambda: followed.transferred(path.x, path.values[0], own, own.equations))

    if not isinstance(method, Newton):
        return _guess_at_the_takeover(own, followed, method, path, report)
    target = own.target
    path = followed.follow(path, target, newton, own.control.tolerance, report)
    if own.control.makes_detours:
        x = followed.transferred(path.x, target, own, own.equations)
    else:  # a real path that ends on the way leaves its state there
        x = followed.transferred(path.x, path.values[0], own, own.at(path.values[0]))
    return Guess(x, None, path.is_at(target), path.evaluations, path.end(target, own.unit))


def _guess_at_the_takeover(
    own: Branch, followed: Branch, method: Method, path: Path, report: Callable[[Path], None]
) -> Guess:
    """Return the guess for a method other than Newton's, which takes over a short way before the end, as in the paper.

    The path still goes on to its end. The solution there shows whether the method has stayed on the branch.
    """
    newton, host = newton_for(method), on_host(own)
    target, unit = own.target, own.unit
    xp = array_module(target, unit)
    takeover = target - xp.clip(target, -_NEARBY * unit, _NEARBY * unit)

    def solved_at(path: Path, value: Scalar) -> tuple[Path, tuple[Array, Flag]]:
        """Extend the path, and return the problem's own solution there and whether it was reached."""
        resumable = host and value == takeover  # a checkpoint's path must not pass the takeover
        path = followed.follow(path, value, newton, own.control.tolerance, report if resumable else lambda _: None)
        equations = own.at(value)
        search = Search(_TAKEOVER_TOL, max_steps=either(path.is_at(value), STEPS_FROM_A_PATH, 0))
        result = newton.search(equations.flat, followed.transferred(path.x, value, own, equations), None, search)
        path = path._replace(evaluations=path.evaluations + array_module(result).asarray(result.evaluations))
        return path, (result.state, path.is_at(value) & result.converged)

    path, (states, reached) = scan(solved_at, path, xp.stack([takeover, target]), host)
    at_takeover, at_target = states
    reached_takeover, reached_target = reached
    if isinstance(method, Stabilized) and own.problem.settings.vertex.is_analytic:
        reached_takeover &= reached_target  # near a pole or a crossing, only J there has the right unstable directions
    expected = jax.device_put(either(reached_target, at_target, np.full(at_target.shape, np.nan, at_target.dtype)))
    return Guess(at_takeover, expected, reached_takeover, path.evaluations, path.end(target, unit))
