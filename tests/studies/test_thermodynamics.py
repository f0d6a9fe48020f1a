import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import entr, softmax

import bepjax as bj
from bepjax.cli import main
from bepjax.studies.entropy.quadrature import integrate

from ..exact_diagonalisation import Impurity
from ..helpers import atom

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")


def of_levels(energies, beta):
    """The entropy and the specific heat of many-body levels."""
    p = softmax(-beta * np.asarray(energies))
    return np.array([entr(p).sum(), beta**2 * (p @ np.square(energies) - (p @ energies) ** 2)])


def of_fermions(levels, beta):
    return 2 * sum(of_levels([0, level], beta) for level in np.ravel(levels))


def of_the_atom(U, dmu, beta):
    return of_levels([dmu, -U / 2, -U / 2, -dmu], beta)


def test_the_error_of_the_quadrature_is_an_overestimate():
    for width, centre in np.random.default_rng(0).uniform(0.1, 1, (20, 2)):

        def sample(x, width=width, centre=centre):
            return np.tanh((x - centre) / width), 1 / np.cosh((x - centre) / width) ** 2 / width

        found = integrate(sample, {0.0: sample(0.0)[:1], 2.0: sample(2.0)}, 1e-4)
        exact = width * np.log(np.cosh((2 - centre) / width) / np.cosh(centre / width))
        assert abs(found.up_to[2.0] - exact) <= found.error <= 1e-4


@slow
def test_the_atom(tmp_path):
    heat = bj.thermodynamics(atom(3.0, 0.5, "trilex", beta=1.5))
    assert_allclose([heat.entropy, heat.specific_heat], of_the_atom(3.0, 0.5, 1.5), atol=1e-4)
    p, N = softmax(1.5 * np.array([-0.5, 1.5, 1.5, 0.5])), np.array([0, 1, 1, 2])
    assert_allclose(heat.compressibility, 1.5 * (p @ N**2 - (p @ N) ** 2), atol=1e-6)
    assert_allclose(heat.free_energy, 3 * p[3] - entr(p).sum() / 1.5, atol=1e-4)
    assert max(heat.mismatch.values()) < 1e-4
    bj.save(heat, tmp_path / "heat.h5")
    assert bj.load(tmp_path / "heat.h5").summary() == heat.summary()


@pytest.mark.parametrize(("name", "values"), [("beta", [2.0, 1.0]), ("U", [-1.0, 2.0]), ("dmu", [0.0, 1.0])])
def test_along_a_sweep(name, values):
    heat = bj.thermodynamics(bj.sweep(atom(2.0, 0.5, "trilex"), stability=False, **{name: values}))
    expected = [of_the_atom(**{"U": 2.0, "dmu": 0.5, "beta": 1.0, name: value}) for value in values]
    assert_allclose([heat.entropy, heat.specific_heat], np.transpose(expected), atol=1e-4)
    assert heat.mismatch["entropy"] < 1e-4
    assert_allclose(bj.plot.thermodynamics(heat).lines[0].get_ydata(), heat.entropy)


@slow
def test_an_impurity_at_a_held_density_contributes_what_exact_diagonalisation_gives():
    bath = [-0.5, 0.8], [0.6, 0.4]
    exact = Impurity(2.0, 0.3, 2.0, *bath)
    model = bj.AndersonImpurity.discrete(2.0, *bath, beta=2.0)
    heat = bj.thermodynamics(bj.Problem(model, "trilex", "exact", bj.Box(14), density=exact.mean(exact.n_up)))
    expected = of_levels(np.linalg.eigvalsh(exact.H), 2.0) - of_fermions(bath[0], 2.0)
    assert_allclose(heat.entropy, expected[0], atol=1e-4)
    assert heat.mismatch["entropy"] < 1e-4


@slow
def test_flex_and_its_free_limit():
    """FLEX conserves, so the routes agree. Its χ is a bubble sum without vertex corrections, and is not dN/dμ."""
    lattice = bj.SquareLattice(3.0, 2.0, 6, tp=-0.2, density=0.45)
    problem = bj.Problem(lattice, "trilex", "perturbative", self_energy="flex")
    heat, free = bj.thermodynamics(problem), bj.thermodynamics(problem.replace(U=0.0))
    assert heat.mismatch["entropy"] < 3e-4 < 1e-2 < heat.mismatch["compressibility"]
    cold, hot = (bj.solve(problem.replace(beta=1 / T)).energy for T in (0.495, 0.505))
    assert_allclose(heat.specific_heat, (hot - cold) / 0.01, rtol=1e-4)
    levels = np.asarray(lattice.dispersion)
    mu = brentq(lambda mu: np.mean(1 / (1 + np.exp(2 * (levels - mu)))) - 0.45, -3, 3)
    assert_allclose(free.entropy, of_fermions(levels - mu, 2.0)[0] / 36, atol=1e-5)
    assert max(free.mismatch.values()) < 1e-4


def test_the_command(capsys):
    flags = ["thermodynamics", "--U", "2", "--dmu", "0.5", "--scheme", "trilex", "--n", "14"]
    assert main([*flags, "--beta", "0.5:1:0.5", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert_allclose(found["entropy"], [of_the_atom(2.0, 0.5, beta)[0] for beta in found["values"]], atol=1e-4)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (bj.ZeroPoint(1.0), "a lattice or an impurity"),
        (bj.AndersonImpurity(1.0, -1j / np.arange(1, 9)), "other U and beta"),
    ],
)
def test_what_has_no_thermodynamics(model, words):
    with pytest.raises(bj.InputError, match=words):
        bj.thermodynamics(bj.Problem(model, "trilex"))


@slow
def test_along_a_sweep_in_the_density():
    swept = bj.sweep(atom(2.0, scheme="trilex"), density=[0.3, 0.45], stability=False)
    expected = [of_the_atom(2.0, float(each.dmu), 1.0)[0] for each in swept]
    assert_allclose(bj.thermodynamics(swept).entropy, expected, atol=1e-4)
