"""What a lattice's solution says of its own errors."""

import json

import numpy as np
import pytest

import bepjax as bj
from benchmarks import accuracy, determinant_runs
from bepjax.results.judging import approximation

from ..equations.test_lattice import square

pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")


def test_the_table_is_the_one_that_the_stored_benchmark_gives():
    points = determinant_runs.stored()["points"]
    assert len(points) == len(determinant_runs.POINTS)
    assert json.loads(approximation.TABLE.read_text("utf-8")) == accuracy.table_for_solutions(points, accuracy.stored())


def test_the_regime_does_not_depend_on_the_unit_of_energy_or_the_sign_of_U():
    lattices = bj.SquareLattice(4.0, 2.0), bj.SquareLattice(-1.2, 2 / 0.3, t=0.3)
    assert [approximation.Regime.of(each, 0.5, 1.0).U for each in lattices] == pytest.approx(
        [4 / np.hypot(2, np.pi / 2)] * 2
    )


def test_a_weak_coupling_is_not_called_poor_and_a_strong_one_is():
    problem = square(3.0)
    weak, strong = (bj.solve(problem.replace(U=U, beta=2.0)) for U in (0.2, 4.0))
    assert not any("poor" in warning for warning in weak.warnings)
    assert "this scheme is a poor approximation here" in strong.warnings[-1]
    assert strong.physical
    assert strong.summary()["approximation_error"]["point"].startswith("U = 4t, T = 0.5t, n = 0.50, on 8 × 8")
    assert "error of the approximation: " in repr(strong)


@pytest.mark.slow
def test_a_long_correlation_length_is_poor_and_its_rough_numerical_errors_have_the_right_size():
    """Monte Carlo has Im Σ(πT) = −0.734(9) on 8 × 8 sites: `python -m benchmarks.determinant_runs`."""
    solution = bj.solve(bj.Problem(bj.SquareLattice(4.0, 4.0, 8), "dual-ladder"))
    found = solution.summary()
    assert any("poor approximation" in warning for warning in solution.warnings)
    assert found["approximation_error"]["sigma"] == pytest.approx(1 + found["sigma_antinode"].imag / 0.734, abs=0.01)
    finer = bj.solve(bj.Problem(bj.SquareLattice(4.0, 4.0, 24), "dual-ladder"), start=solution).summary()
    change = abs(finer["chi_m_max"] / found["chi_m_max"] - 1)
    assert change / 4 < found["numerical_errors"]["mesh"] < 4 * change
    assert set(found["numerical_errors"]) == {"box", "mesh", "bath"}


@pytest.mark.parametrize(
    ("lattice", "length", "words"),
    [
        (bj.SquareLattice(8.0, 10.0, 16, tp=-0.25, tpp=0.12, density=0.425), 0.7, None),
        (bj.Lattice.triangular(4.0, 2.0, 6, density=0.5), 0.7, None),
        (bj.SquareLattice(2.0, 10.0, 16, density=0.5), 4.0, "on 8 × 8 sites"),
    ],
)
def test_only_a_comparable_point_gives_an_error(lattice, length, words):
    observables = {"density": lattice.density, "correlation_length": length}
    found = approximation.nearest_benchmark(bj.Problem(lattice, "dual-ladder"), observables)
    assert found is None if words is None else words in found.point
