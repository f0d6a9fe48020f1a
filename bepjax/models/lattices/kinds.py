"""A lattice from its table of hoppings, and those that have names."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jax import Array

from ...brillouin.geometry import Geometry, nested
from ...checks import InputError, is_traced, parameter, require_integer
from ...equations.settings import Settings
from ...warning import warn
from . import tables
from .base import LatticeModel, require_one_filling
from .wannier import read_hoppings

_FIRST_L = 8


class Lattice(LatticeModel):
    """The Hubbard model with ε_k = Σ_R h_R exp(ikR), in one, two or three dimensions.

    hoppings: maps R, as whole multiples of the primitive vectors, to a real h_R. −R is implied.
    U, beta: the interaction and the inverse temperature.
    L: the sites along each axis, as one number or a tuple. "auto" is 8, and lets `solve` enlarge it.
    dmu, density: give μ − U/2, or the density per spin. With neither, the density is that of the impurity which the
        problem takes as its vertex, or else dmu = 0.
    vectors: the primitive vectors, as rows. By default space is as symmetric as the hoppings are.
    path: for plots, pairs of a name and a momentum in fractions of the reciprocal vectors.

    A solution's arrays run over the mesh, with k·a over `momenta` for each primitive vector a.

    >>> lattice = bj.Lattice({(1, 0): -1.0, (0, 1): -0.5}, U=2.0, beta=1.0, L=(5, 4))
    >>> print(lattice.dispersion.shape, lattice.dispersion.min())
    (5, 4) -3.0
    """

    table: tuple[Array, ...]
    remarks: tuple[str, ...] = eqx.field(static=True)

    parameters: ClassVar[tuple[str, ...]] = ("U", "beta", "dmu", "density")
    flags: ClassVar[tuple[str, ...]] = (*parameters, "L", "hoppings", "orbital")

    def __init__(
        self,
        hoppings: Mapping[Any, Any],
        U: Any,
        beta: Any = 1.0,
        L: Any = 16,
        *,
        dmu: Any = None,
        density: Any = None,
        vectors: Any = None,
        path: Any = None,
    ) -> None:
        geometry, self.table = tables.geometry_and_amplitudes(hoppings, vectors, path)
        self._set(geometry, U, beta, L, dmu, density)

    def _set(self, geometry: Geometry, U: Any, beta: Any, L: Any, dmu: Any, density: Any) -> None:
        require_one_filling(dmu, density)
        self.grows = isinstance(L, str) and L == "auto"
        self.geometry, self.shape = geometry, tables.mesh_of(_FIRST_L if self.grows else L, geometry.dimension)
        self.U, self.beta, self.switch, self.remarks = parameter("U", U), parameter("beta", beta), np.ones(()), ()
        self.dmu = None if dmu is None else parameter("dmu", dmu)
        self.density = None if density is None else parameter("density", density)

    @staticmethod
    def chain(U: Any, beta: Any = 1.0, L: Any = 16, t: Any = 1.0, tp: Any = 0.0, **filling: Any) -> "Lattice":
        """ε_k = −2t cos k − 2 tp cos 2k"""
        return Chain(U, beta, L, t, tp, **filling)

    @staticmethod
    def triangular(U: Any, beta: Any = 1.0, L: Any = 12, t: Any = 1.0, tp: Any = 0.0, **filling: Any) -> "Lattice":
        """ε_k = −2t (cos k₁ + cos k₂ + cos(k₁ − k₂)), and likewise with tp for the six next neighbours."""
        return TriangularLattice(U, beta, L, t, tp, **filling)

    @staticmethod
    def cubic(U: Any, beta: Any = 1.0, L: Any = 8, t: Any = 1.0, tp: Any = 0.0, **filling: Any) -> "Lattice":
        """ε_k = −2t (cos kx + cos ky + cos kz), and likewise with tp for the twelve next neighbours."""
        return CubicLattice(U, beta, L, t, tp, **filling)

    @staticmethod
    def from_wannier90(
        file: str | os.PathLike, U: Any, beta: Any = 1.0, L: Any = 16, orbital: int | None = None, **options: Any
    ) -> "Lattice":
        """From a `_hr.dat` file, without its on-site energy, and without the axes along which nothing hops.

        orbital: which of several to take, counted from 1 as in the file. `options` are those of `Lattice`.
        """
        hoppings, axes, remarks = read_hoppings(file, orbital)
        L = [L[axis] for axis in axes] if np.shape(L) == (3,) else L
        if (vectors := options.get("vectors")) is not None and np.shape(vectors) == (3, 3) and len(axes) < 3:
            options["vectors"] = tables.in_their_own_space(np.asarray(vectors, float)[axes])
        warn(remarks)
        return Lattice(hoppings, U, beta, L, **options)._with({"remarks": tuple(remarks)})

    def _amplitudes(self) -> Sequence[Array]:
        return self.table

    @property
    def hoppings(self) -> dict[tuple[int, ...], Array]:
        """h_R at every R, −R included."""
        return {R: h for shell, h in zip(self.geometry.shells, self._amplitudes(), strict=True) for R in shell}

    def replace(self, **parameters: Any) -> Self:
        """The same lattice with other parameters. In a table, hoppings={R: h} changes R together with its images."""
        if not self.table or "hoppings" not in parameters:
            return super().replace(**parameters)
        table = tables.changed(self.geometry, self.table, parameters.pop("hoppings"))
        return super().replace(**parameters)._with({"table": table})

    def doubts(self, settings: Settings) -> list[str]:
        return [*self.remarks, *super().doubts(settings)]

    def stored(self, settings: Settings) -> dict[str, Any]:
        geometry = self.geometry
        return super().stored(settings) | {
            "L": np.array(self.shape),
            "R": np.array([shell[0] for shell in geometry.shells]),
            "hoppings": np.array(self.table),
            "group": np.array(geometry.group),
            "vectors": self.vectors,
            "path": {"names": [name for name, _ in self.path], "points": np.array([point for _, point in self.path])},
            "remarks": list(self.remarks),
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        """With the group that it had, since the irreducible momenta depend on that."""
        path = tuple(zip(stored["path"]["names"], nested(stored["path"]["points"]), strict=True))
        geometry = Geometry.of(nested(stored["R"]), stored["group"], stored["vectors"], path)
        numbers = {name: stored[name] for name in (*cls.parameters, "L") if name in stored}
        lattice = cls(dict(zip(nested(stored["R"]), stored["hoppings"], strict=True)), **numbers)
        table = tuple(parameter("a hopping", each) for each in stored["hoppings"])
        return lattice._with({"geometry": geometry, "table": table, "remarks": tuple(stored["remarks"])})

    @classmethod
    def from_flags(cls, **flags: Any) -> Any:
        if (hoppings := flags.pop("hoppings", None)) is None:
            raise InputError("this lattice needs --hoppings FILE")
        if not isinstance(hoppings, Mapping):
            return cls.from_wannier90(hoppings, **flags)
        if "orbital" in flags:
            raise InputError("--orbital goes with --hoppings FILE")
        return cls(hoppings, **flags)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.U, Array) or self.U.ndim:
            return eqx.Module.__repr__(self)
        shown = [name for name in self.parameters if getattr(self, name) is not None and (name != "tpp" or self.tpp)]  # type: ignore[attr-defined]
        parts = [f"{name}={getattr(self, name).item():g}" for name in shown]
        if self.table:
            first = [f"{shell[0]}: {h:g}" for shell, h in zip(self.geometry.shells[:3], self.table, strict=False)]
            parts.insert(0, "{" + ", ".join(first + ["…"] * (len(self.table) > 3)) + "}")
        return f"{type(self).__name__}({', '.join(parts)}, L={self.L})"


class _Named(Lattice):
    """It has the hoppings −t to nearest neighbours and −tp to the next."""

    t: Array
    tp: Array

    parameters: ClassVar[tuple[str, ...]] = ("U", "beta", "t", "tp", "dmu", "density")
    flags: ClassVar[tuple[str, ...]] = (*parameters, "L")
    usual: ClassVar[tuple[Geometry, int]]  # with the default L

    def __init__(
        self,
        U: Any,
        beta: Any = 1.0,
        L: Any = None,
        t: Any = 1.0,
        tp: Any = 0.0,
        *,
        dmu: Any = None,
        density: Any = None,
    ) -> None:
        self.table, self.t, self.tp = (), parameter("t", t), parameter("tp", tp)
        self._set(self.usual[0], U, beta, self.usual[1] if L is None else L, dmu, density)

    def _amplitudes(self) -> Sequence[Array]:
        return [tables.negative(getattr(self, name)) for name in ("t", "tp", "tpp") if name in self.parameters]

    def stored(self, settings: Settings) -> dict[str, Any]:
        return LatticeModel.stored(self, settings) | {"L": self.L if isinstance(self.L, int) else np.array(self.L)}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        return cls(**{name: stored[name] for name in cls.flags if name in stored})

    @classmethod
    def from_flags(cls, **flags: Any) -> Self:
        return cls(**flags)


class Chain(_Named):
    usual = tables.named([(1,)], [(2,)]), 16


class TriangularLattice(_Named):
    usual = tables.named([(1, 0), (0, 1), (1, -1)], [(1, 1)]), 12


class CubicLattice(_Named):
    usual = tables.named([(1, 0, 0), (0, 1, 0), (0, 0, 1)], [(1, 1, 0)]), 8


class SquareLattice(_Named):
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
    usual = tables.named([(1, 0), (0, 1)], [(1, 1), (2, 0)]), 16

    def __init__(
        self,
        U: Any,
        beta: Any = 1.0,
        L: Any = 16,
        t: Any = 1.0,
        tp: Any = 0.0,
        *,
        tpp: Any = 0.0,
        dmu: Any = None,
        density: Any = None,
    ) -> None:
        if not (isinstance(L, str) and L == "auto"):
            require_integer("L", L, 4)
            if L % 2:
                raise InputError(f"L must be even, so that the zone holds (π, π), not {L}. Lattice takes any mesh")
        self.tpp = parameter("tpp", tpp)
        super().__init__(U, beta, L, t, tp, dmu=dmu, density=density)

    def stored(self, settings: Settings) -> dict[str, Any]:
        """Without a tpp of zero, so that the checkpoints of releases that had none still resume."""
        return {name: value for name, value in super().stored(settings).items() if name != "tpp" or value}
