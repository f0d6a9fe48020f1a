"""The fixed-point methods for a user's own map."""

import dataclasses
from collections.abc import Callable

from jax import Array

from ..runtime import InputError, PyTree, array_module, constant
from .failures import differentiable_where
from .flat import checked_flat_map, conformed
from .implicit import with_derivative
from .methods import Method, Newton, checked_search, newton_for
from .result import Result
from .stability.dense import dense_jacobian
from .stability.eigenvalues import MAX_DIMENSION, Spectrum, flat_spectrum
from .tolerance import RelativeTolerance
from .untraced.mixer import Mixer, checked_noise
from .untraced.spectra import spectrum_by_differences


def solve(
    f: Callable[[PyTree], PyTree],
    start: PyTree,
    method: Method | None = None,
    *,
    tol: float | None = None,
    max_steps: int | None = None,
    jacobian_at: PyTree = None,
    holomorphic: bool = False,
    progress: bool | None = None,
    traceable: bool = True,
    noise: float = 0.0,
) -> Result:
    """Find x = f(x) for a function `f` of any pytree, from `start`.

    method: Newton() by default.
    tol: on max |f(x) − x|. The default is relative to the state: at most 1e-8 of its largest entry.
    max_steps: the method's own limit by default.
    jacobian_at: where Stabilized() takes the Jacobian; by default at the start, and again near the solution.
    holomorphic: promise that f uses no conj, real, imag or abs of its state, which halves the number of unknowns.
    progress: whether to show a bar; by default only on a terminal.
    traceable: False if f is no JAX function, but any Python function of NumPy arrays. A `Mixer` then drives it.
    noise: with traceable=False, the standard deviation of each entry of f(x).

    Returns a Result. If f is traceable, its state is differentiable in whatever f closes over.

    >>> print(f"{jax.grad(lambda a: bj.fixedpoint.solve(lambda x: a + x / 2, 0.0).state)(1.0):.4f}")
    2.0000
    """
    if not _checked_traceable(traceable, noise):
        if jacobian_at is not None:
            raise InputError("jacobian_at needs a map that JAX can trace; otherwise J is taken along the way")
        return Mixer(method, tol, noise, max_steps=max_steps, holomorphic=holomorphic).run(f, start, progress)
    method = Newton() if method is None else method
    search = checked_search(method, 1.0 if tol is None else tol, max_steps, progress=progress, bounded=True)
    flat, start, precision = checked_flat_map(f, start, holomorphic)
    x = constant(flat.to_vector(start))
    point = None if jacobian_at is None else constant(flat.to_vector(conformed(jacobian_at, flat.template)))
    if tol is None:
        search = dataclasses.replace(search, tol=RelativeTolerance(array_module(x).abs(x).max(), precision))
    result = method.search(constant(flat), x, point, search)
    if isinstance(method, Newton) and max_steps is None:
        result = method.after_damping(constant(flat), x, result, search)
    precondition = newton_for(method).precondition
    x = differentiable_where(
        result.converged, lambda f: with_derivative(f, result.state, precondition=precondition), flat
    )
    return result.with_fields(state=flat.to_tree(x))


def jacobian(f: Callable[[PyTree], PyTree], x: PyTree, *, holomorphic: bool = False) -> Array:
    """Returns the dense Jacobian of `f` at `x`, over the flattened leaves.

    holomorphic: as in `solve`. Without it a complex leaf counts as its real and then its imaginary part.

    >>> bj.fixedpoint.jacobian(lambda x: x**2, np.array([1.0, 3.0])).tolist()
    [[2.0, 0.0], [0.0, 6.0]]
    """
    flat, x, _ = checked_flat_map(f, x, holomorphic)
    return dense_jacobian(flat, flat.to_vector(x))


def spectrum(
    f: Callable[[PyTree], PyTree],
    x: PyTree,
    *,
    dense: bool | None = None,
    max_dimension: int = MAX_DIMENSION,
    holomorphic: bool = False,
    traceable: bool = True,
    noise: float = 0.0,
) -> Spectrum:
    """Returns the Spectrum of the Jacobian of `f` at `x`.

    dense: force the dense matrix (True) or the matrix-free route (False). By default it is dense up to 600 unknowns.
    max_dimension: the most Krylov vectors of the matrix-free route.
    holomorphic, traceable, noise: as in `solve`. With traceable=False the products with the Jacobian are differences,
        and the default is the matrix-free route, which needs fewer of them.

    >>> bj.fixedpoint.spectrum(lambda x: x**2, np.array([0.1, 1.0])).n_unstable
    1
    """
    if not _checked_traceable(traceable, noise):
        return spectrum_by_differences(f, x, noise, holomorphic, bool(dense), max_dimension)
    flat, x, _ = checked_flat_map(f, x, holomorphic)
    return flat_spectrum(flat, flat.to_vector(x), dense, max_dimension, with_modes=True)


def _checked_traceable(traceable: bool, noise: float) -> bool:
    if checked_noise(noise) and traceable:
        raise InputError("a map with noise has no exact Jacobian, so `noise` needs traceable=False")
    return traceable
