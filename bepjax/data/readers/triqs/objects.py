"""The containers of an archive: their meshes, their blocks and their values."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import h5py
import numpy as np

from ....runtime import InputError
from ..files import as_text, read_dataset

_SPINS = {"up": 0, "u": 0, "↑": 0, "dn": 1, "down": 1, "do": 1, "dw": 1, "d": 1, "↓": 1}
_DEEPEST = 8
_MOST_BLOCKS = 1000
_DLR_BYTES = 50_000
_MESH_KINDS = {"MeshImFreq": "", "MeshImTime": "τ", "MeshLegendre": "l"}
_DLR_NODES = {"MeshDLR": None, "MeshDLRImFreq": "dlr_if/if", "MeshDLRImTime": "dlr_it/it"}
_MESH_KINDS |= dict.fromkeys(_DLR_NODES, "d")


class Mesh(NamedTuple):
    """kind: F or B for Matsubara frequencies, after τ, l or d for time, Legendre and DLR; or else the name of its type.

    dlr: the poles times β, and the nodes, which are whole for frequencies and None for coefficients.
    """

    kind: str
    beta: float = np.nan
    positive_only: bool = False
    dlr: tuple = ()


class Container(NamedTuple):
    """A Gf, BlockGf or Block2Gf. `axes` are the kinds of its meshes, such as "B F F"."""

    path: str
    group: h5py.Group
    meshes: list[Mesh]

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def axes(self) -> str:
        return " ".join(mesh.kind for mesh in self.meshes)


class Archive(NamedTuple):
    """The containers of a file, and its datasets outside of them; or those of one impurity."""

    file: h5py.File
    containers: list[Container]
    datasets: list[h5py.Dataset]

    @classmethod
    def of(cls, file: h5py.File) -> "Archive":
        nodes = list(walk(file))
        datasets = [node for node in nodes if isinstance(node, h5py.Dataset) and node.size]
        return cls(file, [_container(node) for node in nodes if _is_container(node)], datasets)


def format_of(node: h5py.HLObject) -> str:
    return as_text(node.attrs.get("Format", node.attrs.get("TRIQS_HDF5_data_scheme", "")))


def _is_container(node: object) -> bool:
    return isinstance(node, h5py.Group) and format_of(node).startswith(("Gf", "BlockGf", "Block2Gf"))


def walk(group: h5py.Group, depth: int = 0) -> Iterator[h5py.Group | h5py.Dataset]:
    """Yield every container, and every dataset outside of one. Links are not followed."""
    for name in group:
        node = group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None
        if isinstance(node, h5py.Dataset) or _is_container(node):
            yield node
        elif isinstance(node, h5py.Group) and depth < _DEEPEST:
            yield from walk(node, depth + 1)


def is_an_archive(file: h5py.File) -> bool:
    return any(map(_is_container, walk(file)))


def _blocks(group: h5py.Group) -> list[h5py.Group]:
    return [group] if "mesh" in group else [node for node in walk(group) if _is_container(node) and "mesh" in node]


def _container(group: h5py.Group) -> Container:
    blocks = _blocks(group)
    return Container(group.name.lstrip("/"), group, _meshes(blocks[0]["mesh"]) if blocks else [])


def is_zero(container: Container, max_bytes: float) -> bool:
    return not any(read_dataset(block["data"], max_bytes).any() for block in _blocks(container.group))


def _format_of_a_mesh(group: h5py.Group) -> str:
    """Return the type of a mesh. Early versions of TRIQS did not store it, but the entries tell it."""
    if stored := format_of(group):
        return stored
    if "domain/beta" not in group:
        return "unknown"
    if "positive_freq_only" in group:
        return "MeshImFreq"
    if "domain/n_max" in group:
        return "MeshLegendre"
    return "MeshImTime" if "max" in group and ("kind" not in group or group["kind"][()] == 1) else "unknown"


def _meshes(group: h5py.Group) -> list[Mesh]:
    if "MeshComponent0" in group:
        return [mesh for i in range(len(group)) for mesh in _meshes(group[f"MeshComponent{i}"])]
    if (stored := _format_of_a_mesh(group)) not in _MESH_KINDS:
        return [Mesh(stored)]
    domain = group.get("domain", group)
    kind = _MESH_KINDS[stored] + as_text(domain["statistic"][()])[0]
    mesh = Mesh(
        kind, float(domain["beta"][()]), "positive_freq_only" in group and bool(group["positive_freq_only"][()])
    )
    if stored not in _DLR_NODES:
        return [mesh]
    names = "dlr_freq", _DLR_NODES[stored]
    return [mesh._replace(dlr=tuple(name and read_dataset(group[name], _DLR_BYTES) for name in names))]


def _block_spins(group: h5py.Group, key: str) -> dict[str, int]:
    """Map the name of each block to its spin."""
    node = group[key]
    if len(node) > _MOST_BLOCKS:
        raise InputError(f"the data must have one orbital, and {group.name} has {len(node)} blocks")
    raw = node[()] if isinstance(node, h5py.Dataset) else [node[str(i)][()] for i in range(len(node))]
    names = [as_text(name) for name in raw]
    spins = {name: _SPINS.get(re.sub(r"[_\-\d]|spin", "", name.lower()), -1) for name in names}
    known = min(spins.values(), default=-1) >= 0
    if len(names) > 2 or (known and len(set(spins.values())) < len(names)):
        raise InputError(f"the data must have one orbital, and {group.name} has the blocks {', '.join(names)}")
    if not known and len(names) != 1:
        raise InputError(f"cannot tell the spins of the blocks {names} in {group.name}; expected names like up and dn")
    return spins


def by_spins(container: Container, max_bytes: float) -> tuple[list[np.ndarray], list[np.ndarray], bool]:
    """Read the components with equal and with opposite spins, and tell whether spin was a matrix index."""
    group = container.group
    if "block_names1" in group:
        first, second = (_block_spins(group, key).items() for key in ("block_names1", "block_names2"))
        blocks = [(group[f"{a}_{b}"], spin, other) for a, spin in first for b, other in second]
    elif "block_names" in group:
        blocks = [(group[name], spin, spin) for name, spin in _block_spins(group, "block_names").items()]
    else:
        blocks = [(group, -1, -1)]
    same: list[np.ndarray] = []
    opposite: list[np.ndarray] = []
    for block, spin, other_spin in blocks:
        data, rank = block["data"], len(container.meshes)
        target = data.shape[rank : -1 if "__complex__" in data.attrs else None]
        if spin < 0 and set(target) == {2}:
            return *_by_index(read_dataset(data, max_bytes), len(target), block.name), True
        if any(size != 1 for size in target):
            raise InputError(f"the data must have one orbital, and {block.name} has orbital indices of shape {target}")
        (same if spin == other_spin else opposite).append(read_dataset(data, max_bytes).reshape(data.shape[:rank]))
    return same, opposite, False


def _by_index(values: np.ndarray, indices: int, name: str) -> tuple[list[np.ndarray], list[np.ndarray]]:
    if indices == 4:
        return [values[..., s, s, s, s] for s in (0, 1)], [values[..., s, s, 1 - s, 1 - s] for s in (0, 1)]
    if indices != 2 or np.linalg.norm(values[..., 0, 1]) > 0.02 * np.linalg.norm(values[..., 0, 0]):
        raise InputError(f"the data must have one orbital, and {name} is a matrix that is not diagonal in spin")
    return [values[..., s, s] for s in (0, 1)], []
