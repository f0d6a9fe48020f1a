"""The paper's hand-derived Jacobian, without automatic differentiation. It is a cross-check; no solver uses it.

The paper's closed forms are derivatives with respect to G, W, λ and M at the frequencies where the equations read
them, and many of those lie beyond the boxes. Here each such block is multiplied by the derivative of the tails, so
the result is the whole Jacobian of the map, with Σ_H, at any state. Kronecker deltas are sparse matrices.
"""

import numpy as np
from scipy import sparse

from bepjax.matsubara.axes import Axis, Plane, middle

from .numpy_map import CROSSED, NumpyMap


class Deltas:
    """Collects the terms  δ(row) value δ(column)  of a sparse matrix."""

    def __init__(self, rows: int, columns: int) -> None:
        self.matrix = sparse.csr_array((rows, columns), dtype=complex)

    def add(self, row: np.ndarray, column: np.ndarray, value: np.ndarray) -> None:
        row, column, value = (array.ravel() for array in np.broadcast_arrays(row, column, value))
        self.matrix += sparse.csr_array((value, (row, column)), shape=self.matrix.shape)


class _Blocks:
    """∂f/∂y, where y = (G, W, λ on their long axes, then the state itself), and ∂y/∂Ψ."""

    def __init__(self, f: NumpyMap, x: np.ndarray) -> None:
        self.f, self.grid, self.out = f, f.grid, f.positions
        self.state = f.split(x)
        self.full = f.continued(self.state)
        G, W, hedin = self.full
        self.W_column = G.size + np.arange(W.size).reshape(W.shape)
        self.hedin_column = G.size + W.size + np.arange(hedin.size).reshape(3, -1)
        self.state_column = G.size + W.size + hedin.size
        self.size, self.width = len(x), self.state_column + len(x)
        self.direct = Deltas(self.size, self.width)
        self.boson_weights = f.grid.transfer.weights[:, None] / f.beta

    def through_bubble(self, into: Deltas, row: np.ndarray, table: tuple, coefficient: np.ndarray) -> None:
        """δΠ/δG = factor × [δ_first G(second) + δ_second G(first)]"""
        factor, first, second = table
        into.add(row, first, factor * coefficient * self.full.G[second])
        into.add(row, second, factor * coefficient * self.full.G[first])

    def through_exchange(self, into: Deltas, row: np.ndarray, r: int, table: tuple, coefficient: np.ndarray) -> None:
        """δ∇/δW = λ δ λ  and  δ∇/δλ = δ W λ + λ W δ"""
        left, boson, right = table
        hedin, W = self.full.hedin[r].ravel(), self.full.W[r]
        into.add(row, self.W_column[r, boson], coefficient * hedin[left] * hedin[right])
        into.add(row, self.hedin_column[r, left], coefficient * W[boson] * hedin[right])
        into.add(row, self.hedin_column[r, right], coefficient * hedin[left] * W[boson])

    def sigma_rows(self) -> None:
        f, (G, W, hedin), row = self.f, self.full, self.out["sigma"]
        hartree_row = row if self.grid.is_point else self.out["sigma_hartree"]
        self.direct.add(hartree_row, np.arange(len(G)), f.U * Axis(len(G)).weights / f.beta)
        for r, factor, w, k in f.sigma_terms():
            boson, vertex, fermion = f.boson(w), f.hedin_at(w, k), f.fermion(k + w)
            weight, coupling = factor * self.boson_weights, hedin[r].ravel()[vertex]
            self.direct.add(row, self.W_column[r, boson], weight * coupling * G[fermion])
            self.direct.add(row, self.hedin_column[r, vertex], weight * W[r, boson] * G[fermion])
            self.direct.add(row, fermion, weight * (W[r, boson] * coupling - f.U_r[r]))

    def W_rows(self) -> None:
        """δf_W = f_W² δP for the inverted form, and U W δP + U P δW for the recursive one."""
        f, plane = self.f, Plane(self.grid.W, self.grid.bubble)
        U_r, P, vertex = f.U_r[:, None], f.polarization(self.full), f.hedin_at(*plane.indices)
        slope = (U_r / (1 - U_r * P)) ** 2 if f.dyson == "inverse" else U_r * (U_r + self.state["W_tilde"])
        if f.dyson == "recursive":
            self.direct.add(self.out["W_tilde"], self.state_column + self.out["W_tilde"], U_r * P)
        for r, bubble in enumerate(f.bubbles(self.full.G, plane)[:3]):
            row, weight = self.out["W_tilde"][r, :, None], slope[r, :, None] * self.grid.bubble_weights
            self.direct.add(row, self.hedin_column[r, vertex], weight * bubble)
            coefficient = weight * self.full.hedin[r].ravel()[vertex] / f.beta
            self.through_bubble(self.direct, row, f.bubble_at(*plane.indices, r == 2), coefficient)

    def hedin_rows(self) -> None:
        """δf_λ = (1/β) Σ (δΠ T + Π δT), for the crossed ∇ and the fixed Λ^U."""
        f, G = self.f, self.full.G
        for (_, feeds, reads, weights), (bubble, table) in zip(CROSSED, f.hedin_sums, strict=True):
            for (i, target), (j, r) in (
                (a, b) for a in enumerate(feeds) for b in enumerate(reads) if 3 not in (a[1], b[1])
            ):
                row, weight = self.out["hedin"][target, :, None, :], weights[i, j] * self.boson_weights
                self.through_bubble(self.direct, row, bubble, weight * f.exchange(self.full, r, table))
                self.through_exchange(self.direct, row, r, table, weight * bubble[0] * G[bubble[1]] * G[bubble[2]])
        if f.lambda_U is not None:
            self._hedin_through_bubble(self.out["hedin"], f.lambda_U * self.grid.vertex_weights[..., None])

    def _hedin_through_bubble(self, rows: np.ndarray, vertex: np.ndarray) -> None:
        m, k = Plane.of(*vertex.shape[1:3]).indices
        for r in range(3):
            table = self.f.bubble_at(m[..., None], k[..., None], r == 2)
            self.through_bubble(self.direct, rows[r, :, None, :], table, vertex[r] / self.f.beta)

    def M_rows(self) -> None:
        """δf_M = δT Π (T − M/2) + (T − M/2) Π δT − ½ (δM Π T + T Π δM) + terms in δΠ; and δf_λ through M."""
        f, plane, out = self.f, self.grid.M, self.out["M"]
        used, local = plane.cube_in_use, out - out.min()
        M = self.state["M"] * used
        lambda_U, T = f.irreducible_vertices(self.full, M)
        bubble = f.bubbles(self.full.G, plane) * plane.in_use

        d_lambda_U, d_exchange = Deltas(M.size, self.width), Deltas(M.size, self.width)
        d_lambda_U.add(local, self.state_column + out, used + 0.0)
        for (_, feeds, reads, weights), (position, inside), table in zip(
            CROSSED, f.M_crossings, f.M_exchanges, strict=True
        ):
            for (i, target), (j, r) in ((a, b) for a in enumerate(feeds) for b in enumerate(reads)):
                d_lambda_U.add(
                    local[target], self.state_column + out[r].ravel()[position], weights[i, j] * inside * used
                )
                if r < 3:
                    self.through_exchange(d_exchange, local[target], r, table, weights[i, j] * used)

        hedin_rows, into_hedin = middle(self.out["hedin"], *plane), Deltas(self.size, M.size)
        into_hedin.add(hedin_rows[:, :, None, :], local[:3], bubble[:3, :, :, None])
        self._hedin_through_bubble(hedin_rows, lambda_U)

        # Axes: r, ω, ν, ν″, ν′.
        row, left, right = out[:, :, :, None, :], local[..., None], local[:, :, None, :, :]
        Pi, half = bubble[:, :, None, :, None], T - M / 2
        into_M = Deltas(self.size, M.size)
        into_M.add(row, left, Pi * half[:, :, None])
        into_M.add(row, right, half[..., None] * Pi)
        own_column = self.state_column + out.min()
        self.direct.add(row, own_column + left, -Pi * T[:, :, None] / 2 * used[..., None])
        self.direct.add(row, own_column + right, -T[..., None] * Pi / 2 * used[:, None])
        coefficient = (half[..., None] * T[:, :, None] - T[..., None] * M[:, :, None] / 2) / f.beta
        m, k = plane.indices
        for r in range(4):
            table = f.bubble_at(m[:, :, None, None], k[:, None, :, None], r >= 2)
            self.through_bubble(self.direct, row[r], table, coefficient[r])
        self.direct.matrix += into_hedin.matrix @ d_lambda_U.matrix + into_M.matrix @ (
            d_lambda_U.matrix + d_exchange.matrix
        )

    def tails(self) -> sparse.csr_array:
        """∂y/∂Ψ: δG = G² (δΣ_H + δΣ̃), and the linear continuations of Σ̃, W and λ."""
        f, out, G = self.f, self.out, self.full.G
        into = Deltas(self.width, self.size)
        into.add(self.state_column + np.arange(self.size), np.arange(self.size), 1.0)
        into.add(np.arange(len(G)), out["sigma"][:, None], G**2 * f.sigma_tail)
        into.add(self.W_column[:, None, :], out["W_tilde"][..., None], f.W_tail)
        if not self.grid.is_point:
            into.add(np.arange(len(G)), out["sigma_hartree"], G**2)
        if f.scheme == "trilex":
            return into.matrix
        rows, box = self.hedin_column.reshape(self.full.hedin.shape), out["hedin"]
        into.add(rows[:, f.in_rows], box.reshape(3, -1)[:, f.box_position], 1.0 * f.in_box)
        into.add(rows[:, f.in_rows], box[:, :, :1], f.from_lower)
        into.add(rows[:, f.in_rows], box[:, np.arange(box.shape[1]), f.last, None], f.from_upper)
        if self.grid.is_point:
            return into.matrix
        i_omega, shifted, own, opposite = f.ward
        pair_level, outer = i_omega + 2 * (f.dmu - self.state["sigma_hartree"]), rows[:, ~f.in_rows]
        ward, sigma = Deltas(self.width, len(G)), Deltas(len(G), self.size)
        for row, column, value in (
            (outer[:2], shifted, -1 / i_omega),
            (outer[:2], own, 1 / i_omega),
            (outer[2], shifted, -1 / pair_level),
            (outer[2], opposite, -1 / pair_level),
        ):
            ward.add(row, column, value)
        sigma.add(np.arange(len(G)), out["sigma"][:, None], f.sigma_tail)
        into.add(outer[2], out["sigma_hartree"], 2 * (self.full.hedin[2, ~f.in_rows] - 1) / pair_level)
        return into.matrix + ward.matrix @ sigma.matrix


def analytic_jacobian(f: NumpyMap, x: np.ndarray, indices: np.ndarray | None = None) -> np.ndarray:
    """J at the flat state x, or its rows and columns `indices`."""
    blocks = _Blocks(f, x)
    blocks.sigma_rows()
    blocks.W_rows()
    if f.scheme != "trilex":
        blocks.hedin_rows()
    if f.scheme == "mbe":
        blocks.M_rows()
    kept = np.arange(len(x)) if indices is None else indices
    return (blocks.direct.matrix[kept] @ blocks.tails()[:, kept]).toarray()
