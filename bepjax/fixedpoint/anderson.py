"""Anderson acceleration, guarded against an ill-conditioned history and against steps that blow up."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .flat import FlatMap
from .loop import Step, Stepper

_LARGEST_CONDITION = 1e6
_LARGEST_GROWTH = 10.0


class History(NamedTuple):
    """Rows of differences between successive iterates and residuals, newest first; unused rows are zero."""

    dx: Array
    dr: Array


class AndersonStepper(Stepper):
    """x + p r − (ΔX + p ΔR) γ, where γ minimises |r − ΔR γ|."""

    p: Array | np.ndarray
    depth: int = eqx.field(static=True)

    def first_memory(self, x: Array) -> History:
        empty: Any = np.zeros((self.depth, len(x)), x.dtype)
        return History(empty, empty)

    def step(self, f: FlatMap, x: Array, residual: Array, memory: History, tol: Array, workspace: None) -> Step:
        gram = memory.dr.conj() @ memory.dr.T
        gamma = jnp.linalg.pinv(gram, rtol=_LARGEST_CONDITION**-2, hermitian=True) @ (memory.dr.conj() @ residual)
        x_new = x + self.p * residual - gamma @ (memory.dx + self.p * memory.dr)
        residual_new = f(x_new) - x_new
        # A rejected step clears the history, so the next one is plain damping, which is never rejected.
        accept = (jnp.linalg.norm(residual_new) < _LARGEST_GROWTH * jnp.linalg.norm(residual)) | (gram[0, 0] == 0)
        scale = jnp.maximum(jnp.linalg.norm(residual_new - residual), jnp.finfo(float).tiny)
        dx, dr = (
            jnp.where(accept, jnp.concatenate([difference[None] / scale, rows[:-1]]), 0)
            for difference, rows in ((x_new - x, memory.dx), (residual_new - residual, memory.dr))
        )
        x, residual = jnp.where(accept, x_new, x), jnp.where(accept, residual_new, residual)
        return Step(x, residual, f.misfit(x, residual), History(dx, dr))
