"""The one loop that drives every method: a jitted while_loop, run in chunks from the host."""

import abc
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from tqdm import tqdm

from .compiling import quick_below
from .flat import FlatMap
from .module import Module
from .result import Result, Status
from .tracing import is_traced, on_host
from .types import Scalar

_HISTORY = 256
_CHUNK_SECONDS = 0.25
_DIVERGENCE_FACTOR = 1e8


class StallTest(NamedTuple):
    """A search has stalled if, after `steps` steps, its residual is still above `residual`."""

    steps: Scalar = np.asarray(np.inf)
    residual: Scalar = np.asarray(np.inf)


NEVER_STALLED = StallTest()


class Step(NamedTuple):
    x: Array
    residual: Array  # f(x) − x
    misfit: Array  # its size
    memory: Any
    evaluations: Any = 1
    stalled: Any = False
    workspace: Any = None


class Stepper(Module):
    """One update rule on vectors. From a zero residual it must evaluate f, and not move."""

    def first_memory(self, x: Any) -> Any:
        return None

    def workspace(self, f: FlatMap, x: Array) -> Any:
        """Large arrays that successive steps share, and whose contents do not matter from one to the next."""
        return None

    @abc.abstractmethod
    def step(self, f: FlatMap, x: Array, residual: Array, memory: Any, tol: Array, workspace: Any) -> Step: ...


class Carry(NamedTuple):
    x: Any
    residual: Any
    memory: Any
    code: Any  # STEP_LIMIT while the loop runs
    steps: Any
    evaluations: Any
    history: Any  # a ring buffer
    ceiling: Any
    stall_test: StallTest


def _code(norm: Array, tol: Array, ceiling: Array, stalled: Any) -> Array:
    return jnp.select(
        [~jnp.isfinite(norm), norm <= tol, norm > ceiling, stalled],
        [Status.NON_FINITE.value, Status.CONVERGED.value, Status.DIVERGED.value, Status.STALLED.value],
        Status.STEP_LIMIT.value,
    ).astype(int)


def first_carry(stepper: Stepper, x: Array, stall_test: StallTest = NEVER_STALLED) -> Carry:
    """Step −1 has a zero residual, so it only evaluates f at the start. That spares a compilation of f alone."""
    code, steps, evaluations = (np.asarray(count) for count in (Status.STEP_LIMIT.value, -1, 0))
    history, ceiling = np.full(_HISTORY, np.nan), np.asarray(np.inf)
    residual, memory = np.zeros(x.shape, x.dtype), stepper.first_memory(x)
    return Carry(x, residual, memory, code, steps, evaluations, history, ceiling, stall_test)


def unstarted(size: int) -> Result:
    """Of the shape that a search for a complex vector has under jit."""
    code, zero = np.asarray(Status.STEP_LIMIT.value), np.zeros((), int)
    return Result(np.zeros(size, complex), code, np.asarray(np.nan), zero, zero, np.full(_HISTORY, np.nan))  # type: ignore[arg-type]


@quick_below(100)
def advance(f: FlatMap, stepper: Stepper, carry: Carry, tol: Array, until: ArrayLike) -> Carry:
    """Step until the iteration ends or has made `until` steps."""

    def body(pair: tuple[Carry, Any]) -> tuple[Carry, Any]:
        carry, workspace = pair
        new = stepper.step(f, carry.x, carry.residual, carry.memory, tol, workspace)
        norm, first = new.misfit, carry.steps < 0
        finite = jnp.isfinite(norm)
        kept = finite | first
        steps = carry.steps + kept
        return Carry(
            jnp.where(finite, new.x, carry.x),
            jnp.where(kept, new.residual, carry.residual),
            jax.tree.map(lambda old, changed: jnp.where(first, old, changed), carry.memory, new.memory),
            _code(
                norm,
                tol,
                carry.ceiling,
                new.stalled | ((steps >= carry.stall_test.steps) & (norm > carry.stall_test.residual)),
            ),
            steps,
            carry.evaluations + jnp.where(first, 1, new.evaluations),
            jnp.where(kept, carry.history.at[steps % _HISTORY].set(norm), carry.history),
            jnp.where(first, _DIVERGENCE_FACTOR * jnp.maximum(norm, 1), carry.ceiling),
            carry.stall_test,
        ), new.workspace

    def running(pair: tuple[Carry, Any]) -> Array:
        return (pair[0].code == Status.STEP_LIMIT.value) & (pair[0].steps < until)

    return jax.lax.while_loop(running, body, (carry, stepper.workspace(f, carry.x)))[0]


def iterate(
    f: FlatMap,
    stepper: Stepper,
    x: Array,
    tol: Any,
    max_steps: int,
    *,
    progress: bool | None = False,
    on_chunk: Callable[[Callable[[], Array]], None] | None = None,
    stall_test: StallTest = NEVER_STALLED,
) -> Result:
    """Iterate from x; the result's state is a vector. With progress=None a bar shows on a terminal only."""
    tol = tol if is_traced(tol) else np.asarray(tol, float)
    carry = first_carry(stepper, x, stall_test)
    if not on_host(f, x, tol, stepper, max_steps, stall_test):
        carry = advance(f, stepper, carry, tol, jnp.asarray(max_steps, int))
        history = jnp.roll(carry.history, -jnp.maximum(carry.steps + 1 - _HISTORY, 0))
        return Result(
            carry.x, carry.code, carry.history[carry.steps % _HISTORY], carry.steps, carry.evaluations, history
        )

    norms: list[float] = []
    chunk = 2
    with progress_bar(progress, unit="step") as bar:
        while int(carry.code) == Status.STEP_LIMIT and (done := int(carry.steps)) < max_steps:
            began = time.perf_counter()
            carry = advance(f, stepper, carry, tol, np.asarray(min(done + chunk, max_steps)))
            norms.extend(np.asarray(carry.history)[np.arange(done + 1, int(carry.steps) + 1) % _HISTORY])
            if time.perf_counter() - began < _CHUNK_SECONDS / 2:
                chunk = min(2 * chunk, _HISTORY)
            bar.set_postfix_str(f"residual {norms[-1]:.1e}", refresh=False)
            bar.update(int(carry.steps) - max(done, 0))
            if on_chunk is not None and len(norms) > 1:
                on_chunk(lambda x=carry.x: x)  # type: ignore[misc]
    residual, history = jax.device_put((norms[-1], np.array(norms)))
    return Result(carry.x, carry.code, residual, carry.steps, carry.evaluations, history)


def progress_bar(progress: bool | None, **options: Any) -> tqdm:
    """A bar on standard error. With progress=None it appears after a second, and only on a terminal."""
    hidden = None if progress is None else not progress
    return tqdm(disable=hidden, delay=0 if progress else 1, leave=False, file=sys.stderr, **options)
