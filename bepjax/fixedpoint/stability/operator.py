"""J = ∂f/∂x as an operator, in a basis that suits its symmetries."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from ...runtime import AnyArray, ArrayT, InputError, compiler_options, jitted, rarely_run
from ..flat import FlatMap
from ..subspaces import Subspace, whole_space
from .dense import require_finite, require_room_for_dense

_ROWS_AT_ONCE = 64
_MOST_RESTARTED = 600
_FEWEST_BY_PARTS = 400  # columns; fewer do not repay another compilation


@rarely_run
def _linearised(f: FlatMap, x: Array) -> Callable[[Array], Array]:
    return jax.linearize(f, x)[1]


def _product(linear: Callable[[Array], Array], v: Array, adjoint: bool) -> Array:
    return jax.linear_transpose(linear, v)(v.conj())[0].conj() if adjoint else linear(v)


def _compiled_product() -> Callable[..., Array]:
    return jitted(_product, compiler_options(), ("adjoint",))


@partial(jax.jit, static_argnames=("adjoint", "dtype"))
def _products(linear: Callable[[Array], Array], bases: list, rows: Array, adjoint: bool, dtype: np.dtype) -> Array:
    basis, dual = bases
    return (dual @ jax.vmap(lambda v: _product(linear, v, adjoint), 1, 1)((basis @ rows.T).astype(dtype))).T


class Operator:
    """J and J† on the rows of a matrix, compressed to a subspace, and to its entries `indices` if those are given.

    Complex conjugation with a reversal of all frequencies often commutes with J. If the map names that reversal and a
    probe confirms it, `basis` makes J a real matrix, and one complex product serves two real vectors.
    """

    def __init__(
        self, f: FlatMap, x: Array, subspace: Subspace | None, indices: np.ndarray | None, real: bool = True
    ) -> None:
        self._linear, self._state_dtype = _linearised(f, x), x.dtype
        self._parts = partial(f.jacobian_parts, x)
        self.subspace = subspace or whole_space(len(x))
        self._counts: list[int] = []  # a list, because two threads may count products at once
        self.dtype, self._paired = x.dtype, False
        partners = f.function.frequency_reversal()
        wanted = np.isin(self.subspace.kept, np.arange(len(x)) if indices is None else indices)
        self.coordinates = np.flatnonzero(wanted if partners is None else wanted & (partners[self.subspace.kept] >= 0))
        self.size = len(self.coordinates)
        columns = self.subspace.matrix()[:, self.coordinates]
        self._set_basis(columns @ sparse.diags_array(np.diff(columns.indptr) ** -0.5))
        if real and partners is not None and self.size:
            self._try_real_basis(partners)

    @property
    def products(self) -> int:
        return sum(self._counts)

    def _set_basis(self, basis: sparse.sparray) -> None:
        self.basis, self._dual = basis.tocsr(), basis.conj().T.tocsr()
        self._on_device: list = []

    def _try_real_basis(self, partners: np.ndarray) -> None:
        plain = self.basis
        self._set_basis((0.5 + 0.5j) * plain + (0.5 - 0.5j) * plain[partners.clip(0)] * (partners >= 0)[:, None])
        probe = self.apply(np.random.default_rng(0).standard_normal((1, self.size)))
        if np.abs(probe.imag).max() <= 1e-9 * np.abs(probe.real).max():
            self.dtype, self._paired = np.dtype(float), True
        else:
            self._set_basis(plain)

    def apply(self, rows: ArrayT, adjoint: bool = False) -> ArrayT:
        """Apply J or J† to each row. NumPy rows give NumPy rows, and rows on the device stay there."""
        xp = np if isinstance(rows, np.ndarray) else jnp
        if not self._paired:
            return self._each(rows, adjoint)
        half = (len(rows) + 1) // 2
        images = self._each(rows[:half] + 1j * rows[-half:], adjoint)
        return xp.concatenate([images.real[: len(rows) - half], images.imag])

    def apply_adjoint(self, rows: np.ndarray) -> np.ndarray:
        return self.apply(rows, adjoint=True)

    def _each(self, rows: AnyArray, adjoint: bool) -> Any:
        self._counts.append(len(rows))
        if not isinstance(rows, np.ndarray):
            from jax.experimental.sparse import BCOO  # slow to import, and not needed on a CPU

            self._on_device = self._on_device or [BCOO.from_scipy_sparse(part) for part in (self.basis, self._dual)]
            return _products(self._linear, self._on_device, rows, adjoint, self._state_dtype)
        images, product = [], _compiled_product()
        for part in np.array_split(rows, -(-len(rows) // _ROWS_AT_ONCE)):
            vectors = np.ascontiguousarray((self.basis @ part.T).T, self._state_dtype)
            images.append(self._dual @ np.stack([product(self._linear, v, adjoint) for v in vectors], axis=1))
        return require_finite(np.concatenate(images, axis=1).T)

    def dense(self) -> np.ndarray:
        require_room_for_dense(self.size, 80)
        if self.size >= _FEWEST_BY_PARTS and (parts := self._parts()) is not None:
            matrix = require_finite(parts.between(self._dual, self.basis))
            return matrix.real if self._paired else matrix
        starts = range(0, self.size, _ROWS_AT_ONCE)
        blocks = (np.eye(min(_ROWS_AT_ONCE, self.size - i), self.size, i, self.dtype) for i in starts)
        return np.concatenate([self.apply(block) for block in blocks]).T

    def diagonal_blocks(self, labels: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the coordinates and the matrix of each block of a block-diagonal J. It needs `real=False`.

        That takes one product for each column of the largest block.
        """
        labels = labels[self.coordinates]
        order = np.argsort(labels, kind="stable")
        members = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
        probes = np.zeros((max(map(len, members)), self.size), self.dtype)
        for block in members:
            probes[np.arange(len(block)), block] = 1
        images = self.apply(probes)
        return [(block, images[: len(block), block].T) for block in members]


def whole_eigenvector(
    f: FlatMap, x: Array, indices: np.ndarray | None, basis: sparse.sparray, j: complex, coordinates: np.ndarray
) -> np.ndarray:
    """Complete an eigenvector v of J's block on the columns of `basis` to one of J, or of its entries `indices`.

    J is block triangular, so J v has a part outside that block. With P the projector on the outside, the eigenvector
    is v + c, where (j − P J) c = P J v.
    """
    linear, dual, v = _linearised(f, x), basis.conj().T, basis @ coordinates + 0j
    product = _compiled_product()
    kept = 1 if indices is None else np.isin(np.arange(len(x)), indices)

    def outside_image(c: np.ndarray) -> np.ndarray:
        parts = ((1, c),) if x.dtype.kind == "c" else ((1, c.real), (1j, c.imag))
        image = kept * sum(factor * np.asarray(product(linear, part, False)) for factor, part in parts)
        return image - basis @ (dual @ image)

    shifted = LinearOperator((len(x), len(x)), lambda c: j * c - outside_image(c), dtype=complex)
    correction, failed = gmres(shifted, outside_image(v), rtol=1e-9, atol=1e-9, restart=_MOST_RESTARTED, maxiter=5)
    if failed:
        raise InputError(f"the eigenvector of j = {j:.5g} was not found, as j may be a defective eigenvalue")
    return v + correction
