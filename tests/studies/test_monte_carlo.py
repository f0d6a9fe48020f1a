"""Determinant Monte Carlo against exact diagonalisation, and the errors of schemes that it measures."""

import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import bepjax as bj
from benchmarks import determinant_runs
from bepjax.cli import main
from bepjax.determinant import runs

from ..cluster import Cluster

pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")
slow = pytest.mark.slow

RING = bj.Lattice.chain(4.0, 1.0, 4)
FLUX = np.array([[0.3, -1, -0.6j], [-1, -0.2, -0.8], [0.6j, -0.8, 0.5]])
CELL = {(0,): [[0.4, -1.0], [-1.0, 0.0]], (1,): [[-0.3, 0.0], [0.7, 0.1]]}


def diagonalised(lattice):
    """The exact observables of a chain of cells, in the shapes of a MonteCarlo with axes over the orbitals."""
    (L,), N, beta = lattice.shape, lattice.orbitals, float(lattice.beta)
    k = 2 * np.pi * np.arange(L) / L
    H = np.asarray(lattice.hamiltonian_at(k[:, None]) if lattice.is_cell else lattice.dispersion[:, None, None])
    waves = np.exp(1j * np.outer(np.arange(L), k)) / np.sqrt(L)
    h, U = np.einsum("ik,kab,jk->iajb", waves, H, waves.conj()).reshape(L * N, -1), np.tile(lattice.interactions, L)
    if lattice.held_density is None:
        mu = float(lattice.first_mu if lattice.is_cell else U[0] / 2 + lattice.dmu)
    else:
        mu = brentq(lambda mu: Cluster(h, U, mu, beta).densities.mean() - lattice.held_density, -6, 6, xtol=1e-7)
    exact = Cluster(h, U, mu, beta)

    def over_k(matrix):
        return np.einsum("ik,iajb,jk->kab", waves.conj(), matrix.reshape(L, N, L, N), waves)

    G = np.stack([over_k(exact.G(index)) for index in (0, 1)], axis=1)
    z = 1j * np.pi / beta * np.array([1, 3]) + mu - (U[0] / 2 if N == 1 else 0)
    return {
        "mu": mu,
        "densities": exact.densities[:N],
        "double_occupancies": exact.double_occupancies[:N],
        "energy": exact.energy / L,
        "G": G,
        "self_energy": z[:, None, None] * np.eye(N) - H[:, None] - np.linalg.inv(G),
        "susceptibility": np.array([over_k(exact.susceptibility(r)) for r in "cms"]),
        "correlation": np.array([exact.correlation(r)[:N].reshape(N, L, N).swapaxes(0, 1) for r in "cms"]),
    }


def deviations(found, exact):
    """The differences in error bars, by name. Values without an error must be exact, and are left out."""
    ratios = {}
    for name, true in exact.items():
        value, error = found.observables[name], found.error_bars[name]
        if name in ("G", "self_energy"):
            value, error = (each[:, each.shape[1] // 2 :][:, :2] for each in (value, error))
        difference, error = np.reshape(value, np.shape(true)) - true, np.reshape(error, np.shape(true))
        assert np.all(np.abs(difference)[error < 1e-7] < 1e-6), name
        ratios[name] = (
            np.maximum(np.abs(difference.real), np.abs(difference.imag))[error >= 1e-7] / error[error >= 1e-7]
        )
    return ratios


CLUSTERS = {
    "half filled": RING.replace(dmu=0.0),
    "frustrated and doped": bj.Lattice.chain(4.0, 3.0, 4, tp=-0.5, dmu=-1.0),
    "at a held density": bj.Lattice.chain(6.0, 2.0, 3, density=0.4),
    "attractive": bj.Lattice.chain(-5.0, 3.0, 3, density=0.35),
    "a cell with a free site": bj.Lattice(CELL, [5.0, 0.0], 2.5, 2, atoms=[0, 1], mu=1.0),
    "both signs of U and a flux": bj.Lattice({(0,): FLUX}, [4.0, -2.0, 1.0], 1.5, 1, atoms=range(3), mu=0.3),
    "a ring with a flux": bj.Lattice({(1,): -np.exp(0.4j)}, 3.0, 1.5, 3, dmu=-0.5),
    "cold": bj.Lattice.chain(4.0, 20.0, 2, dmu=0.0),
}


@pytest.mark.parametrize(
    "name", [each if each == "half filled" else pytest.param(each, marks=slow) for each in CLUSTERS]
)
def test_it_agrees_with_exact_diagonalisation(name):
    found, exact = bj.monte_carlo(CLUSTERS[name], sweeps=400), diagonalised(CLUSTERS[name])
    assert (found.converged, found.warnings) == (True, [])
    worst = {key: round(float(each.max(initial=0)), 1) for key, each in deviations(found, exact).items()}
    assert max(worst.values()) < 4.5, worst
    assert found.error_bars["double_occupancy"] < 0.015 * found.double_occupancy  # or that would mean little
    assert found.error_bars["chi_m_max"] < 0.08 * found.summary()["chi_m_max"]


@slow
def test_two_thirds_of_the_results_lie_within_one_error_bar():
    lattice = CLUSTERS["at a held density"]
    exact = {name: each for name, each in diagonalised(lattice).items() if name != "densities"}
    found = [deviations(bj.monte_carlo(lattice, seed=seed, sweeps=96, chains=48), exact) for seed in range(40)]
    within = {name: np.mean([each[name] < 1 for each in found]) for name in exact}
    assert 0.58 < np.mean([*within.values()]) < 0.76, within
    assert min(within.values()) > 0.45, within


def test_without_interaction_it_is_exact():
    found = bj.monte_carlo(lattice := RING.replace(U=0.0, dmu=0.0), sweeps=64)
    exact = diagonalised(lattice)
    assert_allclose(found.self_energy, 0, atol=1e-10)
    assert_allclose([found.energy, found.double_occupancy], [exact["energy"], 0.25], atol=1e-10)
    assert_allclose(found.susceptibility("m").ravel(), exact["susceptibility"][1].ravel(), rtol=1e-4)


@slow
def test_it_agrees_with_the_stored_benchmark_on_8_by_8_sites():
    (point,) = (p for p in determinant_runs.stored()["points"] if (p["U"], p["beta"]) == (8, 1))
    found = determinant_runs.estimates_of(bj.monte_carlo(bj.SquareLattice(8.0, 1.0, 8), sweeps=100))
    for name in ("double_occupancy", "sigma_antinode", "chi_m"):
        assert found[name][0] == pytest.approx(point[name][0], abs=4 * np.hypot(found[name][1], point[name][1]))
        assert found[name][1] < 0.03 * abs(found[name][0])


def test_the_seed_and_the_sweeps_fix_the_numbers_even_after_an_interrupt(monkeypatch):
    advanced = runs.Run.advanced

    def interrupted(run, end, threads):
        if run.sweeps >= 70:
            raise KeyboardInterrupt
        return advanced(run, min(end, 70), threads)

    with monkeypatch.context() as patch:
        patch.setattr(runs.Run, "advanced", interrupted)
        cut = bj.monte_carlo(RING, seed=3)
    assert (cut.converged, cut.sweeps, "interrupted" in cut.warnings[0]) == (True, 70, True)
    again, other = (bj.monte_carlo(RING, seed=seed, sweeps=70) for seed in (3, 4))
    np.testing.assert_array_equal(cut.self_energy, again.self_energy)
    assert other.double_occupancy != again.double_occupancy


@slow
def test_a_small_sign_is_the_cause_and_the_named_temperature_serves():
    lattice = bj.Lattice.triangular(10.0, 8.0, 3, density=0.55)
    with pytest.warns(bj.SolutionWarning, match="sign"):
        failed = bj.monte_carlo(lattice)
    assert (failed.converged, np.isnan(failed.double_occupancy)) == (False, True)
    beta = float(failed.message.split("beta = ")[1].split(")")[0])
    assert bj.monte_carlo(lattice.replace(beta=beta), sweeps=64).sign > 0.15


REFUSED = {
    "several orbitals on one atom": lambda: bj.monte_carlo(bj.Lattice(CELL, 1.0, atoms=[0, 0], J=0.1, mu=0.0)),
    "an interaction V": lambda: bj.monte_carlo(bj.Lattice.honeycomb(3.0, V=0.5, mu=0.0)),
    "needs a lattice": lambda: bj.monte_carlo(bj.HubbardAtom(1.0)),
    "at most 1024 sites": lambda: bj.monte_carlo(bj.SquareLattice(4.0, 1.0, 40)),
    "needs about": lambda: bj.monte_carlo(bj.SquareLattice(4.0, 10.0, 24)),
    "seconds": lambda: bj.monte_carlo(RING, seconds=0),
    "multiple of 12": lambda: bj.monte_carlo(RING, chains=20),
    "share one lattice": lambda: bj.accuracy([bj.Problem(RING, "gw"), bj.Problem(RING.replace(U=3.0), "flex")]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(bj.InputError, match=message):
        REFUSED[message]()


def test_the_errors_of_schemes_are_signed_ranked_saved_and_drawn(tmp_path):
    problem = bj.Problem(RING.on_mesh((12,)), "flex")
    ranking = bj.accuracy(problem, L=4, sweeps=200, schemes=["rpa", "flex"])
    assert ([each.scheme for each in ranking], ranking["rpa"].sigma) == (["flex", "rpa"], -1)
    error, exact, own = ranking[0], diagonalised(RING.replace(dmu=0.0)), bj.solve(bj.Problem(RING, "flex")).summary()
    true = {
        "sigma": own["sigma"].imag / exact["self_energy"][:, 0].imag.mean(),
        "chi": own["chi_m_max"] / exact["susceptibility"][1].real.max(),
        "double_occupancy": own["double_occupancy"] / exact["double_occupancies"][0],
    }
    for name, ratio in true.items():
        assert getattr(error, name) == pytest.approx(ratio - 1, abs=4 * error.error_bars[name])
        assert 0 < error.error_bars[name] < 0.02
    bj.save(ranking, tmp_path / "errors.h5", exact=ranking.exact)
    assert repr(bj.load(tmp_path / "errors.h5")) == repr(pickle.loads(pickle.dumps(ranking))) == repr(ranking)
    assert bj.load(tmp_path / "errors.h5", "exact").summary() == ranking.exact.summary()
    assert [len(ax.lines) for ax in bj.plot.accuracy(ranking)] == [3, 3]
    plt.close("all")
    assert "bj.accuracy(problem)" in repr(error.solution)


def test_the_commands(tmp_path, capsys):
    common = "--model chain --U 4 --L 4 --sweeps 64 --json"
    assert main(f"monte-carlo {common}".split()) == 0
    exact = json.loads(capsys.readouterr().out)
    assert main(f"accuracy {common} --scheme flex --figures {tmp_path}".split()) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["monte_carlo"]["double_occupancy"] == exact["double_occupancy"]
    assert (found["error_bars"]["sigma"] > 0, (tmp_path / "accuracy.png").exists()) == (True, True)
    assert main(f"accuracy {common} --scheme flex,gw --out {tmp_path / 'both.h5'}".split()) == 0
    assert {each["scheme"] for each in json.loads(capsys.readouterr().out)["ranking"]} == {"flex", "gw"}
    bj.save(bj.load(tmp_path / "both.h5")[0].solution, tmp_path / "one.h5")
    assert main(f"accuracy {tmp_path / 'one.h5'} --L 4 --beta 2".split()) == 2
    assert "--beta cannot be given" in capsys.readouterr().err
