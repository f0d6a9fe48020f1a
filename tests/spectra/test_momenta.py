import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.brillouin.interpolation import causal, peak_of
from bepjax.results.observables import correlation_length

from ..helpers import small_lattice

pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")


def mesh(L):
    lattice = bj.Lattice({(1, 0): -1.0, (0, 1): -1.0}, 1.0, L=L)
    return lattice.zone, *np.meshgrid(lattice.momenta, lattice.momenta, indexing="ij")


def lorentzian(qx, qy, along_x, along_y):
    return 1 / (1 + 4 * (along_x * np.cos(qx / 2)) ** 2 + 4 * (along_y * np.cos(qy / 2)) ** 2)


@pytest.mark.parametrize(
    ("L", "lengths", "rtol"),
    [(8, (1.4, 1.4), 1e-9), (8, (1.4, 0.0), 1e-9), (16, (0.3, 0.7), 1e-9), (15, (2.0, 2.0), 0.03)],
)
def test_the_correlation_length_of_a_lorentzian_even_between_mesh_points(L, lengths, rtol):
    zone, qx, qy = mesh(L)
    chi = lorentzian(qx, qy, *lengths)
    assert_allclose(correlation_length(chi, zone), max(lengths), rtol=rtol)
    if min(lengths) == max(lengths):
        peak, q = peak_of(zone, chi)
        assert_allclose([peak, *q], [1, np.pi, np.pi], atol=1e-3)


def test_a_flat_top_has_the_correlation_length_of_its_width():
    zone, qx, qy = mesh(24)
    chi = 1 / (1 + (0.75**2 * 4 * (np.cos(qx / 2) ** 2 + np.cos(qy / 2) ** 2)) ** 3)
    assert_allclose(correlation_length(chi, zone), 0.75, rtol=0.03)


def test_an_incommensurate_peak_is_found_between_mesh_points():
    zone, qx, qy = mesh(12)
    peak, q = peak_of(
        zone, 1 / (0.2 + (np.cos(qx) + np.cos(qy) + 1 + np.cos(0.7)) ** 2 + 5 * (1 + np.cos(qx)) * (1 + np.cos(qy)))
    )
    assert_allclose([peak, *sorted(q)], [5, np.pi - 0.7, np.pi], atol=2e-3)


def test_a_sharp_self_energy_stays_causal_where_its_fourier_series_does_not():
    zone, qx, qy = mesh(8)
    sigma, k = -1j * (0.01 + lorentzian(qx, qy, 20, 20)), np.random.default_rng(0).uniform(0, 6, (50, 2))
    assert causal(zone, sigma, k).imag.max() < 0 < zone.interpolated(sigma, k).imag.max()
    assert_allclose(causal(zone, sigma, k), causal(zone, sigma, -k[:, ::-1]))


def test_a_solution_on_and_between_its_mesh_points():
    solution = bj.solve(small_lattice())
    found = solution.at([(np.pi, np.pi / 2), (0.3, 1.1)])
    for name in ("self_energy", "G"):
        assert_allclose(getattr(found, name)[0], getattr(solution, name)[2, 1], atol=1e-10)
    assert_allclose(found.susceptibility("m")[0], solution.susceptibility("m")[2, 1], atol=1e-10)
    with pytest.raises(bj.InputError, match="2 real components"):
        solution.at([1.0, 2.0, 3.0])


def test_the_fermi_surface_without_interaction_is_where_the_band_crosses_mu():
    solution = bj.solve(small_lattice().replace(U=0.0))
    surface = bj.fermi_surface(solution)
    for kx, ky in (surface.k.T, surface.node["k"], surface.antinode["k"]):
        assert_allclose(-2 * (np.cos(kx) + np.cos(ky)) + 0.8 * np.cos(kx) * np.cos(ky), solution.dmu, atol=2e-3)
    assert_allclose([surface.quasiparticle_weight.min(), surface.scattering_rate.max()], [1, 0], atol=1e-9)
    assert solution.summary()["k_fermi_node"] == surface.summary()["node"]["k"]


def test_an_incoherent_surface_is_named():
    with pytest.warns(bj.SolutionWarning, match="no quasiparticle"):
        bj.fermi_surface(bj.solve(small_lattice()))


@pytest.mark.slow
def test_an_axis_without_hopping_keeps_its_size():
    lattice = bj.Lattice({(1, 0): -1.0}, 1.0, 1.0, (8, 2), dmu=0.0)
    shape = bj.solve(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8)), L="auto").problem.model.shape
    assert shape[0] > 8 > shape[1] == 2
