"""The one loop that drives every method. It runs in Python, or compiled in chunks, or under jit as a whole."""

import abc
import dataclasses
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from tqdm import tqdm

from ..runtime import (
    AnyArray,
    Flag,
    Module,
    PyTree,
    Scalar,
    array_module,
    device,
    either,
    on_host,
    one_blas_thread,
    quick_when,
)
from .flat import FlatMap
from .result import Result, Status
from .tolerance import RelativeTolerance, tolerance_at
from .traits import UsersMap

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

    can_run_in_python: ClassVar[bool] = False  # on NumPy vectors, so that only the map and its products are compiled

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


def divergence_ceiling(first_norm: Scalar, start: AnyArray) -> Array:
    """Return the residual above which a search has diverged."""
    xp = array_module(first_norm, start)
    return _DIVERGENCE_FACTOR * xp.maximum(first_norm, xp.abs(start).max(initial=1))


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


def placeholder_result(size: int) -> Result:
    """Return a placeholder Result with the shapes that a search for a complex vector has under jit."""
    code, zero = np.asarray(Status.STEP_LIMIT.value), np.zeros((), int)
    return Result(np.zeros(size, complex), code, np.asarray(np.nan), zero, zero, np.full(_HISTORY, np.nan))  # type: ignore[arg-type]


def _stepped(f: FlatMap, stepper: Stepper, tol: Any, carry: Carry, workspace: PyTree) -> tuple[Carry, PyTree]:
    xp = array_module(carry.x)
    new = stepper.step(f, carry.x, carry.residual, carry.memory, xp.asarray(tolerance_at(tol, carry.x)), workspace)
    norm, first = new.residual_norm, carry.steps < 0
    finite = xp.isfinite(norm)
    kept = finite | first
    steps = carry.steps + kept
    too_slow = (steps >= carry.stall_test.steps) & (norm > carry.stall_test.residual)
    return Carry(
        either(finite, new.x, carry.x),
        either(kept, new.residual, carry.residual),
        either(first, carry.memory, new.memory),
        status_code(norm, tolerance_at(tol, new.x), carry.ceiling, new.stalled | too_slow),
        steps,
        carry.evaluations + xp.where(first, 1, new.evaluations),
        xp.where(kept & (xp.arange(_HISTORY) == steps % _HISTORY), norm, carry.history),
        either(first, divergence_ceiling(norm, carry.x), carry.ceiling),
        carry.stall_test,
    ), new.workspace


@quick_when(lambda f, _, carry, *__: len(carry.x) < 20 and not isinstance(f.function, UsersMap))
def advance(f: FlatMap, stepper: Stepper, carry: Carry, tol: Array | RelativeTolerance, until: ArrayLike) -> Carry:
    """Step in one compiled loop, until the iteration ends or has made `until` steps."""

    def running(pair: tuple[Carry, PyTree]) -> Array:
        return (pair[0].code == Status.STEP_LIMIT.value) & (pair[0].steps < until)

    start = carry, stepper.workspace(f, carry.x)
    return jax.lax.while_loop(running, lambda pair: _stepped(f, stepper, tol, *pair), start)[0]


def _in_chunks(f: FlatMap, stepper: Stepper, carry: Carry, tol: Any, max_steps: int) -> Iterator[Carry]:
    """Yield the carry often enough to report progress, and to answer Ctrl-C."""
    if in_python := stepper.can_run_in_python and device().vectors is np:
        carry = jax.tree.map(np.asarray, carry)
        workspace = stepper.workspace(f, carry.x)
    chunk = 2
    while int(carry.code) == Status.STEP_LIMIT and (done := int(carry.steps)) < max_steps:
        began = time.perf_counter()
        if in_python:
            with one_blas_thread(), np.errstate(all="ignore"):
                carry, workspace = _stepped(f, stepper, tol, carry, workspace)
        else:
            carry = advance(f, stepper, carry, tol, np.asarray(min(done + chunk, max_steps)))
        chunk = min(2 * chunk, _HISTORY) if time.perf_counter() - began < _CHUNK_SECONDS / 2 else chunk
        yield carry


@dataclasses.dataclass(frozen=True)
class Search:
    """The settings of one search. `indices` are the entries that a reduced Jacobian keeps."""

    tol: Any  # a number or a RelativeTolerance. Like max_steps, it may be traced under jit
    max_steps: Any
    progress: bool | None = False
    indices: np.ndarray | None = None
    on_chunk: Callable[[Callable[[], Array]], None] | None = None  # called with a function that returns the state
    stall_test: StallTest = NEVER_STALLED
    bounded: bool = False  # whether Newton's steps keep within a trust radius, as they must from an arbitrary start

    def limited(self, max_steps: Scalar) -> "Search":
        return dataclasses.replace(self, max_steps=max_steps)

    def reporting_through(self, convert: Callable[[Array], Array]) -> "Search":
        """Return a copy for a search in other variables, whose states are converted before `on_chunk` sees them."""
        report = self.on_chunk
        return dataclasses.replace(self, on_chunk=report and (lambda state: report(lambda: convert(state()))))

    def run(self, f: FlatMap, stepper: Stepper, x: Array) -> Result:
        """Iterate from x. The result's state is a vector."""
        tol = jax.tree.map(lambda part: array_module(part).asarray(part, float), self.tol)
        carry = first_carry(stepper, x, self.stall_test)
        if not on_host(f, x, tol, stepper, self.max_steps, self.stall_test):
            carry = advance(f, stepper, carry, tol, jnp.asarray(self.max_steps, int))
            history = jnp.roll(carry.history, -jnp.maximum(carry.steps + 1 - _HISTORY, 0))
            return Result(
                carry.x, carry.code, carry.history[carry.steps % _HISTORY], carry.steps, carry.evaluations, history
            )

        norms: list[float] = []
        with progress_bar(self.progress, unit="step") as bar:
            for carry in _in_chunks(f, stepper, carry, tol, self.max_steps):  # noqa: B020
                steps = np.arange(len(norms), int(carry.steps) + 1)
                norms.extend(np.asarray(carry.history)[steps % _HISTORY])
                bar.set_postfix_str(f"residual {norms[-1]:.1e}", refresh=False)
                bar.update(np.count_nonzero(steps))
                if self.on_chunk is not None and len(norms) > 1:
                    self.on_chunk(lambda x=carry.x: jax.device_put(x))  # type: ignore[misc]
        return Result(
            *jax.device_put((carry.x, carry.code, norms[-1], carry.steps, carry.evaluations, np.array(norms)))
        )


def progress_bar(progress: bool | None, **options: Any) -> tqdm:
    """Return a bar on standard error. With progress=None it appears after a second, and only on a terminal."""
    hidden = None if progress is None else not progress
    return tqdm(disable=hidden, delay=0 if progress else 1, leave=False, file=sys.stderr, **options)
