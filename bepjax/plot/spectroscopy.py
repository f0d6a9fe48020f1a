"""Figures of what an experiment would see."""

import dataclasses
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from ..models.lattices.base import LatticeModel
from ..results.spectroscopy.fermi_surface import FermiSurface
from ..results.spectroscopy.real_axis import RealAxis
from ..runtime import InputError
from .lattice import mark_the_path, over_the_zone, scattered_in_the_zone
from .style import BLUE, axes_or_new, legend_below

_ON_EACH_LINE = 48  # momenta between two corners of the path
_FINE_L = 128


def _checked(real: RealAxis) -> RealAxis:
    if not isinstance(real, RealAxis):
        raise InputError(f"this figure is of bj.real_axis(solution, omega), not of a {type(real).__name__}")
    return real


def _over_the_path(
    lattice: LatticeModel, distance: np.ndarray, omega: np.ndarray, values: np.ndarray, label: str, ax: Axes
) -> Axes:
    """Draw values over (momentum, ω). The top half per cent is clipped, so that sharp peaks do not hide the rest."""
    mesh = ax.pcolormesh(
        distance, omega, values.T, cmap="magma", vmin=0, vmax=np.quantile(values, 0.995), rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label=label, extend="max")
    ax.axhline(0, color="white", lw=0.6, ls=":")
    mark_the_path(lattice, ax)
    ax.set(ylabel=r"$\omega$", ylim=omega[[0, -1]])
    return ax


def spectral_function(real: RealAxis, ax: Axes | None = None) -> Axes:
    """Draw A(k, ω) of `real`, which `real_axis` has returned, along the lattice's path. For one site draw A(ω).

    Draws on `ax`, or on new axes. Returns the axes.

    >>> ax = bj.plot.spectral_function(bj.real_axis(bj.HubbardAtom(U=4.0), np.linspace(-4, 4, 81)))
    """
    if (lattice := _checked(real).lattice) is None:
        return density_of_states(real, ax)
    corners = 2 * np.pi * np.array([point for _, point in lattice.path])
    k = np.concatenate([*np.linspace(corners[:-1], corners[1:], _ON_EACH_LINE, endpoint=False, axis=1), corners[-1:]])
    distance = np.r_[0, np.cumsum(np.linalg.norm(np.diff(lattice.geometry.in_space(k), axis=0), axis=1))]
    label = r"$A(\mathbf{k}, \omega)$"
    return _over_the_path(lattice, distance, real.omega, real.spectral_function_at(k), label, axes_or_new(ax))


def density_of_states(real: RealAxis, ax: Axes | None = None) -> Axes:
    """Draw the density of states of `real`, with the mean spread of A as a band around it.

    Draws on `ax`, or on new axes. Returns the axes.

    >>> ax = bj.plot.density_of_states(bj.real_axis(bj.HubbardAtom(U=4.0), np.linspace(-4, 4, 81)))
    """
    values, ax = _checked(real).density_of_states, axes_or_new(ax)
    spread = real.spread.reshape(-1, len(values)).mean(axis=0)
    ax.fill_between(real.omega, np.maximum(values - spread, 0), values + spread, color=BLUE, alpha=0.2, lw=0)
    ax.plot(real.omega, values, color=BLUE)
    if real.by_orbital is not None and (orbitals := real.by_orbital.shape[-1]) > 1:
        for orbital, own in enumerate(real.by_orbital.reshape(-1, len(values), orbitals).mean(axis=0).T):
            ax.plot(
                real.omega, own, ("--", ":", "-.")[orbital % 3], color=f"C{orbital + 1}", label=f"orbital {orbital}"
            )
        legend_below(ax)
    ax.set(xlabel=r"$\omega$", ylabel="density of states", xlim=real.omega[[0, -1]], ylim=(0, None))
    return ax


def structure_factor(real: RealAxis, channel: str = "m", ax: Axes | None = None) -> Axes:
    """Draw S(q, ω) of `real` in a `channel`, "c", "m" or "s", along the lattice's path. For one site draw S(ω).

    Draws on `ax`, or on new axes. Returns the axes.

    >>> ax = bj.plot.structure_factor(bj.real_axis(bj.HubbardAtom(U=4.0), np.linspace(-4, 4, 81)), "s")
    """
    values, ax = _checked(real).structure_factor(channel), axes_or_new(ax)
    if real.lattice is None:
        ax.plot(real.omega, values, color=BLUE)
        ax.set(xlabel=r"$\omega$", ylabel=rf"$S_{channel}(\omega)$", ylim=(0, None))
        return ax
    distance, logarithm = real.lattice.along_path(np.log(values + 1e-300))  # so that an interpolation stays positive
    label = rf"$S_{channel}(\mathbf{{q}}, \omega)$"
    return _over_the_path(real.lattice, distance, real.omega, np.exp(logarithm), label, ax)


def fermi_surface(result: RealAxis | FermiSurface, ax: Axes | None = None) -> Axes:
    """Draw the Fermi surface. In three dimensions it shows the plane k₃ = 0.

    result: what `real_axis` has returned, for A(k, ω = 0) as photoemission sees it; or what `bj.fermi_surface` has
        returned, for the surface coloured by its scattering rate, or with several orbitals by their weights.

    Draws on `ax`, or on new axes. Returns the axes.

    >>> lattice = bj.SquareLattice(U=2.0, beta=1.0, L=4, tp=-0.2, density=0.3)
    >>> solution = bj.solve(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8)))
    >>> ax = bj.plot.fermi_surface(bj.real_axis(solution, [0.0]))
    """
    lattice = (result if isinstance(result, FermiSurface) else _checked(result)).lattice
    if lattice is None or len(lattice.shape) < 2:
        raise InputError("this figure needs a lattice in two or three dimensions")
    ax = axes_or_new(ax)
    if isinstance(result, FermiSurface):
        shown = ~result.k[:, 2:].any(axis=1)
        if lattice.orbitals > 1:
            weights = cast(np.ndarray, result.orbital_weights)[shown]
            palette = to_rgba_array([f"C{orbital}" for orbital in range(lattice.orbitals)])
            scattered_in_the_zone(lattice.geometry, result.k[shown], ax, c=(weights @ palette).clip(0, 1))
            for orbital, colour in enumerate(palette):
                ax.plot([], [], "o", color=colour, label=f"orbital {orbital}")
            legend_below(ax)
            return ax
        dots = scattered_in_the_zone(lattice.geometry, result.k[shown], ax, c=result.scattering_rate[shown])
        ax.figure.colorbar(dots, ax=ax, label=r"$-$Im $\Sigma(\mathbf{k}, \nu \to 0)$")
        return ax
    at = np.abs(result.omega).argmin()
    one_frequency = dataclasses.replace(
        result, omega=result.omega[[at]], self_energy=result.self_energy.take([at], len(lattice.shape))
    )
    k = 2 * np.pi * np.moveaxis(np.indices((_FINE_L, _FINE_L, 1)[: len(lattice.shape)]), 0, -1) / _FINE_L
    A = np.array([one_frequency.spectral_function_at(row)[..., 0] for row in k])
    label = rf"$A(\mathbf{{k}}, \omega = {result.omega[at]:.2g})$".replace("-0)", "0)")
    return over_the_zone(lattice.geometry, A, "k", label, ax, cmap="magma", vmin=0, rasterized=True)
