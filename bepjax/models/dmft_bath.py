"""A lattice's DMFT impurities, as differentiable functions of the lattice's parameters. The loop runs in NumPy."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..baths import loop
from ..baths.eigenstates import MOST_SITES
from ..baths.exact import ExactSolution, solution_of
from ..baths.medium import Medium, Sites
from ..baths.response import Response, as_vectors
from ..baths.sites import bath_warnings, with_enough_sites
from ..baths.slopes import STEP, as_site, slopes_along
from ..brillouin.geometry import Vector
from ..fixedpoint.loop import progress_bar
from ..runtime import InputError, Module, PyTree, constant, is_traced
from ..runtime.callbacks import Entries, Numbers, cached_by_value, call_on_host, call_with_slopes, moved, shape_of
from .base import Model
from .lattices.base import LatticeModel
from .lattices.site_kinds import kinds_of_sites, require_hubbard_sites
from .media import Structure, numbers_and_structure

# Metal and insulator can coexist only within these limits, in units of the band's width: T, U and the doping.
_MOTT_T, _MOTT_U, _MOTT_DOPING = 0.1, (3.5, 7.0), 0.03


class Bath(Module):
    """The baths at which a DMFT loop starts or ends, with the `error` and the `residual` of `loop.LoopResult`.

    The arrays have a row for each site of the cell. Those are padded to MOST_SITES, so that under jit the number of
    bath `sites` can be chosen too. dmu is that of the first impurity.
    """

    sites: np.ndarray
    levels: np.ndarray
    couplings: np.ndarray
    dmu: np.ndarray
    error: np.ndarray
    residual: np.ndarray

    @classmethod
    def of(cls, sites: Sites, kinds: Vector, error: float = 0.0, residual: float = 0.0) -> Self:
        count = len(sites[0].levels)
        rows = np.pad([(each.levels, each.couplings) for each in sites], ((0, 1), (0, 0), (0, MOST_SITES - count)))
        numbers = (np.asarray(x, float) for x in (sites[0].dmu, error, residual))
        return cls(np.asarray(count), *rows[[*kinds]].swapaxes(0, 1), *numbers)

    @classmethod
    def like(cls, cell: int) -> Self:
        rows, number = shape_of(cell, MOST_SITES, dtype=float), shape_of(dtype=float)
        return cls(shape_of(dtype=int), rows, rows, number, number, number)  # type: ignore[arg-type]

    def sites_in(self, medium: Medium) -> Sites:
        if len(self.levels) != len(medium.kinds):
            raise InputError(f"this DMFT belongs to a cell of {len(self.levels)} site(s), not {len(medium.kinds)}")
        baths = [(self.levels[a, : self.sites], self.couplings[a, : self.sites]) for a in medium.solved]
        return medium.sites_with(float(self.dmu), baths)


class Embedding(Module):
    """What DMFT reads of a lattice: the `numbers` that can have derivatives, and the rest of its `structure`."""

    numbers: Numbers
    structure: Structure
    kinds: Vector = eqx.field(static=True)

    @classmethod
    def of(cls, lattice: Model, kinds: Vector | None = None) -> Self:
        """Read the numbers off a lattice. One without a filling is taken at δμ = 0."""
        if not isinstance(lattice, LatticeModel):
            raise InputError(f"DMFT needs a lattice, such as SquareLattice(U=4, beta=4), not {type(lattice).__name__}")
        require_hubbard_sites(lattice, "DMFT")
        numbers, structure = numbers_and_structure(lattice if lattice.is_filled else lattice.replace(dmu=0.0))
        if not is_traced(lattice):
            loop.require_reach(float(abs(lattice.beta)), structure.largest_energy(numbers))
        return cls(numbers, structure, kinds or kinds_of_sites(lattice))

    def dense_mesh(self, fineness: int) -> tuple[int, ...]:
        """Return a mesh whose sums differ from those of the infinite lattice by about exp(−1.5 fineness)."""
        return self.structure.dense_mesh(constant(self.numbers), fineness)

    def medium(self, meshes_as_for: "Embedding | None" = None) -> Medium:
        return _medium(*jax.tree.map(np.asarray, constant((self, meshes_as_for or self))))

    def at_the_end_of(self, result: loop.LoopResult) -> Bath:
        return Bath.of(result.sites, self.kinds, result.bath_error, result.residual)

    def solve(
        self,
        sites: int | None = None,
        start: str | Bath = "metal",
        max_steps: int = loop.MAX_STEPS,
        progress: bool | None = None,
    ) -> loop.LoopResult:
        """Run the loop from a named start or another impurity. By default it chooses the number of `sites`."""
        medium = self.medium()
        first = start if isinstance(start, str) else start.sites_in(medium)
        with progress_bar(progress, unit="step", desc="DMFT") as bar:

            def report(step: loop.LoopResult) -> None:
                bar.set_postfix_str(f"{len(step.sites[0].levels)} sites, residual {step.residual:.0e}", refresh=False)
                bar.update()

            def with_sites(count: int, last: loop.LoopResult | None) -> loop.LoopResult:
                # Too few sites can lose the metal, so only a named start is sure to keep its meaning.
                origin = first if last is None or _near_the_mott_transition(medium, last.densities) else last.sites
                return loop.iterate(medium, loop.first_sites(medium, count, origin), max_steps, report)

            return with_enough_sites(with_sites, lambda each: each.bath_error, sites)

    def converged_bath(self, start: Bath) -> Bath:
        """Return the bath that the loop reaches from `start`, with as many sites. It has no derivative."""
        return call_on_host(_converged_bath, Bath.like(len(self.kinds)), self, start)

    def sufficient_bath(self, start: Bath | None) -> Bath:
        """Return the bath that the loop reaches from `start` or from the metal, if it chooses the number of sites."""
        return call_on_host(_sufficient_bath, Bath.like(len(self.kinds)), self, start)

    def exactly(self, read: Callable[[ExactSolution], PyTree], like: PyTree, start: Bath) -> list[PyTree]:
        """Read differentiable values off each impurity that `start` leads to. They are NaN if DMFT fails."""

        def values(result: loop.LoopResult) -> list[PyTree]:
            return [read(solution_of(each)) for each in result.sites]

        def slopes(sites: Sites, directions: np.ndarray, _: np.ndarray) -> list[PyTree]:
            return [slopes_along(read, each, directions[:, kind]) for kind, each in enumerate(sites)]

        return self._differentiable(values, slopes, [like] * (max(self.kinds) + 1), start)

    def sites_and_densities(self, start: Bath) -> tuple[Array, Array]:
        """Return the vectors of the impurities that `start` leads to, and the lattice's densities, with derivatives."""
        shapes = (max(self.kinds) + 1, 3 + 2 * int(start.sites)), (len(self.kinds),)
        like = tuple(shape_of(*each, dtype=float) for each in shapes)
        return self._differentiable(lambda end: (as_vectors(end.sites), end.densities), lambda _, *x: x, like, start)

    def _differentiable(self, read: Callable, chain: Callable, like: PyTree, start: Bath) -> PyTree:
        """Return read(LoopResult). chain(sites, their slopes, the densities' slopes) gives the slopes of that."""

        def undefined(*leading: int) -> PyTree:
            return jax.tree.map(lambda x: np.full((*leading, *x.shape), np.nan), like)

        def values(_: Numbers, solved: Embedding, bath: Bath) -> PyTree:
            return read(result) if (result := _loop_from(solved, bath)).converged else undefined()

        def slopes(entries: Entries, numbers: Numbers, solved: Embedding, bath: Bath) -> PyTree:
            if _loop_from(solved, bath).converged:
                sites, *found = _implicit_slopes(entries, numbers, solved, bath)
                if np.isfinite(found[0]).all():
                    return chain(sites, *found)
            return undefined(len(entries))

        return call_with_slopes(values, slopes, like, self.numbers, self, self.converged_bath(start))

    def warnings(self, bath: Bath) -> list[str]:
        """List what is wrong with a bath at which the loop has ended."""
        if not bath.residual <= loop.TOLERANCE:
            return [not_converged(loop.MAX_STEPS, float(bath.residual))]
        on_host = jax.tree.map(np.asarray, constant((self, bath)))
        return bath_warnings(float(bath.error), int(bath.sites)) + _coexistence_warnings(*on_host)


@cached_by_value(8)
def _medium(embedding: Embedding, meshes_as_for: Embedding) -> Medium:
    return embedding.structure.medium(embedding.numbers, embedding.kinds, meshes_as_for.numbers)


@cached_by_value(64)
def _sufficient_bath(embedding: Embedding, start: Bath | None) -> Bath:
    return embedding.at_the_end_of(embedding.solve(start="metal" if start is None else start))


def _converged_bath(embedding: Embedding, start: Bath) -> Bath:
    return embedding.at_the_end_of(_loop_from(embedding, start))


@cached_by_value(64)
def _loop_from(embedding: Embedding, start: Bath) -> loop.LoopResult:
    """Run the loop. It is cached because a solve, its coarser problem and a sweep's points ask for the same one."""
    medium = embedding.medium()
    return loop.iterate(medium, loop.first_sites(medium, int(start.sites), start.sites_in(medium)))


def _implicit_slopes(
    entries: Entries, numbers: Numbers, solved: Embedding, bath: Bath
) -> tuple[Sites, np.ndarray, np.ndarray]:
    """Return the impurities at `numbers`, and there the slopes of their vectors and the densities in these entries.

    DMFT was solved for `solved`. For a second derivative `numbers` lie slightly apart, where first order will do.
    """
    (sites, response), neighbours = _linearised(numbers, solved, bath), (moved(numbers, each, STEP) for each in entries)
    found = [response.towards(solved.with_fields(numbers=each).medium(solved), step) for each, step in neighbours]
    return sites, *map(np.array, zip(*found, strict=True))  # type: ignore[return-value]


@cached_by_value(4)
def _linearised(numbers: Numbers, solved: Embedding, bath: Bath) -> tuple[Sites, Response]:
    sites = anchor = _loop_from(solved, bath).sites
    medium = solved.with_fields(numbers=numbers).medium(solved)
    shifts = {
        (name, index): np.asarray(value - solved.numbers[name])[index]
        for name, value in numbers.items()
        if value is not None
        for index in map(tuple, np.argwhere(value != solved.numbers[name]).tolist())
    }
    if shifts:
        slopes = _implicit_slopes(tuple(shifts), solved.numbers, solved, bath)[1]
        sites = medium.moved_here(tuple(map(as_site, as_vectors(anchor) + np.tensordot([*shifts.values()], slopes, 1))))
    return sites, Response(medium, sites, anchor)


def not_converged(steps: int, residual: float) -> str:
    return (
        f"the DMFT loop has not converged: after {steps} steps the bath still changes by {residual:.1g}. "
        "It is slow beside the Mott transition. Give bj.dmft more steps, another start or another number of sites"
    )


def _near_the_mott_transition(medium: Medium, densities: np.ndarray) -> bool:
    cold = 1 / medium.beta < _MOTT_T * medium.widths
    strong = (_MOTT_U[0] * medium.widths < abs(medium.U)) & (abs(medium.U) < _MOTT_U[1] * medium.widths)
    return bool(np.any(cold & strong & ((medium.U < 0) | (abs(densities - 0.5) < _MOTT_DOPING))))


@cached_by_value(64)
def _coexistence_warnings(embedding: Embedding, bath: Bath) -> list[str]:
    """Near the Mott transition, run the loop from the other phase, and warn if it finds a second solution."""
    medium = embedding.medium()
    sites = bath.sites_in(medium)
    if not _near_the_mott_transition(medium, np.real([solution_of(each).density for each in sites])[[*medium.kinds]]):
        return []
    phase = loop.phases_of(sites)
    for start in (start for start in loop.STARTS if start != phase):
        other = loop.iterate(medium, loop.first_sites(medium, int(bath.sites), start))
        own, others = (np.mean([solution_of(x).double_occupancy for x in each]) for each in (sites, other.sites))
        if other.converged and abs(own - others) > 1e-4:
            return [
                f"DMFT has two solutions here. This one ({phase}) has ⟨n↑n↓⟩ = {own:.4f}, and the other {others:.4f}; "
                f"bj.dmft(lattice, start={start!r}) finds that"
            ]
    return []
