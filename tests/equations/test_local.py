import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from benchmarks.analytic_jacobian import analytic_jacobian
from benchmarks.numpy_map import NumpyMap
from bepjax.equations.local.map import ward_hedin
from bepjax.fixedpoint.stability import operator
from bepjax.matsubara.axes import Axis, middle
from bepjax.problems.scheme import DYSON_FORMS, SELF_ENERGY_FORMS

from ..exact_diagonalisation import Impurity
from ..helpers import SCHEMES, atom, atom_arrays, perturbed, residual


@pytest.mark.parametrize(
    ("scheme", "dyson", "form"), list(itertools.product(SCHEMES, DYSON_FORMS, SELF_ENERGY_FORMS[:4]))
)
def test_zero_point_exact_state_is_a_fixed_point(scheme, dyson, form):
    for U, dmu in ((3.0, 0.0), (12.0, 2.5), (-2.0, 1 + 2j), (0.0, 0.0)):
        problem = bj.Problem(bj.ZeroPoint(U, dmu), scheme, "exact", dyson=dyson, self_energy=form)
        assert residual(problem, problem.exact_state()) < 1e-12
    assert problem.exact_state().flatten().size == {"trilex": 4, "sbe": 7, "mbe": 11}[scheme]


def test_trilex_residual_shrinks_with_the_box():
    """λ is exact everywhere, so only the remainder of the bubble's sum is left. It is tiny."""
    problems = [atom(4.0, 1.0, "trilex", n=n) for n in (8, 14, 28)]
    small, medium, large = (residual(problem, problem.exact_state()) for problem in problems)
    assert large < medium < small < 2e-7


@pytest.mark.parametrize("scheme", ["sbe", pytest.param("mbe", marks=pytest.mark.slow)])
def test_atom_residual_shrinks_with_the_box(scheme):
    problems = [atom(4.0, 1.0, scheme, n=n) for n in (4, 6, 8)]
    small, medium, large = (residual(problem, problem.exact_state()) for problem in problems)
    assert large < medium / 2 < small / 4
    assert large < 1e-4


@pytest.mark.parametrize(("dyson", "form"), [("recursive", "c"), ("inverse", "m"), ("recursive", "s")])
def test_other_forms_of_the_equations_hold_the_atom(dyson, form):
    problem = atom(-2.0, 0.5, beta=1.5, dyson=dyson, self_energy=form)
    assert residual(problem, problem.exact_state()) < 1e-3


def test_irreducible_vertex_at_low_frequencies_is_the_same_on_two_boxes():
    small, large = (middle(atom(3.0, 1.0, "mbe", n=n).fixed_vertex.lambda_tilde, 3, 2, 2) for n in (6, 8))
    assert np.abs(large).max() > 1
    assert_allclose(small, large, atol=1e-3)


def test_box_sizes_can_be_set_separately():
    box = bj.Box(5, sigma=12, hedin=(9, 14), M=(3, 8), transfer=45)
    problem = bj.Problem(bj.HubbardAtom(2.0, 0.3), "mbe", box=box)
    state = problem.exact_state()
    assert (state.sigma.shape, state.W_tilde.shape, state.hedin.shape, state.M.shape) == (
        (12,),
        (3, 17),
        (3, 9, 14),
        (4, 3, 8, 8),
    )
    assert residual(problem, state) < 1e-4
    omega, nu = problem.frequencies["hedin"]
    assert_allclose(nu[-1].mean(), -omega[-1] / 2)


def test_tails_sum_and_continue_a_known_function():
    z = 1j * np.pi * (2 * Axis(400).indices + 1)
    G = 1 / (z - 1.3)
    assert_allclose(0.5 + np.sum(G[150:250] * Axis(100).weights), 1 / (np.exp(1.3) + 1), atol=1e-11)
    assert_allclose(Axis(400).resampled(G[184:216]), G, atol=1e-9)


def test_ward_tail_holds_for_an_impurity_with_a_bath():
    ed, model = Impurity(2.0, 0.4, 1.0, (0.5,), (1.0,)), bj.AndersonImpurity.discrete(2.0, [0.5], [1.0], 0.4)
    equations = bj.Problem(model, "sbe", box=bj.Box(8)).equations
    grid, hartree = equations.grid, 2.0 * (ed.mean(ed.n_up) - 0.5)
    sigma = equations.G0_inverse - hartree - 1 / np.array([ed.G(2 * k + 1) for k in grid.G.indices])
    tail = ward_hedin(sigma, 0.4 - hartree, grid.leg_window, equations)[np.array([0, 0, 1]), -1, grid.legs.position()]
    assert_allclose(tail - 1, ed.hedin(2 * (grid.transfer.position()), 1) - 1, rtol=0.03)


@pytest.mark.parametrize("model", [bj.ZeroPoint(3.0, 1.0), bj.HubbardAtom(3.0, 1.0, 0.8)], ids=["zpm", "atom"])
@pytest.mark.parametrize(
    ("scheme", "dyson", "form"), [("trilex", "recursive", "c"), ("sbe", "recursive", "s"), ("mbe", "inverse", "cm")]
)
def test_map_and_jacobian_agree_with_the_hand_written_ones(model, scheme, dyson, form):
    problem = bj.Problem(model, scheme, "exact", bj.Box(4), dyson=dyson, self_energy=form)
    reference = NumpyMap(problem)
    for state in (problem.exact_state(), perturbed(problem.exact_state(), 0.05)):
        x = np.asarray(state.flatten())
        assert_allclose(problem.map(state).flatten(), reference(x), rtol=0, atol=1e-12)
        assert_allclose(bj.jacobian(problem, state), analytic_jacobian(reference, x), rtol=0, atol=1e-10)


def test_jacobian_against_finite_differences_and_its_reduced_form():
    problem = atom(3.0, 1.0, "mbe", n=4)
    state = perturbed(problem.exact_state(), 0.05)
    x, matrix = state.flatten(), np.asarray(bj.jacobian(problem, state))
    v = perturbed(state, 1.0, seed=1).flatten() - x
    above, below = (problem.map(state.unflatten(x + h * v)).flatten() for h in (1e-6, -1e-6))
    assert_allclose(matrix @ v, (above - below) / 2e-6, atol=1e-6)
    kept = problem.equations.reduced_entries()
    assert len(kept) == 1 + 4 + 3 * 5 + 3 * (3 * 4 + 2 * 3) + 4 * (3 * 16 + 2 * 9)
    assert_allclose(bj.jacobian(problem, state, reduced=True), matrix[np.ix_(kept, kept)], atol=1e-13)


def test_map_keeps_the_symmetric_subspace():
    problem = atom(3.0, 1.0, "mbe")
    subspace, exact = problem.equations.symmetric_subspace(), problem.exact_state()
    assert_allclose(subspace.expand(subspace.restrict(exact.flatten())), exact.flatten(), atol=1e-12)
    symmetric = subspace.expand(subspace.restrict(perturbed(exact, 0.1).flatten()))
    mapped = problem.map(exact.unflatten(symmetric)).flatten()
    assert_allclose(subspace.expand(subspace.restrict(mapped)), mapped, atol=1e-12)
    assert len(subspace.kept) < 0.4 * len(mapped)


def test_map_works_under_vmap():
    problem = atom(3.0, 1.0)
    states = [perturbed(problem.exact_state(), 0.01, seed) for seed in (0, 1)]
    batched = jax.vmap(problem.map)(jax.tree.map(lambda *leaves: np.stack(leaves), *states))
    assert_allclose(batched.hedin[1], problem.map(states[1]).hedin, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["sbe", "mbe"])
def test_the_jacobian_by_stages_is_that_of_plain_jacfwd(scheme, monkeypatch):
    """Measured data overlay the tails, and at β = 2 the spectrum's natural units are not the user's."""
    problem = bj.Problem(
        bj.impurity_from_arrays(reconcile=False, **atom_arrays()), scheme, box=bj.Box(4), dyson="recursive"
    )
    state = perturbed(problem.exact_state(), 0.01)
    plain = np.asarray(jax.jit(lambda state: bj.jacobian(problem, state))(state))
    kept = problem.equations.reduced_entries()
    assert_allclose(bj.jacobian(problem, state), plain, rtol=0, atol=1e-12)
    assert_allclose(bj.jacobian(problem, state, reduced=True), plain[np.ix_(kept, kept)], rtol=0, atol=1e-12)
    monkeypatch.setattr(operator, "_FEWEST_BY_PARTS", 0)
    found = bj.spectrum(problem, state, dense=True)
    assert found.evaluations <= 1
    assert_allclose(np.sum(found.eigenvalues**2), np.sum(plain * plain.T), rtol=1e-9)
