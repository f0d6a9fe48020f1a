"""An impurity held at a density, and sweeps in β."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj

from ..exact_diagonalisation import Impurity
from ..helpers import ATOM_CROSSINGS, atom, error


def test_the_atom_with_its_exact_vertex():
    solution = bj.solve(bj.Problem(bj.HubbardAtom(5.0), "sbe", box=bj.Box(8), density=0.6))
    ed = Impurity(5.0, float(solution.dmu), 1.0)
    assert (solution.start, solution.warnings) == ("continuation", [])
    assert_allclose((ed.mean(ed.n_up), solution.double_occupancy), (0.6, ed.mean(ed.n_up @ ed.n_down)), atol=1e-4)


def test_a_perturbative_vertex_finds_the_dmu_that_gives_the_density(tmp_path):
    free = atom(2.0, 0.0, "trilex", "perturbative")
    problem = bj.Problem(free.model, "trilex", "perturbative", free.box, density=0.7)
    solution = bj.solve(problem)
    assert_allclose(bj.solve(free.replace(dmu=solution.dmu)).density, 0.7, atol=1e-7)
    slope = jax.grad(lambda density: bj.solve(problem.replace(density=density)).dmu)(0.7)
    above, below = (bj.solve(free.replace(dmu=solution.dmu + step), tol=1e-12).density for step in (1e-4, -1e-4))
    assert_allclose(slope, 2e-4 / (above - below), rtol=1e-5)
    bj.save(solution, tmp_path / "result.h5")
    assert bj.load(tmp_path / "result.h5").summary() == solution.summary()
    with pytest.raises(bj.InputError, match="follows from the density"):
        problem.replace(dmu=1.0)


@pytest.mark.slow
def test_sweep_in_beta_passes_the_crossings_that_a_sweep_in_U_does():
    sweep = bj.sweep(atom(2.0), beta=np.array([1.0, 1.6, 2.5]), resolution=0.01)
    assert error(sweep[-1]) < 1e-4
    assert_allclose([2 * event.value for event in sweep.events], ATOM_CROSSINGS, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("density", [0.6, 0.02])
def test_a_fit_finds_a_density_across_the_gap(density):
    result = bj.fit(atom(12.0, 0.0, "trilex"), {"density": density}, "dmu")
    ed = Impurity(12.0, result.parameters["dmu"], 1.0)
    assert result.converged
    assert ed.mean(ed.n_up) == pytest.approx(density, abs=1e-4)


def test_a_held_density_is_found_from_a_dmu_where_it_is_flat():
    model = bj.HubbardAtom(0.05, dmu=1.0, beta=20.0)
    solution = bj.solve(bj.Problem(model, "trilex", "perturbative", bj.Box(14), density=0.3))
    ed = Impurity(0.05, float(solution.dmu), 20.0)
    assert solution.converged
    assert ed.mean(ed.n_up) == pytest.approx(0.3, abs=2e-3)
