"""W, λ and Σ from G and F on a small box.

Beyond the box the full vertex is its boson-exchange part, F = Σ_r ∇_r − 2U, because Λ^U decays in every direction.
That depends on W and λ themselves, so they are found as the fixed point of their own equations at the given G.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...equations.local.map import LocalMap
from ...equations.local.state import SBE, TRILEX, State, state_shapes
from ...equations.local.vertex import FixedVertex
from ...fixedpoint.steps.anderson import History
from ...matsubara.axes import Axis, middle
from ...matsubara.box import Box
from ...matsubara.channels import bare
from ...matsubara.grid import Grid, grid_of
from ...models.impurities.measured import MeasuredImpurity, density_of
from ...models.impurities.solved import exact_state
from ...problems.problem import Problem
from ...runtime import AnyArray, InputError, Scalar, often_run
from .layout import Plain
from .vertex import mean_frequencies, mean_frequency

_LARGEST_N = 32
_UNKNOWNS = "sigma", "W_tilde", "hedin"
_MOST_STEPS, _HISTORY, _MIXING = 150, 12, 0.5


class Derived(NamedTuple):
    """What follows from G and F. `lambda_U` lies on F's box, and is not yet cut."""

    arrays: dict[str, np.ndarray]  # G0, W, hedin, and the F that has Λ^U = 0 from the cut on
    lambda_U: np.ndarray
    state: State


@often_run
def _step(state: State, U: Array, beta: Array, G: Array, F: Array, cut: Array, grid: Grid) -> tuple[State, dict, Array]:
    """Apply the SBE equations with G and F held at the input, so that G₀ and Λ^U follow the unknown Σ̃, W and λ."""
    dressed, hartree = MeasuredImpurity(U, beta, {"G0": G}), U * (density_of(G, beta) - 0.5) + 0j
    G0_inverse = dressed.G0_inverse(grid.G.indices) + hartree + grid.G.resampled(state.sigma)
    equations = LocalMap(U, beta, G0_inverse, dressed.dmu + hartree, FixedVertex(), grid, SBE, "recursive", "cm")
    state = dataclasses.replace(state, sigma_hartree=hartree)
    hedin = middle(equations.extended(state).leg_hedin[:3], grid.hedin.bosons, grid.legs)
    arrays = {"G0": _G0(G, U, beta, state.sigma), "W": bare(U, 1) + state.W_tilde, "hedin": hedin}
    model = MeasuredImpurity(U, beta, arrays | {"G": G, "F": F}).with_fields(dmu=equations.dmu.real)
    points = *grid.vertex_sum.cube[:2], grid.hedin.cube[2]
    vertex = FixedVertex(lambda_U=model.lambda_U(*points) * (mean_frequency(*points) < cut))
    image = dataclasses.replace(equations, vertex=vertex)(state)
    return dataclasses.replace(image, sigma_hartree=None), arrays, model.lambda_U_in_the_box()


def from_F(plain: Plain, near: Derived | None = None, tol: float = 1e-9) -> Derived:
    """Derive G₀, W and λ from G and F. Only the step is compiled: it runs too few times to repay a compiled loop."""
    U, beta, G, F = plain.U, plain.beta, plain.arrays["G"], plain.arrays["F"]
    n = min(max(12, F.shape[1] // 2, F.shape[2] // 2, int((plain.beta_U or beta * abs(U)) / 2)), _LARGEST_N)
    grid, energy = grid_of(Box(n + n % 2)), max(abs(U), 1e-3 / beta)
    shapes = {name: shape for name, shape in state_shapes(grid, SBE).items() if shape is not None}
    sizes = [math.prod(shapes[name]) for name in _UNKNOWNS]
    units = np.repeat([energy, energy, 1], sizes)

    def as_vector(state: State) -> np.ndarray:
        return np.concatenate([np.ravel(getattr(state, name)) for name in _UNKNOWNS]) / units

    def as_state(x: np.ndarray) -> State:
        parts: Iterable = zip(_UNKNOWNS, np.split(x * units + 0j, np.cumsum(sizes)), strict=False)
        return State(None, **{name: part.reshape(shapes[name]) for name, part in parts})

    def step(x: np.ndarray) -> tuple:
        return _step(as_state(x), *map(np.asarray, (U, beta, G, F, plain.cut)), grid)

    start = np.repeat([0j, 0j, 1], sizes) if near is None else as_vector(near.state)
    if {"G0", "W", "hedin"} <= set(plain.arrays):
        start = as_vector(exact_state(MeasuredImpurity(U, beta, plain.arrays), grid, SBE))
    x = _solve_by_anderson(lambda x: as_vector(step(x)[0]) - x, start, tol)
    arrays, lambda_U = jax.tree.map(np.asarray, step(x)[1:])
    return Derived(arrays | {"F": F - lambda_U * (mean_frequencies(F) >= plain.cut)}, lambda_U, as_state(x))


def _solve_by_anderson(residual: Callable[[np.ndarray], np.ndarray], x: np.ndarray, tol: float) -> np.ndarray:
    """Iterate by Anderson's method until the residual is within `tol`."""
    history, now, sizes = History.empty(_HISTORY, x), residual(x), list[float]()
    for _ in range(_MOST_STEPS):
        sizes.append(np.abs(now).max())
        if sizes[-1] <= tol:
            return x
        if not sizes[-1] < 1e6 or min(sizes) > min(sizes[: -2 * _HISTORY], default=np.inf) / 2:  # it has stalled
            break
        step = history.step(now, _MIXING)
        x, before, now = x + step, now, residual(x + step)
        history = history.extended(step, now - before)
    raise InputError("W and λ cannot be derived from this G and F")


def _G0(G: AnyArray, U: Scalar, beta: Scalar, sigma: Array) -> AnyArray:
    """1/G₀ = 1/G + Σ_H + Σ̃"""
    return 1 / (1 / G + U * (density_of(G, beta) - 0.5) + Axis(len(G)).resampled(sigma))


def from_hedin(plain: Plain) -> dict[str, AnyArray]:
    """Derive G₀ and W from G and λ by TRILEX steps. They repeat because Σ̃ needs W, and the tail of λ needs Σ̃."""
    fixed = plain.arrays["G"], plain.U, plain.beta
    found = {"G0": _G0(*fixed, jnp.zeros(8))}
    box = MeasuredImpurity(plain.U, plain.beta, found | plain.arrays).filled_box(TRILEX)
    found["W"] = np.asarray(bare(plain.U, 1)) * np.ones(box.W)
    for _ in range(4):
        problem = Problem(MeasuredImpurity(plain.U, plain.beta, found | plain.arrays), "trilex", "exact", box)
        state = problem.map(problem.exact_state())
        found = {"W": np.asarray(bare(plain.U, 1) + state.W_tilde), "G0": _G0(*fixed, state.sigma)}
    return found
