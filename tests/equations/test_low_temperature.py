"""The compact basis of GW and FLEX, and the coarse mesh of the vertices, against sums over every frequency and q."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.baths.medium import fewer_energies
from bepjax.equations.lattice.compact import CompactEquations
from bepjax.equations.lattice.meshes import one_mesh, vertex_meshes
from bepjax.matsubara.axes import Axis, lowest
from bepjax.matsubara.box import resized, with_vertex_boxes
from bepjax.matsubara.compact import compact_basis
from bepjax.problems import dual_schemes, lattice_schemes
from bepjax.results.solution import interpolation_error
from bepjax.storage.results import write
from bepjax.storage.resuming import completed_by
from bepjax.storage.settings import problem_tree

pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")
slow = pytest.mark.slow


@pytest.mark.parametrize("n", [20, 640])
def test_the_compact_basis_gives_the_lindhard_function(n):
    box, (x, y) = Axis(3 * n + 1), (0.7, -1.5 * n)
    fermions, bosons = compact_basis(Axis(2 * n), box)
    first, second = (1 / (1j * np.pi * (2 * fermions.indices + 1) - energy) for energy in (x, y))
    bubble = (first @ fermions.to_times) * (second @ fermions.to_times)[::-1] @ bosons.from_times
    occupations = 0.5 - np.tanh(np.array([x, y]) / 2) / 2
    assert_allclose(bubble @ bosons.to_box, -np.diff(occupations) / (1j * box.omega(1.0) + y - x), atol=2e-8)
    assert_allclose(0.5 + np.array([first, second]) @ fermions.sum_weights, occupations, atol=2e-8)
    assert len(fermions.indices) < 12 * np.log(2 * n)


def test_fewer_energies_give_the_same_local_green_function():
    energies = np.random.default_rng(0).uniform(-3, 5, 3000)
    few, weights = fewer_energies(energies, np.full(3000, 1 / 3000), beta=10.0)
    z = np.linspace(-4, 6, 50)[:, None] + 1j * np.pi / 10
    assert len(few) < 500
    assert_allclose(1 / (z - few) @ weights, np.mean(1 / (z - energies), axis=1), atol=1e-13)


@pytest.mark.parametrize(("U", "form"), [(2.0, "flex"), pytest.param(-2.0, "strongest", marks=slow)])
def test_the_compact_solution_solves_the_sums_over_every_frequency(U, form, monkeypatch):
    def problem(box):
        return bj.Problem(bj.SquareLattice(U, 3.0, 4, tp=-0.2, density=0.4), "trilex", box=box, self_energy=form)

    solution = bj.solve(problem(bj.Box(24)))
    assert solution.converged and isinstance(solution.equations, CompactEquations)
    assert_allclose(solution.density, 0.4, atol=1e-7)
    parts = bj.fluctuations(solution, (np.pi, 0))
    assert_allclose(parts.total, solution.self_energy[2, 0], atol=1e-8)
    assert np.abs(lowest(parts[parts.summed[-1]][:, :, [0, -1]]).sum()) < 0.1 * abs(lowest(parts.total))
    monkeypatch.setattr(lattice_schemes, "_LEAST_FOR_A_COMPACT_BASIS", np.inf)
    image = problem(bj.Box(24, transfer=4001)).map(solution.state)
    assert 1e-12 < np.abs(image.flatten() - solution.state.flatten()).max() < 1e-5


@pytest.mark.parametrize("lattice", [bj.SquareLattice(1.0, 1.0, 32), bj.Lattice.triangular(1.0, 1.0, 24)])
def test_a_function_of_short_range_passes_through_the_coarse_mesh_unchanged(lattice):
    zone = lattice.zone
    coarse, fine = vertex_meshes(zone, bj.Problem(lattice, "sbe", "perturbative").settings.grid)
    values = zone.dispersion(np.asarray(lattice.amplitudes)) ** 3
    assert coarse.zone.size < zone.size / 3 and (coarse.first, fine.last) == (1, 0)
    assert_allclose(coarse.interpolated(coarse.at_momenta(values)), values, atol=1e-10)
    sites = zone.to_real_space(values)
    assert_allclose(coarse.zone.to_momenta(coarse.at_sites(sites)), coarse.at_momenta(values), atol=1e-10)
    assert_allclose(coarse.on_all_sites(coarse.at_sites(sites)), sites, atol=1e-10)


@slow
@pytest.mark.parametrize("scheme", ["mbe", "dual-parquet"])
def test_two_meshes_agree_with_one_within_the_stated_error(scheme, monkeypatch):
    """On a chain correlations reach furthest. The box is one with which the whole mesh serves ω = 0 alone."""
    lattice = bj.Lattice.chain(2.0, 4.0, 24, density=0.42)
    problem = bj.Problem(lattice, scheme, bj.dmft(lattice, baths=2), bj.Box(8))
    two = bj.solve(problem)
    for module in (lattice_schemes, dual_schemes):
        monkeypatch.setattr(module, "vertex_meshes", lambda zone, grid: one_mesh(zone))
    one = bj.solve(problem.changed(), start=two)
    assert two.converged and one.converged and len(two.equations.meshes) == 2
    pairs = [(lowest(each.self_energy), each.susceptibility("m")) for each in (two, one)]
    errors = [
        np.abs(a - b).max() / np.abs(b.imag if index == 0 else b).max()
        for index, (a, b) in enumerate(zip(*pairs, strict=True))
    ]
    assert 1e-7 < max(errors) < interpolation_error(two) < 0.02
    assert_allclose(bj.fluctuations(two, (np.pi / 2,)).total, two.self_energy[6], atol=1e-7)
    assert_allclose(two.full_vertex("m"), one.full_vertex("m"), atol=0.02 * np.abs(one.full_vertex("m")).max())


def test_the_vertex_boxes_lag_behind_at_low_temperature_and_grow_in_proportion():
    boxes = [bj.Problem(bj.SquareLattice(2.0, beta, 4), "mbe", "perturbative").box for beta in (4.0, 8.0, 15.0, 30.0)]
    assert boxes == [bj.Box(8), bj.Box(16), with_vertex_boxes(30, 16), with_vertex_boxes(60, 30)]
    assert (resized(boxes[1], 24), resized(boxes[2], 44)) == (bj.Box(24), with_vertex_boxes(44, 24))


def test_a_checkpoint_keeps_the_default_box_with_which_it_began(tmp_path):
    default = bj.Problem(bj.SquareLattice(2.0, 9.0, 4), "mbe", "perturbative")
    chosen, file = default.changed(box=with_vertex_boxes(18, 8)), tmp_path / "run.h5"
    write({"problem": problem_tree(default.changed(box=bj.Box(18)))}, file, overwrite=False)
    assert [completed_by(file, each)[0].box for each in (default, chosen)] == [bj.Box(18), chosen.box]
