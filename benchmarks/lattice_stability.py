"""Where the lattice schemes with the vertex of DMFT first become unstable, in the plane of U and T, on 8 × 8 sites.

python -m benchmarks.lattice_stability computes what lattice_stability.json lacks, so deleting that file repeats the
benchmark. It then prints the boundaries and draws docs/lattice-stability.png.

At each T the coupling rises in steps, until the solution has an eigenvalue with Re j > 1, or there is no physical
solution. Bisection then narrows that step. A window of instability between two steps is not seen.
"""

import itertools
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import bepjax as bj
from bepjax.brillouin.zone import in_pi

from .accuracy import write
from .accuracy_figure import STYLES
from .common import header, row

FILE = Path(__file__).with_name("lattice_stability.json")
FIGURE = Path(__file__).parents[1] / "docs" / "lattice-stability.png"
SCHEMES = {
    "parquet DΓA": "mbe",
    "embedded SBE": "sbe",
    "TRILEX": "trilex",
    "dual ladder": "dual-ladder",
    "dual parquet": "dual-parquet",
}
DENSITIES, TEMPERATURES = (0.5, 0.4), (2.0, 1.0, 0.5, 0.25)
COUPLINGS, BISECTIONS = np.arange(2.0, 13.0, 2.0), 4
ATOMIC = "parquet DΓA", "embedded SBE"  # these are also run without hopping, at T = 1 and half filling

Finding = dict[str, Any]


def finding_at(scheme: str, U: float, T: float, density: float, t: float) -> Finding:
    filling = {"dmu": 0.0} if density == 0.5 else {"density": density}
    lattice, vertex = bj.SquareLattice(U, 1 / T, 8 if t else 4, t, **filling), "dmft" if t else bj.HubbardAtom(U)
    solution = bj.solve(bj.Problem(lattice, scheme, vertex, bj.Box(8)))
    if not solution.physical:
        return {"kind": "unphysical" if solution.converged else "no solution"}
    spectrum = bj.spectrum(solution.problem, solution.state)
    mode = spectrum.modes[0]
    found = {"kind": "unstable" if spectrum.n_unstable else "stable", "count": spectrum.n_unstable}
    return found | {
        "j": round(mode.eigenvalue.real, 3),
        "channel": mode.channel,
        "q": mode.q and in_pi(mode.q),
        "mode": repr(mode),
    }


def boundary(scheme: str, T: float, density: float, t: float) -> Finding:
    """The last stable U, the first other one, and the finding there. If all are stable, that at the largest U."""
    stable = 0.0
    for U in COUPLINGS:
        if (found := finding_at(scheme, U, T, density, t))["kind"] != "stable":
            break
        stable = U
    for _ in range(BISECTIONS if stable < U else 0):
        middle = (stable + U) / 2
        there = finding_at(scheme, middle, T, density, t)
        stable, U, found = (middle, U, found) if there["kind"] == "stable" else (stable, middle, there)
    return {"stable": stable, "U": U} | found


def halfway(found: Finding) -> float:
    return np.nan if found["kind"] == "stable" else (found["stable"] + found["U"]) / 2


def key(label: str, T: float, density: float, t: float = 1.0) -> str:
    return f"{label}, T = {T:g}, n = {density:g}" + ("" if t else ", t = 0")


def draw(results: dict[str, Finding]) -> None:
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    panels = figure.subplots(1, len(DENSITIES), sharey=True)
    for density, ax in zip(DENSITIES, panels, strict=True):
        for label in SCHEMES:
            (colour, style), found = STYLES[label], [results[key(label, T, density)] for T in TEMPERATURES]
            U = [halfway(each) for each in found]
            ax.plot(U, TEMPERATURES, style, color=colour, label=label, markerfacecolor="white")
            for each, x, T in zip(found, U, TEMPERATURES, strict=True):
                if each["kind"] == "unstable":
                    ax.plot(x, T, style[0], color=colour)
                    side = -1 if label == "embedded SBE" else 1
                    ax.annotate(
                        each["channel"] or "Σ",
                        (x, T),
                        (8 * side, 4),
                        textcoords="offset points",
                        color=colour,
                        ha="center",
                    )
            if density == 0.5 and label in ATOMIC:
                slope = halfway(results[key(label, 1.0, density, 0.0)])
                ax.plot([0, 2.2 * slope], [0, 2.2], ":", color=colour, label=f"{label} at t = 0")
        ax.set(
            xlabel="U / t", xlim=(0, 12.5), ylim=(0, 2.2), title="half filled" if density == 0.5 else f"n = {density}"
        )
    panels[0].set_ylabel("T / t")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(FIGURE, dpi=100)


def main() -> None:
    warnings.simplefilter("ignore", bj.SolutionWarning)
    results = json.loads(FILE.read_text(encoding="utf-8")) if FILE.exists() else {}
    header("scheme, T and n", "stable up to U", "at U", "it is", "unstable directions", "rightmost mode")
    cases = itertools.product([1.0], DENSITIES, TEMPERATURES, SCHEMES)
    for t, density, T, label in (*itertools.product([0.0], [0.5], [1.0], ATOMIC), *cases):
        if (name := key(label, T, density, t)) not in results:
            results[name] = boundary(SCHEMES[label], T, density, t)
            write(FILE, results)
        row(name, *(str(results[name].get(column, "–")) for column in ("stable", "U", "kind", "count", "mode")))
    draw(results)


if __name__ == "__main__":
    main()
