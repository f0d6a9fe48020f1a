"""The update x + 𝒫 (f(x) − x), and the routes from a Jacobian to 𝒫."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...runtime import AnyArray, Flag, Module, Scalar, on_host
from ..flat import FlatMap
from ..loop import Step, Stepper
from ..stability.arnoldi import fixed_subspace, has_converged, linear_combination, map_on_threads, outer_subspace
from ..stability.dense import dense_jacobian
from ..stability.eigenvalues import DENSE_LIMIT, OUTER_RADIUS
from ..stability.operator import Operator
from ..stability.schur import Factors, Recipe, outer_part, stabilizer
from ..subspaces import whole_space

_GROWTH = 1.05
_TRACED_DIMENSION = 256
# Nonuniform mixing treats eigenvalues within these radii as zero: they are many, and badly conditioned.
_DENSE_RADIUS, _MATRIX_FREE_RADIUS = 0.3, 0.7


class Mixing(Stepper):
    """𝒫 = p + columnsᵀ rows. Without factors it is plain damping. With them it acts within the map's subspace."""

    p: Array | np.ndarray
    columns: AnyArray | None = None
    rows: AnyArray | None = None
    first_scale: AnyArray = eqx.field(default_factory=lambda: np.ones(()))  # a factor on 𝒫, which grows to 1

    def first_memory(self, x: Array) -> AnyArray:
        return self.first_scale

    def __call__(self, residual: AnyArray) -> AnyArray:
        if self.columns is None or self.rows is None:
            return self.p * residual
        correction = (self.rows @ residual) @ self.columns
        return self.p * residual + (correction if jnp.iscomplexobj(residual) else correction.real)

    def step(self, f: FlatMap, x: Array, residual: Array, memory: Array, tol: Array, workspace: None) -> Step:
        subspace = None if self.columns is None else f.function.symmetric_subspace()
        if subspace is None:
            x = x + memory * self(residual)
        else:
            x = subspace.expand(subspace.restrict(x) + memory * self(subspace.restrict(residual)))
        residual = f(x) - x
        return Step(x, residual, f.residual_norm(x, residual), jnp.minimum(_GROWTH * memory, 1))


class Stabilizer(NamedTuple):
    """The mixing 𝒫 and what it cost. Unless every outer eigenvalue was found (`complete`), `mixing` is of no use.

    `uniform_fallback` builds a uniform 𝒫 from the same eigenvectors, where `mixing` is nonuniform.
    """

    mixing: Mixing
    epsilon: Scalar
    evaluations: int
    complete: Flag
    uniform_fallback: Callable[[], Mixing] | None = None


def build_stabilizer(
    f: FlatMap, x: Array, indices: np.ndarray | None, recipe: Recipe, dense: bool | None, max_dimension: int
) -> Stabilizer:
    """Build 𝒫 for the Jacobian at x, or for its rows and columns `indices`.

    The iteration never leaves the map's symmetric subspace, so the eigenvalues outside it do not matter.
    """
    subspace = f.function.symmetric_subspace() or whole_space(len(x))
    coordinates = np.arange(len(subspace.kept)) if indices is None else np.flatnonzero(np.isin(subspace.kept, indices))
    dense = len(coordinates) <= DENSE_LIMIT if dense is None else dense
    recipe = recipe._replace(radius=_DENSE_RADIUS if dense else _MATRIX_FREE_RADIUS)
    if on_host(f, x):
        symmetric = subspace.expand(subspace.restrict(np.asarray(x))).astype(x.dtype)
        return _host_stabilizer(Operator(f, jax.device_put(symmetric), subspace, indices), recipe, dense, max_dimension)
    dimension = None if dense else min(max_dimension, _TRACED_DIMENSION)
    return _traced_stabilizer(_OnSubspace(f), subspace.restrict(x), coordinates, recipe, dimension)


def _host_stabilizer(operator: Operator, recipe: Recipe, dense: bool, max_dimension: int) -> Stabilizer:
    """Build 𝒫 from dense J, or from the right and left invariant subspaces of the outer j, by JVPs and VJPs."""
    right = left = None
    if dense:
        outer = outer_part(operator.dense(), recipe)
    else:
        search = operator.size, operator.dtype, OUTER_RADIUS if recipe.uniform else recipe.radius, max_dimension
        products = [operator.apply, operator.apply_adjoint][: 1 + recipe.commuting]
        spaces = map_on_threads(lambda apply: outer_subspace(apply, *search), products)
        if not all(space.complete for space in spaces):
            return Stabilizer(Mixing(np.zeros(())), 1.0, operator.products, False)
        right, left = spaces[0].basis, spaces[-1].basis.conj()
        outer = outer_part(
            spaces[0].matrix, recipe, (spaces[1].matrix, np.asarray(left @ right.T)) if recipe.commuting else None
        )
    subspace, basis = operator.subspace, operator.basis
    rows = _padded(linear_combination(outer.left, left) @ (basis.conj().T @ subspace.matrix()))

    def mixing(factors: Factors) -> Mixing:
        columns = _padded(linear_combination(factors.columns.T, right) @ basis[subspace.kept].T)
        return Mixing(np.asarray(factors.p, float), columns, rows)

    factors = outer.factors(recipe)
    uniform_fallback = (
        None if recipe.uniform else lambda: mixing(outer.factors(recipe._replace(uniform=True, c=recipe.c / 2)))
    )
    return Stabilizer(mixing(factors), factors.epsilon, operator.products, True, uniform_fallback)


def _padded(factor: np.ndarray) -> Array:
    """Pad with zero rows to one of a few ranks, since each rank is compiled. Short vectors can afford many rows."""
    step = max(min(128, 2**18 // factor.shape[1], factor.shape[1]), 8, 2 ** (len(factor).bit_length() - 2))
    missing = max(-len(factor) % step, step - len(factor))
    return jax.device_put(np.pad(factor.astype(complex), ((0, missing), (0, 0))))


class _OnSubspace(Module):
    f: FlatMap

    def __call__(self, y: Array) -> Array:
        subspace = self.f.function.symmetric_subspace()
        return self.f(y) if subspace is None else subspace.restrict(self.f(subspace.expand(y)))


def _traced_stabilizer(
    f: _OnSubspace, y: Array, coordinates: np.ndarray, recipe: Recipe, dimension: int | None
) -> Stabilizer:
    """Build 𝒫 with static shapes: from dense J, or from Krylov spaces of the given dimension."""
    if dimension is None:
        factors, complete = _factors_by_callback(recipe, dense_jacobian(f, y, coordinates, copies=5))
        columns, rows, products = factors.columns.T, factors.rows, len(coordinates)
    else:
        apply = jax.linearize(lambda part: f(y.at[coordinates].set(part))[coordinates], y[coordinates])[1]

        def apply_adjoint(v: Array) -> Array:
            return jax.linear_transpose(apply, v)(v.conj())[0].conj()

        right, matrix = fixed_subspace(jax.vmap(apply), len(coordinates), y.dtype, dimension)
        left: Array = right
        adjoint: tuple[Array, ...] = ()
        if recipe.commuting:
            left, left_matrix = fixed_subspace(jax.vmap(apply_adjoint), len(coordinates), y.dtype, dimension)
            adjoint = left_matrix, left.conj() @ right.T
        factors, complete = _factors_by_callback(recipe, matrix, *adjoint)
        columns, rows = factors.columns.T @ right, factors.rows @ left.conj()
        products = (1 + recipe.commuting) * len(right)
    wide = jnp.zeros((len(rows), len(y)), complex)
    mixing = Mixing(factors.p, wide.at[:, coordinates].set(columns), wide.at[:, coordinates].set(rows))  # type: ignore[arg-type]
    return Stabilizer(mixing, factors.epsilon, products, complete)


def _factors_by_callback(recipe: Recipe, matrix: Array, *adjoint: Array) -> tuple[Factors, Array]:
    """Compute the factors of 𝒫 in SciPy, padded to full rank. A Krylov `matrix` has its residual rows below."""
    size = matrix.shape[1]

    def padded(matrix: AnyArray, *adjoint: AnyArray) -> tuple[np.ndarray, ...]:
        matrix, complete = np.asarray(matrix), True
        factors = Factors(np.nan, np.zeros((size, 0)), np.zeros((0, size)), np.nan)
        if np.isfinite(matrix).all():
            pair = (np.asarray(adjoint[0])[:size], np.asarray(adjoint[1])) if adjoint else None
            factors, complete = stabilizer(matrix[:size], recipe, pair), len(matrix) == size or has_converged(matrix)
        missing = (0, size - len(factors.rows)), (0, 0)
        columns, rows = (np.pad(factor.astype(complex), missing) for factor in (factors.columns.T, factors.rows))
        return np.asarray(factors.p), columns.T, rows, np.asarray(factors.epsilon), np.asarray(complete)

    number, square = jax.ShapeDtypeStruct((), np.float64), jax.ShapeDtypeStruct((size, size), np.complex128)
    shapes = number, square, square, number, jax.ShapeDtypeStruct((), bool)
    *factors, complete = jax.pure_callback(padded, shapes, matrix, *adjoint, vmap_method="sequential")
    return Factors(*factors), complete
