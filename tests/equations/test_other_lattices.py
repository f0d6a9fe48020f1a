"""Lattices from tables of hoppings, against the square, direct sums and other people's values."""

import json

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.cli import main

from ..helpers import assert_identical

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")
BOX = bj.Box(8)

SQUARE = {(1, 0): -1.0, (0, 1): -1.0, (1, 1): 0.2, (1, -1): 0.2}
SHEAR = np.array([[1, 2], [0, 1]])
SHEARED = {tuple(SHEAR @ R): h for R, h in SQUARE.items()}
TRIANGULAR = {(1, 0): -1.0, (0, 1): -1.0, (1, -1): -1.0}
OBLIQUE = {(1, 0): -1.0, (0, 1): -0.7, (1, 1): 0.3}
CUBIC = dict.fromkeys([(1, 0, 0), (0, 1, 0), (0, 0, 1)], -1.0)


def band(table, shape):
    k = 2 * np.pi * np.moveaxis(np.indices(shape), 0, -1) / shape
    return sum(2 * h * np.cos(k @ np.atleast_1d(R)) for R, h in table.items())


def gw(lattice, **options):
    return bj.solve(bj.Problem(lattice, "trilex", box=BOX), **options)


@pytest.mark.parametrize(
    ("table", "shape", "order"),
    [
        (SQUARE, (6, 6), 8),
        (SQUARE, (41, 41), 8),
        (SQUARE, (6, 3), 4),
        (SHEARED, (5, 5), 8),
        (TRIANGULAR, (6, 6), 12),
        (TRIANGULAR, (70, 70), 12),
        (OBLIQUE, (5, 4), 2),
        (CUBIC, (4, 4, 4), 48),
        (CUBIC, (18, 18, 9), 16),
        ({1: -1.0, 7: 0.3}, (5,), 2),
    ],
)
def test_a_zone_finds_its_group_and_transforms_as_the_fft_does(table, shape, order):
    lattice = bj.Lattice(table, 1.0, L=shape)
    zone, axes = lattice.zone, tuple(range(len(shape)))
    assert len(zone.group) == order
    assert_allclose(lattice.dispersion, band(table, shape), atol=1e-12)
    values = np.random.default_rng(0).standard_normal((zone.size, 2))
    whole = np.fft.ifftn(values[zone.representative], axes=axes)
    assert_allclose(zone.to_real_space(values)[zone.sites.of], whole, atol=1e-12)
    assert_allclose(zone.to_momenta(zone.to_real_space(values)), values, atol=1e-11)
    assert_allclose(zone.average(values), whole[(0,) * len(shape)], atol=1e-12)


@pytest.mark.parametrize("table", [SQUARE, SHEARED, TRIANGULAR, OBLIQUE, CUBIC])
def test_fourier_interpolation_is_exact_for_a_band(table):
    coarse, fine = (bj.Lattice(table, 1.0, L=L) for L in (3 + (table is not TRIANGULAR), 7))
    sites = coarse.zone.to_real_space(coarse.zone.dispersion(coarse.amplitudes))
    assert_allclose(coarse.zone.series(sites, fine.zone)[fine.zone.representative], fine.dispersion, atol=1e-12)


def test_the_presets_have_the_bands_that_they_state():
    further = dict.fromkeys([(1, 1), (2, -1), (1, -2)], 0.3)
    diagonals = dict.fromkeys([(1, 1, 0), (1, -1, 0), (1, 0, 1), (1, 0, -1), (0, 1, 1), (0, 1, -1)], 0.3)
    for lattice, table in (
        (bj.Lattice.chain(1.0, L=7, tp=-0.3), {1: -1.0, 2: 0.3}),
        (bj.Lattice.triangular(1.0, L=7, tp=-0.3), TRIANGULAR | further),
        (bj.Lattice.cubic(1.0, L=5, tp=-0.3), CUBIC | diagonals),
        (bj.SquareLattice(1.0, L=6, tp=-0.2, tpp=0.1), SQUARE | {(2, 0): -0.1, (0, 2): -0.1}),
    ):
        assert isinstance(lattice, bj.Lattice)
        assert_allclose(lattice.dispersion, band(table, lattice.shape), atol=1e-12)


@slow
def test_the_square_in_a_sheared_basis():
    lattices = bj.SquareLattice(2.0, 1.0, 4, tp=-0.2, density=0.3), bj.Lattice(SHEARED, 2.0, 1.0, 4, density=0.3)
    own, sheared = (bj.solve(bj.Problem(lattice, "trilex", box=BOX), tol=1e-10) for lattice in lattices)
    index = tuple(np.tensordot(SHEAR.T, np.indices((4, 4)), 1) % 4)
    assert_allclose(sheared.self_energy, own.self_energy[index], atol=1e-9)
    assert_allclose(sheared.susceptibility("m"), own.susceptibility("m")[index], atol=1e-9)
    for key in ("sigma_antinode", "sigma_node", "chi_m_pi_pi", "correlation_length", "energy"):
        assert_allclose(sheared.summary()[key], own.summary()[key], atol=1e-9)
    for mode in bj.pairing(own):
        assert_allclose(bj.pairing(sheared)[mode.symmetry].eigenvalue, mode.eigenvalue, atol=1e-9)


def second_order(energies, beta):
    """Σ(k, πT)/U² = ⟨(f₁ (1 − f₂)(1 − f₃) + (1 − f₁) f₂ f₃) / (iν + ξ₁ − ξ₂ − ξ₃)⟩ with k₃ = k + k₁ − k₂."""
    points = np.indices(energies.shape).reshape(energies.ndim, -1)
    third = points[:, :, None, None] + points[:, None, :, None] - points[:, None, None, :]
    xi = (
        energies.ravel()[:, None],
        energies.ravel(),
        energies[tuple(each % L for each, L in zip(third, energies.shape, strict=True))],
    )
    f1, f2, f3 = (1 / (np.exp(beta * each) + 1) for each in xi)
    terms = (f1 * (1 - f2) * (1 - f3) + (1 - f1) * f2 * f3) / (1j * np.pi / beta + xi[0] - xi[1] - xi[2])
    return terms.mean(axis=(1, 2)).reshape(energies.shape)


@pytest.mark.parametrize(
    ("table", "shape", "scheme"),
    [
        (TRIANGULAR, (5, 5), "trilex"),
        pytest.param(TRIANGULAR, (5, 5), "mbe", marks=slow),
        pytest.param({1: -1.0, 2: 0.3}, (7,), "sbe", marks=slow),
        pytest.param(OBLIQUE, (3, 4), "trilex", marks=slow),
    ],
)
def test_second_order_against_a_direct_sum(table, shape, scheme):
    solution = bj.solve(bj.Problem(bj.Lattice(table, 2e-3, 1.0, shape, dmu=0.3), scheme, box=BOX), tol=1e-13)
    sigma = solution.self_energy[..., 8] - solution.observable("sigma_hartree")
    assert_allclose(sigma / 4e-6, second_order(band(table, shape) - 0.3, 1.0), rtol=3e-3)


@slow
def test_derivatives_in_the_hoppings():
    """One hopping alone lowers the symmetry, even where its value does not show that. `replace` keeps it."""
    lattice = bj.Lattice(SQUARE, 2.0, 1.0, 4, dmu=0.3)
    for changed in (
        lambda h: bj.Lattice(SQUARE | {(1, 1): h}, 2.0, 1.0, 4, dmu=0.3),
        lambda h: lattice.replace(hoppings={(1, 1): h}),
    ):

        def f(h, changed=changed):
            return gw(changed(h), tol=1e-12).self_energy[1, 1, 8].imag

        assert_allclose(jax.grad(f)(0.2), (f(0.2001) - f(0.1999)) / 2e-4, rtol=1e-5)


@slow
def test_files_plots_and_the_command_on_a_triangular_lattice(tmp_path, capsys):
    path = [("Γ", (0, 0)), ("$K", (2 / 3, 1 / 3))]
    solution = gw(bj.Lattice(TRIANGULAR, 2.0, 1.0, 5, dmu=0.3, path=path))
    bj.save(solution, tmp_path / "table.h5")
    again = bj.load(tmp_path / "table.h5")
    assert_identical((again.observables, again.problem.model), (solution.observables, solution.problem.model))

    first, second, third = Figure().subplots(3)
    x, y = bj.plot.path(solution, "sigma", first).lines[0].get_xydata().T
    assert_allclose((x[-1], y[0]), (4 * np.pi / 3, solution.self_energy[0, 0, 8].imag))
    assert len(bj.plot.zone(solution, ax=second).patches[0].get_xy()) == 7
    bj.plot.gap(bj.pairing(solution), "E2g", third).figure.draw_without_rendering()

    flags = "--model triangular --L 5 --U 2 --dmu 0.3 --scheme trilex --n 8 --pairing --json"
    assert main(["solve", *flags.split(), "--out", str(tmp_path / "named.h5")]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["chi_m_max"] == pytest.approx(solution.summary()["chi_m_max"])
    assert found["pairing"][0] == pytest.approx(bj.pairing(solution).summary()[0])
    assert_allclose(bj.load(tmp_path / "named.h5").G, solution.G)


def test_tpp_is_stored_only_if_it_is_not_zero():
    assert "tpp" not in bj.SquareLattice(1.0).stored(None)
    assert bj.SquareLattice.from_stored(bj.SquareLattice(1.0, tpp=0.1).stored(None)).tpp == 0.1


REFUSED = {
    "must map vectors": lambda: bj.Lattice([1, 0], 1.0),
    "whole numbers": lambda: bj.Lattice({(0.5, 0): 1.0}, 1.0),
    "differ in length": lambda: bj.Lattice({(1, 0): 1.0, (1, 0, 0): 1.0}, 1.0),
    "on-site energy": lambda: bj.Lattice({(0, 0): 1.0, (1, 0): 1.0}, 1.0),
    "complex hoppings": lambda: bj.Problem(bj.Lattice({(1, 0): 1j}, 1.0), "mbe"),
    "must be finite": lambda: bj.Lattice({(1, 0): np.nan}, 1.0),
    "the other is implied": lambda: bj.Lattice({(1, 0): 1.0, (-1, 0): 2.0}, 1.0),
    "L has 3 entries": lambda: bj.Lattice(SQUARE, 1.0, L=(4, 4, 4)),
    "independent rows": lambda: bj.Lattice(SQUARE, 1.0, vectors=[[1, 0], [2, 0]]),
    "named momenta": lambda: bj.Lattice(SQUARE, 1.0, path=[(0, 0), (0.5, 0)]),
    "no hopping to": lambda: bj.Lattice(SQUARE, 1.0).replace(hoppings={(3, 0): 1.0}),
    "is an image of another": lambda: bj.Lattice(SQUARE, 1.0).replace(hoppings={(1, 0): 1.0, (0, 1): 2.0}),
}


@pytest.mark.parametrize("words", REFUSED)
def test_bad_input_names_the_cause(words):
    with pytest.raises(bj.InputError, match=words):
        REFUSED[words]()


@slow
def test_the_cubic_lattices_double_occupancy_against_the_dynamical_cluster_approximation():
    """⟨n↑n↓⟩ = 0.1613 is from Fuchs et al., Phys. Rev. Lett. 106, 030401.

    DMFT's ⟨n↑n↓⟩, Σ and χ are regression values, which bepjax 0.2.0 (commit 66d0bb0) gave within these tolerances.
    """
    local = bj.dmft(lattice := bj.Lattice.cubic(4.0, 2.0, 8))
    found = bj.solve(bj.Problem(lattice, "mbe", local)).summary()
    assert (local.double_occupancy, found["double_occupancy"]) == pytest.approx((0.1650, 0.1613), abs=1.5e-3)
    assert_allclose((found["sigma"].imag, found["chi_m_max"]), (-0.399, 0.989), rtol=0.02)
