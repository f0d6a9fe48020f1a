"""The one loop that drives every method: a jitted while_loop, run in chunks from the host."""

import abc
import dataclasses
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
from .tracing import array_module, is_traced, on_host
from .types import Flag, PyTree, Scalar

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
    residual_norm: Array
    memory: PyTree
    evaluations: Array | int = 1
    stalled: Flag = False
    workspace: PyTree = None


class Stepper(Module):
    """One update rule on vectors. From a zero residual it must evaluate f, and not move."""

    def first_memory(self, x: Array) -> PyTree:
        return None

    def workspace(self, f: FlatMap, x: Array) -> PyTree:
        """Allocate large arrays that successive steps share. Their contents do not matter from one step to the next."""
        return None

    @abc.abstractmethod
    def step(self, f: FlatMap, x: Array, residual: Array, memory: PyTree, tol: Array, workspace: PyTree) -> Step: ...


class Carry(NamedTuple):
    x: Array
    residual: Array
    memory: PyTree
    code: Array  # STEP_LIMIT while the loop runs
    steps: Array
    evaluations: Array
    history: Array  # a ring buffer
    ceiling: Array  # a larger residual has diverged
    stall_test: StallTest


def divergence_ceiling(first_norm: Scalar) -> Array:
    """Return the residual above which a search has diverged."""
    return _DIVERGENCE_FACTOR * array_module(first_norm).maximum(first_norm, 1)


def status_code(norm: Scalar, tol: Scalar, ceiling: Scalar, stalled: Flag) -> Array:
    """Return the Status after a step. It is STEP_LIMIT if the search may go on."""
    xp = array_module(norm, tol, ceiling, stalled)
    return xp.select(
        [~xp.isfinite(norm), norm <= tol, norm > ceiling, stalled],
        [Status.NON_FINITE.value, Status.CONVERGED.value, Status.DIVERGED.value, Status.STALLED.value],
        Status.STEP_LIMIT.value,
    ).astype(int)


def first_carry(stepper: Stepper, x: Array, stall_test: StallTest = NEVER_STALLED) -> Carry:
    """Start at step −1 with a zero residual, so the first step only evaluates f. That saves compiling f alone."""
    code, steps, evaluations = (np.asarray(count) for count in (Status.STEP_LIMIT.value, -1, 0))
    history, ceiling = np.full(_HISTORY, np.nan), np.asarray(np.inf)
    residual, memory = np.zeros(x.shape, x.dtype), stepper.first_memory(x)
    return Carry(x, residual, memory, code, steps, evaluations, history, ceiling, stall_test)  # type: ignore[arg-type]


def traced_history(history: Array) -> np.ndarray:
    """Return a whole history in the fixed length that it has under jit and vmap."""
    last = np.asarray(history)[-_HISTORY:]
    return np.pad(last, (0, _HISTORY - len(last)), constant_values=np.nan)


def placeholder_result(size: int) -> Result:
    """Return a placeholder Result with the shapes that a search for a complex vector has under jit."""
    code, zero = np.asarray(Status.STEP_LIMIT.value), np.zeros((), int)
    return Result(np.zeros(size, complex), code, np.asarray(np.nan), zero, zero, np.full(_HISTORY, np.nan))  # type: ignore[arg-type]


@quick_below(100)
def advance(f: FlatMap, stepper: Stepper, carry: Carry, tol: Array, until: ArrayLike) -> Carry:
    """Step until the iteration ends or has made `until` steps."""

    def body(pair: tuple[Carry, PyTree]) -> tuple[Carry, PyTree]:
        carry, workspace = pair
        new = stepper.step(f, carry.x, carry.residual, carry.memory, tol, workspace)
        norm, first = new.residual_norm, carry.steps < 0
        finite = jnp.isfinite(norm)
        kept = finite | first
        steps = carry.steps + kept
        too_slow = (steps >= carry.stall_test.steps) & (norm > carry.stall_test.residual)
        return Carry(
            jnp.where(finite, new.x, carry.x),
            jnp.where(kept, new.residual, carry.residual),
            jax.tree.map(lambda old, changed: jnp.where(first, old, changed), carry.memory, new.memory),
            status_code(norm, tol, carry.ceiling, new.stalled | too_slow),
            steps,
            carry.evaluations + jnp.where(first, 1, new.evaluations),
            jnp.where(kept, carry.history.at[steps % _HISTORY].set(norm), carry.history),
            jnp.where(first, divergence_ceiling(norm), carry.ceiling),
            carry.stall_test,
        ), new.workspace

    def running(pair: tuple[Carry, PyTree]) -> Array:
        return (pair[0].code == Status.STEP_LIMIT.value) & (pair[0].steps < until)

    return jax.lax.while_loop(running, body, (carry, stepper.workspace(f, carry.x)))[0]


@dataclasses.dataclass(frozen=True)
class Search:
    """The settings of one search. `indices` are the entries that a reduced Jacobian keeps."""

    tol: Any  # these two are Python numbers on the host, and may be traced under jit
    max_steps: Any
    progress: bool | None = False
    indices: np.ndarray | None = None
    on_chunk: Callable[[Callable[[], Array]], None] | None = None  # called with a function that returns the state
    stall_test: StallTest = NEVER_STALLED

    def limited(self, max_steps: Scalar) -> "Search":
        return dataclasses.replace(self, max_steps=max_steps)

    def reporting_through(self, convert: Callable[[Array], Array]) -> "Search":
        """Return a copy for a search in other variables, whose states are converted before `on_chunk` sees them."""
        report = self.on_chunk
        return dataclasses.replace(self, on_chunk=report and (lambda state: report(lambda: convert(state()))))

    def run(self, f: FlatMap, stepper: Stepper, x: Array) -> Result:
        """Iterate from x. The result's state is a vector."""
        tol = self.tol if is_traced(self.tol) else np.asarray(self.tol, float)
        carry = first_carry(stepper, x, self.stall_test)
        if not on_host(f, x, tol, stepper, self.max_steps, self.stall_test):
            carry = advance(f, stepper, carry, tol, jnp.asarray(self.max_steps, int))
            history = jnp.roll(carry.history, -jnp.maximum(carry.steps + 1 - _HISTORY, 0))
            return Result(
                carry.x, carry.code, carry.history[carry.steps % _HISTORY], carry.steps, carry.evaluations, history
            )

        norms: list[float] = []
        chunk = 2
        with progress_bar(self.progress, unit="step") as bar:
            while int(carry.code) == Status.STEP_LIMIT and (done := int(carry.steps)) < self.max_steps:
                began = time.perf_counter()
                carry = advance(f, stepper, carry, tol, np.asarray(min(done + chunk, self.max_steps)))
                norms.extend(np.asarray(carry.history)[np.arange(done + 1, int(carry.steps) + 1) % _HISTORY])
                if time.perf_counter() - began < _CHUNK_SECONDS / 2:
                    chunk = min(2 * chunk, _HISTORY)
                bar.set_postfix_str(f"residual {norms[-1]:.1e}", refresh=False)
                bar.update(int(carry.steps) - max(done, 0))
                if self.on_chunk is not None and len(norms) > 1:
                    self.on_chunk(lambda x=carry.x: x)  # type: ignore[misc]
        residual, history = jax.device_put((norms[-1], np.array(norms)))
        return Result(carry.x, carry.code, residual, carry.steps, carry.evaluations, history)


def progress_bar(progress: bool | None, **options: Any) -> tqdm:
    """Return a bar on standard error. With progress=None it appears after a second, and only on a terminal."""
    hidden = None if progress is None else not progress
    return tqdm(disable=hidden, delay=0 if progress else 1, leave=False, file=sys.stderr, **options)
