"""Good data, spoiled in the usual ways and made noisy. Noise, a small box and a mistake are told apart."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.matsubara.axes import middle
from bepjax.matsubara.channels import BARE

from ..helpers import atom_arrays
from .test_conventions import MISTAKES, spin_components, two_particle_function

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")


def as_G2(change):
    return lambda a: {"F": None, "basis": "spin", "G2": change(*two_particle_function(a))}


SPOILED = {
    words: MISTAKES[words] for words in MISTAKES if words not in ("NaN", "axes swapped", "U/2 is not absorbed")
} | {
    "F is zero": lambda a: {"F": 0 * a["F"]},
    "lacks its bare part": lambda a: {"F": a["F"] - a["U"] * BARE[:2, None, None, None]},
    "other basis": lambda a: {"F": spin_components(a["F"])},
    "ω axis of F is reversed": lambda a: {"F": a["F"][:, ::-1]},
    "ABBA": as_G2(lambda same, opposite: np.stack([same, same - opposite])),
}


def noisy(arrays, size, seed):
    """White noise on G, and 300 times as much on F."""
    rng = np.random.default_rng(seed)
    sizes = {"G": size, "F": 300 * size}
    return arrays | {
        k: arrays[k] + s * (rng.standard_normal((*arrays[k].shape, 2)) @ [1, 1j]) for k, s in sizes.items()
    }


def solved(arrays):
    return bj.solve(bj.Problem(bj.impurity_from_arrays(**arrays), "sbe", box=bj.Box(8)))


@slow
@pytest.mark.parametrize("size", [0, 1e-5])
@pytest.mark.parametrize("words", SPOILED)
def test_no_spoiled_set_solves_without_a_warning_that_names_the_cause(words, size):
    arrays = noisy(atom_arrays("W", "hedin"), size, seed=1)
    try:
        message = solved(arrays | SPOILED[words](arrays)).warnings[0]
    except bj.InputError as refusal:
        message = str(refusal)
    assert words in message


@slow
@pytest.mark.parametrize("without", [(), ("W", "hedin")])
@pytest.mark.parametrize("size", [1e-7, 1e-5, 1e-4, 1e-3])
def test_no_noisy_set_is_blamed_on_a_convention(size, without):
    for seed in range(2):
        solution = solved(noisy(atom_arrays(*without), size, seed))
        error = abs(solution.summary()["sigma"] / bj.HubbardAtom(1.0, 0.2, 2.0).sigma(0) - 1)
        assert not any("cause" in warning for warning in solution.warnings)
        assert error < 0.03 or "noisy" in solution.warnings[0]
        assert size > 1e-5 or solution.warnings == []


def test_a_spoiled_vertex_warns_only_where_it_is_used():
    model = bj.impurity_from_arrays(reconcile=False, **atom_arrays() | SPOILED["F is zero"](atom_arrays()))
    assert "F is zero" in bj.Problem(model, "sbe").warnings[0]
    assert "F is zero" in bj.Problem(bj.SquareLattice(1.0, 2.0, 4), "trilex", model).warnings[0]
    assert bj.Problem(model, "trilex", "perturbative").warnings == []


@pytest.mark.parametrize("size", [1e-6, 1e-5, 1e-4])
def test_noise_in_the_tail_of_G_does_not_reach_the_fitted_tails(size):
    exact = bj.HubbardAtom(1.0, 0.2, 2.0)
    arrays = noisy(atom_arrays(), size, seed=2)
    model = bj.impurity_from_arrays(**{key: arrays[key] for key in ("U", "beta", "G", "G0")})
    assert model.quality.warnings == ()
    assert float(model.density) == pytest.approx(float(exact.density), abs=10 * size + 1e-5)
    assert_allclose(model.sigma(np.array([60, 500])), exact.sigma(np.array([60, 500])), atol=300 * size)


def test_the_common_square_of_an_oblong_vertex_is_used():
    report = bj.check(
        schemes=(),
        symmetrise=False,
        reconcile=False,
        **atom_arrays() | {"F": np.pad(atom_arrays()["F"], [(0, 0), (0, 0), (2, 2), (0, 0)])},
    )
    assert report.ok
    assert "common square" in report.notes[0]


def test_an_array_of_the_hybridisation_for_positive_frequencies():
    delta = 0.3 / (1j * np.pi * (2 * np.arange(-40, 40) + 1) - 1)
    for given in (delta, delta[40:], delta[40:-1]):
        assert_allclose(bj.AndersonImpurity(1.0, given).delta(np.arange(-5, 5)), middle(delta, 10))


@slow
def test_dmft_data_that_are_noisy_or_spoiled(real_data):
    arrays = dict(np.load(real_data / "dmft_U2.npz"))
    noise = 1e-5 * np.random.default_rng(0).standard_normal((len(arrays["G"]), 2)) @ [1, 1j]
    assert bj.check(schemes=(), **arrays | {"G": arrays["G"] + noise}).ok
    for words in ("F is zero", "lacks its bare part"):
        assert words in bj.check(**arrays | {"W": None, "hedin": None} | SPOILED[words](arrays)).causes[0]
