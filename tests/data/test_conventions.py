"""Users' own data: conventions, derived quantities, and the check."""

import dataclasses
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.matsubara.axes import Axis

from ..exact_diagonalisation import Impurity
from ..helpers import DATA_ATOM, SCHEMES, atom_arrays

slow = pytest.mark.slow


def from_arrays(**arrays):
    return bj.impurity_from_arrays(reconcile=False, **arrays)


def spin_components(F):
    return np.stack([F[0] + F[1], F[0] - F[1]]) / 2


def two_particle_function(arrays):
    """G₂ for ↑↑ and ↑↓, written out from its definition."""
    m, k, q = np.ix_(Axis(13).indices, Axis(12).indices, Axis(12).indices)
    G, beta = lambda index: arrays["G"][index + 64], arrays["beta"]
    G2 = beta * (m == 0) * G(k) * G(q) + G(k) * G(k + m) * spin_components(arrays["F"]) * G(q) * G(q + m)
    G2[0] -= beta * (k == q) * G(k) * G(k + m)
    return G2


def rewritten(name):
    a = atom_arrays()
    G2, F = two_particle_function(a), spin_components(a["F"])
    positive = {key: a[key][64:] for key in ("G", "G0")} | {
        key: a[key][:, a[key].shape[1] // 2 :] for key in ("W", "hedin", "F")
    }
    return (
        a
        | {
            "F by spin": {"F": F, "basis": "spin"},
            "F by named spin": {"F": None, "F_upup": F[0], "F_updn": F[1]},
            "G2 by spin": {"F": None, "G2": G2, "basis": "spin"},
            "G2 by channel": {"F": None, "G2": 2 * spin_components(G2), "basis": "channels"},
            "positive frequencies": positive | {"positive_omega": True},
            "bare mu in G0": {"G0": 1 / (1 / a["G0"] + 0.5), "half_U_absorbed": False},
            "hybridisation and mu": {"G0": None, "hybridisation": np.zeros(128), "mu": 0.7},
            "hybridisation and dmu": {"G0": None, "hybridisation": np.zeros(128), "dmu": 0.2},
        }[name]
    )


@pytest.mark.parametrize(
    "name",
    [
        "F by spin",
        "F by named spin",
        "G2 by spin",
        "G2 by channel",
        "positive frequencies",
        "bare mu in G0",
        "hybridisation and mu",
        "hybridisation and dmu",
    ],
)
def test_every_convention_gives_the_same_impurity(name):
    data = from_arrays(**rewritten(name)).data
    for key, expected in atom_arrays("U", "beta").items():
        assert_allclose(data[key], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "withheld", "words"),
    [
        ("G2 by spin", "basis", "basis="),
        ("bare mu in G0", "half_U_absorbed", "half_U_absorbed"),
        ("hybridisation and mu", "mu", "either mu"),
        ("positive frequencies", "positive_omega", "positive_omega"),
        ("F by spin", "U", "'U' is missing"),
    ],
)
def test_a_convention_is_asked_for_and_never_guessed(name, withheld, words):
    with pytest.raises(bj.InputError, match=words):
        from_arrays(**rewritten(name) | {withheld: None})


def test_single_precision_and_real_arrays():
    arrays = {key: np.asarray(value, np.complex64) for key, value in atom_arrays().items()}
    data = from_arrays(**arrays | {"W": arrays["W"].real}).data
    assert {array.dtype.name for array in data.values()} == {"complex128"}
    assert_allclose(data["F"], atom_arrays()["F"], atol=1e-6)


def test_symmetrising_removes_noise_and_reports_it():
    arrays = atom_arrays()
    noise = 0.01 * np.random.default_rng(0).standard_normal(arrays["F"].shape)
    model = from_arrays(**arrays | {"F": arrays["F"] + noise}, cut=1e3)
    assert np.linalg.norm(model.data["F"] - arrays["F"]) < 0.6 * np.linalg.norm(noise)
    (note,) = model.notes
    assert float(note.split()[4]) == pytest.approx(np.linalg.norm(noise) / np.linalg.norm(arrays["F"]), rel=0.2)


@pytest.mark.parametrize("without", [("W", "hedin", "G0"), ("W", "F", "G0")])
def test_missing_quantities_are_derived(without):
    model, exact = bj.impurity_from_arrays(**atom_arrays(*without)), bj.HubbardAtom(**DATA_ATOM)
    assert_allclose(model.W(0), exact.W(0), rtol=1e-3)
    assert_allclose(model.hedin(0, 0), exact.hedin(0, 0), rtol=1e-3)
    assert_allclose(model.G0_inverse(0), exact.G0_inverse(0), atol=1e-3)
    assert "derived" in model.notes[-1]


@pytest.mark.parametrize("scheme", ["trilex", "sbe", pytest.param("mbe", marks=slow)])
def test_solving_from_measured_data(scheme):
    solution = bj.solve(bj.Problem(from_arrays(**atom_arrays()), scheme), start="free")
    assert solution.converged
    assert_allclose(solution.summary()["sigma"], bj.HubbardAtom(**DATA_ATOM).sigma(0), rtol=1e-3)


def test_check_passes_good_data():
    report = bj.check(**atom_arrays())
    assert report.ok
    assert {scheme: found.n_unstable for scheme, found in report.stability.items()} == {"trilex": 0, "sbe": 0}
    assert "damping is stable" in repr(report)


MISTAKES = {
    "sign of F": lambda a: {"F": -a["F"]},
    "lacks a factor β": lambda a: {"F": a["F"] / a["beta"]},
    "factor β too many": lambda a: {"F": a["F"] * a["beta"]},
    "axes swapped": lambda a: {"F": a["F"].transpose(0, 2, 3, 1)},
    "axes of F are swapped": lambda a: {"F": a["F"].transpose(0, 3, 2, 1).reshape(a["F"].shape)},
    "first axis of F are swapped": lambda a: {"F": a["F"][::-1]},
    "U is wrong": lambda a: {"U": 1.25 * a["U"]},
    "NaN": lambda a: {"hedin": np.where(np.arange(a["hedin"].shape[-1]) == 3, np.nan, a["hedin"])},
    "U/2 is not absorbed": lambda a: {"G0": 1 / (1 / a["G0"] + a["U"] / 2)},
}


@pytest.mark.parametrize("words", MISTAKES)
def test_check_names_the_cause(words):
    report = bj.check(**atom_arrays() | MISTAKES[words](atom_arrays()))
    assert not report.ok
    assert words in report.causes[0]


@slow
@pytest.mark.parametrize(
    ("words", "without"),
    [(words, ()) for words in MISTAKES] + [(words, ("W", "hedin")) for words in ("lacks a factor β", "U is wrong")],
)
def test_check_names_the_cause_in_dmft_data(real_data, words, without):
    arrays = dict(np.load(real_data / "dmft_U4.npz"))
    arrays |= MISTAKES[words](arrays) | dict.fromkeys(without)
    assert words in bj.check(**arrays).causes[0]


@slow
@pytest.mark.parametrize(("U", "sigma", "unstable"), [(2, -0.073185j, 0), (4, -0.319575j, 1)])
def test_dmft_data(real_data, U, sigma, unstable):
    """Σ(πT) is that of the files' own G, which is Monte Carlo data of J.-M. Lihm's fdDGAsolver.jl.

    The counts of unstable directions are regression values, which bepjax 0.2.0 (commit 66d0bb0) gave.
    """
    model = bj.load_impurity(real_data / f"dmft_U{U}.npz")
    for scheme in SCHEMES:
        problem = bj.Problem(model, scheme)
        start = dataclasses.replace(problem.exact_state(), sigma=1.05 * problem.exact_state().sigma)
        solution = bj.solve(problem, bj.Stabilized() if scheme == "sbe" else None, start=start)
        assert (solution.converged, solution.warnings) == (True, [])
        assert_allclose(solution.summary()["sigma"], sigma, rtol=0.01)
    problem = bj.Problem(model, "sbe")
    assert bj.spectrum(problem, problem.exact_state()).n_unstable == unstable
    stripped = bj.impurity_from_arrays(**dict(np.load(real_data / f"dmft_U{U}.npz")) | {"W": None, "hedin": None})
    assert_allclose(stripped.W(0), model.W(0), rtol=0.05)
    assert_allclose(stripped.hedin(0, 0), model.hedin(0, 0), rtol=0.05)


@slow
def test_pomerol_archive(real_data):
    """The archive is test/python/anderson_g2_matsubara.ref.h5 of pomerol2triqs."""
    model = bj.load_impurity(real_data / "anderson_g2_triqs.h5", G=real_data / "anderson_g.txt", U=2)
    F = model.F(np.array([0, 0, -2]), np.array([0, 0, 1]), np.array([0, -1, -1]))[:2]
    ed = Impurity(2.0, 0.0, 10.0, (-1.0, 1.0), (0.5, 0.5))
    assert_allclose(F.T, [ed.F(*point)[:2] for point in ((0, 1, 1), (0, 1, -1), (-4, 3, -1))], rtol=0, atol=1e-6)
    (warning,) = bj.Problem(model).warnings
    stated, actual = float(re.search(r"is small.* (\d+)%", warning)[1]) / 100, abs(model.sigma(0) / ed.sigma(1) - 1)
    assert actual < stated < 3 * actual


def test_two_orbital_archive_is_refused(real_data):
    with pytest.raises(bj.InputError, match="the data must have one orbital"):
        bj.load_impurity(real_data / "two_orbital_g2_triqs.h5")
