"""What the figures share."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

BLUE, SKY, GREEN, ORANGE, RED, PINK = "#0072B2", "#56B4E9", "#009E73", "#E69F00", "#D55E00", "#CC79A7"
STYLES = {"c": (RED, "-"), "m": (GREEN, "--"), "s": (ORANGE, "-."), "t": (BLUE, ":")}
STYLES |= {r"$\Sigma_H$": (SKY, ":"), r"Im $\tilde\Sigma$": (PINK, "-"), r"Re $\tilde\Sigma$": ("black", "--")}
PARAMETERS = {"U": r"$\beta U$", "dmu": r"$\beta\,\delta\mu$"}


def axes_or_new(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def temperature_axis(ax: Axes) -> None:
    ax.set(xlabel="$T$", xscale="log")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(lambda T, _: f"{T:g}" if f"{T:e}"[0] in "25" else "")


def legend_below(ax: Axes, handles: Sequence[Artist] | None = None) -> None:
    """Put the legend under the label of the x axis, where it covers nothing."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    if handles:
        short = max(len(str(handle.get_label())) for handle in handles) < 12
        below = ax.transAxes + ScaledTranslation(0, -0.48, ax.figure.dpi_scale_trans)
        place: dict = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below, "borderaxespad": 0}
        columns = 4 if short else 2 + (len(handles) != 4)
        ax.legend(handles=handles, ncols=columns, fontsize="small", frameon=False, columnspacing=1, **place)
