import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from benchmarks.numpy_map import NumpyMap

from ..exact_diagonalisation import Impurity
from ..helpers import SCHEMES, atom, error, residual

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")


def assert_only_stabilized_gets_there(problem, tolerance):
    """From the paper's start, which is itself well outside the tolerance."""
    found = bj.spectrum(problem, problem.exact_state())
    assert found.n_unstable > 0
    assert error(bj.solve(problem, bj.Damped(), start="nearby", max_steps=0)) > 2 * tolerance
    solution = bj.solve(problem, bj.Stabilized(), start="nearby")
    assert (solution.converged, solution.start, solution.warnings) == (True, "nearby", [])
    assert residual(problem, solution.state) <= 1e-8
    assert error(solution) < tolerance
    damped = bj.solve(problem, bj.Damped(max(0.5 * found.p_threshold, 0.05)), start="nearby", max_steps=2000)
    assert not damped.converged or (error(damped) > 10 * tolerance and not damped.physical)


@pytest.mark.parametrize(
    ("scheme", "n", "U", "dmu", "tolerance"),
    [
        ("trilex", 14, 18, 12, 1e-4),
        ("sbe", 8, 5, 0, 1e-4),
        ("sbe", 8, 9.25, 6, 1e-3),  # beside a pole of λ, where the first steps overshoot
        ("mbe", 8, 4.5, 0, 1e-4),
        ("mbe", 8, 3, 1, 1e-4),
        *(pytest.param("sbe", 18, U, dmu, 3e-4, marks=slow) for U, dmu in ((9.3, 0), (12, 6), (15, 6))),
        *(pytest.param("mbe", 8, U, 0, 1e-4, marks=slow) for U in (5.25, 8.8)),
        pytest.param("mbe", 18, 4.5, 0, 1e-5, marks=slow),
    ],
)
def test_stabilized_reaches_the_unstable_solution_of_the_atom(scheme, n, U, dmu, tolerance):
    assert_only_stabilized_gets_there(atom(U, dmu, scheme, n=n), tolerance)


@pytest.mark.parametrize(("scheme", "U", "dmu"), [("trilex", 32, 7.5), ("sbe", 8, 0), ("mbe", 12, 0)])
def test_stabilized_reaches_the_unstable_solution_of_the_zero_point_model(scheme, U, dmu):
    assert_only_stabilized_gets_there(bj.Problem(bj.ZeroPoint(U, dmu), scheme), 1e-7)


@pytest.mark.parametrize(
    "method",
    [
        bj.Stabilized(mixing="uniform"),
        bj.Stabilized(reduced=True),
        bj.Stabilized(commuting=False),
        bj.Anderson(),
        bj.Newton(symmetric=False),
        None,
    ],
    ids=str,
)
def test_other_methods_reach_it_too(method):
    solution = bj.solve(atom(5.0), method, start="nearby")
    assert solution.converged
    assert error(solution) < 1e-4


def assert_solves_the_numpy_map(solution):
    """So its values are those of benchmarks/numpy_map.py too, which shares no equation's code with bepjax."""
    x = np.asarray(solution.state.flatten())
    assert np.abs(NumpyMap(solution.problem)(x) - x).max() < 2e-8


def test_misleading_convergence_is_reported():
    with pytest.warns(bj.SolutionWarning, match="acausal"):
        solution = bj.solve(atom(3.2), bj.Damped(0.5), start="nearby")
    assert solution.converged
    assert_solves_the_numpy_map(solution)
    assert solution.summary()["sigma"].imag == pytest.approx(0.36, abs=0.005)
    assert "acausal" in repr(solution)


@pytest.mark.parametrize(
    ("field", "change", "words"),
    [
        ("W_tilde", lambda W: -W, "χ_m = -"),
        ("W_tilde", lambda W: W * (1 + 0.1j), "complex"),
        (
            "sigma",
            lambda sigma: sigma + np.where(abs(np.arange(16) - 7.5) < 1, 3j * np.sign(np.arange(16) - 7.5) + 0.5, 0),
            "density",
        ),
    ],
)
def test_unphysical_states_get_a_warning(field, change, words):
    problem = atom(1.0)
    state = problem.exact_state()
    state = bj.State(**vars(state) | {field: change(getattr(state, field))})
    assert any(words in warning for warning in bj.solve(problem, bj.Damped(), start=state, max_steps=0).warnings)


def test_an_approximation_with_an_impossible_double_occupancy_gets_a_warning():
    solution = bj.solve(atom(20.0, -10.0, "trilex", "perturbative"))
    assert (solution.converged, solution.physical, solution.double_occupancy < 0) == (True, False, True)
    assert "outside its possible range" in solution.warnings[0]


def test_a_box_below_the_energy_scale_gets_a_warning():
    assert any("larger n" in warning for warning in bj.solve(atom(1.0, 50.0), start="free", max_steps=0).warnings)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("U", "dmu", "beta"), [(3.0, 1.0, 1.0), (0.0, 0.5, 1.0), (-1.0, 0.0, 2.0)])
def test_observables_against_exact_diagonalisation(scheme, U, dmu, beta):
    solution, ed = bj.solve(atom(U, dmu, scheme, beta=beta)), Impurity(U, dmu, beta)
    assert (solution.converged, solution.warnings) == (True, [])
    first, static = len(solution.G) // 2, len(solution.susceptibility("m")) // 2
    sigma = 1j * np.pi / beta + dmu - 1 / ed.G(1)
    spin = ed.n_up - ed.n_down
    found = solution.density, solution.double_occupancy, solution.G[first], solution.self_energy[first]
    assert_allclose(found, (ed.mean(ed.n_up), ed.mean(ed.n_up @ ed.n_down), ed.G(1), sigma), atol=1e-4)
    assert_allclose(solution.susceptibility("m")[static], beta * ed.mean(spin @ spin) / 2, atol=1e-4)
    assert_allclose(solution.quasiparticle_weight, 1 / (1 - sigma.imag * beta / np.pi), atol=1e-4)
    if scheme != "trilex":
        omega, nu = (
            np.round(np.asarray(axis) * beta / np.pi).astype(int) for axis in solution.problem.frequencies["M"]
        )
        assert_allclose(
            [solution.full_vertex(r)[4, 3, 1] for r in "cmst"], ed.F(omega[4], nu[4, 3], nu[4, 1]), atol=1e-3
        )


def test_parquet_approximation_at_weak_coupling_against_exact_diagonalisation():
    model = bj.AndersonImpurity.discrete(0.3, [0.5], [1.0], dmu=0.4)
    solution, ed = bj.solve(bj.Problem(model, "mbe", box=bj.Box(14))), Impurity(0.3, 0.4, 1.0, (0.5,), (1.0,))
    assert_allclose(solution.G[14], ed.G(1), atol=1e-6)
    assert_allclose(solution.state.W_tilde[:, 21], ed.W(0) - 0.3 * np.array([-1, 1, -2]), rtol=1e-3)


@pytest.mark.parametrize(
    ("scheme", "U", "expected"),
    [
        ("trilex", 2, (-0.29976, 0.60248, 1.51558)),
        pytest.param("sbe", 2, (-0.35816, 0.51305, 1.48668), marks=slow),
        ("mbe", 2, (-0.29475, 0.55141, 1.43759)),
        ("mbe", 4, (-0.7679, 1.3973, 6.271)),
    ],
)
def test_perturbative_values_solve_the_numpy_map(scheme, U, expected):
    solution = bj.solve(atom(U, 0, scheme, "perturbative", n=14))
    assert_solves_the_numpy_map(solution)
    values = solution.summary()
    assert_allclose((values["sigma"].imag, values["W_tilde"]["c"], values["W_tilde"]["m"]), expected, rtol=3e-3)


def flat_band_parquet(U, level, beta):
    return bj.solve(bj.Problem(bj.AndersonImpurity.flat_band(U, 0.2 * np.pi, 10, -level, beta), "mbe")).summary()


def test_anderson_impurity_against_mbesolver_jl():
    """The values are those in test/refsym.h5 of D. Kiese's MBEsolver.jl."""
    values = flat_band_parquet(5.75, 0, 0.25)
    W = np.array(list(values["W_tilde"].values())) + 5.75 * np.array([-1, 1, -2])
    found = values["sigma"], *W, values["hedin"]["c"], values["hedin"]["m"]
    assert_allclose(found, (-0.610508j, -4.41638, 8.40247, -8.83288, 0.925321, 0.978194), rtol=5e-3)


@pytest.mark.parametrize(("level", "expected"), [(0, 0.038385), (0.5, 0.025253 - 0.174296j)])
def test_anderson_impurity_against_fddgasolver_jl(level, expected):
    """The values are those in test/test_siam_scPA.jl of J.-M. Lihm's fdDGAsolver.jl, which uses very small boxes."""
    values = flat_band_parquet(1, level, 10)
    assert_allclose(1j * (values["sigma_hartree"] + values["sigma"]), expected, rtol=0.04)


@pytest.mark.slow
def test_particle_hole_symmetry_in_perturbative_mbe():
    solution = bj.solve(atom(10.0, 0, "mbe", "perturbative", n=14))
    assert solution.converged
    assert abs(solution.state.sigma_hartree) < 1e-8
    assert np.abs(solution.state.sigma.real).max() < 1e-8


def test_no_solution_past_a_fold_is_said_plainly():
    """βU = 2.61 is the paper's value; see the landmarks in docs/paper.md."""
    solution = bj.solve(atom(3.0, vertex="perturbative"))
    assert (solution.converged, solution.status) == (False, bj.Status.BRANCH_ENDED)
    assert ("sweep" in solution.warnings[0], "in a fold" in solution.warnings[0]) == (True, True)
    assert solution.reached == pytest.approx(2.61, abs=0.01)


def test_new_parameters_need_no_new_compilation(caplog):
    for method in (bj.Newton(), bj.Stabilized()):
        bj.solve(atom(2, 0), method).summary()
        with jax.log_compiles():
            bj.solve(atom(2.25, 0.1, beta=1.1), method).summary()
    assert "Compiling" not in caplog.text
    with jax.log_compiles():
        jax.jit(lambda x: x + 1)(1)
    assert "Compiling" in caplog.text
