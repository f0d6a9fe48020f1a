import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.studies.divergences import Divergence

from .exact_diagonalisation import Impurity
from .helpers import atom


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    assert axes.get_xlabel()
    assert axes.get_ylabel()
    axes.figure.draw_without_rendering()


def test_eigenvalues_with_their_circle(ax):
    assert bj.plot.eigenvalues(bj.Spectrum(np.array([1.5, -2 + 1j])), 0.25, ax) is ax
    assert (ax.patches[0].center, ax.patches[0].radius) == ((-3, 0), 4)
    assert ax.lines[1].get_xdata().tolist() == [1.5]


def test_eigenvalue_flow_marks_the_crossing(ax):
    bj.plot.eigenvalue_flow([1, 2], [bj.Spectrum(np.array([j])) for j in (0.5, 1.5)], ax)
    assert ax.lines[-1].get_xdata() == [1.5, 1.5]


def test_solutions_lie_on_the_exact_lines(ax):
    bj.plot.solutions([bj.solve(atom(U, beta=2.0)) for U in (0.5, 1.0)], "W_tilde", ax)
    markers, line = ax.lines[1].get_xydata(), ax.lines[4].get_xydata()
    assert_allclose(markers, line[[0, -1]], atol=1e-4)
    assert_allclose(markers[1], (2, 2 * bj.HubbardAtom(1.0, beta=2.0).W_tilde(0)[1].real), atol=1e-4)


def test_stability_map(ax):
    scan = bj.scan(bj.Problem(bj.ZeroPoint(1), "mbe"), [2.0, 6.0, 12.0], [0.0, 1.0])
    bj.plot.stability_map(scan, "n_unstable", ax, lines={0.0: bj.divergences(bj.ZeroPoint(1), (9, 11))})
    assert_allclose(ax.collections[0].get_array(), scan.n_unstable)
    assert_allclose(ax.lines[-1].get_xydata(), [[0, np.pi**2]], atol=1e-5)


def test_history(ax):
    solution = bj.solve(atom(1.0), start="nearby")
    assert_allclose(bj.plot.history({"Newton": solution}, ax).lines[0].get_ydata(), solution.history)


def test_vertex(ax):
    bj.plot.vertex(bj.solve(atom(3.0, 1.0)), "s", 1, ax)
    assert_allclose(ax.collections[0].get_array()[2, 4], Impurity(3.0, 1.0, 1.0).F(2, 1, -3)[2].real, atol=1e-3)


def test_a_refined_map_has_its_boundary_and_a_lobe_as_curves_and_its_legend_outside(ax):
    scan = bj.scan(bj.Problem(bj.ZeroPoint(1), "mbe"), [2.0, 6.0, 12.0], [0.0, 1.0], refine=1)
    widths = {0.0: (-1, 1), 0.3: (-0.9, 0.9), 0.6: (-0.4, 0.4), 0.9: ()}
    lobe = {dmu: [Divergence(8 + offset, "2PI", "c", 0) for offset in offsets] for dmu, offsets in widths.items()}
    bj.plot.stability_map(scan, ax=ax, lines=lobe)
    assert_allclose(ax.lines[0].get_xydata(), scan.boundary[0][:, ::-1])
    assert_allclose(np.abs(ax.lines[-1].get_ydata() - 8), [1, 0.9, 0.4, 0.4, 0.9, 1])
    ax.figure.draw_without_rendering()
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())
