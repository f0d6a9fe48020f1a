"""Against TRIQS, cthyb and tprf themselves. `.ci/triqs` builds an environment that has them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from benchmarks import bethe
from benchmarks.cthyb_runs import Run, save, solved
from bepjax.matsubara.axes import Axis, middle

from ..cells.helpers import two_orbitals

REASON = "TRIQS, cthyb and tprf are absent; .ci/triqs installs them"
gf, h5, tprf, _ = (
    pytest.importorskip(name, reason=REASON) for name in ("triqs.gf", "h5", "triqs_tprf.lattice", "triqs_cthyb")
)
pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")

RUN = Run(77, (4.0, 2.0, -0.2, 0.42), "solver", (200, 2001), (5, 6), 30_000)


@pytest.fixture(scope="module")
def local():
    return bj.dmft(RUN.lattice())


@pytest.fixture(scope="module")
def solver(local):
    return solved(RUN, local.impurity)


def test_a_live_solver_goes_in_and_a_self_energy_comes_out(solver, local):
    impurity = bj.load_impurity(solver)
    solution = bj.solve(bj.Problem(bj.SquareLattice(4.0, 2.0, 8, tp=-0.2), "mbe", impurity))
    out = bj.to_triqs(solution)

    G = tprf.lattice_dyson_g_wk(mu=out.mu, e_k=out.dispersion, sigma_wk=out.self_energy)
    assert_allclose(G.data, out.G.data, atol=1e-12)
    assert_allclose(middle(G.data[..., 0, 0].T, solution.G.shape[-1]), solution.G.reshape(64, -1), atol=1e-12)
    k = np.array([point.value for point in G.mesh[1]]).T
    band = -2 * (np.cos(k[0]) + np.cos(k[1])) + 0.8 * np.cos(k[0]) * np.cos(k[1])
    assert_allclose(out.dispersion.data[:, 0, 0], band, atol=1e-12)
    densities = [out.G[:, point].density().item().real for point in G.mesh[1]]
    assert np.mean(densities) == pytest.approx(float(solution.density), abs=1e-4)
    assert out.susceptibility["m"](0, (np.pi, np.pi, 0)).item() == pytest.approx(solution.summary()["chi_m_pi_pi"])

    found, right = solution.summary(), bj.solve(bj.Problem(RUN.lattice(), "mbe", local)).summary()
    for key, limit in (("sigma_antinode", 0.05), ("chi_m_max", 0.12), ("density", 0.007)):
        error, bar, size = abs(found[key] - right[key]), found["error_bars"][key], abs(right[key])
        assert error < min(bar, limit * size)
        assert bar < 0.3 * size  # the noise of this G alone leaves 5% in each part of Σ(πT)


def test_a_dual_schemes_self_energy_gives_its_G_and_density_in_tprf(local):
    solution = bj.solve(bj.Problem(RUN.lattice(), "dual-ladder", local))
    out = bj.to_triqs(solution)
    G = tprf.lattice_dyson_g_wk(mu=out.mu, e_k=out.dispersion, sigma_wk=out.self_energy)
    assert_allclose(middle(G.data[..., 0, 0].T, solution.G.shape[-1]), solution.G.reshape(64, -1), atol=1e-12)
    densities = [G[:, point].density().item().real for point in G.mesh[1]]
    assert np.mean(densities) == pytest.approx(0.42, abs=1e-4)


def bethe_step(G):
    """The loop of benchmarks/bethe.py, written with TRIQS alone."""
    G0, sigma = G.copy(), G.copy()
    G0 << gf.inverse(gf.iOmega_n - 0.25 * G)
    in_time = gf.make_gf_from_fourier(G0, gf.MeshImTime(bethe.BETA, "Fermion", 6145), np.array([0, 1, 0j]))
    in_time.data[:] = bethe.U**2 * in_time.data.real**3
    sigma.set_from_fourier(in_time, np.array([0, bethe.U**2 / 4, 0j]))
    sigma.data.real = 0  # half filling
    return gf.inverse(gf.inverse(G0) - sigma)


def test_three_lines_stabilize_a_loop_of_greens_functions():
    unstable = bethe.unstable()

    def start():
        G = gf.Gf(mesh=gf.MeshImFreq(bethe.BETA, "Fermion", bethe.SIZE), target_shape=[])
        G.data[:] = 0.95j * np.r_[-unstable[::-1], unstable]
        return G

    G = start()
    for _ in range(200):
        G_new = bethe_step(G)
        G << 0.5 * G + 0.5 * G_new
    assert G(0).imag == pytest.approx(bethe.insulator()[0], rel=0.01)

    G = start()
    mixer = bj.fixedpoint.Mixer(bj.Stabilized())  # 1
    while not mixer.done:  # 2
        G_new = bethe_step(G)
        G.data[:] = mixer.next(G.data, G_new.data)  # 3
    assert (mixer.result.converged, mixer.result.unstable, mixer.result.evaluations < 25) == (True, True, True)
    assert np.abs(bethe_step(G).data - G.data).max() < 1e-8
    assert (G(0).imag, mixer.result.eigenvalue) == pytest.approx((unstable[0], 1.146), rel=0.01)
    with pytest.raises(bj.InputError, match="give its `data`"):
        bj.fixedpoint.Mixer().next(G, G_new)


def test_every_live_form_gives_the_same_impurity(solver, tmp_path):
    save(RUN._replace(form="iterations"), solver, tmp_path / "run.h5")
    expected = bj.load_impurity(tmp_path / "run.h5").data
    with h5.HDFArchive(str(tmp_path / "run.h5"), "a") as archive:
        forms = [bj.load_impurity(archive), bj.load_impurity(archive["it_7"], U=4)]
    parts = {"G0": solver.G0_iw, "G2": solver.G2_iw_ph, "U": 4}
    forms += [bj.load_impurity(solver.G_iw, **parts), bj.impurity_from_arrays(G=solver.G_iw, **parts)]
    forms.append(bj.impurity_from_arrays(G=(solver.G_iw["up"].data + solver.G_iw["down"].data) / 2, **parts))
    for form in forms:
        assert_allclose(form.data["F"], expected["F"], atol=1e-6)
    one_spin = bj.load_impurity(solver.G_iw["up"], G0=solver.G0_iw["up"], U=4)
    assert_allclose(one_spin.data["G"], expected["G"], atol=1e-2)


def test_a_solver_that_was_given_delta_tau(local):
    impurity = bj.load_impurity(solved(RUN._replace(form="delta"), local.impurity, with_G2=False))
    assert_allclose(impurity.G0_inverse(np.arange(20)), local.impurity.G0_inverse(np.arange(20)), atol=1e-4)


@pytest.mark.parametrize("form", ["frequencies", "coefficients", "times"])
def test_dlr_meshes(form, local):
    G = gf.Gf(mesh=gf.MeshDLRImFreq(2.0, "Fermion", 20.0, 1e-12), target_shape=[1, 1])
    G0, nodes = G.copy(), np.array([point.index for point in G.mesh])
    G.data[:, 0, 0], G0.data[:, 0, 0] = local.impurity.G(nodes), 1 / local.impurity.G0_inverse(nodes)
    G = {"frequencies": G, "coefficients": gf.make_gf_dlr(G), "times": gf.make_gf_dlr_imtime(gf.make_gf_dlr(G))}[form]
    assert_allclose(
        middle(bj.load_impurity(G, G0=G0, U=4).data["G"], 200), local.impurity.G(Axis(200).indices), atol=1e-7
    )


def test_dmfts_susceptibility_against_tprfs_bethe_salpeter_equation(local):
    """tprf inverts on a box of n frequencies and leaves out the rest, so its result is extrapolated in 1/n."""
    from triqs.lattice import BravaisLattice, BrillouinZone
    from triqs_tprf.linalg import inverse_PH

    beta, impurity, L = 2.0, local.impurity, 24
    momenta = gf.MeshBrZone(BrillouinZone(BravaisLattice([(1, 0, 0), (0, 1, 0)])), L)
    band, k = gf.Gf(mesh=momenta, target_shape=[1, 1]), np.array([point.value for point in momenta]).T
    band.data[:, 0, 0] = -2 * (np.cos(k[0]) + np.cos(k[1])) + 0.8 * np.cos(k[0]) * np.cos(k[1])
    sigma = gf.Gf(mesh=gf.MeshImFreq(beta, "Fermion", 64), target_shape=[1, 1])
    sigma.data[:, 0, 0] = impurity.sigma_hartree() + impurity.sigma(Axis(128).indices)
    G = tprf.fourier_wk_to_wr(tprf.lattice_dyson_g_wk(mu=float(local.dmu), e_k=band, sigma_w=sigma))

    def on_a_box(n):
        fermions = gf.MeshImFreq(beta, "Fermion", n)
        chi = gf.Gf(mesh=gf.MeshProduct(gf.MeshImFreq(beta, "Boson", 1), fermions, fermions), target_shape=[1] * 4)
        bubble, pair = chi.copy(), np.asarray(impurity.G(Axis(2 * n).indices)) ** 2
        F = np.asarray(impurity.F(0, Axis(2 * n).indices[:, None], Axis(2 * n).indices)[1])
        bubble.data[0, ..., 0, 0, 0, 0] = -beta * np.diag(pair)
        chi.data[0, ..., 0, 0, 0, 0] = -beta * np.diag(pair) + pair[:, None] * F * pair
        lattice_bubble = tprf.chi0q_from_chi0r(tprf.chi0r_from_gr_PH(nw=1, nn=n, g_nr=G))
        summed = tprf.chiq_sum_nu_from_chi0q_and_gamma_PH(lattice_bubble, inverse_PH(bubble) - inverse_PH(chi))
        return summed.data.reshape(L, L).real[::3, ::3]

    sizes = np.array([12, 16, 24, 32])
    limit = np.polyfit(1 / sizes, np.reshape([on_a_box(int(n)) for n in sizes], (4, -1)), 3)[-1].reshape(8, 8)
    chi = np.asarray(local.susceptibility("m"))
    assert_allclose(chi[..., chi.shape[-1] // 2].real, limit, rtol=2e-3)


def test_the_rpa_susceptibility_of_two_orbitals_against_tprf():
    """tprf builds its own bubble and Kanamori tensors, from H(k) and μ alone."""
    from triqs_tprf.rpa_tensor import kanamori_charge_and_spin_quartic_interaction_tensors as kanamori

    solution = bj.solve(bj.Problem(two_orbitals(1.5, 0.3, electrons=1.6, hartree_fock=False), "rpa"))
    out = bj.to_triqs(solution, n_iw=600)
    G = tprf.lattice_dyson_g0_wk(mu=out.mu, e_k=out.dispersion, mesh=out.G.mesh[0])
    assert_allclose(out.G.data, G.data, atol=1e-9)
    bubble = tprf.lindhard_chi00(e_k=out.dispersion, mesh=gf.MeshImFreq(2.0, "Boson", 3), mu=out.mu)
    charge, spin = kanamori(2, 1.5, 0.9, 0.3, 0.3)
    for channel, U in (("c", -charge), ("m", spin)):
        expected = np.einsum("wqaabb->wqab", tprf.solve_rpa_PH(bubble, U).data)
        found = np.moveaxis(middle(np.moveaxis(out.susceptibility[channel].data, 0, -1), 5), -1, 0)
        assert_allclose(found, expected, atol=1e-6)


def test_a_cells_self_energy_gives_its_G_and_densities_in_tprf():
    solution = bj.solve(bj.Problem(bj.Lattice.emery(4.0, 2.0, 4, electrons=4.9), "flex"))
    out = bj.to_triqs(solution)
    G = tprf.lattice_dyson_g_wk(mu=out.mu, e_k=out.dispersion, sigma_wk=out.self_energy)
    local = gf.Gf(mesh=G.mesh[0], target_shape=[3, 3])
    local.data[...] = G.data.mean(axis=1)
    assert_allclose(np.diag(local.density()).real, solution.densities, atol=1e-4)
