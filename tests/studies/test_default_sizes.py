"""A box or a bath that the user did not choose follows the parameters."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")


def gw(beta, box=None):
    return bj.Problem(bj.SquareLattice(2.0, beta, 4, dmu=-0.8), "trilex", "perturbative", box)


def test_replace_chooses_the_box_anew_unless_it_was_given(tmp_path):
    assert gw(1.0).replace(beta=20.0).box == gw(20.0).box != gw(1.0).box == gw(20.0).replace(beta=1.0).box
    assert gw(1.0, bj.Box(8)).replace(beta=20.0).box == bj.Box(8)
    bj.save(bj.solve(gw(1.0)), tmp_path / "warm.h5")
    assert bj.load(tmp_path / "warm.h5").problem.replace(beta=20.0).box == gw(20.0).box


def test_the_default_box_does_not_jump_with_the_anisotropy():
    lattices = (bj.Lattice({(1, 0): -1.0, (0, 1): -t_y}, 2.0, 10.0, 4) for t_y in np.linspace(1, 0.8, 21))
    sizes = [bj.Problem(lattice, "mbe").box.n for lattice in lattices]
    assert np.abs(np.diff(sizes)).max() <= 2


@slow
def test_a_box_that_cannot_grow_under_jit_gives_nan():
    problem = gw(1.0)
    solved = jax.jit(lambda beta: bj.solve(problem.replace(beta=beta)))
    near, far = solved(1.1), solved(40.0)
    assert_allclose(near.double_occupancy, bj.solve(gw(1.1)).double_occupancy, atol=1e-5)
    assert (far.status, bool(np.isnan(far.double_occupancy))) == (bj.Status.BOX_TOO_SMALL, True)


@slow
def test_a_cooling_sweep_has_the_entropy_of_a_cold_problem():
    """The levels of 4 × 4 sites leave a gap at this filling, so S and C nearly vanish."""
    heat = bj.thermodynamics(bj.sweep(gw(1.0), beta=[1.0, 10.0, 40.0], stability=False), tol=1e-3)
    assert_allclose([heat.entropy[-1], heat.specific_heat[-1]], 0, atol=0.012)


@slow
def test_the_bath_follows_the_temperature():
    lattice = bj.SquareLattice(6.0, 1.0, 4)
    cooled = bj.Problem(lattice, "dual-ladder").prepared().replace(beta=20.0).prepared()
    assert cooled.settings.vertex.bath.sites == bj.dmft(lattice.replace(beta=20.0)).baths > bj.dmft(lattice).baths
    chosen = bj.Problem(lattice, "dual-ladder", bj.dmft(lattice, 2)).replace(beta=20.0).prepared()
    assert chosen.settings.vertex.bath.sites == 2
