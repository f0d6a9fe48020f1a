"""TRIQS objects in memory. TRIQS writes them to an archive in memory, which is read like any other."""

import io
from typing import Any

import h5py

from ....checks import InputError


def is_live(source: Any) -> bool:
    """Told without importing TRIQS."""
    modules = [kind.__module__.partition(".")[0] for kind in type(source).__mro__]
    return any(name == "h5" or name.startswith(("triqs", "w2dyn")) for name in modules)


def as_file(source: Any, name: str) -> tuple[h5py.File, bool]:
    """The archive, and whether `source` is a single Green's function, which is then stored under `name`."""
    from h5 import HDFArchive, HDFArchiveGroup

    archive, single = HDFArchive(), type(source).__name__.startswith(("Gf", "BlockGf", "Block2Gf"))
    try:
        for key, value in (
            source.items() if isinstance(source, HDFArchiveGroup) else [(name if single else "S", source)]
        ):
            archive[key] = value
        image = bytes(archive.as_bytes())
    except (TypeError, ValueError, RuntimeError, KeyError) as error:
        raise InputError(f"TRIQS cannot write this {type(source).__name__} to an archive: {error}") from error
    return h5py.File(io.BytesIO(image), "r"), single
