"""TRIQS objects in memory. TRIQS writes them to a temporary archive, which is read like any other."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py

from ....runtime import InputError
from ..files import open_hdf5


def is_live(source: object) -> bool:
    """Tell whether `source` is a TRIQS object, without importing TRIQS."""
    modules = [kind.__module__.partition(".")[0] for kind in type(source).__mro__]
    return any(name == "h5" or name.startswith(("triqs", "w2dyn")) for name in modules)


def is_one_function(source: object) -> bool:
    return type(source).__name__.startswith(("Gf", "BlockGf", "Block2Gf"))


@contextlib.contextmanager
def as_file(source: object, name: str) -> Iterator[h5py.File]:
    """Yield an archive with the entries of `source`; or with `source` itself, under `name` if it is one function."""
    from h5 import HDFArchive, HDFArchiveGroup

    def copy(entries: HDFArchiveGroup | dict, group: HDFArchiveGroup) -> None:
        for key, value in entries.items():
            if isinstance(value, HDFArchiveGroup):
                group.create_group(key)
                copy(value, group[key])
            else:
                group[key] = value

    entries = source if isinstance(source, HDFArchiveGroup) else {name if is_one_function(source) else "S": source}
    with tempfile.TemporaryDirectory() as folder:
        try:
            with HDFArchive(str(path := Path(folder, "live.h5")), "w") as archive:
                copy(entries, archive)
        except (TypeError, ValueError, RuntimeError, KeyError) as error:
            raise InputError(f"TRIQS cannot write this {type(source).__name__} to an archive: {error}") from error
        with open_hdf5(path) as file:
            yield file
