"""Reaching the physical solution without knowing it, and judging what was reached."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from benchmarks import arrival
from bepjax.solving import paths
from bepjax.solving.solver import find_solution

from ..helpers import atom, atom_arrays, error

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")


@pytest.mark.parametrize(
    ("scheme", "n", "U", "dmu", "method"),
    [
        ("trilex", 14, 22.0, 12, None),
        ("sbe", 8, 5.0, 0, bj.Stabilized()),
        # From the paper's start, the next two arrive on another solution.
        pytest.param("mbe", 8, 8.64, 0, None, marks=slow),
        pytest.param("mbe", 8, 9.26, 4.23, None, marks=slow),
        pytest.param("sbe", 18, 14.56, 5.3, None, marks=slow),  # so does this one along real U
        pytest.param("sbe", 18, 12.0, 6, bj.Stabilized(), marks=slow),
        *(pytest.param("mbe", 18, U, 0, None, marks=slow) for U in (8.8, 3.648, 5.157)),
    ],
    ids=str,
)
def test_the_default_start_arrives_and_never_reads_the_exact_state(scheme, n, U, dmu, method, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(bj.HubbardAtom, "exact_state", lambda *_: pytest.fail("the exact state was read"))
        solution = find_solution(atom(U, dmu, scheme, n=n), method)
    assert (solution.converged, solution.start, solution.warnings) == (True, "continuation", [])
    assert error(solution) < (1e-3 if dmu else 1e-4)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("zpm-trilex", 6),
        ("zpm-sbe", 6),
        ("zpm-mbe", 6),
        pytest.param("sbe", 8, marks=slow),
        pytest.param("mbe", 5, marks=slow),
    ],
)
def test_random_points_arrive_and_none_is_wrong_in_silence(name, count):
    for problem in arrival.problems(arrival.CASES[name], count, seed=1):
        assert arrival.verdict(problem, "continuation") == "right"
        assert "silent" not in [arrival.verdict(problem, start) for start in arrival.OTHER_STARTS]


def test_another_solution_that_looks_physical_is_named():
    solution = bj.solve(atom(8.64, 0, "mbe"), start="nearby")
    warning, identities = solution.warnings
    assert (solution.converged, solution.physical) == (True, False)
    assert solution.deviation >= 0.9 * error(solution) > 1e-3
    assert "another solution" in warning
    assert "breaks the Ward identities" in identities
    assert solution.summary()["deviation"] == solution.deviation


def test_deviation_belongs_to_the_models_own_vertex():
    assert bj.solve(atom(1.0, vertex="perturbative")).deviation is None
    assert 0 < bj.solve(atom(3.0, 1.0)).deviation < 1e-5
    assert bj.solve(atom(3.0, 1.0), bj.Damped(), start="nearby", tol=1e-3).warnings == []
    assert bj.solve(atom(0.0)).deviation == 0


def test_a_solution_far_from_its_measured_values_warns():
    arrays = atom_arrays("F")
    good, spoiled = (
        bj.solve(
            bj.Problem(bj.impurity_from_arrays(**arrays | {"hedin": scale * arrays["hedin"]}), "trilex"), start="free"
        )
        for scale in (1.0, 1.1)
    )
    assert (good.warnings, good.deviation < 1e-3) == ([], True)
    assert "do not satisfy their own equations" in spoiled.warnings[0]


@pytest.fixture
def no_detour_arrives(monkeypatch):
    monkeypatch.setattr(paths, "DETOUR", paths.DETOUR._replace(attempts=4))


@pytest.mark.parametrize(("method", "name"), [(None, "extrapolated"), (bj.Stabilized(), "nearby")], ids=str)
def test_the_default_falls_back_and_says_so(no_detour_arrives, method, name):
    problem = bj.Problem(bj.ZeroPoint(12.0), "mbe")
    solution = bj.solve(problem, method)
    assert (solution.converged, solution.start) == (True, name)
    assert bj.solve(problem, method, start="continuation").status == bj.Status.BRANCH_ENDED


@slow
def test_the_fallback_under_jit(no_detour_arrives):
    solve = jax.jit(lambda U: bj.solve(bj.Problem(bj.ZeroPoint(U), "sbe")))
    assert [(solve(U).converged, solve(U).start) for U in (0.01, 9.0)] == [
        (True, "continuation"),
        (True, "extrapolated"),
    ]


def test_a_blocked_detour_is_followed_by_another():
    """At U = δμ² the partition function vanishes, and the first detour runs through that point."""
    dmu, visited = np.sqrt(3 + 1j), []
    solution = find_solution(
        bj.Problem(bj.ZeroPoint(6.0, dmu), "trilex"), start="continuation", on_progress=visited.append
    )
    assert solution.converged
    assert error(solution) < 1e-7
    assert {1.0, 0.4} <= set(np.imag([each.path.values[0] for each in visited if each.path]).round(9))


@slow
def test_detours_under_jit_vmap_and_grad():
    def double_occupancy(U):
        solution = bj.solve(atom(U, 0.5, n=14), start="continuation")
        return solution.double_occupancy

    U = jnp.array([-2.0, 5.0])
    found = jax.jit(jax.vmap(jax.value_and_grad(double_occupancy)))(U)
    assert_allclose(
        found, jax.vmap(jax.value_and_grad(lambda U: bj.HubbardAtom(U, 0.5).double_occupancy))(U), rtol=1e-4
    )


@slow
def test_a_solution_starts_another_on_a_larger_and_on_a_smaller_box():
    for source, target in ((8, 18), (18, 8)):
        second = bj.solve(atom(4.5, 0, "mbe", n=target), start=bj.solve(atom(4.45, 0, "mbe", n=source)))
        assert second.converged
        assert error(second) < 1e-4
