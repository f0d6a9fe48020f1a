"""RPA and FLEX for a cell with several orbitals, complex hoppings or V."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..equations.cells.equations import CellEquations
from ..equations.terms import band_energy
from ..matsubara.box import Box
from ..models.lattices.cells import Cell
from ..runtime import InputError, constant, device, is_traced
from .lattice_schemes import lattice_size_and_remedy
from .scheme import Scheme, Settings
from .vertices import Perturbative, Vertex


class Bare(Perturbative):
    """The bare interaction of a cell. A path switches U, J and V on together."""

    path_parameter: ClassVar[str] = "coupling"
    has_complex_branch: ClassVar[bool] = False


@dataclass(frozen=True)
class CellScheme(Scheme[Cell]):
    is_flex: bool

    model_type = Cell
    takes_an_impurity = False

    def equations(self, model: Cell, settings: Settings) -> CellEquations:
        direct, exchange = model.kanamori()
        numbers = {"hoppings": model.matrices, "direct": direct, "exchange": exchange, "V": model.bonds}
        numbers |= {"half_filled": model.half_filled_field, "mu": model.first_mu, "density": model.held_density}
        return CellEquations(
            **numbers,  # type: ignore[arg-type]
            beta=model.beta,
            energy=band_energy(model.amplitudes, constant(model.beta)),
            coupling=np.ones(()),  # type: ignore[arg-type]
            R=model.R,
            mesh=model.mesh,
            grid=settings.grid,
            has_mean_field=model.hartree_fock,
            has_dmu=model.has_dmu,
            is_flex=self.is_flex,
        )

    def default_self_energy(self, model: Cell) -> str:
        return self.name

    def default_box(self, model: Cell, vertex: Vertex) -> Box:
        """Return a box that reaches twice as far as the largest energy. The compact basis doubles that reach."""
        if is_traced(model := constant(model)):
            raise InputError(
                "under jit or vmap the default box cannot follow the model: pass a Box, or use problem.replace"
            )
        return Box(max(4 * math.ceil(float(model.beta) * float(model.largest_energy()) / (4 * np.pi) + 0.25), 8))

    @property
    def largest_n(self) -> int:
        return 1000

    def sweeps_by_single_solves(self, settings: Settings) -> bool:
        return True

    def check(self, model: Cell, settings: Settings) -> None:
        if not isinstance(settings.vertex, Perturbative):
            raise InputError(f"{self.name} builds on the bare interaction, so its vertex must be 'perturbative'")
        if settings.dyson != "inverse" or settings.self_energy != self.name:
            raise InputError(f"{self.name} has one form of its equations, so it takes neither dyson nor self_energy")

    def peak_bytes(self, model: Cell, settings: Settings) -> float:
        """Estimate the memory. χ⁰ and W grow as the fourth power of the orbitals on an atom."""
        points, orbitals, pairs = math.prod(model.shape), model.orbitals**2, len(model.mesh.pairs) ** 2
        momenta, times = points / len(model.zone.group), 10 * math.log(settings.grid.sigma.size)
        results = 3 * device().share_of_temporaries * orbitals * (settings.grid.sigma.size + settings.grid.W.size)
        on_sites = 2 * pairs + 6 * orbitals if self.is_flex else pairs + 2 * orbitals
        at_momenta = 14 * pairs + 80 * orbitals if self.is_flex else 6 * pairs
        return 5e8 + 16 * (times * (points * on_sites + momenta * at_momenta) + points * results)

    def size_and_remedy(self, model: Cell, settings: Settings) -> tuple[str, str]:
        size, remedy = lattice_size_and_remedy(model, settings)
        return size, f"χ is a matrix over {len(model.mesh.pairs)} pairs of orbitals. {remedy}"

    def advice_at_a_dead_end(self, vertex: Vertex) -> str:
        return "A higher T may succeed" if self.is_flex else "The scheme 'flex', or a weaker interaction, may succeed"
