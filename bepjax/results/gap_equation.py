"""The linearised gap equation, for gaps that are even in ν:

    λ Δ(k, ν) = −(1/β) Σ_ν′ ⟨V(k − k′, ν, ν′) |G(k′, ν′)|² Δ(k′, ν′)⟩_k′

V = 3/2 Φ_m − ½ Φ_c for singlets and −½ Φ_m − ½ Φ_c for triplets, with Φ_r = λWλ − U + M at (ν − ν′, ν′, −ν). The local
part of the vertex acts only on pairs that share a site. Those are left out, so it is not needed.

In a dual scheme Φ scatters dual fermions, and the lattice's vertex is theirs times a factor L on each leg. Its gap
equation then has the dual Φ, and (1 − λ) |L² G|² + λ |G̃|² in place of |G|². At λ = 1 that is the dual fermions' own.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..brillouin.representations import Representation, basis
from ..brillouin.zone import Zone
from ..checks import array_module
from ..equations.base import Equations, Unknowns
from ..equations.view import View
from ..fixedpoint.compiling import rarely_run
from ..fixedpoint.types import Scalar
from ..matsubara.axes import positive

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_OF_C_AND_M = np.array([[-0.5, 1.5], [-0.5, -0.5]])  # for singlets and for triplets
_TOLERANCE = 1e-6  # of the eigenvector; that of the eigenvalue is its square


def _positive_frequencies(view: View) -> int:
    """Return the number of ν > 0 in the gap. A scheme with a local λ has twice the usual box, and uses half of it."""
    half = len(positive(view.grid.sigma.indices))
    return max(half // 2, min(half, 18)) if view.hedin is None or len(view.hedin(0, 0)) == 1 else half


class Kernel(NamedTuple):
    """The kernel for ν, ν′ > 0. V is (V(ν, ν′) + V(ν, −ν′))/β over (singlet or triplet, R, ν, ν′), and G is |G|."""

    V: Array
    G: Array
    dual_G: Array | None = None  # |G̃|, and G is then |L² G|

    def G_at(self, eigenvalue: Scalar) -> Array:
        """Return what stands for |G| in the gap equation. Beyond λ = 1 the dual fermions' own equation serves."""
        if self.dual_G is None:
            return self.G
        share = array_module(eigenvalue).clip(eigenvalue, 0, 1)
        return ((1 - share) * self.G**2 + share * self.dual_G**2) ** 0.5


@rarely_run
def kernel_of(equations: Equations, state: Unknowns) -> Kernel:
    view = equations.view(state)
    assert view is not None and view.zone is not None
    k = np.arange(_positive_frequencies(view))[:, None]
    other = np.stack([k.T, -k.T - 1])  # ν′ and −ν′
    Phi = view.zone.to_real_space((view.dual or view).Phi(k - other, other, -k - 1)[:, :2].real.sum(axis=2))
    V = jnp.einsum("sr,Rrab->sRab", _OF_C_AND_M, Phi) / view.beta.real
    V, G = (V + V.swapaxes(2, 3)) / 2, view.G(k[:, 0])
    if view.dual is None:
        return Kernel(V, jnp.abs(G))
    return Kernel(V, jnp.abs(view.dual.leg(k[:, 0]) ** 2 * G), jnp.abs(view.dual.G(k[:, 0])))


class Eigenpair(NamedTuple):
    """A solution of the gap equation, with what its derivative needs. Below, x is the normalised |G| Δ."""

    eigenvalue: np.ndarray
    gap: np.ndarray  # over the mesh and ν > 0
    weight: np.ndarray  # Σ x² on each orbit of momenta
    pairs: np.ndarray  # the pair amplitude on the orbits of sites, over (R, the functions of that orbit, ν)


def leading_eigenpair(zone: Zone, representation: Representation, kernel: Kernel) -> Eigenpair:
    """Find the largest eigenvalue in one representation, in NumPy. The kernel's V is that of its spin."""
    from scipy.optimize import brentq  # SciPy is slow to import

    @functools.cache
    def found_at(eigenvalue: float) -> Eigenpair:
        return _of_a_fixed_kernel(zone, representation, np.asarray(kernel.V), np.asarray(kernel.G_at(eigenvalue)))

    if kernel.dual_G is None or found_at(0.0).eigenvalue <= 0:
        return found_at(0.0)
    if found_at(1.0).eigenvalue >= 1:
        return found_at(1.0)
    return found_at(brentq(lambda assumed: found_at(assumed).eigenvalue - assumed, 0.0, 1.0, xtol=1e-11))


def _of_a_fixed_kernel(zone: Zone, representation: Representation, V: np.ndarray, G: np.ndarray) -> Eigenpair:
    """For x = |G| Δ the kernel is real and symmetric, and in real space it is a product."""
    from scipy.fft import fftn
    from scipy.sparse.linalg import LinearOperator, eigsh

    V, G = np.nan_to_num(V), np.nan_to_num(G, nan=1.0)  # under jit a failed solve comes here too
    # The columns of a basis are the functions of this symmetry, and each of them lives on one orbit.
    in_k, k_orbit = basis(zone, representation, False)
    in_R, R_orbit = basis(zone, representation, True)
    own_G, own_V = G[k_orbit], V[R_orbit]
    count = G.shape[1]  # of the frequencies
    on_site = own_G * in_k.sum(axis=0)[:, None] if representation.is_trivial else 0 * own_G
    on_site /= np.linalg.norm(on_site, axis=0) + 1e-300

    def off_site(x: np.ndarray) -> np.ndarray:
        """Project out the pairs that share a site."""
        return x - on_site * np.sum(on_site * x, axis=0)

    def fourier(values: np.ndarray) -> np.ndarray:
        both = fftn(values.reshape(*zone.shape, count), axes=tuple(range(len(zone.shape))), norm="ortho")
        return (both.real if representation.is_even else both.imag).reshape(-1, count)

    def pairs_of(x: np.ndarray) -> np.ndarray:
        return in_R.T @ fourier(in_k @ (own_G * x))

    def kernel(vector: np.ndarray) -> np.ndarray:
        scattered = (own_V @ pairs_of(off_site(vector.reshape(-1, count)))[..., None])[..., 0]
        return -off_site(own_G * (in_k.T @ fourier(in_R @ scattered))).ravel()

    start = off_site(np.random.default_rng(0).standard_normal(own_G.shape) * own_G**2).ravel()
    # The shift keeps the tolerance meaningful for the many eigenvalues near zero.
    shift = np.linalg.norm(kernel(start)) / (np.linalg.norm(start) or 1)
    operator = LinearOperator((own_G.size,) * 2, lambda vector: kernel(vector) + shift * vector.ravel(), dtype=float)
    x = eigsh(operator, 1, which="LA", v0=start, tol=_TOLERANCE)[1][:, 0] if shift else np.ones(own_G.size)
    x = _on_a_mirror(zone, in_k, x.reshape(-1, count), representation.dimension)

    gap = (in_k @ (x / own_G)).reshape(*zone.shape, count)
    at_lowest = gap[..., 0].ravel(order="F")
    largest = at_lowest[np.argmax(np.abs(at_lowest) > (1 - 1e-6) * np.abs(at_lowest).max())]  # the first, of equal ones
    weight = np.zeros(G.shape)
    np.add.at(weight, k_orbit, x**2)
    order = np.argsort(R_orbit, kind="stable")
    orbit = R_orbit[order]
    place_in_orbit = np.arange(len(orbit)) - np.searchsorted(orbit, orbit)
    pairs = np.zeros((zone.size, representation.dimension**2, count))
    pairs[orbit, place_in_orbit] = pairs_of(x)[order]
    return Eigenpair(x.ravel() @ kernel(x), gap / (largest or 1), weight, pairs)


def _on_a_mirror(zone: Zone, in_k: "csr_array", x: np.ndarray, dimension: int) -> np.ndarray:
    """Normalise x. Of degenerate gaps, take the one that is even under all symmetries that keep the first axis."""
    keeping = [index for index, S in enumerate(zone.group) if dimension > 1 and S[0, 0] == 1 and not S[1:, 0].any()]
    whole = in_k @ x
    chosen = sum((whole[np.ravel_multi_index(tuple(zone.images(i, False)), zone.shape)] for i in keeping), 0 * whole)
    x = in_k.T @ chosen if np.linalg.norm(chosen) > 1e-3 else x
    return x / np.linalg.norm(x)


def differentiable_eigenvalue(found: Eigenpair, kernel: Kernel) -> Array:
    """Return the eigenvalue with its derivative in the kernel.

    By Hellmann and Feynman, dλ = −Σ y dV y + 2λ Σ x² d|G|/|G|, where y is the pair amplitude. In a dual scheme
    |G| depends on λ in turn.
    """

    def through_G(kernel: Kernel, eigenvalue: Array) -> Array:
        return 2 * found.eigenvalue * jnp.sum(found.weight * jnp.log(kernel.G_at(eigenvalue)))

    eigenvalue = jnp.asarray(found.eigenvalue)
    through_V = -jnp.einsum("Rfa,Rab,Rfb", found.pairs, kernel.V, found.pairs)
    feedback = jax.grad(through_G, 1)(jax.lax.stop_gradient(kernel), eigenvalue)
    change = (through_V + through_G(kernel, eigenvalue)) / (1 - feedback)
    return eigenvalue + (change - jax.lax.stop_gradient(change))
