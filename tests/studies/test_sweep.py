import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj

from ..helpers import ATOM_CROSSINGS, atom, error, residual

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("scheme", "dmu", "U", "fold", "tolerance"),
    [("trilex", 20, (19, 20, 28, 30), 27.5, 0.2), pytest.param("sbe", 0, (2, 2.5, 2.75, 3), 2.61, 0.02, marks=slow)],
)
def test_perturbative_sweep_passes_its_fold_onto_the_complex_branch(scheme, dmu, U, fold, tolerance):
    """The folds are the paper's; see the landmarks in docs/paper.md. Just before its fold GW has ⟨n↑n↓⟩ < 2n − 1."""
    with pytest.warns(bj.SolutionWarning, match="not on the physical solution at 2 of its points.*fold"):
        sweep = bj.sweep(atom(0, dmu, scheme, "perturbative"), U=U)
    assert sweep.complete
    assert sweep.events[0] == (pytest.approx(fold, abs=tolerance), "fold")
    assert sweep.physical.tolist() == [True, True, False, False]
    assert residual(sweep[-1].problem, sweep[-1].state) <= 1e-8
    assert any("complex" in warning for warning in sweep[-1].warnings)


@slow
def test_perturbative_mbe_turns_unstable_through_a_complex_pair():
    """βU = 10.3 is the paper's value."""
    sweep = bj.sweep(atom(0, 0, "mbe", "perturbative", n=14), U=[9.5, 11], resolution=0.02)
    assert sweep.n_unstable[0] == 0
    assert sweep.events[0] == (pytest.approx(10.3, abs=0.3), "complex_crossing")


@slow
@pytest.mark.parametrize(("n", "step", "ends"), [(8, 0.5, (0, 8)), (18, 0.5, (0, 8)), (8, 0.02, (2.6, 3.8))])
def test_exact_sbe_stays_on_the_physical_branch(n, step, ends):
    sweep = bj.sweep(atom(0, n=n), U=np.arange(ends[0], ends[1] + step / 2, step))
    assert sweep.complete
    assert max(error(solution) for solution in sweep[1:]) < 1e-3
    assert [event.kind for event in sweep.events] == ["real_crossing"] * 2
    assert_allclose([event.value for event in sweep.events], ATOM_CROSSINGS, atol=0.02)


@slow
def test_exact_mbe_crosses_its_first_divergence():
    """It lies at βU = 2π/√3, as the paper states."""
    sweep = bj.sweep(atom(0, 0, "mbe", n=8), U=[0, 3.5, 3.7, 4.5], resolution=0.02)
    assert sweep.complete
    assert error(sweep[-1]) < 1e-3
    assert sweep.events[0] == (pytest.approx(3.628, abs=0.01), "pole")


@pytest.mark.slow
def test_a_stabilized_sweep_in_dmu_has_the_atoms_densities():
    sweep = bj.sweep(atom(2.0, 0, "trilex"), dmu=[0.2, 0.1, 0.0], method=bj.Stabilized(), stability=False)
    assert sweep.complete
    assert sweep.n_unstable == [None] * 3
    assert_allclose([s.density for s in sweep], [bj.HubbardAtom(2.0, dmu).density for dmu in sweep.values], atol=1e-6)


def test_a_sweep_that_stops_keeps_its_points_and_says_why():
    with pytest.warns(bj.SolutionWarning, match="incomplete"):
        sweep = bj.sweep(bj.Problem(bj.ZeroPoint(0), "sbe", "perturbative"), U=[1, 2, 30, 40], method=bj.Damped())
    assert not sweep.complete
    assert sweep.values.tolist() == [1, 2]
    assert "beyond U" in sweep.stop_reason


def test_a_point_on_a_divergence_is_skipped():
    with pytest.warns(bj.SolutionWarning, match="no convergence"):
        sweep = bj.sweep(bj.Problem(bj.ZeroPoint(0), "mbe"), U=[9, np.pi**2, 11])
    assert sweep.skipped == [np.pi**2]
    assert error(sweep[-1]) < 1e-7


def test_a_sweep_back_across_a_fold_returns_to_the_physical_branch():
    problem = bj.Problem(bj.ZeroPoint(0), "sbe", "perturbative")
    with pytest.warns(bj.SolutionWarning, match="first at U = 8"):
        down, up = bj.sweep(problem, U=[8, 6, 4, 3, 2, 1]), bj.sweep(problem, U=[1, 2, 3, 4])
    assert down.physical.tolist() == [False, False, True, True, True, True]
    assert [event.kind for event in down.events] == ["fold"]
    assert_allclose([s.self_energy for s in down[:1:-1]], [s.self_energy for s in up], atol=1e-7)


def test_a_sweep_in_dmu_comes_out_of_a_region_without_a_physical_solution():
    with pytest.warns(bj.SolutionWarning, match="first at dmu = 0"):
        sweep = bj.sweep(atom(3.0, 0, "sbe", "perturbative"), dmu=[-2, 0, 2], stability=False)
    assert sweep.physical.tolist() == [True, False, True]
    assert sweep[0].density + sweep[-1].density == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("resolution", [1e-5, 1e-3, 0.02])
def test_a_pole_is_a_pole_at_every_resolution(resolution):
    """λ_c has a pole at U = δμ² (1 − i√7)/4, which is real for this δμ."""
    sweep = bj.sweep(bj.Problem(bj.ZeroPoint(0, 4.5459), "sbe"), U=[21, 22], resolution=resolution)
    assert (4.5459 + 1j * np.pi) ** 2 * (1 - 1j * np.sqrt(7)) / 4 == pytest.approx(21.591, abs=1e-3)
    assert sweep.events == [(pytest.approx(21.591, abs=0.02), "pole")]


@slow
def test_sweep_with_the_reduced_jacobian():
    sweep = bj.sweep(atom(0), U=[1.0, 1.1], method=bj.Stabilized(reduced=True), start="nearby", stability=False)
    assert sweep.complete
    assert error(sweep[-1]) < 1e-3
