"""The methods that a user chooses from."""

import abc
import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from ..runtime import (
    InputError,
    Scalar,
    array_module,
    either,
    is_traced,
    require_choice,
    require_integer,
    require_positive,
    times,
)
from .flat import FlatMap
from .loop import Search
from .result import Result, Status
from .stability.eigenvalues import MAX_DIMENSION
from .stability.schur import Recipe
from .steps.anderson import AndersonStepper
from .steps.mixing import Mixing, Stabilizer, build_stabilizer
from .steps.newton import NewtonStepper
from .steps.reduction import lifted, reduced_search
from .steps.trust import FLOW_STEPS, FlowStepper
from .tolerance import RelativeTolerance, tolerance_at

_MARGINAL = 1e-9
_ROUGH = 1e-4  # the tolerance of the first pass
_UNIFORM_STEPS, _FIRST_SCALE = 60, 0.03


class Method(abc.ABC):
    default_max_steps: ClassVar[int] = 30_000

    def search(self, f: FlatMap, x: Array, jacobian_at: Array | None, search: Search) -> Result:
        """Search for a fixed point from x, in the map's natural units if it names any."""
        scaled, units = f.in_natural_units()
        if scaled is f:
            return self._search(f, x, jacobian_at, search)
        search = search.reporting_through(lambda y: times(y, units))
        x, jacobian_at = jax.tree.map(lambda point: times(point, 1 / units), (x, jacobian_at))
        result = self._search(scaled, x, jacobian_at, search)
        return dataclasses.replace(result, state=times(result.state, units))

    @abc.abstractmethod
    def _search(self, f: FlatMap, x: Array, jacobian_at: Array | None, search: Search) -> Result: ...


@dataclass(frozen=True)
class Damped(Method):
    """Ψ ← p f[Ψ] + (1 − p) Ψ. It cannot hold a fixed point that has an eigenvalue with Re j > 1.

    p: the damping, in (0, 1].

    >>> print(f"{bj.fixedpoint.solve(jax.numpy.cos, 1.0, bj.Damped(0.5)).state:.4f}")
    0.7391
    """

    p: float = 0.5

    def __post_init__(self) -> None:
        _require_mixing(self.p)

    def _search(self, f: FlatMap, x: Array, jacobian_at: Array | None, search: Search) -> Result:
        return search.run(f, Mixing(np.asarray(self.p, float)), x)


@dataclass(frozen=True)
class Anderson(Method):
    """Anderson (Pulay, DIIS) mixing over the last `depth` steps, with damping p.

    >>> print(f"{bj.fixedpoint.solve(jax.numpy.cos, 1.0, bj.Anderson(p=0.5, depth=3)).state:.4f}")
    0.7391
    """

    p: float = 0.5
    depth: int = 10
    default_max_steps: ClassVar[int] = 3000

    def __post_init__(self) -> None:
        _require_mixing(self.p)
        require_integer("depth", self.depth, 1)

    def _search(self, f: FlatMap, x: Array, jacobian_at: Array | None, search: Search) -> Result:
        return search.run(f, AndersonStepper(np.asarray(self.p, float), self.depth), x)


@dataclass(frozen=True, kw_only=True)
class Newton(Method):
    """Jacobian-free Newton-Krylov with a line search. It reaches stable and unstable fixed points alike.

    krylov: the most GMRES iterations in a step (default: by the size of the state).
    precondition: whether to use the preconditioner, or the fewer unknowns, that the map supplies.
    symmetric: whether to search only among states with the exact solution's crossing and time-reversal symmetry.

    >>> print(f"{bj.fixedpoint.solve(lambda x: x**2, 0.8, bj.Newton()).state:.4f}")
    1.0000
    """

    krylov: int | None = None
    precondition: bool = True
    symmetric: bool = True
    default_max_steps: ClassVar[int] = 60

    def __post_init__(self) -> None:
        if self.krylov is not None:
            require_integer("krylov", self.krylov, 1)

    def search(self, f: FlatMap, x: Array, jacobian_at: Array | None, search: Search) -> Result:
        if not self.precondition or (smaller := f.reduced) is None:
            return super().search(f, x, jacobian_at, search)
        search = search.reporting_through(lambda y: lifted(f, y))

        def on_fewer_unknowns(y: Array, tol: Scalar, steps: Scalar) -> Result:
            return self.search(smaller, y, None, dataclasses.replace(search, tol=tol, max_steps=steps))

        return reduced_search(f, x, tolerance_at(search.tol, x), search.max_steps, on_fewer_unknowns)

    def _search(self, f: FlatMap, x: Array, jacobian_at: Array | None, search: Search) -> Result:
        return search.run(f, NewtonStepper(self.krylov, self.symmetric, self.precondition, search.bounded), x)

    def after_damping(self, f: FlatMap, x: Array, failed: Result, search: Search) -> Result:
        """Where a search from x has `failed`, follow the damped flow from x, and search again from where that ends."""
        if not is_traced(failed) and failed.converged:
            return failed
        flow = search.limited(either(failed.converged, 0, FLOW_STEPS)).run(f, FlowStepper(), x)
        again = self.search(f, flow.state, None, search.limited(either(failed.converged, 0, search.max_steps)))
        spent = failed.amended(False, 0, (1 - failed.converged) * (flow.evaluations + again.evaluations))
        return either(again.converged > failed.converged, failed.then(flow).then(again), spent)


@dataclass(frozen=True, kw_only=True)
class Stabilized(Method):
    """The paper's iteration Ψ ← Ψ + 𝒫 (f[Ψ] − Ψ), in which 𝒫 reverses every direction with Re j > 1.

    mixing: "uniform", |p| = c min |Re 2/(1 − j)|, or "nonuniform", p_α = c Re 2/(1 − j_α). The default is
        uniform for a JAX map of your own, and otherwise nonuniform. The paper mixes uniformly in MBE.
        If nonuniform mixing diverges, it starts once more with smaller steps.
    c: the safety factor, between 0 and 1.
    commuting: whether 𝒫 commutes with J. False gives the cheaper Z D Z†.
    rotate: in nonuniform mixing, use the complex p_α = 2c/(1 − j_α) where |Re(1 − j_α)| < 0.3 |1 − j_α|. There the
        paper's real p_α can need millions of steps.
    dense: force the dense Schur form (True) or the matrix-free route (False). The default goes by size.
    reduced: take the Jacobian on the frequencies of M's box only, and damp the rest.
    max_dimension: the most Krylov vectors that the matrix-free route may use.

    The fixed point 1 of x² has j = 2, so damping runs away from it:

    >>> print(f"{bj.fixedpoint.solve(lambda x: x**2, 0.9, bj.Stabilized()).state:.4f}")
    1.0000
    """

    mixing: str | None = None
    c: float = 0.5
    commuting: bool = True
    rotate: bool = True
    dense: bool | None = None
    reduced: bool = False
    max_dimension: int = MAX_DIMENSION

    def __post_init__(self) -> None:
        if self.mixing is not None:
            require_choice("mixing", self.mixing, ("uniform", "nonuniform"))
        require_positive("c", self.c, below=1)
        require_integer("max_dimension", self.max_dimension, 8)

    def stabilizer(self, f: FlatMap, x: Array, indices: np.ndarray | None = None) -> Stabilizer:
        if self.reduced and indices is None:
            raise InputError("reduced=True needs a boson-exchange problem, which says which entries to keep")
        indices = indices if self.reduced else None
        recipe = Recipe(self.c, self.mixing != "nonuniform", self.commuting, self.rotate)
        return build_stabilizer(f, x, indices, recipe, self.dense, self.max_dimension)

    def _search(self, f: FlatMap, x: Array, jacobian_at: Array | None, search: Search) -> Result:
        """Iterate with J at `jacobian_at`, or else in the paper's two passes: J at x, then at the first's result."""
        idle = not is_traced(search.max_steps) and search.max_steps == 0
        if jacobian_at is not None and not idle:
            return self._one_pass(f, x, jacobian_at, search)
        unmoved = Damped().search(f, x, None, dataclasses.replace(search, max_steps=0, on_chunk=None))
        if idle or (not is_traced(unmoved) and unmoved.status != Status.STEP_LIMIT):
            return unmoved
        tol = search.tol
        loose = tol._replace(precision=_ROUGH / 16) if isinstance(tol, RelativeTolerance) else max(tol, _ROUGH)
        rough = dataclasses.replace(search, tol=loose, max_steps=(search.max_steps + 1) // 2)
        first = self._one_pass(f, x, x, rough)
        if not is_traced(first) and first.status not in (Status.CONVERGED, Status.STEP_LIMIT):
            return first
        left = search.max_steps - (rough.max_steps if is_traced(first) else int(first.steps))
        second = self._one_pass(f, first.state, first.state, search.limited(left))
        return first.then(second)

    def _one_pass(self, f: FlatMap, x: Array, jacobian_at: Array, search: Search) -> Result:
        mixing, epsilon, evaluations, complete, uniform_fallback = self.stabilizer(f, jacobian_at, search.indices)
        xp = array_module(epsilon, complete)
        unusable = xp.logical_not(complete) | (epsilon < _MARGINAL)
        result = search.limited(xp.where(unusable, 0, search.max_steps)).run(f, mixing, x)
        if (
            uniform_fallback is not None
            and not is_traced(result)
            and result.status in (Status.DIVERGED, Status.NON_FINITE)
        ):
            evaluations += int(result.evaluations)
            result = _restart_with_smaller_steps(f, x, uniform_fallback(), mixing, search)
        reason = xp.where(complete, Status.MARGINAL.value, Status.INCOMPLETE.value)
        return result.amended(unusable, reason, evaluations)


def _restart_with_smaller_steps(f: FlatMap, x: Array, uniform: Mixing, nonuniform: Mixing, search: Search) -> Result:
    """Retry nonuniform mixing, whose large steps can overshoot from a distant start.

    A few uniform steps first remove the error in the stiff directions, and 𝒫 then grows to its full size.
    """
    first = search.limited(min(_UNIFORM_STEPS, search.max_steps)).run(f, uniform, x)
    if first.status != Status.STEP_LIMIT:
        return first
    rest = search.limited(search.max_steps - int(first.steps))
    return first.then(rest.run(f, dataclasses.replace(nonuniform, first_scale=np.asarray(_FIRST_SCALE)), first.state))


METHODS: dict[str, type[Method]] = {"damped": Damped, "stabilized": Stabilized, "anderson": Anderson, "newton": Newton}


def newton_for(method: Method) -> Newton:
    """Return the Newton settings that go with `method`, for the solves along a path and in derivatives."""
    return Newton(precondition=method.precondition) if isinstance(method, Newton) else Newton()


def _require_mixing(p: float) -> None:
    require_positive("the damping p", p)
    if p > 1:
        raise InputError(f"the damping p must lie in (0, 1], not {p}")


def checked_search(method: Method, tol: float, max_steps: int | None, **settings: Any) -> Search:
    if not isinstance(method, Method):
        raise InputError(f"the method must be Damped(), Stabilized(), Anderson() or Newton(), not {method!r}")
    require_positive("tol", tol)
    max_steps = method.default_max_steps if max_steps is None else max_steps
    require_integer("max_steps", max_steps, 0)
    return Search(float(tol), max_steps, **settings)
