"""What every lattice has, however its hoppings are given: a mesh, a dispersion, a path for plots and a filling."""

import abc
import itertools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, ClassVar, Self, cast

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...brillouin.geometry import Geometry
from ...brillouin.zone import Zone, zone_of
from ...runtime import AnyArray, InputError, Scalar, array_module
from ..base import Model


class LatticeModel(Model):
    """H = Σ_kσ (ε_k − μ) n_kσ + U Σ_i n_i↑ n_i↓. A subclass says what the hoppings are, and how they are given."""

    dmu: Array | None  # type: ignore[assignment]
    density: Array | None  # a Problem sets one of these two if the user has set neither
    geometry: Geometry = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    grows: bool = eqx.field(static=True)  # L was "auto", so `solve` enlarges the mesh
    file_warnings: tuple[str, ...] = eqx.field(static=True)  # from reading a Wannier90 file

    default_self_energy: ClassVar[str] = "strongest"
    is_large: ClassVar[bool] = True

    @abc.abstractmethod
    def shell_amplitudes(self) -> Sequence[Array]:
        """Return h_R for each shell of the geometry: each set of vectors R that the point group makes equivalent."""

    @property
    def amplitudes(self) -> Array:
        """h_R for each shell, as one array."""
        by_shell = self.shell_amplitudes()
        return array_module(by_shell).stack(by_shell)

    @property
    def orbitals(self) -> int:
        return 1

    @property
    def is_filled(self) -> bool:
        return self.dmu is not None or self.density is not None

    @property
    def held_density(self) -> Array | None:
        """The density per spin and orbital, unless the chemical potential is given."""
        return self.density

    @property
    def interactions(self) -> Array:
        """U of each orbital."""
        return array_module(self.U).asarray(self.U) * np.ones(self.orbitals)

    def at_level(self, level: Scalar) -> Self:
        """Return the lattice at this chemical potential, which for one band is δμ, and for a cell μ."""
        return self.with_fields(dmu=level, density=None)

    @property
    def zone(self) -> Zone:
        return zone_of(self.geometry, self.shape)

    @property
    def L(self) -> int | tuple[int, ...]:
        """One number if every axis has as many sites."""
        return self.shape[0] if len(set(self.shape)) == 1 else self.shape

    @property
    def momenta(self) -> np.ndarray | tuple[np.ndarray, ...]:
        """k·a = 2π i / L for i = 0 … L − 1. If L is a tuple, so is this."""
        axes = tuple(2 * np.pi * np.arange(L) / L for L in self.shape)
        return axes[0] if len(set(self.shape)) == 1 else axes

    def momentum_axes(self) -> dict[str, dict[str, Any]]:
        """Return the components of the irreducible momenta, and the axes of the whole mesh, by name."""
        whole = [2 * np.pi * np.arange(L) / L for L in self.shape]
        kinds: dict[str, Iterable[np.ndarray]] = {"irreducible_momenta": self.zone.k.T, "momenta": whole}
        return {kind: dict(zip(("kx", "ky", "kz"), axes, strict=False)) for kind, axes in kinds.items()}

    @property
    def vectors(self) -> np.ndarray:
        return np.array(self.geometry.vectors)

    @property
    def path(self) -> list[tuple[str, tuple[float, ...]]]:
        """The named momenta along which plots run, in fractions of the reciprocal vectors."""
        return list(self.geometry.path)

    @property
    def dispersion(self) -> Array:
        """ε_k over the mesh."""
        return self.zone.dispersion(self.amplitudes)[self.zone.representative]

    def dispersion_at(self, k: np.ndarray) -> np.ndarray:
        """ε_k at any momenta k·a, whose components are the last axis of `k`."""
        pairs = zip(self.geometry.shells, np.asarray(self.amplitudes), strict=True)
        return cast(np.ndarray, sum(h * np.cos(k @ np.transpose(shell)).sum(axis=-1) for shell, h in pairs))

    def hopping_axes(self) -> list[int]:
        """Return the axes along which anything hops."""
        pairs = zip(self.geometry.shells, np.asarray(self.amplitudes), strict=True)
        return sorted({int(axis) for shell, h in pairs if h for axis in np.array(shell).nonzero()[1]})

    def along_path(self, values: AnyArray) -> tuple[np.ndarray, AnyArray]:
        """Return the distance along `path`, and the values there of an array whose first axes run over the mesh.

        On the square X = (π, 0) lies at the distance π, M = (π, π) at 2π, and the second Γ at (2 + √2) π.
        If a corner is not on the mesh, the values are Fourier-interpolated.
        """
        if np.shape(values)[: len(self.shape)] != self.shape:
            raise InputError(f"the first axes must be the mesh, {self.shape}, and the shape is {np.shape(values)}")
        corners = np.array([point for _, point in self.path]) * self.shape
        on_mesh = np.allclose(corners, corners.round(), atol=1e-3)
        if on_mesh:
            corners = corners.round()
        points: list[np.ndarray] = []
        for start, end in itertools.pairwise(corners):
            steps = np.gcd.reduce((end - start).astype(int)) if on_mesh else math.ceil(2 * np.abs(end - start).max())
            points.extend(np.linspace(start, end, steps, endpoint=False))
        index = np.array([*points, corners[-1]])
        k = 2 * np.pi * index / self.shape
        distance = np.r_[0, np.cumsum(np.linalg.norm(np.diff(self.geometry.in_space(k), axis=0), axis=1))]
        if on_mesh:
            return distance, values[tuple((index.round().astype(int) % self.shape).T)]
        found = self.zone.interpolated(values, k)
        return distance, found if np.iscomplexobj(values) else found.real

    def replace(self, **parameters: ArrayLike) -> Self:
        """Return the same lattice with other parameters. Setting dmu clears the density, and the reverse."""
        require_one_filling(parameters.get("dmu"), parameters.get("density"))
        cleared = {other: None for name, other in (("dmu", "density"), ("density", "dmu")) if name in parameters}
        return super().replace(**parameters).with_fields(**cleared)

    def hopping_scale(self) -> float:
        """Return ¼ Σ_R |h_R|⁴ / max |h_R|³, a smooth sum over the strongest hoppings. On the square lattice it is t."""
        sizes = np.abs(np.asarray(self.amplitudes))
        return float(self.geometry.counts @ (sizes * (sizes / (sizes.max() or 1)) ** 3)) / 4

    def largest_energy(self) -> Scalar:
        """Return the distance from δμ to the far edge of the band. For a held density δμ is a rough estimate."""
        xp = array_module(self)
        U, half_width = xp.abs(xp.asarray(self.U)), self.geometry.counts @ xp.abs(self.amplitudes)
        if self.density is None:
            return xp.maximum(half_width, U / 2) + (0 if self.dmu is None else xp.abs(xp.asarray(self.dmu)))
        n, beta = xp.asarray(self.density), xp.asarray(self.beta)
        return xp.maximum(half_width, U / 2) + (2 * half_width + U) * xp.abs(n - 0.5) + xp.abs(xp.log(1 / n - 1)) / beta

    def require_mesh(self, shape: tuple[int, ...]) -> None:
        """Raise an error if this kind of lattice cannot have this mesh."""

    def on_mesh(self, shape: tuple[int, ...]) -> Self:
        return self.with_fields(shape=shape, grows=False)

    def kind(self) -> Hashable:
        """The mesh is no part of it."""
        return jax.tree.structure(self.on_mesh(()))

    def unit(self, name: str) -> Scalar:
        """Return the scale of a step in this parameter. For an energy that is T + t/2, with t the first hopping."""
        amplitudes = self.amplitudes
        t = array_module(amplitudes).abs(amplitudes[0])
        return super().unit(name) + (0 if name in ("beta", "density") else t / 2)

    def warnings(self, with_vertex: bool = False) -> list[str]:
        return [*self.file_warnings, *self.layer_warnings()]

    @property
    def layer_axes(self) -> list[int]:
        """The axes of two sites, in a lattice that is longer along others. They stand for two layers."""
        return [axis for axis, L in enumerate(self.shape) if L == 2 and max(self.shape) > 2]

    def layer_warnings(self) -> list[str]:
        if not self.layer_axes or not set(self.layer_axes) & set(self.hopping_axes()):
            return []
        return [
            f"L = {self.L} is a coarse mesh of an infinite crystal: DMFT has that crystal's bath, and the hopping "
            "along an axis of two sites counts twice. For two layers use a cell with two sites, such as "
            "Lattice.bilayer(U, beta, L, t_perp=…) (--model bilayer)"
        ]

    def _stored_geometry(self) -> dict[str, Any]:
        path = {"names": [name for name, _ in self.path], "points": np.array([point for _, point in self.path])}
        return {"L": np.array(self.shape), "vectors": self.vectors, "path": path, "remarks": list(self.file_warnings)}

    def _arguments(self) -> list[str]:
        return [*super()._arguments(), f"L={self.L}"]


def require_one_filling(dmu: ArrayLike | None, density: ArrayLike | None) -> None:
    if dmu is not None and density is not None:
        raise InputError("give dmu or density, not both")
