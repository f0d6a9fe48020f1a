"""The map of a cell, with all that the solver asks of it."""

from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...brillouin.zone import in_pi
from ...fixedpoint.traits import ReducedMap
from ...matsubara.channels import CHANNEL_NAMES, CHANNELS
from ...matsubara.filling import find_dmu
from ...runtime import InputError, Scalar, hermitian_eigenvalues, namespace, rarely_run, without_compiling
from ..base import Equations, Unknowns, relative_distance
from ..view import CellView
from .map import CellMap, CellState, along_first
from .matrices import eigenvalues, has_positive_spectrum, inverse, product
from .view import cell_view

_AT_A_POLE = 0.98  # the Stoner factor


class CellEquations(CellMap, Equations[CellState]):
    direct_parameters: ClassVar[tuple[str, ...]] = ("coupling",)
    allows_long_steps: ClassVar[bool] = True

    def template(self) -> CellState:
        static = self.mesh.zone.size, *self.hoppings.shape[1:]
        sigma = _zeros(len(self.basis.fermions.indices), *static) if self.is_flex else None
        return CellState(_zeros(*static) if self.has_mean_field else None, sigma, _zeros())

    def free_state(self) -> CellState:
        free = super().free_state()
        return free if self.density is None else free.with_fields(mu_shift=jax.device_put(_free_mu_shift(self)))

    def natural_units(self) -> CellState:
        return jax.tree.map(lambda _: self.energy, self.template())

    def longest_krylov_space(self) -> int:
        return 60

    def chemical_potential(self, state: CellState) -> Array:
        return self.mu + state.mu_shift

    def distance(self, state: CellState, other: CellState) -> Scalar:
        return relative_distance(state, other, 1e-2 * self.energy)

    def view(self, state: CellState) -> CellView:  # type: ignore[override]
        return cell_view(self, state)

    def reduced(self) -> "WithTheStaticBubble | None":
        return WithTheStaticBubble(self) if self.is_flex else None

    def static_bubble(self, state: CellState) -> Array:
        return self.bubble(self.propagators(state))[0]

    def stoner_factors(self, static_bubble: Array) -> Array:
        """Return the largest eigenvalue of χ⁰U_r at ω = 0, over (r, q). χ_r diverges where it reaches 1."""
        return eigenvalues(product(static_bubble, self.bare[:, 0])).real.max(axis=-1)

    def lies_before_the_poles(self, static_bubble: Array) -> Array:
        return has_positive_spectrum(jnp.eye(len(self.direct)) - product(static_bubble, self.bare[:, 0]))

    def admissible(self, state: CellState) -> Array:
        return self.lies_before_the_poles(self.static_bubble(state))

    def _strongest(self, state: CellState) -> tuple[float, str, str]:
        """Return the largest Stoner factor, the name of its channel, and words for its χ and q."""
        factors = np.asarray(_stoner_factors(self, state))
        r, q = np.unravel_index(np.argmax(factors), factors.shape)
        return factors[r, q], CHANNEL_NAMES[r], f"χ_{CHANNELS[r]} diverges at q = {in_pi(self.mesh.zone.k[q])}"

    def nearby_pole(self, state: CellState, further: bool = False) -> str | None:
        factor, name, where = self._strongest(state)
        return f"there is a {name} instability, where {where}" if factor > _AT_A_POLE else None

    def sign_of_another_solution(self, state: CellState) -> str | None:
        factor, name, where = self._strongest(state)
        return (
            f"the {name} Stoner factor is {factor:.4g}, so this state lies past the pole where {where}"
            if factor >= 1
            else None
        )

    def resampled(self, source: Equations, state: Unknowns) -> CellState:
        if isinstance(source, WithTheStaticBubble):
            source, state = source.whole, cast(StateAndBubble, state).plain
        shapes = {(each.mesh.atoms, len(each.mesh.shape)) for each in (source, self) if isinstance(each, CellMap)}
        if not isinstance(source, CellEquations) or len(shapes) > 1:
            raise InputError("only a solution for the same orbitals, in as many dimensions, can start this one")
        return _resampled(source, state, self)


class StateAndBubble(Unknowns):
    plain: CellState
    bubble: Array  # χ⁰ at ω = 0, over (q, pair, pair)


class WithTheStaticBubble(Equations[StateAndBubble], ReducedMap[StateAndBubble]):
    """FLEX as Newton's method takes it: with the same solutions, and the static χ⁰ as one more unknown.

    Beside the Stoner pole a small error in Σ would cross it. As an unknown, χ⁰ can be predicted and kept before it.
    """

    whole: CellEquations

    allows_long_steps: ClassVar[bool] = True

    def __call__(self, state: StateAndBubble) -> StateAndBubble:
        """The static W follows the new χ⁰ to first order, so at a solution J has the eigenvalues of the whole map."""
        whole = self.whole
        bubble = whole.bubble(propagators := whole.propagators(state.plain))
        W = whole.screened(bubble.at[0].set(state.bubble))
        W = W.at[:, 0].add(product(W[:, 0], bubble[0] - state.bubble, W[:, 0]))
        return StateAndBubble(
            whole.image(state.plain, propagators.G, whole.self_energy(propagators, bubble, W)), bubble[0]
        )

    def template(self) -> StateAndBubble:
        return StateAndBubble(self.whole.template(), _zeros(self.whole.mesh.zone.size, *self.whole.direct.shape))

    def free_state(self) -> StateAndBubble:
        return StateAndBubble(self.whole.free_state(), super().free_state().bubble)

    def natural_units(self) -> StateAndBubble:
        energy = self.whole.energy
        return StateAndBubble(self.whole.natural_units(), 1 / energy)

    def longest_krylov_space(self) -> int:
        return self.whole.longest_krylov_space()

    def lowered(self, state: CellState) -> StateAndBubble:
        return StateAndBubble(state, self.whole.static_bubble(state))

    def lifted(self, state: StateAndBubble) -> CellState:
        return state.plain

    def admissible(self, state: StateAndBubble) -> Array:
        return self.whole.lies_before_the_poles(state.bubble)

    def to_smooth(self, state: StateAndBubble) -> StateAndBubble:
        """Change χ⁰ to χ_m. Any positive χ_m that a path predicts lies before the pole."""
        return self._with_a_ladder(state, 1)

    def from_smooth(self, smooth: StateAndBubble) -> StateAndBubble:
        return self._with_a_ladder(smooth, -1)

    def _with_a_ladder(self, state: StateAndBubble, sign: int) -> StateAndBubble:
        U = sign * self.whole.coupling * self.whole.exchange
        return StateAndBubble(state.plain, product(inverse(jnp.eye(len(U)) - product(state.bubble, U)), state.bubble))


def _zeros(*shape: int) -> Array:
    return cast(Array, np.broadcast_to(0j, shape))


@rarely_run
def _stoner_factors(equations: CellEquations, state: CellState) -> Array:
    return equations.stoner_factors(equations.static_bubble(state))


@without_compiling
def _free_mu_shift(equations: CellEquations) -> Array:
    xp = namespace(equations)
    band = equations.band + xp.diag(equations.half_filled)
    levels = (np.linalg.eigvalsh(band) if xp is np else hermitian_eigenvalues(band)) - equations.mu

    def excess(shift: Array) -> Array:
        filled = 0.5 - xp.tanh(equations.beta * (levels - shift) / 2).mean(axis=1) / 2
        return equations.mesh.zone.weights @ filled - equations.density

    return xp.asarray(find_dmu(excess, 0.0, equations.beta), complex)


@rarely_run
def _resampled(source: CellEquations, state: CellState, target: CellEquations) -> CellState:
    """Interpolate in the momenta by Fourier series. Frequencies keep their index, so another β should not be far."""
    free, mesh = jax.tree.map(jnp.asarray, target.template()), source.mesh

    def moved(values: Array) -> Array:
        return values if mesh == target.mesh else mesh.series(mesh.on_mesh(values, mesh.orbitals), target.mesh)

    static, sigma = free.sigma_hartree, free.sigma
    if static is not None and state.sigma_hartree is not None:
        static = moved(state.sigma_hartree)
    if sigma is not None and state.sigma is not None:
        reading = source.basis.fermions.to_box @ source.grid.sigma.reading_at(target.basis.fermions.indices)
        sampled = state.sigma if source.grid == target.grid else along_first(reading, state.sigma)
        sigma = moved(sampled.swapaxes(0, 1)).swapaxes(0, 1)
    # A first guess for μ moves with the mean field, so its shift carries over.
    shift = state.mu_shift if source.density is not None else source.mu - target.mu + 0j
    return CellState(static, sigma, free.mu_shift if target.density is None else shift)
