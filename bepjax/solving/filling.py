"""Holding the density by solving at one δμ after another, for a scheme whose impurity must share that δμ."""

from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..fixedpoint.result import Status
from ..problems.problem import Problem
from ..results.observables import uniform_charge_response
from ..results.solution import Solution
from ..runtime import Flag, Scalar, array_module, constant, while_loop

_MOST_SOLVES = 25
_ROUGHEST = 1e-4
_FINEST = 1e-9  # of the density, which is no better than the DMFT loop


class _Secant(NamedTuple):
    """A search for the zero of a rising function, which bisects where the secant would leave its bracket."""

    x: Scalar  # the next point
    last: tuple[Scalar, Scalar]  # the point before, and its value
    bracket: tuple[Scalar, Scalar]
    longest_step: Scalar
    solves: Scalar

    def after(self, value: Scalar, first_slope: Scalar, error: float) -> "_Secant":
        xp = array_module(self, value, first_slope)
        low, high = xp.where(value < -error, self.x, self.bracket[0]), xp.where(value > error, self.x, self.bracket[1])
        with np.errstate(all="ignore"):
            slope = xp.where(self.solves == 0, first_slope, (value - self.last[1]) / (self.x - self.last[0]))
            length = xp.where(slope > 0, xp.minimum(xp.abs(value) / slope, self.longest_step), self.longest_step)
            x = self.x - xp.sign(value) * length
            x = xp.where((low < x) & (x < high), x, (low + high) / 2)
        longest_step = xp.where(length == self.longest_step, 2 * length, self.longest_step)
        return _Secant(x, (self.x, value), (low, high), longest_step, self.solves + 1)


def search_for_dmu(
    problem: Problem,
    dmu: Scalar,
    solve_at: Callable[[Scalar, Solution | None, float], Solution],
    tol: float,
    host: bool,
) -> Solution:
    """Return the solution with the problem's density. solve_at(δμ, near, tol) solves from a guess, if there is one.

    On the `host`, a solve is only as accurate as the next δμ needs, and the last two solutions predict the next.
    """
    xp, finest = np if host else jnp, max(tol, _FINEST)
    density, earlier = xp.asarray(problem.held_density), list[Solution]()

    def is_unfinished(carry: tuple[_Secant, Solution]) -> Flag:
        secant, solution = carry
        if host and solution is None:
            return True
        is_rough = (xp.abs(secant.last[1]) > finest) | (host and solution.tol > tol)
        return (secant.solves == 0) | (solution.converged & is_rough & (secant.solves < _MOST_SOLVES))

    def solved_again(carry: tuple[_Secant, Solution]) -> tuple[_Secant, Solution]:
        secant, before = carry
        own_tol = float(max(tol, np.fmin(secant.last[1] ** 2, _ROUGHEST))) if host else tol
        solution = constant(solve_at(secant.x, _predicted(earlier, secant.x), own_tol))
        if before is not None:
            solution = solution.amended(False, 0, before.evaluations)
        earlier[:] = [*earlier[-1:], solution] if host else []
        compressibility = uniform_charge_response(solution.observables) / np.size(
            solution.observables.get("densities", 0)
        )
        return secant.after(xp.asarray(solution.density) - density, compressibility, 10 * (own_tol - tol)), solution

    numbers = dmu, (np.nan, np.nan), (-np.inf, np.inf), problem.model.unit("dmu"), 0
    secant, empty = jax.tree.map(xp.asarray, _Secant(*numbers)), None
    if not host:
        empty = jax.tree.map(jnp.zeros_like, eqx.filter_eval_shape(solve_at, secant.x, None, tol))
    secant, solution = while_loop(is_unfinished, solved_again, (secant, cast(Solution, empty)), host)

    missed = solution.converged & ~(xp.abs(secant.last[1]) <= finest)
    code = xp.where(missed, Status.STALLED.value, xp.asarray(solution.code))
    residual = xp.where(missed, xp.abs(secant.last[1]), xp.asarray(solution.residual))
    equations, state = solution.equations.reporting_dmu(solution.state)
    code, residual, state = jax.device_put((code, residual, state))
    return solution.with_fields(problem=problem, equations=equations, state=state, code=code, residual=residual)


def _predicted(earlier: list[Solution], dmu: Scalar) -> Solution | None:
    """Return the last solution, with its state moved along the line through the last two if that is a short way."""
    if len(earlier) < 2:
        return earlier[0] if earlier else None
    old, new = earlier
    ahead, back = (float(each) - float(new.level) for each in (dmu, old.level))
    share = ahead / back if abs(ahead) < abs(back) else 0.0
    x, y = (np.asarray(each.state.flatten()) for each in (new, old))
    return new.with_fields(state=new.state.unflatten(x + share * (y - x)))
