"""W, λ and Σ from G and F on a small box.

Beyond the box the full vertex is its boson-exchange part, F = Σ_r ∇_r − 2U, because Λ^U decays in every direction.
That depends on W and λ themselves, so they are found as the fixed point of their own equations at the given G.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...checks import InputError
from ...equations.local.map import LocalMap
from ...equations.local.state import State
from ...equations.local.vertex import FixedVertex
from ...equations.settings import Settings
from ...fixedpoint import Newton, solve
from ...matsubara.box import Box
from ...matsubara.frequencies import bare, middle
from ...matsubara.grid import cube, grid_of
from ...matsubara.tails import extend
from ...models.measured import MeasuredImpurity, density_of
from ...models.reference import exact_state
from ...solving.problem import Problem
from .layout import Plain

_LARGEST_N = 32


class _AtFixedG(eqx.Module):
    """The SBE equations with G and F held at the input, so that G₀ and Λ^U follow the unknown Σ̃, W and λ."""

    equations: LocalMap  # with 1/G in the place of 1/G₀
    hartree: Array
    G: Array
    F: Array

    def _at(self, state: State) -> tuple[LocalMap, State]:
        G0_inverse = self.equations.G0_inverse + self.hartree + extend(state.sigma, self.equations.grid.G)
        equations = dataclasses.replace(self.equations, G0_inverse=G0_inverse, dmu=self.equations.dmu + self.hartree)
        return equations, dataclasses.replace(state, sigma_hartree=self.hartree)

    def arrays(self, state: State) -> dict[str, Array]:
        equations, state = self._at(state)
        hedin = middle(equations.extended(state).leg_hedin[:3], equations.grid.hedin[0], equations.grid.legs)
        G0 = _G0(self.G, equations.U, equations.beta, state.sigma)
        return {"G0": G0, "G": self.G, "W": bare(equations.U, 1) + state.W_tilde, "hedin": hedin, "F": self.F}

    def __call__(self, state: State) -> State:
        equations, full_state = self._at(state)
        model = MeasuredImpurity(equations.U, equations.beta, self.arrays(state))
        model = eqx.tree_at(lambda m: m.dmu, model, equations.dmu.real)
        m, summed, _ = cube(equations.grid.vertex_sum)
        vertex = FixedVertex(lambda_U=model.lambda_U(m, summed, cube(equations.grid.hedin)[2]))
        return dataclasses.replace(dataclasses.replace(equations, vertex=vertex)(full_state), sigma_hartree=None)


def complete(plain: Plain) -> Plain:
    """Add whichever of W, hedin and G0 the input lacks, if it has F or hedin to derive them from."""
    missing = [key for key in ("W", "hedin", "G0") if key not in plain.arrays]
    if not missing or not {"F", "hedin"} & set(plain.arrays):
        return plain
    source = "hedin" if "hedin" in plain.arrays else "F"
    found = _from_hedin(plain) if source == "hedin" else _from_F(plain)
    note = f"{', '.join(missing)} derived from G and {source}"
    return Plain(
        plain.U, plain.beta, plain.arrays | {key: np.asarray(found[key]) for key in missing}, [*plain.notes, note]
    )


def reconciled(plain: Plain) -> Plain:
    """Add the W and λ that follow from G and F, beside the given ones.

    Λ^U = F − Σ∇ is a small difference. If W and λ in it do not belong to that F, the error acts as a source in the
    equations, and an eigenvalue near Re j = 1 amplifies it a hundredfold.
    """
    try:
        found = _from_F(plain)
    except InputError:
        return Plain(plain.U, plain.beta, plain.arrays, [*plain.notes, "W and λ could not be reconciled with F"])
    extra = {f"{key}_from_F": np.asarray(found[key]) for key in ("W", "hedin")}
    change = np.abs(middle(extra["hedin_from_F"], 1, 2) - middle(plain.arrays["hedin"], 1, 2)).max()
    note = f"Λ^U uses the W and λ that follow from G and F; that λ(0, πT) differs from the given one by {change:.1g}"
    return Plain(plain.U, plain.beta, plain.arrays | extra, [*plain.notes, note])


def _G0(G: Any, U: Any, beta: Any, sigma: Array) -> Any:
    """1/G₀ = 1/G + Σ_H + Σ̃"""
    return 1 / (1 / G + U * (density_of(G, beta) - 0.5) + extend(sigma, len(G)))


def _from_F(plain: Plain) -> dict[str, Any]:
    U, beta, G, F = plain.U, plain.beta, plain.arrays["G"], plain.arrays["F"]
    n = min(max(12, F.shape[1] // 2, F.shape[2] // 2, int(beta * abs(U) / 2)), _LARGEST_N)
    box = Box(n + n % 2)
    dressed = MeasuredImpurity(U, beta, {"G0": G}).equations(Settings("sbe", "perturbative", box, "recursive", "cm"))
    hartree = jnp.asarray(U * (density_of(G, beta) - 0.5), complex)
    f = _AtFixedG(dressed, hartree, jnp.asarray(G), jnp.asarray(F))
    start = dressed.free_state()
    if {"G0", "W", "hedin"} <= set(plain.arrays):
        start = exact_state(MeasuredImpurity(U, beta, plain.arrays), grid_of(box), "sbe")
    start = dataclasses.replace(start, sigma_hartree=None)
    result = solve(
        f, start, Newton(krylov=25), tol=1e-7 * max(1, abs(U)), max_steps=12, holomorphic=True, progress=False
    )
    if not result.converged:
        raise InputError("W and λ cannot be derived from this G and F")
    return eqx.filter_jit(_AtFixedG.arrays)(f, result.state)


def _from_hedin(plain: Plain) -> dict[str, Any]:
    """One TRILEX step gives W and Σ̃. It is repeated, because Σ̃ needs W, and the tail of λ needs Σ̃."""
    fixed = plain.arrays["G"], plain.U, plain.beta
    found = {"G0": _G0(*fixed, jnp.zeros(8))}
    box = MeasuredImpurity(plain.U, plain.beta, found | plain.arrays).default_box("trilex")
    found["W"] = np.asarray(bare(plain.U, 1)) * np.ones(box.W)
    for _ in range(4):
        problem = Problem(MeasuredImpurity(plain.U, plain.beta, found | plain.arrays), "trilex", "exact", box)
        state = problem.map(problem.exact_state())
        found = {"W": np.asarray(bare(plain.U, 1) + state.W_tilde), "G0": _G0(*fixed, state.sigma)}
    return found
