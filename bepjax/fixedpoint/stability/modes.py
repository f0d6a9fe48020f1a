"""Eigenvectors of a Jacobian, as states."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ...runtime import PyTree
from ..flat import Flattening

Eigenpair = tuple[complex, np.ndarray]

_STABLE_MODES = 6  # a spectrum has the modes of so many eigenvalues besides the unstable ones
_SMALLEST = 1e-3  # eigenvalues pile up at zero, where their directions mean nothing
_LEAST_WEIGHT = 0.03  # that is printed


class Mode:
    """An eigenvalue j of the Jacobian with its direction.

    eigenvalue: j.
    vector: the eigenvector v as a state, with J v = j v. It is computed when it is first read.
    weights: the share of |v|² that lies in each part of the state, largest first. They add up to 1.
    """

    def __init__(self, eigenvalue: complex, find_vector: Callable[[], PyTree]) -> None:
        self.eigenvalue, self._find_vector = complex(eigenvalue), find_vector

    @cached_property
    def vector(self) -> PyTree:
        return self._find_vector()

    @property
    def weights(self) -> dict[str, float]:
        squares = self._squares_by_part()
        return {name: squares[name] / sum(squares.values()) for name in sorted(squares, key=lambda n: -squares[n])}

    def _squares_by_part(self) -> dict[str, float]:
        return {
            jax.tree_util.keystr(path, simple=True, separator=".") or "state": float(np.sum(np.abs(leaf) ** 2))
            for path, leaf in jax.tree.leaves_with_path(self.vector)
        }

    def words_for(self, part: str) -> str:
        return part

    @property
    def heading(self) -> str:
        j = self.eigenvalue if abs(self.eigenvalue.imag) > 1e-7 * abs(self.eigenvalue) else self.eigenvalue.real
        return f"j = {j:.5g}, {'unstable' if j.real > 1 else 'stable'}"

    def __repr__(self) -> str:
        parts = (f"{w:.0%} {self.words_for(part)}" for part, w in self.weights.items() if w >= _LEAST_WEIGHT)
        return f"{self.heading}: {', '.join(parts)}"

    def __getstate__(self) -> dict[str, Any]:
        """The map may be no part of a pickle, so the vector is computed now."""
        return vars(self) | {"vector": self.vector, "_find_vector": None}


def leading(eigenvalues: np.ndarray) -> np.ndarray:
    """Return the positions of the unstable eigenvalues and of the next few, rightmost first."""
    order = np.lexsort((-eigenvalues.imag, -eigenvalues.real))
    return order[np.abs(eigenvalues[order]) > _SMALLEST][: np.sum(eigenvalues.real > 1) + _STABLE_MODES]


def dense_eigenpairs(matrix: np.ndarray, with_vectors: bool) -> tuple[np.ndarray, list[Eigenpair]]:
    """Return all eigenvalues, and if they are asked for, the leading ones with their eigenvectors."""
    if not with_vectors:
        return np.linalg.eigvals(matrix), []
    values, vectors = np.linalg.eig(matrix)
    return values, [(values[i], vectors[:, i].copy()) for i in leading(values)]


def as_state(form: Flattening, v: np.ndarray) -> PyTree:
    """Turn an eigenvector into a state, with a norm of 1 and with its largest entry real and positive.

    If real and imaginary parts are separate unknowns, a complex v is no state. Its real part then stands for the plane
    that v spans with its conjugate.
    """
    v = v / v[np.abs(v).round(12).argmax()]
    has_split_leaves = not form.holomorphic and any(like.dtype.kind == "c" for like in form.leaves)
    if has_split_leaves or not (form.holomorphic or np.abs(v.imag).max() > 1e-12):
        v = v.real
    return jax.tree.unflatten(form.structure, form.split(v / np.linalg.norm(v)))
