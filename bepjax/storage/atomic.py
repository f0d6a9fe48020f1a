"""Write a file so that it is either whole or not there."""

import contextlib
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ..runtime import InputError


def require_writable(path: Path, overwrite: bool) -> None:
    """Refuse a path that cannot be written. Call it before a long computation too, so that no result is lost."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is {'a folder' if path.is_dir() else 'a device or a pipe'}; give the name of a file")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or pass overwrite=True (--overwrite)")
    folder = Path(os.path.realpath(path)).parent
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: the folder {folder} is missing or read-only")


@contextlib.contextmanager
def atomic_write(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """Yield a temporary file, and move it into place once it is complete. A link and the permissions are kept."""
    require_writable(path, overwrite)
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with temporary.open("xb") as file:
            if target.exists():
                _copy_permissions(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        require_writable(path, overwrite)
        temporary.replace(target)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)


def _copy_permissions(source: Path, target: Path) -> None:
    status = source.stat()
    with contextlib.suppress(OSError, AttributeError):  # not a member of that group, or a system without groups
        os.chown(target, -1, status.st_gid)
    with contextlib.suppress(PermissionError):  # a file system without permissions
        target.chmod(stat.S_IMODE(status.st_mode))
