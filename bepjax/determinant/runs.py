"""The chains at one step in τ. All that is decided on their way depends on the seed and the sweeps alone."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime import Threads, often_run
from .cluster import Cluster
from .products import Product
from .sweep import Chains, Slices, Sums, swept

WARM_UP = 32  # sweeps; so many at least are left out, and in a long run up to the first eighth
_SHORT_BLOCK = 4  # sweeps, during the warm-up
_APART = 3  # the two halves of the chains miss a held density by so many error bars, to either side


def end_of_the_block(sweeps: int) -> int:
    """Measurements are summed in blocks, at whose ends μ can change. After the warm-up they double in length."""
    return _SHORT_BLOCK * (sweeps // _SHORT_BLOCK + 1) if sweeps < WARM_UP else 2 ** sweeps.bit_length()


@often_run
def _advanced(step: Slices, carry: tuple[Chains, Sums], keys: Array, mu: Array, first: Array, end: Array) -> tuple:
    def once(index: Array, carry: tuple[Chains, Sums]) -> tuple[Chains, Sums]:
        chains, found = swept(step, carry[0], keys, mu, index)
        return chains, jax.tree.map(jnp.add, carry[1], found)

    return jax.lax.fori_loop(first, end, once, carry)


class Block(NamedTuple):
    first: int
    end: int
    sums: dict[str, np.ndarray]  # over all chains


class Run:
    """Batches of chains. For a held density, every second chain has a μ above the estimate, and the others below."""

    def __init__(self, cluster: Cluster, is_fine: bool, batches: int, size: int, seed: int, mu: float) -> None:
        self.cluster, self.is_fine, self.sweeps, self.blocks = cluster, is_fine, 0, list[Block]()
        self._step, self._mu = jax.device_put(cluster.slices(is_fine)), np.full((batches, size), mu)
        shape, rng = (*cluster.division(is_fine), size, cluster.sites), np.random.default_rng([seed, is_fine])
        self._keys = [*rng.integers(2**32, size=(batches, size, 2), dtype=np.uint32)]
        unit = np.broadcast_to(
            np.eye(cluster.sites, dtype=cluster.h.dtype), (shape[0], len(self._step.coupling), *shape[2:], shape[3])
        )
        fields = rng.choice([-1.0, 1.0], (batches, size, *shape[:2], shape[3])).transpose(0, 2, 3, 1, 4)
        chains = [Chains(each, Product(unit, np.ones(unit.shape[:-1]), unit)) for each in fields]  # type: ignore[arg-type]
        self._carries: list = [(each, None) for each in chains]
        like = eqx.filter_eval_shape(swept, *self.first_arguments())[1]
        self._nothing = jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), like)
        self._carries = [(each, self._nothing) for each in chains]

    def first_arguments(self) -> tuple:
        """Return what `swept` takes for the first batch."""
        return self._step, self._carries[0][0], self._keys[0], self._mu[0], np.asarray(self.sweeps)

    @property
    def mu(self) -> float:
        return float(self._mu.mean())

    def advanced(self, end: int, threads: Threads) -> Callable[[], "Run"]:
        """Begin the sweeps up to `end`, which lies within the block. Return a function that waits for the new Run."""
        limits = np.asarray(self.sweeps), np.asarray(end)
        futures = [
            threads.submit(lambda *each: jax.block_until_ready(_advanced(self._step, *each, *limits)), *batch)
            for batch in zip(self._carries, self._keys, self._mu, strict=True)
        ]
        return lambda: copy.copy(self)._with([each.result() for each in futures], end)

    def _with(self, carries: list, end: int) -> "Run":
        self._carries, is_complete, self.sweeps = carries, end == end_of_the_block(self.sweeps), end
        if is_complete:
            self.blocks = [each for each in self.all_blocks() if each.end > end // 16]
            self._carries = [(chains, self._nothing) for chains, _ in carries]
            self._mu = self._mu if self.cluster.known_mu is not None else self._next_mu()
        return self

    def all_blocks(self) -> list[Block]:
        """Return the complete blocks, and the one that has been begun."""
        if (first := self.blocks[-1].end if self.blocks else 0) == self.sweeps:
            return self.blocks
        sums = jax.tree.map(lambda *batches: np.concatenate(batches), *(own for _, own in self._carries))
        return [*self.blocks, Block(first, self.sweeps, sums)]

    def means_since(self, first: int) -> dict[str, np.ndarray]:
        """Return each chain's means over the blocks that begin at this sweep or later."""
        blocks = [each for each in self.all_blocks() if each.first >= first]
        return jax.tree.map(lambda *each: sum(each) / (self.sweeps - blocks[0].first), *(own.sums for own in blocks))

    def means(self) -> dict[str, np.ndarray]:
        return self.means_since(max(WARM_UP, self.sweeps // 16 + 1))

    def _next_mu(self) -> np.ndarray:
        """Make a Newton step, with ∂n/∂μ from the fluctuations of the charge. The warm-up does without the sign."""
        cluster, means = self.cluster, self.means_since(self.blocks[-1].first)
        n = means["plain_density"]
        kappa = cluster.beta * (means["plain_squares"].mean() / len(cluster.U) - 2 * cluster.sites * n.mean() ** 2)
        if self.sweeps > WARM_UP and (sign := means["sign"].real).mean() > 3 * standard_error(sign):
            weighted = means["densities"].real.mean(axis=1)
            n = (weighted - weighted.sum() / sign.sum() * sign) / sign.mean() + weighted.sum() / sign.sum()
        longest = max(1 / cluster.beta, cluster.rate / 4)
        sides = 1 - 2 * (np.arange(len(n)) % 2)
        missing, error = (cluster.density or 0) - n.mean(), standard_error(n - sides * np.mean(sides * n))
        step, apart = np.array([missing, _APART * error]) / max(kappa, abs(missing) / longest, 1e-300)
        return (self.mu + step + sides * min(apart, 0.25 / cluster.beta)).reshape(self._mu.shape)


def standard_error(of_each_chain: np.ndarray) -> float:
    return float(np.std(of_each_chain, ddof=1)) / math.sqrt(len(of_each_chain))
