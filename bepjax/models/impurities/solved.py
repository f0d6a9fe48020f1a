"""An impurity whose self-energy and vertices are known, and those values on a grid."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...equations.local.map import inverted_bethe_salpeter, sum_over_channels
from ...equations.local.state import Iterated, State
from ...equations.local.vertex import FixedVertex, Supplied
from ...matsubara.axes import Plane, middle, pad_to
from ...matsubara.channels import (
    BUBBLE_OF,
    PH_FROM_PHX,
    PH_FROM_PP,
    PP_FROM_PH,
    bare,
    mix,
    ph_to_phx,
    ph_to_pp,
    pp_to_ph,
)
from ...matsubara.grid import Grid
from ...matsubara.indices import Index, aligned, span, stacked, take
from ...matsubara.vertex_tails import HedinWindow
from ...runtime import InputError, array_module, rarely_run
from ...runtime.callbacks import contracted
from .base import Impurity


class SolvedModel(Impurity):
    """An impurity whose values are exact or measured. A vertex has the channel as its first axis."""

    @property
    @abc.abstractmethod
    def density(self) -> Array:
        """n, per spin."""

    def sigma_hartree(self) -> Array:
        """Σ_H = U (n − ½)"""
        return self.U * (self.density - 0.5)

    @abc.abstractmethod
    def sigma(self, k: Index) -> Array:
        """Σ̃ = Σ − Σ_H"""

    @abc.abstractmethod
    def W_tilde(self, m: Index) -> Array:
        """W_r − U_r for r = c, m, s."""

    @abc.abstractmethod
    def hedin(self, m: Index, k: Index) -> Array:
        """λ_r for r = c, m, s."""

    @abc.abstractmethod
    def _particle_hole_F(self, m: Index, k: Index, q: Index) -> Array:
        """F_c and F_m."""

    @property
    def has_exact_state(self) -> bool:
        return True

    def exact_state(self, grid: Grid, iterated: Iterated, density: Array | None = None) -> State:
        """Return the model's own values of the iterated quantities."""
        return exact_state(self.on_grid(grid, iterated, density), grid, iterated)

    def on_grid(self, grid: Grid, iterated: Iterated, density: Array | None = None) -> "SolvedModel":
        """Return the form of the model that compiled code reads, at the δμ that gives `density` if that is held.

        A closed form gets complex parameters, so that a path off the real axis needs no compiled code of its own.
        """
        values = {name: getattr(self, name) for name in self.parameters}
        model = self.with_fields(**{name: array_module(x).asarray(x, complex) for name, x in values.items()})
        return model if density is None else model.with_fields(dmu=model.dmu_at(density))

    def for_a_lattice(self, grid: Grid, iterated: Iterated) -> "SolvedModel":
        """Return the form of the model that a lattice reads as its impurity."""
        return self

    def exact_vertex(self, grid: Grid, iterated: Iterated) -> FixedVertex:
        """Return what a scheme holds fixed. It is called on the result of `on_grid`."""
        return closed_form_vertex(self, grid, iterated)

    def require_vertex(self, iterated: Iterated) -> None:
        """Raise an error if the model lacks a function that a scheme needs."""

    def noise_samples(self) -> list["SolvedModel"]:
        """Return other impurities that the same measurement might have given."""
        return []

    def dmu_at(self, density: Array) -> Array:
        """Return the δμ at which the closed form has this density, and to which its exact vertex then belongs."""
        raise InputError(f"the density of {type(self).__name__} cannot be held")

    def beyond_the_boxes(self, grid: Grid, iterated: Iterated) -> dict:
        """Return the `outer_*` fields of the exact vertex. TRILEX uses the model's λ at every frequency."""
        return supplied_hedin(self, grid, iterated) if not iterated.hedin else {}

    def is_singular(self) -> bool:
        """Tell whether the partition function all but vanishes, which no Hermitian Hamiltonian allows."""
        return False

    def G(self, k: Index) -> Array:
        """1/G = 1/G₀ − Σ_H − Σ̃"""
        return 1 / (self.G0_inverse(k) - self.sigma_hartree() - self.sigma(k))

    def W(self, m: Index) -> Array:
        """W_r for r = c, m, s."""
        return bare(self.U, np.ndim(m)) + self.W_tilde(m)

    def F(self, m: Index, k: Index, q: Index) -> Array:
        """The full vertex for r = c, m, s, t, each at (ω, ν, ν′) of its own channel."""
        return in_all_channels(self._particle_hole_F, m, k, q)

    def lambda_U(self, m: Index, k: Index, q: Index) -> Array:
        """The fully U-irreducible vertex Λ^U = F − Σ_r ∇_r + 2U, for r = c, m, s, t."""
        return in_all_channels(self._particle_hole_lambda_U, m, k, q)

    def _particle_hole_lambda_U(self, m: Index, k: Index, q: Index) -> Array:
        return self._particle_hole_F(m, k, q) - self._particle_hole_exchange(m, k, q)

    def _particle_hole_exchange(self, m: Index, k: Index, q: Index) -> Array:
        """Σ_r ∇_r − 2U in the channels c and m, with ∇_r = λ_r(ω, ν) W_r(ω) λ_r(ω, ν′)."""
        m, k, q = stacked((m, k, q), ph_to_phx(m, k, q), ph_to_pp(m, k, q))
        bosons, fermions = span(m), span(k, q)
        hedin = self.hedin(bosons[:, None], fermions).reshape(3, -1)
        row = m - bosons[0]
        left, right = (take(hedin, row * len(fermions) + index - fermions[0]) for index in (k, q))
        exchange = left * take(self.W(bosons), row) * right
        crossed = mix(PH_FROM_PHX, exchange[:2, 1]) + mix(PH_FROM_PP, exchange[2:, 2])
        return exchange[:2, 0] + crossed - 2 * bare(self.U, m.ndim - 1)[:2]


def particle_hole_F(up_down: Callable[..., Array], m: Index, k: Index, q: Index) -> Array:
    """Return F_c and F_m, from the amputated ⟨c↑(ν₁) c↓(ν₂) c̄↓(ν₃) c̄↑(ν₄)⟩."""
    direct, swapped = up_down(*stacked((q, k + m, k, q + m), (q, k + m, q + m, k)))
    return jnp.stack([2 * direct - swapped, -swapped])


def in_all_channels(particle_hole: Callable[..., Array], *indices: Index) -> Array:
    """Return a crossing-symmetric vertex in c, m, s and t, from a function that gives it in c and m."""
    m, k, q = aligned(*indices)
    both = particle_hole(*stacked((m, k, q), pp_to_ph(m, k, q)))
    return jnp.concatenate([both[:, 0], mix(PP_FROM_PH, both[:, 1])])


def exact_state(model: SolvedModel, grid: Grid, iterated: Iterated) -> State:
    return _state_with(_exact_M(model, grid) if iterated.M else None, model, grid, iterated)


@rarely_run
def _state_with(M: Array | None, model: SolvedModel, grid: Grid, iterated: Iterated) -> State:
    hartree = None if grid.is_point else model.sigma_hartree().astype(complex)
    hedin = model.hedin(*grid.hedin.indices) if iterated.hedin else None
    return State(hartree, model.sigma(grid.sigma.indices), model.W_tilde(grid.W.indices), hedin, M)


def T_and_bubble(model: SolvedModel, plane: Plane) -> tuple[Array, Array]:
    """T_r = F_r − ∇_r and Π_r / β on a centred box, r = c, m, s, t."""
    m, k = plane.indices
    hedin = model.hedin(m, k)
    exchange = hedin[..., :, None] * model.W(m)[..., None] * hedin[..., None, :]
    T = model.F(*plane.cube).at[:3].add(-exchange)
    bubble = jnp.stack([-model.G(k), model.G(-k - 1) / 2]) * model.G(k + m)
    return T * plane.cube_in_use, (bubble * plane.in_use / model.beta)[BUBBLE_OF]


@rarely_run  # on its own, so that the state and the vertex share the code
def _exact_M(model: SolvedModel, grid: Grid) -> Array:
    return inverted_bethe_salpeter(*T_and_bubble(model, grid.M))


def exact_vertex(model: SolvedModel, grid: Grid, iterated: Iterated) -> FixedVertex:
    """Return the vertex that a scheme holds fixed. In MBE it is Λ^U beyond M's box, and Λ̃ = Λ^U − Σ_r M_r within."""
    return _vertex_with(_exact_M(model, grid) if iterated.M else None, model, grid, iterated)


@rarely_run
def _vertex_with(M: Array | None, model: SolvedModel, grid: Grid, iterated: Iterated) -> FixedVertex:
    outer = model.beyond_the_boxes(grid, iterated)
    if not iterated.hedin:
        return FixedVertex(hedin=model.hedin(*grid.hedin.indices), **outer)
    m, summed, _ = grid.vertex_sum.cube
    lambda_U = model.lambda_U(m, summed, grid.hedin.cube[2])
    if M is None:
        return FixedVertex(lambda_U=lambda_U, **outer)
    used = grid.M.cube_in_use
    lambda_tilde = (middle(lambda_U, *used.shape) - sum_over_channels(M, grid)) * used
    beyond_M = lambda_U * ~pad_to(jnp.asarray(used), *lambda_U.shape[1:])
    return FixedVertex(lambda_U=beyond_M, lambda_tilde=lambda_tilde, **outer)


@eqx.filter_custom_jvp
def closed_form_vertex(model: SolvedModel, grid: Grid, iterated: Iterated) -> FixedVertex:
    """Return `exact_vertex`, with a forward derivative for each parameter, since its transpose is slow to compile."""
    return exact_vertex(model, grid, iterated)


@closed_form_vertex.def_jvp
def _vertex_jvp(primals: tuple, tangents: tuple) -> tuple[FixedVertex, FixedVertex]:
    steps = {name: getattr(tangents[0], name) for name in primals[0].parameters}
    steps = {name: step for name, step in steps.items() if step is not None}
    slopes = jax.tree.map(lambda *each: jnp.stack(each), *(_slope(*primals, name) for name in steps))
    return closed_form_vertex(*primals), contracted(slopes, list(steps.values()))


@rarely_run
def _slope(model: SolvedModel, grid: Grid, iterated: Iterated, name: str) -> FixedVertex:
    def vertex(value: Array) -> FixedVertex:
        moved = eqx.tree_at(lambda m: getattr(m, name), model, value)
        return eqx.filter(exact_vertex(moved, grid, iterated), eqx.is_inexact_array)

    return jax.jvp(vertex, (getattr(model, name),), (jnp.ones((), complex),))[1]


def supplied_hedin(
    model: SolvedModel, grid: Grid, iterated: Iterated, usable: Callable[[Index, Index], Index] = lambda m, k: True
) -> dict[str, Supplied]:
    """Return the model's λ on both windows of the equations, wherever it is `usable` and is not iterated."""

    def on(window: HedinWindow, mirrored: bool) -> Supplied:
        values = model.hedin(window.m, window.k)
        mask = np.ones(values.shape, bool) & usable(window.m, window.k)
        if iterated.hedin:
            mask &= ~grid.hedin.slot(window.m, window.k)[2]
        if mirrored:  # λ(−ω, ν + ω) = λ(ω, ν) in the channels c and m
            values, mask = jnp.concatenate([values, values[:2]]), np.concatenate([mask, mask[:2]])
        return Supplied(values, jnp.asarray(mask))

    return {"outer_bubble_hedin": on(grid.bubble_window, False), "outer_leg_hedin": on(grid.leg_window, True)}
