"""Nested dictionaries in HDF5: a dictionary is a group, an array a dataset, and a plain value an attribute."""

import hashlib
from typing import Any

import h5py
import numpy as np

from ..data.readers.files import read_dataset
from ..runtime import InputError

Tree = dict[str, Any]

_METADATA = ("notes", "quality", "samples", "seed", "follows_the_sign", "box_follows", "follows_from", "path")
_ROUNDING_TOLERANCE, _ITERATED_TOLERANCE = 1e-9, 1e-6  # relative; a complex array may come from an iteration


def write_tree(group: h5py.Group, tree: Tree) -> None:
    for name, value in tree.items():
        if isinstance(value, dict):
            write_tree(group.create_group(name), value)
        elif isinstance(value, list):
            group.create_dataset(name, data=value, shape=(len(value),), dtype=h5py.string_dtype())
        elif isinstance(value, str | bool | int | float):
            group.attrs[name] = value
        elif value is not None:
            array = np.asarray(value)
            group.create_dataset(name, data=array, fletcher32=array.ndim > 0 and array.size > 0)


def read_tree(group: h5py.Group, max_bytes: float) -> Tree:
    tree = {name: value.item() if isinstance(value, np.generic) else value for name, value in group.attrs.items()}
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise InputError(f"{group.name}/{name} is a link, which a saved result never holds")
        node = group[name]
        if isinstance(node, h5py.Group):
            tree[name] = read_tree(node, max_bytes)
        else:
            values = read_dataset(node, max_bytes)
            tree[name] = [text.decode() for text in values] if values.dtype.hasobject else values
    return tree


def fingerprint(tree: Tree) -> str:
    digest = hashlib.sha256()
    for name, value in sorted(tree.items()):
        if isinstance(value, dict):
            value = fingerprint(value)
        plain = value is None or isinstance(value, str | bool | int | float | list)
        digest.update(name.encode() + (repr(value).encode() if plain else np.asarray(value).tobytes()))
    return digest.hexdigest()


def with_stored_rounding(stored: Tree, tree: Tree) -> Tree:
    """Return `tree` with the stored values wherever the two differ only by rounding, as between two processors.

    Metadata, such as notes on measured data and the seed of a DMFT loop, hold such numbers but are not settings, so
    they are always taken from `stored`. They are left out if `stored` lacks them, as files of earlier releases do.
    """
    adopted = {name: stored[name] for name in _METADATA if name in stored}
    for name, value in tree.items():
        other = stored.get(name)
        if isinstance(value, dict) and name not in _METADATA:
            adopted[name] = with_stored_rounding(other if isinstance(other, dict) else {}, value)
        elif name not in _METADATA:
            adopted[name] = other if _equal_up_to_rounding(value, other) else value
    return adopted


def _equal_up_to_rounding(value: Any, other: object) -> bool:
    if not (hasattr(value, "dtype") and isinstance(other, np.ndarray)) or value.dtype.kind not in "fc":
        return False
    if (value.shape, value.dtype) != (other.shape, other.dtype):
        return False
    tolerance = _ITERATED_TOLERANCE if value.ndim and value.dtype.kind == "c" else _ROUNDING_TOLERANCE
    return bool(np.abs(np.asarray(value) - other).max(initial=0) <= tolerance * np.abs(other).max(initial=1e-2))
