"""f[Ψ] in vectorised NumPy, written the way the paper states it: T is built on the whole (ω, ν″, ν) grid.

It shares the boxes, the summation weights and the fixed vertex with bepjax, and none of the code of its equations.
All index tables are made once, outside the map.
"""

from typing import NamedTuple

import numpy as np

import bepjax as bj
from bepjax.equations.local.symmetry import positions
from bepjax.matsubara.axes import Plane, middle

BARE = np.array([-1.0, 1.0, -2.0])

# T_r = Λ^U_r + Σ weight × (∇ − U) of a crossed channel. Each entry: the map to that channel's frequencies, the
# channels r that it feeds, the channels that it reads, and the weights [r, read].
CROSSED = (
    (lambda m, k, q: (k - q, m + q, q), (0, 1), (0, 1), np.array([[-0.5, -1.5], [-0.5, 0.5]])),
    (lambda m, k, q: (m + k + q + 1, -m - q - 1, -q - 1), (0, 1), (2, 3), np.array([[0.5, 1.5], [-0.5, 0.5]])),
    (lambda m, k, q: (m + k + q + 1, -k - 1, -q - 1), (2, 3), (0, 1), np.array([[0.5, -1.5], [-0.5, -0.5]])),
    (lambda m, k, q: (q - k, m + k, -q - 1), (2, 3), (0, 1), np.array([[0.5, -1.5], [0.5, 0.5]])),
)


class Continued(NamedTuple):
    """A state on the long axes: G over ν, W over (r, ω) and λ over (r, ω, ν)."""

    G: np.ndarray
    W: np.ndarray
    hedin: np.ndarray


class NumpyMap:
    """Call it with a flat state."""

    def __init__(self, problem: bj.Problem) -> None:
        equations, vertex = problem.equations, problem.fixed_vertex
        if vertex.outer_sigma is not None:
            raise ValueError("the NumPy map takes no measured data")
        self.grid = grid = equations.grid
        self.scheme, self.dyson, self.sigma_form = problem.scheme, equations.dyson, equations.self_energy
        self.U, self.beta, self.dmu = float(problem.model.U), float(problem.model.beta), complex(equations.dmu)
        self.U_r = self.U * BARE
        self.G0_inverse = np.asarray(equations.G0_inverse)
        self.positions = positions(grid, equations.iterated)
        self.lambda_U = None if vertex.lambda_U is None else np.asarray(vertex.lambda_U)[:3]
        self.lambda_tilde = 0 if vertex.lambda_tilde is None else np.asarray(vertex.lambda_tilde)
        self.sigma_tail = np.asarray(grid.G.resampled(np.eye(grid.sigma.size)))
        self.W_tail = np.asarray(grid.transfer.resampled(np.eye(grid.W.size)))
        self.m, self.k = np.broadcast_arrays(grid.transfer.indices[:, None], grid.G.indices)
        self.fixed_hedin = None
        if self.scheme == "trilex":
            exact = problem.vertex == "exact"
            self.fixed_hedin = np.asarray(problem.model.hedin(self.m, self.k)) if exact else np.ones((3, *self.m.shape))
        self._hedin_tables()
        # The λ equation sums over the frequency ω′ of the exchanged boson; each crossing solves for ν″ from it.
        m, k = (index[:, None, :] for index in np.broadcast_arrays(*grid.hedin.indices))
        w = grid.transfer.indices[None, :, None]
        summed = (w + k, w - m - k - 1, w - m - k - 1, k - w)
        self.hedin_sums = [
            (self.bubble_at(m, inner, pp=i >= 2), self.exchange_at(*crossed[0](m, inner, k)))
            for i, (inner, crossed) in enumerate(zip(summed, CROSSED, strict=True))
        ]
        self.M_exchanges = [self.exchange_at(*crossed[0](*grid.M.cube)) for crossed in CROSSED]
        self.M_crossings = [self.M_at(*crossed[0](*grid.M.cube)) for crossed in CROSSED]

    def fermion(self, k: np.ndarray) -> np.ndarray:
        return np.clip(k + self.grid.G.size // 2, 0, self.grid.G.size - 1)

    def boson(self, m: np.ndarray) -> np.ndarray:
        return np.clip(m + self.grid.transfer.size // 2, 0, self.grid.transfer.size - 1)

    def hedin_at(self, m: np.ndarray, k: np.ndarray) -> np.ndarray:
        return self.boson(m) * self.grid.G.size + self.fermion(k)

    def bubble_at(self, m: np.ndarray, k: np.ndarray, pp: bool) -> tuple[float, np.ndarray, np.ndarray]:
        """Π = factor × G[first] × G[second]"""
        first, second = np.broadcast_arrays(self.fermion(-k - 1 if pp else k), self.fermion(k + m))
        return 0.5 if pp else -1.0, first, second

    def exchange_at(self, m: np.ndarray, k: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, ...]:
        """∇ = λ[left] W[boson] λ[right]"""
        return tuple(np.broadcast_arrays(self.hedin_at(m, k), self.boson(m), self.hedin_at(m, q)))

    def M_at(self, m: np.ndarray, k: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        m, k, q = (index * (not self.grid.is_point) for index in np.broadcast_arrays(m, k, q))
        (row, left, first), (_, right, second) = self.grid.M.slot(m, k), self.grid.M.slot(m, q)
        return (row * self.grid.M.fermions.size + left) * self.grid.M.fermions.size + right, first & second

    def _hedin_tables(self) -> None:
        plane = self.grid.hedin
        self.in_rows = plane.bosons.holds(self.m[:, 0])
        m, k = self.m[self.in_rows], self.k[self.in_rows]
        row, column, self.in_box = plane.slot(m, k)
        self.box_position, self.last = row * plane.shape[1] + column, plane.shape[1] - 1 - m[:, 0] % 2
        x, edge = 2.0 * k + 1 + m, np.maximum(self.last[:, None], 1.0)
        even = ~self.in_box * (edge**2 - m**2) / np.where(self.in_box, 1, x**2 - m**2)
        self.from_lower, self.from_upper = even * (1 - x / edge) / 2, even * (1 + x / edge) / 2
        m, k = self.m[~self.in_rows], self.k[~self.in_rows]
        self.ward = 2j * np.pi / self.beta * m[:, :1], self.fermion(k + m), self.fermion(k), self.fermion(-k - 1)

    def split(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return {name: x[position] for name, position in self.positions.items()}

    def continued(self, state: dict[str, np.ndarray]) -> Continued:
        sigma, hartree = state["sigma"] @ self.sigma_tail, state.get("sigma_hartree", 0)
        G, W = 1 / (self.G0_inverse - hartree - sigma), self.U_r[:, None] + state["W_tilde"] @ self.W_tail
        if self.fixed_hedin is not None:
            return Continued(G, W, self.fixed_hedin)
        box, hedin = state["hedin"], np.empty((3, *self.m.shape), complex)
        lower, upper = box[:, :, 0] - 1, box[:, np.arange(box.shape[1]), self.last] - 1
        tail = 1 + lower[..., None] * self.from_lower + upper[..., None] * self.from_upper
        hedin[:, self.in_rows] = np.where(self.in_box, box.reshape(3, -1)[:, self.box_position], tail)
        i_omega, shifted, own, opposite = self.ward
        hedin[:2, ~self.in_rows] = 1 - (sigma[shifted] - sigma[own]) / i_omega
        hedin[2, ~self.in_rows] = 1 - (sigma[shifted] + sigma[opposite]) / (i_omega + 2 * (self.dmu - hartree))
        return Continued(G, W, hedin)

    def bubbles(self, G: np.ndarray, plane: Plane) -> np.ndarray:
        """Π_r / β on a centred box, r = c, m, s, t."""
        tables = (self.bubble_at(*plane.indices, pp) for pp in (False, True))
        return np.array([factor * G[first] * G[second] / self.beta for factor, first, second in tables])[[0, 0, 1, 1]]

    def exchange(self, full: Continued, r: int, table: tuple[np.ndarray, ...]) -> np.ndarray:
        """∇_r − U_r"""
        left, boson, right = table
        hedin = full.hedin[r].ravel()
        return hedin.take(left) * full.W[r].take(boson) * hedin.take(right) - self.U_r[r]

    def polarization(self, full: Continued) -> np.ndarray:
        plane = Plane(self.grid.W, self.grid.bubble)
        hedin = full.hedin.reshape(3, -1)[:, self.hedin_at(*plane.indices)]
        return np.sum(hedin * self.bubbles(full.G, plane)[:3] * self.grid.bubble_weights, axis=-1)

    def sigma_terms(self) -> list[tuple[int, float, np.ndarray, np.ndarray]]:
        """Σ̃(ν) = Σ_terms Σ_ω′ factor × (W_r(ω′) λ_r(ω′, k) − U_r) G(k + ω′) / β, as (r, factor, ω′, k)."""
        w, k = np.broadcast_arrays(self.grid.transfer.indices[:, None], self.grid.sigma.indices)
        shares = {"cm": {0: 0.5, 1: 0.5}, "c": {0: 1.0}, "m": {1: 1.0}, "s": {2: -0.5}}[self.sigma_form]
        return [(r, factor, w, -k - 1 if r == 2 else k) for r, factor in shares.items()]

    def irreducible_vertices(self, full: Continued, M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Λ^U and T on M's box."""
        lambda_U, exchange = M + self.lambda_tilde, np.zeros_like(M)
        for (_, feeds, reads, weights), (position, inside), table in zip(
            CROSSED, self.M_crossings, self.M_exchanges, strict=True
        ):
            for column, r in enumerate(reads):
                share = weights[:, column, None, None, None]
                lambda_U[list(feeds)] += share * (M[r].ravel().take(position) * inside)
                if r < 3:
                    exchange[list(feeds)] += share * self.exchange(full, r, table)
        used = self.grid.M.cube_in_use
        return lambda_U * used, (lambda_U + exchange) * used

    def __call__(self, x: np.ndarray) -> np.ndarray:
        grid, state = self.grid, self.split(x)
        full = self.continued(state)
        G, boson_weights = full.G, grid.transfer.weights[:, None] / self.beta
        hartree = self.U * np.sum(G * grid.G.weights) / self.beta
        sigma = 0
        for r, factor, w, k in self.sigma_terms():
            vertex = full.W[r, self.boson(w)] * full.hedin[r].ravel()[self.hedin_at(w, k)] - self.U_r[r]
            sigma += factor * np.sum(boson_weights * vertex * G[self.fermion(k + w)], axis=0)
        U_r, P = self.U_r[:, None], self.polarization(full)
        W = U_r / (1 - U_r * P) if self.dyson == "inverse" else U_r + U_r * P * (U_r + state["W_tilde"])
        parts = [sigma + hartree, W - U_r] if grid.is_point else [hartree, sigma, W - U_r]
        if self.scheme != "trilex":
            parts.append(self._hedin_equation(full, boson_weights))
        if self.scheme == "mbe":
            M = state["M"] * grid.M.cube_in_use
            lambda_U, T = self.irreducible_vertices(full, M)
            bubble = self.bubbles(G, grid.M) * grid.M.in_use
            middle(parts[-1], *grid.M)[...] += np.einsum("rwk,rwkn->rwn", bubble[:3], lambda_U[:3])
            bubble = bubble[:, :, None, :]
            parts.append(((T - M / 2) * bubble) @ T - (T * bubble) @ M / 2)
        return np.concatenate([np.ravel(part) for part in parts])

    def _hedin_equation(self, full: Continued, boson_weights: np.ndarray) -> np.ndarray:
        hedin = np.ones((3, *self.grid.hedin), complex)
        for (_, feeds, reads, weights), ((factor, first, second), table) in zip(CROSSED, self.hedin_sums, strict=True):
            bubble = factor * boson_weights * full.G.take(first) * full.G.take(second)
            for column, r in enumerate(reads[:1] if 3 in reads else reads):
                summed = np.einsum("wkn,wkn->wn", bubble, self.exchange(full, r, table))
                for row, target in enumerate(feeds[:1] if 3 in feeds else feeds):
                    hedin[target] += weights[row, column] * summed
        if self.lambda_U is not None:
            bubble = self.bubbles(full.G, self.grid.vertex_sum)[:3] * self.grid.vertex_weights
            hedin += np.einsum("rwk,rwkn->rwn", bubble, self.lambda_U)
        return hedin
