"""The dual ladder and the dual parquet, which expand a lattice round an impurity's full vertex."""

from dataclasses import dataclass
from typing import cast

from ..checks import InputError, known
from ..equations.dual.equations import DualEquations, peak_bytes
from ..equations.local.state import SBE
from ..matsubara.box import Box
from ..models.lattices.base import LatticeModel
from ..models.solved import SolvedModel
from .lattice_schemes import arrays_of, lattice_box, parameters_of, require_lattice_memory
from .scheme import Scheme, Settings
from .vertices import Perturbative, Vertex


@dataclass(frozen=True)
class DualScheme(Scheme[LatticeModel]):
    """Like SBE, it reads the impurity's full vertex on λ's box."""

    is_parquet: bool

    model_type = LatticeModel

    def equations(self, model: LatticeModel, settings: Settings) -> DualEquations:
        impurity, U = cast(SolvedModel, settings.vertex.impurity(model, settings.grid, SBE)), known(model.U)
        return DualEquations(
            **parameters_of(model, impurity, settings.grid),
            impurity=arrays_of(impurity, settings.grid, SBE),
            is_parquet=self.is_parquet,
            may_attract=not self.is_parquet and (U is None or bool(U.real < 0)),
        )

    def default_vertex(self, model: LatticeModel) -> str:
        return "dmft"

    def default_box(self, model: LatticeModel, vertex: Vertex) -> Box:
        return Box(lattice_box(model, SBE).n)

    @property
    def largest_n(self) -> int:
        return 54

    def advice_at_a_dead_end(self, vertex: Vertex) -> str:
        return "The scheme 'dual-ladder' may succeed" if self.is_parquet else "A larger L or a higher T may succeed"

    def check(self, model: LatticeModel, settings: Settings) -> None:
        if isinstance(settings.vertex, Perturbative):
            raise InputError(f"{self.name} expands round an impurity, so its vertex must be 'dmft' or an impurity")
        if settings.dyson != "inverse" or settings.self_energy != model.default_self_energy:
            raise InputError(f"{self.name} has one form of its equations, so it takes neither dyson nor self_energy")
        settings.vertex.check(model, settings.grid, SBE)
        require_lattice_memory(model, settings, lambda momenta: peak_bytes(settings.grid, momenta, self.is_parquet))
