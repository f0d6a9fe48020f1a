"""Where the first eigenvalue crosses Re j = 1, for the atom and for impurities with a bath, at half filling."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import bepjax as bj
from bepjax.fixedpoint.stability.eigenvalues import OUTER_RADIUS
from bepjax.plot.style import BLUE, GREEN, ORANGE, RED

from .common import header, row

COLOURS = {0.0: "black", 0.5: BLUE, 1.0: GREEN, 2.0: ORANGE, 3.0: RED}


def impurity(V: float) -> bj.HubbardAtom | bj.AndersonImpurity:
    """Three sites with the first six moments of a semicircular bath of width 4V, at β = 1."""
    if V == 0:
        return bj.HubbardAtom(0.0)
    return bj.AndersonImpurity.discrete(0.0, np.sqrt(2) * V * np.array([-1, 0, 1]), V * np.sqrt([0.25, 0.5, 0.25]))


def up_to_the_crossing(problem: bj.Problem, step: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The largest Re j at the exact state against U, and where it passes 1."""
    rightmost: dict[float, float] = {}

    def unstable(U: float) -> bool:
        there = problem.replace(U=U)
        return rightmost.setdefault(U, bj.spectrum(there, there.exact_state()).eigenvalues[0].real) > 1

    high = step
    while not unstable(high):
        high += step
    low = high - step
    while high - low > 0.01:
        middle = (low + high) / 2
        low, high = (low, middle) if unstable(middle) else (middle, high)
    return *np.transpose(sorted(rightmost.items())), (low + high) / 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("crossing.png"))
    out = parser.parse_args().out
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    header("βV", "SBE", "MBE", "first divergence")
    table = []
    for V, colour in COLOURS.items():
        model, step = impurity(V), 0.25 * max(V, 1)
        couplings, values, sbe = up_to_the_crossing(bj.Problem(model, "sbe", "exact", bj.Box(14)), step)
        mbe = up_to_the_crossing(bj.Problem(model, "mbe", "exact", bj.Box(10)), step)[2]
        pole = bj.divergences(model, (sbe, 1.5 * sbe), max_omega=1, frequencies=24, step=step / 2)[0].U
        table.append((sbe, mbe, pole))
        row(V, *(f"{value:.2f}" for value in table[-1]))
        left.plot(couplings, values, color=colour, label=f"βV = {V:g}" if V else "atom")
        left.plot(sbe, 1, "o", color=colour)
    left.axhline(1, color="0.6", lw=0.8, zorder=0)
    left.set(xlabel=r"$\beta U$", ylabel="largest Re $j$", title="SBE", xlim=(2, 9.5), ylim=(OUTER_RADIUS, 1.03))
    left.legend(frameon=False, fontsize="small", loc="lower right")
    labels, styles = ("SBE", "MBE", "first vertex divergence"), ("o-", "s--", "x")
    for values, label, style in zip(np.transpose(table), labels, styles, strict=True):
        right.plot(values, list(COLOURS), style, color="0.2", mfc="none", ms=7, label=label)
    right.set(xlabel=r"$\beta U$", ylabel=r"$\beta V$  (0 is the atom)", title="The first Re $j$ > 1")
    right.legend(frameon=False, fontsize="small", loc="lower right")
    figure.savefig(out, dpi=110)


if __name__ == "__main__":
    main()
