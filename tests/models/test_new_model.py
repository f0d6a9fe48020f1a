"""Models that are defined outside the package work with all of it."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import bepjax as bj
from bepjax.cli import main
from bepjax.equations.base import Equations, Unknowns
from bepjax.matsubara.indices import fermionic
from bepjax.models.base import Model
from bepjax.models.impurities.base import Impurity
from bepjax.models.registry import MODELS
from bepjax.runtime import parameter


class Occupations(Unknowns):
    n: jax.Array


class HartreeEquations(Equations):
    """n_σ = 1 / (1 + exp β (U (n_−σ − ½) − δμ)). It has no Σ̃, W, λ or M."""

    U: jax.Array
    dmu: jax.Array
    beta: jax.Array

    def __call__(self, state):
        return Occupations(1 / (1 + jnp.exp(self.beta * (self.U * (state.n[::-1] - 0.5) - self.dmu))))

    def template(self):
        return Occupations(np.full(2, 0.5))

    def observables(self, state):
        return {"density": state.n.mean().real}


class HartreeAtom(Model):
    def __init__(self, U, dmu=0.0, beta=1.0):
        self.U, self.dmu, self.beta = parameter("U", U), parameter("dmu", dmu), parameter("beta", beta)

    def equations(self, settings):
        return HartreeEquations(self.U, self.dmu, self.beta)


def density(U, dmu):
    return brentq(lambda n: n - 1 / (1 + np.exp(U * (n - 0.5) - dmu)), 0, 1, xtol=1e-14)


@pytest.mark.parametrize("method", [bj.Newton(), bj.Damped(), bj.Anderson(), bj.Stabilized()], ids=str)
def test_solve(method):
    solution = bj.solve(bj.Problem(HartreeAtom(2.0, 0.7)), method)
    assert (solution.converged, solution.warnings) == (True, [])
    assert_allclose(solution.density, density(2.0, 0.7), atol=1e-7)
    assert "density = 0.6" in repr(solution)
    with pytest.raises(bj.InputError, match="has no G"):
        _ = solution.G


def test_sweep_and_scan_find_the_stoner_instability():
    """j = βU n (1 − n) for the magnetisation, which is 1 at βU = 4."""
    problem = bj.Problem(HartreeAtom(0.0))
    sweep = bj.sweep(problem, U=[1.0, 3.0, 5.0])
    assert sweep.events == [(pytest.approx(4, abs=1e-3), "real_crossing")]
    assert bj.scan(problem, [3.0, 5.0], [0.0]).n_unstable.tolist() == [[0], [1]]
    doped = bj.sweep(problem.replace(U=2.0), dmu=[0.0, 0.7], stability=False)
    assert_allclose(doped[-1].density, density(2.0, 0.7), atol=1e-7)


def test_derivative_and_fit():
    problem = bj.Problem(HartreeAtom(2.0, 0.7))
    slope = jax.grad(lambda U: bj.solve(problem.replace(U=U), tol=1e-12).density)(2.0)
    assert_allclose(slope, (density(2.0001, 0.7) - density(1.9999, 0.7)) / 2e-4, rtol=1e-6)
    assert_allclose(bj.fit(problem, {"density": density(2.0, 0.3)}, "dmu").parameters["dmu"], 0.3, atol=1e-6)


def test_one_line_in_the_registry_serves_files_and_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(bj.InputError, match="cannot be saved"):
        bj.save(bj.solve(bj.Problem(HartreeAtom(2.0))), "a.h5")
    monkeypatch.setitem(MODELS, "hartree", HartreeAtom)
    assert main(["solve", "--model", "hartree", "--U", "2", "--dmu", "0.7", "--out", "a.h5", "--json"]) == 0
    assert_allclose(json.loads(capsys.readouterr().out)["density"], density(2.0, 0.7), atol=1e-7)
    assert_allclose(bj.load("a.h5").density, density(2.0, 0.7), atol=1e-7)
    assert main(["sweep", "--model", "hartree", "--U", "1:5:2", "--out", "b.h5"]) == 0
    assert bj.load("b.h5").n_unstable == [0, 0, 1]


class OneLevel(Impurity):
    def __init__(self, U, dmu=0.0, beta=1.0):
        self.U, self.dmu, self.beta = parameter("U", U), parameter("dmu", dmu), parameter("beta", beta)

    def G0_inverse(self, k):
        z = 1j * fermionic(k, self.beta)
        return z + self.dmu - 0.25 / z


def test_an_impurity_needs_only_its_G0():
    new, known = (
        bj.solve(bj.Problem(model, "trilex", box=bj.Box(14)))
        for model in (OneLevel(1.0, 0.2), bj.AndersonImpurity.discrete(1.0, [0.0], [0.5], 0.2))
    )
    assert_allclose(new.self_energy, known.self_energy, atol=1e-8)
