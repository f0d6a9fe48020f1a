"""The honeycomb, bilayer, Lieb, kagome and Emery lattices. Each orbital is its own atom."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...brillouin.geometry import Vector
from ...runtime import InputError, is_traced, parameter
from . import matrix_tables, tables
from .cells import FILLINGS, Cell

Bonds = list[tuple[Vector, int, int, float]]  # R, a, b, and H_R[a, b] for a parameter of 1. The way back is implied

_COMMON = ("V", "beta", *FILLINGS)
_FLAGS = ("L", "hartree_fock")


class NamedCell(Cell):
    """A cell whose H is a sum of `terms`, each times a parameter. Its `table` has those terms as a first axis.

    A number for V acts on the bonds of the first term.
    """

    terms: ClassVar[dict[str, Bonds]]
    defaults: ClassVar[dict[str, float]]
    default_L: ClassVar[int] = 16

    def __init__(
        self, U: ArrayLike, beta: ArrayLike = 1.0, L: tables.Mesh | None = None, V: Any = None, **options: Any
    ) -> None:
        numbers = {name: parameter(name, options.pop(name, default)) for name, default in self.defaults.items()}
        each = [self._matrices_of(bonds) for bonds in self.terms.values()]
        generic = {R: sum(table.get(R, 0) / np.pi**rank for rank, table in enumerate(each)) for R in set().union(*each)}
        has_a_table = V is None or isinstance(V, Mapping)
        bonds = V if has_a_table else {R: np.abs(H) for R, H in each[0].items()}
        atoms = range(len(next(iter(each[0].values()))))
        super().__init__(generic, U, beta, L or self.default_L, atoms=atoms, V=bonds, **options)
        self.table = np.array([matrix_tables.stacked(table, self.R) for table in each], complex)  # type: ignore[assignment]
        for name, value in (numbers | ({} if has_a_table else {"V": parameter("V", V)})).items():
            setattr(self, name, value)

    def _matrices_of(self, bonds: Bonds) -> dict[Vector, np.ndarray]:
        size, table = (
            1 + max(max(a, b) for each in self.terms.values() for _, a, b, _ in each),
            dict[Vector, np.ndarray](),
        )
        for R, a, b, amplitude in bonds:
            for vector, entry in ((R, (a, b)), (tables.opposite(R), (b, a))):
                table.setdefault(vector, np.zeros((size, size)))[entry] = amplitude
        return table

    def _amplitudes(self) -> list[Array]:
        return [getattr(self, name) for name in self.terms]

    @property
    def matrices(self) -> Array:
        return self._xp.tensordot(self._xp.stack(self._amplitudes()), self.table, 1)

    def _name(self) -> str:
        return f"Lattice.{type(self).__name__.lower()}"

    def _structure(self) -> list[str]:
        return []

    @classmethod
    def from_flags(cls, **flags: Any) -> Cell:
        return cls(**flags)

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Any:
        return super().from_stored(stored).with_fields(J=parameter("J", 0.0))


def _all_equal(*bonds: tuple[int, int, Sequence[Vector]]) -> Bonds:
    return [(R, a, b, -1.0) for a, b, vectors in bonds for R in vectors]


_AXES: list[Vector] = [(1, 0), (0, 1)]
_TO_THE_EDGES = (0, 1, [(0, 0), (-1, 0)]), (0, 2, [(0, 0), (0, -1)])  # of orbitals at a₁/2 and a₂/2


class Honeycomb(NamedCell):
    t: Array
    tp: Array

    terms = {
        "t": _all_equal((0, 1, [(0, 0), (-1, 0), (0, -1)])),
        "tp": _all_equal(*((a, a, [*_AXES, (1, -1)]) for a in (0, 1))),
    }
    defaults = {"t": 1.0, "tp": 0.0}
    parameters = ("U", *defaults, *_COMMON)
    flags = (*parameters, *_FLAGS)
    default_L = 12


class Bilayer(NamedCell):
    t: Array
    tp: Array
    t_perp: Array

    terms = {
        "t": _all_equal((0, 0, _AXES), (1, 1, _AXES)),
        "tp": _all_equal(*((a, a, [(1, 1), (1, -1)]) for a in (0, 1))),
        "t_perp": _all_equal((0, 1, [(0, 0)])),
    }
    defaults = {"t": 1.0, "tp": 0.0, "t_perp": 1.0}
    parameters = ("U", *defaults, *_COMMON)
    flags = (*parameters, *_FLAGS)


class Lieb(NamedCell):
    t: Array

    terms = {"t": _all_equal(*_TO_THE_EDGES)}
    defaults = {"t": 1.0}
    parameters = ("U", *defaults, *_COMMON)
    flags = (*parameters, *_FLAGS)


class Kagome(NamedCell):
    t: Array

    terms = {"t": _all_equal(*_TO_THE_EDGES, (1, 2, [(0, 0), (1, -1)]))}
    defaults = {"t": 1.0}
    parameters = ("U", *defaults, *_COMMON)
    flags = (*parameters, *_FLAGS)
    default_L = 12


class Emery(NamedCell):
    """The orbitals are d, p_x and p_y, filled with electrons. The p level is zero, and ε_d = delta − U + U_p."""

    U_p: Array
    t_pd: Array
    t_pp: Array
    delta: Array

    terms = {
        "t_pd": [((0, 0), 0, 1, 1.0), ((-1, 0), 0, 1, -1.0), ((0, 0), 0, 2, -1.0), ((0, -1), 0, 2, 1.0)],
        "t_pp": [((0, 0), 1, 2, -1.0), ((1, 0), 1, 2, 1.0), ((0, -1), 1, 2, 1.0), ((1, -1), 1, 2, -1.0)],
        "delta": [((0, 0), 0, 0, 1.0)],
    }
    defaults = {"U_p": 0.0, "t_pd": 1.3, "t_pp": 0.65, "delta": 3.6}
    parameters = ("U", *defaults, *_COMMON)
    flags = (*parameters, *_FLAGS)

    def _checked(self, name: str, value: Any) -> Array:
        if name == "U" and np.ndim(value):
            raise InputError("the Emery lattice has one U, on its d orbital; U_p is that of the others")
        return super()._checked(name, value)

    def _amplitudes(self) -> list[Array]:
        U, U_p, delta = map(self._xp.asarray, (self.U, self.U_p, self.delta))
        return [self.t_pd, self.t_pp, delta - U + U_p]

    @property
    def has_one_U(self) -> bool:
        return False

    @property
    def interactions(self) -> Array:
        return self._xp.stack([self.U, self.U_p, self.U_p])

    @property
    def free_sites(self) -> list[bool]:
        return [not is_traced(U) and bool(U == 0) for U in (self.U, self.U_p, self.U_p)]
