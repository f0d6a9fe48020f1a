"""Figures of a lattice solution."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..checks import InputError, require_choice, require_integer
from ..equations.lattice.observables import at_momentum
from ..solving.solution import Solution
from .style import BLUE, RED, axes_or_new, legend_below

_LABELS = {
    "chi_m": r"$\chi_m(\mathbf{q}, 0)$",
    "chi_c": r"$\chi_c(\mathbf{q}, 0)$",
    "chi_s": r"$\chi_s(\mathbf{q}, 0)$",
    "sigma": r"Im $\Sigma(\mathbf{k}, \pi T)$",
    "real_sigma": r"Re $\Sigma(\mathbf{k}, \pi T)$",
    "G": r"$-$Im $G(\mathbf{k}, \pi T)$",
}


def _lattice(solution: Solution) -> Any:
    if np.ndim(solution.G) != 3:
        raise InputError(f"this figure is of a lattice, and the solution is of {solution.problem.model!r}")
    return solution.problem.model


def _lowest_frequency(solution: Solution, quantity: str) -> np.ndarray:
    require_choice("quantity", quantity, _LABELS)
    if quantity.startswith("chi"):
        values = np.real(solution.susceptibility(quantity[-1]))
    else:
        sigma = solution.self_energy
        values = {"sigma": sigma.imag, "real_sigma": sigma.real, "G": -solution.G.imag}[quantity]
    return np.asarray(values)[..., values.shape[-1] // 2]


def zone(solution: Solution, quantity: str = "chi_m", ax: Axes | None = None) -> Axes:
    """A quantity of a lattice's `solution` over the zone, as a heat map.

    quantity: the static "chi_m", "chi_c" or "chi_s"; or at ν = πT "sigma" (Im Σ), "real_sigma" or "G" (−Im G).

    Draws on `ax`, or on new axes. Returns the axes.

    >>> lattice = bj.SquareLattice(U=2.0, beta=1.0, L=4, tp=-0.2, density=0.3)
    >>> solution = bj.solve(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8)))
    >>> ax = bj.plot.zone(solution, "sigma")
    """
    L, values = _lattice(solution).L, _lowest_frequency(solution, quantity)
    first, letter = (0, "q") if quantity.startswith("chi") else (-L // 2, "k")  # χ peaks at (π, π), so that is centred
    ax, index = axes_or_new(ax), np.arange(first, first + L + 1)
    mesh = ax.pcolormesh(2 * index / L, 2 * index / L, values[np.ix_(index % L, index % L)].T, cmap="viridis")
    ax.figure.colorbar(mesh, ax=ax, label=_LABELS[quantity])
    ax.set(xlabel=rf"${letter}_x / \pi$", ylabel=rf"${letter}_y / \pi$", aspect="equal")
    return ax


def path(solution: Solution, quantity: str = "chi_m", ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """A `quantity` of a lattice's `solution`, as in `zone`, along Γ-X-M-Γ.

    label: for the legend. Several calls on the same axes compare solutions.

    Draws on `ax`, or on new axes. Returns the axes.

    >>> lattice = bj.SquareLattice(U=2.0, beta=1.0, L=4, tp=-0.2, density=0.3)
    >>> solution = bj.solve(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8)))
    >>> ax = bj.plot.path(solution, "chi_m", label="GW")
    """
    distance, values = _lattice(solution).along_path(_lowest_frequency(solution, quantity))
    ax = axes_or_new(ax)
    ax.plot(distance, values, marker="o^sx"[len(ax.lines) % 4], ms=4, label=label)
    ax.set_xticks(np.pi * np.array([0, 1, 2, 2 + np.sqrt(2)]), ["Γ", "X", "M", "Γ"])
    ax.grid(True, axis="x", color="0.85")
    ax.set(xlabel="momentum", ylabel=_LABELS[quantity], xlim=(0, distance[-1]))
    if label is not None:
        legend_below(ax)
    return ax


def node_and_antinode(solution: Solution, ax: Axes | None = None, *, frequencies: int = 8) -> Axes:
    """Im Σ of a lattice's `solution` against ν, at (π/2, π/2) and (π, 0).

    A pseudogap shows as a downturn at the antinode's first frequency.

    frequencies: how many to show.

    Draws on `ax`, or on new axes. Returns the axes.

    >>> lattice = bj.SquareLattice(U=2.0, beta=1.0, L=4, tp=-0.2, density=0.3)
    >>> solution = bj.solve(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8)))
    >>> ax = bj.plot.node_and_antinode(solution)
    """
    _lattice(solution)
    require_integer("frequencies", frequencies, 1)
    ax, sigma = axes_or_new(ax), np.moveaxis(np.asarray(solution.self_energy), -1, 0)
    shown = slice(len(sigma) // 2, len(sigma) // 2 + frequencies)
    nu = np.asarray(solution.problem.frequencies["sigma"][0])[shown]
    for name, k, colour, style in (
        (r"node $(\pi/2, \pi/2)$", (np.pi / 2, np.pi / 2), BLUE, "o-"),
        (r"antinode $(\pi, 0)$", (np.pi, 0), RED, "s--"),
    ):
        ax.plot(nu, [at_momentum(values, *k).imag for values in sigma[shown]], style, color=colour, label=name)
    ax.set(xlabel=r"$\nu$", ylabel=r"Im $\Sigma(\mathbf{k}, \nu)$")
    ax.set_xlim(left=0)
    legend_below(ax)
    return ax
