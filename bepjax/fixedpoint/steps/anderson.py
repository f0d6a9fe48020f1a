"""Anderson acceleration, guarded against an ill-conditioned history and against steps that blow up."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from ...runtime import AnyArray, ArrayT, Flag, Scalar, array_module, as_real, either
from ..flat import FlatMap
from ..loop import Step, Stepper

_LARGEST_CONDITION = 1e6
_LARGEST_GROWTH = 10.0


class History(NamedTuple):
    """The differences ΔX of successive iterates and ΔR of their residuals, as rows: newest first, unused ones zero.

    The same class serves the jitted loop and, with NumPy arrays, the loops that run on the host.
    """

    dx: np.ndarray
    dr: np.ndarray

    @classmethod
    def empty(cls, depth: int, x: AnyArray) -> "History":
        return cls(*np.zeros((2, depth, len(x)), x.dtype))

    def step(self, residual: ArrayT, p: Scalar) -> ArrayT:
        """Return p r − (ΔX + p ΔR) γ, where γ minimises |r − ΔR γ|."""
        xp, gram, depth = array_module(self, residual), self.dr.conj() @ self.dr.T, len(self.dr)
        is_complex = xp.iscomplexobj(gram)
        inverse = xp.linalg.pinv(as_real(gram) if is_complex else gram, rtol=_LARGEST_CONDITION**-2, hermitian=True)
        inverse = inverse[:depth, :depth] + 1j * inverse[depth:, :depth] if is_complex else inverse
        gamma = inverse @ (self.dr.conj() @ residual)
        return p * residual - gamma @ (self.dx + p * self.dr)

    def extended(self, dx: AnyArray, dr: AnyArray) -> "History":
        """Add the newest differences, scaled so that |dr| = 1, and drop the oldest."""
        xp = array_module(self, dx, dr)
        scale = xp.maximum(xp.linalg.norm(dr), np.finfo(float).tiny)
        return History(
            *(xp.concatenate([new[None] / scale, rows[:-1]]) for new, rows in zip((dx, dr), self, strict=True))
        )

    def judged(self, dx: AnyArray, before: AnyArray, after: AnyArray) -> tuple[Flag, "History"]:
        """Tell from the residuals before and after a step whether it is accepted, and return the history to go on with.

        A rejected step clears the history, so the next one is plain damping, which is never rejected.
        """
        xp = array_module(self, dx, before, after)
        accept = (xp.linalg.norm(after) < _LARGEST_GROWTH * xp.linalg.norm(before)) | ~xp.any(self.dr[0])
        return accept, either(accept, self.extended(dx, after - before), History.empty(len(self.dx), dx))


class AndersonStepper(Stepper):
    p: AnyArray
    depth: int = eqx.field(static=True)

    def first_memory(self, x: Array) -> History:
        return History.empty(self.depth, x)

    def step(self, f: FlatMap, x: Array, residual: Array, memory: History, tol: Array, workspace: None) -> Step:
        x_new = x + memory.step(residual, self.p)
        residual_new = f(x_new) - x_new
        accept, memory = memory.judged(x_new - x, residual, residual_new)
        x, residual = either(accept, (x_new, residual_new), (x, residual))
        return Step(x, residual, f.residual_norm(x, residual), memory)
