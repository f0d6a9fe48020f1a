"""The terms that one site and the lattice share. Leading axes, such as momenta, are carried along."""

import functools
import operator
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..brillouin.zone import Zone
from ..matsubara.axes import Axis
from ..matsubara.channels import bare, mix_crossed
from ..matsubara.filling import find_dmu
from ..matsubara.grid import Crossing, Grid
from ..matsubara.indices import take
from ..runtime import Scalar, namespace, without_compiling

# The weight of each channel's exchanged boson in each form of the self-energy.
_WEIGHTS = {"cm": {0: 0.5, 1: 0.5}, "c": {0: 1.0}, "m": {1: 1.0}, "s": {2: -0.5}, "flex": {0: 0.5, 1: 1.5}}
_WEIGHTS["rpa"] = {1: 0.0}


def dmu_correction(missing: Array, beta: Array, bandwidth: Array | float) -> Array:
    """(n_target − n) (4T + bandwidth/4), for this `missing` density. The factor is about the least value of dδμ/dn."""
    return missing * (4 / beta + bandwidth / 4)


@without_compiling
def dmu_shift_for(density: Array, G_inverse: Array, average: Callable[[Array], Array], beta: Array) -> Array:
    """Find the shift of δμ with which the average of 1/(G_inverse + shift) has this density."""
    density, beta = density.real, beta.real

    def excess(shift: Array) -> Array:
        return 0.5 + Axis.of(G_inverse).sum(average(1 / (G_inverse + shift)), beta).real - density

    return namespace(density, G_inverse).asarray(find_dmu(excess, 0.0, beta), complex)


def bubbles(G: Array, m: np.ndarray, k: np.ndarray, grid: Grid) -> Array:
    """Π_ph = −G(ν) G(ω + ν) and Π_pp = ½ G(−ν) G(ω + ν), over (ph or pp, ω, ν)."""
    legs = grid.G.take(G, np.stack([k + m, k, -k - 1]))
    return np.array([-1, 0.5])[:, None, None] * legs[..., 1:, :, :] * legs[..., :1, :, :]


def self_energy_sum(
    exchanged: Callable[[int | Array], Array],
    second_order: Callable[[], Array],
    summed_with_G: Callable[[Array], Array],
    form: str,
    U: Array,
    beta: Array,
) -> Array:
    """Σ̃(ν) = (1/β) Σ_ω (W_r λ_r(ω, ν) − U_r) G(ν + ω) for r = c or m, or the mean of the two ("cm").

    For r = s it is −½ of the same sum at −ν. FLEX has ½ W̃_c + 3/2 W̃_m − U² P in the bracket.
    exchanged(r) is the bracket and second_order() is U² P, over (ω, ν). summed_with_G(X) is Σ_ω X(ω, ν) G(ν + ω).
    The form "strongest" is m, and s where U is negative.
    """
    if form == "strongest":
        attractive = jnp.real(U) < 0
        sigma = summed_with_G(exchanged(1 + attractive.astype(int))) / beta
        return jnp.where(attractive, -sigma[..., ::-1] / 2, sigma)
    bracket = functools.reduce(operator.add, (weight * exchanged(r) for r, weight in _WEIGHTS[form].items()))
    if form == "flex":
        bracket -= second_order()
    sigma = summed_with_G(bracket) / beta
    return sigma[..., ::-1] if form == "s" else sigma


def channel_weights(form: str, U: Array) -> Array:
    """Return the weight of each channel's boson in `self_energy_sum`, over r = c, m, s."""
    tables = {name: np.array([weights.get(r, 0.0) for r in range(3)]) for name, weights in _WEIGHTS.items()}
    return jnp.where(jnp.real(U) < 0, tables["s"], tables["m"]) if form == "strongest" else jnp.asarray(tables[form])


def terms_at_a_momentum(bracket: Array, G: Array, zone: Zone, k: Array, is_pair: bool) -> Array:
    """Return bracket(q, ω, ν) G(k + q, ν + ω) / N over (the mesh of q…, ω, ν). A pair has q − k and −ν."""
    shifted = jnp.roll(G[zone.representative], k if is_pair else -k, tuple(range(len(zone.shape))))
    terms = bracket[zone.representative] * shifted / zone.representative.size
    return terms[..., ::-1] if is_pair else terms


def crossed_M(M: Array, crossings: list[Crossing]) -> Array:
    """Return what M of the two crossed channels adds to (c, m, s, t). It is zero beyond its box."""
    return mix_crossed(gathered_M(M, crossings))


def gathered_M(M: Array, crossings: list[Crossing]) -> list[Array]:
    """Return M at the frequencies of each crossing."""
    flat = jnp.reshape(M, (4, -1))
    return [take(flat[to.channels], to.M) * to.M_inside for to in crossings]


def crossed_sum(products: list[tuple[Array, Array]], vertex: Array, crossings: list[Crossing]) -> Array:
    """Return what the crossed channels add to (c, m, s, t), if each has a `vertex` plus Σ a(ω, ν) b(ω, ν′).

    The vertex is over (r, ω, ν, ν′) on the box of the crossings. Each pair a, b of the `products` is over (r, ω′, leg).
    """
    flat, gathered = vertex.reshape(4, -1), []
    first, second = (jnp.stack(factors).reshape(len(products), 3, -1) for factors in zip(*products, strict=True))
    for to in crossings:
        left, right = take(first[:, to.channels], to.left_hedin), take(second[:, to.channels], to.right_hedin)
        exchange = functools.reduce(operator.add, left * right)
        exchange = jnp.pad(exchange, [(0, 2 - len(exchange))] + [(0, 0)] * 3)  # triplets exchange no boson
        gathered.append(exchange + take(flat[to.channels], to.own) * to.own_inside)
    return mix_crossed(gathered)


def crossed_exchange(leg_hedin: Array, W: Array, U: Array, crossings: list[Crossing]) -> Array:
    """Σ_crossed (∇ − U), with ∇_r = λ_r(ω, ν) W_r(ω) λ_r(ω, ν′), for a local λ over (r, ω′, leg) and W over (r, ω′)."""
    return mix_crossed(gathered_exchange(leg_hedin, W, U, crossings))


def gathered_exchange(leg_hedin: Array, W: Array, U: Array, crossings: list[Crossing]) -> list[Array]:
    """Return ∇ − U at the frequencies of each crossing."""
    hedin, dressed, U_r = leg_hedin[:3].reshape(3, -1), (leg_hedin[:3] * W[:, :, None]).reshape(3, -1), bare(U, 3)
    return [
        take(dressed[to.channels], to.left_hedin) * take(hedin[to.channels], to.right_hedin) - U_r[to.channels]
        for to in crossings
    ]


@without_compiling
def thermal_energy(beta: Array) -> Array:
    """Return T, also for a complex β."""
    return 1 / abs(beta)


@without_compiling
def band_energy(hoppings: Array, beta: Scalar) -> Array:
    """Return a lattice's unit of energy: the largest of the |h_R| and T."""
    return namespace(hoppings, beta).maximum(abs(hoppings).max(), thermal_energy(beta))
