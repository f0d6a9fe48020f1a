"""Figures of the fluctuations, and of their approach to an ordering."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ..brillouin.zone import in_pi
from ..matsubara.channels import CHANNEL_NAMES
from ..results.spectroscopy.fluctuations import Fluctuations
from ..runtime import InputError
from ..studies.ordering import Ordering
from .lattice import over_the_zone
from .style import BLUE, STYLES, axes_or_new, legend_below

_BOSONS = 6  # the number of frequencies that are shown on each side of zero


def fluctuations(parts: Fluctuations, axes: np.ndarray | None = None) -> np.ndarray:
    """Draw `parts`, which `bj.fluctuations` has returned: the leading channel over q, and each channel against ω.

    Draws on two `axes`, or on new ones. Returns the axes.

    >>> lattice = bj.SquareLattice(U=2.0, beta=1.0, L=4, tp=-0.2, density=0.3)
    >>> solution = bj.solve(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8)))
    >>> axes = bj.plot.fluctuations(bj.fluctuations(solution, (np.pi, 0)))
    """
    if not isinstance(parts, Fluctuations):
        raise InputError(f"this figure is of bj.fluctuations(solution, k), not of a {type(parts).__name__}")
    axes = plt.subplots(1, 2, figsize=(8.6, 3.8), layout="constrained")[1] if axes is None else axes
    leading, names = parts.summary()["leading"], dict(zip(parts, CHANNEL_NAMES, strict=False))
    subject = rf"$\lambda$ of {parts.symmetry}" if parts.k is None else rf"$-$Im $\Sigma(\pi T)$ at {in_pi(parts.k)}"
    over_q = parts.strengths(leading).sum(axis=-1)
    over_the_zone(parts.lattice.geometry, over_q, "q", f"{names[leading]} term of {subject}", axes[0])
    shown = np.argsort(np.abs(parts.omega))[: min(2 * _BOSONS + 1, len(parts.omega) - 2)]
    for channel, marker in zip(parts, "os^", strict=False):
        values = parts.strengths(channel).reshape(-1, len(parts.omega)).sum(axis=0)
        style = {"color": STYLES[channel][0], "ls": STYLES[channel][1], "marker": marker, "ms": 4}
        axes[1].plot(parts.omega[np.sort(shown)], values[np.sort(shown)], label=names[channel], **style)
    axes[1].axhline(0, color="0.6", lw=0.8)
    axes[1].set(xlabel=r"$\omega$", ylabel=r"the terms, summed over $\mathbf{q}$")
    legend_below(axes[1])
    return axes


def ordering(result: Ordering, ax: Axes | None = None) -> Axes:
    """Draw 1/χ against T from the `result` of `bj.ordering`, with T_c and its error.

    Draws on `ax`, or on new axes. Returns the axes.

    >>> lattice = bj.SquareLattice(U=2.0, L=4, tp=-0.2, density=0.3)
    >>> cooled = bj.sweep(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8)), beta=[1.0, 1.2], stability=False)
    >>> ax = bj.plot.ordering(bj.ordering(cooled))
    """
    if not isinstance(result, Ordering):
        raise InputError(f"this figure is of bj.ordering(sweep), not of a {type(result).__name__}")
    ax = axes_or_new(ax)
    ax.plot(result.temperatures, result.inverse_susceptibility, "o-", ms=4, color=BLUE)
    ax.axhline(0, color="0.6", lw=0.8)
    if result.T_c is not None:
        ax.errorbar(
            result.T_c,
            0,
            xerr=result.error,
            fmt="*",
            ms=11,
            color="black",
            capsize=3,
            label=f"$T_c$ = {result.T_c:.3g}",
        )
    ax.set(xlabel="$T$", ylabel=rf"$1/\chi_{result.channel}$ at {in_pi(result.q)}", xlim=(0, None))
    legend_below(ax)
    return ax
