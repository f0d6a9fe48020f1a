"""Following a solution in one parameter by prediction and correction. It runs on the host, and under jit too.

An exact vertex is analytic in the parameters. Its poles, and the points where another solution crosses the physical
one, lie on the real axis, so the path goes round them through complex values. A perturbative solution can end in a
fold, and a detour would arrive past that on a complex solution, so its path stays real.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import array_module, on_host
from ..equations.base import Equations
from ..fixedpoint.compiling import rarely_run
from ..fixedpoint.methods import Method, Newton, Search, Stabilized
from ..fixedpoint.result import Result
from ..fixedpoint.tracing import either, while_loop
from .problem import Problem

_CORRECTOR_STEPS, _STEPS_AT_ZERO = 5, 40


class Stride(NamedTuple):
    """How a path advances. Lengths are in the model's unit of the parameter, which is T for U."""

    nodes: int  # of the predicting polynomial
    first: float
    largest: float
    trusted: float  # the correction, as a part of the distance moved; a larger one may have changed branch
    heights: tuple[float, ...]  # of the detours, in the order that they are tried
    attempts: int  # for each of them
    tolerance: float  # on the way, where the solutions only serve to predict the next
    # A step this short, of the unit or of the way left, shows a singularity near the detour. Beside one the box is
    # inaccurate and the path can change branch, so another detour is better than creeping on.
    creeping: float = 0.0
    smallest: float = 1e-4


_REAL = Stride(nodes=4, first=0.02, largest=2.0, trusted=0.1, heights=(0.0,), attempts=5000, tolerance=1e-5)
_FENCED = _REAL._replace(first=0.2, trusted=0.3, tolerance=3e-3)
_DETOUR = Stride(
    nodes=6,
    first=0.15,
    largest=2.0,
    trusted=0.03,
    heights=(1.0, 0.4, 2.0, 0.15, -0.7, 0.6),
    attempts=300,
    tolerance=3e-4,
    creeping=0.05,
)


class Path(NamedTuple):
    """The last few points of a branch, newest first. On the host these are NumPy arrays."""

    values: Any
    smooth: Any  # their states, in variables that have no poles
    length: Any  # how many of the nodes are filled
    x: Any  # the newest state
    step: Any
    failures: Any  # in a row
    evaluations: Any
    attempts: Any

    def is_at(self, value: Any) -> Any:
        return self.values[0] == value


def stride_of(problem: Problem) -> Stride:
    if problem.vertex == "exact":
        return _DETOUR
    return _FENCED if problem.equations.fenced else _REAL


def path_tolerance(problem: Problem) -> float:
    return stride_of(problem).tolerance


@rarely_run
def to_smooth(equations: Equations, x: Array) -> Array:
    """NaN for a state that is not admissible, so that no path takes it."""
    state = equations.flat.to_tree(x)
    return jnp.where(equations.admissible(state), equations.to_smooth(state).flatten(), np.nan)


@rarely_run
def from_smooth(equations: Equations, smooth: Array) -> Array:
    return equations.from_smooth(equations.flat.to_tree(smooth)).flatten()


def polynomial(nodes: Any, rows: Any, count: Any, at: Any) -> Any:
    """The polynomial through the first `count` of (nodes, rows), by Lagrange's formula.

    A path that turns back can pass a node again. Of two that all but coincide, only the first is used.
    """
    xp, index = array_module(nodes, rows, count, at), np.arange(len(nodes))
    nodes, at = xp.asarray(nodes), xp.asarray(at)
    gaps, close = nodes[:, None] - nodes, 1e-3 * xp.abs(at - nodes[0]) + 1e-12 * xp.abs(at)
    repeated = xp.any((index[:, None] > index) & (xp.abs(gaps) <= close), axis=1)
    used = (index < xp.asarray(count)) & ~repeated
    factor = (index[:, None] != index) & used & used[:, None]
    ratios = xp.where(factor, (at - nodes) / xp.where(factor, gaps, 1), 1)
    return xp.sum(xp.where(used, xp.prod(ratios, axis=1), 0)[:, None] * xp.asarray(rows), axis=0)


def path_through(problem: Problem, values: Any, smooth: Any, x: Any, step: Any) -> Path:
    """A path with these nodes, the nearest first."""
    stride, xp = stride_of(problem), array_module(values, smooth, x, step)
    zero, padding = np.zeros((), int), (0, stride.nodes - len(values))
    values = xp.pad(xp.asarray(values, complex if any(stride.heights) else float), padding)
    smooth = xp.pad(xp.asarray(smooth), (padding, (0, 0)))
    return Path(
        values, smooth, zero + stride.nodes - padding[1], xp.asarray(x), xp.asarray(step, float), zero, zero, zero
    )


def new_path(problem: Problem, name: str, value: Any, x: Array, step: Any) -> Path:
    """A path that begins with the solution x at `value`."""
    return path_through(problem, [value], [to_smooth(problem.continued(name, value), x)], x, step)


def path_at_zero(problem: Problem, name: str) -> Path:
    """The start of the branch that is connected to the free state. Its first step converges that state at zero."""
    x = problem.equations.free_state().flatten()
    path = path_through(problem, [0.0], [x], x, stride_of(problem).first * problem.model.unit(name))
    return path._replace(length=0 * path.length)


def correct(equations: Equations, x: Array, method: Method, tol: Any, newton_steps: Any = _CORRECTOR_STEPS) -> Result:
    """Converge a prediction. Newton's method gets few steps, because needing more means that the prediction is poor."""
    steps = newton_steps if isinstance(method, Newton) else method.default_max_steps
    return method.search(equations.flat, x, None, Search(tol, steps, indices=kept_entries(equations, method)))


def kept_entries(equations: Equations, method: Method) -> np.ndarray | None:
    """Those of the reduced Jacobian, if the method asks for it."""
    return equations.reduced_entries() if isinstance(method, Stabilized) and method.reduced else None


def follow(
    problem: Problem,
    name: str,
    path: Path,
    target: Any,
    method: Method,
    tol: Any,
    on_step: Callable[[Path], None] = lambda path: None,
) -> Path:
    """Extend the path in the parameter `name` to `target`.

    A real path that does not get there is returned as far as it came. If every detour fails, it stays where it was.
    """
    stride, unit, host = stride_of(problem), problem.model.unit(name), on_host(problem, path, target)
    xp = np if host else jnp
    start, target = jax.tree.map(xp.asarray, (path, target))
    if any(stride.heights):
        # A step that is longer than the whole way would cut across the detour.
        way = xp.where(start.is_at(target), np.inf, xp.abs(target - start.values[0]) + stride.smallest * unit)
        start = start._replace(values=start.values.astype(complex), step=xp.minimum(start.step, way))
    heights = xp.asarray(stride.heights) * xp.minimum(unit, xp.abs(target - start.values[0].real) / 2)

    def attempt(path: Path, height: Any) -> Path:
        value = xp.where(path.length == 0, path.values[0], _next_value(path, target, height))
        equations = problem.continued(name, value)
        prediction = polynomial(path.values, path.smooth, xp.maximum(path.length, 1), value)
        # A polynomial through close nodes amplifies their errors, so short steps are converged further.
        tighter = xp.clip(xp.abs(value - path.values[0]) / unit, 0.03, 1) ** 2
        steps = xp.where(path.length == 0, _STEPS_AT_ZERO, _CORRECTOR_STEPS)
        result = correct(equations, from_smooth(equations, prediction), method, tol * tighter, steps)
        smooth, result = jax.tree.map(xp.asarray, (to_smooth(equations, result.state), result))
        path = _updated(
            path, value, prediction, smooth, result, stride, unit, tol, equations.flat.in_natural_units()[1]
        )
        if host:
            on_step(path)
        return path

    def next_route(carry: tuple[Any, Path]) -> tuple[Any, Path]:
        tried, last = carry

        def unfinished(path: Path) -> Any:
            # The last detour may creep. So may steps that are short without having failed, as the first ones are.
            may_creep = (tried == len(heights) - 1) | (path.failures == 0)
            least = xp.where(may_creep, 0, stride.creeping * xp.minimum(unit, xp.abs(target - path.values[0])))
            least = xp.maximum(least, stride.smallest * unit)
            return ~path.is_at(target) & (path.step >= least) & (path.attempts < last.attempts + stride.attempts)

        again = start._replace(evaluations=last.evaluations, attempts=last.attempts)
        return tried + 1, while_loop(unfinished, lambda path: attempt(path, heights[tried]), again, host)

    _, end = while_loop(lambda c: ~c[1].is_at(target) & (c[0] < len(heights)), next_route, (0, start), host)
    if not any(stride.heights):
        return end
    return either(end.is_at(target), end, start._replace(evaluations=end.evaluations, attempts=end.attempts))


def _next_value(path: Path, target: Any, height: Any) -> Any:
    """Along a trapezoid with sides at 45°, in equal steps to its next corner, so that no two nodes come too close."""
    xp, here, corner = array_module(path, target, height), path.values[0], target
    if xp.iscomplexobj(here):
        ahead, climb, slack = target - here.real, xp.abs(height - here.imag), 0.2 * path.step
        top = xp.where(climb > slack, here.real + xp.sign(ahead) * climb, target - xp.sign(ahead) * xp.abs(height))
        descending = (xp.abs(ahead) <= xp.abs(here.imag) + slack) | (xp.abs(target - here) <= 0.1 * path.step)
        corner = xp.where(descending, target, top + 1j * height)
    steps = xp.ceil(xp.abs(corner - here) / path.step - 1e-6)
    return xp.where(steps <= 1, corner, here + (corner - here) / xp.maximum(steps, 1))


def _updated(
    path: Path,
    value: Any,
    prediction: Any,
    smooth: Any,
    result: Result,
    stride: Stride,
    unit: Any,
    tol: Any,
    units: Any,
) -> Path:
    """The path with one more point and a step that suits its error; or, if that point is doubtful, half the step."""
    xp = array_module(path, smooth, value)
    taken = xp.abs(value - path.values[0])
    with np.errstate(all="ignore"):
        moved, corrected, size = (xp.linalg.norm((smooth - other) / units) for other in (path.smooth[0], prediction, 0))
        error = corrected / (moved + 1e-3 * size + 1e3 * tol) / stride.trusted
        # While the nodes are few the prediction is poor, but the steps are short.
        young = path.length < stride.nodes - 1
        growth = xp.where(young, 1.5, xp.clip((0.3 / (error + 1e-9)) ** (1 / (stride.nodes - 1)), 0.7, 2))
    path = path._replace(evaluations=path.evaluations + result.evaluations, attempts=path.attempts + 1)
    accepted = path._replace(
        values=xp.append(value, path.values[:-1]),
        smooth=xp.concatenate([smooth[None], path.smooth[:-1]]),
        length=xp.minimum(path.length + 1, len(path.values)),
        x=result.state,
        step=xp.minimum(xp.maximum(growth * taken, xp.minimum(growth, 1) * path.step), stride.largest * unit),
        failures=0 * path.failures,
    )
    rejected = path._replace(step=taken / 2, failures=path.failures + 1)
    return either(result.converged & (error < xp.where(young, np.inf, 1)), accepted, rejected)
