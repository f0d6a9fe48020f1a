"""Eigenvectors of the Jacobian, against products with it that share no code with the spectrum."""

import json
import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import bepjax as bj
from bepjax.cli import main

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")


def atom(U, scheme, n=6, dmu=0.0):
    return bj.Problem(bj.HubbardAtom(U, dmu), scheme, box=bj.Box(n))


def checked_modes(problem, state, **options):
    spectrum = bj.spectrum(problem, state, **options)
    product = jax.jit(lambda v: jax.jvp(problem.map, (state,), (v,))[1].flatten())
    assert len(spectrum.modes) > spectrum.n_unstable
    assert [mode.eigenvalue for mode in spectrum.modes] == list(spectrum.eigenvalues[: len(spectrum.modes)])
    for mode in spectrum.modes:
        v = np.asarray(mode.vector.flatten())
        assert np.linalg.norm(v) == pytest.approx(1)
        assert np.linalg.norm(product(mode.vector) - mode.eigenvalue * v) < (1e-6 if mode.eigenvalue.real > 1 else 1e-4)
        assert sum(mode.weights.values()) == pytest.approx(1)
    return spectrum.modes


@pytest.mark.parametrize("dense", [True, False])
def test_the_atoms_first_unstable_mode_is_the_papers(dense):
    """In MBE it comes with the divergence of M_c at βU = 3.628, ω = 0 and ν, ν′ = ±πT (Sec. III of the paper)."""
    problem = atom(3.65, "mbe")
    mode = checked_modes(problem, problem.exact_state(), dense=dense)[0]
    assert (mode.channel, mode.omega, mode.nu, mode.q, mode.weights["M_c"] > 0.99) == ("c", 0, 1, None, True)
    static = np.abs(mode.vector.M[0, len(mode.vector.M[0]) // 2]) ** 2
    lowest = slice(len(static) // 2 - 1, len(static) // 2 + 1)
    assert static[lowest, lowest].sum() > 0.99
    assert repr(mode).endswith("unstable: 100% M_c. The charge channel leads. M_c peaks at ω = 0, |ν| = πT")


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("problem", [atom(9.0, "sbe", 8, 4.0), atom(7.0, "mbe", dmu=0.5)], ids=["sbe", "mbe"])
@slow
def test_every_mode_is_an_eigenvector(problem, dense):
    assert checked_modes(problem, problem.exact_state(), dense=dense)[0].eigenvalue.real > 1


def test_the_peak_is_read_off_the_frequencies_of_the_problem():
    problem = atom(5.0, "sbe", 8)
    mode = bj.spectrum(problem, problem.exact_state()).modes[0]
    (omega, nu), hedin = problem.frequencies["hedin"], np.zeros(mode.vector.hedin.shape)
    hedin[1, 4, 3] = 1
    mode.vector = jax.tree.map(np.zeros_like, mode.vector).with_fields(hedin=hedin)
    expected = "m", abs(omega[4]) / 2 / np.pi, abs(nu[4, 3]) / np.pi
    assert (mode.channel, mode.omega, mode.nu) == pytest.approx(expected)


@slow
@pytest.mark.parametrize("scheme", ["trilex", "dual-parquet"])
def test_a_lattices_modes_have_a_momentum_and_a_figure(scheme):
    problem = bj.Problem(bj.SquareLattice(3.0, 3.0, 4), scheme, "dmft", bj.Box(6))
    solution = bj.solve(problem)
    modes = checked_modes(solution.problem, solution.state)
    assert len(bj.plot.mode(modes[0])) == 2 + (modes[0].q is not None)
    plt.close("all")
    if scheme == "trilex":
        vector = jax.tree.map(np.zeros_like, modes[0].vector)
        vector.P[np.all(problem.model.zone.k == np.pi, axis=1), 1, vector.P.shape[-1] // 2] = 1
        modes[0].vector = vector
        assert repr(modes[0]).endswith("The magnetic channel leads. P_m peaks at q = (1π, 1π), ω = 0")


def test_modes_of_ones_own_map_are_weighed_by_its_keys_and_can_be_pickled():
    def f(state):
        return {"a": 3 * state["a"], "b": jnp.array([[0, -2.0], [2, 0]]) @ state["b"] + 0.5 * state["b"]}

    real, rotating, _ = pickle.loads(pickle.dumps(bj.fixedpoint.spectrum(f, {"a": 1.0, "b": np.ones(2)}))).modes
    assert (repr(real), repr(rotating)) == ("j = 3, unstable: 100% a", "j = 0.5+2j, stable: 100% b")
    assert f(rotating.vector)["b"] == pytest.approx(rotating.eigenvalue * rotating.vector["b"])
    assert [label.get_text() for label in bj.plot.mode(real)[0].get_yticklabels()] == ["b", "a"]
    plt.close("all")


def test_the_command_describes_the_modes(capsys):
    assert main(["spectrum", "--model", "zpm", "--scheme", "mbe", "--U", "12", "--modes", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    first = found["modes"][0]
    assert (first["eigenvalue"], first["channel"], first["omega"]) == (found["eigenvalues"][0], "c", None)
