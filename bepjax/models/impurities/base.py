"""A model of one site, which is given by its G₀."""

import abc

import jax
import numpy as np
from jax import Array

from ...matsubara.indices import Index, fermionic
from ...runtime import known
from ..base import Model


class Impurity(Model):
    """U, β and G₀, with U/2 absorbed in G₀. Frequency arguments are Matsubara indices."""

    @abc.abstractmethod
    def G0_inverse(self, k: Index) -> Array:
        """1/G₀ at ν = (2k + 1)πT."""

    def reduced_energy_scale(self) -> float:
        """Return β (|U|/2 + |δμ| + V), where Δ → V²/iν, which a box must reach past. What jit hides counts as zero."""
        U, dmu, beta = (known(value) for value in (self.U, self.dmu, self.beta))
        if beta is None:
            return 0.0
        return float(beta * (sum(abs(x) for x in (U if U is None else U / 2, dmu) if x is not None) + self._coupling()))

    def _coupling(self) -> float:
        """Estimate V as the largest √(−ν Im Δ) up to a few hundred times πT."""
        leaves, structure = jax.tree.flatten(self)
        if any(known(leaf) is None for leaf in leaves if leaf is not self.U):
            return 0.0
        model, k = jax.tree.unflatten(structure, [known(leaf) for leaf in leaves]), np.arange(0, 400, 20)
        with jax.ensure_compile_time_eval():
            G0_inverse = known(model.G0_inverse(k))
        nu = fermionic(k, float(model.beta))
        return 0.0 if G0_inverse is None else float(np.sqrt(np.max(nu * (np.asarray(G0_inverse).imag - nu), initial=0)))
