"""The symmetries of a cell with several orbitals: those that take each orbital to ± another, in any cell.

    H_R[a, b] = s_a s_b H_R′[πa, πb],    R′ = S R + t_b − t_a

A symmetry that mixes orbitals, such as a threefold rotation of p_x and p_y, is not found. It then saves no work.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .geometry import Vector, nested, point_group, squared

_MOST_INTERNAL = 16
_NEARLY = 0.02  # bands that miss a symmetry by less, as those of Wannier90 do, still have its shape


class Operation(NamedTuple):
    S: tuple[Vector, ...]
    permutation: Vector  # π
    signs: Vector
    shifts: tuple[Vector, ...]  # t

    @classmethod
    def identity(cls, dimension: int, orbitals: int) -> "Operation":
        unit, zero = np.eye(dimension, dtype=int), np.zeros((orbitals, dimension), int)
        return cls(nested(unit), tuple(range(orbitals)), (1,) * orbitals, nested(zero))

    def image(self, R: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return R′ over (R, a, b, axis), and πa, πb and s_a s_b ready to broadcast with it."""
        t, to = np.array(self.shifts), np.array(self.permutation)
        return (
            (R @ np.transpose(self.S))[:, None, None] + t - t[:, None],
            to[:, None],
            to,
            np.outer(self.signs, self.signs),
        )


class SpaceGroup(NamedTuple):
    """operations: one for each S. internal: all with S = 1, or none if they cannot give the modes certain names."""

    operations: tuple[Operation, ...]
    internal: tuple[Operation, ...] = ()


def orbits_under(operations: tuple[Operation, ...]) -> np.ndarray:
    """Label each orbital with the first one to which these operations can take it."""
    permutations = np.array([each.permutation for each in operations])
    labels = np.arange(permutations.shape[1])
    for _ in permutations.T:
        labels = np.minimum(labels, labels[permutations].min(axis=0))
    return labels


def levels_among(R: np.ndarray, orbitals: int) -> np.ndarray:
    """Mark the on-site energies in a table over (R, a, b)."""
    return np.multiply.outer(~R.any(axis=1), np.eye(orbitals, dtype=bool))


def symmetry_of_the_bands(R: np.ndarray, H: np.ndarray) -> tuple[list[Vector], np.ndarray]:
    """Return the main harmonics of tr H(k) + tr H(k)²/20, strongest first, and their point group.

    The largest hopping of H, which is over (R, a, b), should be 1.
    """
    sizes, dimension = 4 * np.abs(R).max(axis=0) + 3, R.shape[1]
    is_level = levels_among(R, H.shape[1])
    centred = H - is_level * np.sum(H * is_level) / H.shape[1]
    summed = np.zeros(sizes)
    for a, b in np.ndindex(H.shape[1:]):
        entry = on_the_mesh(R, centred[:, a, b], tuple(sizes))
        summed += np.abs(entry) ** 2 / 20 + (a == b) * entry.real
    harmonics = np.fft.fftshift(np.fft.fftn(summed).real) / summed.size
    harmonics[tuple(sizes // 2)] = 0
    tolerance = _NEARLY * np.abs(harmonics).max() + 1e-11
    present = np.abs(harmonics) > tolerance / 10
    table = dict.fromkeys(nested(np.eye(dimension, dtype=int)), 0.0)
    table |= dict(zip(nested(np.argwhere(present) - sizes // 2), harmonics[present], strict=True))
    strongest = sorted(table, key=lambda each: (-round(abs(table[each]), 9), squared(each), [-x for x in each]))
    return strongest[:60], point_group(table, tolerance)


def on_the_mesh(R: np.ndarray, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return Σ_R values_R exp(ikR) over (the mesh…, the other axes)."""
    folded = np.zeros(shape + values.shape[1:], complex)
    np.add.at(folded, tuple((R % shape).T), values)
    return np.fft.ifftn(folded, axes=range(len(shape)), norm="forward")


def space_group(
    R: np.ndarray, H: np.ndarray, unsigned: list[np.ndarray], candidates: np.ndarray, tolerance: float
) -> SpaceGroup:
    """Find the operations, among the `candidates` for S, that keep H and also each `unsigned` table without the signs.

    Names are certain if H is real, and all symmetries of its bands are found.
    """
    search = _Search(R, np.stack([H, *unsigned], axis=-1), tolerance)
    identity = Operation.identity(R.shape[1], H.shape[1])
    first = (next(search.completions(S), None) for S in candidates if nested(S) != identity.S)
    operations = (identity, *filter(None, first))
    internal = tuple(itertools.islice(search.completions(np.array(identity.S)), _MOST_INTERNAL + 1))
    is_certain = len(operations) == len(candidates) and len(internal) <= _MOST_INTERNAL and not H.imag.any()
    return SpaceGroup(operations, internal if is_certain else ())


def symmetrised(R: np.ndarray, H: np.ndarray, operations: tuple[Operation, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the vectors and the matrices of H, averaged over these operations."""
    vectors, a, b, signs = (np.array(each) for each in zip(*(each.image(R) for each in operations), strict=True))
    reach = np.abs(vectors).max()
    sizes = (2 * reach + 1,) * R.shape[1]
    codes, position = np.unique(np.ravel_multi_index(np.moveaxis(vectors + reach, -1, 0), sizes), return_inverse=True)
    mean = np.zeros((len(codes), *H.shape[1:]), H.dtype)
    np.add.at(mean, (position.reshape(vectors.shape[:-1]), a[:, None], b[:, None, None]), signs[:, None] * H)
    return np.transpose(np.unravel_index(codes, sizes)) - reach, mean / len(operations)


class _Search:
    """Give the orbitals their images one by one, each along its strongest bond to an orbital that has its image."""

    def __init__(self, R: np.ndarray, tables: np.ndarray, tolerance: float) -> None:
        self.R, self.tolerance, self.reach = R, tolerance, np.abs(R).max(axis=0) + 1
        self.tables = np.concatenate([tables, 0 * tables[:1]])  # over (R, a, b, table). The last R is any other
        self.position = np.full(2 * self.reach + 1, -1)
        self.position[tuple((R + self.reach).T)] = np.arange(len(R))
        strength = np.abs(tables[..., 0]) + 2 * tolerance * (np.abs(tables[..., 1:]) > tolerance).any(axis=-1)
        self.order, self.bonds = [0], list[tuple[int, int] | None]([None])
        while others := [b for b in range(tables.shape[1]) if b not in self.order]:
            block = strength[:, self.order][:, :, others]
            r, a, b = np.unravel_index(block.argmax(), block.shape)
            self.bonds.append((int(r), self.order[a]) if block.max() > tolerance else None)
            self.order.append(others[b])

    def completions(self, S: np.ndarray, images: dict[int, tuple] | None = None) -> Iterator[Operation]:
        """Yield each operation with this S that gives some orbitals these `images`: (πa, s_a, t_a) by a."""
        images = images or {}
        if len(images) == len(self.order):
            yield Operation(nested(S), *map(nested, zip(*(images[a] for a in sorted(images)), strict=True)))
            return
        b, bond, taken = self.order[len(images)], self.bonds[len(images)], [image[0] for image in images.values()]
        places = [(to, 0 * self.R[0]) for to in self.order]
        if bond is not None:
            (r, a), (parent, _, shift) = bond, images[bond[1]]
            alike = np.abs(np.abs(self.tables[:-1, parent]) - np.abs(self.tables[r, a, b])) <= self.tolerance
            places = [(to, self.R[at] - S @ self.R[r] + shift) for at, to in np.argwhere(alike.all(axis=-1))]
        for (to, shift), sign in itertools.product(places, (1, -1) if images else (1,)):
            if to not in taken and self._keeps_the_bonds_to(b, S, extended := images | {b: (to, sign, shift)}):
                yield from self.completions(S, extended)

    def _keeps_the_bonds_to(self, b: int, S: np.ndarray, images: dict[int, tuple]) -> bool:
        to, sign, shift = map(np.array, zip(*images.values(), strict=True))
        landing = ((self.R @ S.T)[:, None] + shift[-1] - shift).clip(-self.reach, self.reach) + self.reach
        moved = self.tables[self.position[tuple(np.moveaxis(landing, -1, 0))], to, to[-1]]
        moved[..., 0] *= sign * sign[-1]
        return bool(np.abs(moved - self.tables[:-1, [*images], b]).max() <= self.tolerance)
