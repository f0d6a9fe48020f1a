"""DMFT, and the lattice's equations with its vertex."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.cli import main
from bepjax.matsubara.axes import Axis

from ..helpers import assert_identical

slow = pytest.mark.slow
square = bj.SquareLattice

# Monte Carlo results of J.-M. Lihm's fdDGAsolver.jl: the file, the lattice at β = 5, Σ̃(πT), n and ⟨n↑n↓⟩.
MONTE_CARLO = [
    ("dmft_U2.npz", {"U": 2.0}, -0.07319j, 0.5, 0.20116),
    ("dmft_U4.npz", {"U": 4.0}, -0.31957j, 0.5, 0.15339),
    ("dmft_U5_doped.npz", {"U": 5.0, "tp": -0.3, "dmu": -0.6377}, 0.1089 - 0.5729j, 0.4799, 0.10855),
]


def static(chi):
    return np.asarray(chi)[..., chi.shape[-1] // 2].real


@pytest.mark.parametrize("case", MONTE_CARLO, ids=lambda case: case[0])
def test_against_monte_carlo(case):
    local = bj.dmft(square(beta=5.0, **case[1]))
    assert (local.converged, local.warnings, local.baths, local.phase) == (True, [], 4, "metal")
    assert_allclose((local.impurity.sigma(0), local.density, local.double_occupancy), case[2:], rtol=1e-3)


@slow
@pytest.mark.parametrize("case", MONTE_CARLO, ids=lambda case: case[0])
def test_the_vertex_against_monte_carlo(case, real_data):
    F = np.load(real_data / case[0])["F"]
    found = bj.dmft(square(beta=5.0, **case[1])).impurity.F(*np.ix_(*(Axis(size).indices for size in F.shape[1:])))[:2]
    assert np.abs(found - F).max() < 2e-3 * np.abs(F).max()


def test_a_density_is_held():
    held = bj.dmft(square(3.0, 2.0, tp=-0.2, density=0.4), baths=3)
    assert_allclose(bj.dmft(square(3.0, 2.0, tp=-0.2, dmu=held.dmu), baths=3).density, 0.4, atol=1e-7)
    assert_allclose(held.impurity.density, 0.4, atol=1e-4)


def test_the_ladder_at_zero_momentum_is_the_compressibility():
    """DMFT is conserving, so the vertex and the loop give χ_c(0) = ∂n/∂δμ by two separate ways."""
    lattice = square(3.0, 1.5, L=4, tp=-0.2, dmu=-0.5)
    slope = jax.grad(lambda dmu: bj.dmft(lattice.replace(dmu=dmu), baths=3).density)(-0.5)
    assert_allclose(static(bj.dmft(lattice, baths=3).susceptibility("c"))[0, 0], slope, rtol=1e-3)


@slow
def test_the_susceptibility_keeps_its_values_and_warns_below_the_neel_temperature():
    """Both values of χ are regression values, which bepjax 0.2.0 (commit 66d0bb0) gave within this tolerance."""
    assert_allclose(static(bj.dmft(square(2.0, 5.0)).susceptibility("m"))[[8, 0], [8, 0]], (1.805, 0.345), rtol=0.01)
    cold = bj.dmft(square(4.0, 5.0))
    with pytest.warns(bj.SolutionWarning, match="below DMFT's Néel temperature"):
        cold.susceptibility("m")
    assert np.isnan(cold.summary()["chi_m_max"])


@slow
def test_more_sites_at_a_low_temperature():
    local = bj.dmft(square(2.0, 15.0))
    assert (local.baths, local.bath_error < 2e-3) == (5, True)
    with pytest.warns(bj.SolutionWarning, match="a bath of 2 sites misses G"):
        bj.dmft(square(2.0, 15.0), baths=2)


@slow
def test_metal_and_insulator_coexist():
    with pytest.warns(bj.SolutionWarning, match="DMFT has two solutions"):
        metal, insulator = (bj.dmft(square(9.7, 25.0, L=4), 5, start=start) for start in ("metal", "insulator"))
        again = bj.dmft(square(9.75, 25.0, L=4), 5, start=insulator)
    assert (metal.phase, insulator.phase, again.phase) == ("metal", "insulator", "insulator")
    assert metal.double_occupancy > 1.1 * insulator.double_occupancy


@slow
def test_any_dmu_in_the_gap_holds_half_filling():
    local = bj.dmft(square(14.0, 20.0, tp=-0.2, density=0.5))
    assert (local.converged, local.phase, local.steps < 40) == (True, "insulator", True)
    assert_allclose(local.impurity.density, 0.5, atol=1e-4)


def test_a_loop_that_does_not_converge_says_so():
    with pytest.warns(bj.SolutionWarning, match="has not converged: after 1 steps"):
        local = bj.dmft(square(4.0), baths=2, max_steps=1)
    with pytest.raises(bj.InputError, match="DMFT loop has not converged"):
        bj.Problem(square(4.0), "mbe", local)


def small(scheme="trilex", **parameters):
    lattice = square(**{"U": 2.0, "beta": 1.0, "L": 4, "tp": -0.1, "dmu": 0.3} | parameters)
    return bj.Problem(lattice, scheme, bj.dmft(lattice, baths=2), bj.Box(8))


def test_the_impurity_follows_the_parameters_through_files_and_checkpoints(tmp_path):
    problem = small().replace(U=2.5)
    solution = bj.solve(problem, checkpoint=tmp_path / "run.h5")
    fixed = bj.Problem(problem.model, "trilex", bj.dmft(problem.model, baths=2).impurity, problem.box)
    assert_allclose(solution.self_energy, bj.solve(fixed).self_energy, atol=1e-7)
    loaded = bj.load(tmp_path / "run.h5")
    assert (loaded.problem.vertex, loaded.summary()["baths"]) == ("dmft", 2)
    assert_identical(loaded.observables, solution.observables)
    assert bj.solve(small(U=2.5), checkpoint=tmp_path / "run.h5").steps == 0
    with pytest.raises(bj.InputError, match="not a checkpoint"):
        bj.solve(
            bj.Problem(problem.model, "trilex", bj.dmft(problem.model, 1), problem.box), checkpoint=tmp_path / "run.h5"
        )


def test_dmft_runs_in_the_solve_and_the_solution_keeps_its_bath(monkeypatch):
    def refuse(*_):
        pytest.fail("the DMFT loop ran")

    with monkeypatch.context() as patch:
        patch.setattr("bepjax.baths.loop.iterate", refuse)
        problem = bj.Problem(square(U=2.1, beta=1.0, L=4, tp=-0.1, dmu=0.3), "trilex", "dmft", bj.Box(8)).replace(U=2.2)
        assert (len(problem.frequencies["sigma"][0]), problem.vertex) == (16, "dmft")
    solution = bj.solve(problem)
    monkeypatch.setattr("bepjax.models.dmft_bath._loop_from", refuse)
    assert (solution.summary()["baths"], solution.physical, len(bj.pairing(solution))) == (4, True, 4)


def test_a_problem_keeps_the_function_that_it_was_made_with():
    V = 0.5
    problem = bj.Problem(bj.AndersonImpurity(1.0, lambda z: V**2 / z), "trilex", box=bj.Box(14))
    V = 2.0
    levels = bj.Problem(bj.AndersonImpurity.discrete(1.0, [0.0], [0.5]), "trilex", box=bj.Box(14))
    assert_allclose(bj.solve(problem).G, bj.solve(levels).G, atol=1e-8)


def test_the_command(tmp_path, capsys):
    out, lattice = str(tmp_path / "dmft.h5"), ["--U", "2", "--tp", "-0.1", "--dmu", "0.3", "--L", "4", "--baths", "2"]
    solve, results = ["solve", "--model", "square", "--scheme", "trilex", "--n", "8"], []
    for flags in (["dmft", *lattice, "--out", out], [*solve, "--vertex", out], [*solve, *lattice, "--vertex", "dmft"]):
        assert main([*flags, "--json"]) == 0
        results.append(json.loads(capsys.readouterr().out))
    local, from_file, direct = results
    assert {"sigma", "density", "dmu", "double_occupancy", "chi_m_max", "bath_error", "warnings"} <= set(local)
    assert_allclose(from_file["sigma_antinode"], direct["sigma_antinode"], atol=1e-7)
    assert_allclose([from_file["bath_error"], direct["bath_error"]], local["bath_error"], rtol=1e-6)
    assert bj.load(out).summary()["chi_m_max"] == local["chi_m_max"]
    assert main(["dmft", *lattice, "--max-steps", "0"]) == 1
    assert main([*solve, *lattice]) == 2
    assert "--baths goes with" in capsys.readouterr().err


@slow
def test_sweeps_scans_fits_and_jit():
    problem = small()
    for name, value in (("U", 3.0), ("beta", 1.5), ("dmu", -0.5)):
        sweep = bj.sweep(problem, stability=False, **{name: [float(problem.model.value(name)), value]})
        assert_allclose(sweep[1].self_energy, bj.solve(small(**{name: value})).self_energy, atol=1e-6)
    assert bj.scan(problem, [1.0, 2.0], [0.0]).n_unstable.tolist() == [[0], [0]]
    expected = bj.solve(small(U=2.4)).double_occupancy
    assert_allclose(bj.fit(problem, {"double_occupancy": expected}, tol=1e-8).parameters["U"], 2.4, atol=1e-5)
    assert_allclose(jax.jit(lambda U: bj.solve(problem.replace(U=U)).double_occupancy)(2.4), expected, atol=1e-7)


@slow
@pytest.mark.parametrize(("name", "observable"), [("U", "double_occupancy"), ("beta", "energy"), ("tp", "density")])
def test_derivatives_include_the_impuritys_change(name, observable):
    """The differences are between whole runs, each with a DMFT loop from its own start."""

    def f(value):
        lattice = square(**{"U": 3.0, "beta": 2.0, "tp": 0.0, "L": 4} | {name: value})
        return bj.solve(bj.Problem(lattice, "mbe", "dmft"), tol=1e-10).observable(observable)

    value = {"U": 3.0, "beta": 2.0, "tp": 0.0}[name]
    assert_allclose(jax.grad(f)(value), (f(value + 0.01) - f(value - 0.01)) / 0.02, rtol=1e-3)


@slow
def test_parquet_dga_is_closer_to_the_cluster_result_than_the_parquet_approximation():
    """At U = 4 and T = 0.25, DCA has ⟨n↑n↓⟩ = 0.1383(13): LeBlanc et al., Phys. Rev. X 5, 041041.

    Σ and χ are regression values, which bepjax 0.2.0 (commit 66d0bb0) gave within this tolerance.
    """
    dga, plain = (
        bj.solve(bj.Problem(square(4.0, 4.0), "mbe", vertex)).summary() for vertex in ("dmft", "perturbative")
    )
    found, other = ([s["sigma_antinode"].imag, s["sigma_node"].imag, s["chi_m_pi_pi"]] for s in (dga, plain))
    assert_allclose(found, (-0.570, -0.463, 5.30), rtol=0.02)
    assert np.abs(np.divide(other, found) - 1).min() > 0.05
    assert abs(dga["double_occupancy"] - 0.1383) < min(0.005, abs(plain["double_occupancy"] - 0.1383))


REFUSED = {
    "7 bath sites will not fit": lambda: bj.dmft(square(1.0), 7),
    "DMFT needs a lattice.*HubbardAtom": lambda: bj.Problem(bj.HubbardAtom(1.0), "sbe", "dmft"),
    "unknown start": lambda: bj.dmft(square(1.0), start="superconductor"),
    "cannot run under jit": lambda: jax.jit(lambda U: bj.dmft(square(U)).density)(1.0),
}


@pytest.mark.parametrize("words", REFUSED)
def test_bad_input_names_the_cause(words):
    with pytest.raises(bj.InputError, match=words):
        REFUSED[words]()
