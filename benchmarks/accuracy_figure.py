"""Draw docs/accuracy.png from the stored results: python -m benchmarks.accuracy_figure"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bepjax.plot.style import BLUE, GREEN, ORANGE, PINK, RED, SKY

from . import accuracy, determinant_runs

FILE = Path(__file__).parents[1] / "docs" / "accuracy.png"
LIMIT = 60  # per cent
ROWS = {  # β, and whether the points are doped
    "half filled, T = t/2": (2, False),
    "half filled, T = t/4": (4, False),
    "n ≈ 0.41, T = t/2": (2, True),
}
TITLES = (
    r"Im $\Sigma(\pi T)$ at the antinode",
    r"static $\chi_m(\pi, \pi)$",
    r"$\langle n_\uparrow n_\downarrow \rangle$",
)
STYLES = {
    "dual ladder": (BLUE, "o-"),
    "dual parquet": (SKY, "s-"),
    "parquet DΓA": (RED, "D-"),
    "embedded SBE": (PINK, "v-"),
    "TRILEX": (ORANGE, "^-"),
    accuracy.DMFT: ("black", ".:"),
    "parquet approximation": (RED, "x--"),
    "SBE approximation": (PINK, "+--"),
    "GW": (ORANGE, "x--"),
    "FLEX": (GREEN, "+--"),
}


def main() -> None:
    results = accuracy.stored()
    figure = Figure(figsize=(10, 8), layout="constrained")
    panels = figure.subplots(len(ROWS), len(TITLES), sharex=True, sharey=True)
    for (name, (beta, doped)), axes in zip(ROWS.items(), panels, strict=True):
        points = [p for p in determinant_runs.stored()["points"] if (p["beta"], p["dmu"] != 0) == (beta, doped)]
        points.sort(key=lambda point: point["U"])
        U, noise = [point["U"] for point in points], 100 * np.array([accuracy.noise_of(point) for point in points])
        for column, ax in enumerate(axes):
            ax.fill_between(U, -2 * noise[:, column], 2 * noise[:, column], color="0.8", label="Monte Carlo ± 2σ")
            ax.axhline(0, color="0.6", linewidth=0.5)
            for label, (colour, style) in STYLES.items():
                errors = [100 * accuracy.errors_of(results[accuracy.name_of(p)][label], p)[column] for p in points]
                width = 2 if label.startswith("dual") else 1
                ax.plot(U, errors, style, color=colour, label=label, linewidth=width, markersize=4, zorder=1 + width)
        axes[0].set(ylabel=f"{name}\nerror in %", ylim=(-LIMIT, LIMIT))
    for top, bottom, title in zip(panels[0], panels[-1], TITLES, strict=True):
        top.set_title(title)
        bottom.set_xlabel("U / t")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(FILE, dpi=100)


if __name__ == "__main__":
    main()
