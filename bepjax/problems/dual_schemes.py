"""The dual ladder and the dual parquet, which expand a lattice round an impurity's full vertex."""

import math
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ..brillouin.bonds import Bonds, CellBonds
from ..equations.base import Equations
from ..equations.dual.equations import CellDualEquations, DualEquations, peak_bytes
from ..equations.dual.sites import ImpurityThermodynamics, by_site, free_site, free_thermodynamics
from ..equations.lattice.meshes import one_mesh, vertex_meshes
from ..equations.local.state import SBE
from ..matsubara.box import Box, with_vertex_boxes
from ..models.base import Model
from ..models.lattices.base import LatticeModel
from ..models.lattices.cells import Cell
from ..models.lattices.site_kinds import FREE, require_hubbard_sites
from ..runtime import InputError, array_module, known
from .lattice_schemes import (
    arrays_of,
    lattice_box,
    lattice_size_and_remedy,
    momenta_and_share,
    parameters_of,
    resolving_the_temperature,
)
from .lattice_vertices import Dmft, FromImpurities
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

    def suits(self, model: Model) -> bool:
        return super().suits(model) or (isinstance(model, Cell) and not (self.is_parquet or model.beyond_hubbard))

    def plain_equations(self, model: LatticeModel, settings: Settings) -> DualEquations:
        """Return the equations by which files without sum rules are read. At a held density the impurity has it too."""
        vertex, grid = cast(FromImpurities, settings.vertex), settings.grid
        impurities, kinds = vertex.impurities(model, grid, SBE), vertex.kinds_in(model)
        arrays, U = [arrays_of(each, grid, SBE) for each in impurities], known(model.interactions.sum())
        first = impurities[0]
        arrays += [free_site(arrays[0], grid, first.beta)] if FREE in kinds else []
        fields: dict[str, Any] = parameters_of(model, first, grid) | {
            "U": by_site([*(each.U for each in impurities), np.zeros(())], kinds),
            "impurity": by_site(arrays, kinds),
            "correlated": tuple(a for a, kind in enumerate(kinds) if kind != FREE),
            "is_parquet": self.is_parquet,
            "may_attract": not self.is_parquet and (U is None or bool(U.real < 0)),
            "is_plain": True,
        }
        if isinstance(model, Cell):
            return CellDualEquations(**fields | _of_a_cell(model, first.dmu, kinds.index(0)))
        zone = model.zone
        return DualEquations(**fields, meshes=vertex_meshes(zone, grid), levels=np.zeros(1), bonds=Bonds(zone))  # type: ignore[arg-type]

    def completed(self, equations: Equations, model: LatticeModel, settings: Settings) -> Equations:
        if not isinstance(settings.vertex, Dmft):
            return equations
        grid, kinds = settings.grid, settings.vertex.kinds_in(model)
        found = [
            ImpurityThermodynamics(log_Z, n, D, [arrays_of(each, grid, SBE) for each in neighbours])
            for (log_Z, n, D), neighbours in settings.vertex.neighbours(model, grid, SBE)
        ]
        found += [free_thermodynamics(found[0].neighbours[0], grid, model.beta)] if FREE in kinds else []
        return equations.with_fields(thermodynamics=by_site(found, kinds))

    def sweeps_by_single_solves(self, settings: Settings) -> bool:
        return isinstance(settings.vertex, Dmft)

    def searches_for_dmu(self, model: LatticeModel, settings: Settings) -> bool:
        return isinstance(settings.vertex, Dmft) and model.held_density is not None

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
        require_hubbard_sites(model, self.name)
        settings.vertex.check(model, settings.grid, SBE)

    def peak_bytes(self, model: LatticeModel, settings: Settings) -> float:
        momenta, share = momenta_and_share(model, settings.grid)
        if model.is_cell:
            return peak_bytes(settings.grid, momenta, False, sites=model.orbitals, cells=math.prod(model.shape))
        return peak_bytes(settings.grid, momenta, self.is_parquet, share)

    def size_and_remedy(self, model: LatticeModel, settings: Settings) -> tuple[str, str]:
        return lattice_size_and_remedy(model, settings)


def _of_a_cell(cell: Cell, dmu: Any, site: int) -> dict[str, Any]:
    """Return the fields in which a cell differs. If its filling is held, μ starts where this site has this δμ."""
    levels = cell.levels + cell.interactions / 2
    return {
        "hoppings": cell.off_site,
        "levels": levels,
        "dmu": cell.first_mu if cell.held_density is None else array_module(dmu).asarray(dmu).real + levels[site],
        "density": cell.held_density,
        "meshes": one_mesh(cell.zone),
        "bonds": CellBonds(cell.zone, cell.mesh, cell.R, tuple(range(cell.orbitals))),
        "has_dmu": cell.has_dmu,
    }
