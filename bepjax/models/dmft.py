"""A lattice's DMFT impurity, as a differentiable function of the lattice's parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..baths import loop
from ..baths.eigenstates import MOST_SITES
from ..baths.exact import Site, solution_of
from ..baths.sites import large_error, with_enough_sites
from ..checks import known
from ..fixedpoint.loop import progress_bar
from ..fixedpoint.module import Module
from .host import Numbers, constant, differenced, from_the_host, remembered, shaped
from .tabulated import Sizes, Tabulated, tables_of

# Metal and insulator can coexist only within these limits, in units of the band's width: T, U and the doping.
_MOTT_T, _MOTT_U, _MOTT_DOPING = 0.1, (3.5, 7.0), 0.03


class Bath(Module):
    """Where the loop starts, which fixes the number of sites and the choice between metal and insulator.

    The arrays are padded to MOST_SITES, so that under jit the number of sites can be chosen too.
    """

    sites: Any
    levels: Any
    couplings: Any
    dmu: Any

    @classmethod
    def of(cls, site: Site) -> "Bath":
        levels, couplings = np.pad([site.levels, site.couplings], ((0, 0), (0, MOST_SITES - len(site.levels))))
        return cls(np.asarray(len(site.levels)), levels, couplings, np.asarray(site.dmu, float))

    def site(self, medium: loop.Medium) -> Site:
        return Site.of(medium.U, self.dmu, medium.beta, self.levels[: self.sites], self.couplings[: self.sites])


_LIKE_A_BATH = jax.tree.map(lambda x: shaped(*x.shape, dtype=x.dtype), Bath.of(Site.of(0, 0, 1, [0.0], [0.0])))


class Embedding(NamedTuple):
    """What DMFT reads of a lattice. `band` takes the numbers, and returns energies and their weights in NumPy."""

    numbers: Numbers  # U, beta, one of dmu and density, and the hoppings
    band: Callable[[Numbers], tuple[np.ndarray, np.ndarray]]

    def medium(self) -> loop.Medium:
        numbers = jax.tree.map(float, constant(self.numbers))
        return loop.Medium(numbers["U"], numbers["beta"], numbers["dmu"], numbers["density"], *self.band(numbers))

    @property
    def is_known(self) -> bool:
        """False under jit and vmap."""
        return all(known(leaf) is not None for leaf in jax.tree.leaves(self.numbers))

    def _at(self, numbers: Numbers) -> "Embedding":
        return self._replace(numbers=numbers)

    def solved(
        self, sites: int | None = None, start: str | Site = "metal", steps: int = loop.MAX_STEPS, progress: Any = None
    ) -> loop.Settled:
        """From the beginning, with a choice of the number of sites."""
        medium = self.medium()
        with progress_bar(progress, unit="step", desc="DMFT") as bar:

            def report(step: loop.Settled) -> None:
                bar.set_postfix_str(f"{len(step.site.levels)} sites, residual {step.residual:.0e}", refresh=False)
                bar.update()

            def with_sites(count: int, last: loop.Settled | None) -> loop.Settled:
                # Too few sites can lose the metal, so only a named start is sure to keep its meaning.
                origin = start if last is None or _near_the_mott_transition(medium, last) else last.site
                return loop.settle(medium, loop.first_site(medium, count, origin), steps, report)

            return with_enough_sites(with_sites, lambda each: each.bath_error, sites)

    def settled(self, bath: Bath) -> loop.Settled:
        """The solution that this bath leads to."""
        return _settled(self._at(jax.tree.map(np.asarray, constant(self.numbers))), jax.tree.map(np.asarray, bath))

    def bath(self, start: Bath | None) -> Bath:
        """That of the solution. It has no derivative."""

        def found(numbers: Numbers, start: Bath | None) -> Bath:
            return Bath.of((self._at(numbers).solved() if start is None else self._at(numbers).settled(start)).site)

        return from_the_host(found, _LIKE_A_BATH, self.numbers, start)

    def read(self, bath: Bath, reader: Callable[[loop.Settled], Any], like: Any) -> Any:
        """Values of the solution, or NaN. For their derivatives the loop is run again, from the solution's bath."""

        def values(numbers: Numbers, bath: Bath) -> Any:
            settled = self._at(numbers).settled(bath)
            return reader(settled) if settled.converged else jax.tree.map(lambda x: np.full(x.shape, np.nan), like)

        return differenced(values, like, self.numbers, self.bath(bath))

    def impurity(self, bath: Bath, sizes: Sizes) -> Tabulated:
        tables = self.read(bath, lambda settled: tables_of(settled.site, sizes), sizes.like())
        return Tabulated(self.numbers["U"], self.numbers["beta"], tables, is_input=True)

    def doubts(self, settled: loop.Settled) -> list[str]:
        if not settled.converged:
            return [failure(settled)]
        return large_error(settled.bath_error, len(settled.site.levels)) + _coexistence(self.medium(), settled)


@remembered(64)
def _settled(embedding: Embedding, bath: Bath) -> loop.Settled:
    medium = embedding.medium()
    return loop.settle(medium, loop.first_site(medium, int(bath.sites), bath.site(medium)))


def failure(settled: loop.Settled) -> str:
    return (
        f"the DMFT loop has not converged: after {settled.steps} steps the bath still changes by "
        f"{settled.residual:.1g}. It is slow beside the Mott transition. "
        "Give bj.dmft more steps, another start or another number of sites"
    )


def _near_the_mott_transition(medium: loop.Medium, settled: loop.Settled) -> bool:
    cold, strong = (
        1 / medium.beta < _MOTT_T * medium.width,
        _MOTT_U[0] < abs(medium.U) / (medium.width or 1) < _MOTT_U[1],
    )
    return cold and strong and (medium.U < 0 or abs(settled.density - 0.5) < _MOTT_DOPING)


@remembered(64)
def _coexistence(medium: loop.Medium, settled: loop.Settled) -> list[str]:
    if not _near_the_mott_transition(medium, settled):
        return []
    phase = loop.phase_of(settled.site)
    for start in (start for start in loop.STARTS if start != phase):
        other = loop.settle(medium, loop.first_site(medium, len(settled.site.levels), start))
        own, others = (solution_of(each.site).double_occupancy for each in (settled, other))
        if other.converged and abs(own - others) > 1e-4:
            return [
                f"DMFT has two solutions here. This one ({phase}) has ⟨n↑n↓⟩ = {own:.4f}, and the other {others:.4f}; "
                f"bj.dmft(lattice, start={start!r}) finds that"
            ]
    return []
