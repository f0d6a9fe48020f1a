"""The vertices that a lattice takes from an impurity, which is the user's or the built-in DMFT's."""

from typing import Any, ClassVar, Self, cast

import equinox as eqx
import numpy as np
from jax import Array

from ..baths import loop
from ..baths.exact import ExactSolution
from ..equations.dual.map import NEIGHBOUR_STEP, NEIGHBOURS
from ..equations.local.state import Iterated
from ..matsubara.grid import Grid
from ..models.base import Model, Stored
from ..models.dmft_bath import Bath, Embedding
from ..models.impurities.anderson import AndersonImpurity
from ..models.impurities.solved import SolvedModel
from ..models.impurities.tabulated import TableSizes, Tabulated, tables_around, tables_of
from ..models.lattices.base import LatticeModel
from ..models.registry import model_from, model_tree
from ..runtime import InputError, array_module, constant, is_traced, known
from ..runtime.callbacks import shape_of
from .vertices import Vertex


class _FromAnImpurity(Vertex):
    """A vertex whose path switches the lattice on, from s = 0 to 1: a direct start can lie beyond the pole of W."""

    path_parameter: ClassVar[str] = "switch"

    @property
    def supplies_tails(self) -> bool:
        return True


class GivenImpurity(_FromAnImpurity):
    """An impurity that stays as it is, so the lattice must have its U and β."""

    model: SolvedModel

    name: ClassVar[str] = "impurity"

    def check(self, model: Model, grid: Grid, iterated: Iterated) -> None:
        self.require_changeable(model)
        self.model.require_vertex(iterated)

    def require_changeable(self, model: Model) -> None:
        for name in ("U", "beta"):
            own, given = known(getattr(model, name)), known(getattr(self.model, name))
            if own is not None and given is not None and not np.isclose(own, given, rtol=1e-6, atol=0):
                raise InputError(f"the impurity has {name} = {given:g}, and the lattice {name} = {own:g}")

    def impurity(self, lattice: LatticeModel, grid: Grid, iterated: Iterated) -> SolvedModel:
        shared = {name: _shared(getattr(lattice, name), getattr(self.model, name)) for name in ("U", "beta")}
        return self.model.for_a_lattice(grid, iterated).with_fields(**shared)

    def filled(self, lattice: LatticeModel) -> LatticeModel:
        return lattice.replace(density=self.model.density.real)

    def warnings(self, model: Model) -> list[str]:
        return self.model.warnings(with_vertex=True)

    def summary(self, model: Model) -> dict[str, Any]:
        return self.model.summary()

    def noise_samples(self, model: Model) -> list[tuple[Model, Vertex]]:
        """Pair each sample with a lattice. If the lattice has the impurity's density, it takes that of the sample."""
        lattice = cast(LatticeModel, model)
        samples = [GivenImpurity(each) for each in self.model.noise_samples()]
        follows = samples and lattice.density is not None and abs(lattice.density - self.model.density) < 1e-12
        return [(sample.filled(lattice) if follows else lattice, sample) for sample in samples]

    def stored(self, model: Model, grid: Grid) -> Stored:
        return {"impurity": model_tree(self.model, grid)}

    @classmethod
    def from_stored(cls, stored: Stored) -> Self:
        return cls(cast(SolvedModel, model_from(stored["impurity"])))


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


class Dmft(_FromAnImpurity):
    """The impurity of the built-in DMFT, which follows the lattice's parameters.

    origin: the bath from which the loop starts, which chooses between metal and insulator. None is the metal.
    bath: if it is not None, the loop starts here and keeps this number of sites. `prepared` sets it.
    keeps_its_sites: whether the user has chosen the number of sites.
    """

    origin: Bath | None = None
    bath: Bath | None = None
    keeps_its_sites: bool = eqx.field(static=True, default=False)

    name: ClassVar[str] = "dmft"

    def depends_on(self, parameter: str) -> bool:
        return parameter != self.path_parameter

    def _first_bath(self, model: Model) -> Bath:
        return Embedding.of(model).sufficient_bath(self.origin) if self.bath is None else self.bath

    def prepared(self, model: Model) -> Self:
        return self.with_fields(bath=Embedding.of(model).converged_bath(self._first_bath(model)))

    def unprepared(self) -> Self:
        return self if self.keeps_its_sites else self.with_fields(bath=None)

    def require_prepared(self, model: Model) -> None:
        if not is_traced(constant(model), self) and not (bath := self._first_bath(model)).residual <= loop.TOLERANCE:
            raise InputError(Embedding.of(model).warnings(bath)[0])

    def impurity(self, lattice: LatticeModel, grid: Grid, iterated: Iterated) -> SolvedModel:
        sizes = TableSizes.of(grid, iterated, for_a_lattice=True)
        tables = Embedding.of(lattice).exactly(
            lambda each: tables_of(each, sizes), sizes.like(), self._first_bath(lattice)
        )
        return Tabulated(lattice.U, lattice.beta, tables, is_input=True)

    def fixed(self, model: Model) -> GivenImpurity:
        U, dmu, beta, levels, couplings = self._first_bath(model).site(model.U, model.beta)
        return GivenImpurity(AndersonImpurity.discrete(U, levels, couplings, dmu, beta))

    def neighbours(self, lattice: LatticeModel, grid: Grid, iterated: Iterated) -> tuple[list[Array], list[Tabulated]]:
        """Return the impurity's ln Z, n and ⟨n↑n↓⟩, and the impurities with its bath at the NEIGHBOURS in δμ and U."""
        sizes = TableSizes.of(grid, iterated, for_a_lattice=True)

        def read(own: ExactSolution) -> tuple[list, list[dict]]:
            return [own.log_Z, own.density, own.double_occupancy], tables_around(own, sizes)

        like = [shape_of(dtype=float)] * 3, [sizes.like()] * len(NEIGHBOURS)
        numbers, tables = Embedding.of(lattice).exactly(read, like, self._first_bath(lattice))
        xp = array_module(lattice)
        U = (xp.asarray(lattice.U) + step * NEIGHBOUR_STEP / xp.asarray(lattice.beta) for _, step in NEIGHBOURS)
        return numbers, [
            Tabulated(xp.asarray(each), lattice.beta, own, True) for each, own in zip(U, tables, strict=True)
        ]

    def warnings(self, model: Model) -> list[str]:
        return Embedding.of(model).warnings(self._first_bath(model))

    def summary(self, model: Model) -> dict[str, Any]:
        bath = self._first_bath(model)
        phase = loop.phase_of(bath.site(model.U, model.beta))
        return {"baths": int(bath.sites), "bath_error": float(bath.error), "phase": phase}

    def stored(self, model: Model, grid: Grid) -> Stored:
        """Store the number of sites and the phase, which tell solutions apart, and the bath as a seed for the loop."""
        summary, bath = self.summary(model), self._first_bath(model)
        seed = {name: np.asarray(getattr(bath, name)) for name in ("sites", "levels", "couplings", "dmu")}
        stored = {"sites": summary["baths"], "phase": summary["phase"], "seed": seed}
        origin = "metal" if self.origin is None else "seed"
        return {"fixed_vertex": stored | ({} if self.keeps_its_sites else {"follows_from": origin})}

    @classmethod
    def from_stored(cls, stored: Stored) -> Self:
        seed = {name: np.asarray(values) for name, values in stored["fixed_vertex"]["seed"].items()}
        bath, origin = (
            Bath(**seed, error=np.zeros(()), residual=np.zeros(())),
            stored["fixed_vertex"].get("follows_from"),
        )
        return cls(None if origin == "metal" else bath, bath, keeps_its_sites=origin is None)
