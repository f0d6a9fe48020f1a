"""Jacobian-free Newton-Krylov with a line search."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .flat import FlatMap
from .gmres import Space, default_dimension, empty_space, gmres
from .loop import Step, Stepper
from .tracing import either

SHORTEST_STEP = 2.0**-10
LINE_SEARCH_MEMORY = 4
_FORCING = 1e-4  # a looser linear solve leaves errors in the soft directions, which can lead to another solution
_LATER_FORCING = 1e-3  # the stored images are those of an earlier Jacobian, which limits the gain anyway
_GOOD_GAIN = 0.1


def _identity(v: Array) -> Array:
    return v


class _LineSearch(NamedTuple):
    """Within one step: the best point so far, and the move from it that is tried next."""

    x: Array
    residual: Array
    residual_norm: Array
    admissible: Array
    direction: Array
    length: Array  # 0 once the step has ended
    solves: Array
    evaluations: Array
    stalled: Array
    space: Space


class NewtonStepper(Stepper):
    """Solve (1 − J) δ = f(x) − x by GMRES, and halve δ until the residual is acceptable.

    While each move gains a factor of ten J has hardly changed, so the step goes on in the same Krylov space.
    Every point is evaluated by the linearisation that the next solve needs, so the program holds the map once.
    """

    dimension: int | None = eqx.field(static=True)
    symmetric: bool = eqx.field(static=True)
    precondition: bool = eqx.field(static=True)

    def first_memory(self, x: Array) -> np.ndarray:
        """Keep the last few residual norms. A step need only beat the largest, so it may cross a narrow valley."""
        return np.zeros(LINE_SEARCH_MEMORY)

    def workspace(self, f: FlatMap, x: Array) -> Space:
        subspace = f.function.symmetric_subspace() if self.symmetric else None
        size = len(x if subspace is None else subspace.kept)
        return empty_space(size, x.dtype, self.dimension or default_dimension(size, f.function.expected_costs().krylov))

    def step(self, f: FlatMap, x: Array, residual: Array, memory: Array, tol: Array, workspace: Space) -> Step:
        subspace = f.function.symmetric_subspace() if self.symmetric else None
        restrict, expand = (_identity, _identity) if subspace is None else (subspace.restrict, subspace.expand)
        memory = jnp.append(memory[1:], jnp.linalg.norm(residual))

        def move(now: _LineSearch) -> _LineSearch:
            point = now.x + now.length * now.direction
            image, jvp = jax.linearize(f, point)
            residual, admissible = image - point, f.admissible(point)
            max_norm = f.residual_norm(point, residual)
            norm, before = jnp.linalg.norm(residual), jnp.linalg.norm(now.residual)

            opening, searching = now.solves == 0, now.solves == 1
            bound = jnp.where(searching, memory.max() - 0.01 * now.length * before, before)
            accepted = opening | ((norm < bound) & (admissible | ~now.admissible))
            gained = accepted & (now.length == 1) & (norm < _GOOD_GAIN * before) & (max_norm > tol)
            solving = jnp.where(opening, before > 0, gained)
            halving = searching & ~accepted & (now.length > SHORTEST_STEP)

            approximate_inverse = f.preconditioner(point) if self.precondition else _identity
            rtol = jnp.clip(0.1 * tol / max_norm, jnp.where(opening, _FORCING, _LATER_FORCING), 0.1)
            solved = gmres(
                lambda z: z - restrict(jvp(expand(z))),
                lambda v: restrict(approximate_inverse(expand(v))),
                restrict(residual),
                jnp.where(solving, rtol, np.inf),
                now.space._replace(used=jnp.where(solving, now.space.used, 0)),
            )
            best: tuple[Array, Array, Array, Array] = either(accepted, (point, residual, max_norm, admissible), now[:4])
            return _LineSearch(
                *best,
                direction=jnp.where(solving, expand(solved.y), now.direction),
                length=jnp.where(solving, 1, jnp.where(halving, now.length / 2, 0)),
                solves=now.solves + solving,
                evaluations=now.evaluations + 1 + solved.products,
                stalled=searching & ~accepted,
                space=solved.space,
            )

        zero, no = jnp.zeros((), int), jnp.asarray(False)
        start = _LineSearch(
            expand(restrict(x)), residual, jnp.zeros(()), no, 0 * x, jnp.ones(()), zero, zero, no, workspace.emptied()
        )
        end = jax.lax.while_loop(lambda now: now.length > 0, move, start)
        return Step(end.x, end.residual, end.residual_norm, memory, end.evaluations, end.stalled, end.space)
