"""The linearised gap equation, for gaps that are even in ν:

    λ Δ(k, ν) = −(1/β) Σ_ν′ ⟨V(k − k′, ν, ν′) |G(k′, ν′)|² Δ(k′, ν′)⟩_k′

V = 3/2 Φ_m − ½ Φ_c for singlets and −½ Φ_m − ½ Φ_c for triplets, with Φ_r = λWλ + M at (ν − ν′, ν′, −ν). The local
part of the vertex acts only on pairs that share a site. Those are left out, so it is not needed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...brillouin.representations import Representation, basis
from ...brillouin.zone import Zone
from ...fixedpoint.compiling import rarely_run
from ...matsubara.axes import middle
from ...matsubara.indices import take
from .map import LatticeMap
from .state import LatticeState

_OF_C_AND_M = np.array([[-0.5, 1.5], [-0.5, -0.5]])  # for singlets and for triplets
_TOLERANCE = 1e-6  # of the eigenvector; that of the eigenvalue is its square


def positive_frequencies(equations: LatticeMap) -> int:
    """Those of the gap. TRILEX has a larger box than the other schemes at the same temperature."""
    half = equations.grid.sigma.position()
    return max(half // 2, min(half, 18)) if equations.scheme == "trilex" else half


class Kernel(NamedTuple):
    """For ν, ν′ > 0. V is (V(ν, ν′) + V(ν, −ν′))/β over (singlet or triplet, R, ν, ν′), and G is |G| over (k, ν)."""

    V: Array
    G: Array


@rarely_run
def kernel_of(equations: LatticeMap, state: LatticeState) -> Kernel:
    grid, zone, fields, count = equations.grid, equations.zone, equations.fields(state), positive_frequencies(equations)
    k = np.arange(count)[:, None]
    other = np.stack([k.T, -k.T - 1])
    m, left, right = np.broadcast_arrays(k - other, other, -k - 1)
    row = m + grid.transfer.position()
    own = take(
        jnp.reshape(fields.anchor.leg_hedin[:2], (2, -1)),
        row * grid.legs.size + np.stack([left, right]) + grid.legs.position(),
    )
    if state.hedin is None:  # then only W depends on q
        W, legs = zone.to_real_space(fields.W[:, :2].real), (own[:, 0] * own[:, 1]).real
        exchange = sum(take(W, row[sign]) * legs[:, sign] for sign in (0, 1))
    else:
        box_row, column, inside = grid.hedin.slot(m, np.stack([left, right]))
        hedin = (
            own
            + take(state.hedin[:, :2].reshape(zone.size, 2, -1), box_row * grid.hedin.fermions.size + column) * inside
        )
        Phi = hedin[:, :, 0] * take(fields.W[:, :2], row) * hedin[:, :, 1]
        if state.M is not None:
            box_row, column, inside = grid.M.slot(m, np.stack([left, right]))
            position = (box_row * grid.M.fermions.size + column[0]) * grid.M.fermions.size + column[1]
            Phi += take(state.M[:, :2].reshape(zone.size, 2, -1), position) * inside.all(axis=0)
        exchange = zone.to_real_space(Phi.real.sum(axis=2))
    V = jnp.einsum("sr,Rrab->sRab", _OF_C_AND_M, exchange) / equations.beta.real
    return Kernel((V + V.swapaxes(2, 3)) / 2, jnp.abs(middle(fields.G, 2 * count)[:, count:]))


class Eigenpair(NamedTuple):
    """`gap` runs over the mesh and ν > 0. With x = |G| Δ normalised, `weight` is Σ x² on each orbit of momenta, and
    `pairs` the pair amplitude on the orbits of sites, over (R, the functions of that orbit, ν)."""

    eigenvalue: np.ndarray
    gap: np.ndarray
    weight: np.ndarray
    pairs: np.ndarray


def leading_eigenpair(zone: Zone, representation: Representation, V: np.ndarray, G: np.ndarray) -> Eigenpair:
    """In NumPy. For x = |G| Δ the kernel is real and symmetric, and in real space it is a product."""
    from scipy.fft import fftn  # these are slow to import
    from scipy.sparse.linalg import LinearOperator, eigsh

    V, G = np.nan_to_num(V), np.nan_to_num(G, nan=1.0)  # under jit a failed solve comes here too
    (in_k, k_orbit), (in_R, R_orbit) = (basis(zone, representation, of_sites) for of_sites in (False, True))
    count, axes, own_G, own_V = G.shape[1], tuple(range(len(zone.shape))), G[k_orbit], V[R_orbit]
    on_site = own_G * in_k.sum(axis=0)[:, None] if representation.is_trivial else 0 * own_G
    on_site /= np.linalg.norm(on_site, axis=0) + 1e-300

    def apart(x: np.ndarray) -> np.ndarray:
        return x - on_site * np.sum(on_site * x, axis=0)

    def transformed(values: np.ndarray) -> np.ndarray:
        both = fftn(values.reshape(*zone.shape, count), axes=axes, norm="ortho")
        return (both.real if representation.is_even else both.imag).reshape(-1, count)

    def pairs_of(x: np.ndarray) -> np.ndarray:
        return in_R.T @ transformed(in_k @ (own_G * x))

    def image(vector: np.ndarray) -> np.ndarray:
        scattered = (own_V @ pairs_of(apart(vector.reshape(-1, count)))[..., None])[..., 0]
        return -apart(own_G * (in_k.T @ transformed(in_R @ scattered))).ravel()

    start = apart(np.random.default_rng(0).standard_normal(own_G.shape) * own_G**2).ravel()
    # The shift keeps the tolerance meaningful for the many eigenvalues near zero.
    shift = np.linalg.norm(image(start)) / (np.linalg.norm(start) or 1)
    operator = LinearOperator((own_G.size,) * 2, lambda vector: image(vector) + shift * vector.ravel(), dtype=float)
    x = eigsh(operator, 1, which="LA", v0=start, tol=_TOLERANCE)[1][:, 0] if shift else np.ones(own_G.size)
    x = _on_a_mirror(zone, in_k, x.reshape(-1, count), representation.dimension)
    gap, weight = (in_k @ (x / own_G)).reshape(*zone.shape, count), np.zeros(G.shape)
    np.add.at(weight, k_orbit, x**2)
    order, pairs = np.argsort(R_orbit, kind="stable"), np.zeros((zone.size, representation.dimension**2, count))
    pairs[R_orbit[order], np.arange(len(order)) - np.searchsorted(R_orbit[order], R_orbit[order])] = pairs_of(x)[order]
    lowest = gap[..., 0].ravel(order="F")
    largest = lowest[np.argmax(np.abs(lowest) > (1 - 1e-6) * np.abs(lowest).max())]
    return Eigenpair(x.ravel() @ image(x), gap / (largest or 1), weight, pairs)


def _on_a_mirror(zone: Zone, in_k: Any, x: np.ndarray, dimension: int) -> np.ndarray:
    """Of degenerate gaps, the normalised one that the symmetries which keep the first lattice vector leave alone."""
    keeping = [index for index, S in enumerate(zone.group) if S[0, 0] == 1 and not S[1:, 0].any()] * (dimension > 1)
    whole = in_k @ x
    chosen = sum((whole[np.ravel_multi_index(tuple(zone.images(i, False)), zone.shape)] for i in keeping), 0 * whole)
    x = in_k.T @ chosen if np.linalg.norm(chosen) > 1e-3 else x
    return x / np.linalg.norm(x)


def with_derivative(found: Eigenpair, V: Array, G: Array) -> Array:
    """By Hellmann and Feynman, dλ = −Σ y dV y + 2λ Σ x² d|G|/|G|, where y is the pair amplitude."""
    change = -jnp.einsum("Rfa,Rab,Rfb", found.pairs, V, found.pairs) + 2 * found.eigenvalue * jnp.sum(
        found.weight * jnp.log(G)
    )
    return found.eigenvalue + (change - jax.lax.stop_gradient(change))
