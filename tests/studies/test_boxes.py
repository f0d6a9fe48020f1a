"""The default box, its warning, and the box that is enlarged until the results settle."""

import json

import jax
import numpy as np
import pytest

import bepjax as bj
from bepjax.cli import main
from bepjax.studies.convergence.boxes import _error

from ..helpers import atom

slow = pytest.mark.slow


def flat_band(beta, scheme="trilex", n=None):
    return bj.Problem(bj.AndersonImpurity.flat_band(0.5, 0.2, 10.0, 0.1, beta), scheme, box=n and bj.Box(n))


def largest_error(solution, reference):
    names = "quasiparticle_weight", "density", "double_occupancy"
    return max(abs(getattr(solution, name) / getattr(reference, name) - 1) for name in names)


def test_the_default_box_grows_only_where_it_must():
    sizes = [flat_band(beta, scheme).box.n for beta in (1, 20, 100) for scheme in ("trilex", "mbe")]
    assert sizes == [18, 14, 18, 24, 96, 24]
    assert bj.Problem(bj.HubbardAtom(24.0, 12.0), "trilex").box.n == 18
    assert jax.jit(lambda U: bj.Problem(flat_band(100).model.replace(U=U), "trilex").box.n)(0.5) > 60


def test_a_box_that_is_too_small_for_the_double_occupancy_warns():
    with pytest.warns(bj.SolutionWarning, match="too small for the double occupancy"):
        assert bj.solve(flat_band(100, n=14)).double_occupancy > 0.27
    assert bj.solve(flat_band(10, n=14)).warnings == []


def test_a_sweep_warns_where_it_outgrows_its_box(tmp_path, capsys):
    with pytest.warns(bj.SolutionWarning, match="inaccurate at 1 of its points, first at beta = 100, where the box"):
        sweep = bj.sweep(flat_band(1, n=14), beta=[1, 10, 100], stability=False)
    bj.save(sweep, tmp_path / "sweep.h5")
    assert "warning: the sweep is inaccurate" in repr(bj.load(tmp_path / "sweep.h5"))
    flags = "--U 2 --beta 1:41:40 --scheme trilex --vertex perturbative --n 14 --no-stability"
    assert main(["sweep", *flags.split()]) == 0
    assert "larger n" in capsys.readouterr().out


def test_a_fit_on_a_box_that_is_too_small_warns():
    with pytest.warns(bj.SolutionWarning, match="too small for the double occupancy"):
        fit = bj.fit(flat_band(100, n=14), {"double_occupancy": 0.27})
    assert fit.converged
    assert "larger n" in repr(fit)


def test_a_spectrum_and_a_scan_on_a_box_below_the_energy_scale_warn(capsys):
    cold = atom(2.0, 0, "trilex", beta=100.0)
    with pytest.warns(bj.SolutionWarning, match="larger n"):
        bj.spectrum(cold, cold.exact_state())
    with pytest.warns(bj.SolutionWarning, match="at U = 2 and dmu = 0, the box ends"):
        bj.scan(cold, [0.1, 2.0], [0.0])
    for command, beta, count in (("spectrum", 100, 1), ("scan", 100, 1), ("scan", 1, 0)):
        assert main(f"{command} --U 2 --beta {beta} --scheme trilex --n 14 --json".split()) == 0
        assert len(json.loads(capsys.readouterr().out)["warnings"]) == count


@pytest.mark.slow
def test_box_error_against_the_exact_atom(tmp_path):
    problem = atom(8.0, 5.0, "trilex", n=18)
    solution = bj.solve(problem, box="auto")
    error = max(abs(getattr(solution, n) / getattr(problem.model, n) - 1) for n in ("density", "double_occupancy"))
    assert error / 3 < solution.box_error < 3 * error
    bj.save(solution, tmp_path / "result.h5")
    assert bj.load(tmp_path / "result.h5").summary()["box_error"] == solution.box_error


@pytest.mark.slow
def test_n_auto_on_the_command_line(capsys):
    assert main(["solve", "--U", "8", "--dmu", "5", "--scheme", "trilex", "--n", "auto", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["n"], result["warnings"]) == (18, [])
    assert 0 < result["box_error"] < 1e-3
    assert main(["sweep", "--model", "zpm", "--U", "1:2:1", "--n", "auto"]) == 0


@slow
def test_a_box_that_cannot_be_enlarged_far_enough_warns(monkeypatch):
    monkeypatch.setattr("bepjax.problems.scheme.BosonExchange.largest_n", 18)
    with pytest.warns(bj.SolutionWarning, match="box_error"):
        bj.solve(atom(8.0, 5.0, "trilex", n=18), box="auto", box_tol=1e-12)
    with pytest.raises(bj.InputError, match="under jit"):
        jax.jit(lambda U: bj.solve(atom(U), box="auto").density)(1.0)


@slow
def test_a_flat_band_at_a_low_temperature():
    """The double occupancy is a regression value, which bepjax 0.2.0 (commit 66d0bb0) gave within this tolerance."""
    default = bj.solve(flat_band(100))
    assert default.warnings == []
    assert default.double_occupancy == pytest.approx(0.2664, abs=1e-4)
    settled = bj.solve(flat_band(20), box="auto", box_tol=3e-4)
    error = largest_error(settled, bj.solve(flat_band(20, n=96), start=settled))
    assert np.all([error / 3 < settled.box_error < 3 * error, settled.problem.box.n > 18])


@pytest.mark.parametrize("scale", [10.8, 11.0])
def test_a_result_that_turns_round_is_not_taken_to_have_settled(scale):
    """Its extremum lies between the last two boxes, so that they agree although both are off."""
    errors = {n: 0.01 * ((scale / n) ** 2 - (scale / n) ** 3) for n in (10, 14, 20)}
    assert abs(errors[20] - errors[14]) < 0.05 * errors[20]
    assert 1 / 3 < _error({n: np.array([1 + error]) for n, error in errors.items()}) / errors[20] < 3
