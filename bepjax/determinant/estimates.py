"""From the chains' means to observables at Δτ → 0, with their errors.

The chains are independent, so their scatter holds all autocorrelation. Every observable is that of a symmetric
splitting of the propagator, and so its error from the slices is even in Δτ.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..matsubara.axes import Axis
from .cluster import Cluster

Values = dict[str, Any]

_MOST_BINS = 32
_FARTHEST = 2  # how far a held density may lie from the middle of the two halves, in their distance


def frequencies_of(cluster: Cluster) -> Axis:
    """Return the ν up to a quarter of 2π/Δτ. Beyond those the slices do not resolve G."""
    return Axis(2 * (round(cluster.beta / cluster.step(False)) // 4))


def _hermitian(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.conj().mT) / 2


def _function_of(matrices: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    levels, vectors = np.linalg.eigh(matrices)
    return vectors * function(levels)[..., None, :] @ vectors.conj().mT


def _G(cluster: Cluster, dtau: float, means: Values, n: np.ndarray) -> np.ndarray:
    """Return G over (ν, the mesh…, a, b), by the trapezoidal rule.

    For a pole at z = iν − ε that rule gives (Δτ/2) coth(zΔτ/2) in place of 1/z. This difference is subtracted for
    the poles of Hubbard's first approximation, which has the right tail.
    """
    U, axes, nu = cluster.U, tuple(axis + 1 for axis in cluster.axes), frequencies_of(cluster).nu(cluster.beta)
    particle, hole = cluster.in_momenta(means["G"], of_fermions=True).swapaxes(0, 1)
    back = np.roll(np.flip(hole, axes), 1, axes).mT[::-1]  # ⟨c†_j(τ) c_i⟩ is ⟨c_i(β − τ) c†_j⟩
    in_time = np.concatenate([particle[:1], particle[1:] + back[:-1], back[-1:]]) / 2
    h = cluster.band + np.diag(U / 2 - cluster.centre - means["mu"].real)
    in_time = (
        _function_of(h, lambda x: np.exp(-dtau * x / 2)) @ in_time @ _function_of(h, lambda x: np.exp(dtau * x / 2))
    )
    summed = -dtau * np.tensordot(np.exp(1j * np.outer(nu, dtau * np.arange(len(in_time)))), _hermitian(in_time), 1)

    mixing = np.diag(U * np.sqrt(np.abs(n * (1 - n)))) + 0 * h
    other = np.diag(np.diag(h.mean(axis=cluster.axes)) + U * (0.5 - n)) + 0 * h
    z = 1j * nu.reshape(-1, *[1] * (h.ndim - 1))
    poles = np.block([[h + np.diag(U * (n - 0.5)), mixing], [mixing, other]])
    excess = _function_of(poles, lambda x: dtau / 2 / np.tanh((z - x) * dtau / 2) - 1 / (z - x))
    return summed - excess[..., : len(U), : len(U)]


def _static(cluster: Cluster, is_fine: bool, means: Values, n: np.ndarray, D: np.ndarray) -> np.ndarray:
    """Return the static χ_c, χ_m and χ_s over (r, R…, a, b), by the trapezoidal rule.

    As moments form, Wick's estimate grows a heavy tail. That from the fields is bounded: ⟨s s′⟩ = tanh λ tanh λ′ ⟨O O′⟩
    for the operators O to which two different fields couple. Any weight between the two gives the same mean.
    """
    U, beta, dtau, shape = cluster.U, cluster.beta, cluster.step(is_fine), cluster.band.shape
    at_home = (np.arange(cluster.cells) == 0).reshape(*cluster.shape, 1, 1) * np.eye(len(U))
    charge, spin, pair = beta * means["static"].reshape(3, *shape)
    charge = charge + beta * (means["static_charges"].reshape(shape) / 2 - 2 * np.outer(n, n))

    share, tanh = np.clip((np.abs(U) * beta - 8) / 36, 0, 2 / 3), np.tanh(cluster.couplings(is_fine)) + (U == 0)
    squares, mean = np.where(U > 0, 2 * (n - D), 1 - 2 * (n - D)), (U < 0) * (2 * n - 1)
    products = (means["fields"].reshape(shape) - at_home * dtau / beta) / np.outer(tanh, tanh)
    by_fields = beta / 2 * (products + at_home * squares * dtau / beta - np.outer(mean, mean))
    weights = (np.minimum.outer(share * has, share * has) for has in (U < 0, U > 0))
    mixed = (own + weight * (by_fields - own) for own, weight in zip((charge, spin), weights, strict=True))
    return np.array([*mixed, pair + at_home * dtau * (2 * n - 1) / 4])


def _at_one_step(cluster: Cluster, is_fine: bool, means: Values) -> Values:
    """Return what is extrapolated, from means that have been divided by the sign."""
    n, D = (cluster.on_each_site(means[name].real) for name in ("densities", "double_occupancies"))
    joined, along_x, pair = means["equal_times"]
    charge = joined + means["charges"] / 2 - np.tile(2 * np.outer(n, n).ravel(), cluster.cells)
    equal_times = np.array([charge, (2 * along_x + joined + means["spins"] / 2) / 3, pair])
    table = np.fft.fftn(cluster.band, axes=cluster.axes, norm="forward")
    return {
        "mu": means["mu"].real + cluster.centre,
        "densities": n,
        "double_occupancies": D,
        "energy": (table.ravel() @ means["hopping"]).real + cluster.U @ D,
        "G": np.moveaxis(_G(cluster, cluster.step(is_fine), means, n), 0, -3),
        "susceptibility": _hermitian(cluster.in_momenta(_static(cluster, is_fine, means, n, D).reshape(3, -1))),
        "structure_factor": _hermitian(cluster.in_momenta(equal_times)),
    }


def _normalised(cluster: Cluster, halves: Values) -> Values:
    """Divide sums over the two halves of the chains by the sign. For a held density, interpolate between them."""
    sign = halves["sign"].real
    if cluster.known_mu is not None:
        return {name: each.sum(axis=0) / sign.sum() for name, each in halves.items()}
    above, below = halves["densities"].real.mean(axis=1) / sign
    missing = cluster.density - (above + below) / 2
    share = np.clip(missing / (above - below), -_FARTHEST, _FARTHEST) if abs(above - below) > 1e-12 else 0
    return {name: np.tensordot((0.5 + np.array([share, -share])) / sign, each, 1) for name, each in halves.items()}


def _with_replicas(cluster: Cluster, is_fine: bool, by_chain: Values) -> tuple[Values, list[Values]]:
    """Return the estimate from all chains, and those of the jackknife, each of which leaves out one bin."""
    count = int(np.gcd(len(by_chain["sign"]), _MOST_BINS)) // 2
    bins = {name: each.reshape(-1, count, 2, *each.shape[1:]).sum(axis=0) for name, each in by_chain.items()}
    whole = {name: each.sum(axis=0) for name, each in bins.items()}

    def without(index: int, half: int) -> Values:
        return {name: each - (bins[name][index].T * (np.arange(2) == half)).T for name, each in whole.items()}

    first, *others = (
        _at_one_step(cluster, is_fine, _normalised(cluster, halves))
        for halves in (whole, *(without(*each) for each in np.ndindex(count, 2)))
    )
    return first, others


def extrapolated(
    cluster: Cluster, fine: Values, coarse: Values, read: Callable[[Values], Values]
) -> tuple[Values, Values]:
    """Return read(the estimates at Δτ → 0), and its standard errors, from each chain's means at Δτ and at 2Δτ.

    The error includes the next order in Δτ, as the extrapolation's own change times (Δτ · rate)². That of a complex
    number is the larger of those of its two parts.
    """
    (near, nearer), (far, farther) = _with_replicas(cluster, True, fine), _with_replicas(cluster, False, coarse)

    def at_zero(near: Values, far: Values) -> Values:
        return read(jax.tree.map(lambda x, y: x + (x - y) / 3, near, far))

    def variance(*replicas: np.ndarray) -> np.ndarray:
        return (len(replicas) - 1) * np.var([np.real(replicas), np.imag(replicas)], axis=1)

    def error(value: np.ndarray, unextrapolated: np.ndarray, *variances: np.ndarray) -> np.ndarray:
        next_order = (value - unextrapolated) * (cluster.step(True) * cluster.rate) ** 2
        return np.sqrt(np.max(sum(variances) + np.square([np.real(next_order), np.imag(next_order)]), axis=0))

    replicas = [at_zero(each, far) for each in nearer], [at_zero(near, each) for each in farther]
    values = at_zero(near, far)
    return values, jax.tree.map(error, values, read(near), *(jax.tree.map(variance, *each) for each in replicas))
