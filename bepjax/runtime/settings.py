"""JAX settings made at import: 64-bit numbers, a shared GPU and a cache, unless the user has chosen otherwise."""

import contextlib
import itertools
import os
import sys
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from .device import keep_a_cpu_for_callbacks
from .machine import keep_xla_within_the_limit

_LARGEST_CACHE = 10**9  # bytes
_CHECKED = "checked"  # the entries that are older than this file are intact
_TUNING = "xla_gpu_per_fusion_autotune_cache_dir"
_JAX_LEAST_COMPILE_TIME = 1.0  # its default
_FOLDER, _LEAST_TIME = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"

# BEPJAX_CACHE_DIR and JAX's folder when they were last read, and whether that folder was chosen here.
_seen: dict[str, str | bool | None] = {}


def configure() -> None:
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    # Otherwise each process would take most of a GPU's memory on first use, and leave none for workers.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    keep_a_cpu_for_callbacks()
    keep_xla_within_the_limit()
    follow_cache_settings()


def follow_cache_settings() -> None:
    """Apply any change that the user has made to the cache's folder, which JAX itself reads only once."""
    variable, folder = os.environ.get("BEPJAX_CACHE_DIR"), jax.config.values[_FOLDER]
    if _seen and (variable, folder) == (_seen["variable"], _seen["folder"]):
        return
    ours = bool(_seen["ours"] and folder == _seen["folder"]) if _seen else folder is None
    if ours:
        jax.config.update(_FOLDER, folder := _cache_folder(variable))
        is_default = _LEAST_TIME.upper() not in os.environ and jax.config.values[_LEAST_TIME] == _JAX_LEAST_COMPILE_TIME
        if folder and is_default:
            jax.config.update(_LEAST_TIME, 0.1)
    if ours or _seen:
        compilation_cache.reset_cache()
    _seen.update(variable=variable, folder=folder, ours=ours)


def _cache_folder(named: str | None) -> str | None:
    """Prepare the `named` folder, or else the user's cache folder. An empty name means no cache.

    Return None if there is no folder that only this user can write, because JAX runs the code that it finds there.
    """
    if named == "":
        return None
    try:
        folder = Path(named or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bepjax")
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private(folder) and named is None and folder.stat().st_uid == os.getuid():
            folder.chmod(0o700)
            prune(folder, 0)
        elif not _is_private(folder):
            folder /= f"user-{os.getuid()}"
            folder.mkdir(0o700, exist_ok=True)
        if not (_is_private(folder) and os.access(folder, os.W_OK)):
            return None
        prune(folder, _LARGEST_CACHE)
        remove_damaged(folder)
    except (OSError, RuntimeError):
        return None
    return str(folder)


def _is_private(folder: Path) -> bool:
    status = folder.stat()
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _entries(folder: Path, with_tuning: bool = False) -> Iterator[tuple[Path, os.stat_result]]:
    """Yield the files of compiled code, perhaps those of XLA's tuning for a GPU, and no other, each with its status."""
    code = (path for path in folder.glob("*-cache") if len(path.name.split("-")[-2]) == 64)
    for path in itertools.chain(code, (folder / _TUNING).rglob("*") if with_tuning else ()):
        with contextlib.suppress(FileNotFoundError):  # another process prunes too
            if path.is_file():
                yield path, path.stat()


def prune(folder: Path, most_bytes: int) -> None:
    """Delete the entries that were used longest ago, until the rest fits."""
    total = 0
    for path, status in sorted(_entries(folder, True), key=lambda entry: -max(entry[1].st_atime, entry[1].st_mtime)):
        total += status.st_size
        if total > most_bytes:
            path.unlink(missing_ok=True)


def remove_damaged(folder: Path) -> None:
    """Delete entries cut short by a full disk, which JAX would never overwrite. Each entry is checked once."""
    marker, began = folder / _CHECKED, time.time() - 2  # file times can be that coarse
    since = marker.stat().st_mtime if marker.exists() else 0
    for path, status in _entries(folder):
        with contextlib.suppress(FileNotFoundError):
            if status.st_mtime >= since and not _is_intact(path.read_bytes()):
                path.unlink()
    with contextlib.suppress(OSError):
        marker.touch()
        os.utime(marker, (began, began))


def _is_intact(entry: bytes) -> bool:
    """Return whether an entry decompresses. JAX uses Zstandard where Python has it, and otherwise zlib."""
    decompress = zlib.decompress
    if entry.startswith(b"\x28\xb5\x2f\xfd"):
        modules = (sys.modules.get(name) for name in ("compression.zstd", "zstandard"))
        if (zstd := next(filter(None, modules), None)) is None:
            return True  # written by another installation, and not readable here
        decompress = zstd.decompress
    try:
        decompress(entry)
    except Exception:  # each library has its own error
        return False
    return True
