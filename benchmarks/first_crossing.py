"""Where the first eigenvalue crosses Re j = 1, for the atom and for impurities with a bath, at half filling."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import bepjax as bj
from bepjax.fixedpoint.eigenvalues import OUTER_RADIUS
from bepjax.plot.style import BLUE, GREEN, ORANGE, RED

from .common import header, row

COLOURS = {0.0: "black", 0.5: BLUE, 1.0: GREEN, 2.0: ORANGE, 3.0: RED}
BOXES = {"sbe": bj.Box(14), "mbe": bj.Box(12)}


def impurity(V: float) -> bj.HubbardAtom | bj.AndersonImpurity:
    """Three sites with the first six moments of a semicircular bath of width 4V, at β = 1."""
    if V == 0:
        return bj.HubbardAtom(0.0)
    return bj.AndersonImpurity.discrete(0.0, np.sqrt(2) * V * np.array([-1, 0, 1]), V * np.sqrt([0.25, 0.5, 0.25]))


def up_to_the_crossing(problem: bj.Problem, step: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The largest Re j at the exact state against U, and where it is 1."""
    rightmost: dict[float, float] = {}

    def at(U: float) -> float:
        there = problem.replace(U=U)
        return rightmost.setdefault(U, bj.spectrum(there, there.exact_state()).eigenvalues[0].real)

    high = step
    while at(high) < 1:
        high += step
    low = high - step
    for _ in range(4):
        middle = (low + high) / 2
        low, high = (middle, high) if at(middle) < 1 else (low, middle)
    couplings, values = np.transpose(sorted(rightmost.items()))
    return couplings, values, float(np.interp(1, [rightmost[low], rightmost[high]], [low, high]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("crossing.png"))
    out = parser.parse_args().out
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    header("βV", "SBE", "MBE", "first divergence")
    table = []
    for V, colour in COLOURS.items():
        found = []
        for ax, (scheme, box) in zip(axes, BOXES.items(), strict=False):
            problem = bj.Problem(impurity(V), scheme, "exact", box)
            couplings, values, crossing = up_to_the_crossing(problem, 0.25 * max(V, 1))
            shown = values > OUTER_RADIUS - 0.2
            ax.plot(couplings[shown], values[shown], color=colour, label=f"βV = {V:g}" if V else "atom")
            ax.plot(crossing, 1, "o", color=colour)
            ax.set(xlabel=r"$\beta U$", ylabel="largest Re $j$", title=scheme.upper(), ylim=(OUTER_RADIUS, 1.06))
            found.append(crossing)
        poles = bj.divergences(impurity(V), (found[1], 2 * found[0]), max_omega=1, frequencies=24, step=0.1 * max(V, 1))
        table.append([*found, poles[0].U])
        row(V, *(f"{value:.2f}" for value in table[-1]))
    for ax in axes[:2]:
        ax.axhline(1, color="0.6", lw=0.8, zorder=0)
    labels, styles = ("SBE: Re $j$ = 1", "MBE: Re $j$ = 1", "first vertex divergence"), ("o-", "s--", "x:")
    for values, label, style in zip(np.transpose(table), labels, styles, strict=True):
        axes[2].plot(values, list(COLOURS), style, color="0.2", mfc="none", label=label)
    axes[2].set(xlabel=r"$\beta U$", ylabel=r"$\beta V$", title="The first crossing")
    axes[2].legend(frameon=False, fontsize="small", loc="lower right")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(out, dpi=110)


if __name__ == "__main__":
    main()
