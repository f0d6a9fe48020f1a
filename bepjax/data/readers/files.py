"""Arrays from .npz and HDF5 files, each refused before it is read if it is too large."""

import contextlib
import math
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path

import h5py
import numpy as np

from ...runtime import InputError, MemoryLimitError, require_memory

MAX_BYTES = 2 * 10**9


def file_kind(path: Path) -> str:
    """Tell from its content whether a file is "npz", "hdf5" or "text"."""
    try:
        with path.open("rb") as file:
            start = file.read(8)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if not start:
        raise InputError(f"{path} is empty")
    if start.startswith(b"\x93NUMPY"):
        raise InputError(f"{path} holds one unnamed array; save named ones with numpy.savez")
    if start.startswith(b"PK"):
        return "npz"
    if start.startswith(b"\x89HDF") or h5py.is_hdf5(path):
        return "hdf5"
    if path.suffix in (".npz", ".h5", ".hdf5"):
        raise InputError(f"{path} is damaged, or is not the {path.suffix} file that its name says")
    return "text"


def require_size(name: str, shape: tuple[int, ...], itemsize: int, max_bytes: float) -> None:
    size = math.prod(shape) * itemsize
    if size > max_bytes:
        raise MemoryLimitError(
            f"{name} has shape {shape} and takes {size / 1e9:.3g} GB, past the size limit of {max_bytes / 1e9:.3g} GB. "
            "Cut its frequency box, or raise max_bytes."
        )
    require_memory(2 * size, f"reading {name}", "Cut its frequency box.", on_the_host=True)


def read_npz(path: Path, keys: Collection[str], max_bytes: float) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return the arrays named in `keys`, and the names of all arrays in the file."""
    arrays = {}
    try:
        with zipfile.ZipFile(path) as archive:
            members = {member.removesuffix(".npy"): member for member in archive.namelist()}
            for name in (name for name in members if name in keys):
                with archive.open(members[name]) as stream:
                    first_version = np.lib.format.read_magic(stream) == (1, 0)
                    header = (
                        np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
                    )
                    shape, _, dtype = header(stream)
                    if dtype.hasobject:
                        raise InputError(f"{name} in {path} holds pickled Python objects, which are never loaded")
                    require_size(name, shape, max(dtype.itemsize, 16), max_bytes)
                    stream.seek(0)
                    arrays[name] = np.lib.format.read_array(stream, allow_pickle=False)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is truncated or damaged: {error}") from error
    return arrays, list(members)


def _opened(path: Path) -> h5py.File:
    """Open a file under a lock, or without one if the file system has none or this process holds it without."""
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if isinstance(error, BlockingIOError) or not re.search("unable to lock|locking", str(error)):
            raise
    return h5py.File(path, "r", locking=False)


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open a file for reading. Whatever goes wrong inside becomes an InputError that names the file."""
    try:
        with _opened(path) as file:
            yield file
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{path} lacks an entry that its layout needs: {error.args[0]}") from error
    except (OSError, RuntimeError, ValueError, TypeError) as error:
        if isinstance(error, BlockingIOError) or "already open for write" in str(error):
            advice = "Wait until that program has closed it, or read a copy"
            raise InputError(f"{path} is locked, because another program has it open for writing. {advice}") from error
        raise InputError(f"{path} is truncated or damaged: {error}") from error


def read_dataset(dataset: h5py.Dataset, max_bytes: float) -> np.ndarray:
    """Read a dataset. TRIQS keeps real and imaginary parts on a last axis, and flags that with __complex__."""
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
        raise InputError(f"{dataset.name} is not an array")
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{dataset.name} keeps its data in another file; copy it into this one")
    paired = "__complex__" in dataset.attrs
    require_size(dataset.name, dataset.shape, max(dataset.dtype.itemsize, 8 if paired else 16), max_bytes)
    values = np.asarray(dataset[()])
    return values[..., 0] + 1j * values[..., 1] if paired else values


def as_text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
