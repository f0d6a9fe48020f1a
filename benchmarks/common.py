"""Timing, memory and tables."""

import contextlib
import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import bepjax as bj


def without_cache() -> None:
    """So that a first call shows the whole compilation."""
    jax.config.update("jax_enable_compilation_cache", False)


def atom(U: float, scheme: str, n: int, dmu: float = 0.0, vertex: str = "exact") -> bj.Problem:
    return bj.Problem(bj.HubbardAtom(U, dmu), scheme, vertex, bj.Box(n))


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - began


def median_seconds(*functions: Callable[[], Any], repeats: int = 15) -> list[float]:
    """The functions take turns, so that a change in the machine's speed hits them all alike."""
    return list(np.median([[timed(function)[1] for function in functions] for _ in range(repeats)], axis=0))


def peak_gigabytes() -> float:
    """On Linux getrusage would report the parent's peak, if that is higher."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def reset_the_peak() -> None:
    """To what the process holds now. Only Linux can."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def in_new_process(function: Callable, *arguments: Any) -> Any:
    """So that the peak memory is this call's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), initializer=without_cache) as pool:
        return pool.submit(function, *arguments).result()


def error_of(problem: bj.Problem, state: bj.State) -> float:
    """The largest error among Σ̃, W̃, λ and M, each relative to its largest entry, or to 0.001."""
    exact = problem.exact_state()
    names = [name for name in ("sigma", "W_tilde", "hedin", "M") if getattr(exact, name) is not None]
    pairs = ((np.asarray(getattr(state, name)), np.asarray(getattr(exact, name))) for name in names)
    return max(float(np.abs(found - right).max() / max(np.abs(right).max(), 1e-3)) for found, right in pairs)


def header(*columns: str) -> None:
    without_cache()
    device = jax.devices()[0]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    print(f"{device.platform}, {cores} core(s), Python {platform.python_version()}, jax {jax.__version__}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Any) -> None:
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )
