"""Figures over a plane of two parameters: stability maps and divergences."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from scipy.optimize import linear_sum_assignment

from ..runtime import InputError, require_choice
from ..studies.divergences import Divergence
from ..studies.scans.interpolation import interpolated
from ..studies.scans.refining import chains, halved
from ..studies.scans.scan import Scan
from .style import GREEN, ORANGE, PARAMETERS, RED, STYLES, axes_or_new, legend_below

Lines = Mapping[float, Sequence[Divergence]]

_LABELS = {"p_threshold": "$p(c=1)$", "epsilon": r"$\epsilon$", "n_unstable": "unstable directions"}
_PLAIN = {"U": "$U$", "beta": r"$\beta$", "dmu": r"$\delta\mu$", "density": "$n$", "tp": "$t'$"}
_SMALLEST_SHOWN = 1e-3
_PIXELS = 512


def stability_map(
    scan: Scan, quantity: str = "p_threshold", ax: Axes | None = None, *, lines: Lines | None = None
) -> Axes:
    """Draw a `scan` with the edge of the unstable region. Failed points are grey.

    Its first parameter runs upwards. A scan of U and δμ is drawn in units of T.

    A refined scan has its located curve as that edge, and its colours come from interpolated eigenvalues. Otherwise
    each point is a tile, and the edge runs midway between them.

    quantity: "p_threshold", "epsilon" or "n_unstable".
    lines: what `bepjax.divergences` returns, by δμ. Those of three or more δμ are joined into lines.

    Draws on `ax`, or on new axes. Returns the axes.

    >>> ax = bj.plot.stability_map(bj.scan(bj.Problem(bj.ZeroPoint(U=3.0), "sbe"), U=[2, 8], dmu=[0, 4], refine=2))
    """
    require_choice("quantity", quantity, _LABELS)
    if lines and not _is_in_units_of_T(scan):
        raise InputError("lines of divergences go with a scan of U and dmu")
    ax = axes_or_new(ax)
    ax.figure.colorbar(draw_map(ax, scan, quantity, lines or {}), ax=ax, label=_LABELS[quantity])
    upwards, across = ((PARAMETERS if _is_in_units_of_T(scan) else _PLAIN).get(name, name) for name in scan.axes)
    ax.set(xlabel=across, ylabel=upwards)
    legend_below(ax)
    return ax


def _is_in_units_of_T(scan: Scan) -> bool:
    return set(scan.axes) == set(PARAMETERS)


def draw_map(ax: Axes, scan: Scan, quantity: str, lines: Lines) -> ScalarMappable:
    """Draw a stability map without labels or colour bar, so that it can be an inset too."""
    beta, counts = float(scan.problem.model.beta) if _is_in_units_of_T(scan) else 1.0, quantity == "n_unstable"
    first, second = scan.axes.values()
    x, y = (beta * halved(axis, scan.refine) for axis in (second, first))
    colours = plt.get_cmap("Blues" if counts else "Blues_r").with_extremes(bad="0.6")
    norm = Normalize(0) if counts else LogNorm(_SMALLEST_SHOWN, 1)
    if scan.refine and not counts and _has_its_eigenvalues(scan):
        image = interpolated(quantity, scan.eigenvalues, first, second, _PIXELS).clip(_SMALLEST_SHOWN)
        extent = x.min(), x.max(), y.min(), y.max()
        mesh: ScalarMappable = ax.imshow(
            image, colours, norm, aspect="auto", origin="lower", extent=extent, interpolation_stage="rgba"
        )
    else:
        values = np.ma.masked_invalid(_on_the_finest_grid(scan, quantity))
        mesh = ax.pcolormesh(x, y, values, cmap=colours, norm=norm, rasterized=True)
    limits = ((x[0], x[-1]), (y[0], y[-1])) if scan.refine else (ax.get_xlim(), ax.get_ylim())
    for curve in scan.boundary:
        ax.plot(beta * curve[:, 1], beta * curve[:, 0], color=RED, lw=2)
    if min(len(x), len(y)) > 1 and (scan.n_unstable > 0).any() and (scan.n_unstable == 0).any():
        if not scan.refine:
            unstable = np.ma.masked_where(scan.n_unstable < 0, 1.0 * (scan.n_unstable > 0))
            ax.contour(x, y, unstable, [0.5], colors=RED)
        ax.plot([], [], color=RED, lw=2, label="Re $j = 1$")
    for kind, colour, marker, style in (("2PI", ORANGE, "o", "--"), ("SBE", GREEN, "^", "-.")):
        inside = {dmu: [d for d in found if d.kind == kind] for dmu, found in lines.items()}
        curves = [beta * curve for curve, _ in curves_of(inside, 1 / beta)]
        curves = [c for c in curves if np.any((c[:, 0] <= max(limits[0])) & (c[:, 1] <= max(limits[1])))]
        for index, curve in enumerate(curves):
            look: dict[str, Any] = (
                {"ls": style} if len(curve) > 1 else {"ls": "", "marker": marker, "ms": 7, "clip_on": False}
            )
            ax.plot(*curve.T, color=colour, label=None if index else f"{kind} divergence", **look)
    ax.set(xlim=limits[0], ylim=limits[1])
    return mesh


def _has_its_eigenvalues(scan: Scan) -> bool:
    """Tell whether the scan holds its eigenvalues, which the files of earlier releases lack."""
    return all(point in scan.eigenvalues for point, row in scan.rows.items() if row.n_unstable >= 0)


def _on_the_finest_grid(scan: Scan, quantity: str) -> np.ndarray:
    """Return a quantity on the finest grid: computed where the scan was refined, and interpolated elsewhere."""
    counts, rows = quantity == "n_unstable", scan.rows if scan.refine else {}

    def scaled(values: np.ndarray | float, failed: np.ndarray | bool) -> np.ndarray:
        return np.where(failed, np.nan, values if counts else np.log(np.maximum(values, _SMALLEST_SHOWN)))

    values = scaled(getattr(scan, quantity), scan.n_unstable < 0)
    for level in range(1, scan.refine + 1):
        values = np.apply_along_axis(halved, 1, np.apply_along_axis(halved, 0, values, 1), 1)
        first, second = (halved(axis, level) for axis in scan.axes.values())
        for i, j in np.ndindex(values.shape):
            if (row := rows.get((first[i], second[j]))) is not None:
                values[i, j] = scaled(getattr(row, quantity), row.n_unstable < 0)
    return values.round() if counts else np.exp(values)


def curves_of(lines: Lines, temperature: float) -> list[tuple[np.ndarray, Divergence]]:
    """Join divergences of one kind, channel and ω from each δμ to the next, into curves with the rows (δμ, U)."""
    curves = []
    for label in sorted({d[1:] for found in lines.values() for d in found}):
        columns = [sorted((dmu, d.U) for d in lines[dmu] if d[1:] == label) for dmu in sorted(lines)]
        filled = [column for column in columns if column]
        padded: list = [[]] * (not columns[0]) + filled + [[]] * (not columns[-1]) if len(filled) > 2 else []
        joined = chains([link for pair in zip(padded, padded[1:], strict=False) for link in _links(*pair, temperature)])
        lone = {point for column in filled for point in column} - {point for line in joined for point in line}
        curves += [(np.array(line), Divergence(0, *label)) for line in (*joined, *([point] for point in sorted(lone)))]
    return curves


def _links(left: list, right: list, temperature: float) -> list[tuple]:
    """Link each point to its nearest in the next column. Two neighbours that have none form the tip of a lobe."""
    links = []
    if left and right:
        jumps = np.abs(np.subtract.outer([U for _, U in left], [U for _, U in right]))
        furthest = temperature + 6 * (right[0][0] - left[0][0])
        pairs = zip(*linear_sum_assignment(np.minimum(jumps, furthest) ** 2), strict=True)
        links = [(left[i], right[j]) for i, j in pairs if jumps[i, j] < furthest]
    for column in (left, right):
        for pair in zip(column, column[1:], strict=False):
            linked = {point for link in links for point in link}
            if not linked & set(pair) and pair[1][1] - pair[0][1] < 3 * temperature:
                links.append(pair)
    return links


def divergences(lines: Lines, ax: Axes | None = None, *, beta: float = 1.0) -> Axes:
    """Draw divergences over (βδμ, βU). Colour and style give the channel, and a paler line has a higher ω.

    lines: what `bepjax.divergences` returns, by δμ.
    beta: that of the model.

    Draws on `ax`, or on new axes. Returns the axes.

    >>> ax = bj.plot.divergences({0.0: bj.divergences(bj.ZeroPoint(U=1.0), U=(9, 11))})
    """
    ax, labelled = axes_or_new(ax), set()
    for curve, divergence in sorted(curves_of(lines, 1 / beta), key=lambda found: found[1].omega):
        (colour, style), channel = STYLES[divergence.channel], divergence.channel
        look: dict[str, Any] = {"ls": style} if len(curve) > 1 else {"ls": "", "marker": "o^x+"["cmst".index(channel)]}
        label = None if channel in labelled else channel
        ax.plot(*(beta * curve).T, color=colour, alpha=1 / (1 + divergence.omega / 2), label=label, **look)
        labelled.add(channel)
    ax.set(xlabel=PARAMETERS["dmu"], ylabel=PARAMETERS["U"])
    legend_below(ax)
    return ax
