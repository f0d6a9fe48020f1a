"""The stabilization matrix 𝒫 from the Schur form J = Z T Z†, with SciPy on the host.

𝒫 differs from a multiple of 1 only on the outer eigenvalues, so it is returned as p + columns @ rows.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, rsf2csf, schur
from scipy.linalg.lapack import ztrexc, ztrsen, ztrsyl
from scipy.sparse.csgraph import connected_components

from .eigenvalues import distance_from_instability, largest_steps

_SLOW_SPIRAL = 0.3
_DEGENERATE = 1e-3  # relative to the distance from Re j = 1


class Recipe(NamedTuple):
    """Which 𝒫 to build. In nonuniform mixing, the eigenvalues within `radius` all get the p of j = 0."""

    c: float
    uniform: bool
    commuting: bool
    rotate: bool
    radius: float = 0.0

    def steps(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Return p_α = c Re 2/(1 − j_α).

        A real p shrinks an error by at best |sin arg(1 − j)| a step. Where that is too slow, `rotate` drops the Re.
        """
        gap = 1 - eigenvalues
        spirals = self.rotate & (np.abs(gap.real) < _SLOW_SPIRAL * np.abs(gap))
        return self.c * np.where(spirals, 2 / np.where(spirals, gap, 1), largest_steps(eigenvalues))

    def selects(self, eigenvalues: np.ndarray) -> np.ndarray:
        return eigenvalues.real > 1 if self.uniform else np.abs(eigenvalues) > self.radius


class Factors(NamedTuple):
    p: float
    columns: np.ndarray
    rows: np.ndarray
    epsilon: float


class OuterBlock(NamedTuple):
    """The selected eigenvalues of J = Z T Z†: their block T₁₁, its right vectors Z₁, and the rows dual to those."""

    eigenvalues: np.ndarray  # selected or not
    block: np.ndarray
    right: np.ndarray
    left: np.ndarray

    def factors(self, recipe: Recipe) -> Factors:
        """Factor 𝒫 = p + Z₁ (p(T₁₁) − p) left, which is p_α on each selected eigenvalue, and p elsewhere."""
        p = min(1.0, recipe.c * (np.abs(largest_steps(self.eigenvalues)).min(initial=2.0) if recipe.uniform else 2.0))
        selected, unit = np.diag(self.block), np.eye(len(self.block))
        if not recipe.commuting or len(selected) == 0:
            mixing = np.diag(p * np.sign(1 - selected.real) if recipe.uniform else recipe.steps(selected))
        elif recipe.uniform:
            mixing = p * (unit - 2 * _unstable_projector(self.block))
        else:
            mixing = _commuting_mixing(self.block, recipe)
        return Factors(
            p, self.right @ (mixing - p * unit), self.left, float(distance_from_instability(self.eigenvalues))
        )


def outer_part(matrix: np.ndarray, recipe: Recipe, adjoint: tuple[np.ndarray, np.ndarray] | None = None) -> OuterBlock:
    """Split the eigenvalues that `recipe` selects off the Schur form of `matrix`.

    If 𝒫 commutes with J, left = Z₁† − X Z₂† with T₁₁ X − X T₂₂ = −T₁₂. Otherwise left = Z₁†, so 𝒫 = Z D Z†.
    If `matrix` is J on a Krylov basis Q, `adjoint` holds J† on its own basis Q′ and the overlap Q′† Q, and `left`
    refers to Q′.
    """
    T, Z = _complex_schur(matrix)
    eigenvalues = np.diag(T).copy()
    T, Z, count = _selected_first(T, Z, recipe.selects(eigenvalues))
    right = Z[:, :count]
    if count == 0:
        left = np.zeros((0, len(T if adjoint is None else adjoint[0])), complex)
    elif not recipe.commuting:
        left = right.conj().T
    elif adjoint is not None:
        left = _dual_basis(right, np.diag(T)[:count], *adjoint)
    else:
        left = _projecting_rows(T, Z, count)
    return OuterBlock(eigenvalues, T[:count, :count], right, left)


def stabilizer(matrix: np.ndarray, recipe: Recipe, adjoint: tuple[np.ndarray, np.ndarray] | None = None) -> Factors:
    """Return the factors of 𝒫 for J = `matrix`."""
    return outer_part(matrix, recipe, adjoint).factors(recipe)


def _projecting_rows(T: np.ndarray, Z: np.ndarray, count: int) -> np.ndarray:
    return Z[:, :count].conj().T - _sylvester(T, count, -T[:count, count:]) @ Z[:, count:].conj().T


def _unstable_projector(T: np.ndarray) -> np.ndarray:
    T, Z, count = _selected_first(T.copy(), np.eye(len(T), dtype=complex), np.diag(T).real > 1)
    return Z[:, :count] @ _projecting_rows(T, Z, count)


def _complex_schur(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    T, Z = schur(matrix)
    return (T, Z) if np.iscomplexobj(matrix) else rsf2csf(T, Z)


def _selected_first(T: np.ndarray, Z: np.ndarray, selected: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    T, Z, *_ = ztrsen(selected.astype(np.int32), T, Z, job="N", overwrite_t=1, overwrite_q=1)
    return T, Z, int(selected.sum())


def _sylvester(T: np.ndarray, split: int, right_side: np.ndarray) -> np.ndarray:
    """Solve T₁₁ X − X T₂₂ = right_side, where T₁₁ is the first `split` rows and columns."""
    if right_side.size == 0:
        return right_side
    X, scale, _ = ztrsyl(T[:split, :split], T[split:, split:], right_side, isgn=-1)
    return X / scale


def _dual_basis(right: np.ndarray, eigenvalues: np.ndarray, adjoint: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """Return rows L that span the left invariant subspace of `eigenvalues`, with L (overlap @ right) = 1."""
    T, Z = _complex_schur(adjoint)
    distance = np.abs(np.diag(T).conj()[:, None] - eigenvalues).min(axis=1)
    T, Z, count = _selected_first(T, Z, np.isin(np.arange(len(T)), np.argsort(distance)[: len(eigenvalues)]))
    left = Z[:, :count].conj().T
    return np.linalg.pinv(left @ overlap @ right) @ left


def _commuting_mixing(T: np.ndarray, recipe: Recipe) -> np.ndarray:
    """Find the matrix ℳ with [ℳ, T] = 0 and eigenvalues p_α, by the block Parlett recurrence.

    Nearly equal eigenvalues share one block and one p, so nothing is divided by their difference.
    """
    values = np.diag(T)
    margin = np.abs(1 - values.real)
    _, labels = connected_components(np.abs(values[:, None] - values) <= _DEGENERATE * np.minimum.outer(margin, margin))
    order, Z = list(labels), np.eye(len(T), dtype=complex)
    for position, label in enumerate(np.sort(labels)):
        if (found := order.index(label, position)) != position:
            T, Z, _ = ztrexc(T, Z, found + 1, position + 1)
            order.insert(position, order.pop(found))
    sizes = np.bincount(labels)
    ends = np.cumsum(sizes)
    steps = recipe.steps(np.diag(T))
    mixing = block_diag(*(steps[end - n : end].mean() * np.eye(n) for n, end in zip(sizes, ends, strict=True))) + 0j
    for start, end in zip(ends[:-1], ends[1:], strict=True):
        coupling = T[:start, start:end]
        right_side = mixing[:start, :start] @ coupling - coupling * mixing[start, start]
        mixing[:start, start:end] = _sylvester(T[:end, :end], start, right_side)
    return Z @ mixing @ Z.conj().T
