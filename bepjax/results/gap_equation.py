"""The linearised gap equation, for gaps that are even in ν:

    λ Δ(k, ν) = −(1/β) Σ_ν′ ⟨V(k − k′, ν, ν′) |G(k′, ν′)|² Δ(k′, ν′)⟩_k′

V = 3/2 Φ_m − ½ Φ_c for singlets and −½ Φ_m − ½ Φ_c for triplets, with Φ_r = λWλ − U + M at (ν − ν′, ν′, −ν). The local
part of the vertex acts only on pairs that share a site. Those are left out, so it is not needed.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..brillouin.representations import Representation, basis
from ..brillouin.zone import Zone
from ..equations.base import Equations, Unknowns
from ..equations.view import View
from ..fixedpoint.compiling import rarely_run
from ..matsubara.axes import positive

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_OF_C_AND_M = np.array([[-0.5, 1.5], [-0.5, -0.5]])  # for singlets and for triplets
_TOLERANCE = 1e-6  # of the eigenvector; that of the eigenvalue is its square


def _positive_frequencies(view: View) -> int:
    """Return how many the gap has. With a local λ a scheme has twice the box of the others, so it uses half of that."""
    half = len(positive(view.grid.sigma.indices))
    return max(half // 2, min(half, 18)) if view.hedin is None or len(view.hedin(0, 0)) == 1 else half


class Kernel(NamedTuple):
    """The kernel for ν, ν′ > 0. V is (V(ν, ν′) + V(ν, −ν′))/β over (singlet or triplet, R, ν, ν′), and G is |G|."""

    V: Array
    G: Array


@rarely_run
def kernel_of(equations: Equations, state: Unknowns) -> Kernel:
    view = equations.view(state)
    assert view is not None and view.zone is not None
    k = np.arange(_positive_frequencies(view))[:, None]
    other = np.stack([k.T, -k.T - 1])  # ν′ and −ν′
    Phi = view.zone.to_real_space(view.Phi(k - other, other, -k - 1)[:, :2].real.sum(axis=2))
    V = jnp.einsum("sr,Rrab->sRab", _OF_C_AND_M, Phi) / view.beta.real
    return Kernel((V + V.swapaxes(2, 3)) / 2, jnp.abs(view.G(k[:, 0])))


class Eigenpair(NamedTuple):
    """`gap` runs over the mesh and ν > 0. With x = |G| Δ normalised, `weight` is Σ x² on each orbit of momenta, and
    `pairs` the pair amplitude on the orbits of sites, over (R, the functions of that orbit, ν)."""

    eigenvalue: np.ndarray
    gap: np.ndarray
    weight: np.ndarray
    pairs: np.ndarray


def leading_eigenpair(zone: Zone, representation: Representation, V: np.ndarray, G: np.ndarray) -> Eigenpair:
    """Find the largest eigenvalue in one representation, in NumPy.

    For x = |G| Δ the kernel is real and symmetric, and in real space it is a product.
    """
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


def _on_a_mirror(zone: Zone, in_k: "csr_array", x: np.ndarray, dimension: int) -> np.ndarray:
    """Of degenerate gaps, the normalised one that the symmetries which keep the first lattice vector leave alone."""
    keeping = [index for index, S in enumerate(zone.group) if S[0, 0] == 1 and not S[1:, 0].any()] * (dimension > 1)
    whole = in_k @ x
    chosen = sum((whole[np.ravel_multi_index(tuple(zone.images(i, False)), zone.shape)] for i in keeping), 0 * whole)
    x = in_k.T @ chosen if np.linalg.norm(chosen) > 1e-3 else x
    return x / np.linalg.norm(x)


def differentiable_eigenvalue(found: Eigenpair, V: Array, G: Array) -> Array:
    """By Hellmann and Feynman, dλ = −Σ y dV y + 2λ Σ x² d|G|/|G|, where y is the pair amplitude."""
    change = -jnp.einsum("Rfa,Rab,Rfb", found.pairs, V, found.pairs) + 2 * found.eigenvalue * jnp.sum(
        found.weight * jnp.log(G)
    )
    return found.eigenvalue + (change - jax.lax.stop_gradient(change))
