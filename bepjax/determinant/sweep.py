"""One sweep of many Markov chains: a flip is offered to every field, and then the configuration is measured.

Hirsch's Ising fields s couple to n↑ − n↓, or where U attracts to n↑ + n↓ − 1, with cosh λ = exp(|U|Δτ/2). A slice
propagates by B = exp(±λs) exp(−Δτ(h − μ)). Matrices are over (spin, chain, i, j), and H is ⟨c†_j c_i⟩.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..runtime import Module
from .products import Product, Split, futures_of

_BLOCK = 12  # sites whose flips are applied to H together

Sums = dict[str, Array]  # over the chains first


class Slices(Module):
    """What all chains and time slices share."""

    dtau: Array
    forward: Array  # exp(−Δτ h)
    backward: Array
    coupling: Array  # ±λ over (spin, 1, site)
    is_damped: Array  # over the sites: whether the weight has the factor exp(−λs)
    staggering: Array  # ±1 over (i, j)
    translates: Array  # for each (R, a, b), the flat positions (j, i) of its pairs of sites
    # The spin axis holds ↑ alone if ↓ is "equal" to it, or "mirrored": its image under particle-hole symmetry.
    down: str = eqx.field(static=True)

    def wrapped(self, H: Array, V: Array) -> Array:
        """B H B⁻¹"""
        return V[..., None] * ((H @ self.backward).mT @ self.forward.T).mT / V[..., None, :]

    def both_spins(self, particle: Array, hole: Array) -> tuple[Array, Array, Array, Array]:
        """Return ⟨c c†⟩ for ↑ and ↓, and then ⟨c† c⟩."""
        if self.down == "mirrored":
            return particle[0], self.staggering * hole[0], hole[0], self.staggering * particle[0]
        return particle[0], particle[-1], hole[0], hole[-1]

    def by_distance(self, matrices: Array) -> Array:
        flat = matrices.reshape(*matrices.shape[:-2], -1)
        return flat.at[..., self.translates].get(mode="promise_in_bounds", wrap_negative_indices=False).mean(axis=-1)


class Chains(NamedTuple):
    fields: Array  # over (segment, slice, chain, site). H is computed anew at the start of each segment
    futures: Product  # of those fields, without μ


def _flip_block(H: Array, changes: Array, factors: Array, thresholds: Array) -> tuple[Array, Array, Array]:
    """Make the Metropolis steps of a block of H. Return the new block, which fields have flipped, and the phase.

    A flip multiplies the row i of B by 1 + Δ, and the determinant by r = 1 + Δ H_ii. Then H gains
    (Δ/r) (1 − H)_{·i} H_{i·}. The chains are the last axis here, so that the loop is vectorised.
    """

    def flip(H: Array, site: tuple[Array, ...]) -> tuple[Array, Array]:
        i, unit, change, factor, threshold = site
        row, column = H[i], H[:, i]
        r = 1 + change * row[i]
        ratio = r[0] * r[-1] * factor
        ratio = jnp.where(jnp.abs(ratio) > threshold, ratio, 0)
        return H + (unit[:, None, None] - column)[:, None] * (jnp.where(ratio != 0, change / r, 0) * row), ratio

    size = H.shape[-1]
    sites = jnp.arange(size), jnp.eye(size), changes.transpose(2, 0, 1), factors.T, thresholds.T
    H, ratios = lax.scan(flip, H.transpose(2, 3, 0, 1), sites)
    return H.transpose(2, 3, 0, 1), ratios.T != 0, jnp.prod(jnp.where(ratios != 0, jnp.sign(ratios), 1), axis=0)


def _update_slice(step: Slices, H: Array, sign: Array, fields: Array, thresholds: Array) -> tuple[Array, Array, Array]:
    """Offer a flip to each field of the slice that has acted last.

    The flips Δ in a block S add (1 − H)_{·S} X H_{S·} to H, with X = Δ − Δ (1 + Δ)⁻¹ H′ Δ and H′ the new block.
    """
    unit, changes, flipped = jnp.eye(H.shape[-1]), jnp.expm1(-2 * step.coupling * fields), list[Array]()
    factors = jnp.where(step.is_damped, 1 / (1 + changes[0]), 1)
    size = max(_BLOCK, -(-len(unit) // 6))
    for S in (slice(first, first + size) for first in range(0, len(unit), size)):
        block, accepted, phase = _flip_block(H[..., S, S], changes[..., S], factors[:, S], thresholds[:, S])
        delta = accepted * changes[..., S]
        X = (unit[S, S] - (delta / (1 + delta))[..., None] * block) * delta[..., None, :]
        H = block if size >= len(unit) else H + (unit[:, S] - H[..., S]) @ (X @ H[..., S, :])
        sign, flipped = sign * phase, [*flipped, accepted]
    return H, sign, jnp.where(jnp.concatenate(flipped, axis=-1), -fields, fields)


def _starts(step: Slices, fields: Array) -> tuple[Array, Array]:
    """Return τ at the start of each segment, and β."""
    length = fields.shape[1] * step.dtau
    return length * jnp.arange(len(fields)), length * len(fields)


def _updated(step: Slices, chains: Chains, mu: Array, thresholds: Array) -> tuple[Chains, Product, Array, Sums]:
    """Go from τ = 0 to β. Return the new chains, B(τ, 0) at each segment, the sign, and two checks."""
    one, (taus, beta) = Product.unit(chains.futures.U[0]), _starts(step, chains.fields)

    def over_a_slice(carry: Any, inputs: Any) -> tuple[Any, Any]:
        (H, product, sign), (fields, thresholds) = carry, inputs
        H, sign, fields = _update_slice(
            step, step.wrapped(H, jnp.exp(step.coupling * fields)), sign, fields, thresholds
        )
        return (H, product @ step.forward.T * jnp.exp(step.coupling * fields)[..., None, :], sign), (fields, sign)

    def over_a_segment(carry: Any, inputs: Any) -> tuple[Any, Any]:
        (past, sign, carried), (future, tau, *slices) = carry, inputs
        H = one.U - Split.of(past, future, mu, tau, beta).greens_functions()[0]
        drift = jnp.where(tau > 0, jnp.abs(H - carried).max(axis=(0, 2, 3)), 0)
        (H, product, sign), (fields, signs) = lax.scan(over_a_slice, (H, one.U, sign), tuple(slices))
        return (past.after(product.mT), sign, H), (fields, past, product, signs, drift)

    phases = Split.of(one, jax.tree.map(lambda x: x[0], chains.futures), mu, taus[0], beta).phase()
    inputs = chains.futures, taus, chains.fields, thresholds
    (_, sign, _), found = lax.scan(over_a_segment, (one, phases[0] * phases[-1], one.U), inputs)
    fields, pasts, products, signs, drifts = found
    checks = {"mean_sign": signs.real.mean(axis=(0, 1)), "drift": jnp.fmin(drifts.max(axis=0), 1)}
    return Chains(fields, futures_of(products)), pasts, sign, checks


def _measured(step: Slices, chains: Chains, pasts: Product, mu: Array) -> Sums:
    """Return Wick's contractions. The pairs of sites are averaged over translations, and all but G over τ too.

    "static" and "equal_times" hold, for c, m and s, the parts of ½⟨O_i(τ) O†_j⟩ that join the two sites; m is along x.
    """
    (taus, beta), unit = _starts(step, chains.fields), jnp.eye(len(step.forward))
    growth = jnp.exp(mu * step.dtau)[:, None]

    def joining(up: Array, down: Array, no_up: Array, no_down: Array) -> Array:
        return jnp.stack([up * no_up + down * no_down, up * no_down + down * no_up, up * down]) / 2

    def over_a_slice(carry: Any, fields: Array) -> tuple[Any, Any]:
        H, particle, hole, (static, equal_times, hopping) = carry  # transposed, so that B acts from the right
        apart, together = step.both_spins(particle, hole), step.both_spins(unit - H.mT, H)
        totals = static + joining(*apart), equal_times + joining(*together), hopping + together[2] + together[3]
        G = step.by_distance(jnp.stack([apart[0] + apart[1], apart[2] + apart[3]], axis=1)) / 2
        n, V = jnp.stack([jnp.diagonal(each, 0, 1, 2) for each in together[2:]]), jnp.exp(step.coupling * fields)
        ahead = (V * growth)[..., None, :]
        return (step.wrapped(H, V), particle @ step.forward.T * ahead, hole @ step.backward / ahead, totals), (G, n)

    def over_a_segment(totals: Any, inputs: Any) -> tuple[Any, Any]:
        fields, past, future, tau = inputs
        G, particle, hole = Split.of(past, future, mu, tau, beta).greens_functions()
        first: Any = unit - G, particle.mT, hole, totals
        (*_, totals), found = lax.scan(over_a_slice, first, fields)
        return totals, found

    zero = jnp.zeros_like(pasts.U[0, 0])
    totals = jnp.stack([zero] * 3), jnp.stack([zero] * 3), zero
    totals, found = lax.scan(over_a_segment, totals, (chains.fields, pasts, chains.futures, taus))
    G, n = (each.reshape(-1, *each.shape[2:]) for each in found)
    static, equal_times, hopping = (step.by_distance(each) / len(G) for each in totals)
    charge, spin, fields = n[:, 0] + n[:, 1], n[:, 0] - n[:, 1], chains.fields.mean(axis=(0, 1))

    def products(left: Array, right: Array) -> Array:
        return step.by_distance(jnp.einsum("tci,tcj->cji", left, right)) / len(left)

    return {
        "G": G.swapaxes(0, 1),
        "static": static.swapaxes(0, 1),
        "equal_times": equal_times.swapaxes(0, 1),
        "hopping": hopping,
        "static_charges": products(charge.mean(axis=0)[None], charge[:1]),
        "fields": products(fields[None], fields[None]),
        "charges": products(charge, charge),
        "spins": products(spin, spin),
        "densities": charge.mean(axis=0) / 2,
        "double_occupancies": jnp.mean(n[:, 0] * n[:, 1], axis=0),
        "mu": mu,
    }


def swept(step: Slices, chains: Chains, keys: Array, mu: Array, index: Array) -> tuple[Chains, Sums]:
    """Make the sweep with this index, and return its measurements times the sign. The first only fills the futures."""

    def thresholds(key: Array) -> Array:
        drawn = jax.random.uniform(jax.random.fold_in(key, index), chains.fields[:, :, 0].shape)
        return jnp.where(index > 0, drawn, jnp.inf)

    chains, pasts, sign, checks = _updated(step, chains, mu, jax.vmap(thresholds, out_axes=2)(keys))
    found = _measured(step, chains, pasts, mu)
    # These two serve the search for μ, where the sign may be too small to divide by.
    checks |= {"plain_density": found["densities"].real.mean(axis=1)}
    checks |= {"plain_squares": (found["static_charges"] / 2 + found["static"][:, 0]).real.sum(axis=1)}
    return chains, {name: (each.T * sign).T for name, each in found.items()} | checks | {"sign": sign}
