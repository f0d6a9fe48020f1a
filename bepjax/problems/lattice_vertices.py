"""The vertices that a lattice takes from an impurity, which is the user's or the built-in DMFT's."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self, cast

import equinox as eqx
import numpy as np
from jax import Array

from ..baths import loop
from ..baths.exact import ExactSolution
from ..baths.medium import Sites
from ..brillouin.geometry import Vector
from ..equations.dual.sites import NEIGHBOUR_STEP, NEIGHBOURS
from ..equations.local.state import Iterated
from ..matsubara.grid import Grid
from ..models.base import Model, Stored
from ..models.dmft_bath import Bath, Embedding
from ..models.impurities.anderson import AndersonImpurity
from ..models.impurities.solved import SolvedModel
from ..models.impurities.tabulated import TableSizes, Tabulated, tables_around, tables_of
from ..models.lattices.base import LatticeModel
from ..models.lattices.cells import Cell
from ..models.lattices.site_kinds import FREE, kinds_of_sites
from ..models.registry import model_from, model_tree
from ..runtime import InputError, array_module, constant, is_traced, known
from ..runtime.callbacks import shape_of
from .vertices import Vertex


class FromImpurities(Vertex):
    """A vertex whose path switches the lattice on, from s = 0 to 1: a direct start can lie beyond the pole of W."""

    path_parameter: ClassVar[str] = "switch"

    @property
    def supplies_tails(self) -> bool:
        return True

    def kinds_in(self, lattice: Model) -> Vector:
        """Return the position of each site's impurity, or FREE."""
        return (0,)

    def impurities(self, lattice: LatticeModel, grid: Grid, iterated: Iterated) -> Sequence[SolvedModel]:
        """Return the impurity of each kind of site."""
        raise NotImplementedError

    def impurity(self, lattice: LatticeModel, grid: Grid, iterated: Iterated) -> SolvedModel:
        return self.impurities(lattice, grid, iterated)[0]

    def of_each_kind(self, lattice: LatticeModel) -> list[Array]:
        """Return the lattice's U on each kind of site."""
        kinds = self.kinds_in(lattice)
        return (
            [lattice.interactions[kinds.index(kind)] for kind in range(max(kinds) + 1)]
            if lattice.is_cell
            else [lattice.U]
        )


class GivenImpurity(FromImpurities):
    """Impurities that stay as they are, one for each kind of site. So the lattice must have their U and β."""

    models: tuple[SolvedModel, ...]
    kinds: Vector = eqx.field(static=True, default=(0,))

    name: ClassVar[str] = "impurity"

    @classmethod
    def on_the_sites_of(cls, lattice: LatticeModel, given: Sequence[SolvedModel | None]) -> Self:
        """Take one impurity for each kind of site, or one for each site with None where U = 0."""
        kinds = kinds_of_sites(lattice)
        if len(given) == max(kinds) + 1 and None not in given:
            return cls(tuple(cast(Sequence[SolvedModel], given)), kinds)
        if len(given) != len(kinds):
            sites = "; ".join(str([a for a, own in enumerate(kinds) if own == kind]) for kind in range(max(kinds) + 1))
            raise InputError(
                f"this lattice needs one impurity for each kind of site with U ≠ 0, and {len(given)} were given. "
                f"The sites of each kind are {sites}"
            )
        distinct = {id(each): each for each in given if each is not None}
        return cls(tuple(distinct.values()), tuple(FREE if x is None else [*distinct].index(id(x)) for x in given))

    def kinds_in(self, lattice: Model) -> Vector:
        return self.kinds

    def check(self, model: Model, grid: Grid, iterated: Iterated) -> None:
        self.require_changeable(model)
        for each in self.models:
            each.require_vertex(iterated)

    def require_changeable(self, model: Model) -> None:
        lattice = cast(LatticeModel, model)
        for site, kind in enumerate(self.kinds):
            where = f" on the site {site}" * model.is_cell
            if kind == FREE and not cast(Cell, lattice).free_sites[site]:
                raise InputError(f"there is no impurity{where}, so its U must be 0 and has no derivative")
            for name, value in (("U", lattice.interactions[site]), ("beta", lattice.beta)) if kind != FREE else ():
                own, given = known(value), known(getattr(self.models[kind], name))
                if own is not None and given is not None and not np.isclose(own, given, rtol=1e-6, atol=0):
                    raise InputError(f"the impurity has {name} = {given:g}, and the lattice {name} = {own:g}{where}")
        if isinstance(model, Cell) and (model.mesh.symmetriser > 0)[np.not_equal.outer(self.kinds, self.kinds)].any():
            raise InputError("a symmetry exchanges sites that have different impurities; give those sites one impurity")

    def impurities(self, lattice: LatticeModel, grid: Grid, iterated: Iterated) -> list[SolvedModel]:
        return [
            each.for_a_lattice(grid, iterated).with_fields(U=_shared(U, each.U), beta=_shared(lattice.beta, each.beta))
            for each, U in zip(self.models, self.of_each_kind(lattice), strict=True)
        ]

    def _density(self) -> Array:
        return sum(self.models[kind].density.real for kind in self.kinds) / len(self.kinds)  # type: ignore[return-value]

    def filled(self, lattice: LatticeModel) -> LatticeModel:
        if FREE in self.kinds:
            raise InputError("the impurities do not tell the filling of the sites with U = 0; give electrons or mu")
        return lattice.replace(density=self._density())

    def warnings(self, model: Model) -> list[str]:
        return [*dict.fromkeys(warning for each in self.models for warning in each.warnings(with_vertex=True))]

    def summary(self, model: Model) -> dict[str, Any]:
        return max((each.summary() for each in self.models), key=lambda own: own.get("bath_error", -1))

    def noise_samples(self, model: Model) -> list[tuple[Model, Vertex]]:
        """Pair each sample with a lattice. If the lattice has the impurities' density, it takes that of the sample."""
        lattice, drawn = cast(LatticeModel, model), [each.noise_samples() for each in self.models]
        count = min(map(len, filter(None, drawn)), default=0)
        rows = (own[:count] or [each] * count for each, own in zip(self.models, drawn, strict=True))
        samples = [self.with_fields(models=each) for each in zip(*rows, strict=True)]
        held = lattice.held_density
        follows = samples and held is not None and FREE not in self.kinds and abs(held - self._density()) < 1e-12
        return [(sample.filled(lattice) if follows else lattice, sample) for sample in samples]

    def stored(self, model: Model, grid: Grid) -> Stored:
        first, *others = (model_tree(each, grid) for each in self.models)
        of_a_cell = {"kinds": np.array(self.kinds), "others": {str(i): each for i, each in enumerate(others)}}
        return {"impurity": first} | (of_a_cell if model.is_cell else {})

    @classmethod
    def from_stored(cls, stored: Stored) -> Self:
        others = stored.get("others", {})
        models: Any = map(model_from, [stored["impurity"], *(others[str(index)] for index in range(len(others)))])
        return cls(tuple(models), tuple(map(int, stored.get("kinds", [0]))))


@eqx.filter_custom_jvp
def _shared(of_lattice: Array, of_impurity: Array) -> Array:
    """Return the impurity's U or β. Under jit no error can be raised if the lattice's differs, so it is then NaN."""
    xp = array_module(of_lattice, of_impurity)
    return xp.where(xp.isclose(of_lattice, of_impurity, rtol=1e-6, atol=0), of_impurity, np.nan)


@_shared.def_jvp
def _refuse_the_lattice_alone(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, of_impurity = tangents
    if of_impurity is None:
        raise InputError("the impurity's vertex belongs to one U and beta, so there is no derivative in these")
    return _shared(*primals), of_impurity


class Dmft(FromImpurities):
    """The impurities of the built-in DMFT, which follow the lattice's parameters.

    origin: the bath from which the loop starts, which chooses between metal and insulator. None is the metal.
    bath: if it is not None, the loop starts here and keeps this number of sites. `prepared` sets it.
    keeps_its_sites: whether the user has chosen the number of sites.
    kinds: `prepared` sets them too, so that a search and its derivative share them.
    """

    origin: Bath | None = None
    bath: Bath | None = None
    keeps_its_sites: bool = eqx.field(static=True, default=False)
    kinds: Vector | None = eqx.field(static=True, default=None)

    name: ClassVar[str] = "dmft"

    def depends_on(self, parameter: str) -> bool:
        return parameter != self.path_parameter

    def kinds_in(self, lattice: Model) -> Vector:
        return self.kinds or kinds_of_sites(cast(LatticeModel, lattice))

    def _embedding(self, model: Model) -> Embedding:
        return Embedding.of(model, self.kinds)

    def _first_bath(self, model: Model) -> Bath:
        return self._embedding(model).sufficient_bath(self.origin) if self.bath is None else self.bath

    def _sites(self, model: Model) -> Sites:
        return self._first_bath(model).sites_in(self._embedding(model).medium())

    def prepared(self, model: Model) -> Self:
        own = self.with_fields(kinds=kinds_of_sites(cast(LatticeModel, model)) if model.is_cell else None)
        return own.with_fields(bath=own._embedding(model).converged_bath(own._first_bath(model)))

    def unprepared(self) -> Self:
        return self.with_fields(kinds=None, bath=self.bath if self.keeps_its_sites else None)

    def require_prepared(self, model: Model) -> None:
        if not is_traced(constant(model), self) and not (bath := self._first_bath(model)).residual <= loop.TOLERANCE:
            raise InputError(self._embedding(model).warnings(bath)[0])

    def impurities(self, lattice: LatticeModel, grid: Grid, iterated: Iterated) -> list[SolvedModel]:
        sizes = TableSizes.of(grid, iterated, for_a_lattice=True)
        tables = self._embedding(lattice).exactly(
            lambda own: tables_of(own, sizes), sizes.like(), self._first_bath(lattice)
        )
        pairs = zip(self.of_each_kind(lattice), tables, strict=True)
        return [Tabulated(U, lattice.beta, each, is_input=True) for U, each in pairs]

    def fixed(self, model: Model) -> GivenImpurity:
        sites = self._sites(model)
        models = (AndersonImpurity.discrete(U, levels, V, dmu, beta) for U, dmu, beta, levels, V in sites)
        return GivenImpurity(tuple(models), self.kinds_in(model))

    def neighbours(self, lattice: LatticeModel, grid: Grid, iterated: Iterated) -> list[tuple[list, list[Tabulated]]]:
        """Return each impurity's ln Z − βδμ, n and ⟨n↑n↓⟩, and the impurities with its bath at the NEIGHBOURS."""
        sizes, xp = TableSizes.of(grid, iterated, for_a_lattice=True), array_module(lattice)

        def read(own: ExactSolution) -> tuple[list, list[dict]]:
            return [own.log_Z - own.beta * own.site.dmu, own.density, own.double_occupancy], tables_around(own, sizes)

        def around(U: Array, tables: list[dict]) -> list[Tabulated]:
            moved = (xp.asarray(U) + step * NEIGHBOUR_STEP / xp.asarray(lattice.beta) for _, step in NEIGHBOURS)
            return [
                Tabulated(xp.asarray(own), lattice.beta, each, True) for own, each in zip(moved, tables, strict=True)
            ]

        like = [shape_of(dtype=float)] * 3, [sizes.like()] * len(NEIGHBOURS)
        found = self._embedding(lattice).exactly(read, like, self._first_bath(lattice))
        return [
            (numbers, around(U, tables)) for U, (numbers, tables) in zip(self.of_each_kind(lattice), found, strict=True)
        ]

    def warnings(self, model: Model) -> list[str]:
        return self._embedding(model).warnings(self._first_bath(model))

    def summary(self, model: Model) -> dict[str, Any]:
        bath = self._first_bath(model)
        return {"baths": int(bath.sites), "bath_error": float(bath.error), "phase": loop.phases_of(self._sites(model))}

    def stored(self, model: Model, grid: Grid) -> Stored:
        """Store the number of sites and the phase, which tell solutions apart, and the bath as a seed for the loop."""
        summary, bath = self.summary(model), self._first_bath(model)
        seed = {name: np.squeeze(getattr(bath, name)) for name in ("sites", "levels", "couplings", "dmu")}
        stored = {"sites": summary["baths"], "phase": summary["phase"], "seed": seed}
        origin = "metal" if self.origin is None else "seed"
        return {"fixed_vertex": stored | ({} if self.keeps_its_sites else {"follows_from": origin})}

    @classmethod
    def from_stored(cls, stored: Stored) -> Self:
        seed, origin = stored["fixed_vertex"]["seed"], stored["fixed_vertex"].get("follows_from")
        rows = (np.atleast_2d(seed[name]) for name in ("levels", "couplings"))
        bath = Bath(np.asarray(seed["sites"]), *rows, *map(np.asarray, (seed["dmu"], 0.0, 0.0)))
        return cls(None if origin == "metal" else bath, bath, keeps_its_sites=origin is None)
