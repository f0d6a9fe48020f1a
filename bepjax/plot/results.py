"""Figures of solutions and of their iteration."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..fixedpoint.result import Result
from ..matsubara.axes import Axis
from ..models.impurities.anderson import AndersonImpurity
from ..problems.problem import Problem
from ..results.observables import Observables, lowest_frequency_values, read_off
from ..results.solution import Solution
from ..runtime import InputError, require_choice
from .style import BLUE, GREEN, ORANGE, PARAMETERS, RED, STYLES, axes_or_new, legend_below

_MARKERS = ("o", "+", "x", "s", "^")
_QUANTITIES = {
    "sigma": r"$\beta\Sigma(\pi T)$",
    "W_tilde": r"$\beta\tilde W_r(0)$",
    "hedin": r"$\tilde\lambda_r(0, \pi T)$",
    "M": r"$\beta M_r(%s, \pi T, \pi T)$",
}


def _curves(problem: Problem, observables: Observables, quantity: str, omega: int, imaginary: bool) -> dict[str, float]:
    beta, values = float(problem.model.beta), lowest_frequency_values(observables, complex(problem.model.U), omega)
    if quantity == "sigma":
        parts = values["sigma_hartree"].real, values["sigma"].imag, values["sigma"].real
        return {name: beta * part for name, part in zip(list(STYLES)[4:], parts, strict=True)}
    if quantity not in values:
        raise InputError(f"{problem.scheme} does not iterate {quantity}")
    scaled = {r: value - 1 if quantity == "hedin" else beta * value for r, value in values[quantity].items()}
    return {r: value.imag if imaginary else value.real for r, value in scaled.items()}


def solutions(
    results: Sequence[Solution] | Mapping[str, Sequence[Solution]],
    quantity: str = "sigma",
    ax: Axes | None = None,
    *,
    parameter: str = "U",
    omega: int = 0,
    imaginary: bool = False,
    exact: bool = True,
) -> Axes:
    """Draw converged solutions as markers against βU or βδμ.

    results: a Sweep or a list of Solutions, or a dictionary of those by label.
    quantity: "sigma", "W_tilde", "hedin" or "M", at ν = πT and ω = 0; for M, at the bosonic index `omega`.
    parameter: "U" or "dmu", for the x axis.
    imaginary: show the imaginary part of W̃, λ or M.
    exact: also draw the exact lines, where the model has them.

    Draws on `ax`, or on new axes. Returns the axes.

    >>> ax = bj.plot.solutions(bj.sweep(bj.Problem(bj.ZeroPoint(U=3.0), "sbe"), U=[2, 5, 8]), "W_tilde")
    """
    require_choice("quantity", quantity, _QUANTITIES)
    require_choice("parameter", parameter, PARAMETERS)
    groups = {
        label: list(group)
        for label, group in (results if isinstance(results, Mapping) else {"solution": results}).items()
    }
    problems = [solution.problem for group in groups.values() for solution in group]
    if not problems:
        raise InputError("there are no solutions to plot")
    ax, beta, handles = axes_or_new(ax), float(problems[0].model.beta), []
    names: dict[str, float] = {}
    for index, (label, group) in enumerate(groups.items()):
        style: dict[str, Any] = {"marker": _MARKERS[index % len(_MARKERS)], "mfc": "none", "ls": "", "ms": 6}
        rows = [
            (s.problem, _curves(s.problem, s.observables, quantity, omega, imaginary)) for s in group if s.converged
        ]
        names = rows[0][1] if rows else names
        x = [beta * float(getattr(problem.model, parameter).real) for problem, _ in rows]
        for name in names:
            ax.plot(x, [curves[name] for _, curves in rows], color=STYLES[name][0], **style)
        handles.append(Line2D([], [], color="0.3", label=label, **style))
    diagonalised = isinstance(problems[0].model, AndersonImpurity)  # slow, so drawn only if the vertex is exact
    if exact and problems[0].model.closed_form and (problems[0].settings.vertex.is_models_own or not diagonalised):
        limits = ax.get_ylim()
        reached = [float(getattr(problem.model, parameter).real) for problem in problems]
        grid = np.unique(reached) if diagonalised else np.linspace(min(reached), max(reached), 241)
        _exact_lines(ax, problems[0], parameter, grid, quantity, omega, imaginary)
        handles.append(Line2D([], [], color="0.3", lw=1, label="exact"))
        if quantity in ("hedin", "M") and problems[0].settings.vertex.is_models_own:
            ax.set_ylim(*limits)  # keep the poles from setting the scale
    handles += [Line2D([], [], color=STYLES[name][0], ls=STYLES[name][1], label=name) for name in names]
    label = _QUANTITIES[quantity].replace("%s", rf"{2 * omega}\pi T" if omega else "0")
    ax.set(
        xlabel=PARAMETERS[parameter], ylabel=label if quantity == "sigma" else f"{'Im' if imaginary else 'Re'} {label}"
    )
    legend_below(ax, handles)
    return ax


def _exact_lines(
    ax: Axes, problem: Problem, parameter: str, grid: np.ndarray, quantity: str, omega: int, imaginary: bool
) -> None:
    bare = Problem(problem.model, "mbe" if quantity == "M" else "sbe", "perturbative", problem.box)
    along = (bare.replace(**{parameter: value}) for value in grid)
    exact = ((local, read_off(local.equations, local.exact_state().flatten())[1]) for local in along)
    rows = [_curves(local, observables, quantity, omega, imaginary) for local, observables in exact]
    for name in rows[0]:
        y = np.array([row[name] for row in rows])
        steps = np.diff(y)
        at_pole = (y[1:-2] * y[2:-1] < 0) & (steps[1:-1] * steps[:-2] < 0) & (steps[1:-1] * steps[2:] < 0)
        y[1:-2][at_pole] = np.nan
        ax.plot(float(problem.model.beta) * grid, y, color=STYLES[name][0], ls=STYLES[name][1], lw=1)


def history(results: Result | Mapping[str, Result], ax: Axes | None = None) -> Axes:
    """Draw the residual against the step. `results` is one result, or a dictionary of them by label.

    Draws on `ax`, or on new axes. Returns the axes.

    >>> ax = bj.plot.history(bj.solve(bj.Problem(bj.ZeroPoint(U=3.0), "sbe"), start="free"))
    """
    ax = axes_or_new(ax)
    styles = (BLUE, "-"), (RED, "--"), (GREEN, "-."), (ORANGE, ":")
    for index, (label, result) in enumerate((results if isinstance(results, Mapping) else {"": results}).items()):
        colour, style = styles[index % len(styles)]
        marker = "." if len(result.history) < 30 else ""
        ax.semilogy(np.asarray(result.history), color=colour, ls=style, marker=marker, label=label)
    ax.set(xlabel="step", ylabel=r"max $|f[\Psi] - \Psi|$")
    if isinstance(results, Mapping):
        legend_below(ax)
    return ax


def vertex(
    solution: Solution, channel: str = "c", omega: int = 0, ax: Axes | None = None, *, imaginary: bool = False
) -> Axes:
    """Draw the full vertex F_r of a `solution` over (ν, ν′), as a heat map. On a lattice it is averaged over q.

    channel: "c", "m", "s" or "t".
    omega: the bosonic index.
    imaginary: show the imaginary part.

    Draws on `ax`, or on new axes. Returns the axes.

    >>> ax = bj.plot.vertex(bj.solve(bj.Problem(bj.HubbardAtom(U=5.0), "sbe", box=bj.Box(8))), "m")
    """
    F, beta = np.asarray(solution.full_vertex(channel)), float(solution.problem.model.beta)
    F = F.reshape(-1, *F.shape[-3:]).mean(axis=0)
    if not (bosons := Axis(len(F))).holds(omega):
        raise InputError(f"omega = {omega} is beyond the box, which ends at ±{bosons.indices[-1]}")
    ax, used = axes_or_new(ax), F.shape[1] - omega % 2
    nu = beta / np.pi * np.asarray(solution.problem.frequencies["M"][1])[bosons.position(omega), :used]
    values = beta * (F.imag if imaginary else F.real)[bosons.position(omega), :used, :used]
    reach = np.abs(values).max() or 1
    mesh = ax.pcolormesh(nu, nu, values.T, cmap="RdBu_r", vmin=-reach, vmax=reach)
    part = "Im" if imaginary else "Re"
    ax.figure.colorbar(mesh, ax=ax, label=rf"{part} $\beta F_{channel}(\omega = {2 * omega}\pi T)$")
    ax.set(xlabel=r"$\nu / \pi T$", ylabel=r"$\nu' / \pi T$", aspect="equal")
    return ax
