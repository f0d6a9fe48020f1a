"""Figures of a lattice solution."""

import warnings
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.patches import Polygon

from ..brillouin.geometry import Geometry, small_vectors
from ..matsubara.axes import lowest, positive
from ..matsubara.channels import channel_index
from ..models.lattices.base import LatticeModel
from ..models.lattices.cells import Cell
from ..results.cells.bands import eigenvectors_at, fermi_sheets
from ..results.cells.observables import as_one_band, at_the_lowest
from ..results.momenta import require_a_lattice
from ..results.solution import Solution
from ..results.superconductivity.pairing import Pairing
from ..runtime import InputError, require_choice, require_integer, require_positive
from ..studies.critical_temperature import PairingSweep
from .style import BLUE, GREEN, ORANGE, PINK, RED, SKY, axes_or_new, legend_below, temperature_axis

_FINE_L = 160
_LABELS = {
    "chi_m": r"$\chi_m(\mathbf{q}, 0)$",
    "chi_c": r"$\chi_c(\mathbf{q}, 0)$",
    "chi_s": r"$\chi_s(\mathbf{q}, 0)$",
    "S_m": r"$S_m(\mathbf{q})$",
    "S_c": r"$S_c(\mathbf{q})$",
    "S_s": r"$S_s(\mathbf{q})$",
    "sigma": r"Im $\Sigma(\mathbf{k}, \pi T)$",
    "real_sigma": r"Re $\Sigma(\mathbf{k}, \pi T)$",
    "G": r"$-$Im $G(\mathbf{k}, \pi T)$",
}


def _lattice(solution: Solution) -> LatticeModel:
    if not isinstance(solution, Solution):
        raise InputError(f"this figure is of a Solution, not a {type(solution).__name__}; see also plot.accuracy")
    return require_a_lattice("this figure", solution.problem.model)


def _lowest_frequency(solution: Solution, quantity: str) -> np.ndarray:
    require_choice("quantity", quantity, _LABELS)
    _lattice(solution)
    values = as_one_band(solution.observables)
    if quantity.startswith(("S_", "chi")):
        solution.structure_factor(quantity[-1])  # refuses a channel that was not computed
        found = values["structure_factor" if quantity[0] == "S" else "susceptibility"][channel_index(quantity[-1])].real
        return found if quantity[0] == "S" else lowest(found)
    sigma = values["self_energy"]
    return lowest({"sigma": sigma.imag, "real_sigma": sigma.real, "G": -values["G"].imag}[quantity])


def zone(solution: Solution, quantity: str = "chi_m", ax: Axes | None = None) -> Axes:
    """Draw a quantity of a lattice's `solution` over the zone, as a heat map.

    In three dimensions it shows the plane of the first two reciprocal vectors that holds the largest value.

    quantity: the static "chi_m", "chi_c" or "chi_s"; or at ν = πT "sigma" (Im Σ), "real_sigma" or "G" (−Im G);
        or the structure factor "S_m", "S_c" or "S_s" at equal times. With several orbitals Σ and G are their means,
        and χ and S the largest eigenvalue.

    Draws on `ax`, or on new axes. Returns the axes.

    >>> lattice = bj.SquareLattice(U=2.0, beta=1.0, L=4, tp=-0.2, density=0.3)
    >>> solution = bj.solve(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8)))
    >>> ax = bj.plot.zone(solution, "sigma")
    """
    lattice, letter = _lattice(solution), "q" if quantity.startswith(("chi", "S_")) else "k"
    return over_the_zone(
        lattice.geometry, _lowest_frequency(solution, quantity), letter, _LABELS[quantity], axes_or_new(ax)
    )


def correlation(solution: Solution, channel: str = "m", ax: Axes | None = None, *, reach: float = 4.0) -> Axes:
    """Draw the correlation at equal times of a lattice's `solution` on the sites around the origin.

    The colours are scaled to the other sites, so the origin's own value is written out. A chain gets a curve, and
    three dimensions show the plane of the first two primitive vectors. Of several orbitals it shows the first.

    channel: "m", "c" or "s".
    reach: the largest distance, in lattice spacings.

    Draws on `ax`, or on new axes. Returns the axes.

    >>> lattice = bj.SquareLattice(U=2.0, beta=1.0, L=4, tp=-0.2, density=0.3)
    >>> solution = bj.solve(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8)))
    >>> ax = bj.plot.correlation(solution, "m")
    """
    require_positive("reach", reach)
    lattice, ax, label = _lattice(solution), axes_or_new(ax), rf"$C_{channel}(\mathbf{{R}})$"
    R, site, _ = lattice.zone.nearest_images
    vectors = lattice.vectors[:2] / lattice.geometry.spacing
    places = R[:, :2] @ (np.linalg.cholesky(vectors @ vectors.T) if vectors.shape[1] == 3 else vectors)
    shown = (np.linalg.norm(places, axis=1) <= reach + 1e-9) & ~R[:, 2:].any(axis=1)
    places, values = places[shown], np.reshape(solution.correlation(channel), (-1, lattice.orbitals**2))[site[shown], 0]
    if places.shape[1] == 1:
        ax.plot(*np.array(sorted(zip(places[:, 0], values, strict=True))).T, "o-", ms=4, color=BLUE)
        ax.set(xlabel="$R$", ylabel=label)
        return ax
    others, width = places.any(axis=1), np.abs(places).max() + 0.6
    largest = np.abs(values[others]).max(initial=1e-12)
    style = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest, "edgecolors": "0.6", "linewidths": 0.5}
    sites = ax.scatter(places[others, 0], places[others, 1], s=(70 / width) ** 2, c=values[others], **style)
    ax.figure.colorbar(sites, ax=ax, label=label)
    ax.text(0, 0, f"{values[~others][0]:.2f}", ha="center", va="center", fontsize="small")
    ax.set(xlabel="$x$", ylabel="$y$", aspect="equal", xlim=(-width, width), ylim=(-width, width))
    return ax


def over_the_zone(geometry: Geometry, values: np.ndarray, letter: str, label: str, ax: Axes, **colours: Any) -> Axes:
    if values.ndim == 1:
        index = np.arange(-(len(values) // 2), len(values) // 2 + 1)
        ax.plot(2 * index / len(values), values[index], "o-", ms=4, color=BLUE)
        ax.set(xlabel=rf"${letter} / \pi$", ylabel=label)
        return ax
    reciprocal = 2 * geometry.in_space(np.eye(values.ndim))[:2]
    if values.ndim == 3:
        layer = np.argmax(np.abs(values).max(axis=(0, 1)).round(10))
        ax.set_title(rf"${letter}_3 / \pi = {2 * layer / values.shape[2]:.3g}$")
        values = values[..., layer]
        reciprocal = np.linalg.cholesky(reciprocal @ reciprocal.T) if reciprocal[:, 2].any() else reciprocal[:, :2]
    outline, upright = _first_zone(reciprocal), not (reciprocal - np.diag(np.diag(reciprocal))).any()
    # On a rectangle χ peaks at the corner, so that is put in the middle.
    reach = np.abs(outline @ np.linalg.inv(reciprocal)).max(axis=0) * values.shape
    first, second = (
        np.arange(L + 1)
        if upright and letter == "q"
        else np.arange(-(end := int(np.ceil(far - 1e-9)) + (not upright)), end + 1)
        for L, far in zip(values.shape, reach, strict=True)
    )
    x, y = np.moveaxis(np.stack(np.meshgrid(first, second), axis=-1) / values.shape @ reciprocal, -1, 0)
    with warnings.catch_warnings(action="ignore"):  # that the cells of a skewed mesh are not along the axes
        mesh = ax.pcolormesh(x, y, values[np.ix_(first % len(values), second % values.shape[1])].T, **colours)
    if not upright:
        mesh.set_clip_path(ax.add_patch(Polygon(outline, fill=False, color="0.3", lw=0.8)))
        ax.set(xlim=1.03 * np.array([-1, 1]) * outline[:, 0].max(), ylim=1.03 * np.array([-1, 1]) * outline[:, 1].max())
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.set(xlabel=rf"${letter}_x / \pi$", ylabel=rf"${letter}_y / \pi$", aspect="equal")
    return ax


def _first_zone(reciprocal: np.ndarray) -> np.ndarray:
    """Return the corners of the Wigner-Seitz cell, in order."""
    from scipy.spatial import Voronoi  # slow to import

    cells = Voronoi(points := small_vectors(2, 4) @ reciprocal)
    corners = cells.vertices[cells.regions[cells.point_region[len(points) // 2]]]
    return corners[np.argsort(np.arctan2(*corners.T))]


def path(solution: Solution, quantity: str = "chi_m", ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw a `quantity` of a lattice's `solution`, as in `zone`, along the lattice's `path`.

    label: for the legend. Several calls on the same axes compare solutions.

    Draws on `ax`, or on new axes. Returns the axes.

    >>> lattice = bj.SquareLattice(U=2.0, beta=1.0, L=4, tp=-0.2, density=0.3)
    >>> solution = bj.solve(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8)))
    >>> ax = bj.plot.path(solution, "chi_m", label="GW")
    """
    distance, values = _lattice(solution).along_path(_lowest_frequency(solution, quantity))
    ax = axes_or_new(ax)
    ax.plot(distance, values, marker="o^sx"[len(ax.lines) % 4], ms=4, label=label)
    mark_the_path(_lattice(solution), ax)
    ax.grid(True, axis="x", color="0.85")
    ax.set(ylabel=_LABELS[quantity])
    if label is not None:
        legend_below(ax)
    return ax


def mark_the_path(lattice: LatticeModel, ax: Axes) -> None:
    names, corners = zip(*lattice.path, strict=True)
    steps = np.diff(lattice.geometry.in_space(2 * np.pi * np.array(corners)), axis=0)
    ax.set_xticks(ticks := np.r_[0, np.cumsum(np.linalg.norm(steps, axis=1))], names, parse_math=False)
    ax.set(xlabel="momentum", xlim=(0, ticks[-1]))


def node_and_antinode(solution: Solution, ax: Axes | None = None, *, frequencies: int = 8) -> Axes:
    """Draw Im Σ of a lattice's `solution` against ν, at (π/2, π/2) and (π, 0).

    A pseudogap shows as a downturn at the antinode's first frequency.

    frequencies: how many to show.

    Draws on `ax`, or on new axes. Returns the axes.

    >>> lattice = bj.SquareLattice(U=2.0, beta=1.0, L=4, tp=-0.2, density=0.3)
    >>> solution = bj.solve(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8)))
    >>> ax = bj.plot.node_and_antinode(solution)
    """
    if not (mesh := _lattice(solution).zone).geometry.is_square:
        raise InputError("only a square lattice has a node and an antinode; plot.path shows Σ on any")
    require_integer("frequencies", frequencies, 1)
    ax, sigma = axes_or_new(ax), np.moveaxis(as_one_band(solution.observables)["self_energy"], -1, 0)
    shown = positive(np.arange(len(sigma)))[:frequencies]
    nu = np.asarray(solution.problem.frequencies["sigma"][0])[shown]
    for name, k, colour, style in (
        (r"node $(\pi/2, \pi/2)$", (np.pi / 2, np.pi / 2), BLUE, "o-"),
        (r"antinode $(\pi, 0)$", (np.pi, 0), RED, "s--"),
    ):
        ax.plot(nu, [mesh.at_momentum(values, k).imag for values in sigma[shown]], style, color=colour, label=name)
    ax.set(xlabel=r"$\nu$", ylabel=r"Im $\Sigma(\mathbf{k}, \nu)$")
    ax.set_xlim(left=0)
    legend_below(ax)
    return ax


def gap(pairing: Pairing, symmetry: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw a gap at ν = πT over the zone, from what `pairing` has returned for a solution.

    symmetry: which one, such as "B1g"; by default the leading one.

    With several orbitals or V it draws the gap of each band on its sheet of the Fermi surface, in three dimensions in
    the plane k₃ = 0. For complex hoppings, whose bands have no natural phase, it draws the magnitude.

    Draws on `ax`, or on new axes. Returns the axes.

    >>> lattice = bj.SquareLattice(U=2.0, beta=1.0, L=4, tp=-0.2, density=0.3)
    >>> solution = bj.solve(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8)))
    >>> ax = bj.plot.gap(bj.pairing(solution), "B1g")
    """
    if not isinstance(pairing, Pairing):
        raise InputError(f"this figure is of bj.pairing(solution), not of a {type(pairing).__name__}")
    mode = pairing[symmetry or 0]
    label = rf"$\Delta(\mathbf{{k}}, \pi T)$ of {mode.label}, with $\lambda$ = {float(mode.eigenvalue):.3f}"
    if isinstance(pairing.lattice, Cell):
        return _gap_on_the_sheets(
            pairing.lattice, np.asarray(pairing.shift), np.asarray(mode.gap), label, axes_or_new(ax)
        )
    values = lowest(np.asarray(mode.gap))
    return over_the_zone(pairing.lattice.geometry, values, "k", label, axes_or_new(ax), cmap="RdBu_r", vmin=-1, vmax=1)


def _gap_on_the_sheets(lattice: Cell, shift: np.ndarray, gap: np.ndarray, label: str, ax: Axes) -> Axes:
    """The gap of a band with the eigenvector u is u(k)† Δ(k) u(−k)*, and with real hoppings u(−k)* = u(k)."""
    k, band, u = fermi_sheets(lattice, shift, (_FINE_L, _FINE_L, 1)[: len(lattice.shape)])
    if not len(k):
        raise InputError("this lattice has no Fermi surface, in the plane that is shown, on which to draw a gap")
    matrices = lattice.zone.interpolated(at_the_lowest(gap.reshape(*lattice.shape, -1, *[lattice.orbitals] * 2)), k)
    is_real = not np.imag(lattice.matrices).any()
    values = np.einsum(
        "ka,kab,kb->k", u.conj(), matrices, u if is_real else eigenvectors_at(lattice, shift, -k, band).conj()
    )
    values = values / (values[np.abs(values).argmax()] or 1)
    colours: dict[str, Any] = {
        "c": values.real if is_real else np.abs(values),
        "cmap": "coolwarm",
        "vmin": -1,
        "vmax": 1,
    }
    ax.figure.colorbar(scattered_in_the_zone(lattice.geometry, k, ax, **colours), ax=ax, label=label)
    return ax


def scattered_in_the_zone(geometry: Geometry, k: np.ndarray, ax: Axes, **colours: Any) -> PathCollection:
    """Draw a dot at each momentum, in the first zone. In three dimensions they lie in the plane k₃ = 0."""
    if geometry.dimension == 1:
        ax.set(xlabel=r"$k / \pi$", yticks=[], xlim=(-1, 1))
        return ax.scatter(k[:, 0] / np.pi, 0 * k[:, 0], **colours)
    reciprocal = 2 * geometry.in_space(np.eye(geometry.dimension))[:2]
    reciprocal = np.linalg.cholesky(reciprocal @ reciprocal.T) if reciprocal[:, 2:].any() else reciprocal[:, :2]
    images = (k[:, None, :2] / (2 * np.pi) + small_vectors(2, 2)) @ reciprocal
    x, y = images[np.arange(len(k)), np.linalg.norm(images, axis=-1).argmin(axis=1)].T
    ax.add_patch(Polygon(_first_zone(reciprocal), fill=False, color="0.3", lw=0.8))
    ax.set(xlabel=r"$k_x / \pi$", ylabel=r"$k_y / \pi$", aspect="equal")
    return ax.scatter(x, y, s=12, **colours)


def pairing_eigenvalues(pairing: PairingSweep, ax: Axes | None = None) -> Axes:
    """Draw the eigenvalues that `pairing` has returned for a sweep, against T or the swept parameter, with T_c.

    Draws on `ax`, or on new axes. Returns the axes.

    >>> problem = bj.Problem(bj.SquareLattice(U=2.0, L=4, tp=-0.2, density=0.3), "trilex", "perturbative", bj.Box(8))
    >>> ax = bj.plot.pairing_eigenvalues(bj.pairing(bj.sweep(problem, beta=[1.0, 1.2], stability=False)))
    """
    if not isinstance(pairing, PairingSweep):
        raise InputError(f"this figure is of bj.pairing(sweep), not of a {type(pairing).__name__}")
    ax, thermal = axes_or_new(ax), pairing.parameter == "beta"
    x, colours = 1 / pairing.values if thermal else pairing.values, (RED, BLUE, GREEN, ORANGE, PINK, SKY)
    for (name, values), colour, marker in zip(pairing.eigenvalues.items(), colours, "os^vDx", strict=False):
        ax.plot(x, values, marker=marker, ms=4, color=colour, label=name)
    ax.axhline(1, color="0.6", lw=0.8)
    if (critical := pairing.T_c if thermal else pairing.crossing) is not None:
        if pairing.extrapolated:
            leading = pairing.eigenvalues[pairing.symmetry]
            nearest = np.argmin(np.abs(np.log(x / critical)))
            ax.plot([x[nearest], critical], [leading[nearest], 1], ":", color=RED)
        label = f"$T_c$ = {critical:.3g}" + ", extrapolated" * pairing.extrapolated if thermal else r"$\lambda = 1$"
        ax.plot(critical, 1, "*", ms=11, color="black", mfc="white" if pairing.extrapolated else "black", label=label)
    ax.set(xlabel=pairing.parameter, ylabel=r"$\lambda$")
    if thermal:
        temperature_axis(ax)
    legend_below(ax)
    return ax
