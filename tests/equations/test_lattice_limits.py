"""The lattice where it is hard: fewer unknowns, strong coupling, the end of a path, attraction and the mesh."""

import dataclasses
import json
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from benchmarks.common import in_new_process, peak_gigabytes
from bepjax.cli import main
from bepjax.equations.local import map as local_map

from ..helpers import perturbed, residual
from .test_lattice import numerical, square

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")


def around_an_atom():
    return square(2.0, "mbe", bj.HubbardAtom(2.0, 0.2), t=0.3, dmu=0.2)


def test_a_solution_on_the_fewer_unknowns_solves_the_whole_map():
    problem = around_an_atom()
    solution = bj.solve(problem, tol=1e-10)
    assert (solution.converged, solution.residual <= 1e-10) == (True, True)
    assert problem.equations.reduced().size < problem.equations.size
    assert np.abs(solution.state.M).max() > 1e-3
    solved_ladders = jax.jit(lambda reduced, state: reduced.lifted(reduced.lowered(state)).M)
    assert_allclose(solved_ladders(problem.equations.reduced(), solution.state), solution.state.M, atol=1e-8)
    assert_allclose(residual(problem, solution.state), solution.residual, rtol=1e-3, atol=1e-14)
    spoiled = dataclasses.replace(solution.state, M=solution.state.M.at[1, 1, 4, 4, 4].add(1e-4))
    assert not bj.solve(problem, start=spoiled, max_steps=0).converged
    assert_allclose(bj.solve(problem, start=spoiled).state.M, solution.state.M, atol=1e-7)


@slow
def test_the_jacobian_of_the_solved_ladders_against_differences():
    equations = square(2.0, "mbe", tp=-0.2, density=0.4).equations.reduced()
    f, free = jax.jit(lambda x: equations.flat(x)), equations.free_state()
    x, v = (perturbed(free, 0.01, seed).flatten() for seed in (0, 1))
    assert_allclose(jax.jvp(f, (x,), (v,))[1], (f(x + 1e-5 * v) - f(x - 1e-5 * v)) / 2e-5, atol=1e-8)


def test_gw_without_tables_is_the_same_map(monkeypatch):
    equations = bj.Problem(bj.HubbardAtom(2.0, 0.4), "trilex", "perturbative", bj.Box(8)).equations
    state = perturbed(equations.free_state(), 0.01)
    with_tables = jax.jit(lambda state: equations(state))(state).flatten()
    assert jax.eval_shape(lambda: equations.extended(state)).bubble.size > 0
    monkeypatch.setattr(local_map, "_LARGEST_TABLE", 0)
    assert jax.eval_shape(lambda: equations.extended(state)).bubble.size == 0
    assert_allclose(jax.jit(lambda state: equations(state))(state).flatten(), with_tables, atol=1e-13)


def test_attraction_is_the_image_of_repulsion():
    """At half filling, turning the ↓ electrons into holes changes the sign of U, and χ_m into χ_c."""
    problem = square(3.0)
    repulsive, attractive = bj.solve(problem), bj.solve(problem.replace(U=-3.0))
    assert_allclose(attractive.self_energy, repulsive.self_energy, atol=1e-7)
    assert_allclose(attractive.double_occupancy, 0.5 - repulsive.double_occupancy, atol=1e-7)
    assert_allclose(attractive.correlation_length, repulsive.correlation_length, rtol=1e-6)


@slow
def test_attraction_keeps_its_values_in_the_parquet_approximation_gw_and_flex():
    """All are regression values, which bepjax 0.2.0 (commit 66d0bb0) gave."""
    parquet = bj.solve(bj.Problem(bj.SquareLattice(-2.0, 4.0, 8), "mbe"))
    assert parquet.summary()["sigma_antinode"].imag == pytest.approx(-0.1217, abs=1e-4)
    gw, flex = (bj.solve(bj.Problem(bj.SquareLattice(-4.0, 4.0, 8), "trilex", self_energy=f)) for f in (None, "flex"))
    assert_allclose((gw.summary()["sigma_antinode"].imag, gw.double_occupancy), (-0.785379, 0.403067), atol=1e-6)
    assert "correlation length 4.6 is near the size" in flex.warnings[0]


@slow
def test_a_coarse_mesh_warns_and_auto_refines_it(capsys):
    lattice = bj.SquareLattice(1.5, 5.0, 8, density=0.35)
    problem = bj.Problem(lattice, "trilex")
    assert "too coarse for this temperature" in bj.solve(problem).warnings[0]
    flags = ["--model", "square", "--U", "1.5", "--beta", "5", "--density", "0.35", "--scheme", "trilex"]
    assert main(["solve", *flags, "--L", "auto", "--json"]) == 0
    settled = json.loads(capsys.readouterr().out)
    assert (numerical(settled["warnings"]), settled["evidence"]) == ([], ["an unbroken path from U = 0"])
    assert bj.solve(problem, L="auto").problem.model.L == settled["L"] > 8
    fine = bj.solve(bj.Problem(bj.SquareLattice(1.5, 5.0, 44, density=0.35), "trilex")).summary()
    assert_allclose(settled["chi_m_max"], fine["chi_m_max"], rtol=0.01)
    assert_allclose(settled["q_max"], fine["q_max"], atol=0.4)


def cold_flex():
    return bj.Problem(bj.SquareLattice(1.5, 65.0, 16, density=0.35), "trilex", self_energy="flex")


def parquet_on_a_fine_mesh():
    """Here the arrays outweigh the fixed cost of a process."""
    return bj.Problem(bj.SquareLattice(1.0, 5.0, 96), "mbe")


def gw_on_a_long_box():
    return bj.Problem(bj.HubbardAtom(1.0), "trilex", "perturbative", bj.Box(1000))


def test_flex_at_a_low_temperature_is_not_refused_if_it_fits(monkeypatch):
    monkeypatch.setenv("BEPJAX_MEMORY_GB", "1.5")
    assert cold_flex().box.n > 200
    cold_flex().require_memory()
    monkeypatch.setenv("BEPJAX_MEMORY_GB", "0.3")
    with pytest.raises(bj.MemoryLimitError, match="beta = 65 has led to n"):
        bj.solve(cold_flex())


def estimated_and_measured_gigabytes(make_problem):
    warnings.simplefilter("ignore", bj.SolutionWarning)
    problem = make_problem()
    assert bj.solve(problem).converged
    return problem.peak_bytes / 1e9, peak_gigabytes()


@slow
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only the host's memory is measured")
@pytest.mark.parametrize("make_problem", [cold_flex, parquet_on_a_fine_mesh, gw_on_a_long_box])
def test_the_memory_estimate_is_within_a_factor_of_two_of_the_measured_peak(make_problem):
    estimated, measured = in_new_process(estimated_and_measured_gigabytes, make_problem)
    print(f"estimated {estimated:.2f} GB, measured {measured:.2f} GB")
    assert measured / 2 < estimated < 2 * measured


def test_a_path_that_ends_says_where_and_why(tmp_path):
    """FLEX has no singlet channel in Σ, so nothing holds a doped attractive lattice back from pairing."""
    lattice = bj.SquareLattice(-8.0, 2.0, 4, dmu=1.0)
    solution = bj.solve(bj.Problem(lattice, "trilex", box=bj.Box(8), self_energy="flex"))
    assert (solution.status, -8 < solution.reached < -1) == (bj.Status.BRANCH_ENDED, True)
    assert "pairing instability, where χ_s diverges at q = (0, 0)" in solution.message
    assert solution.message.endswith("The scheme 'dual-ladder' with vertex='dmft' may succeed")
    assert "Σ̃" not in repr(solution)
    bj.save(solution, tmp_path / "ended.h5")
    assert bj.load(tmp_path / "ended.h5").message == solution.message


@slow
def test_a_path_that_creeps_along_a_pole_ends_and_the_scheme_that_it_names_succeeds():
    lattice = bj.SquareLattice(6.0, 2.0, 4, tp=-0.2, dmu=-0.5)
    solution = bj.solve(bj.Problem(lattice, "mbe", "dmft", bj.Box(8)))
    assert solution.evaluations < 5000
    assert "the magnetic ladder has a pole" in solution.message
    assert solution.message.endswith("The scheme 'dual-ladder' may succeed")
    assert bj.solve(bj.Problem(lattice, "dual-ladder", "dmft", bj.Box(8))).physical


def test_a_state_that_has_diverged_is_blamed_for_nothing_else():
    problem = square(3.0)
    solution = bj.solve(problem, bj.Damped(1.0), start=perturbed(problem.free_state(), 3.0), max_steps=20)
    assert [warning.split(":")[0] for warning in solution.warnings] == ["not converged"]


def test_a_negative_double_occupancy_is_judged_against_the_square_of_the_density():
    lattice = bj.SquareLattice(2.0, 2.0, 4, tp=-0.2, density=0.01)
    solution = bj.solve(bj.Problem(lattice, "trilex", box=bj.Box(8), self_energy="flex"))
    assert (-1e-4 < solution.double_occupancy < 0, solution.physical) == (True, False)
    assert "outside its possible range" in solution.warnings[0]


@slow
def test_a_doped_impurity_at_strong_coupling():
    """Without the dense block 5000 products do not arrive.

    Σ and χ are regression values, which bepjax 0.2.0 (commit 66d0bb0) gave within this tolerance.
    """
    solution = bj.solve(bj.Problem(bj.SquareLattice(8.0, 2.0, 8, density=0.41125), "mbe", "dmft"))
    values = solution.summary()
    found = values["sigma_antinode"].imag, values["sigma_node"].imag, values["chi_m_max"]
    assert_allclose(found, (-1.513, -1.509, 0.771), rtol=5e-3)
    assert solution.evaluations < 700


@slow
def test_a_half_filled_impurity_at_strong_coupling_ends_in_a_fold():
    """The place of the fold is a regression value: bepjax 0.2.0 (commit 66d0bb0) gave s = 0.839."""
    solution = bj.solve(bj.Problem(bj.SquareLattice(8.0, 2.0, 8), "mbe", "dmft"))
    assert ("ends at s = 0.8" in solution.message, "in a fold" in solution.message) == (True, True)
    assert np.isnan(solution.summary()["double_occupancy"])


@slow
def test_doped_parquet_dga_against_leblanc():
    """Diagrammatic Monte Carlo at U = 2, T = 0.125 and n = 0.4375: LeBlanc et al., Phys. Rev. X 5, 041041."""
    solution = bj.solve(bj.Problem(bj.SquareLattice(2.0, 8.0, 20, density=0.4375), "mbe", "dmft"))
    assert solution.double_occupancy == pytest.approx(0.1431, abs=2e-3)
