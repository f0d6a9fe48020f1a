import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.cli import main
from bepjax.results.superconductivity.gap_equation import kernel_of
from bepjax.studies.ordering import _zero_of

from ..helpers import small_lattice

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")


@pytest.mark.parametrize(("U", "channel"), [(2.0, "m"), (-2.0, "s")])
def test_gw_terms_are_the_boson_times_G_and_add_up(U, channel):
    solution = bj.solve(small_lattice().replace(U=U), tol=1e-10)
    parts = bj.fluctuations(solution, (np.pi / 2, np.pi))
    assert parts.summed == [channel]
    assert_allclose(parts.total, solution.self_energy[1, 2], atol=1e-8)
    chi, G, zero = solution.susceptibility(channel), solution.G, len(parts.omega) // 2
    expected = U**2 * chi[1, 1, zero + 1] * G[2, 3, 9] if U > 0 else -2 * U**2 * chi[1, 1, zero + 1] * G[0, 3, 8]
    assert_allclose(parts[channel][1, 1, zero + 1, 8], expected / 16, rtol=1e-8)


def test_a_pairing_eigenvalue_is_the_sum_of_its_terms():
    solution = bj.solve(small_lattice())
    for symmetry in ("B1g", "A1g", "Eu"):
        assert_allclose(bj.fluctuations(solution, symmetry).total, bj.pairing(solution)[symmetry].eigenvalue, rtol=1e-7)


def test_at_negative_U_the_pair_on_one_site_leads():
    solution = bj.solve(small_lattice().replace(U=-2.5))
    mode, chi = bj.pairing(solution)[0], solution.susceptibility("s")
    assert (mode.symmetry, np.ptp(mode.gap)) == ("A1g", 0)
    assert_allclose(1 / (1 - mode.eigenvalue), 1 + 5 * chi[0, 0, chi.shape[-1] // 2].real)
    with pytest.raises(bj.InputError, match="on-site"):
        bj.fluctuations(solution, "A1g")


def test_a_repulsion_binds_no_pair_on_one_site_however_large_its_susceptibility():
    solution = bj.solve(small_lattice())
    state, U = solution.state, float(solution.problem.model.U)
    # With 1 + 2U P_s = −1, U_s χ_s = −2, so that U_s P_s would be the positive eigenvalue 2.
    chi = solution.susceptibility("s")[0, 0, state.P.shape[-1] // 2]
    P = state.P.at[0, 2, state.P.shape[-1] // 2].add(-1 / U - chi / (1 - 2 * U * chi))
    assert kernel_of(solution.equations, state.with_fields(P=P)).on_site == 0


@slow
@pytest.mark.parametrize("scheme", ["mbe", "dual-ladder"])
def test_at_half_filling_the_static_antiferromagnetic_boson_leads(scheme):
    solution = bj.solve(bj.Problem(bj.SquareLattice(4.0, 4.0, 8), scheme, "dmft"), tol=1e-9)
    parts = bj.fluctuations(solution, (np.pi, 0))
    assert_allclose(parts.total, solution.self_energy[4, 0], atol=1e-8)
    found = parts.summary()
    assert (found["leading"], found["channels"]["m"]["q"], found["channels"]["m"]["omega"]) == ("m", [np.pi] * 2, 0)
    assert bj.real_axis(solution, np.linspace(-9, 9, 91)).spectral_function.min() > 0


@pytest.mark.parametrize("exponent", [1.0, 1.4, 2.0])
def test_a_power_law_gives_its_zero(exponent):
    T = np.array([0.6, 0.5, 0.45, 0.4])
    found, error = _zero_of(T, (T - 0.33) ** exponent)
    assert_allclose(found, 0.33, atol=1e-9)
    assert (error > 0.01) == (exponent > 1)


@slow
def test_the_neel_temperature_of_dmft_on_the_cubic_lattice():
    """The pole of χ_m must lie between the temperatures at which `susceptibility` is positive and negative."""
    results = [bj.dmft(bj.Lattice.cubic(4.0, beta, 4), baths=3) for beta in (4.0, 4.8, 5.3)]
    found = bj.ordering(results)
    assert (found.channel, found.q.tolist(), found.extrapolated) == ("m", [np.pi] * 3, False)
    assert 1 / 5.3 < found.T_c < 1 / 4.8
    assert found.error < 0.002
    too_cold = bj.ordering([results[-1], bj.dmft(bj.Lattice.cubic(4.0, 5.6, 4), baths=3)])
    assert (too_cold.T_c, "add a higher temperature" in too_cold.message) == (None, True)
    assert [bool(each.susceptibility("m").real.min() < -1) for each in results] == [False, False, True]


@slow
def test_an_attraction_at_half_filling_does_not_order_in_two_dimensions():
    """Charge and pairs then form a pseudospin, whose symmetry is continuous."""
    problem = bj.Problem(bj.SquareLattice(-3.0, 2.0, 8), "trilex")
    found = bj.ordering(bj.sweep(problem, beta=[2.0, 3.0, 4.0], stability=False))
    assert (found.T_c, "Mermin and Wagner" in found.message) == (None, True)


def test_the_commands_and_no_magnetic_order_in_two_dimensions(tmp_path, capsys):
    sweep = bj.sweep(small_lattice(), beta=[1.0, 1.2], stability=False)
    bj.save(sweep, tmp_path / "sweep.h5")
    bj.save(sweep[0], tmp_path / "one.h5")

    def run(verb, file, *flags):
        out = ["--figures", str(tmp_path / verb), "--out", str(tmp_path / f"{verb}.h5"), "--json"]
        assert main([verb, str(tmp_path / file), *flags, *out]) == 0
        printed = json.loads(capsys.readouterr().out)
        assert bj.load(tmp_path / f"{verb}.h5").summary() == printed
        return printed, len(list((tmp_path / verb).glob("*.png")))

    order, figures = run("ordering", "sweep.h5")
    assert (order["T_c"], "Mermin and Wagner" in order["message"], figures) == (None, True, 1)
    assert run("real-axis", "one.h5", "--omega", "-4:4:0.5")[1] == 4
    assert run("fermi-surface", "one.h5")[0]["node"] is not None
    assert run("fluctuations", "one.h5", "--k", "1,0")[0]["k"] == [np.pi, 0]
    assert main(["ordering", str(tmp_path / "one.h5")]) == 2


@slow
def test_pairing_of_a_sweep_whose_double_occupancy_is_negative_only_warns():
    lattice = bj.SquareLattice(3.0, 4.0, 8, tp=-0.4, density=0.2)
    sweep = bj.sweep(bj.Problem(lattice, "trilex", "perturbative", self_energy="flex"), beta=[1, 2], stability=False)
    with pytest.warns(bj.SolutionWarning, match="double occupancy is impossible"):
        found = bj.pairing(sweep)
    assert_allclose(found.eigenvalues["Eu"], [bj.pairing(point)["Eu"].eigenvalue for point in sweep])
