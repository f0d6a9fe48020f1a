"""Which sites a lattice's hoppings join, its point group, and its shape in space. No amplitude enters."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Vector = tuple[int, ...]
MomentumPath = tuple[tuple[str, tuple[float, ...]], ...]

# By dimension and number of nearest neighbours. The points lie in space, in units of π over the lattice spacing.
_USUAL_PATHS: dict[tuple[int, int], list[tuple[str, tuple[float, ...]]]] = {
    (2, 6): [("Γ", (0, 0)), ("M", (1, 3**-0.5)), ("K", (4 / 3, 0)), ("Γ", (0, 0))],
    (2, 4): [("Γ", (0, 0)), ("X", (1, 0)), ("M", (1, 1)), ("Γ", (0, 0))],
    (3, 6): [("Γ", (0, 0, 0)), ("X", (1, 0, 0)), ("M", (1, 1, 0)), ("Γ", (0, 0, 0)), ("R", (1, 1, 1))],
}
_RECTANGULAR_PATHS: dict[int, MomentumPath] = {
    1: (("Γ", (0,)), ("X", (0.5,))),
    2: (("Γ", (0, 0)), ("X", (0.5, 0)), ("S", (0.5, 0.5)), ("Y", (0, 0.5)), ("Γ", (0, 0))),
}


def nested(array: Any) -> Any:
    """Convert an array to nested tuples, which can be static under jit."""
    return _as_tuples(np.asarray(array).tolist())


def _as_tuples(values: Any) -> Any:
    return tuple(map(_as_tuples, values)) if isinstance(values, list) else values


def squared(R: Vector) -> int:
    return sum(x * x for x in R)


def small_vectors(dimension: int, reach: int) -> np.ndarray:
    return np.array(list(itertools.product(range(-reach, reach + 1), repeat=dimension)))


def _lookup_in(table: Mapping[Vector, float]) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function from rows R to the table's values, which are 0 where the table has none."""
    own, values = np.array(list(table)), np.array(list(table.values()))
    digits = (2 * np.abs(own).max() + 1) ** np.arange(own.shape[1])
    order = np.argsort(own @ digits)
    codes = own[order] @ digits

    def value_at(R: np.ndarray) -> np.ndarray:
        nearest = order[np.searchsorted(codes, R @ digits).clip(max=len(codes) - 1)]
        return np.where((own[nearest] == R).all(axis=1), values[nearest], 0.0)

    return value_at


def point_group(table: Mapping[Vector, float], tolerance: float = 0.0) -> np.ndarray:
    """Find the integer matrices S with h(S R) = h(R). `table` holds real numbers, at −R too.

    Each S is found from where it sends a basis of the strongest hoppings, so the basis of the lattice does not matter.
    """
    dimension = len(next(iter(table)))
    present = sorted((R for R in table if abs(table[R]) > tolerance), key=lambda R: (-abs(table[R]), squared(R)))
    basis: list[Vector] = []
    for R in (*present, *nested(np.eye(dimension, dtype=int))):
        if len(basis) < dimension and np.linalg.matrix_rank([*basis, R]) > len(basis):
            basis.append(R)
    images = [
        [other for other in present if abs(table[other] - table[R]) <= tolerance] if R in present else [R, -np.array(R)]
        for R in basis
    ]
    matrices = np.swapaxes(list(itertools.product(*images)), 1, 2) @ np.linalg.inv(np.transpose(basis))
    whole = (np.abs(matrices - matrices.round()) < 1e-9).all(axis=(1, 2))
    candidates = matrices[whole & (np.abs(np.abs(np.linalg.det(matrices)) - 1) < 1e-9)].round().astype(int)
    sites, values = np.reshape(present, (-1, dimension)).astype(int), np.array([table[R] for R in present])
    value_at = _lookup_in(table)
    found = {nested(S) for S in candidates if np.all(np.abs(value_at(sites @ S.T) - values) <= tolerance)}
    # Amplitudes that agree only within the tolerance need not make a group.
    group = np.array(sorted(found))
    closed = found.issuperset(nested((group[:, None] @ group).reshape(-1, dimension, dimension)))
    return group if closed else point_group(table, tolerance / 2 * (tolerance > 1e-300))


def shells_of(hops: Iterable[Vector], group: np.ndarray) -> list[tuple[Vector, ...]]:
    """Return the sets of vectors that the group maps onto each other, in the order in which `hops` reaches them."""
    shells, seen = [], set[Vector]()
    for R in hops:
        if R not in seen:
            shells.append(tuple(sorted(set(nested(group @ R)), reverse=True)))
            seen.update(shells[-1])
    return shells


@dataclass(frozen=True)
class Geometry:
    """shells: the lattice vectors R, in groups that share one amplitude. group: integer matrices that act on R.

    vectors: the primitive ones, as rows. path: named momenta, in fractions of the reciprocal vectors.
    """

    shells: tuple[tuple[Vector, ...], ...]
    group: tuple[tuple[Vector, ...], ...]
    vectors: tuple[tuple[float, ...], ...]
    path: MomentumPath

    @classmethod
    def of(
        cls,
        hops: Sequence[Vector],
        group: np.ndarray,
        vectors: ArrayLike | None = None,
        path: MomentumPath | None = None,
    ) -> "Geometry":
        """Group `hops`, which begin with the strongest, into shells.

        By default the primitive vectors are as symmetric as the hoppings, and the first hop has length 1.
        """
        shells, is_assumed = shells_of(hops, group), vectors is None
        if vectors is None:
            vectors = np.linalg.cholesky(np.mean(group.swapaxes(1, 2) @ group, axis=0))
            if not np.allclose(vectors, np.eye(len(vectors))):
                vectors = _along_x(vectors, shells[0])
        geometry = cls(tuple(shells), nested(group), nested(np.asarray(vectors, float)), ())
        return cls(geometry.shells, geometry.group, geometry.vectors, path or geometry._usual_path(is_assumed))

    @property
    def dimension(self) -> int:
        return len(self.vectors)

    @cached_property
    def counts(self) -> np.ndarray:
        return np.array([len(shell) for shell in self.shells])

    @cached_property
    def nearest(self) -> np.ndarray:
        """The shortest lattice vectors, in space."""
        sites = small_vectors(self.dimension, 4) @ np.array(self.vectors)
        lengths = np.linalg.norm(sites, axis=1)
        return sites[np.isclose(lengths, lengths[lengths > 0].min(), rtol=1e-4)]

    @property
    def spacing(self) -> float:
        return float(np.linalg.norm(self.nearest[0]))

    @cached_property
    def is_square(self) -> bool:
        """Whether the lattice is square, with its edges along x and y."""
        return self.nearest.shape == (4, 2) and np.allclose(self.nearest.prod(axis=1), 0, atol=1e-4 * self.spacing**2)

    def reduced(self, momenta: ArrayLike) -> np.ndarray:
        """Return k·a for each primitive vector a, of momenta in space that are given in units of 1/spacing."""
        return np.asarray(momenta) @ np.transpose(self.vectors) / self.spacing

    def in_space(self, reduced: ArrayLike) -> np.ndarray:
        return np.asarray(reduced) @ np.linalg.inv(np.transpose(self.vectors))

    def half_bandwidth(self, amplitudes: ArrayLike) -> float:
        """Return Σ_R |h_R|, which bounds |ε_k|."""
        return float(self.counts @ np.abs(amplitudes))

    def _vectors_by_strength(self) -> tuple[tuple[float, ...], ...]:
        """Return vectors for which the first shells are the shortest, and which have no symmetry by accident."""
        spread = sum(np.exp(-rank) * np.cov(np.transpose(shell), ddof=0) for rank, shell in enumerate(self.shells))
        regular = np.linalg.inv(np.array(self.vectors) @ np.transpose(self.vectors))
        return nested(np.linalg.cholesky(np.linalg.inv(spread + 0.01 * regular)))

    def _usual_path(self, is_assumed: bool) -> MomentumPath:
        usual, units = _USUAL_PATHS.get((self.dimension, len(self.nearest))), self.nearest / self.spacing
        on_axes = np.isclose(np.abs(units).max(axis=1), 1, atol=1e-4)
        hexagon_on_x = units.shape == (6, 2) and np.isclose(units[:, 0], 1, atol=1e-4).any()
        if usual is None or not (on_axes.all() or hexagon_on_x):
            return _standard_path(self._vectors_by_strength() if is_assumed else self.vectors, is_assumed)
        return tuple((name, nested((self.reduced(point) / 2).round(12) + 0.0)) for name, point in usual)


@cache
def _standard_path(vectors: tuple[tuple[float, ...], ...], is_assumed: bool) -> MomentumPath:
    """Return the path of Setyawan and Curtarolo, Comput. Mater. Sci. 49, 299, with its breaks joined.

    If the lengths and angles of the vectors are only assumed, a point whose place depends on them gets no name.
    """
    dimension, unit = len(vectors), np.array(vectors) / np.linalg.norm(vectors[0])
    if dimension == 1 or (dimension == 2 and abs(unit[0] @ unit[1]) < 1e-6 and not np.isclose(unit[1] @ unit[1], 1)):
        return _RECTANGULAR_PATHS[dimension]
    from ase.cell import Cell  # slow to import
    from ase.dft.kpoints import parse_path_string

    cell = Cell(np.pad(unit, (0, 3 - dimension)))
    found, greek = (
        cell.bandpath(npoints=0),
        {"G": "Γ"} | ({"S": "Σ"} if cell.get_bravais_lattice().name == "BCT" else {}),
    )
    path = []
    for name in itertools.chain(*parse_path_string(found.path)):
        k = found.special_points[name][:dimension].round(12) + 0.0
        is_certain = not is_assumed or np.allclose(12 * k, (12 * k).round())
        path.append((name.translate(str.maketrans(greek)) * is_certain, nested(k)))
    return tuple(point for point, _ in itertools.groupby(path))


def _along_x(vectors: np.ndarray, shell: tuple[Vector, ...]) -> np.ndarray:
    """Rotate and scale the vectors so that the shell's first is (1, 0, …), and another lies in the xy plane."""
    first = sorted(shell, key=lambda R: (np.dot(R, R), [-abs(x) for x in R], [-x for x in R]))
    frame: list[np.ndarray] = []
    for direction in np.concatenate([first, np.eye(len(vectors))]) @ vectors:
        rest = direction - sum(np.dot(direction, unit) * unit for unit in frame)
        frame += [rest / np.linalg.norm(rest)] if np.linalg.norm(rest) > 1e-9 else []
    return (vectors @ np.transpose(frame) / np.linalg.norm(first[0] @ vectors)).round(15) + 0.0
