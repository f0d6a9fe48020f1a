"""Where eigenvalues cross Re j = 1 at the exact state, against the paper that docs/paper.md names."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from benchmarks.analytic_jacobian import analytic_jacobian
from benchmarks.numpy_map import NumpyMap
from bepjax.reproduce.landmarks import exact_crossings

from ..helpers import ATOM_CROSSINGS, ZERO_POINT_CROSSING, atom, perturbed


@pytest.mark.parametrize(
    ("scheme", "dmu", "U", "expected", "tolerance", "kind"),
    [
        ("trilex", 12, (10, 18, 20.5), (16.0, 19.6), 0.15, "real_crossing"),
        ("sbe", 0, (1, 3.2, 5), (2.8, 3.6), 0.12, "real_crossing"),
        ("mbe", 0, (1, 3.5, 3.7), (3.628,), 0.01, "pole"),
        ("mbe", 1, (1, 2.8), (2.6,), 0.1, "complex_crossing"),
    ],
)
def test_landmarks_of_the_atom_against_the_paper(scheme, dmu, U, expected, tolerance, kind):
    events = exact_crossings(atom(1.0, dmu, scheme), U, resolution=4e-3)
    assert [event.kind for event in events] == [kind] * len(expected)
    assert_allclose([event.value for event in events], expected, atol=tolerance)


@pytest.mark.parametrize(
    ("scheme", "dmu", "top", "expected"),
    [
        ("trilex", 0, 121, {}),
        ("sbe", 0, 25, {ZERO_POINT_CROSSING: "real_crossing"}),
        ("mbe", 0, 13, {np.pi**2: "pole"}),
    ],
)
def test_landmarks_of_the_zero_point_model(scheme, dmu, top, expected):
    """The kinds of event and π² are the paper's. It gives no value for the crossing in SBE."""
    events = exact_crossings(bj.Problem(bj.ZeroPoint(1, dmu), scheme), np.arange(0.5, top), resolution=1e-3)
    assert [event.kind for event in events] == list(expected.values())
    assert_allclose([event.value for event in events], list(expected), atol=0.01)


@pytest.mark.parametrize(
    ("model", "crossing", "margin", "before"),
    [
        (bj.ZeroPoint, ZERO_POINT_CROSSING, 0.002, 0),
        *(pytest.param(bj.HubbardAtom, U, 0.01, i, marks=pytest.mark.slow) for i, U in enumerate(ATOM_CROSSINGS)),
    ],
)
def test_the_crossings_that_other_tests_expect_against_the_hand_derived_jacobian(model, crossing, margin, before):
    def unstable(U):
        problem = bj.Problem(model(U), "sbe", "exact", bj.Box(8))
        matrix = analytic_jacobian(NumpyMap(problem), np.asarray(problem.exact_state().flatten()))
        return np.sum(np.linalg.eigvals(matrix).real > 1)

    assert (unstable(crossing - margin), unstable(crossing + margin)) == (before, before + 1)


@pytest.mark.parametrize(
    ("scheme", "dmu", "quoted", "kind"), [("mbe", 0, 14.0, "real"), ("sbe", 4.5459, 11.0, "complex")]
)
def test_crossings_that_the_paper_quotes_roughly_against_finite_differences(scheme, dmu, quoted, kind):
    """They lie within 4% of its values. Where exactly is judged by a Jacobian that uses no autodiff."""
    problem = bj.Problem(bj.ZeroPoint(1, dmu), scheme)
    (event,) = exact_crossings(problem, np.array([0.96, 1.04]) * quoted, resolution=1e-3)

    def unstable(U):
        local = problem.replace(U=U)
        state = local.exact_state()
        x = np.asarray(state.flatten())
        images = [[local.map(state.unflatten(x + h * e)).flatten() for e in np.eye(len(x))] for h in (1e-6, -1e-6)]
        return np.sum(np.linalg.eigvals(np.subtract(*np.array(images)) / 2e-6).real > 1)

    assert event.kind == f"{kind}_crossing"
    assert unstable(event.value - 0.005) < unstable(event.value + 0.005)


@pytest.mark.parametrize(
    ("U", "dmu", "scheme", "noise"),
    [(5.7, 0, "mbe", 0), (8.8, 0.7, "mbe", 0), (12, 6, "sbe", 0), (8, 0, "sbe", 0.01), (18, 12, "trilex", 0)],
)
def test_matrix_free_and_dense_spectra_agree(U, dmu, scheme, noise):
    """The reference is the whole matrix, so this also shows that the symmetry sectors leave nothing out."""
    problem = atom(U, dmu, scheme, n=4 if scheme == "mbe" else None)
    state = perturbed(problem.exact_state(), noise)
    reference = bj.Spectrum(np.linalg.eigvals(bj.jacobian(problem, state)))
    assert reference.n_unstable > 0
    for found in (bj.spectrum(problem, state, dense=False), bj.spectrum(problem, state, dense=True)):
        assert (found.complete, found.n_unstable) == (True, reference.n_unstable)
        unstable = (s.eigenvalues[: s.n_unstable] for s in (found, reference))
        distances = np.abs(np.subtract.outer(*unstable))
        assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-6
        assert_allclose((found.p_threshold, found.epsilon), (reference.p_threshold, reference.epsilon), rtol=1e-4)


def test_reduced_jacobian_sees_the_same_instability():
    """βU = 5 lies beyond both of the paper's crossings."""
    problem = atom(5.0)
    full, reduced = (bj.spectrum(problem, problem.exact_state(), reduced=reduced) for reduced in (False, True))
    assert reduced.n_unstable == full.n_unstable == 2
    assert_allclose(reduced.eigenvalues[:2], full.eigenvalues[:2], rtol=0.02)
