"""The least changes to the plain Σ and χ of dual fermions with which they obey the exact laws on each site.

None acts back on the solution, so ln Z stays stationary. χ is over (q, a, b, r, ω).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...brillouin.bonds import as_diagonal
from ...matsubara.axes import lowest, middle, positive
from ...runtime import hermitian_eigenvalues
from ..cells.matrices import inverse
from ..view import equal_time_sum_rules, resolved_share
from .map import DualMap
from .sites import inverted

_SHIFTS = 5  # Newton steps for the constant in Σ
_NEGLIGIBLE = 1e-6  # of a density: below this, a response is lost in the error of a sum


def has_interaction(equations: DualMap) -> Array:
    """Mark the sites with U ≠ 0, or all if there is none."""
    return (equations.U != 0) | ~jnp.any(equations.U != 0)


def constant_for_the_densities(equations: DualMap, G_inverse: Array, densities: Array) -> Array:
    """Return the constant c in Σ with which G has these densities. Where U = 0 there is no Σ, and so no c."""
    free = has_interaction(equations)

    def improved(_: Array, shift: Array) -> Array:
        own, kappa = equations.densities_and_response(inverted(G_inverse - as_diagonal(shift[:, None])))
        response = (kappa * free * free[:, None] / equations.beta).real
        regular = inverse(response @ response + _NEGLIGIBLE**2 * np.eye(len(shift))) @ response
        return shift + equations.bonds.symmetriser @ regular @ (own - densities).real / equations.beta

    return jax.lax.fori_loop(0, _SHIFTS, improved, jnp.zeros(len(densities)))


def weights_for_causality(equations: DualMap, sigma: Array, chi: Array) -> Array:
    """Return the least x with which Σ + x g has Im Σ ≤ 0 at ν > 0, and Im Σ(πT) ≤ Im Σ(3πT)/3, as a causal Σ must.

    The ladders raise only the non-local part of Σ. The local part that static fluctuations add is x g, and it is left
    out with the three-particle vertex. On no site can x exceed their whole weight, T U² ⟨χ_c + 3χ_m + 4χ_s⟩/2.
    """

    def conditions(values: Array) -> Array:
        values = positive(middle(values, equations.grid.sigma))
        return jnp.concatenate([values, values[..., :1] - values[..., 1:2] / 3], axis=-1)

    scales = jnp.sqrt(-conditions(equations.impurity.G).imag)
    excess = jnp.moveaxis(conditions(sigma) / (scales[:, None] * scales), 3, 1).reshape(-1, *[len(scales)] * 2)
    whole = equations.U**2 * (equations.bonds.local(lowest(chi)).real @ np.array([1, 3, 4])) / (2 * equations.beta)
    return jnp.clip(_largest_eigenvalue((excess - excess.conj().mT) / 2j), 0, whole)


def _largest_eigenvalue(matrices: Array) -> Array:
    """Only the matrix that has it takes part in a derivative."""
    if matrices.shape[-1] == 1:
        return matrices.real.max()
    largest = hermitian_eigenvalues(jax.lax.stop_gradient(matrices))[:, -1]
    return hermitian_eigenvalues(matrices[jnp.argmax(largest)])[-1]


def with_the_local_moment(equations: DualMap, chi: Array, n: Array, D: Array) -> tuple[Array, Array]:
    """Multiply the static χ_m,ab by √(z_a z_b), such that Σ_ω ⟨χ_m,aa⟩ = n − ⟨n↑n↓⟩. Return χ, and z over the sites.

    For an attraction the moment is the pseudospin's, whose components are χ_c and twice 2χ_s.
    """
    axis, components = equations.grid.transfer, jnp.where(equations.attracts, np.array([1, 0, 4]), np.array([0, 1, 0]))
    local = components @ equations.bonds.local(chi).real
    missing = (components @ equal_time_sum_rules(n, D) - axis.sum(local, equations.beta)).real
    static = lowest(local) / equations.beta
    z = 1 + missing * resolved_share(missing) * static / (static**2 + _NEGLIGIBLE**2)
    factors = jnp.where(np.eye(len(z), dtype=bool), z, jnp.sqrt(jnp.abs(z[:, None] * z)))
    return chi * (1 + (factors - 1)[..., None, None] * (components > 0)[:, None] * (axis.indices == 0)), z
