"""A solve under jit or vmap, and all that it leaves out.

Every attempt that might be needed would have to be compiled. So a traced solve follows only its first path, with the
start from exact values as its one fallback. Stabilized() does not restart with gentler mixing. There is no progress
bar and no checkpoint, and a converged state is not tested for signs of another solution before it is taken.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..fixedpoint.loop import unstarted
from ..fixedpoint.methods import Stabilized
from ..fixedpoint.result import Result
from ..fixedpoint.tracing import either
from ..fixedpoint.types import AnyArray
from ..results.record import NO_END, Outcome, Record, Strategy
from .attempts import Attempt, Task, Trial, search_from
from .paths import Path
from .starts import Guess


def try_traced(attempts: list[Attempt], task: Task) -> tuple[Result, Record]:
    """Make the first attempt, and the fallback if there is one. The Record names the others as not traceable."""
    made = [attempts[0], *(attempt for attempt in attempts[1:] if attempt.strategy == Strategy.EXACT_VALUES)]
    outcomes: dict[Strategy, int | AnyArray] = {attempt.strategy: Outcome.NOT_TRACEABLE.value for attempt in attempts}
    if isinstance(task.method, Stabilized) and task.method.mixing == "nonuniform":
        outcomes[Strategy.GENTLER_MIXING] = Outcome.NOT_TRACEABLE.value
    if len(made) == 1:
        best = search_from(made[0].guess(_ignore), made[0].strategy.is_path, task)
        outcomes[made[0].strategy] = best.outcome
    else:
        best, count, fell_back = _path_or_fallback(made, task)
        outcomes[made[0].strategy] = jnp.where(fell_back, Outcome.FAILED.value, best.outcome)
        unused = jnp.where(count == 1, Outcome.NOT_NEEDED.value, Outcome.FAILED.value)
        outcomes[Strategy.EXACT_VALUES] = jnp.where(fell_back, best.outcome, unused)
    return best.result, Record.of(outcomes, best.jacobian_point, best.end)


def _path_or_fallback(attempts: list[Attempt], task: Task) -> tuple[Trial, Array, Array]:
    """Return the best trial, the number of attempts, and whether the second was taken.

    It is a loop, so that the program holds the method's search once.
    """

    def guess_of(attempt: Attempt) -> Guess:
        guess = attempt.guess(_ignore)
        return guess._replace(expected=guess.x) if guess.expected is None else guess  # both need one structure

    def make_next(carry: tuple[Trial, Array, Array]) -> tuple[Trial, Array, Array]:
        best, count, _ = carry
        trial = search_from(
            jax.lax.switch(count, [functools.partial(guess_of, each) for each in attempts]), count == 0, task
        )
        better, evaluations = (
            trial.is_final | ~best.result.converged,
            best.result.evaluations + trial.result.evaluations,
        )
        kept = either(better, trial, best)
        return kept._replace(result=kept.result.with_fields(evaluations=evaluations)), count + 1, better & (count == 1)

    zero, no = jnp.zeros((), int), jnp.asarray(False)
    nothing = Trial(unstarted(task.branch.equations.size), zero, zero, NO_END, no)
    return jax.lax.while_loop(lambda carry: ~carry[0].is_final & (carry[1] < 2), make_next, (nothing, zero, no))


def _ignore(path: Path, state: Callable[[], Array]) -> None:
    """A traced path reports no progress."""
