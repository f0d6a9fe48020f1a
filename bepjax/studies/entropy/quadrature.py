"""The integral of a function whose values are dear and come with their slopes."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

Sample = Sequence[float]  # the value, and then the slope if that is known

_NODES = 4  # of each polynomial. With slopes its degree is 7
_MOST_ADDED = 24
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(_NODES)


class Integral(NamedTuple):
    """The integral from the lowest node to each node, and the estimated error of the whole."""

    up_to: dict[float, float]
    error: float


def integrate(sample_at: Callable[[float], Sample], known: Mapping[float, Sample], tol: float) -> Integral:
    """Integrate over the range of the `known` nodes by Hermite interpolation, halving the worst interval until `tol`.

    The error of an interval is the size of the last two terms of its polynomial. One alone may vanish by chance.
    """
    samples = dict(known)
    while True:
        nodes = np.array(sorted(samples))
        parts, errors = np.reshape([_interval(samples, nodes, i) for i in range(len(nodes) - 1)], (-1, 2)).T
        if errors.sum() <= tol or len(samples) - len(known) >= _MOST_ADDED:
            return Integral(dict(zip(nodes.tolist(), np.append(0, parts.cumsum()), strict=True)), float(errors.sum()))
        middle = float(nodes[errors.argmax() :][:2].mean())
        samples[middle] = sample_at(middle)


def _interval(samples: Mapping[float, Sample], nodes: np.ndarray, index: int) -> tuple[float, float]:
    """Return the integral between two neighbouring nodes, and its error."""
    from scipy.interpolate import KroghInterpolator  # slow to import

    middle, half = (nodes[index + 1] + nodes[index]) / 2, (nodes[index + 1] - nodes[index]) / 2
    nearest = nodes[np.argsort(np.abs(nodes - middle))[:_NODES]]

    data = [(node, datum) for node in nearest for datum in samples[node]]

    def through(count: int) -> float:
        polynomial = KroghInterpolator(*zip(*data[:count], strict=True))
        return half * _GAUSS_WEIGHTS @ polynomial(middle + half * _GAUSS_POINTS)

    if len(nearest) < 3:
        return through(len(data)), np.inf
    integrals = [through(len(data) - dropped) for dropped in range(3)]
    return integrals[0], np.abs(np.diff(integrals)).sum()
