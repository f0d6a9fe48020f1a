"""The entries of a data file, joined with the keywords and with the files that those name."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...matsubara.axes import middle
from ...runtime import InputError
from ..cleaning.layout import KEYS
from ..reading_log import ReadingLog
from . import w2dynamics
from .files import as_text, file_kind, open_hdf5, read_dataset, read_npz
from .text import read_columns
from .triqs.live import as_file, is_live, is_one_function
from .triqs.objects import is_an_archive
from .triqs.reading import read_archive

_FROM_OTHER_FILES = ("G", "G0", "hybridisation", "G2")
_COMPANIONS = {"G2": ("basis", "G0_of_G2"), "G0": ("level",)}
# What an archive is searched for, unless a keyword that begins in one of these ways takes its place.
_REPLACED_BY = {"G2": ("G2", "F"), "G": (), "G0": ("hybridisation",)}
_OTHER_BATH = 0.03  # relative; the iterations of a converged DMFT loop differ by less


def gather(source: object, given: dict[str, Any], max_bytes: float) -> dict[str, Any]:
    """Collect the arguments of `examine`, with the readers' log. `source` is a path, a TRIQS object, or None."""
    given = {key: value for key, value in given.items() if value is not None}
    if "reading_log" in given:  # gathered already
        return given
    if not (source is None or isinstance(source, str | os.PathLike) or is_live(source)):
        raise InputError(f"expected a file's name or a TRIQS object, not {type(source).__name__}; arrays go by keyword")
    wanted = [
        role for role, rivals in _REPLACED_BY.items() if not any(k == role or k.startswith(rivals) for k in given)
    ]
    without_G2 = isinstance(given.get("G2"), str) and given["G2"] == "none" and given.pop("G2")
    log, source = ReadingLog(), Path(source) if isinstance(source, str | os.PathLike) else source
    columns, impurity = given.pop("columns", None), given.pop("impurity", None)
    read = functools.partial(_read, columns=columns, impurity=impurity, max_bytes=max_bytes, log=log)
    others = {key: (given.pop(key), "") for key in _FROM_OTHER_FILES if is_live(given.get(key))}
    others |= {k: _split(given.pop(k)) for k in _FROM_OTHER_FILES if isinstance(given.get(k), str | os.PathLike)}
    here = source.resolve() if isinstance(source, Path) else None
    own = {key: name for key, (file, name) in others.items() if name and file.resolve() == here}
    entries = {} if source is None else read(source, own, wanted, "G")
    entries = {key: value for key, value in entries.items() if not (without_G2 and key.startswith("G2"))}
    if "G2" in given and "recorded" in entries:  # an array in the place of the archive's own
        entries["basis"] = "spin"
    betas = {_label(source): entries["beta"]} if "beta" in entries and "beta" not in given else {}
    for key, (file, name) in others.items():
        other = entries if key in own else read(file, {key: name} if name else {}, [key], key)
        if key not in other:
            raise InputError(f"{_label(file)} holds no {key}")
        if "U" not in given:
            _require_one_U(entries, other, _label(file))
        entries |= {k: other[k] for k in (key, *_COMPANIONS.get(key, ())) if k in other}
        betas |= {_label(file): other["beta"]} if "beta" in other else {}
    beta: Any = given.get("beta", next(iter(betas.values()), None))
    for label, other_beta in betas.items():
        if np.size(beta) == 1 and np.asarray(beta).dtype.kind in "iuf" and abs(other_beta - beta) > 1e-3 * abs(beta):
            raise InputError(f"the frequencies of {label} belong to beta = {other_beta:.6g}, not {beta}")
    _compare_the_baths(entries.pop("G0_of_G2", None), entries.get("G0"), log)
    return _with_recorded_parameters(entries, given, log) | {"beta": beta} | given | {"reading_log": log}


def _require_one_U(entries: dict[str, Any], other: dict[str, Any], label: str) -> None:
    own, found = (each.get("recorded", {}).get("U") for each in (entries, other))
    if own and found and not np.isclose(own[0], found[0]):
        raise InputError(f"{label} belongs to U = {found[0]:g}, and the other data to U = {own[0]:g}")


def _compare_the_baths(of_G2: np.ndarray | None, of_G: np.ndarray | None, log: ReadingLog) -> None:
    """Say so if G₂ was measured with another Weiss field than G, as in a later iteration."""
    if of_G2 is None or of_G is None:
        return
    first, second = middle(of_G2, 2), middle(of_G, 2)
    if (change := np.abs(first / second - 1).max()) > 1e-6:
        text = f"G2 was measured with another bath than G: their G0(πT) differ by {change:.2%}"
        (log.warnings if change > _OTHER_BATH else log.notes).append(text)


def _with_recorded_parameters(entries: dict[str, Any], given: dict[str, Any], log: ReadingLog) -> dict[str, Any]:
    """Add the U and μ that an archive records. A solver's G₀ has the bare μ, once the level in its h_int is added."""
    for key, (value, origin) in entries.pop("recorded", {}).items():
        if key not in given and not (key == "mu" and "dmu" in given):
            entries[key] = value
            log.notes.append(f"{key} = {value:g} was read from {origin}")
    if (level := entries.pop("level", None)) is not None and "half_U_absorbed" not in given:
        entries |= {"G0": 1 / (1 / entries["G0"] - level), "half_U_absorbed": False}
    return entries


def _label(source: object) -> str:
    return str(source) if isinstance(source, Path) else f"the {type(source).__name__}"


def _split(name: str | os.PathLike) -> tuple[Path, str]:
    """Split "archive.h5:NAME" into the path and the name."""
    file, _, inner = os.fspath(name).rpartition(":")
    return (Path(file), inner) if file and not Path(name).exists() and Path(file).exists() else (Path(name), "")


def _read(
    path: Any,
    names: dict[str, str],
    wanted: Sequence[str],
    text_key: str,
    columns: Sequence[int] | None,
    impurity: int | None,
    max_bytes: float,
    log: ReadingLog,
) -> dict[str, Any]:
    if is_live(path):
        with as_file(path, text_key) as file:
            roles, names = ([], {text_key: text_key}) if is_one_function(path) else (wanted, names)
            return read_archive(file, _label(path), names, roles, impurity, max_bytes, log)
    kind = file_kind(path)
    if kind == "text":
        values, beta = read_columns(path, text_key, columns, max_bytes, log)
        return {text_key: values, "beta": beta}
    if kind == "npz":
        arrays, present = read_npz(path, KEYS, max_bytes)
    else:
        with open_hdf5(path) as file:
            if "format_version" in file.attrs:
                raise InputError(f"{path} is a saved result, not impurity data; open it with bepjax.load")
            if w2dynamics.is_its_file(file):
                return w2dynamics.read_output(file, str(path), names, wanted, impurity, max_bytes, log)
            if is_an_archive(file):
                return read_archive(file, str(path), names, wanted, impurity, max_bytes, log)
            arrays = {key: np.asarray(value) for key, value in file.attrs.items() if key in KEYS}
            present = list(file)
            stored = [key for key in KEYS if isinstance(file.get(key, getlink=True), h5py.HardLink)]
            arrays |= {key: read_dataset(file[key], max_bytes) for key in stored}
    if not arrays:
        raise InputError(f"{path} holds {present}, and none of the keys beta, U, G0, G, W, hedin, F")
    if unused := [name for name in present if name not in KEYS]:
        log.notes.append(f"entries of {path.name} that were not used: {', '.join(unused[:20])}")
    return {
        key: as_text(value.item()) if key == "basis" and value.size == 1 else value for key, value in arrays.items()
    }
