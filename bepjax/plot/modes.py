"""The figure of an eigenvector of the Jacobian."""

from collections.abc import Callable, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ..fixedpoint.stability.modes import Mode
from ..matsubara.axes import Axis
from ..results.modes import Part, ProblemMode
from ..runtime import InputError
from .lattice import over_the_zone
from .style import BLUE, STYLES

_MOST_BARS = 8


def mode(mode: Mode, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Draw a `mode` of a spectrum: its weights, and |v|² of its main part over the frequencies and over the zone.

    A mode of a site has the first two of these panels, and a mode of your own map has the first.

    Draws on `axes`, one for each panel, or on new ones. Returns the axes.

    >>> problem = bj.Problem(bj.HubbardAtom(U=5.0), "sbe", box=bj.Box(8))
    >>> axes = bj.plot.mode(bj.spectrum(problem, bj.solve(problem).state).modes[0])
    """
    if not isinstance(mode, Mode):
        raise InputError(f"expected one of a spectrum's `modes`, not a {type(mode).__name__}")
    panels: list[Callable] = [_weights]
    if isinstance(mode, ProblemMode):
        panels += [_over_frequencies] * (mode.omega is not None or mode.nu is not None)
        panels += [_over_momenta] * (mode.q is not None)
    if axes is None:
        _, grid = plt.subplots(1, len(panels), figsize=(4 * len(panels), 3.4), layout="constrained", squeeze=False)
        axes = list(grid[0])
    if np.shape(np.array(axes, object)) != (len(panels),):
        raise InputError(f"this mode has {len(panels)} panels, so give a list of as many axes")
    for draw, ax in zip(panels, axes, strict=True):
        draw(mode, ax)
    return axes


def _weights(mode: Mode, ax: Axes) -> None:
    weights = dict(list(mode.weights.items())[:_MOST_BARS][::-1])
    channels = {part.name: part.channel for part in mode.parts} if isinstance(mode, ProblemMode) else {}
    colours = [STYLES.get(channels.get(name) or "", ("0.5",))[0] for name in weights]
    ax.barh(range(len(weights)), list(weights.values()), color=colours)
    ax.set_yticks(range(len(weights)), [mode.words_for(name) for name in weights], parse_math=False)
    ax.set(xlabel="share of $|v|^2$", title=mode.heading)


def _label(part: Part) -> str:
    return f"$|v|^2$ in {part.symbol}"


def _over_frequencies(mode: ProblemMode, ax: Axes) -> None:
    part = mode.main_part
    profile = mode.profile(part, "omega", "nu")
    profile, last = profile / profile.max(), Axis.of(profile).indices
    if profile.ndim == 2:
        picture = ax.pcolormesh(2 * last + 1, 2 * Axis(len(profile)).indices, profile, cmap="Blues", rasterized=True)
        ax.figure.colorbar(picture, ax=ax, label=_label(part))
        ax.set(xlabel=r"$\nu / \pi T$, from the centre of its row", ylabel=r"$\omega / \pi T$")
    else:
        is_fermionic = "nu" in part.axes
        ax.plot(2 * last + is_fermionic, profile, "o-", ms=4, color=BLUE)
        ax.set(xlabel=r"$\nu / \pi T$" if is_fermionic else r"$\omega / \pi T$", ylabel=_label(part))


def _over_momenta(mode: ProblemMode, ax: Axes) -> None:
    part, zone = mode.main_part, mode.zone
    assert zone is not None
    profile = mode.profile(part, "k", "q")
    over_the_zone(zone.geometry, (profile / profile.max())[zone.representative], part.axes[0], _label(part), ax)
