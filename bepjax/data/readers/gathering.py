"""The entries of a data file, joined with the keywords and with the files that those name."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...checks import InputError
from ..cleaning.layout import KEYS
from ..remarks import Remarks
from .files import as_text, file_kind, open_hdf5, read_dataset, read_npz
from .text import read_columns
from .triqs.objects import containers
from .triqs.reading import read_archive

_FROM_OTHER_FILES = ("G", "G0", "hybridisation", "G2")
# What an archive is searched for, unless a keyword that begins in one of these ways takes its place.
_REPLACED_BY = {"G2": ("G2", "F"), "G": (), "G0": ("hybridisation",)}


def gather(path: str | os.PathLike, given: dict[str, Any], max_bytes: float) -> dict[str, Any]:
    """The arguments of `impurity_from_arrays`, with the readers' `remarks`."""
    given = {key: value for key, value in given.items() if value is not None}
    wanted = [
        role for role, rivals in _REPLACED_BY.items() if not any(k == role or k.startswith(rivals) for k in given)
    ]
    without_G2 = isinstance(given.get("G2"), str) and given["G2"] == "none" and given.pop("G2")
    remarks = Remarks()
    read = functools.partial(_read, columns=given.pop("columns", None), max_bytes=max_bytes, remarks=remarks)
    files = {key: _split(given.pop(key)) for key in _FROM_OTHER_FILES if isinstance(given.get(key), str | os.PathLike)}
    own = {key: name for key, (file, name) in files.items() if name and file.resolve() == Path(path).resolve()}
    entries = read(Path(path), own, wanted, "G")
    entries = {key: value for key, value in entries.items() if not (without_G2 and key.startswith("G2"))}
    betas = {str(path): entries["beta"]} if "beta" in entries and "beta" not in given else {}
    for key, (file, name) in files.items():
        other = entries if key in own else read(file, {key: name} if name else {}, [key], key)
        if key not in other:
            raise InputError(f"{file} holds no {key}")
        entries |= {k: other[k] for k in ((key, "basis") if key == "G2" else (key,)) if k in other}
        betas |= {str(file): other["beta"]} if "beta" in other else {}
    beta: Any = given.get("beta", next(iter(betas.values()), None))
    for source, other_beta in betas.items():
        if np.size(beta) == 1 and np.asarray(beta).dtype.kind in "iuf" and abs(other_beta - beta) > 1e-3 * abs(beta):
            raise InputError(f"the frequencies of {source} belong to beta = {other_beta:.6g}, not {beta}")
    if "G2" in given and entries.get("from_triqs"):  # an array in the place of the archive's own
        entries["basis"] = "spin"
    if entries.pop("from_triqs", False) and entries.get("U") is not None and "U" not in given:
        remarks.notes.append(f"U = {entries['U']:g} is that of the solver's h_int")
    return entries | {"beta": beta} | given | {"remarks": remarks}


def _split(name: str | os.PathLike) -> tuple[Path, str]:
    """ "archive.h5:NAME" as its two parts."""
    file, _, inner = os.fspath(name).rpartition(":")
    return (Path(file), inner) if file and not Path(name).exists() and Path(file).exists() else (Path(name), "")


def _read(
    path: Path,
    names: dict[str, str],
    wanted: Sequence[str],
    text_key: str,
    columns: Any,
    max_bytes: float,
    remarks: Remarks,
) -> dict[str, Any]:
    kind = file_kind(path)
    if kind == "text":
        values, beta = read_columns(path, text_key, columns, max_bytes, remarks)
        return {text_key: values, "beta": beta}
    if kind == "npz":
        arrays, present = read_npz(path, KEYS, max_bytes)
    else:
        with open_hdf5(path) as file:
            if "format_version" in file.attrs:
                raise InputError(f"{path} is a saved result, not impurity data; open it with bepjax.load")
            if containers(file):
                found = read_archive(file, names, wanted, max_bytes, remarks)
                return found | {"from_triqs": True} | ({"basis": "spin"} if "G2" in found else {})
            arrays = {key: np.asarray(value) for key, value in file.attrs.items() if key in KEYS}
            present = list(file)
            stored = [key for key in KEYS if isinstance(file.get(key, getlink=True), h5py.HardLink)]
            arrays |= {key: read_dataset(file[key], max_bytes) for key in stored}
    if not arrays:
        raise InputError(f"{path} holds {present}, and none of the keys beta, U, G0, G, W, hedin, F")
    if unused := [name for name in present if name not in KEYS]:
        remarks.notes.append(f"entries of {path.name} that were not used: {', '.join(unused[:20])}")
    return {
        key: as_text(value.item()) if key == "basis" and value.size == 1 else value for key, value in arrays.items()
    }
