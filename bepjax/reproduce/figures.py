"""One function for each data figure of the paper. Each returns the figure and the numbers in it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from .. import plot
from ..fixedpoint import Spectrum
from ..matsubara.box import Box
from ..models.impurities.atom import HubbardAtom
from ..models.impurities.zero_point import ZeroPoint
from ..plot.maps import Lines, curves_of, draw_map
from ..plot.style import legend_below
from ..problems.names import PAPERS_SCHEMES
from ..problems.problem import Problem
from ..results.observables import lowest_frequency_values
from ..results.solution import Solution
from ..results.stability import spectrum
from ..studies.divergences import divergences
from ..studies.scans.scan import Scan
from .calculations import INSET_RANGE, WEAK_PATHS, ZERO_POINT_RANGE, Calculations, cell_centres, zero_point_spectra

Drawn = tuple[Figure, dict[str, Any]]

_WEAK_NAMES = {"trilex": "GW", "sbe": "SBE", "mbe": "MBE"}
SBE_DIVERGENCE_DMU = np.pi * (1 + 2 * np.sqrt(2)) / np.sqrt(7)  # Re δμ at which the zero-point model's W_c can vanish


def _panels(titles: Sequence[str], heading: str) -> tuple[Figure, np.ndarray]:
    columns = 2 if len(titles) == 4 else 3
    rows = -(-len(titles) // columns)
    figure = Figure(figsize=(4.6 * columns, 4.3 * rows), layout="constrained")
    axes = figure.subplots(rows, columns).ravel()
    for letter, ax, title in zip("abcdef", axes, titles, strict=False):
        ax.set_title(f"({letter}) {title}", loc="left", fontsize="medium")
    figure.suptitle(heading)
    return figure, axes


def _solution_data(prefix: str, solutions: Sequence[Solution]) -> dict[str, Any]:
    rows = [lowest_frequency_values(s.observables, complex(s.problem.model.U)) for s in solutions]
    data = {"U": [float(s.problem.model.U) for s in solutions], "converged": [s.converged for s in solutions]}
    data["residual"] = [float(s.residual) for s in solutions]
    for key in rows[0]:
        data[key] = [list(row[key].values()) if isinstance(row[key], dict) else row[key] for row in rows]
    if "M" in data:
        data["M_at_2piT"] = [
            list(lowest_frequency_values(s.observables, complex(s.problem.model.U), 1)["M"].values()) for s in solutions
        ]
    return {f"{prefix}_{key}": values for key, values in data.items()}


def _spectrum_data(prefix: str, U: Sequence[float] | np.ndarray, spectra: Sequence[Spectrum]) -> dict[str, Any]:
    return {
        f"{prefix}_eigenvalue_U": np.repeat(U, [len(s.eigenvalues) for s in spectra]),
        f"{prefix}_eigenvalues": np.concatenate([s.eigenvalues for s in spectra]),
        f"{prefix}_complete": [s.complete for s in spectra],
    }


def vertex_divergences(work: Calculations) -> Drawn:
    titles = "divergences of $M_r$", r"max $|\tilde\Lambda_c|$", r"max $|\Lambda^U_c|$"
    figure, axes = _panels(titles, "Vertex divergences of the Hubbard atom")
    lines = {dmu: [d for d in found if d.kind == "2PI"] for dmu, found in work.divergence_lines().items()}
    U, dmu, maxima = work.vertex_maxima()
    plot.divergences(lines, axes[0]).set(xlim=(-0.3, dmu[-1]), ylim=(0, U[-1]))
    for index, (kind, colour) in enumerate((("2PI", "#E69F00"), ("SBE", "#009E73"))):
        ax = axes[1 + index]
        mesh = ax.pcolormesh(dmu, U, np.maximum(maxima[..., index], 0.1), cmap="Blues", norm=LogNorm(0.1, 1e5))
        figure.colorbar(mesh, ax=ax, label="in units of $T$")
        for curve in (curve for curve, d in curves_of(work.first_divergences(), 1.0) if d.kind == kind):
            ax.plot(*curve.T, "--", color=colour, label=f"first {kind} divergence")
        ax.set(xlabel=r"$\beta\,\delta\mu$", ylabel=r"$\beta U$", xlim=(0, dmu[-1]), ylim=(0, U[-1]))
        legend_below(ax)
    rows = [(x, d.U, "cmst".index(d.channel), d.omega) for x, found in lines.items() for d in found]
    return figure, {
        "dmu_U_channel_omega": rows,
        "U": U,
        "dmu": dmu,
        "lambda_tilde": maxima[..., 0],
        "lambda_U": maxima[..., 1],
    }


def _maps(scans: list[Scan], lines: Lines, quantity: str, heading: str) -> Drawn:
    boxes = ["" if scan.problem.box is None else f", n = {scan.problem.box.n}" for scan in scans]
    figure, axes = _panels([scheme.upper() + box for scheme, box in zip(PAPERS_SCHEMES, boxes, strict=True)], heading)
    data: dict[str, Any] = {}
    for ax, scan in zip(axes, scans, strict=True):
        plot.stability_map(scan, quantity, ax, lines=lines)
        data |= _scan_data(scan.problem.scheme, scan, quantity)
    return figure, data


def _scan_data(prefix: str, scan: Scan, quantity: str) -> dict[str, Any]:
    """Return a scan's numbers. The boundary's curves are rows (U, δμ), with a row of NaN after each."""
    data = {key: getattr(scan, key) for key in ("U", "dmu", quantity, "n_unstable")}
    data["boundary"] = [row for curve in scan.boundary for row in (*curve, (np.nan, np.nan))]
    data["added"] = [(*point, getattr(row, quantity), row.n_unstable) for point, row in scan.added.items()]
    return {f"{prefix}_{key}": values for key, values in data.items()}


def atom_maps(work: Calculations, quantity: str, dyson: str) -> Drawn:
    form = ", with W = U + UPW" if dyson == "recursive" else ""
    heading = f"Stability of the exact solution of the Hubbard atom{form}"
    lines = work.first_divergences()
    figure, data = _maps([work.atom_map(scheme, dyson) for scheme in PAPERS_SCHEMES], lines, quantity, heading)
    if dyson == "recursive":
        return figure, data
    inset = figure.axes[2].inset_axes((0.6, 0.07, 0.38, 0.3))
    draw_map(inset, work.inset(), quantity, lines)
    inset.tick_params(labelsize="x-small", pad=1)
    (low, high), (left, right) = INSET_RANGE
    figure.axes[2].indicate_inset((left, low, right - left, high - low), edgecolor="black")
    return figure, data | _scan_data("inset", work.inset(), quantity)


def zero_point_maps(work: Calculations) -> Drawn:
    lines = {dmu: divergences(ZeroPoint(0, dmu), (0.1, 30)) for dmu in (0.0, SBE_DIVERGENCE_DMU)}
    scans = [work.zero_point_map(scheme) for scheme in PAPERS_SCHEMES]
    figure, data = _maps(scans, lines, "p_threshold", "Stability of the exact solution of the zero-point model")
    U, D = scans[0].U[:, None], (scans[0].dmu + 1j * np.pi) ** 2
    for ax in figure.axes[:3]:
        ax.contour(
            scans[0].dmu, scans[0].U, (1 + U * (U + D) / (D - U) ** 2).real, [0], colors="#009E73", linestyles=":"
        )
        ax.plot([], [], ":", color="#009E73", label="Re $W_c = 0$")
        legend_below(ax)
        ax.set(xlabel=r"Re $\delta\mu$", ylabel="$U$")
    return figure, data


def exact_path(work: Calculations, scheme: str, dmu: float, low: float, high: float) -> Drawn:
    path = work.path(scheme, dmu, low, high)
    count = {"trilex": 2, "sbe": 3, "mbe": 5}[scheme]
    panels = [("sigma", 0), ("W_tilde", 0), ("hedin", 0), ("M", 0), ("M", 1)][:count]
    heading = rf"{scheme.upper()} with the exact vertex, $\beta\delta\mu$ = {dmu:g}, n = {work.preset.path_n[scheme]}"
    figure, axes = _panels([""] * (len(panels) + 1), heading)
    for ax, (quantity, omega) in zip(axes, panels, strict=False):
        plot.solutions(path.solutions, quantity, ax, omega=omega)
        if quantity == "M" or (quantity == "hedin" and scheme == "sbe" and dmu):  # these have poles
            ax.set_yscale("symlog", linthresh=1)
    plot.eigenvalue_flow(path.U, path.spectra, axes[len(panels)])
    data = _spectrum_data("exact", path.U, path.spectra)
    for method, solutions in path.solutions.items():
        data |= _solution_data(method, solutions)
    return figure, data


def _weak_title(work: Calculations, scheme: str) -> str:
    return rf"{_WEAK_NAMES[scheme]}, $\beta\delta\mu$ = {WEAK_PATHS[scheme][0]:g}, n = {work.preset.weak_n[scheme]}"


def weak_eigenvalues(work: Calculations) -> Drawn:
    figure, axes = _panels(
        [_weak_title(work, scheme) for scheme in PAPERS_SCHEMES], "Eigenvalues with a perturbative vertex"
    )
    data: dict[str, Any] = {}
    for ax, scheme in zip(axes, PAPERS_SCHEMES, strict=True):
        sweep = work.weak_sweep(scheme)
        plot.eigenvalue_flow(sweep.values, sweep.spectra, ax)
        data |= _spectrum_data(scheme, sweep.values, sweep.spectra)
    return figure, data


def weak_solutions(work: Calculations, panels: Sequence[tuple[str, str]], imaginary: bool = False) -> Drawn:
    figure, axes = _panels([_weak_title(work, scheme) for scheme, _ in panels], "Solutions with a perturbative vertex")
    data: dict[str, Any] = {}
    for ax, (scheme, quantity) in zip(axes, panels, strict=True):
        sweep = work.weak_sweep(scheme)
        points = list(zip(sweep, sweep.n_unstable, strict=True))
        groups = {
            "stable under damping": [s for s, count in points if not count],
            "unstable": [s for s, count in points if count],
        }
        plot.solutions(groups, quantity, ax, imaginary=imaginary)
        if quantity == "M":
            ax.set_yscale("symlog", linthresh=1)
        if np.ptp(ax.get_ylim()) < 1e-6:  # nothing but rounding
            ax.set_ylim(-1, 1)
        for event in sweep.events[:1]:
            ax.axvline(event.value, color="#D55E00", ls="--", lw=1)
        data |= _solution_data(scheme, sweep) | {f"{scheme}_n_unstable": sweep.n_unstable}
    return figure, data


def circles(work: Calculations) -> Drawn:
    n, couplings = work.preset.circles_n, (2.0, 3.0, 4.0)
    figure, axes = _panels([rf"$\beta U$ = {U:g}" for U in couplings], f"Eigenvalues of MBE at half filling, n = {n}")
    problems = [Problem(HubbardAtom(U), "mbe", "exact", Box(n)) for U in couplings]
    spectra = [spectrum(p, p.exact_state(), reduced=n <= 8, dense=n <= 8) for p in problems]
    for ax, found in zip(axes, spectra, strict=True):
        plot.eigenvalues(found, [1.0] if found.p_threshold == 1 else [1.0, 0.9 * found.p_threshold], ax)
    return figure, _spectrum_data("exact", couplings, spectra)


def zero_point_eigenvalues(work: Calculations, dmus: tuple[float, float, float], high: float) -> Drawn:
    titles = [
        rf"{scheme.upper()}, Re $\delta\mu$ = {dmu:.4g}" for scheme, dmu in zip(PAPERS_SCHEMES, dmus, strict=True)
    ]
    figure, axes = _panels(titles, "Eigenvalues of the zero-point model")
    data: dict[str, Any] = {}
    for ax, scheme, dmu in zip(axes, PAPERS_SCHEMES, dmus, strict=True):
        U = cell_centres(ZERO_POINT_RANGE[0] if scheme == "trilex" and dmu else high, work.preset.zero_point_points)
        spectra = zero_point_spectra(scheme, dmu, U)
        plot.eigenvalue_flow(list(U), spectra, ax).set_xlabel("$U$")
        data |= _spectrum_data(scheme, U, spectra)
    return figure, data


_W_PANELS = [(scheme, "W_tilde") for scheme in PAPERS_SCHEMES]

# By name, in the paper's order.
FIGURES: dict[str, Callable[[Calculations], Drawn]] = {
    "divergences": vertex_divergences,
    "stability": partial(atom_maps, quantity="p_threshold", dyson="inverse"),
    "stability-zpm": zero_point_maps,
    "trilex-doped": partial(exact_path, scheme="trilex", dmu=12.0, low=8.0, high=24.0),
    "sbe-half-filling": partial(exact_path, scheme="sbe", dmu=0.0, low=0.0, high=10.0),
    "sbe-doped": partial(exact_path, scheme="sbe", dmu=6.0, low=4.0, high=15.0),
    "mbe-half-filling": partial(exact_path, scheme="mbe", dmu=0.0, low=0.0, high=9.0),
    "weak-eigenvalues": weak_eigenvalues,
    "weak-W": partial(weak_solutions, panels=_W_PANELS),
    "circles": circles,
    "epsilon": partial(atom_maps, quantity="epsilon", dyson="inverse"),
    "stability-recursive": partial(atom_maps, quantity="p_threshold", dyson="recursive"),
    "mbe-doped": partial(exact_path, scheme="mbe", dmu=1.0, low=0.0, high=9.0),
    "zpm-eigenvalues": partial(zero_point_eigenvalues, dmus=(0.0, 0.0, 0.0), high=25.0),
    "zpm-eigenvalues-doped": partial(zero_point_eigenvalues, dmus=(7.5, SBE_DIVERGENCE_DMU, 1.0), high=30.0),
    "weak-gw-sbe": partial(weak_solutions, panels=[("trilex", "sigma"), ("sbe", "sigma"), ("sbe", "hedin")]),
    "weak-mbe": partial(weak_solutions, panels=[("mbe", "sigma"), ("mbe", "hedin"), ("mbe", "M")]),
    "weak-W-imaginary": partial(weak_solutions, panels=_W_PANELS, imaginary=True),
}

# Figures that share calculations or compiled code, with the slowest group first.
GROUPS = (
    ("stability", "epsilon"),
    ("mbe-half-filling", "mbe-doped", "sbe-half-filling", "sbe-doped", "trilex-doped", "circles"),
    ("stability-recursive",),
    (*(name for name in FIGURES if name.startswith("weak")), "landmarks"),
    tuple(name for name in FIGURES if "zpm" in name),
    ("divergences",),
)
