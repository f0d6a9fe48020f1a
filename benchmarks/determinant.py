"""Determinant quantum Monte Carlo (Blankenbecler, Scalapino and Sugar) for the Hubbard model. It uses none of bepjax.

Hirsch's Ising fields s couple to m = n↑ − n↓, with cosh λ = e^{UΔτ/2}. A slice propagates by B = e^{σλs} e^{−Δτξ}, and
the weight is Π_σ det(1 + B_last ⋯ B_first). Here G = +⟨c c†⟩. Each measured operator commutes with one factor of B, or
is diagonal in its eigenbasis, so the estimates are those of a symmetric splitting, and their error is O(Δτ²).

Matrices are over (spin, chain, site, site). With particle-hole symmetry the spin axis holds ↑ alone.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .cluster import Hubbard

BLOCK = 16  # sites whose flips are applied to G together
BINS = 4  # consecutive parts of each chain, for the jackknife

Estimates = dict[str, tuple[float, float]]  # each quantity's value and standard error


class Schedule(NamedTuple):
    """One run at Δτ = β / slices. G is computed anew at the start of each of the equal `segments` of β."""

    slices: int
    segments: int
    chains: int
    sweeps: int  # measured, in each chain
    warm_up: int
    seed: int


class Slice(NamedTuple):
    """What all time slices share."""

    forward: Array  # e^{−Δτξ}
    backward: Array  # e^{+Δτξ}
    coupling: Array  # σλ, over (spin, 1, 1)
    staggering: Array
    projectors: Array  # on each star of momenta, with unit trace
    hopping: Array  # ε over (site, site)
    bonds: Array  # the weights of a mean over nearest neighbours


class UDT(NamedTuple):
    """A product of many B as U diag(D) T: U is orthogonal, D holds the scales, and T is well conditioned."""

    U: Array
    D: Array
    T: Array

    def after(self, B: Array) -> "UDT":
        """B U D T."""
        Q, R = jnp.linalg.qr(B @ self.U * self.D[..., None, :])
        D = jnp.abs(jnp.diagonal(R, axis1=-2, axis2=-1))
        return UDT(Q, D, R / D[..., None] @ self.T)

    def as_fraction(self) -> tuple[Array, Array]:
        """a and b of order one, with U D T = a⁻¹ b."""
        return self.U.mT / jnp.maximum(self.D, 1)[..., None], self.T * jnp.minimum(self.D, 1)[..., None]


def identity(shape: tuple[int, ...]) -> UDT:
    one = jnp.broadcast_to(jnp.eye(shape[-1]), shape)
    return UDT(one, jnp.ones(shape[:-1]), one)


def greens_functions(past: UDT, future: UDT) -> tuple[Array, Array, Array]:
    """⟨c_i(τ) c†_j(τ)⟩, ⟨c_i(τ) c†_j(0)⟩ and ⟨c†_i(τ) c_j(0)⟩, from B(τ, 0) = a⁻¹ b and B(β, τ)ᵀ = c⁻¹ d.

    With M = a cᵀ + b dᵀ they are cᵀ M⁻¹ a, cᵀ M⁻¹ b and (dᵀ M⁻¹ a)ᵀ.
    """
    (a, b), (c, d) = past.as_fraction(), future.as_fraction()
    inverse = jnp.linalg.inv(a @ c.mT + b @ d.mT)
    right = inverse @ a
    return c.mT @ right, c.mT @ inverse @ b, right.mT @ d


def flip_block(H: Array, sign: Array, changes: Array, thresholds: Array) -> tuple[Array, Array, Array]:
    """Metropolis steps on a block of H = 1 − G. Returns the new block, the sign, and which fields were flipped.

    A flip multiplies row i of B by 1 + Δ, and det by r = 1 + Δ H_ii. Then H gains (Δ/r) (1 − H)_{·i} H_{i·}.
    With particle-hole symmetry r↓ = r↑ / (1 + Δ). The chains are the last axis here, so that the loop vectorises.
    """

    def flip(carry: tuple[Array, Array], site: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        (H, sign), (i, unit, change, threshold) = carry, site
        row, column = H[i], H[:, i]
        r = 1 + change * row[i]
        ratio = r[0] * (r[1] if len(r) == 2 else r[0] / (1 + change[0]))
        accepted = jnp.abs(ratio) > threshold
        H += (unit[:, None, None] - column)[:, None] * (jnp.where(accepted, change / r, 0) * row)
        return (H, jnp.where(accepted & (ratio < 0), -sign, sign)), accepted

    size = H.shape[-1]
    sites = jnp.arange(size), jnp.eye(size), changes.transpose(2, 0, 1), thresholds.T
    (H, sign), accepted = lax.scan(flip, (H.transpose(2, 3, 0, 1), sign), sites)
    return H.transpose(2, 3, 0, 1), sign, accepted.T


def update_slice(H: Array, sign: Array, fields: Array, thresholds: Array, coupling: Array) -> tuple[Array, ...]:
    """Offers a flip to each field of the slice that acted last. Returns H = 1 − G, the sign and the fields.

    The flips Δ in a block S add (1 − H)_{·S} X H_{S·} to H, with X = Δ − Δ (1 + Δ)⁻¹ H′ Δ and H′ the new block.
    """
    N = H.shape[-1]
    changes, flipped = jnp.expm1(-2 * coupling * fields), []
    for first in range(0, N, BLOCK):
        S = slice(first, first + BLOCK)
        block, sign, accepted = flip_block(H[..., S, S], sign, changes[..., S], thresholds[..., S])
        delta = accepted * changes[..., S]
        X = (jnp.eye(N)[S, S] - (delta / (1 + delta))[..., None] * block) * delta[..., None, :]
        H += (jnp.eye(N)[:, S] - H[..., S]) @ (X @ H[..., S, :])
        flipped.append(accepted)
    return H, sign, jnp.where(jnp.concatenate(flipped, axis=-1), -fields, fields)


def sweep_up(step: Slice, fields: Array, sign: Array, futures: UDT, key: Array) -> tuple:
    """Updates every field from τ = 0 to β. The fields are over (segment, slice, chain, site).

    G is computed anew where a segment starts, and carried through it as B G B⁻¹. Returns the fields, the sign,
    each segment's B(τ, 0) and its own product of B, the equal-time measurements, and the rounding error of G.
    """
    one = identity(futures.U.shape[1:])

    def over_slice(carry: tuple, inputs: tuple[Array, Array]) -> tuple:
        (H, product, sign), (fields, thresholds) = carry, inputs
        V = jnp.exp(step.coupling * fields)
        H = V[..., None] * (step.forward @ H @ step.backward) / V[..., None, :]
        H, sign, fields = update_slice(H, sign, fields, thresholds, step.coupling)
        product = product @ step.forward * jnp.exp(step.coupling * fields)[..., None, :]
        n = jnp.diagonal(H, axis1=-2, axis2=-1)
        up, down = n if len(n) == 2 else (n[0], 1 - n[0])
        found = {"slice_sign": 1, "density": (up + down).mean(-1) / 2, "double_occupancy": (up * down).mean(-1)}
        exchange = 2 * (H * H.mT).mean(0)
        found["neighbours"] = (((up - down)[..., None] * (up - down)[:, None] - exchange) * step.bonds).sum((1, 2)) / 2
        found["kinetic_energy"] = 2 * (H * step.hopping).sum(-1).mean((0, 2))
        return (H, product, sign), (fields, {name: sign * value for name, value in found.items()})

    def over_segment(carry: tuple, inputs: tuple) -> tuple:
        (past, sign), (future, *slices) = carry, inputs
        start = one.U - greens_functions(past, future)[0]
        (end, product, sign), (fields, found) = lax.scan(over_slice, (start, one.U, sign), tuple(slices))
        return (past.after(product.mT), sign), (fields, past, product, found, start, end)

    inputs = futures, fields, jax.random.uniform(key, fields.shape)
    (_, sign), (fields, pasts, products, found, starts, ends) = lax.scan(over_segment, (one, sign), inputs)
    drift = jnp.abs(starts[1:] - ends[:-1]).max(axis=(0, 1, 3, 4), initial=0)
    return fields, sign, pasts, products, {name: value.mean((0, 1)) for name, value in found.items()} | {"drift": drift}


def futures_of(products: Array) -> UDT:
    """B(β, τ)ᵀ at the start of each segment, from the segments' transposed products of B."""
    return lax.scan(lambda future, B: (future.after(B),) * 2, identity(products.shape[1:]), products, reverse=True)[1]


def displaced(step: Slice, fields: Array, pasts: UDT, futures: UDT) -> dict[str, Array]:
    """Averages over spin of ⟨c_k(τ) c†_k⟩ and ⟨c†_k(τ) c_k⟩, over (chain, star, τ), and two measures of χ_m.

    "transverse" is the mean over τ of (1/N) Σ_ij e^{iq(i−j)} ⟨mˣ_i(τ) mˣ_j⟩, which by Wick's theorem has
    ⟨mˣ_i(τ) mˣ_j⟩ = Σ_σ ⟨c_iσ(τ) c†_jσ⟩ ⟨c†_iσ̄(τ) c_jσ̄⟩. "field_squared" is (Σ_iτ e^{iq·i} s_iτ)².
    """
    phases = jnp.outer(step.staggering, step.staggering)

    def over_slice(carry: tuple[Array, Array], fields: Array) -> tuple:
        particle, hole = carry  # transposed, so that B acts from the right, on all chains in one product
        on_stars = jnp.stack([jnp.tensordot(G, step.projectors, ((2, 3), (1, 2))).mean(0) for G in carry])
        if len(particle) == 2:
            transverse = (phases * particle * hole[::-1]).sum((0, 2, 3))
        else:  # ⟨c_i↓(τ) c†_j↓⟩ = e^{iq(i−j)} ⟨c†_i↑(τ) c_j↑⟩, and q maps each star on itself
            transverse = (particle**2 + hole**2).sum((0, 2, 3))
            on_stars = (on_stars + on_stars[::-1]) / 2
        V = jnp.exp(step.coupling * fields)[..., None, :]
        return (particle @ step.forward * V, hole @ step.backward / V), (on_stars, transverse)

    def over_segment(inputs: tuple) -> tuple[Array, Array]:
        fields, past, future = inputs
        _, particle, hole = greens_functions(past, future)
        return lax.scan(over_slice, (particle.mT, hole.mT), fields)[1]

    on_stars, transverse = lax.map(over_segment, (fields, pasts, futures))
    particle, hole = jnp.moveaxis(jnp.concatenate(on_stars), 0, -1)
    return {
        "particle": particle,
        "hole": hole,
        "transverse": transverse.mean((0, 1)) / len(phases),
        "field_squared": (fields.sum((0, 1)) @ step.staggering) ** 2,
    }


@jax.jit
def sweep(step: Slice, state: tuple) -> tuple[tuple, dict[str, Array]]:
    """The next (fields, sign, futures, key), and each chain's measurements, times its sign."""
    fields, sign, futures, key = state
    key, drawn = jax.random.split(key)
    fields, sign, pasts, products, found = sweep_up(step, fields, sign, futures, drawn)
    futures = futures_of(products)
    found |= {name: (value.T * sign).T for name, value in displaced(step, fields, pasts, futures).items()}
    return (fields, sign, futures, key), found | {"sign": sign}


def hirsch_coupling(U: float, dtau: float) -> float:
    """λ, with cosh λ = e^{UΔτ/2}."""
    return np.arccosh(np.exp(U * dtau / 2))


def sample(model: Hubbard, schedule: Schedule) -> dict[str, np.ndarray]:
    """The measurements of `sweep`, over (sweep, chain, …)."""
    slices, segments, chains, sweeps, warm_up, seed = schedule
    if model.U < 0:
        raise ValueError(f"the fields couple to the spin, which needs U ≥ 0, not {model.U}")
    if slices % segments:
        raise ValueError(f"{slices} slices do not divide into {segments} segments")
    dtau, rng = model.beta / slices, np.random.default_rng(seed)
    spins = np.array([1.0] if model.tp == model.dmu == 0 else [1.0, -1.0])
    forward, backward = (model.in_real_space(np.exp(t * model.energies)) for t in (-dtau, dtau))
    coupling = hirsch_coupling(model.U, dtau) * spins[:, None, None]
    projectors = np.array([model.in_real_space(star / star.sum()) for star in model.stars.values()])

    # With static fields B is one product of two positive matrices, so the first sign is known to be +1.
    static = rng.choice([-1.0, 1.0], (chains, len(forward)))
    fields = np.broadcast_to(static, (segments, slices // segments, *static.shape))
    product = np.linalg.matrix_power(forward * np.exp(coupling * static)[..., None, :], slices // segments)

    with jax.enable_x64(True):
        measures = model.staggering, projectors, model.in_real_space(model.energies + model.dmu), model.bonds
        step = Slice(*map(jnp.asarray, (forward, backward, coupling, *measures)))
        futures = jax.jit(futures_of)(np.broadcast_to(product, (segments, *product.shape)))
        state = jnp.asarray(fields), jnp.asarray(np.ones(chains)), futures, jax.random.key(seed)
        history = []
        for _ in range(warm_up + sweeps):
            state, found = sweep(step, state)
            history.append({name: np.array(value) for name, value in found.items()})
    return {name: np.array([found[name] for found in history[warm_up:]]) for name in history[0]}


def self_energy(G_of_tau: np.ndarray, beta: float, level: float) -> float:
    """Im Σ(πT) = πT − Im 1/G(iπT), from ⟨c_k(τ) c†_k⟩ at equal steps from τ = 0 to β, both included.

    For a free level the trapezoidal rule gives (Δτ/2) coth(zΔτ/2) in place of 1/z, with z = iπT − level. That
    difference is subtracted. With level = ξ_k + U (n − ½) it leaves O(Δτ⁴) of the rule's error, and none at U = 0.
    """
    tau, dtau = np.linspace(0, beta, len(G_of_tau), retstep=True)
    nu = np.pi / beta
    z = 1j * nu - level
    G = -np.trapezoid(np.exp(1j * nu * tau) * G_of_tau, tau) - (dtau / 2 / np.tanh(z * dtau / 2) - 1 / z)
    return nu - (1 / G).imag


def longitudinal_share(model: Hubbard) -> float:
    """The weight of χ_zz in χ_m. Any weight gives the same mean, at every Δτ.

    χ_xx is far more precise at small Uβ, but grows a heavy tail as local moments form. χ_zz is bounded. The weight
    is not fitted to the errors, since that would favour the runs that missed the tail, which are too low.
    """
    return float(np.clip((model.U * model.beta - 8) / 36, 0, 2 / 3))


def quantities(model: Hubbard, slices: int, means: dict[str, np.ndarray]) -> dict[str, float]:
    """The physical quantities, from the means of the measurements of `sweep`.

    χ_m = (1/2N) ∫ dτ ⟨M(τ) M⟩ with M = Σ_i e^{iq·i} m_i, by the trapezoidal rule, whose error is O(Δτ²). Along z it
    follows from ⟨s s′⟩ = tanh²λ ⟨m m′⟩ for two different fields, and ⟨m²⟩ = 2 (n − ⟨n↑n↓⟩) in place of s² = 1.
    """
    sign, dtau = means["sign"], model.beta / slices
    equal_times = "density", "double_occupancy", "kinetic_energy", "neighbours"
    found = {name: means[name] / means["slice_sign"] for name in equal_times}
    n, double = found["density"], found["double_occupancy"]

    # ⟨c†_k(τ) c_k⟩ is a second estimate of ⟨c_k(β − τ) c†_k⟩.
    for (name, star), particle, hole in zip(model.stars.items(), means["particle"], means["hole"], strict=True):
        G_of_tau = np.r_[particle[0], (particle[1:] + hole[:0:-1]) / 2, hole[0]] / sign
        found[name] = self_energy(G_of_tau, model.beta, model.energies[star][0] + model.U * (n - 0.5))

    found["chi_m"] = found["chi_xx"] = model.beta / 2 * means["transverse"] / sign
    if model.U > 0:
        fields = slices * len(model.cluster.sites)
        pairs = (means["field_squared"] / sign / fields - 1) / np.tanh(hirsch_coupling(model.U, dtau)) ** 2
        found["chi_zz"] = dtau / 2 * (pairs + 2 * (n - double))
        found["chi_m"] = found["chi_xx"] + longitudinal_share(model) * (found["chi_zz"] - found["chi_xx"])
    return found | {"sign": sign}


def jackknife(function: Callable[[dict[str, np.ndarray]], dict[str, float]], bins: dict[str, np.ndarray]) -> Estimates:
    """A function of means over equal bins, the first axis. Its error is √(n − 1) std(f_i), where f_i omits bin i."""
    count = len(next(iter(bins.values())))
    whole = function({name: value.mean(0) for name, value in bins.items()})
    parts = [function({name: np.delete(value, i, 0).mean(0) for name, value in bins.items()}) for i in range(count)]
    return {name: (float(whole[name]), float((count - 1) ** 0.5 * np.std([f[name] for f in parts]))) for name in whole}


def estimated(model: Hubbard, schedule: Schedule) -> tuple[Estimates, float]:
    """The quantities at one Δτ, and the rounding error of G at the end of a segment that 99% of sweeps stay below."""
    if schedule.sweeps <= 0 or schedule.sweeps % BINS:
        raise ValueError(f"{schedule.sweeps} sweeps do not divide into {BINS} bins")
    history = sample(model, schedule)
    drift = float(np.quantile(history.pop("drift"), 0.99))
    bins = {name: np.concatenate([part.mean(0) for part in np.split(value, BINS)]) for name, value in history.items()}
    return jackknife(lambda means: quantities(model, schedule.slices, means), bins), drift


def extrapolated(beta: float, schedules: Sequence[Schedule], runs: Sequence[Estimates]) -> Estimates:
    """The a of a least-squares fit of a + b Δτ² to independent runs.

    Each run counts by its number of sweeps. Its estimated error would not do, as that is correlated with its value.
    """
    if len({schedule.slices for schedule in schedules}) < 2:
        raise ValueError("the extrapolation needs at least two values of Δτ")
    roots = np.sqrt([schedule.chains * schedule.sweeps for schedule in schedules])
    design = np.array([[1, (beta / schedule.slices) ** 2] for schedule in schedules])
    weights = np.linalg.pinv(roots[:, None] * design)[0] * roots
    found = {}
    for name in runs[0]:
        values, errors = np.transpose([run[name] for run in runs])
        found[name] = float(weights @ values), float(np.linalg.norm(weights * errors))
    return found
