"""GW and FLEX on a compact basis. With λ = 1 every sum is a product in imaginary time, so the cost grows as log β.

The state stays on its box. The map reads it at the sampled frequencies, and returns its result on the whole box.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...matsubara.axes import lowest
from ...matsubara.channels import BUBBLE_OF, bare
from ...matsubara.compact import CompactBasis, compact_basis
from ...matsubara.filling import find_dmu
from ...matsubara.indices import fermionic
from ...runtime import namespace, without_compiling
from ..local.map import bosonic_dyson
from ..local.state import State
from ..terms import self_energy_sum
from ..view import SelfEnergyTerms, View
from .equations import LatticeEquations
from .map import less_the_impurity, on_sites
from .reduced import ReducedEquations, ReducedState, following
from .state import LatticeState


class _Impurity(NamedTuple):
    """What the lattice needs of the impurity that is solved along, at the sampled frequencies."""

    lattice_G0_inverse: Array
    G: Array
    P: Array


class CompactEquations(LatticeEquations):
    """The equations of TRILEX with a perturbative vertex. A `sampled` state holds only the sampled frequencies."""

    @property
    def basis(self) -> CompactBasis:
        return compact_basis(self.grid.sigma, self.grid.W)

    def __call__(self, state: LatticeState) -> LatticeState:
        return self.on_the_box(self.image(self.sampled(state)))

    def sampled(self, state: LatticeState) -> LatticeState:
        return _transformed(state, self.basis.fermions.from_box, self.basis.bosons.from_box)

    def on_the_box(self, sampled: LatticeState) -> LatticeState:
        return _transformed(sampled, self.basis.fermions.to_box, self.basis.bosons.to_box)

    def image(self, sampled: LatticeState, W_follows: bool = False) -> LatticeState:
        """Return f[Ψ] for a sampled state: Σ̃(R, τ) = (W − U)(R, β − τ) G(R, τ), less the impurity's."""
        zone, basis, U, beta, own = self.zone, self.basis, self.U, self.beta, cast(State, sampled.impurity)
        impurity = self.impurity(sampled)
        hartree = cast(Array, own.sigma_hartree) + sampled.sigma_hartree
        G = 1 / (impurity.lattice_G0_inverse - hartree - own.sigma - sampled.sigma)
        sites_G = on_sites(zone, G, impurity.G)
        impurity_density, density = 0.5 + sites_G[:2] @ basis.fermions.sum_weights / beta
        G_of_tau = sites_G @ basis.fermions.to_times / beta
        new_P = less_the_impurity(zone, self._bubbles(G_of_tau))[:, BUBBLE_OF[:3]]

        P = impurity.P + sampled.P
        W = self.screened(P)
        if W_follows:
            change = new_P @ basis.bosons.through_box - sampled.P
            P, W = P + change, following(W, change)

        # The rows are the impurity with its own W̃, the impurity that the lattice subtracts, and then the momenta.
        def exchanged(r: int | Array) -> Array:
            subtracted = self.screened(impurity.P)[r] - bare(U)[r]
            return jnp.concatenate([jnp.stack([own.W_tilde[r], subtracted]), W[:, r] - bare(U)[r]])

        def second_order() -> Array:
            return U**2 * jnp.concatenate([impurity.P[1:2], impurity.P[1:2], P[:, 1]])

        def summed_with_G(bracket: Array) -> Array:
            sites = jnp.concatenate([bracket[:2], zone.to_real_space(bracket[2:])])
            product = sites @ basis.bosons.to_times[:, ::-1] * jnp.concatenate([G_of_tau[:1], G_of_tau])
            return beta * product @ basis.fermions.from_times

        sigma = self_energy_sum(exchanged, second_order, summed_with_G, self.self_energy, U, beta)
        return LatticeState(
            U * (density - impurity_density),
            less_the_impurity(zone, sigma[1:]),
            new_P,
            dmu_shift=self.next_dmu_shift(sampled, density),
            impurity=State(
                U * (impurity_density - 0.5), sigma[0], bosonic_dyson(impurity.P, own.W_tilde, U, "inverse")
            ),
        )

    def impurity(self, sampled: LatticeState) -> _Impurity:
        own, fermions = cast(State, sampled.impurity), self.basis.fermions
        energies = self.zone.dispersion(self.hoppings)[:, None]
        G0_inverse = 1j * fermionic(fermions.indices, self.beta) + self.chemical_potential(sampled) - energies
        G = 1 / (1 / self.zone.average(1 / G0_inverse) - own.sigma_hartree - own.sigma)
        return _Impurity(G0_inverse, G, self._bubbles(G @ fermions.to_times / self.beta)[BUBBLE_OF[:3]])

    def _bubbles(self, G_of_tau: Array) -> Array:
        """Return P over (…, ph or pp, ω), from P_ph(τ) = G(τ) G(β − τ) and P_pp(τ) = ½ G(τ)²."""
        products = jnp.stack([G_of_tau * G_of_tau[..., ::-1], G_of_tau**2 / 2], axis=-2)
        return self.beta * products @ self.basis.bosons.from_times

    @without_compiling
    def at_free_dmu(self, free: LatticeState) -> LatticeState:
        if self.density is None:
            return free
        xp = namespace(self)
        beta, density, dmu = (xp.asarray(x).real for x in (self.beta, self.density, self.dmu))
        energies = self.zone.dispersion(xp.asarray(self.hoppings).real) - dmu

        def excess(shift: Array) -> Array:
            return 0.5 - self.zone.weights @ xp.tanh(beta * (energies - shift) / 2) / 2 - density

        shift = find_dmu(excess, 0.0, beta)
        return dataclasses.replace(free, dmu_shift=jax.device_put(xp.asarray(shift, complex)))

    def view(self, state: LatticeState) -> View:
        """The view's own sums over ω end with the box, so the rest of Σ̃ joins their terms at the two outermost ω."""
        view = super().view(state)

        def self_energy_terms(k: Array) -> SelfEnergyTerms:
            terms, is_summed, local = cast(Callable, view.self_energy_terms)(k)
            summed = is_summed @ terms.reshape(3, -1, self.grid.sigma.size).sum(axis=1)
            rest = view.on_mesh(view.sigma(self.grid.sigma))[tuple(k)] - summed
            share = 1 / (2 * self.zone.representative.size * is_summed.sum())
            return SelfEnergyTerms(terms.at[..., [0, -1], :].add(share * rest), is_summed, local)

        return dataclasses.replace(view, self_energy_terms=self_energy_terms)

    def reduced(self) -> "SampledEquations":
        return SampledEquations(self)


class SampledEquations(ReducedEquations):
    """The same equations, whose unknowns are the values at the sampled frequencies."""

    whole: CompactEquations

    def __call__(self, state: ReducedState) -> ReducedState:
        return ReducedState(self.whole.image(self._through_box(state.plain), W_follows=True), None)

    def _through_box(self, sampled: LatticeState) -> LatticeState:
        return _transformed(sampled, self.whole.basis.fermions.through_box, self.whole.basis.bosons.through_box)

    def lowered(self, state: LatticeState) -> ReducedState:
        """Sample the state. Beyond its box the map's own values replace the fitted tail, as they do in a solution."""
        image = self.whole.image(sampled := self.whole.sampled(state))
        return ReducedState(jax.tree.map(lambda x, y, z: x + (y - z), sampled, image, self._through_box(image)), None)

    def lifted(self, state: ReducedState) -> LatticeState:
        return self.whole.on_the_box(state.plain)

    def template(self) -> ReducedState:
        whole, (fermions, bosons) = self.whole.template(), self.whole.basis
        sizes = {self.whole.grid.sigma.size: len(fermions.indices), self.whole.grid.W.size: len(bosons.indices)}

        def zeros(leaf: np.ndarray) -> np.ndarray:
            return np.broadcast_to(0j, (*leaf.shape[:-1], sizes[leaf.shape[-1]])) if leaf.ndim else leaf

        return ReducedState(jax.tree.map(zeros, whole), None)

    def admissible(self, state: ReducedState) -> Array:
        impurity = lowest(self.whole.impurity(state.plain).P)
        lattice, local = ((1 - bare(self.whole.U) * P).real for P in (impurity + lowest(state.plain.P), impurity))
        return jnp.all(lattice * local > 0)


def _transformed(state: LatticeState, fermions: np.ndarray, bosons: np.ndarray) -> LatticeState:
    """Multiply each function of a frequency by the matrix for its statistics."""
    own = cast(State, state.impurity)
    impurity = dataclasses.replace(own, sigma=own.sigma @ fermions, W_tilde=own.W_tilde @ bosons)
    return dataclasses.replace(state, sigma=state.sigma @ fermions, P=state.P @ bosons, impurity=impurity)
