"""Ways to cut compilation time. On a CPU each fused kernel takes about 20 ms, and a map has dozens."""

import contextlib
import functools
import gc
import os
import threading
import time
from collections.abc import Callable, Hashable, Iterator

import equinox as eqx
import jax
import numpy as np

from .machine import on_a_cpu, on_this_device, share_of_mappings, usable_cores
from .tracing import on_host
from .types import PyTree

# XLA's older CPU generator, lightly optimised, compiles in half the time of its default, and the code runs as fast.
_LIGHT = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# Without optimisation it compiles in a fifth of the time, and the code runs up to twice as long.
_QUICK = _LIGHT | {"xla_backend_optimization_level": 0}
_SECONDS_BETWEEN_COUNTS = 2  # of the memory mappings; a count takes up to 30 ms


@functools.cache
def _options(quick: bool) -> dict[str, int] | None:
    """Return those options for a CPU that this version of XLA knows, or None if the user has set a level."""
    if "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", ""):
        return None
    return {name: value for name, value in (_QUICK if quick else _LIGHT).items() if _is_known(name)}


@functools.cache
def _is_known(option: str) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={option: _LIGHT[option]}).lower(np.zeros(())).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def quick_when(is_quick: Callable[..., bool]) -> Callable[[Callable], Callable]:
    """Return a `filter_jit` that optimises lightly, and not at all where `is_quick(*arguments)` is true."""

    def decorate(function: Callable) -> Callable:
        nested = eqx.filter_jit(function)  # JAX takes options at the top level only
        alone = functools.cache(lambda quick: eqx.filter_jit(function, compiler_options=_options(quick)))  # type: ignore[call-overload]

        @functools.wraps(function)
        def compiled(*arguments: PyTree) -> PyTree:
            return (alone(is_quick(*arguments)) if on_host(arguments) and on_a_cpu() else nested)(*arguments)

        return compiled

    return decorate


rarely_run = quick_when(lambda *_: True)


def quick_below(work: int) -> Callable[[Callable], Callable]:
    """Return `quick_when` for a function whose first argument is a FlatMap: quick if that map's work is below this."""
    return quick_when(lambda f, *_: f.function.expected_costs().work < work)


_compiled_in_background: set[Hashable] = set()


def make_room_for_code() -> None:
    """Unload all compiled code once it takes half of the memory mappings that Linux allows a process.

    Each new kind of problem loads about 1000 mappings, the usual limit is 65,530, and XLA crashes when it is reached.
    """
    _unload_if_crowded(int(time.monotonic() / _SECONDS_BETWEEN_COUNTS))


@functools.lru_cache(1)  # so that it runs once in each period
def _unload_if_crowded(period: int) -> None:
    if share_of_mappings() > 0.5:
        jax.clear_caches()
        _compiled_in_background.clear()
        gc.collect()


@contextlib.contextmanager
def compiling_in_background(function: Callable, *arguments: PyTree) -> Iterator[None]:
    """Make a throwaway call on another core, once for each kind of arguments, so that later calls find their code."""
    leaves, structure = jax.tree.flatten(arguments)
    kind = function, structure, tuple(np.shape(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves)
    if usable_cores() < 2 or not on_host(arguments) or kind in _compiled_in_background:
        yield
        return

    def call_and_discard() -> None:
        with contextlib.suppress(Exception):  # the real call will meet the same error
            function(*arguments)

    _compiled_in_background.add(kind)
    thread = threading.Thread(target=on_this_device(call_and_discard))
    thread.start()
    yield
    thread.join()


def recomputed(function: Callable) -> Callable:
    """Checkpoint a tangent map, so that reverse mode compiles one program, and not a forward and a backward one."""
    return eqx.filter_checkpoint(function, prevent_cse=False)


def with_separate_tangent(function: Callable) -> Callable:
    """Compile like `rarely_run`, but let a derivative reuse the value's code and compile only the tangent."""
    compiled = rarely_run(function)
    tangent = rarely_run(recomputed(lambda *pair: eqx.filter_jvp(function, *pair)[1]))
    wrapped = eqx.filter_custom_jvp(lambda *arguments: compiled(*arguments))
    wrapped.def_jvp(lambda primals, tangents: (wrapped(*primals), tangent(primals, tangents)))
    return wrapped
