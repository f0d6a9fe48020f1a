"""Data as noisy as a short Monte Carlo run leaves them."""

import functools
import json

import h5py
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.cli import main
from bepjax.matsubara.axes import Axis, middle
from bepjax.matsubara.indices import fermionic

from ..helpers import atom_arrays
from .archives import G_tau
from .test_conventions import two_particle_function
from .test_files import read
from .test_triqs import archive

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")

U, BETA = 4.0, 2.0


@functools.cache
def exact():
    local = bj.dmft(bj.SquareLattice(U, BETA, 4, density=0.44), baths=3)
    model, box = local.impurity, np.ix_(Axis(13).indices, Axis(12).indices, Axis(12).indices)
    arrays = jax.jit(
        lambda: {
            "G": model.G(Axis(2050).indices),
            "G0": 1 / model.G0_inverse(Axis(2050).indices),
            "F": model.F(*box)[:2],
        }
    )
    return local, {"U": U, "beta": BETA} | jax.tree.map(np.asarray, arrays())


def white(shape, size, seed):
    return size * np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def measured(seed=0, with_G2=True):
    """White noise in G and G₂, and the outer fifth of G set to 1/iν, as cthyb has them."""
    arrays = exact()[1]
    half = arrays["G"][1025:] + white((1025,), 1.5e-3, seed)
    half[820:] = 1 / (1j * fermionic(np.arange(820, 1025), BETA))
    G2 = two_particle_function(arrays | {"G": middle(arrays["G"], 128)}) + white(arrays["F"].shape, 1.5e-3, seed)
    return {"U": U, "beta": BETA, "G0": arrays["G0"], "G": half} | ({"G2": G2, "basis": "spin"} if with_G2 else {})


@pytest.mark.parametrize("seed", range(4))
def test_noise_in_G_is_measured_and_the_moments_take_its_place(seed):
    model, (local, _) = bj.impurity_from_arrays(**measured(seed, with_G2=False)), exact()
    k = np.array([0, 3, 100, 1000, 5000])
    assert model.quality.warnings == ()
    assert float(model.notes[-1].split()[5].rstrip(",")) == pytest.approx(1.5e-3, abs=6e-4)
    assert_allclose(model.sigma(k), local.impurity.sigma(k), rtol=0.15)
    assert_allclose(model.sigma(5000).imag, local.impurity.sigma(5000).imag, rtol=3e-3)
    assert float(model.density) == pytest.approx(0.44, abs=3e-3)


@pytest.mark.parametrize("change", [lambda G: G * (1 + 1e-5), lambda G: G * (1 - 1e-4), lambda G: G + 1e-4])
def test_a_smooth_error_in_the_tail_of_G_is_mended(change):
    local, arrays = exact()
    model = bj.impurity_from_arrays(U=U, beta=BETA, G0=arrays["G0"], G=change(arrays["G"]))
    assert model.quality.warnings == ()
    assert_allclose(model.sigma(np.array([0, 10, 1000])), local.impurity.sigma(np.array([0, 10, 1000])), rtol=3e-2)


def test_clean_data_are_left_as_they_are():
    band = bj.AndersonImpurity.flat_band(U, 0.5, 200.0, beta=BETA)
    for given in (
        {"G0": 1 / np.asarray(band.G0_inverse(Axis(512).indices))},
        {key: exact()[1][key] for key in ("G", "G0")},
    ):
        model = bj.impurity_from_arrays(U=U, beta=BETA, **given)
        assert_allclose([model.data[key] for key in given], list(given.values()), rtol=1e-13)


def test_check_calls_noise_noise_and_its_rows_agree_with_its_verdict():
    report = bj.check(schemes=(), **measured())
    assert report.ok
    assert set(report.statuses) == {"ok", "noise"}
    assert any("noise prevails" in note for note in report.notes)


def test_noise_at_strong_coupling_is_not_taken_for_a_swap():
    """Where G is well below G₀, amputating G₂ with G₀ in place of G would also leave less noise in F."""
    atom, k = bj.HubbardAtom(U, 0.2, beta=BETA), Axis(128).indices
    given = {"U": U, "beta": BETA, "G": np.asarray(atom.G(k)), "G0": 1 / np.asarray(atom.G0_inverse(k))}
    F = np.asarray(jax.jit(lambda: atom.F(*np.ix_(Axis(13).indices, Axis(12).indices, Axis(12).indices))[:2])())
    G2 = two_particle_function(given | {"F": F}) + white(F.shape, 1e-3, 0)
    report = bj.check(schemes=(), **given, G2=G2, basis="spin")
    assert report.ok, report


@slow
def test_a_wrong_U_is_named_through_the_noise():
    wrong = bj.check(schemes=(), **measured() | {"U": 1.5 * U})
    assert "U is wrong" in wrong.causes[0]
    assert "TOO LARGE" in wrong.statuses


@slow
def test_the_cut_can_be_chosen():
    F = {cut: bj.impurity_from_arrays(**measured(), cut=cut).data["F"] for cut in (None, 1e3)}
    errors = {cut: np.abs(values - exact()[1]["F"]).max() for cut, values in F.items()}
    assert errors[None] < errors[1e3] / 20
    with pytest.raises(bj.InputError, match="at least πT"):
        bj.impurity_from_arrays(**measured(), cut=1.0)


SPOILED = {
    "sign of G2": lambda G2: -G2,
    "lacks a factor β": lambda G2: G2 / BETA,
    "factor β too many": lambda G2: G2 * BETA,
    "axes of G2 are swapped": lambda G2: G2.transpose(0, 3, 2, 1).reshape(G2.shape),
    "ω axis of G2": lambda G2: G2[:, ::-1],
    "first axis of G2": lambda G2: G2[::-1],
}


@slow
@pytest.mark.parametrize("words", SPOILED)
def test_a_mistake_is_named_through_the_noise(words):
    assert words in bj.check(schemes=(), **measured() | {"G2": SPOILED[words](measured()["G2"])}).causes[0]


@slow
def test_error_bars_cover_the_effect_of_the_noise_and_are_saved(tmp_path):
    lattice = bj.SquareLattice(U, BETA, 4)
    right = bj.solve(bj.Problem(lattice.replace(density=0.44), "mbe", exact()[0])).summary()
    ratios = []
    for seed in (2, 3):
        solution = bj.solve(bj.Problem(lattice, "mbe", bj.impurity_from_arrays(**measured(seed))))
        found = solution.summary()
        ratios += [
            abs(found[k] - right[k]) / found["error_bars"][k] for k in ("sigma_antinode", "chi_m_max", "density")
        ]
    assert 0.1 < max(ratios) < 1  # the bars allow for smooth noise, which these data lack
    bj.save(solution, tmp_path / "solution.h5")
    again = bj.load(tmp_path / "solution.h5")
    assert again.error_bars == solution.error_bars == pytest.approx(bj.solve(again.problem).error_bars)
    assert bj.solve(again.problem, error_bars=False).error_bars == {}


def test_delta_tau_with_U_and_mu_at_the_top(tmp_path):
    tau, levels = np.linspace(0, 2, 2001), np.array([-1.0, 1.5])
    with archive(tmp_path / "run.h5", usual=False) as writer:
        writer.one_particle(
            "it_1/Delta_tau", -2 * np.exp(-np.outer(tau, levels)) @ (1 / (1 + np.exp(-2 * levels))), axes="t"
        )
        writer.one_particle("it_1/G_tau", G_tau(), axes="t")
        writer.file.update({"U": 1.0, "mu": 0.7})
    z = 1j * Axis(64).nu(2.0)
    expected = z + 0.2 - np.sum(2 / (z[:, None] - levels), axis=1)
    assert_allclose(1 / middle(read(tmp_path / "run.h5").arrays["G0"], 64), expected, atol=1e-7)


def test_G_as_coefficients_on_a_dlr_mesh_and_as_a_triqs_array(tmp_path):
    weight = float(bj.HubbardAtom(1.0, 0.2, 2.0).density)
    with archive(tmp_path / "run.h5", usual=False) as writer:
        writer.gf("G_dlr", np.array([1 - weight, weight])[:, None, None] + 0j, "F")
        writer.file["G_dlr/mesh"].attrs["Format"] = "MeshDLR"
        writer.file["G_dlr/mesh/dlr_freq"] = [-1.4, 0.6]
    plain = read(tmp_path / "run.h5", U=1, G0=atom_arrays()["G0"][:, None, None])
    assert_allclose(plain.arrays["G"], atom_arrays()["G"], atol=1e-12)


# Antinodal Im Σ(πT), χ_m and the density, in parquet DΓA at L = 8 from the noise-free impurities of `bj.dmft`.
# Σ and χ are regression values, which bepjax 0.2.0 (commit 66d0bb0) gave. The density is the one that was asked for.
RIGHT = {"beta5": (-0.580, 7.84, 0.5), "beta2": (-0.635, 1.11, 0.5), "doped": (-0.530, 1.06, 0.427)}
RUNS = {
    "default_grids": ("beta5", {"U": 4}),
    "solver_beta5": ("beta5", {}),
    "flat_beta5": ("beta5", {"U": 4}),
    "solver_beta2": ("beta2", {}),
    "flat_beta2": ("beta2", {"U": 4}),
    "iterations_doped": ("doped", {}),
}


@slow
@pytest.mark.parametrize("name", RUNS)
def test_short_runs_of_cthyb(real_data, name, capsys, tmp_path):
    path, (kind, given) = real_data / "cthyb" / f"{name}.h5", RUNS[name]
    flags = [f"--{key}={value}" for key, value in given.items()]
    assert bj.check(path, schemes=(), **given).ok
    lattice = ["--model", "square", "--L", "8", "--scheme", "mbe", "--tp", "-0.2" if kind == "doped" else "0"]
    assert main(["solve", *lattice, "--vertex", str(path), *flags, "--json", "--out", str(tmp_path / "out.h5")]) == 0
    found, (sigma, chi, density) = json.loads(capsys.readouterr().out), RIGHT[kind]
    bars = found["error_bars"]
    assert abs(found["sigma_antinode"][1] - sigma) < min(0.05 * -sigma, bars["sigma_antinode"])
    assert abs(found["chi_m_max"] - chi) < min(0.12 * chi, bars["chi_m_max"])
    assert abs(found["density"] - density) < min(0.003, bars["density"] + 1e-6)
    if kind != "doped":
        assert found["dmu"] == pytest.approx(0, abs=0.02)
    with h5py.File(tmp_path / "out.h5") as file:
        assert file["summary/error_bars"].attrs["chi_m_max"] == bars["chi_m_max"]


@pytest.mark.parametrize("G", ["G_tau", "G_l"])
def test_a_cthyb_solver_with_its_default_grids(real_data, G):
    """Σ(πT) at U = 4 and β = 5 is from the Monte Carlo data of J.-M. Lihm's fdDGAsolver.jl."""
    path = real_data / "cthyb/solver_no_g2.h5"
    assert bj.check(path, G=f"{path}:S/container_set/{G}").ok
    assert_allclose(bj.load_impurity(path, G=f"{path}:S/container_set/{G}").sigma(0), -0.3196j, rtol=0.05)
