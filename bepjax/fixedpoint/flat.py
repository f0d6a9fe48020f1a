"""A map between pytrees, seen as a map between vectors."""

import dataclasses
import math
from collections.abc import Callable
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from ..runtime import (
    AnyArray,
    InputError,
    Module,
    PyTree,
    Scalar,
    array_module,
    make_room_for_code,
    on_host,
    require_x64,
)
from .parts import Parts
from .tolerance import precision_of
from .traits import Map, UsersMap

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


class Flattening(Module):
    """How a state becomes a vector. Unless it is `holomorphic`, a complex leaf becomes its real and imaginary parts."""

    leaves: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)
    structure: PyTreeDef = eqx.field(static=True)
    holomorphic: bool = eqx.field(static=True)

    @classmethod
    def of(cls, example: PyTree, holomorphic: bool) -> "Flattening":
        leaves, structure = jax.tree.flatten(example)
        if not leaves:
            raise InputError("the state has no entries")
        dtypes = (jnp.complex128 if holomorphic or jnp.iscomplexobj(leaf) else jnp.float64 for leaf in leaves)
        return cls(tuple(map(jax.ShapeDtypeStruct, map(np.shape, leaves), dtypes)), structure, holomorphic)

    @property
    def template(self) -> PyTree:
        return jax.tree.unflatten(self.structure, self.leaves)

    def joined(self, parts: list[AnyArray], xp: ModuleType = jnp) -> Array:
        """Join a state's leaves into a vector."""
        parts = [xp.asarray(part, like.dtype) for part, like in zip(parts, self.leaves, strict=True)]
        if not self.holomorphic:
            parts = [xp.stack([part.real, part.imag]) if xp.iscomplexobj(part) else part for part in parts]
        return xp.concatenate([xp.ravel(part) for part in parts])

    def split(self, x: AnyArray) -> list[Array]:
        """Split a vector into a state's leaves."""
        paired = [like.dtype.kind == "c" and not self.holomorphic for like in self.leaves]
        shapes = [
            jax.ShapeDtypeStruct((2, *like.shape), x.dtype) if pair else like
            for like, pair in zip(self.leaves, paired, strict=True)
        ]
        return [p[0] + 1j * p[1] if pair else p for p, pair in zip(unflatten(shapes, x), paired, strict=True)]

    def magnitudes(self, x: AnyArray) -> Array:
        """Return the absolute value of each of the state's entries, of which a complex one may be two entries of x."""
        xp = array_module(x)
        return xp.abs(x if self.holomorphic else xp.concatenate([xp.ravel(part) for part in self.split(x)]))

    def mismatch(self, image: PyTree) -> str | None:
        """Say how a map's output differs from its input in structure, shapes or kinds of numbers, if it does."""
        leaves, found = jax.tree.flatten(image)
        shapes, expected = ([leaf.shape for leaf in each] for each in (leaves, self.leaves))
        if (found, shapes) != (self.structure, expected):
            return (
                f"the map must return a state of the shape that it takes: it takes {self.structure} with shapes "
                f"{expected} and returns {found} with shapes {shapes}"
            )
        if any(leaf.dtype.kind == "c" != like.dtype.kind for leaf, like in zip(leaves, self.leaves, strict=True)):
            return "the map returns complex numbers where the state is real; give a complex state"
        return None


class FlatMap(Flattening):
    """x ↦ f(x) on vectors.

    If it is `scaled`, the vectors hold each leaf in its natural unit, so nothing depends on the user's units.
    """

    function: Map
    scaled: bool = eqx.field(static=True, default=False)

    def __call__(self, x: Array) -> Array:
        return self.to_vector(self.function(self.to_tree(x)))

    def _units(self) -> list[Scalar]:
        return jax.tree.leaves(self.function.natural_units())

    def to_vector(self, tree: PyTree) -> Array:
        parts = jax.tree.leaves(tree)
        if self.scaled:
            parts = [part * (1 / unit) for part, unit in zip(parts, self._units(), strict=True)]
        xp = array_module(parts)
        return jax.device_put(self.joined(parts, np)) if xp is np else self.joined(parts)

    def to_tree(self, x: AnyArray) -> PyTree:
        parts = self.split(x)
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
        xp, sizes = array_module(x, residual), self.magnitudes(residual)
        sizes = xp.where(xp.isfinite(sizes), sizes, np.inf)  # XLA's own maximum may drop a NaN
        if self.scaled:
            parts = unflatten(self.leaves, sizes) + unflatten(self.leaves, xp.abs(x))
            sizes, m = xp.stack([part.max() for part in parts]).reshape(2, -1)
            sizes = sizes / xp.clip((m / _LARGE) ** 2, 1, xp.maximum(m, 1))
        return xp.where(xp.all(sizes < np.inf), sizes.max(), np.nan)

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

    def preconditioner(self, x: Array) -> Callable[[Array], Array] | None:
        """Return the map's approximation to v ↦ (1 − J)⁻¹ v, if it has one."""
        apply = self.function.preconditioner(self.to_tree(x))
        return None if apply is None else (lambda v: self.to_vector(apply(self.to_tree(v))))


def flat_map(function: Callable, example: PyTree, holomorphic: bool) -> FlatMap:
    """Wrap a map of pytrees like `example`. Unless it is an Equinox module, trace it to find what it closes over."""
    require_x64()
    form = Flattening.of(example, holomorphic)
    if not isinstance(function, eqx.Module):
        state = jax.tree.unflatten(form.structure, [jnp.zeros(like.shape, like.dtype) for like in form.leaves])
        function = eqx.filter_closure_convert(function, state)
    return FlatMap(
        form.leaves, form.structure, holomorphic, function if isinstance(function, Map) else UsersMap(function)
    )


def checked_flat_map(function: Callable, start: PyTree, holomorphic: bool) -> tuple[FlatMap, PyTree, float]:
    """Wrap a user's map, and check that JAX can trace it and that its output is like its input.

    Also return the start in the form of that output, and the output's precision.
    """
    make_room_for_code()

    def traced(state: PyTree) -> tuple[FlatMap, PyTree]:
        try:
            flat = flat_map(function, state, holomorphic)
            return flat, eqx.filter_eval_shape(_call, flat.function, flat.template)
        except (TypeError, IndexError, AttributeError) as error:  # JAX's errors of tracing are of the first two kinds
            first_line = str(error).partition("\n")[0]
            raise InputError(
                f"JAX cannot trace the map ({type(error).__name__}: {first_line}). If it uses NumPy or calls another "
                "program, pass traceable=False to `solve` or `spectrum`"
            ) from error

    flat, image = traced(start)
    if flat.mismatch(image):
        flat, image = traced(start := conformed(start, image))
    if mismatch := flat.mismatch(image):
        raise InputError(mismatch)
    return flat, start, precision_of(image)


def conformed(state: PyTree, like: PyTree) -> PyTree:
    """Return the state with the structure, the shapes and the complex leaves of `like`, as p·like + state would have.

    If that is not possible, return it as it is.
    """

    def leaf(wanted: AnyArray, own: PyTree) -> AnyArray:
        xp = array_module(own)
        return xp.broadcast_to(xp.asarray(own) + (0j if wanted.dtype.kind == "c" else 0), wanted.shape)

    try:
        return jax.tree.map(leaf, like, state)
    except (ValueError, TypeError):
        return state


@eqx.filter_jit  # caches the trace
def _call(function: Callable, state: PyTree) -> PyTree:
    return jax.tree.map(jnp.asarray, function(state))
