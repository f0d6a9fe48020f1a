"""The Jacobian of SBE and MBE, from `jax.jacfwd` of the map's stages.

Plain jacfwd spends a whole pass through the map on each column. Only Σ needs that. The rest has structure:

- The tails of λ, the polarization and the ladders act on each (r, ω) apart, so one tangent serves every such block.
- The equations for Σ and λ are sums over an exchanged boson, and each of its terms reads one row of W and of λ.
- Crossing only moves entries, so the tables of the grid say to which row each one belongs.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from ...fixedpoint.parts import Block, Parts
from ...matsubara.axes import middle
from ...matsubara.channels import mix_crossed
from ...matsubara.grid import Grid
from ...runtime import PyTree, Scalar, in_batches, often_run
from ..terms import gathered_exchange, gathered_M
from .map import Extended, LocalMap, bethe_salpeter, bosonic_dyson, hedin_from_exchange, hedin_from_vertex, self_energy
from .state import State
from .symmetry import positions


def _slope(function: Callable, *shape: int) -> PyTree:
    """Differentiate at zero, in an argument of this shape. If that is broadcast, each block gets its column at once."""
    return jax.jacfwd(function, holomorphic=True)(jnp.zeros(shape, complex))


@often_run
def _slopes(equations: LocalMap, state: State) -> dict[str, PyTree]:
    grid, extended = equations.grid, equations.extended(state)

    def moved(**changes: Array) -> State:
        return dataclasses.replace(state, **{name: getattr(state, name) + each for name, each in changes.items()})

    def continued(change: Array) -> tuple[Array, Array]:
        new = equations.extended(moved(hedin=change))
        return new.leg_hedin, bosonic_dyson(new.polarization, state.W_tilde, equations.U, equations.dyson)

    legs, W_by_hedin = _slope(continued, grid.hedin.fermions.size)
    W_tails = _slope(lambda change: equations.extended(moved(W_tilde=change)).W, grid.W.size)
    by_W, by_hedin = _boson_slopes(equations, extended, legs)
    slopes = {
        "by_sigma": _slope(lambda x: equations(moved(sigma_hartree=x[0], sigma=x[1:])).flatten(), 1 + grid.sigma.size),
        "W_by_W": _slope(
            lambda x: bosonic_dyson(extended.polarization, state.W_tilde + x, equations.U, equations.dyson)
        ),
        "W_by_hedin": middle(W_by_hedin, *grid.hedin),
        "by_W": jnp.einsum("wor,rwv->orv", by_W, W_tails).reshape(by_W.shape[1], -1),
        "by_hedin": by_hedin,
        "W_tails": W_tails,
    }
    return slopes if state.M is None else slopes | _ladder_slopes(equations, state.M, extended, legs)


def _boson_slopes(equations: LocalMap, extended: Extended, legs: Array) -> tuple[Array, Array]:
    """Differentiate (Σ̃, λ) by W, over (ω′, output, r), and by λ, over (λ, output). `legs` is ∂leg_hedin/∂λ."""
    grid, weights = equations.grid, jnp.asarray(equations.grid.transfer.weights)

    rows = jnp.asarray(grid.transfer.position(grid.hedin.bosons.indices))

    def term(row: Array, W: Scalar = 0, hedin: Scalar = 0) -> Array:
        """Return one boson's term, with W and λ shifted. The singlet reads −ω′ too, which is added with weight 0."""
        pair = jnp.stack([row, grid.transfer.size - 1 - row])
        own = {"W": extended.W[:, pair] + W, "leg_hedin": extended.leg_hedin[:, pair] + hedin}
        one, weight = extended._replace(**own, shifted_G=extended.shifted_G[pair]), weights[pair] * np.array([1, 0])
        sigma = self_energy(one, one.W, equations.U, equations, weight)
        return jnp.concatenate([sigma, hedin_from_exchange(one, equations, weight).ravel()])

    def by_hedin(index: Array) -> Array:
        channel, row = index // len(rows), rows[index % len(rows)]
        in_channel = np.array([0, 1, 2, 0, 1]) == channel
        own = legs[:, jnp.stack([row, grid.transfer.size - 1 - row])] * in_channel[:, None, None, None]
        return _slope(lambda change: term(row, hedin=own @ change), grid.hedin.fermions.size).T

    by_W = in_batches(lambda row: _slope(lambda W: term(row, W=W[:, None]), 3), jnp.arange(grid.transfer.size))
    columns = in_batches(by_hedin, jnp.arange(3 * grid.hedin.bosons.size))
    return by_W, columns.reshape(-1, columns.shape[-1])


def _ladder_slopes(equations: LocalMap, M: Array, extended: Extended, legs: Array) -> dict[str, PyTree]:
    grid, side = equations.grid, equations.grid.M.fermions.size
    (lambda_U, T), bubble = equations.irreducible_vertices(M, extended), equations.M_box_bubble(extended)

    def crossed(**changes: Array) -> list[Array]:
        moved = extended._replace(**changes)
        return gathered_exchange(moved.leg_hedin, moved.W, equations.U, grid.crossings)

    def mixing(like: list[Array]) -> Array:
        sizes = np.cumsum([len(each) for each in like])
        return _slope(lambda change: mix_crossed(jnp.split(change, sizes[:-1])), sizes[-1])

    hedin = _slope(lambda x: hedin_from_vertex(lambda_U + x, extended.bubble, grid.M.in_use, equations), side, side)
    return {
        "exchange_by_W": _slope(lambda change: crossed(W=extended.W + change)),
        "exchange_by_hedin": _slope(
            lambda change: crossed(leg_hedin=extended.leg_hedin + legs @ change), grid.hedin.fermions.size
        ),
        "gathered_by_M": _slope(lambda change: gathered_M(M + change, grid.crossings)),
        "mixing": (mixing(crossed()), mixing(gathered_M(M, grid.crossings))),
        "M_by_T": _slope(lambda change: bethe_salpeter(T + change, M, bubble), side, side),
        "M_by_M": _slope(lambda change: bethe_salpeter(T, M + change, bubble), side, side),
        "hedin_by_lambda_U": hedin,
    }


def _sparse(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    rows, columns, values = np.broadcast_arrays(rows, columns, values)
    kept = values != 0
    return sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=shape)


def _ladder_block(grid: Grid, slopes: dict[str, PyTree], at: dict[str, np.ndarray], size: int) -> sparse.csr_array:
    """Apply the chain rule, from the state through the crossed channels to Λ^U and T, and on to λ and M."""
    M, cube = at["M"], at["M"][0].size
    points, own = np.arange(cube).reshape(M.shape[1:]), M - M.min()
    exchanged, gathered = [], []
    for index, to in enumerate(grid.crossings):
        boson, channels = to.left_hedin // grid.legs.size, range(4)[to.channels]
        for r, values in zip(channels, slopes["gathered_by_M"][index], strict=True):
            gathered.append(_sparse(points, M[r].ravel()[to.M], values, (cube, size)))
        for r, by_W, by_hedin in zip(
            channels, slopes["exchange_by_W"][index], slopes["exchange_by_hedin"][index], strict=False
        ):
            hedin = at["hedin"][r, grid.hedin.slot(grid.transfer.indices[boson], 0)[0]]
            values = np.concatenate([by_W[..., None] * slopes["W_tails"][r, boson], by_hedin], axis=-1)
            columns = np.concatenate([np.broadcast_to(at["W_tilde"][r], (*points.shape, grid.W.size)), hedin], axis=-1)
            exchanged.append(_sparse(points[..., None], columns, values, (cube, size)))
    used = sparse.diags_array(1.0 * grid.M.cube_in_use.ravel())
    exchange, crossed_M = (
        sparse.kron(mixing, used, "csr") @ sparse.vstack(rows)
        for mixing, rows in zip(slopes["mixing"], (exchanged, gathered), strict=True)
    )
    lambda_U = _sparse(own, M, 1.0 * grid.M.cube_in_use, (M.size, size)) + crossed_M
    rows, block = M[..., None, None], own[:, :, None, None]
    M_by_T = _sparse(rows, block, slopes["M_by_T"], (size, M.size))
    M_by_M = _sparse(rows, block + M.min(), slopes["M_by_M"], (size, size))
    inner = grid.hedin.bosons.position(grid.M.bosons.indices)
    hedin = _sparse(
        at["hedin"][:, inner, :, None, None], own[:3, :, None], slopes["hedin_by_lambda_U"][:, inner], (size, M.size)
    )
    return hedin @ lambda_U + M_by_T @ (lambda_U + exchange) + M_by_M


def jacobian_parts(equations: LocalMap, state: State) -> Parts:
    grid, slopes = equations.grid, jax.tree.map(np.asarray, _slopes(equations, state))
    at, size = positions(grid, equations.iterated), len(slopes["by_sigma"])
    W, hedin = at["W_tilde"], at["hedin"]
    blocks = [Block(0, 0, slopes["by_sigma"])]
    for column, values in ((W.min(), slopes["by_W"]), (hedin.min(), slopes["by_hedin"].T)):
        blocks += [Block(1, column, values[: grid.sigma.size]), Block(hedin.min(), column, values[grid.sigma.size :])]
    rest = _sparse(W, W, slopes["W_by_W"], (size, size))
    rest += _sparse(middle(W, grid.hedin.bosons.size)[..., None], hedin, slopes["W_by_hedin"], (size, size))
    return Parts(blocks, rest if state.M is None else rest + _ladder_block(grid, slopes, at, size))
