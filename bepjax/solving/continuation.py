"""Following a problem's solution in one parameter, by prediction and correction. It runs under jit too."""

from collections.abc import Callable
from types import ModuleType
from typing import Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..equations.base import Equations
from ..fixedpoint.loop import Search
from ..fixedpoint.methods import Method, Newton, Stabilized
from ..fixedpoint.result import Result
from ..problems.problem import Problem
from ..runtime import (
    AnyArray,
    Flag,
    Module,
    Scalar,
    constant,
    device,
    either,
    is_traced,
    on_host,
    rarely_run,
    vector_module,
    while_loop,
)
from . import paths
from .paths import Headway, Path, StepControl

_FROM_0_TO_1 = "switch", "coupling"
_CORRECTOR_STEPS = 5
_STEPS_AT_ZERO = 40  # the free state may be only a rough start
STEPS_FROM_A_PATH = 10  # Newton's method needs more only if the end of a coarse path is a poor start


class Branch(Module):
    """A problem's equations as a function of one `parameter`.

    That is a parameter of the model, or an s that runs from 0 to 1: the "switch" that leads from an impurity to its
    lattice, or the "coupling" that multiplies a cell's interaction.
    """

    problem: Problem
    equations: Equations  # at the problem's own parameters, with their preconditioner
    parameter: str = eqx.field(static=True)
    is_reduced: bool = eqx.field(static=True, default=False)  # whether `at` gives the equations with fewer unknowns

    @classmethod
    def of(cls, problem: Problem, parameter: str) -> Self:
        return cls(problem, constant(problem.equations).preconditioned(), parameter)

    def at(self, value: Scalar) -> Equations:
        """Return the equations at this value of the parameter."""
        return self._reduced_if_asked(constant(self.problem.equations_at(self.parameter, value, self.equations)))

    def _reduced_if_asked(self, equations: Equations) -> Equations:
        return cast(Equations, equations.reduced()) if self.is_reduced else equations

    @property
    def target(self) -> Array:
        """The problem's own value of the parameter."""
        return cast(Array, np.ones(())) if self.parameter in _FROM_0_TO_1 else self.problem.model.value(self.parameter)

    @property
    def unit(self) -> Scalar:
        return np.ones(()) if self.parameter in _FROM_0_TO_1 else self.problem.model.unit(self.parameter)

    @property
    def control(self) -> StepControl:
        if self.problem.settings.vertex.is_analytic:
            return paths.DETOUR
        return paths.LONG_STEPS if self.equations.allows_long_steps else paths.REAL

    def reduced(self) -> Self:
        """Return the branch of the equations with fewer unknowns, if they have such a form."""
        return self if self.equations.reduced() is None else self.with_fields(is_reduced=True)

    def coarse(self, **farthest: Scalar) -> Self:
        """Return a coarse branch that serves as far as these values of the parameters, or else this branch."""
        coarse = coarser(self.problem.at(**farthest) if farthest else self.problem)
        return self if coarse is None else self.of(coarse, self.parameter)

    def holds(self, path: Path | None) -> bool:
        """Tell whether a checkpoint's path has the unknowns of this branch."""
        return path is not None and len(path.x) == self._reduced_if_asked(self.equations).size

    def path_from_zero(self) -> Path:
        """Begin the path that is connected to the free state. Its first step converges that state at zero."""
        x = self._reduced_if_asked(self.equations).free_state().flatten()
        path = Path.through([0.0], [x], x, self.control.first * self.unit, self.control)
        return path._replace(length=0 * path.length)  # the free state does not count as a node yet

    def path_from(self, value: Scalar, x: Array, step: float) -> Path:
        """Begin a path at the solution x, with a first step of this many units."""
        return Path.through([value], [to_smooth(self.at(value), x)], x, step * self.unit, self.control)

    def estimate(self, path: Path, value: Scalar) -> Array:
        """Predict the state at a value that lies near the path."""
        return from_smooth(self.at(value), path.predicted(value))

    def transferred(self, x: AnyArray, value: Scalar, to: "Branch", equations: Equations) -> Array:
        """Turn this branch's state x at `value` into a start for `equations`, which belong to the branch `to`."""
        if to is self:
            return cast(Array, x)
        source = self.at(value)
        return equations.resampled(source, source.flat.to_tree(x)).flatten()

    def follow(
        self,
        path: Path,
        target: Scalar,
        method: Method,
        tol: float,
        on_step: Callable[[Path], None] = lambda path: None,
    ) -> Path:
        """Extend the path to `target`. `on_step` is called only outside jit and vmap.

        A real path that does not get there is returned as far as it came. A path with detours tries each of them from
        its start, and stays at that start if all fail. A real path counts below as one detour of height zero.
        """
        control, unit = self.control, self.unit
        patience = control.patience if isinstance(method, Newton) else np.inf  # other methods are slow anywhere
        host = on_host(self, path, target)
        xp = np if host else jnp
        vectors = device().vectors if host else jnp
        start, target = jax.tree.map(xp.asarray, (path._replace(smooth=None, x=None), target))  # type: ignore[arg-type]
        start = start._replace(smooth=vectors.asarray(path.smooth), x=vectors.asarray(path.x))
        if control.makes_detours:  # a step that is longer than the whole way would cut across the detour
            way = xp.where(start.is_at(target), np.inf, xp.abs(target - start.values[0]) + control.smallest * unit)
            start = start._replace(values=start.values.astype(complex), step=xp.minimum(start.step, way))
        heights = xp.asarray(control.heights) * xp.minimum(unit, xp.abs(target - start.values[0].real) / 2)

        def back_at_the_start(failed: Path) -> Path:
            return start._replace(evaluations=failed.evaluations, attempts=failed.attempts)

        def needs_a_detour(carry: tuple[int, Path]) -> Flag:
            tried, last = carry
            return ~last.is_at(target) & (tried < len(heights))

        def try_a_detour(carry: tuple[int, Path]) -> tuple[int, Path]:
            tried, last = carry

            def goes_on(carry: tuple[Path, Headway]) -> Flag:
                path, headway = carry
                # Short steps are allowed on the last detour, and as long as they succeed.
                share = xp.where((tried == len(heights) - 1) | (path.failures == 0), 0, control.shortest_on_a_detour)
                least = xp.maximum(share * xp.minimum(unit, xp.abs(target - path.values[0])), control.smallest * unit)
                creeps = path.evaluations - headway.evaluations > patience
                tired = creeps | (path.attempts >= last.attempts + control.attempts)
                return ~path.is_at(target) & (path.step >= least) & ~tired

            def step(carry: tuple[Path, Headway]) -> tuple[Path, Headway]:
                path, headway = carry
                value = xp.where(path.length == 0, path.values[0], path.next_value(target, heights[tried]))
                path = self._step(path, value, method, tol, xp)
                if host:
                    on_step(path)
                return path, headway.after(path, unit)

            first = back_at_the_start(last)
            return tried + 1, while_loop(goes_on, step, (first, Headway.at(first)), host)[0]

        _, end = while_loop(needs_a_detour, try_a_detour, (0, start), host)
        return either(end.is_at(target), end, back_at_the_start(end)) if control.makes_detours else end

    def _step(self, path: Path, value: np.ndarray, method: Method, tol: float, xp: ModuleType) -> Path:
        """Predict the solution at `value`, correct it, and judge the step by the size of that correction."""
        equations, prediction = self.at(value), path.predicted(value)
        # A polynomial through close nodes amplifies their errors, so short steps are converged further.
        tighter = xp.clip(xp.abs(value - path.values[0]) / self.unit, 0.03, 1) ** 2
        steps = xp.where(path.length == 0, _STEPS_AT_ZERO, _CORRECTOR_STEPS)
        result = correct(equations, from_smooth(equations, prediction), method, tol * tighter, steps)
        vectors = vector_module(path, result)
        smooth, state = map(vectors.asarray, (to_smooth(equations, result.state), result.state))
        result = jax.tree.map(xp.asarray, result.with_fields(state=None)).with_fields(state=state)
        _, units = equations.flat.in_natural_units()
        with np.errstate(all="ignore"):
            moved, corrected, size = (
                xp.asarray(vectors.linalg.norm((smooth - x) / units)) for x in (path.smooth[0], prediction, 0)
            )
            error = corrected / (moved + 1e-3 * size + 1e3 * tol) / self.control.trusted
        return path.extended(value, smooth, result, error, self.control.largest * self.unit)


def coarser(problem: Problem) -> Problem | None:
    """Return the problem on a smaller box and mesh, if a path there saves time.

    With an approximate vertex the folds move with the box, so a coarse path can fail where the problem's own would
    arrive. Under jit there is no second path, so such a vertex then gets no coarse problem.
    """
    if is_traced(problem.model) and not problem.settings.vertex.is_analytic:
        return None
    smaller = problem.settings.scheme.coarser(problem.model, problem.settings)
    if smaller is None:
        return None
    model, box = smaller
    return problem.changed(model, box=box)


def correct(
    equations: Equations, x: Array, method: Method, tol: Scalar, newton_steps: int = _CORRECTOR_STEPS
) -> Result:
    """Converge a prediction. Newton's method gets few steps, because needing more means that the prediction is poor."""
    steps = newton_steps if isinstance(method, Newton) else method.default_max_steps
    return method.search(equations.flat, x, None, Search(tol, steps, indices=kept_entries(equations, method)))


def kept_entries(equations: Equations, method: Method) -> np.ndarray | None:
    """Return the entries of the reduced Jacobian, if the method asks for that."""
    return equations.reduced_entries() if isinstance(method, Stabilized) and method.reduced else None


@rarely_run
def to_smooth(equations: Equations, x: Array) -> Array:
    """Change a vector to the variables that have no poles. An inadmissible state gives NaN, which no path accepts."""
    state = equations.flat.to_tree(x)
    return jnp.where(equations.admissible(state), equations.to_smooth(state).flatten(), np.nan)


@rarely_run
def from_smooth(equations: Equations, smooth: Array) -> Array:
    return equations.from_smooth(equations.flat.to_tree(smooth)).flatten()
