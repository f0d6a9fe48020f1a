"""What a solution says about how it was reached, and whether that holds without the exact state."""

import json

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from benchmarks import hidden
from bepjax.cli import main
from bepjax.solving import paths

from ..helpers import assert_identical, atom, error

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")


def as_data(problem):
    return bj.Problem(problem.model, problem.scheme, problem.fixed_vertex, problem.box)


def test_each_kind_of_evidence():
    path, ward, pauli, own = bj.solve(atom(5.0, 1.0)).evidence
    assert (path, "Ward" in ward, "Pauli" in pauli, "exact values" in own) == (
        "an unbroken path from U = 0",
        *[True] * 3,
    )
    assert bj.solve(atom(1.0, vertex="perturbative")).evidence == [path]
    given = bj.solve(as_data(atom(1.0, 0.5)), start="free")
    assert (len(given.evidence), given.warnings) == (2, [])


def test_a_solution_hands_its_path_on_only_for_the_same_physics():
    first = bj.solve(atom(1.0, vertex="perturbative"), tol=1e-4)
    assert bj.solve(first.problem, start=first).evidence == first.evidence != []
    assert bj.solve(first.problem.replace(U=1.1), start=first).evidence == []


def test_no_evidence_warns_but_proves_nothing():
    with pytest.warns(bj.SolutionWarning, match="nothing shows"):
        solution = bj.solve(atom(1.0, vertex="perturbative"), start="free")
    assert (solution.evidence, solution.physical) == ([], True)
    sweep = bj.sweep(atom(1.0, vertex="perturbative"), U=[1.0, 1.1], start="free", stability=False)
    assert "unconfirmed at 2" in sweep.warnings[0]


@slow
def test_another_solution_is_caught_without_the_exact_state(monkeypatch):
    solution = bj.solve(as_data(atom(8.68, 0, "mbe", n=10)))
    assert abs(solution.double_occupancy - bj.HubbardAtom(8.68).double_occupancy) > 3e-4
    monkeypatch.setattr(bj.HubbardAtom, "exact_state", lambda *_: pytest.fail("the exact state was read"))
    broken, helped = solution.warnings
    assert (solution.converged, solution.physical, solution.evidence) == (True, False, [])
    assert "breaks the Ward identities by 0.0" in broken
    assert "began at the model's exact state" in helped


@pytest.mark.parametrize(
    ("name", "count"),
    [("zpm-sbe", 12), pytest.param("trilex", 12, marks=slow), pytest.param("zpm-mbe", 20, marks=slow)],
)
def test_physical_is_right_at_random_points_with_the_vertex_as_data(name, count):
    found = {hidden.verdict(*pair) for pair in hidden.solves(name, count)}
    assert {"right", "wrong, and said to be"} <= found <= set(hidden.VERDICTS[:4])


def test_a_method_that_leaves_the_path_is_found_out(tmp_path):
    problem = bj.Problem(bj.ZeroPoint(1.5), "sbe", "perturbative")
    assert bj.solve(problem, bj.Damped()).evidence == ["an unbroken path from U = 0"]
    problem = bj.Problem(bj.ZeroPoint(8.0), "sbe")
    for _ in ("solved", "resumed"):
        solution = bj.solve(problem, bj.Damped(0.3), checkpoint=tmp_path / "run.h5")
        assert (solution.converged, solution.physical) == (True, False)
        assert any("left the path" in warning for warning in solution.warnings)


def test_the_fallback_warns_and_is_saved(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(paths, "DETOUR", paths.DETOUR._replace(attempts=4))
    with pytest.warns(bj.SolutionWarning, match="began at exact values"):
        solution = bj.solve(bj.Problem(bj.ZeroPoint(700.0), "sbe"))
    assert list(solution.attempts.values()) == ["failed", "taken"]
    assert not any("path" in evidence for evidence in solution.evidence)
    bj.save(solution, tmp_path / "result.h5")
    assert_identical(bj.load(tmp_path / "result.h5"), solution)
    assert main(["solve", "--model", "zpm", "--U", "700", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["start"], report["warnings"]) == ("extrapolated", solution.warnings)


def test_stabilized_says_where_it_took_the_jacobian():
    problem = bj.Problem(bj.ZeroPoint(8.0), "sbe")
    own, paper, led = (
        bj.solve(problem, bj.Stabilized(), start=start)
        for start in (problem.replace(U=7.9).exact_state(), "nearby", None)
    )
    assert [s.jacobian_at for s in (own, paper, led)] == [*["the model's own values"] * 2, "the end of the path"]
    assert [len(s.warnings) for s in (own, paper, led)] == [1, 0, 0]
    assert own.summary()["jacobian_at"] in repr(own)
    assert bj.solve(problem).jacobian_at is None


def test_what_has_not_converged_is_not_physical():
    ended = bj.solve(atom(3.0, vertex="perturbative"))
    assert (ended.status, ended.physical, ended.evidence) == (bj.Status.BRANCH_ENDED, False, [])


@pytest.mark.parametrize("method", [None, pytest.param(bj.Stabilized(), marks=slow), bj.Anderson()], ids=str)
def test_jit_and_vmap_give_the_same_result(method):
    def solve(U):
        return bj.solve(bj.Problem(bj.ZeroPoint(U), "sbe"), method)

    values = np.array([2.0, 5.0])
    batch = jax.jit(jax.vmap(solve))(values)
    for index, plain in enumerate(map(solve, values)):
        traced = jax.tree.map(lambda leaf, index=index: leaf[index], batch)
        assert_allclose(traced.state.flatten(), plain.state.flatten(), atol=1e-7)
        assert (traced.warnings, traced.evidence[0]) == ([], plain.evidence[0])
        assert plain.attempts.items() <= traced.attempts.items()


@slow
def test_an_attempt_that_cannot_be_traced_is_named(monkeypatch):
    monkeypatch.setattr(paths, "DETOUR", paths.DETOUR._replace(attempts=2))
    solution = jax.jit(lambda U: bj.solve(atom(U, n=14), start="continuation"))(5.0)
    assert solution.attempts["a path on the problem's own box"] == "cannot run under jit or vmap"
    assert "cannot be tried under jit" in solution.warnings[-1]


def test_a_problem_that_is_edited_as_a_pytree_is_solved_as_it_prints():
    """The zero-point model has ⟨n↑n↓⟩ = 1 / (δμ² − U), with δμ = iπ."""
    edited = eqx.tree_at(lambda problem: problem.model.U, atom(1.0), 2.0)
    assert_allclose(bj.solve(edited).double_occupancy, bj.HubbardAtom(2.0).double_occupancy, rtol=1e-4)
    point = eqx.tree_at(lambda problem: problem.model.U, bj.Problem(bj.ZeroPoint(1.0)), np.asarray(2.0))
    slope = eqx.filter_jit(eqx.filter_grad(lambda problem: bj.solve(problem).double_occupancy.real))(point)
    assert_allclose(slope.model.U, 1 / (np.pi**2 + 2) ** 2, rtol=1e-6)


def test_a_bath_that_jax_cannot_trace_still_passes_through_jit():
    model = bj.AndersonImpurity(1.0, lambda z: 0.25 / np.asarray(z))
    problem = bj.Problem(model, "trilex", box=bj.Box(14))
    state, apply = problem.free_state(), eqx.filter_jit(lambda problem, state: problem.map(state))
    assert_allclose(apply(problem, state).sigma, problem.map(state).sigma, atol=1e-12)
    edited = eqx.tree_at(lambda p: p.model.U, problem, np.asarray(2.0))
    assert_allclose(apply(edited, state).sigma, problem.replace(U=2.0).map(state).sigma, atol=1e-12)


@pytest.mark.slow
def test_mbe_converges_beside_a_pole():
    solution = bj.solve(atom(10.93, 0, "mbe"), start="continuation")
    assert (solution.converged, solution.warnings) == (True, [])
    assert np.abs(solution.state.M).max() > 1e4
    assert error(solution) < 1e-3


def test_the_unit_of_energy_changes_nothing():
    runs = [bj.solve(atom(5 * a, a, beta=1 / a)) for a in (1, 1e-5, 1e5)]
    assert [(run.converged, run.warnings) for run in runs] == [(True, [])] * 3
    assert_allclose([run.evaluations for run in runs], runs[0].evaluations, rtol=0.03)
    assert_allclose([run.double_occupancy for run in runs], runs[0].double_occupancy, rtol=1e-7)


@pytest.mark.slow
def test_a_path_on_another_lattice_is_no_evidence():
    """The two tables have the same numbers, and differ only in their geometry."""
    table = {(1, 0): -1.0, (0, 1): -1.0}
    square, triangular = (
        bj.Problem(bj.Lattice(each, U=1.0, L=3), "trilex", box=bj.Box(8)) for each in (table, table | {(1, -1): -1.0})
    )
    first = bj.solve(square)
    assert bj.solve(square, start=first).evidence == ["an unbroken path from U = 0"]
    assert bj.solve(triangular, start=first).evidence == []
