"""The lattice with any table of hoppings, and the chain and the square, triangular and cubic lattices."""

import inspect
import os
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...brillouin.geometry import Geometry, nested
from ...matsubara.grid import Grid
from ...runtime import InputError, array_module, is_traced, known, parameter, require_integer
from ...warning import warn
from ..base import Stored
from . import tables
from .base import LatticeModel
from .cells import FILLINGS, Cell
from .named_cells import Bilayer, Emery, Honeycomb, Kagome, Lieb
from .tables import Mesh
from .wannier.hoppings import read_hoppings

_OF_A_CELL = ("atoms", "J", "V", "hartree_fock")


class _OneBandOrCell(type(LatticeModel)):  # type: ignore[misc]
    """Lets the constructor of a lattice return a Cell, where one band with real hoppings and U is not enough."""

    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        given = inspect.signature(cls.__init__).bind(None, *arguments, **keywords).arguments  # type: ignore[misc]
        del given["self"]
        return cls._as_a_cell(**given) or super().__call__(**given)

    def __instancecheck__(cls, instance: object) -> bool:
        return type.__instancecheck__(cls, instance) or (cls is Lattice and isinstance(instance, Cell))


class Lattice(LatticeModel, metaclass=_OneBandOrCell):
    """The Hubbard model with H(k) = Σ_R H_R exp(ikR), in one, two or three dimensions.

    hoppings: maps R, as whole multiples of the primitive vectors, to a number or a matrix H_R. H_−R = H_R† is implied.
    U, beta: the interaction, which may be one number for each orbital, and the inverse temperature.
    L: the sites along each axis, as one number or a tuple. "auto" is 8, and lets `solve` enlarge it.
    dmu, mu, density, electrons: give μ − U/2, μ, the density per spin and orbital, or the electrons in a cell. With
        none, the density is that of the impurity which the problem takes as its vertex, or else dmu = 0.
    atoms, J: the atom of each orbital, and Hund's coupling. Orbitals of one atom interact by Kanamori's form.
    V: a table like the hoppings, for V n n between orbitals of different atoms.
    hartree_fock: whether the static mean field acts.
    vectors: the primitive vectors, as rows. By default every symmetry of the hoppings is a rotation or a reflection.
    path: for plots, pairs of a name and a momentum in fractions of the reciprocal vectors.

    A solution's arrays run over the mesh, with k·a over `momenta` for each primitive vector a.

    >>> lattice = bj.Lattice({(1, 0): -1.0, (0, 1): -0.5}, U=2.0, beta=1.0, L=(5, 4))
    >>> print(lattice.dispersion.shape, lattice.dispersion.min())
    (5, 4) -3.0
    """

    table: tuple[Array, ...]  # h_R for each shell. A named lattice has t and tp in its place

    parameters: ClassVar[tuple[str, ...]] = ("U", "beta", "dmu", "density")
    flags: ClassVar[tuple[str, ...]] = (
        *parameters,
        *_OF_A_CELL,
        "mu",
        "electrons",
        "L",
        "hoppings",
        "orbital",
        "spinors",
    )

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
        mu: ArrayLike | None = None,
        electrons: ArrayLike | None = None,
        atoms: Sequence | None = None,
        J: ArrayLike = 0.0,
        V: Mapping[Any, Any] | None = None,
        hartree_fock: bool = True,
    ) -> None:
        geometry, self.table = tables.geometry_and_amplitudes(hoppings, vectors, path)
        self._set_common_fields(geometry, U, beta, L, dmu=dmu, mu=mu, density=density, electrons=electrons)

    @classmethod
    def _as_a_cell(cls, **given: Any) -> Cell | None:
        def is_a_real_number(h: Any) -> bool:
            is_matrix = isinstance(h, list | tuple) or np.ndim(h)
            return not is_matrix and (not np.iscomplexobj(h) or not (is_traced(h) or np.imag(h)))

        is_plain = all(map(is_a_real_number, tables.by_vector("hoppings", given["hoppings"]).values()))
        is_plain &= given.get("V") is None and given.get("hartree_fock", True) and is_a_real_number(given["U"])
        return None if is_plain and np.size(given.get("atoms", 0)) == 1 and not known(given.get("J")) else Cell(**given)

    def _set_common_fields(self, geometry: Geometry, U: ArrayLike, beta: ArrayLike, L: Mesh, **filling: Any) -> None:
        """One band keeps μ as dmu, and its electrons as the density."""
        given = {name: parameter(name, value) for name, value in filling.items() if value is not None}
        if len(given) > 1:
            raise InputError("give {} or {}, not both".format(*given))
        if (electrons := known(given.get("electrons"))) is not None and not 0 < electrons < 2:
            raise InputError(f"one orbital holds between 0 and 2 electrons, not {electrons}")
        self.geometry, self.file_warnings = geometry, ()
        self.shape, self.grows = tables.mesh_of(L, geometry.dimension), tables.is_automatic(L)
        self.U, self.beta = parameter("U", U), parameter("beta", beta)
        self.dmu = given["mu"] - self.U / 2 if "mu" in given else given.get("dmu")
        self.density = given["electrons"] / 2 if "electrons" in given else given.get("density")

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
    def honeycomb(U: ArrayLike, beta: ArrayLike = 1.0, L: Mesh = 12, t: ArrayLike = 1.0, **options: Any) -> Cell:
        """Two sites, with −t between neighbours and −tp between the next. `options` are tp, V and a filling."""
        return Honeycomb.from_flags(U=U, beta=beta, L=L, t=t, **options)

    @staticmethod
    def bilayer(U: ArrayLike, beta: ArrayLike = 1.0, L: Mesh = 16, t: ArrayLike = 1.0, **options: Any) -> Cell:
        """Two square layers, joined by −t_perp. `options` are t_perp (1), tp, V and a filling."""
        return Bilayer.from_flags(U=U, beta=beta, L=L, t=t, **options)

    @staticmethod
    def lieb(U: ArrayLike, beta: ArrayLike = 1.0, L: Mesh = 16, t: ArrayLike = 1.0, **options: Any) -> Cell:
        """The corner of a square, and the middles of its two edges. `options` are V and a filling."""
        return Lieb.from_flags(U=U, beta=beta, L=L, t=t, **options)

    @staticmethod
    def kagome(U: ArrayLike, beta: ArrayLike = 1.0, L: Mesh = 12, t: ArrayLike = 1.0, **options: Any) -> Cell:
        """Three sites, with the flat band at 2t. `options` are V and a filling."""
        return Kagome.from_flags(U=U, beta=beta, L=L, t=t, **options)

    @staticmethod
    def emery(U: ArrayLike, beta: ArrayLike = 1.0, L: Mesh = 16, **options: Any) -> Cell:
        """The orbitals d, p_x and p_y of a cuprate, with U on d. Five electrons are one hole.

        `options` are t_pd (1.3), t_pp (0.65), U_p (0), V, a filling, and delta (3.6), which is the energy of a hole on
        p less that of one on d. So ε_d − ε_p = delta − U + U_p.
        """
        return Emery.from_flags(U=U, beta=beta, L=L, **options)

    @staticmethod
    def from_wannier90(
        file: str | os.PathLike,
        U: ArrayLike,
        beta: ArrayLike = 1.0,
        L: Mesh = 16,
        orbital: int | None = None,
        *,
        spinors: bool | None = None,
        **options: Any,
    ) -> "Lattice":
        """Read Wannier90's `_hr.dat` or `_tb.dat`, and the `_wsvec.dat`, `.win` and `_centres.xyz` beside it.

        orbital: take this one alone, counted from 1 as in the file. `options` are those of `Lattice`.
        spinors: False says that the orbitals have no spin, where the file alone leaves a doubt.

        An axis without hopping is left out. For one band so is the on-site energy, and dmu is measured from it.
        Several orbitals have hartree_fock=False by default, since their bands hold a mean field already.
        """
        read = read_hoppings(file, orbital, options.get("atoms"), spinors)
        if np.shape(L) == (3,):
            L = [np.asarray(L)[axis] for axis in read.axes]
        if options.get("vectors") is None:
            options["vectors"] = read.vectors
        if np.shape(options["vectors"]) == (3, 3) and len(read.axes) < 3:
            options["vectors"] = tables.in_their_span(np.asarray(options["vectors"], float)[read.axes])
        if read.atoms is not None:
            options = {"hartree_fock": False} | options | {"atoms": read.atoms}
        elif options.get("mu") is not None:
            options["mu"] -= read.level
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

    def stored(self, grid: Grid) -> Stored:
        shells = {"R": np.array([shell[0] for shell in self.geometry.shells]), "hoppings": np.array(self.table)}
        return super().stored(grid) | self._stored_geometry() | shells | {"group": np.array(self.geometry.group)}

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
        if "V" in flags:
            raise InputError("--V goes with a named lattice; for a table of hoppings, give V as a table in Python")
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
    flags: ClassVar[tuple[str, ...]] = (*parameters, "L", "mu", "electrons", "V")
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
        mu: ArrayLike | None = None,
        electrons: ArrayLike | None = None,
        V: ArrayLike | None = None,
    ) -> None:
        self.table = ()
        self.t, self.tp = parameter("t", t), parameter("tp", tp)
        filling = {"dmu": dmu, "mu": mu, "density": density, "electrons": electrons}
        self._set_common_fields(self.standard_geometry, U, beta, self.default_L if L is None else L, **filling)

    @classmethod
    def _as_a_cell(cls, V: ArrayLike | None = None, **given: Any) -> Cell | None:
        """V acts between nearest neighbours."""
        if V is None:
            return None
        filling = {name: given.pop(name, None) for name in FILLINGS}
        plain = cls(**given)
        bonds = dict.fromkeys(plain.geometry.shells[0], 1.0)
        shape: dict[str, Any] = {"L": given.get("L", plain.shape), "vectors": plain.vectors, "path": plain.path}
        return Cell(plain.hoppings, plain.U, plain.beta, V=bonds, **shape, **filling).replace(V=V)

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
    mu, electrons: the same as μ, or as the electrons on a site.
    V: the interaction between neighbours. The result is then a `Lattice` with a table of hoppings.

    >>> lattice = bj.SquareLattice(U=2.0, beta=1.0, L=4, tp=-0.2, density=0.3)
    >>> bj.solve(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8))).self_energy.shape
    (4, 4, 16)
    """

    tpp: Array

    parameters: ClassVar[tuple[str, ...]] = ("U", "beta", "t", "tp", "tpp", "dmu", "density")
    flags: ClassVar[tuple[str, ...]] = (*parameters, "L", "mu", "electrons", "V")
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
        mu: ArrayLike | None = None,
        electrons: ArrayLike | None = None,
        V: ArrayLike | None = None,
    ) -> None:
        if not tables.is_automatic(L):
            self.require_mesh(tables.mesh_of(L, 2))
        self.tpp = parameter("tpp", tpp)
        super().__init__(U, beta, L, t, tp, dmu=dmu, density=density, mu=mu, electrons=electrons)

    def require_mesh(self, shape: tuple[int, ...]) -> None:
        L, other = shape
        require_integer("L", L, 4)
        if other != L:
            raise InputError(f"a square lattice has equal sides, not {L} and {other}. Lattice takes any mesh")
        if L % 2:
            raise InputError(f"L must be even, so that the zone holds (π, π), not {L}. Lattice takes any mesh")

    def stored(self, grid: Grid) -> Stored:
        """Leave out a tpp of zero, so that the checkpoints of releases that had none still resume."""
        return {name: value for name, value in super().stored(grid).items() if name != "tpp" or value}
