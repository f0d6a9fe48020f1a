"""A lattice's DMFT impurity, as a differentiable function of the lattice's parameters. The loop runs in NumPy."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..baths import loop
from ..baths.eigenstates import MOST_SITES
from ..baths.exact import ExactSolution, Site, solution_of
from ..baths.response import Response
from ..baths.sites import bath_warnings, with_enough_sites
from ..baths.slopes import STEP, as_site, as_vector, slopes_along
from ..brillouin.geometry import Geometry
from ..brillouin.zone import zone_of
from ..fixedpoint.loop import progress_bar
from ..runtime import InputError, Module, PyTree, Scalar, constant, is_traced
from ..runtime.callbacks import Entries, Numbers, cached_by_value, call_on_host, call_with_slopes, moved, shape_of
from .base import Model
from .lattices.base import LatticeModel

# Metal and insulator can coexist only within these limits, in units of the band's width: T, U and the doping.
_MOTT_T, _MOTT_U, _MOTT_DOPING = 0.1, (3.5, 7.0), 0.03
_DENSEST_L = {1: 4096, 2: 512, 3: 64}  # by dimension


class Bath(Module):
    """The bath at which a DMFT loop starts or ends, with the `error` and the `residual` of `loop.LoopResult`.

    The arrays are padded to MOST_SITES, so that under jit the number of sites can be chosen too.
    """

    sites: np.ndarray
    levels: np.ndarray
    couplings: np.ndarray
    dmu: np.ndarray
    error: np.ndarray
    residual: np.ndarray

    @classmethod
    def of(cls, site: Site, error: float = 0.0, residual: float = 0.0) -> "Bath":
        levels, couplings = np.pad([site.levels, site.couplings], ((0, 0), (0, MOST_SITES - len(site.levels))))
        numbers = (np.asarray(x, float) for x in (site.dmu, error, residual))
        return cls(np.asarray(len(site.levels)), levels, couplings, *numbers)

    @classmethod
    def at_the_end_of(cls, result: loop.LoopResult) -> "Bath":
        return cls.of(result.site, result.bath_error, result.residual)

    def site(self, U: Scalar, beta: Scalar) -> Site:
        return Site.of(U, self.dmu, beta, self.levels[: self.sites], self.couplings[: self.sites])


_LIKE_A_BATH = jax.tree.map(lambda x: shape_of(*x.shape, dtype=x.dtype), Bath.of(Site.of(0, 0, 1, [0.0], [0.0])))


class Embedding(Module):
    """What DMFT reads of a lattice: its geometry, and the `numbers` U, β, one of dmu and density, and the hoppings."""

    numbers: Numbers
    geometry: Geometry = eqx.field(static=True)

    @classmethod
    def of(cls, lattice: Model) -> "Embedding":
        """Read the numbers off a lattice. One without a filling is taken at δμ = 0."""
        if not isinstance(lattice, LatticeModel):
            raise InputError(f"DMFT needs a lattice, such as SquareLattice(U=4, beta=4), not {type(lattice).__name__}")
        if lattice.is_cell:
            raise InputError("DMFT needs one orbital, real hoppings and no V; for this lattice use the scheme 'flex'")
        numbers = {name: getattr(lattice, name) for name in ("U", "beta", "dmu", "density")}
        numbers |= {f"hopping {index}": each for index, each in enumerate(lattice.shell_amplitudes())}
        if not is_traced(lattice):
            scale = lattice.geometry.half_bandwidth(lattice.amplitudes) + abs(lattice.U) / 2
            loop.require_reach(float(abs(lattice.beta)), float(scale))
        unfilled = lattice.dmu is None and lattice.density is None
        return cls(numbers | ({"dmu": np.zeros(())} if unfilled else {}), lattice.geometry)

    def dense_mesh(self, fineness: int) -> tuple[int, ...]:
        """Return a mesh whose sums differ from those of the infinite lattice by about exp(−1.5 fineness)."""
        lengths = np.array([np.abs(shell).sum(axis=0) for shell in self.geometry.shells])
        dimension = self.geometry.dimension
        reach = float(constant(self.numbers["beta"])) * (np.abs(self._amplitudes()) @ lengths).max() / 2
        return (min(8 * math.ceil(fineness * (reach + 1) / 8), _DENSEST_L[dimension] * fineness // 16),) * dimension

    def _amplitudes(self) -> np.ndarray:
        return np.array(
            [float(constant(self.numbers[f"hopping {index}"])) for index in range(len(self.geometry.shells))]
        )

    def _medium(self, mesh: tuple[int, ...] | None = None) -> loop.Medium:
        numbers, zone = jax.tree.map(float, constant(self.numbers)), zone_of(self.geometry, mesh or self.dense_mesh(16))
        band = loop.fewer_energies(zone.dispersion(self._amplitudes()), zone.weights, numbers["beta"])
        return loop.Medium(numbers["U"], numbers["beta"], numbers["dmu"], numbers["density"], *band)

    def solve(
        self,
        sites: int | None = None,
        start: str | Site = "metal",
        max_steps: int = loop.MAX_STEPS,
        progress: bool | None = None,
    ) -> loop.LoopResult:
        """Run the loop from a named start or another impurity. By default it chooses the number of `sites`."""
        medium = self._medium()
        with progress_bar(progress, unit="step", desc="DMFT") as bar:

            def report(step: loop.LoopResult) -> None:
                bar.set_postfix_str(f"{len(step.site.levels)} sites, residual {step.residual:.0e}", refresh=False)
                bar.update()

            def with_sites(count: int, last: loop.LoopResult | None) -> loop.LoopResult:
                # Too few sites can lose the metal, so only a named start is sure to keep its meaning.
                origin = start if last is None or _near_the_mott_transition(medium, last.density) else last.site
                return loop.iterate(medium, loop.first_site(medium, count, origin), max_steps, report)

            return with_enough_sites(with_sites, lambda each: each.bath_error, sites)

    def converged_bath(self, start: Bath) -> Bath:
        """Return the bath that the loop reaches from `start`, with as many sites. It has no derivative."""
        return call_on_host(lambda *both: Bath.at_the_end_of(_loop_from(*both)), _LIKE_A_BATH, self, start)

    def sufficient_bath(self, start: Bath | None) -> Bath:
        """Return the bath that the loop reaches from `start` or from the metal, if it chooses the number of sites."""
        return call_on_host(_sufficient_bath, _LIKE_A_BATH, self, start)

    def exactly(self, read: Callable[[ExactSolution], PyTree], like: PyTree, start: Bath) -> PyTree:
        """Read differentiable values off the impurity that `start` leads to. They are NaN if DMFT does not converge."""

        def slopes(site: Site, directions: np.ndarray, _: np.ndarray) -> PyTree:
            return slopes_along(read, site, directions)

        return self._differentiable(lambda result: read(solution_of(result.site)), slopes, like, start)

    def site_and_density(self, start: Bath) -> tuple[Array, Array]:
        """Return the vector of the impurity that `start` leads to, and the lattice's density. Both have derivatives."""
        like = shape_of(3 + 2 * int(start.sites), dtype=float), shape_of(dtype=float)
        return self._differentiable(lambda end: (as_vector(end.site), end.density), lambda _, *both: both, like, start)

    def _differentiable(self, read: Callable, chain: Callable, like: PyTree, start: Bath) -> PyTree:
        """Return read(LoopResult). chain(site, its slopes, the density's slopes) gives the slopes of that."""

        def undefined(*leading: int) -> PyTree:
            return jax.tree.map(lambda x: np.full((*leading, *x.shape), np.nan), like)

        def values(_: Numbers, solved: Embedding, bath: Bath) -> PyTree:
            return read(result) if (result := _loop_from(solved, bath)).converged else undefined()

        def slopes(entries: Entries, numbers: Numbers, solved: Embedding, bath: Bath) -> PyTree:
            if _loop_from(solved, bath).converged:
                site, *found = _implicit_slopes(entries, numbers, solved, bath)
                if np.isfinite(found[0]).all():
                    return chain(site, *found)
            return undefined(len(entries))

        return call_with_slopes(values, slopes, like, self.numbers, self, self.converged_bath(start))

    def warnings(self, bath: Bath) -> list[str]:
        """List what is wrong with a bath at which the loop has ended."""
        if not bath.residual <= loop.TOLERANCE:
            return [not_converged(loop.MAX_STEPS, float(bath.residual))]
        on_host = jax.tree.map(np.asarray, constant((self, bath)))
        return bath_warnings(float(bath.error), int(bath.sites)) + _coexistence_warnings(*on_host)


@cached_by_value(64)
def _sufficient_bath(embedding: Embedding, start: Bath | None) -> Bath:
    origin = "metal" if start is None else start.site(embedding.numbers["U"], embedding.numbers["beta"])
    return Bath.at_the_end_of(embedding.solve(start=origin))


@cached_by_value(64)
def _loop_from(embedding: Embedding, start: Bath) -> loop.LoopResult:
    """Run the loop. It is cached because a solve, its coarser problem and a sweep's points ask for the same one."""
    medium = embedding._medium()
    return loop.iterate(medium, loop.first_site(medium, int(start.sites), start.site(medium.U, medium.beta)))


def _implicit_slopes(
    entries: Entries, numbers: Numbers, solved: Embedding, bath: Bath
) -> tuple[Site, np.ndarray, np.ndarray]:
    """Return the impurity at `numbers`, and there the derivatives of its vector and of the density in these entries.

    DMFT was solved for `solved`. For a second derivative `numbers` lie slightly apart, where first order will do.
    """
    mesh, (site, response) = solved.dense_mesh(16), _linearised(numbers, solved, bath)
    neighbours = (moved(numbers, entry, STEP) for entry in entries)
    found = [response.towards(Embedding(each, solved.geometry)._medium(mesh), step) for each, step in neighbours]
    return site, *map(np.array, zip(*found, strict=True))  # type: ignore[return-value]


@cached_by_value(4)
def _linearised(numbers: Numbers, solved: Embedding, bath: Bath) -> tuple[Site, Response]:
    site = anchor = _loop_from(solved, bath).site
    if shifts := {
        name: value - solved.numbers[name] for name, value in numbers.items() if value != solved.numbers[name]
    }:
        slopes = _implicit_slopes(tuple((name, ()) for name in shifts), solved.numbers, solved, bath)[1]
        predicted = as_site(as_vector(anchor) + np.array(list(shifts.values())) @ slopes)
        site = predicted._replace(U=float(numbers["U"]), beta=float(numbers["beta"]))
    return site, Response(Embedding(numbers, solved.geometry)._medium(solved.dense_mesh(16)), site, anchor)


def not_converged(steps: int, residual: float) -> str:
    return (
        f"the DMFT loop has not converged: after {steps} steps the bath still changes by {residual:.1g}. "
        "It is slow beside the Mott transition. Give bj.dmft more steps, another start or another number of sites"
    )


def _near_the_mott_transition(medium: loop.Medium, density: float) -> bool:
    cold = 1 / medium.beta < _MOTT_T * medium.width
    strong = _MOTT_U[0] < abs(medium.U) / (medium.width or 1) < _MOTT_U[1]
    return cold and strong and (medium.U < 0 or abs(density - 0.5) < _MOTT_DOPING)


@cached_by_value(64)
def _coexistence_warnings(embedding: Embedding, bath: Bath) -> list[str]:
    """Near the Mott transition, run the loop from the other phase, and warn if it finds a second solution."""
    medium = embedding._medium()
    site = bath.site(medium.U, medium.beta)
    if not _near_the_mott_transition(medium, solution_of(site).density.real):
        return []
    phase = loop.phase_of(site)
    for start in (start for start in loop.STARTS if start != phase):
        other = loop.iterate(medium, loop.first_site(medium, len(site.levels), start))
        own, others = (solution_of(each).double_occupancy for each in (site, other.site))
        if other.converged and abs(own - others) > 1e-4:
            return [
                f"DMFT has two solutions here. This one ({phase}) has ⟨n↑n↓⟩ = {own:.4f}, and the other {others:.4f}; "
                f"bj.dmft(lattice, start={start!r}) finds that"
            ]
    return []
