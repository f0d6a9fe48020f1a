"""The lattice with any table of hoppings, and the chain and the square, triangular and cubic lattices."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self, cast

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...brillouin.geometry import Geometry, nested
from ...checks import InputError, array_module, parameter, require_integer
from ...matsubara.grid import Grid
from ...warning import warn
from ..base import Stored
from . import tables
from .base import LatticeModel, require_one_filling
from .wannier import read_hoppings

_FIRST_L = 8  # for L="auto"

Mesh = int | Sequence[int] | str  # the sites along every axis, along each axis, or "auto"


class Lattice(LatticeModel):
    """The Hubbard model with ε_k = Σ_R h_R exp(ikR), in one, two or three dimensions.

    hoppings: maps R, as whole multiples of the primitive vectors, to a real h_R. −R is implied.
    U, beta: the interaction and the inverse temperature.
    L: the sites along each axis, as one number or a tuple. "auto" is 8, and lets `solve` enlarge it.
    dmu, density: give μ − U/2, or the density per spin. With neither, the density is that of the impurity which the
        problem takes as its vertex, or else dmu = 0.
    vectors: the primitive vectors, as rows. By default every symmetry of the hoppings is a rotation or a reflection.
    path: for plots, pairs of a name and a momentum in fractions of the reciprocal vectors.

    A solution's arrays run over the mesh, with k·a over `momenta` for each primitive vector a.

    >>> lattice = bj.Lattice({(1, 0): -1.0, (0, 1): -0.5}, U=2.0, beta=1.0, L=(5, 4))
    >>> print(lattice.dispersion.shape, lattice.dispersion.min())
    (5, 4) -3.0
    """

    table: tuple[Array, ...]  # h_R for each shell. A named lattice has t and tp in its place
    file_warnings: tuple[str, ...] = eqx.field(static=True)  # from reading a Wannier90 file

    parameters: ClassVar[tuple[str, ...]] = ("U", "beta", "dmu", "density")
    flags: ClassVar[tuple[str, ...]] = (*parameters, "L", "hoppings", "orbital")

    def __init__(
        self,
        hoppings: Mapping[Any, Any],
        U: ArrayLike,
        beta: ArrayLike = 1.0,
        L: Mesh = 16,
        *,
        dmu: ArrayLike | None = None,
        density: ArrayLike | None = None,
        vectors: ArrayLike | None = None,
        path: Any = None,
    ) -> None:
        geometry, self.table = tables.geometry_and_amplitudes(hoppings, vectors, path)
        self._set_common_fields(geometry, U, beta, L, dmu, density)

    def _set_common_fields(
        self,
        geometry: Geometry,
        U: ArrayLike,
        beta: ArrayLike,
        L: Mesh,
        dmu: ArrayLike | None,
        density: ArrayLike | None,
    ) -> None:
        require_one_filling(dmu, density)
        self.grows = isinstance(L, str) and L == "auto"
        self.geometry = geometry
        self.shape = tables.mesh_of(_FIRST_L if self.grows else L, geometry.dimension)
        self.U, self.beta = parameter("U", U), parameter("beta", beta)
        self.file_warnings = ()
        self.dmu = None if dmu is None else parameter("dmu", dmu)
        self.density = None if density is None else parameter("density", density)

    @staticmethod
    def chain(
        U: ArrayLike, beta: ArrayLike = 1.0, L: Mesh = 16, t: ArrayLike = 1.0, tp: ArrayLike = 0.0, **filling: ArrayLike
    ) -> "Lattice":
        """ε_k = −2t cos k − 2 tp cos 2k"""
        return Chain.from_flags(U=U, beta=beta, L=L, t=t, tp=tp, **filling)

    @staticmethod
    def triangular(
        U: ArrayLike, beta: ArrayLike = 1.0, L: Mesh = 12, t: ArrayLike = 1.0, tp: ArrayLike = 0.0, **filling: ArrayLike
    ) -> "Lattice":
        """ε_k = −2t (cos k₁ + cos k₂ + cos(k₁ − k₂)), and likewise with tp for the six next neighbours."""
        return TriangularLattice.from_flags(U=U, beta=beta, L=L, t=t, tp=tp, **filling)

    @staticmethod
    def cubic(
        U: ArrayLike, beta: ArrayLike = 1.0, L: Mesh = 8, t: ArrayLike = 1.0, tp: ArrayLike = 0.0, **filling: ArrayLike
    ) -> "Lattice":
        """ε_k = −2t (cos kx + cos ky + cos kz), and likewise with tp for the twelve next neighbours."""
        return CubicLattice.from_flags(U=U, beta=beta, L=L, t=t, tp=tp, **filling)

    @staticmethod
    def from_wannier90(
        file: str | os.PathLike,
        U: ArrayLike,
        beta: ArrayLike = 1.0,
        L: Mesh = 16,
        orbital: int | None = None,
        **options: Any,
    ) -> "Lattice":
        """Read one band from Wannier90's `_hr.dat` or `_tb.dat`.

        orbital: which of several to take, counted from 1 as in the file. `options` are those of `Lattice`.

        The on-site energy is left out, so dmu is measured from it. An axis without hopping is left out too.
        """
        read = read_hoppings(file, orbital)
        if np.shape(L) == (3,):
            L = [np.asarray(L)[axis] for axis in read.axes]
        if options.get("vectors") is None:
            options["vectors"] = read.vectors
        if np.shape(options["vectors"]) == (3, 3) and len(read.axes) < 3:
            options["vectors"] = tables.in_their_span(np.asarray(options["vectors"], float)[read.axes])
        warn(read.notes + read.warnings)
        return Lattice(read.table, U, beta, L, **options).with_fields(file_warnings=tuple(read.warnings))

    def shell_amplitudes(self) -> Sequence[Array]:
        return self.table

    @property
    def hoppings(self) -> dict[tuple[int, ...], Array]:
        """h_R at every R, −R included."""
        return {R: h for shell, h in zip(self.geometry.shells, self.shell_amplitudes(), strict=True) for R in shell}

    def replace(self, **parameters: Any) -> Self:
        """Return the lattice with other parameters. In a table, hoppings={R: h} changes R and its symmetric images."""
        if not self.table or "hoppings" not in parameters:
            return super().replace(**parameters)
        table = tables.replaced_amplitudes(self.geometry, self.table, parameters.pop("hoppings"))
        return super().replace(**parameters).with_fields(table=table)

    def warnings(self, with_vertex: bool = False) -> list[str]:
        return list(self.file_warnings)

    def stored(self, grid: Grid) -> Stored:
        geometry = self.geometry
        return super().stored(grid) | {
            "L": np.array(self.shape),
            "R": np.array([shell[0] for shell in geometry.shells]),
            "hoppings": np.array(self.table),
            "group": np.array(geometry.group),
            "vectors": self.vectors,
            "path": {"names": [name for name, _ in self.path], "points": np.array([point for _, point in self.path])},
            "remarks": list(self.file_warnings),
        }

    @classmethod
    def from_stored(cls, stored: Stored) -> Self:
        """Rebuild the lattice with its saved point group, since the irreducible momenta depend on that group."""
        path = tuple(zip(stored["path"]["names"], nested(stored["path"]["points"]), strict=True))
        geometry = Geometry.of(nested(stored["R"]), stored["group"], stored["vectors"], path)
        numbers = {name: stored[name] for name in (*cls.parameters, "L") if name in stored}
        lattice = cls(dict(zip(nested(stored["R"]), stored["hoppings"], strict=True)), **numbers)
        table = tuple(parameter("a hopping", each) for each in stored["hoppings"])
        return lattice.with_fields(geometry=geometry, table=table, file_warnings=tuple(stored["remarks"]))

    @classmethod
    def from_flags(cls, **flags: Any) -> "Lattice":
        if (hoppings := flags.pop("hoppings", None)) is None:
            raise InputError("this lattice needs --hoppings FILE")
        if not isinstance(hoppings, Mapping):
            return cls.from_wannier90(hoppings, **flags)
        if "orbital" in flags:
            raise InputError("--orbital goes with --hoppings FILE")
        return cls(hoppings, **flags)

    def _arguments(self) -> list[str]:
        arguments = [argument for argument in super()._arguments() if argument != "tpp=0"]
        if not self.table:
            return arguments
        hops = [f"{R}: {h:g}" for R, h in self.hoppings.items() if (0,) * len(R) < R]  # −R is implied
        return ["{" + ", ".join(hops[:6]) + ", …" * (len(hops) > 6) + "}", *arguments]


class NamedLattice(Lattice):
    """A lattice of a standard geometry, with the hoppings −t to nearest neighbours and −tp to the next ones."""

    t: Array
    tp: Array

    parameters: ClassVar[tuple[str, ...]] = ("U", "beta", "t", "tp", "dmu", "density")
    flags: ClassVar[tuple[str, ...]] = (*parameters, "L")
    standard_geometry: ClassVar[Geometry]
    default_L: ClassVar[int]

    def __init__(
        self,
        U: ArrayLike,
        beta: ArrayLike = 1.0,
        L: Mesh | None = None,
        t: ArrayLike = 1.0,
        tp: ArrayLike = 0.0,
        *,
        dmu: ArrayLike | None = None,
        density: ArrayLike | None = None,
    ) -> None:
        self.table = ()
        self.t, self.tp = parameter("t", t), parameter("tp", tp)
        self._set_common_fields(self.standard_geometry, U, beta, self.default_L if L is None else L, dmu, density)

    def shell_amplitudes(self) -> Sequence[Array]:
        hoppings = (getattr(self, name) for name in ("t", "tp", "tpp") if name in self.parameters)
        return [-array_module(t).asarray(t) for t in hoppings]

    def stored(self, grid: Grid) -> Stored:
        return LatticeModel.stored(self, grid) | {"L": self.L if isinstance(self.L, int) else np.array(self.L)}

    @classmethod
    def from_stored(cls, stored: Stored) -> Self:
        return cls(**{name: stored[name] for name in cls.flags if name in stored})

    @classmethod
    def from_flags(cls, **flags: Any) -> Self:
        return cls(**flags)


class Chain(NamedLattice):
    standard_geometry = tables.geometry_of_neighbours(nearest=[(1,)], further=[(2,)])
    default_L = 16


class TriangularLattice(NamedLattice):
    standard_geometry = tables.geometry_of_neighbours(nearest=[(1, 0), (0, 1), (1, -1)], further=[(1, 1)])
    default_L = 12


class CubicLattice(NamedLattice):
    standard_geometry = tables.geometry_of_neighbours(nearest=[(1, 0, 0), (0, 1, 0), (0, 0, 1)], further=[(1, 1, 0)])
    default_L = 8


class SquareLattice(NamedLattice):
    """The `Lattice` with ε_k = −2t (cos kx + cos ky) − 4 tp cos kx cos ky − 2 tpp (cos 2kx + cos 2ky).

    U, beta: the interaction and the inverse temperature.
    t, tp, tpp: the hopping to nearest neighbours, along diagonals, and over two sites.
    L: the even number of sites along each side. A solution's arrays run over (kx, ky), each over `momenta`.
        "auto" is 8, and lets `solve` enlarge it.
    dmu, density: give μ − U/2, or the density per spin. With neither, the density is that of the impurity which the
        problem takes as its vertex, or else dmu = 0.

    >>> lattice = bj.SquareLattice(U=2.0, beta=1.0, L=4, tp=-0.2, density=0.3)
    >>> bj.solve(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8))).self_energy.shape
    (4, 4, 16)
    """

    tpp: Array

    parameters: ClassVar[tuple[str, ...]] = ("U", "beta", "t", "tp", "tpp", "dmu", "density")
    flags: ClassVar[tuple[str, ...]] = (*parameters, "L")
    standard_geometry = tables.geometry_of_neighbours(nearest=[(1, 0), (0, 1)], further=[(1, 1), (2, 0)])
    default_L = 16

    def __init__(
        self,
        U: ArrayLike,
        beta: ArrayLike = 1.0,
        L: Mesh = 16,
        t: ArrayLike = 1.0,
        tp: ArrayLike = 0.0,
        *,
        tpp: ArrayLike = 0.0,
        dmu: ArrayLike | None = None,
        density: ArrayLike | None = None,
    ) -> None:
        if not (isinstance(L, str) and L == "auto"):
            require_integer("L", L, 4)
            if cast(int, L) % 2:
                raise InputError(f"L must be even, so that the zone holds (π, π), not {L}. Lattice takes any mesh")
        self.tpp = parameter("tpp", tpp)
        super().__init__(U, beta, L, t, tp, dmu=dmu, density=density)

    def stored(self, grid: Grid) -> Stored:
        """Leave out a tpp of zero, so that the checkpoints of releases that had none still resume."""
        return {name: value for name, value in super().stored(grid).items() if name != "tpp" or value}
