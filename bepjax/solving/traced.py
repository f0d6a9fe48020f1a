"""A solve under jit or vmap, and all that it leaves out.

Every attempt that might be needed would have to be compiled. So a traced solve follows only its first path, with the
start from exact values as its one fallback. Stabilized() does not restart with gentler mixing. There is no progress
bar and no checkpoint, and a converged state is not tested for signs of another solution before it is taken.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..fixedpoint.loop import placeholder_result
from ..fixedpoint.methods import Stabilized
from ..fixedpoint.result import Result
from ..results.record import NO_END, Outcome, Record, Strategy
from ..runtime import AnyArray, either
from .attempts import Attempt, Task, Trial, search_from
from .paths import Path
from .starts import Guess


class _Tried(NamedTuple):
    """What the loop over the path and its fallback has found so far."""

    best: Trial
    made: Array  # the number of attempts
    fell_back: Array  # whether the best trial is the fallback's


def try_traced(attempts: list[Attempt], task: Task) -> tuple[Result, Record]:
    """Make the first attempt, and the fallback if there is one. The Record names the others as not traceable."""
    outcomes: dict[Strategy, int | AnyArray] = {attempt.strategy: Outcome.NOT_TRACEABLE.value for attempt in attempts}
    if isinstance(task.method, Stabilized) and task.method.mixing == "nonuniform":
        outcomes[Strategy.GENTLER_MIXING] = Outcome.NOT_TRACEABLE.value
    first = attempts[0]
    fallback = next((attempt for attempt in attempts[1:] if attempt.strategy == Strategy.EXACT_VALUES), None)
    if fallback is None:
        best = search_from(first.make_guess(_ignore), first.strategy.is_path, task)
        outcomes[first.strategy] = best.outcome
    else:
        best, made, fell_back = _path_or_fallback(first, fallback, task)
        outcomes[first.strategy] = jnp.where(fell_back, Outcome.FAILED.value, best.outcome)
        if_not_taken = jnp.where(made == 1, Outcome.NOT_NEEDED.value, Outcome.FAILED.value)
        outcomes[fallback.strategy] = jnp.where(fell_back, best.outcome, if_not_taken)
    return best.result, Record.of(outcomes, best.jacobian_point, best.end)


def _path_or_fallback(path: Attempt, fallback: Attempt, task: Task) -> _Tried:
    """Try the path, and then the fallback if it is needed. They share a loop, so that the search is compiled once."""

    def guess_of(attempt: Attempt) -> Guess:
        guess = attempt.make_guess(_ignore)
        return guess._replace(expected=guess.x) if guess.expected is None else guess  # `switch` needs one structure

    def try_next(so_far: _Tried) -> _Tried:
        best, made, _ = so_far
        guess = jax.lax.switch(made, [functools.partial(guess_of, each) for each in (path, fallback)])
        trial = search_from(guess, made == 0, task)
        is_better = trial.is_final | ~best.result.converged
        evaluations = best.result.evaluations + trial.result.evaluations
        best = either(is_better, trial, best)
        best = best._replace(result=best.result.with_fields(evaluations=evaluations))
        return _Tried(best, made + 1, fell_back=is_better & (made == 1))

    zero, no = jnp.zeros((), int), jnp.asarray(False)
    no_trial = Trial(
        placeholder_result(task.branch.equations.size), outcome=zero, jacobian_point=zero, end=NO_END, is_final=no
    )
    start = _Tried(no_trial, made=zero, fell_back=no)
    return jax.lax.while_loop(lambda so_far: ~so_far.best.is_final & (so_far.made < 2), try_next, start)


def _ignore(path: Path, state: Callable[[], Array]) -> None:
    """A traced path reports no progress."""
