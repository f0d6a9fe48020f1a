"""Derivatives of the gap equation's solutions, K x = λ x, by perturbation theory:

    dλ = x · dK x,    (λ − K) dx = dK x − dλ x

The rule is written in terms of the eigenpair itself, so it can be differentiated again.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...brillouin.representations import permutations, representations
from ...brillouin.zone import Zone
from ...runtime import rarely_run, recomputed
from ...runtime.callbacks import call_on_host, shape_of
from .gap_equation import Eigenpair, Kernel, leading_eigenpairs

_TARGET, _ACCEPTED, _MOST_STEPS = 1e-10, 1e-7, 5000  # of the conjugate gradients; the first two are relative residuals


@eqx.filter_custom_jvp
def eigenpairs(kernel: Kernel, *, zone: Zone) -> Eigenpair:
    """Return `leading_eigenpairs` as a differentiable function of the kernel."""
    count = len(representations(zone))
    like = Eigenpair(
        shape_of(count, dtype=float), shape_of(count, zone.representative.size, kernel.G.shape[1], dtype=float)
    )
    return call_on_host(functools.partial(leading_eigenpairs, zone), like, kernel)


@eigenpairs.def_jvp
def _eigenpairs_jvp(primals: tuple, tangents: tuple, *, zone: Zone) -> tuple[Eigenpair, Eigenpair]:
    found = eigenpairs(*primals, zone=zone)
    return found, _changes(zone, primals[0], tangents[0], found)


@rarely_run
@recomputed
def _changes(zone: Zone, kernel: Kernel, change: Kernel, found: Eigenpair) -> Eigenpair:
    rows = [(0 if each.is_even else 1, each.dimension, each.projector) for each in representations(zone)]
    spins, dimensions, projectors = map(jnp.array, zip(*rows, strict=True))
    return jax.vmap(functools.partial(_change, zone, kernel, change))(found, spins, dimensions, projectors)


def _change(
    zone: Zone, kernel: Kernel, change: Kernel, found: Eigenpair, spin: Array, dimension: Array, projector: Array
) -> Eigenpair:
    """Return dλ and dx in one representation. In a dual scheme K depends on λ in turn."""
    (eigenvalue, x), moved = found, permutations(zone)
    apply = functools.partial(_applied, zone, spin)
    direct = eqx.filter_jvp(lambda kernel: apply(kernel, eigenvalue, x), (kernel,), (change,))[1]
    feedback = jax.jvp(lambda assumed: apply(kernel, assumed, x), (eigenvalue,), (jnp.ones(()),))[1]
    shift = jnp.vdot(x, direct) / (1 - jnp.vdot(x, feedback))

    def positive_operator(v: Array) -> Array:
        """λ − K, but |λ| on the other representations and on the degenerate partners of x, where dx has no part."""
        own = jnp.tensordot(projector, v[moved], 1)
        partners = jnp.tensordot(jnp.tensordot(x[moved], v, 2), x[moved], 1) * dimension / len(moved)
        return eigenvalue * own - apply(kernel, eigenvalue, own) + jnp.abs(eigenvalue) * (v - own + partners)

    source = direct + shift * (feedback - x)
    return Eigenpair(shift, jax.lax.custom_linear_solve(positive_operator, source, _solved, symmetric=True))


def _applied(zone: Zone, spin: Array, kernel: Kernel, eigenvalue: Array, x: Array) -> Array:
    """Return K x on the whole mesh."""
    G = kernel.G_at(eigenvalue)[zone.representative.ravel()]
    V, axes = kernel.V[spin][zone.sites.of], range(len(zone.shape))

    def off_site(x: Array) -> Array:
        return x - G * jnp.sum(G * x, axis=0) / jnp.sum(G**2, axis=0)

    pairs = jnp.fft.fftn((G * off_site(x)).reshape(*zone.shape, -1), axes=axes)
    scattered = jnp.fft.ifftn(jnp.einsum("...ab,...b->...a", V, pairs), axes=axes)
    return -off_site(G * scattered.real.reshape(x.shape))


def _solved(operator: Callable[[Array], Array], b: Array) -> Array:
    """Solve by conjugate gradients. Return NaN if that fails, as it does where another eigenvalue meets λ."""
    y, _ = jax.scipy.sparse.linalg.cg(operator, b, tol=_TARGET, maxiter=_MOST_STEPS)
    return jnp.where(jnp.linalg.norm(operator(y) - b) <= _ACCEPTED * jnp.linalg.norm(b), y, np.nan)
