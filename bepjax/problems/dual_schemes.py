"""The dual ladder and the dual parquet, which expand a lattice round an impurity's full vertex."""

from dataclasses import dataclass
from typing import cast

from ..equations.base import Equations
from ..equations.dual.equations import DualEquations, peak_bytes
from ..equations.dual.map import ImpurityThermodynamics
from ..equations.lattice.meshes import vertex_meshes
from ..equations.local.state import SBE
from ..matsubara.box import Box, with_vertex_boxes
from ..models.impurities.solved import SolvedModel
from ..models.lattices.base import LatticeModel
from ..runtime import InputError, known
from .lattice_schemes import (
    arrays_of,
    lattice_box,
    lattice_size_and_remedy,
    momenta_and_share,
    parameters_of,
    resolving_the_temperature,
)
from .lattice_vertices import Dmft
from .scheme import Scheme, Settings
from .vertices import Perturbative, Vertex

_LEAST_FOR_A_COARSE_PATH = 5e8  # operations; for fewer, a coarse path saves less time than it takes to compile


@dataclass(frozen=True)
class DualScheme(Scheme[LatticeModel]):
    """Like SBE, it reads the impurity's full vertex on λ's box."""

    is_parquet: bool

    model_type = LatticeModel

    def equations(self, model: LatticeModel, settings: Settings) -> DualEquations:
        """If δμ is yet to be searched for, the equations are those at DMFT's own δμ for the density."""
        equations = self.plain_equations(model, settings).with_fields(is_plain=False)
        return (
            equations.with_fields(density=None, reports_dmu=True)
            if self.searches_for_dmu(model, settings)
            else equations
        )

    def plain_equations(self, model: LatticeModel, settings: Settings) -> DualEquations:
        """Return the equations by which files without sum rules are read. At a held density the impurity has it too."""
        impurity, U = cast(SolvedModel, settings.vertex.impurity(model, settings.grid, SBE)), known(model.U)
        return DualEquations(
            **parameters_of(model, impurity, settings.grid),
            meshes=vertex_meshes(model.zone, settings.grid),
            impurity=arrays_of(impurity, settings.grid, SBE),
            is_parquet=self.is_parquet,
            may_attract=not self.is_parquet and (U is None or bool(U.real < 0)),
            is_plain=True,
        )

    def completed(self, equations: Equations, model: LatticeModel, settings: Settings) -> Equations:
        if not isinstance(settings.vertex, Dmft):
            return equations
        (log_Z, n, D), neighbours = settings.vertex.neighbours(model, settings.grid, SBE)
        arrays = [arrays_of(each, settings.grid, SBE) for each in neighbours]
        return equations.with_fields(thermodynamics=ImpurityThermodynamics(log_Z, n, D, arrays))

    def sweeps_by_single_solves(self, settings: Settings) -> bool:
        return isinstance(settings.vertex, Dmft)

    def searches_for_dmu(self, model: LatticeModel, settings: Settings) -> bool:
        return isinstance(settings.vertex, Dmft) and model.density is not None

    def default_vertex(self, model: LatticeModel) -> str:
        return "dmft"

    def default_box(self, model: LatticeModel, vertex: Vertex) -> Box:
        return lattice_box(model, SBE)

    @property
    def largest_n(self) -> int:
        return 54

    def coarser(self, model: LatticeModel, settings: Settings) -> tuple[LatticeModel, Box] | None:
        """Halve the size of the ladders, whose inversion is most of the cost, and use fewer momenta."""
        rows, columns = settings.grid.hedin.shape
        if rows * columns**3 * model.zone.size < _LEAST_FOR_A_COARSE_PATH:
            return None
        box = with_vertex_boxes(cast(Box, settings.box).n, max(2 * (columns // 8), 4))
        return model.on_mesh(resolving_the_temperature(model)), box

    def advice_at_a_dead_end(self, vertex: Vertex) -> str:
        return "The scheme 'dual-ladder' may succeed" if self.is_parquet else "A larger L or a higher T may succeed"

    def check(self, model: LatticeModel, settings: Settings) -> None:
        if isinstance(settings.vertex, Perturbative):
            raise InputError(f"{self.name} expands round an impurity, so its vertex must be 'dmft' or an impurity")
        if settings.dyson != "inverse" or settings.self_energy != model.default_self_energy:
            raise InputError(f"{self.name} has one form of its equations, so it takes neither dyson nor self_energy")
        settings.vertex.check(model, settings.grid, SBE)

    def peak_bytes(self, model: LatticeModel, settings: Settings) -> float:
        momenta, share = momenta_and_share(model, settings.grid)
        return peak_bytes(settings.grid, momenta, self.is_parquet, share)

    def size_and_remedy(self, model: LatticeModel, settings: Settings) -> tuple[str, str]:
        return lattice_size_and_remedy(model, settings)
