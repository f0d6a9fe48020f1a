"""p(c = 1) and ε between the points of a scan.

Both have thin dips where an eigenvalue crosses Re j = 1, so they cannot be interpolated themselves. The eigenvalues
can. They are placed on the Riemann sphere of w = 1 − j, where a pole is a point like any other:

    (X, Y, Z) = (2 Re w, 2 |Im w|, |w|² − 1) / (|w|² + 1).

At a radius r, Re 2/w = 2X / (r + Z) and Re w = X / (r − Z).
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

ScanPoint = tuple[float, float]  # the values of a scan's two parameters
OuterEigenvalues = tuple[np.ndarray, ...]  # the eigenvalues that matter at one point, by symmetry sector

_BLUR = 0.3  # pixels; a thinner dip is drawn as wide as this, and as much paler
_LONGEST_JUMP = 0.6  # on the unit sphere
_LARGEST_DISAGREEMENT = 2  # a factor in p(c = 1), once dips are cut off at X = 0.02
_TINY = 1e-12


def _on_the_sphere(eigenvalues: np.ndarray, count: int) -> np.ndarray:
    """Return (X, Y, Z) for `count` eigenvalues. Missing ones are taken to lie in the cluster at j = 0."""
    w = np.ones(count, complex)
    w[: len(eigenvalues)] -= eigenvalues
    squared = np.abs(w) ** 2
    return np.column_stack([2 * w.real, 2 * np.abs(w.imag), squared - 1]) / (squared + 1)[:, None]


def _match_eigenvalues(corners: Sequence[OuterEigenvalues]) -> np.ndarray:
    """Match each corner's eigenvalues to partners at every corner, over (corner, other corner, eigenvalue, XYZ).

    Partners are of the same sector, and make the sum of the squared distances least.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import

    if len(set(map(len, corners))) > 1:
        corners = [(np.concatenate(sectors),) for sectors in corners]
    found = []
    for sector in zip(*corners, strict=True):
        places = np.array([_on_the_sphere(values, max(1, *map(len, sector))) for values in sector])
        found.append(np.stack([places] * len(places)))
        for a, b in itertools.combinations(range(len(places)), 2):
            partner = linear_sum_assignment(places[a] @ places[b].T, maximize=True)[1]
            found[-1][a, b], found[-1][b, a, partner] = places[b, partner], places[a]
    return np.concatenate(found, axis=2)


def _quantity_at(quantity: str, places: np.ndarray, blur: np.ndarray | float = 0) -> np.ndarray:
    """Return |Re w| for "epsilon", or else min(|Re 2/w|, 1), for each eigenvalue on the sphere."""
    X, Z, r = np.hypot(places[..., 0], blur), places[..., 2], np.linalg.norm(places, axis=-1)
    return X / (r - Z + _TINY) if quantity == "epsilon" else np.minimum(2 * X / (r + Z + _TINY), 1)


def _bilinear_weights(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Return the weights of a cell's four corners, at the fractions `u` and `v` of its sides."""
    return np.stack([np.outer(a, b) for a in (1 - u, u) for b in (1 - v, v)], axis=-1)


def in_doubt(corners: Sequence[OuterEigenvalues | None]) -> bool:
    """Return whether to halve a cell: an eigenvalue jumps across Re j = 1, or the corners disagree on p(c = 1)."""
    known = [corner for corner in corners if corner is not None]
    if not known:
        return False
    tracks = _match_eigenvalues([known[0] if corner is None else corner for corner in corners])
    own, inside = np.einsum("aanx->anx", tracks)[:, None], np.linspace(0.1, 0.9, 5)
    jumps = np.linalg.norm(tracks - own, axis=-1)[tracks[..., 0] * own[..., 0] < 0]
    p = _quantity_at("p_threshold", np.tensordot(_bilinear_weights(inside, inside), tracks, (-1, 1)), 0.02).min(axis=-1)
    return bool(np.any(jumps > _LONGEST_JUMP) or np.any(p.max(axis=-1) > _LARGEST_DISAGREEMENT * p.min(axis=-1)))


def _interpolate_cell(
    quantity: str, corners: Sequence[OuterEigenvalues | None], u: np.ndarray, v: np.ndarray, pixel: ScanPoint
) -> np.ndarray:
    """Interpolate at the fractions `u` and `v` of a cell's sides, which are also the units of `pixel`.

    Each corner moves its own eigenvalues to their partners, and counts for less further away. Where the corners agree
    on the partners the dips are sharp, and where they do not they are blurred. Nearest to a failed corner it is NaN.
    """
    weights = _bilinear_weights(u, v)
    known = [corner for corner in corners if corner is not None]
    logarithm = np.where(np.array([corner is None for corner in corners])[weights.argmax(axis=-1)], np.nan, 0)
    if not known:
        return logarithm
    for own, tracks in enumerate(_match_eigenvalues([known[0] if corner is None else corner for corner in corners])):
        X, values = tracks[..., 0], _quantity_at(quantity, tracks)
        matters = (X.min(axis=0) * X.max(axis=0) <= 0) | (values.min(axis=0) <= values.max(axis=0).min())
        slopes = np.array([[-1, -1, 1, 1], [-1, 1, -1, 1]]) / 2 @ X[:, matters]
        blur = _BLUR * np.linalg.norm(slopes.T * pixel, axis=1)
        least = _quantity_at(quantity, np.tensordot(weights, tracks[:, matters], 1), blur).min(axis=-1)
        logarithm += weights[..., own] * np.log(least + _TINY)
    return np.exp(logarithm)


def _smallest_cells(
    first: Sequence[float], second: Sequence[float], computed: Mapping
) -> Iterator[tuple[ScanPoint, ScanPoint]]:
    for (low, high), (left, right) in itertools.product(itertools.pairwise(first), itertools.pairwise(second)):
        halves = (low, (low + high) / 2, high), (left, (left + right) / 2, right)
        if all(point in computed for point in itertools.product(*halves)):
            yield from _smallest_cells(*halves, computed)
        else:
            yield (low, high), (left, right)


def interpolated(
    quantity: str, eigenvalues: Mapping[ScanPoint, OuterEigenvalues], first: np.ndarray, second: np.ndarray, pixels: int
) -> np.ndarray:
    """Return p(c = 1) or ε at the centres of pixels × pixels equal parts of the grid, with both axes rising."""
    axes, image = (np.unique(first), np.unique(second)), np.full((pixels, pixels), np.nan)
    steps = [np.ptp(axis) / pixels for axis in axes]
    centres = [axis[0] + (np.arange(pixels) + 0.5) * step for axis, step in zip(axes, steps, strict=True)]
    for cell in _smallest_cells(axes[0].tolist(), axes[1].tolist(), eigenvalues):
        rows, columns = (slice(*np.searchsorted(*pair)) for pair in zip(centres, cell, strict=True))
        (low, high), (left, right) = cell
        if image[rows, columns].size:
            u, v = (centres[0][rows] - low) / (high - low), (centres[1][columns] - left) / (right - left)
            corners = [eigenvalues.get((a, b)) for a in cell[0] for b in cell[1]]
            pixel = steps[0] / (high - low), steps[1] / (right - left)
            image[rows, columns] = _interpolate_cell(quantity, corners, u, v, pixel)
    return image
