"""Stability maps between the points of a scan."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bepjax as bj
from bepjax.studies.scans.interpolation import in_doubt, interpolated

PIXELS = 96


def centres(top):
    return (np.arange(PIXELS) + 0.5) * top / PIXELS


@pytest.fixture(scope="module")
def scans():
    """A coarse refined scan, and one that computes every pixel."""
    problem = bj.Problem(bj.ZeroPoint(1), "mbe")
    coarse = bj.scan(problem, np.linspace(0, 30, 13), np.linspace(0, 4, 13), refine=2)
    return coarse, bj.scan(problem, centres(30), centres(4))


@pytest.mark.parametrize("quantity", ["p_threshold", "epsilon"])
def test_an_interpolated_map_has_the_thin_dips_of_one_that_is_computed_at_every_pixel(scans, quantity):
    coarse, fine = scans
    assert len(coarse.rows) < fine.n_unstable.size / 8
    image, right = interpolated(quantity, coarse.eigenvalues, coarse.U, coarse.dmu, PIXELS), getattr(fine, quantity)
    decades = np.abs(np.log10(image.clip(1e-2) / right.clip(1e-2)))
    dips = right < 0.1
    assert dips.sum() > 100
    assert np.median(decades[dips]) < 0.05
    assert np.quantile(decades, 0.99) < 0.3


def test_a_pair_that_crosses_between_the_points_leaves_an_unbroken_line():
    """No corner is near Re j = 1, and they list their eigenvalues in different orders."""

    def at(U, dmu):
        pair = 1 + (U - 0.3 - 0.4 * dmu) / 2 + np.array([1j, -1j])
        return (np.roll([*pair, -0.9], int(U + dmu)),)

    ends = np.array([0.0, 1.0])
    image = interpolated("p_threshold", {(U, dmu): at(U, dmu) for U in ends for dmu in ends}, ends, ends, PIXELS)
    assert_allclose(centres(1)[image.argmin(axis=0)], 0.3 + 0.4 * centres(1), atol=0.02)
    assert image.min(axis=0).max() < 0.01


def test_a_cell_round_a_branch_point_is_in_doubt_although_no_eigenvalue_jumps_far():
    """Round z = 0 the two values of √z change places, so the corners cannot agree on their partners."""

    def corners(centre):
        roots = [0.25 * np.sqrt(centre + z) for z in (-1 - 1j, -1 + 1j, 1 - 1j, 1 + 1j)]
        return [(1.1 + 2j + np.array([root, -root]),) for root in roots]

    assert in_doubt(corners(0))
    assert not in_doubt(corners(3))


def test_only_the_pixels_nearest_to_a_failed_point_are_missing():
    ends = np.array([0.0, 1.0])
    known = {point: (np.array([-3.0]),) for point in ((0, 0), (0, 1), (1, 0))}
    assert_allclose(interpolated("p_threshold", known, ends, ends, 2), [[0.5, 0.5], [0.5, np.nan]])


def test_the_eigenvalues_are_saved_and_a_file_without_them_is_still_drawn(scans, tmp_path):
    scan, path = scans[0], tmp_path / "scan.h5"
    bj.save(scan, path)
    loaded = bj.load(path).eigenvalues
    assert list(loaded) == list(scan.eigenvalues)
    for point, sectors in scan.eigenvalues.items():
        assert_array_equal(loaded[point], sectors)
    assert len(bj.plot.stability_map(bj.load(path)).images) == 1
    with h5py.File(path, "r+") as file:
        del file["eigenvalues"]
    assert len(bj.plot.stability_map(bj.load(path)).images) == 0
