"""A map between pytrees, seen as a map between vectors."""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from .arguments import require_x64
from .errors import InputError
from .module import Module
from .parts import Parts
from .tracing import array_module, on_host
from .traits import Map, UsersMap
from .types import AnyArray, PyTree, Scalar

_LARGE = 3000  # natural units; below this, rounding leaves a residual under 10⁻⁹


def flatten(tree: PyTree) -> Array:
    xp = array_module(tree)
    vector = xp.concatenate([xp.ravel(xp.asarray(leaf)) for leaf in jax.tree.leaves(tree)])
    return jax.device_put(vector) if xp is np else vector


def unflatten(like: PyTree, vector: AnyArray) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    parts, offset = [], 0
    for leaf in leaves:
        size = math.prod(leaf.shape)
        parts.append(vector[offset : offset + size].reshape(leaf.shape))
        offset += size
    return jax.tree.unflatten(structure, parts)


class FlatMap(Module):
    """x ↦ f(x) on vectors. Unless f is holomorphic, a complex leaf becomes its real and its imaginary part.

    If it is `scaled`, the vectors hold each leaf in its natural unit, so nothing depends on the user's units.
    """

    function: Map
    leaves: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)
    structure: PyTreeDef = eqx.field(static=True)
    holomorphic: bool = eqx.field(static=True)
    scaled: bool = eqx.field(static=True, default=False)

    def __call__(self, x: Array) -> Array:
        return self.to_vector(self.function(self.to_tree(x)))

    def _units(self) -> list[Scalar]:
        return jax.tree.leaves(self.function.natural_units())

    def to_vector(self, tree: PyTree) -> Array:
        parts = [jnp.asarray(leaf, like.dtype) for leaf, like in zip(jax.tree.leaves(tree), self.leaves, strict=True)]
        if self.scaled:
            parts = [part * (1 / unit) for part, unit in zip(parts, self._units(), strict=True)]
        if not self.holomorphic:
            parts = [jnp.stack([part.real, part.imag]) if jnp.iscomplexobj(part) else part for part in parts]
        return flatten(parts)

    def to_tree(self, x: AnyArray) -> PyTree:
        split = [like.dtype.kind == "c" and not self.holomorphic for like in self.leaves]
        shapes = [
            jax.ShapeDtypeStruct((2, *like.shape), x.dtype) if pair else like
            for like, pair in zip(self.leaves, split, strict=True)
        ]
        parts = [p[0] + 1j * p[1] if pair else p for p, pair in zip(unflatten(shapes, x), split, strict=True)]
        if self.scaled:
            parts = [part * unit for part, unit in zip(parts, self._units(), strict=True)]
        return jax.tree.unflatten(self.structure, parts)

    def in_natural_units(self) -> tuple["FlatMap", Scalar]:
        """Return the same map on the vectors x / units, and those units."""
        if self.scaled or not (units := self._units()):
            return self, 1.0
        xp = array_module(units)
        rows = [xp.full(math.prod(like.shape), unit) for like, unit in zip(self.leaves, units, strict=True)]
        return dataclasses.replace(self, scaled=True), xp.concatenate(rows)

    def residual_norm(self, x: Array, residual: Array) -> Array:
        """Return max |f(x) − x|, which is compared with the tolerance, or NaN if any entry is not finite.

        Beside a pole an array grows large, and its rounding error grows as the square. So in natural units the
        residual of an array whose largest entry is m > 3000 is divided by (m/3000)², and at most by m.
        """
        sizes = jnp.where(jnp.isfinite(residual), jnp.abs(residual), jnp.inf)  # XLA's own maximum may drop a NaN
        if self.scaled:
            parts = unflatten(self.leaves, sizes) + unflatten(self.leaves, jnp.abs(x))
            sizes, m = jnp.stack([part.max() for part in parts]).reshape(2, -1)
            sizes = jnp.where(m > _LARGE, sizes / jnp.minimum((m / _LARGE) ** 2, m), sizes)
        return jnp.where(jnp.all(sizes < jnp.inf), sizes.max(), jnp.nan)

    @property
    def reduced(self) -> "FlatMap | None":
        smaller = self.function.reduced()
        return None if smaller is None else flat_map(smaller, smaller.template(), True)

    def jacobian_parts(self, x: Array) -> Parts | None:
        """Build the Jacobian from the structure of a holomorphic map. Return None if it has none, or under jit."""
        if not on_host(self, x):
            return None
        plain = dataclasses.replace(self, scaled=False)
        units = plain.in_natural_units()[1] if self.scaled else 1.0
        parts = self.function.jacobian_parts(plain.to_tree(np.asarray(x) * units))
        return parts.in_units(np.asarray(units)) if parts and self.scaled else parts

    def admissible(self, x: Array) -> Array:
        return jnp.asarray(self.function.admissible(self.to_tree(x)), bool)

    def preconditioner(self, x: Array) -> Callable[[Array], Array]:
        """Return the map's approximation to v ↦ (1 − J)⁻¹ v, or the identity if it has none."""
        apply = self.function.preconditioner(self.to_tree(x))
        return (lambda v: v) if apply is None else (lambda v: self.to_vector(apply(self.to_tree(v))))


def flat_map(function: Callable, example: PyTree, holomorphic: bool) -> FlatMap:
    """Wrap a map of pytrees like `example`. Unless it is an Equinox module, trace it to find what it closes over."""
    require_x64()
    leaves, structure = jax.tree.flatten(example)
    if not leaves:
        raise InputError("the state has no entries")
    likes = tuple(
        jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.complex128 if holomorphic or jnp.iscomplexobj(leaf) else jnp.float64)
        for leaf in leaves
    )
    if not isinstance(function, eqx.Module):
        state = jax.tree.unflatten(structure, [jnp.zeros(like.shape, like.dtype) for like in likes])
        function = eqx.filter_closure_convert(function, state)
    return FlatMap(function if isinstance(function, Map) else UsersMap(function), likes, structure, holomorphic)


def checked_flat_map(function: Callable, example: PyTree, holomorphic: bool) -> FlatMap:
    """Wrap a user's map, and check that its output has the structure, shapes and kinds of numbers of its input."""
    flat = flat_map(function, example, holomorphic)
    likes, structure = flat.leaves, flat.structure
    state = jax.tree.unflatten(structure, likes)
    leaves, found = jax.tree.flatten(eqx.filter_eval_shape(_call, flat.function, state))
    if found != structure or [leaf.shape for leaf in leaves] != [like.shape for like in likes]:
        raise InputError(
            f"the map must return a state of the shape that it takes: it takes {structure} with shapes "
            f"{[like.shape for like in likes]} and returns {found} with shapes {[leaf.shape for leaf in leaves]}"
        )
    if any(leaf.dtype.kind == "c" and like.dtype.kind != "c" for leaf, like in zip(leaves, likes, strict=True)):
        raise InputError("the map returns complex numbers where the state is real; give a complex state")
    return flat


@eqx.filter_jit  # caches the trace
def _call(function: Callable, state: PyTree) -> PyTree:
    return jax.tree.map(jnp.asarray, function(state))
