"""Figures of spectra."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import SymmetricalLogLocator

from ..fixedpoint.stability.eigenvalues import Spectrum
from ..runtime import InputError, require_choice
from .style import BLUE, GREEN, ORANGE, PARAMETERS, RED, SKY, axes_or_new, legend_below


def eigenvalues(spectrum: Spectrum, p: float | Sequence[float] = 1.0, ax: Axes | None = None) -> Axes:
    """Draw the eigenvalues of a `spectrum` in the complex plane.

    p: one damping or several. Each is stable if all eigenvalues lie inside its circle.

    Draws on `ax`, or on new axes. Returns the axes.

    >>> ax = bj.plot.eigenvalues(bj.Spectrum(np.array([1.2, -2 + 1j])), p=[1, 0.5])
    """
    ax, j = axes_or_new(ax), spectrum.eigenvalues
    unstable = j.real > 1
    ax.plot(j.real[~unstable], j.imag[~unstable], ".", color=BLUE, label=r"Re $j < 1$")
    if unstable.any():
        ax.plot(j.real[unstable], j.imag[unstable], "x", color=RED, label=r"Re $j > 1$")
    for index, mixing in enumerate(np.atleast_1d(p)):
        style = ("-", "--", ":")[index % 3]
        ax.add_patch(
            Circle((1 - 1 / mixing, 0), 1 / mixing, fill=False, ls=style, color=GREEN, label=f"$p$ = {mixing:.2g}")
        )
    ax.axvline(1, color="grey", ls="--", lw=1)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel=r"Re $j$", ylabel=r"Im $j$")
    legend_below(ax)
    return ax


def eigenvalue_flow(
    values: Sequence[float], spectra: Sequence[Spectrum], ax: Axes | None = None, *, parameter: str = "U"
) -> Axes:
    """Draw Re j along a path, on a scale that is linear between −1 and 1 and logarithmic beyond.

    values, spectra: the path, in units of T, and a Spectrum at each of its points.
    parameter: "U" or "dmu", for the label of the x axis.

    Draws on `ax`, or on new axes. Returns the axes.

    >>> sweep = bj.sweep(bj.Problem(bj.ZeroPoint(U=3.0), "sbe"), U=[2, 5, 8])
    >>> ax = bj.plot.eigenvalue_flow(sweep.values, sweep.spectra)
    """
    require_choice("parameter", parameter, PARAMETERS)
    if len(values) != len(spectra) or not len(values) or any(spectrum is None for spectrum in spectra):
        raise InputError("give one spectrum for each value; a sweep has them unless stability=False")
    ax = axes_or_new(ax)
    x = np.repeat(values, [len(spectrum.eigenvalues) for spectrum in spectra])
    j = np.concatenate([spectrum.eigenvalues for spectrum in spectra])
    real = np.abs(j.imag) < 1e-6
    ax.plot(x[~real], j.real[~real], "o", ms=3, mew=0.6, mfc="none", color=SKY, label="complex", rasterized=True)
    ax.plot(x[real], j.real[real], ".", ms=3, color="#003A5C", label="real", rasterized=True)
    ax.axhspan(-1, 1, color="0.93", zorder=0)
    ax.axhline(1, color="grey", lw=0.8)
    needs_mixing = np.array([spectrum.p_threshold < 1 for spectrum in spectra])
    unstable = np.array([spectrum.n_unstable > 0 for spectrum in spectra])
    centres = (np.asarray(values)[1:] + np.asarray(values)[:-1]) / 2
    for flag, colour, style, label in (
        (needs_mixing, ORANGE, ":", "$p(c=1) < 1$"),
        (unstable, RED, "--", "Re $j > 1$"),
    ):
        for index, edge in enumerate(centres[flag[1:] != flag[:-1]]):
            ax.axvline(edge, color=colour, ls=style, label=None if index else f"edge of {label}")
    ax.set_yscale("symlog", linthresh=1)
    ax.set_ylim(min(1.3 * j.real.min(), -2), max(1.3 * j.real.max(), 2))
    ax.yaxis.set_major_locator(
        SymmetricalLogLocator(linthresh=1, base=10, subs=(1, 2, 5) if np.abs(j).max() < 30 else (1,))
    )
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set(xlabel=PARAMETERS[parameter], ylabel=r"Re $j$")
    legend_below(ax)
    return ax
