"""Ways to cut compilation time. On a CPU each fused kernel takes about 20 ms, and a map has dozens."""

import functools
import gc
import os
import time
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np

from .device import device
from .machine import share_of_mappings
from .threads import one_blas_thread
from .tracing import is_traced, on_host, without_compiling
from .types import PyTree

Options = tuple[tuple[str, int], ...]

# XLA's older CPU generator, lightly optimised, compiles in half the time of its default, and the code runs as fast.
_LIGHT = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
# Without optimisation it compiles in a fifth of the time, and the code runs up to twice as long.
_QUICK = _LIGHT | {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
_SECONDS_BETWEEN_COUNTS = 2  # of the memory mappings; a count takes up to 30 ms


def compiler_options(quick: bool = False) -> Options:
    """Return the options that this XLA knows. They suit only a CPU, and JAX takes them only at the top level."""
    if not (device().is_cpu and on_host()) or "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", ""):
        return ()
    return tuple(option for option in (_QUICK if quick else _LIGHT).items() if _is_known(*option))


@functools.cache
def jitted(function: Callable, options: Options, static: tuple[str, ...] = ()) -> Callable:
    """Return the one `jax.jit` of a function with these options."""
    return jax.jit(function, static_argnames=static, compiler_options=dict(options) or None)


@functools.cache
def filter_jitted(function: Callable, options: Options) -> Callable:
    """Return its one `filter_jit`, which takes any pytree, and is slower to call."""
    return eqx.filter_jit(function, compiler_options=dict(options) or None)  # type: ignore[call-overload]


@functools.cache
def _is_known(option: str, value: int) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={option: value}).lower(np.zeros(())).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def quick_when(is_quick: Callable[..., bool]) -> Callable[[Callable], Callable]:
    """Return a `filter_jit` that optimises lightly, and not at all where `is_quick(*arguments)` is true."""

    def decorate(function: Callable) -> Callable:
        @functools.wraps(function)
        def compiled(*arguments: PyTree) -> PyTree:
            if not (on_host(arguments) and device().is_cpu):
                return filter_jitted(function, ())(*arguments)
            options = compiler_options(is_quick(*arguments))
            with one_blas_thread():  # XLA calls LAPACK too, and only as long as this waits is it limited
                return jax.block_until_ready(filter_jitted(function, options)(*arguments))

        return compiled

    return decorate


rarely_run, often_run = quick_when(lambda *_: True), quick_when(lambda *_: False)


def in_numpy_or_compiled(function: Callable) -> Callable:
    """Run a function `without_compiling`, or else under a transformation as one program."""
    plain, compiled = without_compiling(function), rarely_run(function)
    return lambda *arguments: (compiled if is_traced(arguments) else plain)(*arguments)


def make_room_for_code() -> None:
    """Unload all compiled code once it takes half of the memory mappings that Linux allows a process.

    Each new kind of problem loads about 1000 mappings, the usual limit is 65,530, and XLA crashes when it is reached.
    """
    _unload_if_crowded(int(time.monotonic() / _SECONDS_BETWEEN_COUNTS))


@functools.lru_cache(1)  # so that it runs once in each period
def _unload_if_crowded(period: int) -> None:
    if share_of_mappings() > 0.5:
        jax.clear_caches()
        gc.collect()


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
