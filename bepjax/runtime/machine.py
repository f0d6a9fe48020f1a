"""The cores and the memory that this process may use. A batch job has less than the machine."""

import contextlib
import contextvars
import ctypes
import functools
import itertools
import math
import os
import platform
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import psutil

from .device import IMITATED, jax_device
from .errors import InputError, MemoryLimitError

# For each version of Linux's control groups: the limit, the use, and the prefix of the statistics.
_MEMORY_FILES = ("memory.max", "memory.current", ""), ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
# For each version, the files that together hold the processor time that is allowed in a period, and that period.
_CPU_FILES = ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")
_ALWAYS_FITS = 1e8  # bytes
XLA_THREADS = "PJRT_NPROC"  # the environment variable that sizes XLA's pool
_THREAD_SETTINGS: tuple[Any, ...] = (
    IMITATED,
    jax.default_device,
    jax.enable_x64,
    jax.default_matmul_precision,
    jax.numpy_rank_promotion,
    jax.numpy_dtype_promotion,
    jax.debug_nans,
)


class Threads(ThreadPoolExecutor):
    """At most one thread for each usable core. A task runs with the settings of the thread that has submitted it."""

    def __init__(self, most: int) -> None:
        super().__init__(min(usable_cores(), most))

    def submit(self, function: Callable, /, *arguments: object, **keywords: object) -> Future:
        values, context = [setting.value for setting in _THREAD_SETTINGS], contextvars.copy_context()

        def call() -> object:
            with contextlib.ExitStack() as stack:
                for setting, value in zip(_THREAD_SETTINGS, values, strict=True):
                    stack.enter_context(setting(value))
                return context.run(function, *arguments, **keywords)

        return super().submit(call)


def _cores_to_run_on() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usable_cores() -> int:
    """Count the cores of the process, within the limits that Slurm, a container or a parent's pool has set."""
    stated = (os.environ.get(name, "") for name in ("SLURM_CPUS_PER_TASK", XLA_THREADS))
    return max(min([_cores_to_run_on(), *(int(each) for each in stated if each.isdecimal()), *cgroup_cores()]), 1)


def keep_xla_within_the_limit() -> None:
    """XLA starts a thread for each core that the process may be put on, which can be more than a job may use."""
    if usable_cores() < _cores_to_run_on() and "NPROC" not in os.environ:
        os.environ.setdefault(XLA_THREADS, str(usable_cores()))


def share_of_mappings() -> float:
    """Return the share of Linux's limit on memory mappings that this process uses, or 0 on another system."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:
        return 0.0


def _control_groups(controller: str, root: Path) -> Iterator[Path]:
    """Yield the folder of each control group that holds this process, with its parents, whose limits apply too."""
    try:
        memberships = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, name in memberships:
        if not controllers or controller in controllers.split(","):
            own = Path(name.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / controllers / part for part in (own, *own.parents))


@functools.cache
def cgroup_cores(root: Path = Path("/")) -> tuple[int, ...]:
    """Return the quota of each control group that has one, in cores."""
    quotas = []
    for group, names in itertools.product(_control_groups("cpu", root), _CPU_FILES):
        with contextlib.suppress(OSError, ValueError):  # no such file, or the quota "max"
            quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
            quotas += [math.ceil(quota / period)] if quota > 0 else []
    return tuple(quotas)


def cgroup_room(root: Path = Path("/")) -> Iterator[int]:
    """Yield the bytes left under the limit of each control group of this process. Cached files count as free."""
    for group, (limit, used, prefix) in itertools.product(_control_groups("memory", root), _MEMORY_FILES):
        with contextlib.suppress(OSError, ValueError):  # no such file, or the limit "max"
            room = int((group / limit).read_text()) - int((group / used).read_text())
            counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
            yield room + sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))


def available_memory(on_the_host: bool = False) -> float:
    """Return the bytes that this process can still allocate on JAX's device, or on the host."""
    if stated := os.environ.get("BEPJAX_MEMORY_GB"):
        with contextlib.suppress(ValueError):
            if float(stated) > 0:
                return min(1e9 * float(stated), sys.maxsize)
        raise InputError(f"BEPJAX_MEMORY_GB must be a positive number of gigabytes, or inf, not {stated!r}")
    device = None if on_the_host else jax_device().memory_stats()
    if device and "bytes_limit" in device:
        return device["bytes_limit"] - device["bytes_in_use"]
    limits = [psutil.virtual_memory().available, *cgroup_room()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        if cap != psutil.RLIM_INFINITY:
            limits.append(cap - process.memory_info().vms)
    return max(min(limits), 0)


def return_freed_memory() -> None:
    """Give freed memory back to the system. glibc keeps it in a heap for each thread, which the others cannot use."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))


def fits(n_bytes: float, on_the_host: bool = False) -> bool:
    return n_bytes <= _ALWAYS_FITS or n_bytes <= available_memory(on_the_host)


def require_memory(n_bytes: float, what: str, remedy: str, on_the_host: bool = False) -> None:
    """Refuse work that will not fit, before it starts."""
    if not fits(n_bytes, on_the_host):
        raise MemoryLimitError(
            f"{what} needs about {n_bytes / 1e9:.3g} GB of memory, and {available_memory(on_the_host) / 1e9:.3g} GB is "
            f"available (BEPJAX_MEMORY_GB overrides that). {remedy}"
        )
