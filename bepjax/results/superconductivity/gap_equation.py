"""The linearised gap equation, for gaps that are even in ν:

    λ Δ(k, ν) = −(1/β) Σ_ν′ ⟨V(k − k′, ν, ν′) |G(k′, ν′)|² Δ(k′, ν′)⟩_k′

V = 3/2 Φ_m − ½ Φ_c for singlets and −½ Φ_m − ½ Φ_c for triplets, with Φ_r = λWλ − U + M at (ν − ν′, ν′, −ν). The local
part of the vertex acts only on pairs that share a site. Those are left out, so it is not needed. Their own
eigenvalue is U_s P_s at q = 0 and ω = 0, which is positive for U < 0, and reaches 1 where χ_s diverges.

In a dual scheme Φ scatters dual fermions, and the lattice's vertex is theirs times a factor L on each leg. Its gap
equation then has the dual Φ, and (1 − λ) |L² G|² + λ |G̃|² in place of |G|². At λ = 1 that is the dual fermions' own.
"""

import functools
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...brillouin.representations import Representation, basis, permutations, representations
from ...brillouin.zone import Zone
from ...equations.base import Equations, Unknowns
from ...equations.view import View
from ...matsubara.axes import positive
from ...matsubara.channels import bare
from ...runtime import AnyArray, Scalar, namespace, rarely_run

OF_C_AND_M = np.array([[-0.5, 1.5], [-0.5, -0.5]])  # for singlets and for triplets
_TOLERANCE = 1e-8  # of the eigenvector; that of the eigenvalue is its square


def _positive_frequencies(view: View) -> int:
    """Return the number of ν > 0 in the gap. A scheme with a local λ has twice the usual box, and uses half of it."""
    half = len(positive(view.grid.sigma.indices))
    return max(half // 2, min(half, 18)) if view.hedin is None or len(view.hedin(0, 0)) == 1 else half


class Kernel(NamedTuple):
    """The kernel for ν, ν′ > 0. V is (V(ν, ν′) + V(ν, −ν′))/β over (singlet or triplet, R, ν, ν′), and G is |G|."""

    V: Array
    G: Array
    on_site: Array  # the eigenvalue of a pair on one site, or 0 if U does not attract
    dual_G: Array | None = None  # |G̃|, and G is then |L² G|

    def G_at(self, eigenvalue: Scalar) -> Array:
        """Return what stands for |G| in the gap equation. Beyond λ = 1 the dual fermions' own equation serves."""
        if self.dual_G is None:
            return self.G
        share = namespace(eigenvalue).clip(eigenvalue, 0, 1)
        return ((1 - share) * self.G**2 + share * self.dual_G**2) ** 0.5


@rarely_run
def exchanged_in_pairing(equations: Equations, state: Unknowns) -> tuple[Array, np.ndarray]:
    """Return Φ/β over (q, c or m, ±ν′, ν, ν′) for ν, ν′ > 0, and the index of ω = ν ∓ ν′ over the last three axes."""
    view = cast(View, equations.view(state))
    k = np.arange(_positive_frequencies(view))[:, None]
    other = np.stack([k.T, -k.T - 1])
    return (view.dual or view).Phi(k - other, other, -k - 1)[:, :2].real / view.beta.real, k - other


@rarely_run
def kernel_of(equations: Equations, state: Unknowns) -> Kernel:
    view = equations.view(state)
    assert view is not None and view.zone is not None
    k = np.arange(_positive_frequencies(view))
    Phi = view.zone.to_real_space(exchanged_in_pairing(equations, state)[0].sum(axis=2))
    V = jnp.einsum("sr,Rrab->sRab", OF_C_AND_M, Phi)
    V, G = (V + V.swapaxes(2, 3)) / 2, view.G(k)
    enhancement = (bare(view.U)[2] * view.susceptibility(0)[0, 2]).real
    on_site = jnp.where(view.U.real < 0, enhancement / (1 + enhancement), 0)
    if view.dual is None:
        return Kernel(V, jnp.abs(G), on_site)
    return Kernel(V, jnp.abs(view.dual.leg(k) ** 2 * G), on_site, jnp.abs(view.dual.G(k)))


class Eigenpair(NamedTuple):
    """A solution of the gap equation. x is |G| Δ over the flattened mesh and ν > 0, with norm 1."""

    eigenvalue: Any
    x: Any


def leading_eigenpairs(zone: Zone, kernel: Kernel) -> Eigenpair:
    """Find the Eigenpair of largest eigenvalue in each representation, in NumPy, and stack them."""
    found = [_leading_eigenpair(zone, each, kernel) for each in representations(zone)]
    return Eigenpair(*map(np.array, zip(*found, strict=True)))


def _leading_eigenpair(zone: Zone, representation: Representation, kernel: Kernel) -> Eigenpair:
    from scipy.optimize import brentq  # SciPy is slow to import

    @functools.cache
    def found_at(eigenvalue: float) -> Eigenpair:
        return _of_a_fixed_kernel(
            zone, representation, kernel.V[0 if representation.is_even else 1], kernel.G_at(eigenvalue)
        )

    if kernel.dual_G is None or found_at(0.0).eigenvalue <= 0:
        return found_at(0.0)
    if found_at(1.0).eigenvalue >= 1:
        return found_at(1.0)
    return found_at(brentq(lambda assumed: found_at(assumed).eigenvalue - assumed, 0.0, 1.0, xtol=1e-11))


def _of_a_fixed_kernel(zone: Zone, representation: Representation, V: AnyArray, G: AnyArray) -> Eigenpair:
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

    def kernel(vector: np.ndarray) -> np.ndarray:
        pairs = in_R.T @ fourier(in_k @ (own_G * off_site(vector.reshape(-1, count))))
        scattered = (own_V @ pairs[..., None])[..., 0]
        return -off_site(own_G * (in_k.T @ fourier(in_R @ scattered))).ravel()

    start = off_site(np.random.default_rng(0).standard_normal(own_G.shape) * own_G**2).ravel()
    # The shift keeps the tolerance meaningful for the many eigenvalues near zero.
    shift = np.linalg.norm(kernel(start)) / (np.linalg.norm(start) or 1)
    operator = LinearOperator((own_G.size,) * 2, lambda vector: kernel(vector) + shift * vector.ravel(), dtype=float)
    x = eigsh(operator, 1, which="LA", v0=start, tol=_TOLERANCE)[1][:, 0] if shift else np.ones(own_G.size)
    x /= np.linalg.norm(x)
    return Eigenpair(x @ kernel(x), in_k @ x.reshape(-1, count))


def gap_of(zone: Zone, kernel: Kernel, found: Eigenpair, dimension: int) -> Array:
    """Return Δ over the mesh and all ν. At πT it is 1 at the first of the momenta where |Δ| is largest."""
    xp = namespace(kernel, found)
    gap = found.x / xp.asarray(kernel.G_at(found.eigenvalue))[zone.representative.ravel()]
    if dimension > 1:
        gap = _chosen_partner(zone, gap)
    gap = gap / gap[_first_largest(zone, xp.abs(gap[:, 0])), 0]
    return xp.concatenate([gap[:, ::-1], gap], axis=1).reshape(*zone.shape, -1)


def _chosen_partner(zone: Zone, gap: Array) -> Array:
    """Of degenerate gaps take the one that is even under all symmetries that keep the first axis, if there is one.

    The sum over the group projects a fixed function on the degenerate gaps, so it is the same for each of them.
    """
    xp, moved = namespace(gap), permutations(zone)
    keeping = [index for index, S in enumerate(zone.group) if S[0, 0] == 1 and not S[1:, 0].any()]
    at_lowest = gap[moved, 0]
    even = at_lowest[:, moved[keeping]].mean(axis=1)
    allowed = xp.where(xp.sum(even**2) > 1e-6 * xp.sum(at_lowest**2), even, at_lowest)
    return xp.tensordot(allowed[:, _first_largest(zone, xp.sum(allowed**2, axis=0))], gap[moved], 1)


def _first_largest(zone: Zone, sizes: Array) -> Array:
    """Return the flat index of the largest size. Of equal ones it is the first, with the first axis running fastest."""
    xp, order = namespace(sizes), np.arange(len(sizes)).reshape(zone.shape).ravel(order="F")
    return xp.asarray(order)[xp.argmax(sizes[order] > (1 - 1e-6) * sizes.max())]
