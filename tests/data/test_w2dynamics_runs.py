"""Against the files that w2dynamics itself has written. `.ci/w2dynamics` builds and runs it."""

import functools
import os
from pathlib import Path

import pytest

import bepjax as bj
from benchmarks.w2dynamics_runs import BETA, FILLINGS, U

FOLDER = Path(os.environ.get("BEPJAX_W2DYNAMICS_RUNS", ""))
pytestmark = [
    pytest.mark.skipif("BEPJAX_W2DYNAMICS_RUNS" not in os.environ, reason=".ci/w2dynamics makes these files"),
    pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning"),
]
# The filling, the file, and where G₂ is if that is not the file's best.
CASES = {
    "half filling": ("half", "half.hdf5", None),
    "g4iw, convention 0": ("doped", "doped-removal-0.hdf5", None),
    "g4iw, convention 1": ("doped", "doped-removal-1.hdf5", None),
    "g4iw-pp": ("doped", "doped-removal-0.hdf5", "doped-removal-0.hdf5:stat-001/ineq-001/g4iw-pp"),
    "worm, convention 0": ("doped", "doped.hdf5", "doped-worm-0.hdf5"),
    "worm, convention 1": ("doped", "doped.hdf5", "doped-worm-1.hdf5"),
    "worm, pp": ("doped", "doped.hdf5", "doped-worm-0.hdf5:worm-001/ineq-001/g4iwpp-worm"),
}


def summary(filling, vertex, **density):
    lattice = bj.SquareLattice(U, BETA, 8, tp=FILLINGS[filling][0], **density)
    return bj.solve(bj.Problem(lattice, "mbe", vertex)).summary()


@functools.cache
def without_noise(filling):
    return summary(filling, "dmft", density=FILLINGS[filling][1])


@pytest.mark.parametrize("name", CASES)
def test_a_run_passes_the_check_and_gives_the_lattice_of_the_built_in_dmft(name):
    filling, file, G2 = CASES[name]
    given = {"path": FOLDER / file, "G2": G2 and str(FOLDER / G2)}
    report = bj.check(**given, schemes=())
    assert report.ok, report
    found, right = summary(filling, bj.load_impurity(**given, reconcile=False)), without_noise(filling)
    for key, limit in (("sigma_antinode", 0.05), ("chi_m_max", 0.12)):
        error, bar = (abs(each / right[key]) for each in (found[key] - right[key], found["error_bars"][key]))
        print(f"{name}: {key} is {error:.1%} off, with an error bar of {bar:.1%}")
        assert error < min(bar, limit)


def test_one_particle_data_take_the_vertex_of_a_fitted_bath():
    impurity = bj.fit_bath(bj.load_impurity(FOLDER / "doped.hdf5"))
    found, right = summary("doped", impurity), without_noise("doped")
    for key in ("sigma_antinode", "chi_m_max", "density"):
        assert found[key] == pytest.approx(right[key], rel=0.02)
