"""The eigenvalues j of a map's Jacobian, and what they say about its iteration."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from jax import Array

from ...runtime import InputError, PyTree, is_traced, require_integer, times
from ..flat import FlatMap
from ..subspaces import Sector, whole_space
from .arnoldi import CLUSTER_AT_ZERO, map_on_threads, outer_subspace
from .modes import Eigenpair, Mode, as_state, dense_eigenpairs, leading
from .operator import Operator, whole_eigenvector

DENSE_LIMIT = 600  # unknowns; above this the matrix-free route is faster
MAX_DIMENSION = 3000
OUTER_RADIUS = 0.8
_SMALLEST_SPLIT = 100


@dataclass(frozen=True)
class Spectrum:
    """The eigenvalues j of a Jacobian, and `n_unstable`, `p_threshold` and `epsilon`, which follow from them.

    eigenvalues: rightmost first. A dense spectrum has them all. A matrix-free one has all with |j| > 0.8, and those
        further in that converged.
    complete: False if the work limit was reached first; `n_unstable` is then only a lower bound.
    evaluations: the products of J with a vector that were needed.
    modes: after a call of `spectrum`, the directions of the unstable eigenvalues and of the next six, rightmost first.
        Each has its `eigenvalue`, its `vector` as a state, and its `weights`, and prints them in words.

    >>> bj.Spectrum(np.array([1.5, -3.0]))
    unstable directions: 1
    p(c = 1) = 0.5, ε = 0.5
    rightmost eigenvalues found: 1.5, -3
    """

    eigenvalues: np.ndarray
    complete: bool = True
    evaluations: int = 0
    modes: tuple[Mode, ...] = ()

    def __post_init__(self) -> None:
        values = np.asarray(self.eigenvalues, complex)
        object.__setattr__(self, "eigenvalues", values[np.lexsort((-values.imag, -values.real))])

    @property
    def n_unstable(self) -> int:
        """How many eigenvalues have Re j > 1."""
        return int(count_unstable(self.eigenvalues))

    @property
    def p_threshold(self) -> float:
        """p(c = 1) = min |Re 2/(1 − j)|, at most 1: the largest stable uniform mixing."""
        return float(mixing_threshold(self.eigenvalues))

    @property
    def epsilon(self) -> float:
        """ε = min |1 − Re j|. Matrix-free, the eigenvalues near zero count as zero."""
        return float(distance_from_instability(self.eigenvalues))

    def __str__(self) -> str:
        count = f"{self.n_unstable}" if self.complete else f"at least {self.n_unstable} (the work limit was reached)"
        shown = self.eigenvalues[:6].round(5) + 0  # what is left of the cluster at zero is noise
        rightmost = ", ".join(f"{j:.5g}" if j.imag else f"{j.real:.5g}" for j in shown)
        return (
            f"unstable directions: {count}\np(c = 1) = {self.p_threshold:.4g}, ε = {self.epsilon:.4g}\n"
            f"rightmost eigenvalues found: {rightmost}"
        )

    __repr__ = __str__


def largest_steps(eigenvalues: np.ndarray) -> np.ndarray:
    """Return Re 2/(1 − j), or 0 at j = 1. Each direction is stable for a mixing between 0 and this value."""
    gap = 1 - eigenvalues
    return 2 * gap.real / np.maximum(np.abs(gap) ** 2, np.finfo(float).tiny)


def count_unstable(eigenvalues: np.ndarray) -> np.ndarray:
    """Count Re j > 1 along the last axis, so that a batch of spectra works too."""
    return np.sum(eigenvalues.real > 1, axis=-1)


def mixing_threshold(eigenvalues: np.ndarray) -> np.ndarray:
    """Return p(c = 1) = min |Re 2/(1 − j)| along the last axis, at most 1."""
    return np.abs(largest_steps(eigenvalues)).min(axis=-1, initial=1.0)


def distance_from_instability(eigenvalues: np.ndarray) -> np.ndarray:
    """Return ε = min |1 − Re j| along the last axis."""
    return np.abs(1 - eigenvalues.real).min(axis=-1, initial=np.inf if eigenvalues.size else 1.0)


def flat_spectrum(
    f: FlatMap, x: Array, dense: bool | None = None, max_dimension: int = MAX_DIMENSION, with_modes: bool = False
) -> Spectrum:
    return join_spectra(sector_spectra(f, x, None, dense, max_dimension, with_modes))


def join_spectra(parts: Sequence[Spectrum]) -> Spectrum:
    found, modes = np.concatenate([part.eigenvalues for part in parts]), [m for part in parts for m in part.modes]
    kept = tuple(modes[i] for i in leading(np.array([mode.eigenvalue for mode in modes], complex)))
    return Spectrum(found, all(part.complete for part in parts), sum(part.evaluations for part in parts), kept)


def sector_spectra(
    f: FlatMap,
    x: Array,
    indices: np.ndarray | None,
    dense: bool | None,
    max_dimension: int = MAX_DIMENSION,
    with_modes: bool = False,
) -> list[Spectrum]:
    """Return a Spectrum for each symmetry sector, and a last one with the zeros that no search has returned."""
    if is_traced(f, x):
        raise InputError("a spectrum is computed on the host; under jit, vmap or grad take eigenvalues of `jacobian`")
    require_integer("max_dimension", max_dimension, 8)
    f, units = f.in_natural_units()
    x, size = times(x, 1 / units), len(x if indices is None else indices)
    dense = size <= DENSE_LIMIT if dense is None else dense
    # A small matrix gains nothing from being split.
    subspace = f.function.symmetric_subspace()
    split = size > _SMALLEST_SPLIT and subspace is not None and subspace.holds(np.asarray(x))
    sectors = (split and f.function.sectors()) or [Sector(whole_space(len(x)))]

    def spectrum_of(sector: Sector) -> Spectrum:
        operator = Operator(f, x, sector.subspace, indices, real=sector.blocks is None)
        values, pairs, complete = _eigenvalues(operator, sector.blocks, dense, max_dimension, with_modes)
        basis = operator.basis  # the modes must not keep the operator, whose linearisation is large

        def state(j: complex, coordinates: np.ndarray) -> PyTree:
            return as_state(f, whole_eigenvector(f, x, indices, basis, j, coordinates) * np.asarray(units))

        return Spectrum(values, complete, operator.products, tuple(Mode(j, partial(state, j, v)) for j, v in pairs))

    parts = map_on_threads(spectrum_of, sectors)
    found = join_spectra(parts)
    missing, real = size - len(found.eigenvalues), found.eigenvalues.real
    # A dense spectrum lacks a zero for each entry that the map never reads. A matrix-free one gets a single zero if
    # the cluster at zero sets ε.
    zeros = missing if dense else int(found.complete and missing > 0 and not np.any((real > 0) & (real < 1)))
    return [*parts, Spectrum(np.zeros(zeros))]


def _eigenvalues(
    operator: Operator, blocks: np.ndarray | None, dense: bool, max_dimension: int, with_vectors: bool
) -> tuple[np.ndarray, list[Eigenpair], bool]:
    """Return the eigenvalues of one sector, the leading eigenpairs if they are asked for, and whether it has all."""
    if operator.size == 0:
        return np.zeros(0), [], True
    if blocks is not None:
        values, pairs = _of_diagonal_blocks(operator, blocks, with_vectors)
        return values if dense else values[np.abs(values) > CLUSTER_AT_ZERO], pairs, True
    if dense:
        return *dense_eigenpairs(operator.dense(), with_vectors), True
    krylov = outer_subspace(operator.apply, operator.size, operator.dtype, OUTER_RADIUS, max_dimension)
    return krylov.eigenvalues[krylov.converged], krylov.leading_eigenpairs() if with_vectors else [], krylov.complete


def _of_diagonal_blocks(
    operator: Operator, labels: np.ndarray, with_vectors: bool
) -> tuple[np.ndarray, list[Eigenpair]]:
    values, candidates = [], []
    for members, block in operator.diagonal_blocks(labels):
        own, pairs = dense_eigenpairs(block, with_vectors)
        values.append(own)
        candidates += [(j, members, v) for j, v in pairs]
    pairs = []
    for j, members, v in (candidates[i] for i in leading(np.array([j for j, _, _ in candidates], complex))):
        pairs.append((j, np.zeros(operator.size, complex)))
        pairs[-1][1][members] = v
    return np.concatenate(values), pairs
