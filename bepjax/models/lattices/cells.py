"""A lattice whose cell has several orbitals, or complex hoppings, or an interaction V between atoms."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...brillouin.cell_mesh import CellMesh, cell_mesh_of, pairs_of
from ...brillouin.geometry import Geometry, Vector, nested, small_vectors
from ...brillouin.space_group import Operation, SpaceGroup, levels_among
from ...matsubara.grid import Grid
from ...runtime import (
    InputError,
    Scalar,
    array_module,
    constant,
    hermitian_eigenvalues,
    if_readable,
    is_traced,
    parameter,
)
from ..base import Model, Stored
from . import matrix_tables, tables
from .base import LatticeModel

FILLINGS = "dmu", "mu", "density", "electrons"


class Cell(LatticeModel):
    """What `Lattice` returns for matrices, for complex hoppings and with V. The arguments are those of `Lattice`.

    H = Σ_k H_ab(k) c†_a c_b + Kanamori's interaction on each atom + ½ Σ V_R,ab n_0a n_Rb − μN.
    """

    J: Array
    V: Array | None  # the largest entry of its table
    mu: Array | None
    electrons: Array | None
    table: Array  # H_R over (R, a, b)
    V_table: Array | None  # V_R in units of V
    R: tuple[Vector, ...] = eqx.field(static=True)
    atoms: Vector = eqx.field(static=True)
    symmetry: SpaceGroup = eqx.field(static=True)
    hartree_fock: bool = eqx.field(static=True)

    parameters: ClassVar[tuple[str, ...]] = ("U", "J", "V", "beta", *FILLINGS)
    flags: ClassVar[tuple[str, ...]] = ()
    is_cell: ClassVar[bool] = True

    def __init__(
        self,
        hoppings: Mapping[Any, Any],
        U: ArrayLike,
        beta: ArrayLike = 1.0,
        L: tables.Mesh = 16,
        *,
        atoms: Sequence | None = None,
        J: ArrayLike = 0.0,
        V: Mapping[Any, Any] | None = None,
        hartree_fock: bool = True,
        vectors: ArrayLike | None = None,
        path: Any = None,
        **filling: ArrayLike | None,
    ) -> None:
        table = matrix_tables.checked_hoppings(hoppings)
        dimension, orbitals = (len(each) for each in next(iter(table.items())))
        self.atoms = matrix_tables.checked_atoms(atoms, orbitals)
        largest, bonds = (None, {}) if V is None else matrix_tables.checked_V(V, self.atoms, dimension)
        self.R = tuple(sorted({(0,) * dimension, *table, *bonds}))
        self.table = matrix_tables.stacked(table, self.R)
        self.V, self.V_table = (
            (parameter("V", largest), matrix_tables.stacked(bonds, self.R)) if bonds else (None, None)
        )
        self.U, self.J, self.beta = self._checked("U", U), self._checked("J", J), parameter("beta", beta)
        *bands, self.symmetry = matrix_tables.symmetry_of(
            np.array(self.R), self.table, self.V_table, self.U, self.atoms
        )
        self.geometry = matrix_tables.geometry_of(*bands, self.symmetry, vectors, path)  # type: ignore[call-arg, arg-type]
        self.shape, self.grows = tables.mesh_of(L, dimension), tables.is_automatic(L)
        self.hartree_fock, self.file_warnings = bool(hartree_fock), ()
        if unknown := set(filling) - set(FILLINGS):
            raise InputError(f"a lattice has no argument {min(unknown)!r}")
        self.dmu, self.mu, self.density, self.electrons = self._one_filling(filling).values()

    def _one_filling(self, given: Mapping[str, Any]) -> dict[str, Any]:
        named = [name for name in FILLINGS if given.get(name) is not None]
        if len(named) > 1:
            raise InputError(f"give {named[0]} or {named[1]}, not both")
        return {name: self._checked(name, given[name]) if name in named else None for name in FILLINGS}

    def _checked(self, name: str, value: Any) -> Array:
        if name == "U" and array_module(value).ndim(array_module(value).asarray(value)) == 1:
            if len(value) != self.orbitals:
                raise InputError(
                    f"U must be one number, or one for each of the {self.orbitals} orbital(s), not {value!r}"
                )
            each = [parameter("U", own) for own in value]
            return array_module(each).stack(each)
        if name == "dmu" and not self.has_dmu:
            raise InputError(
                "give the filling as electrons, density or mu. dmu = μ − U/2 serves only where each orbital is its own "
                "atom with the same U, the mean field acts, and there is no V"
            )
        if name == "V" and self.V_table is None:
            raise InputError("this lattice has no V; build it with a table of V, which may be zero")
        checked = parameter(name, value)
        if name == "J" and len(set(self.atoms)) == self.orbitals and if_readable(bool, checked):
            raise InputError("J acts between the orbitals of one atom, and here each atom has only one")
        if name == "electrons" and if_readable(lambda own: not 0 < own < 2 * self.orbitals, checked):
            raise InputError(
                f"{self.orbitals} orbital(s) hold between 0 and {2 * self.orbitals} electrons in a cell, not {value}"
            )
        return checked

    @property
    def orbitals(self) -> int:
        return len(self.atoms)

    @property
    def mesh(self) -> CellMesh:
        return cell_mesh_of(self.zone, self.atoms, self.symmetry)

    @property
    def matrices(self) -> Array:
        """H_R over (R, a, b)."""
        return self.table

    @property
    def hoppings(self) -> dict[Vector, Array]:
        """H_R at every R, −R included."""
        return dict(zip(self.R, self.matrices, strict=True))

    @property
    def levels(self) -> Array:
        return self._xp.diag(self.matrices[len(self.R) // 2]).real

    @property
    def off_site(self) -> Array:
        """H_R without the levels."""
        return self.matrices * ~levels_among(np.array(self.R), self.orbitals)

    @property
    def free_sites(self) -> list[bool]:
        """Whether each orbital has U = 0, and no derivative in it."""
        return [False] * self.orbitals if is_traced(self.U) else (np.asarray(self.interactions) == 0).tolist()

    @property
    def beyond_hubbard(self) -> str | None:
        """Name what the interaction has besides U n↑n↓ on each site."""
        if len(set(self.atoms)) < self.orbitals:
            return "several orbitals on one atom"
        return None if self.V is None else "an interaction V between atoms"

    def at_level(self, level: Scalar) -> Self:
        return self.with_fields(**dict.fromkeys(FILLINGS) | {"mu": level})

    @property
    def _xp(self) -> Any:
        return array_module(self)

    def kanamori(self) -> tuple[Array, Array]:
        """Return v_abcd and v_abdc over the pairs (ac) and (bd).

        On one atom v_aaaa = U_a, v_abab = U′ = (U_a + U_b)/2 − 2J, and v_abba = v_aabb = J.
        """
        first, second = np.transpose(pairs_of(self.atoms))
        a, c, U, J = first[:, None], second[:, None], self.interactions, self._xp.asarray(self.J)
        same_atom = np.array(self.atoms)[a] == np.array(self.atoms)[first]

        def v(b: np.ndarray, c: np.ndarray, d: np.ndarray) -> Array:
            hund = 1.0 * (a != b) * (a == d) * (b == c) + (a == b) * (c == d) * (a != c)
            return same_atom * ((a == c) * (b == d) * ((U[a] + U[b]) / 2 - 2 * J * (a != b)) + J * hund)

        return v(first, c, second), v(first, second, c)

    @property
    def bonds(self) -> Array | None:
        """V_R over (R, a, b)."""
        return None if self.V is None else self._xp.asarray(self.V) * self.V_table

    @property
    def half_filled_field(self) -> Array:
        """The mean field on each orbital, if all are half filled."""
        (direct, exchange), at = self.kanamori(), self.mesh.among_the_pairs
        field = (direct - exchange / 2)[at][:, at].sum(axis=1)
        return self.hartree_fock * (field + (0 if self.bonds is None else self.bonds.sum(axis=(0, 2))))

    @property
    def has_one_U(self) -> bool:
        return not self.U.ndim

    @property
    def has_dmu(self) -> bool:
        return len(set(self.atoms)) == self.orbitals and self.has_one_U and self.V is None and self.hartree_fock

    @property
    def is_filled(self) -> bool:
        return any(getattr(self, name) is not None for name in FILLINGS)

    @property
    def held_density(self) -> Array | None:
        return self.density if self.electrons is None else self._xp.asarray(self.electrons) / (2 * self.orbitals)

    @property
    def first_mu(self) -> Array:
        """The chemical potential; or, if the filling is held, the mean level, from which it is searched for."""
        xp = self._xp
        if self.mu is not None:
            return self.mu
        if self.held_density is None:
            return xp.asarray(self.U) / 2 + (0 if self.dmu is None else xp.asarray(self.dmu))
        return xp.mean(self.levels + self.half_filled_field)

    def hamiltonian_at(self, k: np.ndarray) -> Array:
        """H(k) over (the momenta…, a, b), at any momenta k·a, whose components are the last axis of `k`."""
        return self._xp.tensordot(np.exp(1j * np.dot(k, np.transpose(self.R))), self.matrices, 1)

    def dispersion_at(self, k: np.ndarray) -> np.ndarray:
        """The bands over (the momenta…, band), in rising order. One band has no such axis."""
        H = self.hamiltonian_at(k)
        return H[..., 0, 0].real if self.orbitals == 1 else self._xp.linalg.eigvalsh(H)  # type: ignore[return-value]

    @property
    def dispersion(self) -> Array:
        """The bands over the mesh."""
        return cast(Array, self.dispersion_at(self.zone.k)[self.zone.representative])

    def shell_amplitudes(self) -> Sequence[Array]:
        """Return the largest hopping alone, which sets the unit of energy."""
        return [abs(constant(self).off_site).max()]

    def hopping_scale(self) -> float:
        """Return that of the orbital with the strongest hoppings."""
        sizes = np.abs(np.asarray(self.off_site))
        return float(np.sum(sizes * (sizes / (sizes.max() or 1)) ** 3, axis=(0, 2)).max()) / 4

    def hopping_axes(self) -> list[int]:
        return np.flatnonzero(np.any(np.array(self.R)[np.any(self.matrices, axis=(1, 2))], axis=0)).tolist()

    def largest_energy(self) -> Scalar:
        """Return the distance from μ to the last level, plus a quarter of the interaction. A held μ is estimated."""
        xp, beta = self._xp, self._xp.asarray(self.beta)
        H = self.hamiltonian_at(small_vectors(len(self.shape), 3) * np.pi / 3) + xp.diag(self.half_filled_field)
        levels = np.linalg.eigvalsh(H) if xp is np else hermitian_eigenvalues(H)
        spread = xp.abs(self.interactions).max() / 4 + (
            0 if self.bonds is None else xp.abs(self.bonds).sum(axis=(0, 2)).max() / 4
        )
        if (n := self.held_density) is None:
            return xp.abs(levels - xp.asarray(self.first_mu)).max() + spread
        return (
            xp.abs(levels - xp.quantile(levels, xp.asarray(n))).max()
            + spread
            + xp.abs(xp.log(1 / xp.asarray(n) - 1)) / beta
        )

    def unit(self, name: str) -> Scalar:
        return np.asarray(0.1) if name == "electrons" else super().unit(name)

    def value(self, name: str) -> Array:
        if name == "U" and self.U.ndim:
            raise InputError("this lattice has a U for each orbital, so U is not one parameter; use replace(U=[…])")
        return super().value(name)

    def replace(self, **parameters: Any) -> Self:
        """Return the lattice with other parameters. A new filling clears the old one.

        hoppings={R: H} and V={R: V} change R and −R alone. A number for V scales its table to that largest entry.
        """
        filling = {name: parameters.pop(name) for name in FILLINGS if name in parameters}
        is_table = {
            name: name == "hoppings" or isinstance(x, Mapping | list | tuple) or np.ndim(x)
            for name, x in parameters.items()
        }
        rebuilt = {name: parameters.pop(name) for name in ("hoppings", "V", "U") if is_table.get(name)}
        lattice = Model.replace(self, **parameters)
        lattice = lattice.with_fields(**lattice._one_filling(filling)) if filling else lattice
        return cast(Self, lattice._rebuilt(rebuilt)) if rebuilt else lattice

    def _rebuilt(self, changes: dict[str, Any]) -> "Cell":
        """Return the lattice with other tables, and with the symmetry that those have."""
        own = {
            name: getattr(self, name) for name in ("beta", "atoms", "J", "hartree_fock", "vectors", "path", *FILLINGS)
        }
        own["U"] = changes.get("U", self.U if self.has_one_U else self.interactions)
        own["V"] = None if self.bonds is None else dict(zip(self.R, self.bonds, strict=True))
        own["hoppings"] = self.hoppings
        for name in {"hoppings", "V"} & set(changes):
            new = tables.by_vector(name, changes[name])
            own[name] = {R: X for R, X in (own[name] or {}).items() if tables.opposite(R) not in new} | new
        return Cell(L=self.shape, **own).with_fields(grows=self.grows, file_warnings=self.file_warnings)

    def stored(self, grid: Grid) -> Stored:
        """Store the symmetry too, since the irreducible momenta depend on it."""
        groups = zip(SpaceGroup._fields, self.symmetry, strict=True)
        symmetry = {
            name: dict(zip(Operation._fields, map(np.array, zip(*each, strict=True)), strict=False))
            for name, each in groups
        }
        arrays = {name: np.array(getattr(self, name)) for name in ("R", "atoms", "table")}
        return (
            super().stored(grid)
            | self._stored_geometry()
            | arrays
            | symmetry
            | {"V_table": self.V_table, "hartree_fock": self.hartree_fock}
        )

    @classmethod
    def from_stored(cls, stored: Stored) -> Self:
        def operations(name: str) -> tuple[Operation, ...]:
            fields = (nested(stored[name][field]) for field in Operation._fields if stored.get(name))
            return tuple(Operation(*each) for each in zip(*fields, strict=True))

        symmetry = SpaceGroup(*map(operations, SpaceGroup._fields))
        path = tuple(zip(stored["path"]["names"], nested(stored["path"]["points"]), strict=True))
        return object.__new__(cls).with_fields(
            **{name: None if stored.get(name) is None else jnp.asarray(stored[name]) for name in cls.parameters},
            **{name: nested(stored[name]) for name in ("R", "atoms")},
            **{name: stored.get(name) for name in ("table", "V_table", "hartree_fock")},
            geometry=Geometry((), tuple(each.S for each in symmetry.operations), nested(stored["vectors"]), path),
            symmetry=symmetry,
            shape=nested(stored["L"]),
            grows=False,
            file_warnings=tuple(stored["remarks"]),
        )

    def __repr__(self) -> str:
        if is_traced(self) or self.beta.ndim:
            return f"{type(self).__name__} (traced)"
        values = {name: np.asarray(getattr(self, name)) for name in self.parameters if getattr(self, name) is not None}
        shown = [f"{name}={f'{x:g}' if not x.ndim else x.tolist()}" for name, x in values.items() if name != "J" or x]
        return self._name() + f"({', '.join([*self._structure(), *shown, f'L={self.L}'])})"

    def _name(self) -> str:
        return "Lattice"

    def _structure(self) -> list[str]:
        return [f"{len(self.R)} matrices", f"atoms={[*self.atoms]}", *["hartree_fock=False"] * (not self.hartree_fock)]
