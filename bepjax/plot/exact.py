"""The figure of schemes beside exact Monte Carlo."""

import itertools
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ..matsubara.channels import CHANNELS
from ..results.monte_carlo import MonteCarlo, compared_numbers
from ..runtime import InputError
from ..studies.accuracy import Accuracy, Ranking
from .lattice import mark_the_path
from .style import BLUE, GREEN, ORANGE, PINK, RED, legend_below

_LINES = (BLUE, "-"), (RED, "--"), (GREEN, "-."), (ORANGE, ":"), (PINK, (0, (5, 1, 1, 1, 1, 1)))


def accuracy(result: Accuracy | Ranking | MonteCarlo, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Draw Im Σ(πT) and the static χ along the lattice's path, for a `result` of `bj.accuracy` or `bj.monte_carlo`.

    The Monte Carlo is drawn as points with error bars, and each scheme as a line. In a cell Σ is that of the mean site,
    and χ the largest eigenvalue. Draws on the two `axes`, or on new ones. Returns the axes.

    >>> axes = bj.plot.accuracy(bj.monte_carlo(bj.Lattice.chain(U=4.0, beta=1.0, L=4), sweeps=100))
    """
    if not isinstance(result, Accuracy | Ranking | MonteCarlo):
        raise InputError(f"this figure is of bj.accuracy or bj.monte_carlo, not of a {type(result).__name__}")
    exact = result if isinstance(result, MonteCarlo) else result.exact
    if not exact.converged:
        raise InputError(f"there is nothing to draw: {exact.message}")
    members = [*result] if isinstance(result, Ranking) else [result] if isinstance(result, Accuracy) else []
    lattice, members = exact.lattice, [each for each in members if each.solution.converged]
    channel = members[0].channel if members else "m" if lattice.interactions.sum() >= 0 else "s"
    left, right = axes = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")[1] if axes is None else axes

    def curves(values: dict, part: np.ufunc = np.imag) -> list[tuple]:  # type: ignore[assignment]
        return [
            lattice.along_path(x) for x in (part(values["sigma_of_k"]), values["chi_of_q"][CHANNELS.index(channel)])
        ]

    for ax, (x, y), (_, error) in zip(axes, curves(exact.observables), curves(exact.error_bars, np.abs), strict=True):
        ax.errorbar(x, y, np.abs(error), fmt="o", color="black", ms=3, label="Monte Carlo")
        mark_the_path(lattice, ax)
    for member, (colour, dashes) in zip(members, itertools.cycle(_LINES)):
        for ax, (x, y) in zip(axes, curves(compared_numbers(lattice, member.solution.observables)), strict=True):
            ax.plot(x, y, color=colour, ls=dashes, label=member.label)
    left.set_ylabel(r"Im $\Sigma(k, \pi T)$")
    right.set_ylabel(rf"$\chi_{channel}(q, 0)$")
    legend_below(left)
    return axes
