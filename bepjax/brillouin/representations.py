"""The real irreducible representations of a zone's point group, their names, and functions that belong to them."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .geometry import nested
from .zone import Zone


class Representation(NamedTuple):
    """An irreducible representation. Its projector is Σ_g projector[g] g, with g over the zone's group."""

    name: str
    is_even: bool
    dimension: int
    projector: np.ndarray

    @property
    def is_trivial(self) -> bool:
        return bool(self.projector.min() > 0)


@lru_cache(maxsize=8)
def representations(zone: Zone) -> list[Representation]:
    """Find the representations that occur on the mesh, as the eigenspaces of a generic sum over classes."""
    group, count = zone.group, len(zone.group)
    position = {nested(S): index for index, S in enumerate(group)}
    product = np.array([[position[nested(a @ b)] for b in group] for a in group])
    identity, inversion = (position[nested(sign * np.eye(len(zone.shape), dtype=int))] for sign in (1, -1))
    inverse = np.argmax(product == identity, axis=1)
    generic = np.random.default_rng(0).random(count)[product[product, inverse[:, None]]].sum(axis=0)
    levels, vectors = np.linalg.eigh((generic + generic[inverse])[product[:, inverse]])
    fixed = np.sum(permutations(zone) == np.arange(math.prod(zone.shape)), axis=1)
    found = []
    for space in np.split(vectors, np.flatnonzero(np.diff(levels) > 1e-8) + 1, axis=1):
        projector = space @ space[identity]
        dimension = math.ceil(math.sqrt(space.shape[1]))  # a pair of complex ones counts as two
        characters = projector / projector[identity] * dimension
        if projector @ fixed > 0.5:
            is_even = bool(characters[inversion] > 0)
            name = _mulliken_symbol(zone, characters, dimension) + "ug"[is_even]
            found.append(Representation(name, is_even, dimension, projector))
    return sorted(found, key=lambda each: (not each.is_even, each.name))


def _rotations(zone: Zone) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the positions in the group, orders and axes of the proper rotations. In 2D a mirror counts as one."""
    to_space, dimension = np.transpose(zone.geometry.vectors), len(zone.shape)
    matrices, signs = np.tile(np.eye(3), (len(zone.group), 1, 1)), np.linalg.det(zone.group).round()
    matrices[:, :dimension, :dimension] = to_space @ zone.group @ np.linalg.inv(to_space)
    matrices[:, 2, 2] *= signs if dimension < 3 else 1
    proper = np.flatnonzero((signs > 0) | (dimension == 2))
    orders = [{3: 1, -1: 2, 0: 3, 1: 4, 2: 6}[round(np.trace(matrices[index]))] for index in proper]
    return proper, np.array(orders), np.abs(np.linalg.svd(matrices[proper] - np.eye(3))[2][:, -1])


def _mulliken_symbol(zone: Zone, characters: np.ndarray, dimension: int) -> str:
    """Name a representation by Mulliken's rules, with the first twofold axis along x."""
    proper, orders, axes = _rotations(zone)
    even, letter, cubic = characters[proper] > 0, "AET"[dimension - 1], np.sum(orders == 3) == 8
    main = np.argmax(np.where(cubic & (orders != 4), 0, orders))
    if cubic:
        return letter + "21"[int(even[main])] * bool(orders[main] == 4 and letter != "E")
    if letter == "E":
        return letter + "21"[int(even[main])] * bool(orders[main] == 6)
    twofold = np.flatnonzero(orders == 2)
    if orders[main] == 2 and len(twofold) == 3:
        z, y, x = sorted(twofold, key=lambda index: tuple(-axes[index, ::-1].round(6)))
        return "A" if even.all() else "B" + str(1 + int(np.argmax(even[[z, y, x]])))
    across = [index for index in twofold if not np.allclose(axes[index], axes[main])]
    first = max(across, key=lambda index: tuple(axes[index].round(6)), default=None)
    return "BA"[int(even[main])] + ("" if first is None else "21"[int(even[first])])


@lru_cache(maxsize=4)
def permutations(zone: Zone, of_sites: bool = False) -> np.ndarray:
    """Return the flat index of the point to which each symmetry takes each point of the mesh."""
    images = (zone.images(index, of_sites) for index in range(len(zone.group)))
    return np.array([np.ravel_multi_index(tuple(each), zone.shape) for each in images])


@lru_cache(maxsize=4)
def _orbits_by_kind(zone: Zone, of_sites: bool) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Collect the orbits on which the group acts alike: their positions, points, and the points' images."""
    orbits = zone.sites if of_sites else zone.momenta
    moved = permutations(zone, of_sites)
    points = np.ravel_multi_index(tuple(orbits.points.T), zone.shape)
    images = moved[:, points].T
    kinds = np.unique(images == points[:, None], axis=0, return_inverse=True)[1]
    found = []
    for members in (np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)):
        own, first = np.unique(images[members[0]], return_index=True)
        found.append((members, images[members][:, first], np.searchsorted(own, moved[:, own])))
    return found


def basis(zone: Zone, representation: Representation, of_sites: bool) -> tuple[Any, np.ndarray]:
    """Return orthonormal functions on the mesh, as the columns of a sparse matrix, and the orbit of each."""
    from scipy.sparse import csr_array  # slow to import

    rows, values, orbits = list[np.ndarray](), list[np.ndarray](), list[int]()
    for members, points, moved in _orbits_by_kind(zone, of_sites):
        projector = np.tensordot(representation.projector, np.eye(points.shape[1])[moved], 1)
        levels, vectors = np.linalg.eigh(projector)
        for vector in vectors[:, levels > 0.5].T:
            rows.extend(points)
            values.extend([vector] * len(members))
            orbits.extend(members)
    starts = np.cumsum([0, *map(len, rows)])
    matrix = csr_array((np.concatenate(values), np.concatenate(rows), starts), (len(orbits), math.prod(zone.shape)))
    return matrix.T.tocsr(), np.array(orbits)
