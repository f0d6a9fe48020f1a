"""Impurities with a few bath sites, against a plain diagonalisation; and baths that are fitted."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.baths.exact import ExactSolution, Site
from bepjax.cli import main
from bepjax.matsubara.axes import Axis

from ..exact_diagonalisation import Impurity
from ..helpers import SMALL_N, assert_identical

slow = pytest.mark.slow
discrete = bj.AndersonImpurity.discrete
DOPED = {"U": 2.0, "levels": [0.7], "couplings": [0.8], "dmu": 0.3, "beta": 1.5}
CASES = {
    "doped": DOPED,
    "half filled": {"U": 4.0, "levels": [0.0], "couplings": [0.6], "dmu": 0.0, "beta": 6.0},
    "attractive": {"U": -2.0, "levels": [-0.4], "couplings": [0.5], "dmu": 0.2, "beta": 3.0},
    "all but degenerate": {"U": 2.0, "levels": [0.0], "couplings": [1e-4], "dmu": 1e-7, "beta": 2.0},
    "two sites": {"U": 3.0, "levels": [-1.0, 0.7], "couplings": [0.6, 0.8], "dmu": -0.4, "beta": 2.0},
    "two sites, half filled": {"U": 2.0, "levels": [-1.0, 1.0], "couplings": [0.5, 0.5], "dmu": 0.0, "beta": 10.0},
}


@pytest.mark.parametrize("case", [pytest.param(case, marks=slow if "two" in case else ()) for case in CASES])
def test_against_plain_diagonalisation(case):
    model, plain = discrete(**CASES[case]), Impurity(**CASES[case])
    close = {"rtol": 1e-10, "atol": 1e-10}
    assert_allclose(model.density, plain.mean(plain.n_up), **close)
    assert_allclose(model.double_occupancy, plain.mean(plain.n_up @ plain.n_down), **close)
    points = np.array([(0, 0, 0), (0, 0, -1), (0, 2, -1), (1, -1, 0), (-2, 1, 3)])
    found = model.G(points[:, 1]), model.W(points[:, 0]).T, model.hedin(*points.T[:2]).T, model.F(*points.T).T
    for (m, k, q), G, W, hedin, F in zip(points, *found, strict=True):
        assert_allclose(G, plain.G(2 * k + 1), **close)
        assert_allclose(W, plain.W(2 * m), **close)
        assert_allclose(hedin, plain.hedin(2 * m, 2 * k + 1), **close)
        assert_allclose(F, plain.F(2 * m, 2 * k + 1, 2 * q + 1), **close)


def test_the_tails():
    model, far = discrete(**DOPED), 3000
    nu, n = (2 * far + 1) * np.pi / 1.5, model.density
    assert_allclose(1j * nu * model.sigma(far), 4 * n * (1 - n), rtol=1e-3)
    assert_allclose(model.hedin(1, far), 1, atol=1e-4)
    assert_allclose(model.F(0, far, -3 * far)[:2], model.W(0)[:2], atol=1e-3)


@pytest.mark.parametrize("name", ["U", "dmu", "beta"])
def test_complex_parameters_are_the_analytic_continuation(name):
    """By Cauchy's formula the mean over a circle is the value at its centre."""

    def values(shift):
        solution, k = ExactSolution(Site.of(**DOPED | {name: DOPED[name] + shift})), np.array([0, -1])
        return np.r_[solution.F_up_down(k, k[::-1], k), solution.hedin(0 * k, k).ravel()]

    circle = [values(0.2 * np.exp(2j * np.pi * (i + 0.5) / 8)) for i in range(8)]
    assert np.abs(circle[0] - values(0)).max() > 1e-2
    assert_allclose(np.mean(circle, axis=0), values(0), atol=1e-5)


@pytest.mark.slow
def test_derivatives_at_degenerate_levels():
    """Without coupling it is the atom, whose derivatives come from its closed form."""

    def vertex(make):
        return jax.jacfwd(lambda x: make(U=x[0], dmu=x[1], beta=x[2]).F(0, 0, -1).real)(np.array([2.0, 0.0, 1.5]))

    found = vertex(lambda **numbers: discrete(levels=[0.0], couplings=[0.0], **numbers))
    assert_allclose(found, jax.jit(lambda: vertex(bj.HubbardAtom))(), rtol=1e-5, atol=1e-6)


def test_derivatives_of_the_density_in_dmu_and_in_a_level():
    """∂⟨n↑⟩/∂δμ = χ_c(0). The derivative in the level is compared with differences of a plain diagonalisation."""
    model = discrete(**DOPED)
    assert_allclose(jax.grad(lambda dmu: model.replace(dmu=dmu).density)(0.3), model.susceptibility(0)[0], rtol=1e-6)
    up, down = (Impurity(**DOPED | {"levels": [0.7 + step]}) for step in (1e-5, -1e-5))
    found = jax.grad(lambda levels: discrete(**DOPED | {"levels": levels}).density)(np.array([0.7]))
    assert_allclose(found, (up.mean(up.n_up) - down.mean(down.n_up)) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize("scheme", ["sbe", pytest.param("trilex", marks=slow), pytest.param("mbe", marks=slow)])
def test_the_exact_vertex_leads_from_zero_to_the_exact_solution(scheme, tmp_path):
    solution = bj.solve(bj.Problem(discrete(**DOPED), scheme, "exact", bj.Box(SMALL_N[scheme])))
    plain = Impurity(**DOPED)
    assert (solution.warnings, solution.evidence[0]) == ([], "an unbroken path from U = 0")
    assert_allclose(solution.G[len(solution.G) // 2], plain.G(1), atol=2e-5)
    assert_allclose(solution.double_occupancy, plain.mean(plain.n_up @ plain.n_down), atol=5e-5)
    bj.save(solution, tmp_path / "solution.h5")
    assert_identical(bj.load(tmp_path / "solution.h5").problem, solution.problem)


def test_the_default_vertex_is_still_perturbative():
    assert bj.Problem(discrete(**DOPED), "trilex").vertex == "perturbative"


@slow
def test_studies_of_an_impurity_with_a_bath():
    """A weak bath moves the atom's first crossing in SBE, at βU = 2.87, and its first divergence, at 2π/√3, upwards.

    The two ranges enclose regression values: bepjax 0.2.0 (commit 66d0bb0) gave 3.01 and 3.82.
    """
    model = discrete(2.0, [0.0], [0.5])
    problem = bj.Problem(model, "sbe", "exact", bj.Box(8))
    sweep = bj.sweep(problem, U=[2.0, 3.5], resolution=0.01)
    (crossing,) = [event.value for event in sweep.events]
    assert 2.9 < crossing < 3.5
    assert bj.scan(problem, [crossing - 0.05, crossing + 0.05], [0.0]).n_unstable.tolist() == [[0], [1]]
    assert 3.65 < bj.divergences(model, (3.0, 4.5), max_omega=0, frequencies=16, step=0.1)[0].U < 4.3
    assert_allclose(bj.solve(bj.Problem(model, "sbe", "exact", bj.Box(8), density=0.4)).density, 0.4, atol=1e-4)
    slope = jax.grad(lambda U: bj.solve(problem.replace(U=U)).double_occupancy)(2.0)
    up, down = (Impurity(U, 0.0, 1.0, [0.0], [0.5]) for U in (2.001, 1.999))
    assert_allclose(slope, (up.mean(up.n_up @ up.n_down) - down.mean(up.n_up @ up.n_down)) / 2e-3, rtol=1e-3)


def one_particle_data(noise=0.0):
    model, k = discrete(**CASES["two sites"]), Axis(128).indices
    G = model.G(k) + noise * np.random.default_rng(0).standard_normal(128)
    return model, {"U": 3.0, "beta": 2.0, "G0": np.asarray(1 / model.G0_inverse(k)), "G": np.asarray(G)}


def test_one_particle_data_get_their_vertex_from_a_fitted_bath():
    model, arrays = one_particle_data(noise=1e-5)
    fitted = bj.fit_bath(bj.impurity_from_arrays(**arrays), baths=2)
    assert fitted.bath_error < 1e-5
    assert_allclose(fitted.F(0, 0, -1), model.F(0, 0, -1), rtol=1e-4)
    with pytest.warns(bj.SolutionWarning, match="differs from the measured one"):
        bj.fit_bath(bj.impurity_from_arrays(**arrays | {"U": 1.0}), baths=2)
    with pytest.raises(bj.InputError, match="fit_bath"):
        bj.Problem(bj.impurity_from_arrays(**arrays), "sbe", "exact")


def test_the_command_fits_a_bath(tmp_path, capsys):
    model, arrays = one_particle_data()
    np.savez(tmp_path / "data.npz", **arrays)
    flags = ["--model", str(tmp_path / "data.npz"), "--baths", "2", "--n", "8", "--start", "nearby", "--json"]
    assert main(["solve", *flags, "--out", str(tmp_path / "out.h5")]) == 0
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert ("2 fitted bath sites" in printed.err, result["bath_error"] < 1e-5) == (True, True)
    assert_allclose(result["double_occupancy"], model.double_occupancy, atol=1e-3)
    assert bj.load(tmp_path / "out.h5").summary()["bath_error"] == result["bath_error"]


def test_a_poor_fit_warns():
    with pytest.warns(bj.SolutionWarning, match="a bath of 2 sites misses G by"):
        bj.fit_bath(bj.AndersonImpurity.flat_band(1.0, 0.5, 4.0, beta=10.0), baths=2)


REFUSED = {
    "7 bath sites will not fit": lambda: bj.Problem(discrete(1.0, np.arange(7.0), np.ones(7)), "sbe", "exact"),
    "its bath is not discrete": lambda: bj.Problem(bj.AndersonImpurity.flat_band(1.0, 0.5, 2.0), "sbe", "exact"),
    "fit has failed.*too low": lambda: bj.fit_bath(bj.AndersonImpurity.flat_band(1.0, 1.0, 9.0, beta=200.0), 1),
    "fit has failed.*is positive": lambda: bj.fit_bath(bj.AndersonImpurity(1.0, lambda z: -4 / z), 2),
    "an impurity with a G0": lambda: bj.fit_bath(bj.SquareLattice(1.0)),
    "at least 1": lambda: bj.fit_bath(discrete(**DOPED), 0),
}


@pytest.mark.parametrize("words", REFUSED)
def test_bad_input_names_the_cause(words):
    with pytest.raises(bj.InputError, match=words):
        REFUSED[words]()


def test_a_fourth_site_without_coupling_changes_no_vertex():
    """From four bath sites on, the states are summed in shares, on threads."""
    levels, couplings, k = [-2.0, -0.7, 0.8, 0.1], [0.6, 0.5, 0.4, 0.0], np.arange(-2, 2)
    three, four = (discrete(4.0, levels[:sites], couplings[:sites], 0.3, 4.0) for sites in (3, 4))
    assert_allclose(four.F(1, k[:, None], k), three.F(1, k[:, None], k), atol=1e-9)
