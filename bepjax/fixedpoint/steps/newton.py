"""Jacobian-free Newton-Krylov with a line search."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from ...runtime import array_module, either, while_loop
from ..flat import FlatMap
from ..loop import Step, Stepper
from ..subspaces import Subspace
from ..tolerance import DOUBLE
from .gmres import Space, Vector, default_dimension, empty_space, gmres, norm
from .kernels import Linearisation, linearisation
from .trust import first_radius, next_radius

SHORTEST_STEP = 2.0**-10
LINE_SEARCH_MEMORY = 4
_FORCING = 1e-4  # a looser linear solve leaves errors in the soft directions, which can lead to another solution
_LATER_FORCING = 1e-3  # the stored images are those of an earlier Jacobian, which limits the gain anyway
_GOOD_GAIN = 0.1


class _Point(NamedTuple):
    x: Vector
    residual: Vector
    residual_norm: Any
    admissible: Any


class _LineSearch(NamedTuple):
    """Within one step: the best point so far, and the move from it that is tried next."""

    best: _Point
    direction: Vector
    length: Any  # 0 once the step has ended
    share: Any  # the part of Newton's step that `direction` is
    radius: Any
    solves: Any
    evaluations: Any
    stalled: Any
    space: Space


class _Workspace(NamedTuple):
    space: Space
    last: list[tuple[np.ndarray, Linearisation]]  # in Python, the newest evaluation, with which the next step opens


class NewtonStepper(Stepper):
    """Solve (1 − J) δ = f(x) − x by GMRES, and halve δ until the residual is acceptable.

    While each move gains a factor of ten J has hardly changed, so the step goes on in the same Krylov space.
    Every point is evaluated by the linearisation that the next solve needs, so a traced step holds the map once.
    """

    dimension: int | None = eqx.field(static=True)
    symmetric: bool = eqx.field(static=True)
    precondition: bool = eqx.field(static=True)
    bounded: bool = eqx.field(static=True, default=False)

    can_run_in_python: ClassVar[bool] = True

    def first_memory(self, x: Vector) -> tuple[np.ndarray, np.ndarray]:
        """Keep the last few residual norms, of which a step need only beat the largest, and the trust radius."""
        return np.zeros(LINE_SEARCH_MEMORY), np.zeros(())

    def _subspace(self, f: FlatMap) -> Subspace | None:
        return f.function.symmetric_subspace() if self.symmetric else None

    def workspace(self, f: FlatMap, x: Vector) -> _Workspace:
        y = x if (subspace := self._subspace(f)) is None else subspace.restrict(x)
        dimension = self.dimension or default_dimension(len(y), f.function.longest_krylov_space())
        return _Workspace(empty_space(y, dimension), [])

    def step(self, f: FlatMap, x: Vector, residual: Vector, memory: tuple, tol: Any, workspace: _Workspace) -> Step:
        xp, subspace, last = array_module(x), self._subspace(f), workspace.last
        restrict, expand = [lambda v: v] * 2 if subspace is None else (subspace.restrict, subspace.expand)
        norms = xp.append(memory[0][1:], norm(residual))

        def evaluated(x: Vector) -> tuple[Linearisation, int]:
            if xp is not np:
                return linearisation(f, x, self.precondition), 1
            if is_new := not (last and np.array_equal(last[0][0], x)):
                last.clear()  # so that two linearisations never take memory at once
                last.append((x, linearisation(f, x, self.precondition)))
            return last[0][1], int(is_new)

        def move(now: _LineSearch) -> _LineSearch:
            best, part = now.best, now.length * now.share
            linear, evaluations = evaluated(x := best.x + now.length * now.direction)
            new = _Point(x, residual := linear.image - x, f.residual_norm(x, residual), linear.admissible)
            after, before = norm(residual), norm(best.residual)

            opening, searching = now.solves == 0, now.solves == 1
            bound = xp.where(searching, norms.max() - 0.01 * part * before, before)
            accepted = opening | ((after < bound) & (new.admissible | ~best.admissible))
            gained = accepted & (part == 1) & (after < _GOOD_GAIN * before) & (new.residual_norm > tol)
            solving = xp.where(opening, before > 0, gained)
            halving = searching & ~accepted & (now.length > SHORTEST_STEP)

            rtol = xp.clip(0.1 * tol / new.residual_norm, xp.where(opening, _FORCING, _LATER_FORCING), 0.1)
            solved = gmres(
                lambda z: z - restrict(linear.jvp(expand(z))),
                lambda v: restrict(linear.approximate_inverse(expand(v))),
                restrict(residual),
                xp.where(solving, rtol, np.inf),
                now.space._replace(used=xp.where(solving, now.space.used, 0)),
            )
            direction, share, radius = expand(solved.y), now.share, now.radius
            if self.bounded:
                missed = norm(residual - (1 - part) * best.residual) / before
                held = next_radius(now.length * norm(now.direction), missed)
                radius = xp.where(accepted & ~opening & (part < 1), held, radius)
                direction = either(direction.any(), direction, residual / DOUBLE)  # 1 − J is singular
                share = xp.where(solving, xp.minimum(radius / norm(direction), 1), share)
                direction *= share
            return _LineSearch(
                either(accepted, new, best),
                either(solving, direction, now.direction),
                xp.where(solving, 1, xp.where(halving, now.length / 2, 0)),
                share,
                radius,
                now.solves + solving,
                now.evaluations + evaluations + solved.products,
                searching & ~accepted,
                solved.space,
            )

        zero, no, one = xp.zeros((), int), xp.asarray(False), xp.ones(())
        radius = xp.where(memory[1] > 0, memory[1], first_radius(x, residual)) if self.bounded else one
        here = _Point(expand(restrict(x)), residual, 0 * one, no)
        start = _LineSearch(here, 0 * x, one, one, radius, zero, zero, no, workspace.space.emptied())
        end = while_loop(lambda now: now.length > 0, move, start, xp is np)
        return Step(*end.best[:3], (norms, end.radius), end.evaluations, end.stalled, _Workspace(end.space, last))
