"""The cores and the memory that this process may use, which in a batch job are less than the machine has."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import jax
import psutil

from .errors import MemoryLimitError

# For each version of Linux's control groups: the folder, the limit, the use, and the prefix of the statistics.
_CGROUP_FILES = {
    "": ("", "memory.max", "memory.current", ""),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def share_of_mappings() -> float:
    """Return the share of Linux's limit on memory mappings that this process uses, or 0 on another system."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:
        return 0.0


def cgroup_room(root: Path = Path("/")) -> Iterator[int]:
    """Yield the bytes left under the limit of each control group of this process. Cached files count as free."""
    try:
        memberships = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, name in memberships:
        for folder, limit, used, prefix in (_CGROUP_FILES[c] for c in controllers.split(",") if c in _CGROUP_FILES):
            own = Path(name.lstrip("/"))
            for group in (root / "sys/fs/cgroup" / folder / part for part in (own, *own.parents)):
                with contextlib.suppress(OSError, ValueError):  # no such file, or the limit "max"
                    room = int((group / limit).read_text()) - int((group / used).read_text())
                    counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
                    yield room + sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))


def available_memory() -> int:
    """Return the bytes that this process can still allocate on the host or, if that is less, on JAX's device."""
    limits = [psutil.virtual_memory().available, *cgroup_room()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        if cap != psutil.RLIM_INFINITY:
            limits.append(cap - process.memory_info().vms)
    device = jax.local_devices()[0].memory_stats()
    if device and "bytes_limit" in device:
        limits.append(device["bytes_limit"] - device["bytes_in_use"])
    return max(min(limits), 0)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse work that will not fit, before it starts."""
    free = available_memory()
    if n_bytes > free:
        raise MemoryLimitError(
            f"{what} needs about {n_bytes / 1e9:.3g} GB of memory, and {free / 1e9:.3g} GB is available. {remedy}"
        )
