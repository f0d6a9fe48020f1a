"""How an iteration ended."""

import dataclasses
import enum
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..runtime import Flag, Module, PyTree, Scalar, array_module, is_traced


class Status(enum.IntEnum):
    """Why a solver stopped. Only CONVERGED means that max |f[Ψ] − Ψ| is within the tolerance.

    >>> bj.Status.STEP_LIMIT.message
    'the step limit was reached; raise max_steps, or try another method or start'
    """

    CONVERGED = 0
    STEP_LIMIT = 1
    DIVERGED = 2
    NON_FINITE = 3
    MARGINAL = 4
    STALLED = 5
    BRANCH_ENDED = 6
    INCOMPLETE = 7
    NOISE_LIMIT = 8
    BOX_TOO_SMALL = 9

    def __str__(self) -> str:
        return self.name.lower()

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.STEP_LIMIT: "the step limit was reached; raise max_steps, or try another method or start",
    Status.DIVERGED: "the iteration diverged; use Stabilized() or Newton(), a smaller step, or a closer start",
    Status.NON_FINITE: "the map returned NaN or infinity, and the last finite state is kept; "
    "use a smaller step or a closer start, or move away from a divergence of the vertex",
    Status.MARGINAL: "an eigenvalue of the Jacobian lies on Re j = 1, where no mixing is stable; "
    "shift the parameters slightly, or use Newton()",
    Status.STALLED: "no step lowers the residual; start closer, for instance by continuation, "
    "or raise tol if the residual is at rounding level; a map that is not traced may need its `noise` stated",
    Status.BRANCH_ENDED: "continuation could not follow the solution this far, and the last state on the way is kept; "
    "a sweep shows where and why the branch ends",
    Status.INCOMPLETE: "the search for unstable directions reached its limit, so no step was made; "
    "raise max_dimension, call Stabilized() outside jit and vmap, or use Newton()",
    Status.NOISE_LIMIT: "the residual has fallen to the level of the noise, and the state is as good as that allows; "
    "only a tol of about five times the noise can be met",
    Status.BOX_TOO_SMALL: "the default box is too small for these parameters, and cannot grow under jit or vmap, so "
    "the results are NaN; pass a larger Box",
}


class Result(Module):
    """The outcome of a fixed-point search.

    state: the last finite state.
    residual: max |f[state] − state|, undamped, and for a Problem in its natural units.
    steps, evaluations: updates made, and maps plus Jacobian-vector products spent.
    history: the residual at the start and after each step. Under jit or vmap: the last 256, padded with NaN.

    `converged`, `status` and `message` say how it ended.

    >>> result = bj.fixedpoint.solve(jax.numpy.cos, 1.0)
    >>> print(result.status, f"{result.state:.4f}")
    converged 0.7391
    """

    state: PyTree
    code: Array
    residual: Array
    steps: Array
    evaluations: Array
    history: Array

    @property
    def converged(self) -> Any:
        """Whether the search converged: a bool, or an array of them under jit or vmap."""
        flag = array_module(self.code).asarray(self.code) == Status.CONVERGED.value
        return flag if is_traced(flag) or np.ndim(flag) else bool(flag)

    @property
    def status(self) -> Status:
        return Status(int(self.code))

    @property
    def message(self) -> str:
        """The status in words, with a remedy if it is a failure."""
        return self.status.message

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.code):
            return "Result (traced or batched)"
        small = sum(map(np.size, jax.tree.leaves(self.state))) <= 10
        state = (
            jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), self.state) if small else eqx.tree_pformat(self.state)
        )
        return f"{self.outcome()}\nstate: {state}" + ("" if self.converged else f"\n{self.message}")

    def outcome(self) -> str:
        steps = f"{self.steps} step{'' if int(self.steps) == 1 else 's'}"
        return f"{self.status}: residual {float(self.residual):.1e} ({steps}, {self.evaluations} evaluations)"

    def amended(self, failed: Flag, status: Scalar, evaluations: Scalar) -> Self:
        """Return a copy with `evaluations` added, and with `status` where `failed` holds and it has not converged."""
        xp = array_module(self.code, failed, status, evaluations)
        code, spent = xp.asarray(self.code), xp.asarray(self.evaluations) + evaluations
        code = xp.where(failed & (code != Status.CONVERGED.value), status, code)
        return dataclasses.replace(self, code=jax.device_put(code), evaluations=jax.device_put(spent))

    def then(self, later: Self) -> Self:
        """Join this search with a `later` one that started from its state."""
        xp = array_module(self, later)
        history = (
            later.history if xp is not np else jax.device_put(np.append(np.asarray(self.history)[:-1], later.history))
        )
        steps, evaluations = (xp.add(getattr(self, name), getattr(later, name)) for name in ("steps", "evaluations"))
        return dataclasses.replace(
            later, steps=jax.device_put(steps), evaluations=jax.device_put(evaluations), history=history
        )
