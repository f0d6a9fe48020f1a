"""The figure of thermodynamics along a sweep."""

import math

from matplotlib.axes import Axes

from ..runtime import InputError, require_choice
from ..studies.entropy.thermodynamics import QUANTITIES, Thermodynamics
from .style import BLUE, axes_or_new, legend_below, temperature_axis


def thermodynamics(result: Thermodynamics, quantity: str = "entropy", ax: Axes | None = None) -> Axes:
    """Draw a `quantity` of the `result` of `bj.thermodynamics(sweep)`, against T or the swept parameter.

    The quantity is "entropy", "free_energy", "energy", "specific_heat" or "compressibility". The entropy has a line at
    ln 2, the value for one free spin on each site. Draws on `ax`, or on new axes. Returns the axes.

    >>> sweep = bj.sweep(bj.Problem(bj.HubbardAtom(U=1.0), "trilex", box=bj.Box(14)), U=[0.5, 1], stability=False)
    >>> ax = bj.plot.thermodynamics(bj.thermodynamics(sweep))
    """
    if not isinstance(result, Thermodynamics) or result.values is None:
        raise InputError("this figure is of bj.thermodynamics(sweep), which has several points")
    require_choice("quantity", quantity, QUANTITIES)
    ax, thermal = axes_or_new(ax), result.parameter == "beta"
    ax.plot(1 / result.values if thermal else result.values, getattr(result, quantity), "o-", ms=4, color=BLUE)
    ax.set(
        ylabel=f"{quantity.replace('_', ' ')} per {'cell' if result.problem.model.is_cell else 'site'}",
        xlabel={"dmu": r"$\delta\mu$"}.get(str(result.parameter), "$U$"),
    )
    if thermal:
        temperature_axis(ax)
    if quantity == "entropy":
        legend_below(ax, [ax.axhline(math.log(2), color="0.5", lw=0.8, ls="--", label="ln 2")])
    return ax
