"""Correlators of two, three and four operators, as sums over eigenstates. Energies are in units of T.

Following Kugler, Lee and von Delft, Phys. Rev. X 11, 041006, a correlator is a sum over the orderings ABCD of

    ± Σ w_i A_ij B_jk C_kl D_li / ((y_j − s₁) (y_k − s₂) (y_l − s₃)).

w_i is a Boltzmann weight, y_j = E_j − E_i, and s_a is i times the sum of the first a frequencies. With each fraction
expanded in a `Basis`, the sum over states leaves a small core that does not depend on the frequencies.

At s₂ = 0 the orderings ABCD and CDAB have poles at y_k = 0, which cancel. Their sum is analytic in z if s₂ = z,
s₁ and s₃ are shifted by z/2, and w_i gains exp(−z/2). So it equals its mean over a circle round z = 0, on which no
denominator is small. No test for degenerate states is needed.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from ..runtime import Threads, one_blas_thread, return_freed_memory
from .basis import CIRCLE, Basis, basis_of, real_poles
from .eigenstates import Eigenstates, Sector, adjoint, source_of, spin_flipped

Operators = tuple[str, ...]
# An ordering cut in two at the state k: the one or two operators before it, and the adjoints of those after it.
Halves = tuple[Operators, Operators]

FULL_ACCURACY, _ROUGH_ACCURACY = 1e-15, 1e-9  # the second on a complex detour, and for derivatives
_LEAST_GAP = 1e-3  # between two chunks of states, so that a small change of the Hamiltonian does not mix them
_HIGHEST = 2.5  # of Im y. It must stay below the first Matsubara frequency
_MOST_SITES_FOR_ONE_THREAD = 4
_SHARES = 8  # of the states. Their number is fixed, so that rounding does not depend on the number of cores
_PAIRS_AT_ONCE, _CACHED_ENTRIES, _TABLE_ENTRIES = 4000, 150_000, 4_000_000

# The real and imaginary parts of 1/(y − z) for the upper half of CIRCLE, and how they give it on the whole circle.
_STATIC_POLES, _STATIC_ODD = np.tile(CIRCLE[:3], 2), np.repeat([False, True], 3)
_ON_THE_CIRCLE = np.kron([[1, 1j], [1, -1j]], np.eye(3))


class Correlators:
    """The correlators ∫ dτ₁ … exp(i Σ ω τ) ⟨T A(τ₁) … Z(0)⟩ at β = 1. `direction` is β/|β|.

    Call it with the operators A … Z and the frequencies of all but the last, in units of πT. Terms below the
    relative `accuracy` are dropped.

    Given the states `truncated_like`, it keeps fewer terms, and exactly those that it would keep for these states.
    Its error then varies smoothly with the Hamiltonian, and cancels in a difference.
    """

    @one_blas_thread()
    def __init__(
        self, states: Eigenstates, direction: complex, truncated_like: Eigenstates | None, accuracy: float
    ) -> None:
        self.states, self._cores, self._model = states, dict[Halves, np.ndarray](), truncated_like or states
        energies = np.concatenate(list(self._model.energies.values()))
        self._accuracy = max(accuracy, 0 if np.isrealobj(energies) and truncated_like is None else _ROUGH_ACCURACY)
        self._dtype, along = energies.dtype, energies / direction
        reach = 2 ** (math.ceil(2 * math.log2(np.ptp(along.real) + 4)) / 2)
        height = min(math.ceil(4 * np.ptp(along.imag) - 1e-6) / 4, _HIGHEST)
        self._bosons, self._fermions = (basis_of(fermionic, reach, height, direction) for fermionic in (False, True))

    @one_blas_thread()
    def prepare(self, *correlators: Operators) -> None:
        """Sum over the states for these correlators. One pass for several is quicker, as they share most factors."""
        wanted = {min(_images(halves)) for operators in correlators for halves in _orderings(operators).values()}
        self._add_cores(wanted - self._cores.keys())

    @one_blas_thread()
    def __call__(self, operators: Operators, *frequencies: np.ndarray) -> np.ndarray:
        arrays = np.broadcast_arrays(*frequencies, -sum(frequencies))
        self.prepare(operators)

        @cache
        def summed(*which: int) -> tuple[tuple[int, ...], np.ndarray]:
            values, positions = distinct(np.ravel(sum(arrays[i] for i in which)))
            return tuple(values.tolist()), positions

        # Orderings with one core and the same values of s₁, s₂ and s₃ read one table, each at its own positions.
        readers = defaultdict[tuple, list](list)
        for order, halves in _orderings(operators).items():
            stored = min(images := _images(halves))
            axes = [summed(*sorted(order[:count])) for count in (1, len(halves[0]), len(order) - 1)]
            values, positions = zip(*(axes if stored in images[:2] else axes[::-1]), strict=True)
            fermions = [i for i in order if len(operators[i]) % 2]
            sign = (-1) ** sum(a > b for a, b in itertools.combinations(fermions, 2))
            readers[stored, *values].append((sign, *positions))
        total = np.zeros(arrays[0].size, complex)
        for (halves, *axes), terms in readers.items():
            self._add_table(total, halves, axes, terms)
        return total.reshape(arrays[0].shape)

    def _add_table(self, total: np.ndarray, halves: Halves, axes: list, terms: list[tuple]) -> None:
        """Add the entries of one table that each term reads. A term is a sign, and positions along s₁, s₂ and s₃."""
        for first, table in self._slabs(halves, *(1j * np.pi * np.array(each) for each in axes)):
            for sign, at1, at2, at3 in terms:
                here = slice(None) if len(table) == len(axes[1]) else (at2 >= first) & (at2 < first + len(table))
                left, right = (at[here] if half[1:] else 0 for at, half in zip((at1, at3), halves, strict=True))
                total[here] += sign * table[at2[here] - first, left, right]

    def _middle_basis(self, halves: Halves) -> Basis:
        return self._fermions if len("".join(halves[0])) % 2 else self._bosons

    def _slabs(
        self, halves: Halves, s1: np.ndarray, s2: np.ndarray, s3: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield an ordering's sum over (s₂, s₁, s₃) in slabs along s₂, each with the position of its first row."""

        def of_frequencies(basis: Basis, s: np.ndarray) -> np.ndarray:
            return basis.of_frequencies(s)[:, : basis.rank(self._accuracy)]

        def outer(shift: complex) -> list[np.ndarray]:
            pairs = zip((s1, s3), halves, strict=True)
            return [of_frequencies(self._fermions, s + shift) if half[1:] else np.ones((1, 1)) for s, half in pairs]

        core, (left, right), static = self._cores[halves], outer(0), len(CIRCLE)
        slab = max(_TABLE_ENTRIES // max(len(left) * len(right), 1), 1)
        for first in range(0, len(s2), slab):
            s = s2[first : first + slab]
            middle = of_frequencies(self._middle_basis(halves), np.where(s == 0, 2j * np.pi, s))
            table = left @ np.tensordot(middle, core[static:], 1) @ right.T
            if (s == 0).any():
                parts = zip(CIRCLE, np.tensordot(_ON_THE_CIRCLE, core[:static], 1), map(outer, CIRCLE / 2), strict=True)
                table[s == 0] = sum(np.exp(-z / 2) * a @ part @ c.T for z, part, (a, c) in parts) / static
            yield first, table

    def _add_cores(self, wanted: set[Halves]) -> None:
        """Compute and keep these cores over (s₂, s₁, s₃). The axis of s₂ begins with the entries for s₂ = 0."""
        if not wanted:
            return
        states, full_matrix = self.states, cache(self.states.matrix)

        def summed(chunks: list[tuple[Sector, slice, float]]) -> dict[Halves, np.ndarray]:
            cores = {halves: self._empty_core(halves) for halves in wanted}
            for sector, chunk, accuracy in chunks:
                weights = np.exp(-states.energies[sector][chunk, None]) / states.Z
                half, middle = self._factors(sector, chunk, accuracy, full_matrix)
                for halves, core in cores.items():
                    if (left := half(halves[0])) is not None and (right := half(halves[1])) is not None:
                        target = source_of("".join(halves[0]), sector)
                        _accumulate(core, middle(target, self._middle_basis(halves)), left * weights, right)
            return cores

        chunks = list(self._thermal_chunks())
        if states.sites <= _MOST_SITES_FOR_ONE_THREAD or all(len(left + right) < 4 for left, right in wanted):
            self._cores |= summed(chunks)
            return
        total = {halves: self._empty_core(halves) for halves in wanted}
        with Threads(_SHARES) as pool:  # each share is added as it comes, so that few take memory at once
            for share in pool.map(summed, (chunks[first::_SHARES] for first in range(_SHARES))):
                for halves, core in share.items():
                    total[halves] += core
        self._cores |= total
        return_freed_memory()

    def _empty_core(self, halves: Halves) -> np.ndarray:
        outer = [self._fermions.rank(self._accuracy) if half[1:] else 1 for half in halves]
        return np.zeros((len(CIRCLE) + self._middle_basis(halves).rank(self._accuracy), *outer), self._dtype)

    def _thermal_chunks(self) -> Iterator[tuple[Sector, slice, float]]:
        """Yield the states that have weight, in chunks, each with the relative accuracy that its weight asks for."""
        for sector, energies in self._model.energies.items():
            weights = np.abs(np.exp(-energies) / self._model.Z)
            count, size = np.sum(weights > 2 * self._accuracy), max(min(_PAIRS_AT_ONCE // len(energies), 16), 8)
            cuts, first = 1 + np.flatnonzero(np.diff(energies.real, append=np.inf) > _LEAST_GAP), 0
            while first < count:
                last = cuts[np.searchsorted(cuts, min(first + size, count))]
                yield sector, slice(first, last), self._accuracy / weights[first]
                first = last

    def _factors(self, sector: Sector, chunk: slice, accuracy: float, full_matrix: Callable) -> tuple[Callable, ...]:
        """Return functions that give a core's factors over (basis, i, k). States i of small weight need a low rank."""
        energies = self.states.energies

        def gaps(target: Sector) -> np.ndarray:
            return energies[target] - energies[sector][chunk, None]

        @cache
        def fractions(target: Sector, basis: Basis) -> np.ndarray:
            return basis.of_energies(gaps(target), basis.rank(accuracy))

        @cache
        def half(words: tuple[str, ...]) -> np.ndarray | None:
            """Return A_ik, or Σ_j A_ij B_jk / (y_j − s₁); None if a sector on the way does not exist."""
            between, target = source_of(words[0], sector), source_of("".join(words), sector)
            if between not in energies or target not in energies:
                return None
            first = self.states.matrix(words[0], sector, chunk)
            if len(words) == 1:
                return first[None]
            return np.tensordot(first * fractions(between, self._fermions), full_matrix(words[1], between), 1)

        @cache
        def middle(target: Sector, basis: Basis) -> np.ndarray:
            y = gaps(target)
            static = real_poles(_STATIC_POLES, _STATIC_ODD, y.ravel()).reshape(-1, *y.shape)
            return np.concatenate([static, fractions(target, basis)])

        return half, middle


def distinct(integers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct values and each entry's position among them, without sorting if they lie densely."""
    if not integers.size or np.ptp(integers) > integers.size:
        return np.unique(integers, return_inverse=True)
    offsets = integers - integers.min()
    present = np.bincount(offsets) > 0
    return np.flatnonzero(present) + integers.min(), (np.cumsum(present) - 1)[offsets]


@cache
def _orderings(operators: Operators) -> dict[tuple[int, ...], Halves]:
    return {order: _halves([operators[i] for i in order]) for order in itertools.permutations(range(len(operators)))}


def _halves(words: list[str]) -> Halves:
    """Cut an ordering in two, so that a bosonic sum of frequencies always falls on the cut."""
    cut = 2 if len(words) > 2 and len(words[0]) % 2 else 1
    return tuple(words[:cut]), tuple(adjoint(word) for word in reversed(words[cut:]))


@cache
def _images(halves: Halves) -> list[Halves]:
    """List the halves that share a core. A spin flip keeps it, and an exchange (the last two images) transposes it."""
    left, right = (tuple(map(spin_flipped, half)) for half in halves)
    return [halves, (left, right), (halves[1], halves[0]), (right, left)]


def _accumulate(core: np.ndarray, *factors: np.ndarray) -> None:
    """core[b, a, c] += Σ_ik middle[b] left[a] right[c], in pieces that fit the processor's cache."""
    middle, left, right = (factor.reshape(len(factor), -1) for factor in factors)
    size = max(_CACHED_ENTRIES // right.size, 1)
    for first in range(0, len(left), size):
        part = left[first : first + size, None] * right
        summed = middle @ part.reshape(-1, part.shape[-1]).T
        core[: len(middle), first : first + len(part), : len(right)] += summed.reshape(len(middle), len(part), -1)
