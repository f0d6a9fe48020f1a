"""What thermodynamics starts from: a solution's energy, and the exact potential at U = 0 and at T = ∞.

A problem holds either its density or its δμ. Its potential Φ is then the free energy F, or the grand potential
Ω = F − μN, and K = ∂(βΦ)/∂β is the energy E, or E − μN. All are per site with N = 2n. Those of an impurity are its
contribution: the value of the whole system, less that of the bath alone.
"""

from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from ..equations.base import Equations, Unknowns
from ..equations.view import View
from ..matsubara.filling import find_dmu
from ..matsubara.grid import Grid
from ..models.impurities.base import Impurity
from ..models.lattices.base import LatticeModel
from ..problems.problem import Problem
from ..runtime import Scalar, with_separate_tangent
from .solution import Solution


class Averages(NamedTuple):
    """A solution's numbers, or their derivatives in one parameter."""

    energy: Scalar
    double_occupancy: Scalar
    density: Scalar
    dmu: Scalar
    mu_N: Scalar
    mu: Scalar = np.nan
    free_energy: Scalar = np.nan  # if the scheme has a ln Z

    @classmethod
    def of(cls, solution: Solution) -> "Averages":
        model, n, D = solution.problem.model, solution.density, solution.double_occupancy
        if model.is_cell:  # its density counts all orbitals, and its μ stands for δμ
            mu, n = solution.mu, solution.observables["electrons"] / 2
            return cls(solution.energy, D, n, mu, 2 * mu * n, mu, solution.observables.get("free_energy", np.nan))
        if isinstance(model, Impurity):
            slope = _bath_slope(model, solution.problem.settings.grid)
            energy = model.U * D + _bath_energy(solution.equations, solution.state, slope)
        else:
            energy = solution.energy
        return cls(
            energy,
            D,
            n,
            solution.dmu,
            (model.U + 2 * solution.dmu) * n,
            model.U / 2 + solution.dmu,
            solution.observables.get("free_energy", np.nan),
        )

    def potential(self, at_fixed_density: bool) -> float:
        """Return Φ, if the scheme has a ln Z."""
        return float(self.free_energy - (0 if at_fixed_density else self.mu_N))

    def slope_of_potential(self, name: str, at_fixed_density: bool) -> float:
        """Return ∂Φ/∂U, ∂Φ/∂δμ, ∂Φ/∂n or ∂(βΦ)/∂β. At fixed δμ, U shifts μ = U/2 + δμ too."""
        if at_fixed_density:
            return float({"U": self.double_occupancy, "beta": self.energy, "density": 2 * self.mu}[name])
        slopes = {"U": self.double_occupancy - self.density, "beta": self.energy - self.mu_N, "dmu": -2 * self.density}
        return float(slopes[name])


def held_density(problem: Problem) -> float | None:
    return None if problem.held_density is None else float(problem.held_density)


def _bath_slope(model: Impurity, grid: Grid) -> Array:
    """∂(βΔ)/∂β at fixed Matsubara indices, from β/G₀ = iβν + βδμ − βΔ."""

    def reduced(beta: Array) -> Array:
        return beta * model.continued("beta", beta).G0_inverse(grid.G.indices)

    return model.dmu - jax.jvp(reduced, (model.beta,), (np.ones(()),))[1]


@with_separate_tangent
def _bath_energy(equations: Equations, state: Unknowns, slope: Array) -> Array:
    """(2/β) Σ_ν G ∂(βΔ)/∂β: the energy of hybridisation, with the change of the bath's own energy."""
    view = cast(View, equations.view(state))
    return 2 * view.grid.G.sum(slope * view.local(view.G(view.grid.G)), view.beta).real


def without_interaction(problem: Problem) -> tuple[float, Averages]:
    """Return Φ at U = 0, and there the Averages that ∂Φ/∂U needs."""
    model, density = problem.model, held_density(problem)
    beta = float(model.beta)

    def density_at(dmu: float) -> float:
        return _free_fermions(problem, dmu)[1]

    dmu = float(model.dmu) if density is None else float(find_dmu(lambda at: density_at(at) - density, 0.0, beta))
    omega, n = _free_fermions(problem, dmu)
    return omega + (0 if density is None else 2 * dmu * n), Averages(np.nan, n**2, n, dmu, 2 * dmu * n)


def _free_fermions(problem: Problem, dmu: float) -> tuple[float, float]:
    """Return Ω = −2T ⟨ln(1 + exp −β(ε − δμ))⟩ and n. An impurity has ε = 0, and adds −2T Σ_ν ln(1 − Δ/(iν + δμ))."""
    model, axis = problem.model, problem.settings.grid.G
    beta = float(model.beta)
    levels = np.asarray(model.dispersion if isinstance(model, LatticeModel) else 0.0)
    omega = -2 / beta * np.mean(np.logaddexp(0, beta * (dmu - levels)))
    n = np.mean(1 + np.tanh(beta * (dmu - levels) / 2)) / 2
    if isinstance(model, Impurity):
        alone = 1j * np.asarray(axis.nu(beta)) + dmu
        coupled = np.asarray(model.G0_inverse(axis.indices)) + dmu - float(model.dmu)
        omega -= 2 * axis.sum(np.log(coupled / alone), beta).real
        n += axis.sum(1 / coupled - 1 / alone, beta).real
    return float(omega), float(n)


def at_infinite_temperature(problem: Problem) -> tuple[float, Averages]:
    """Return βΦ = −S = 2 (n ln n + (1 − n) ln(1 − n)) at β = 0, and there the Averages that ∂(βΦ)/∂β needs."""
    model, density = problem.model, held_density(problem)
    n, dmu = (0.5, float(model.dmu)) if density is None else (density, np.nan)
    level = float(np.mean(model.dispersion)) if isinstance(model, LatticeModel) else 0.0
    averages = Averages(2 * n * level + float(model.U) * n**2, n**2, n, dmu, (float(model.U) + 2 * dmu) * n)
    return 2 * (n * np.log(n) + (1 - n) * np.log(1 - n)), averages
