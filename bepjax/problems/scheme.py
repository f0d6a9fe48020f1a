"""What a scheme must be able to do, and the settings from which it builds its equations."""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import equinox as eqx
from jax import Array

from ..equations.base import Equations
from ..equations.local.state import MBE, SBE, TRILEX, Iterated, State
from ..matsubara.box import Box
from ..matsubara.grid import Grid, grid_of
from ..models.base import Model
from ..runtime import InputError, Module
from .vertices import Perturbative, Vertex

ModelT = TypeVar("ModelT", bound=Model)

DYSON_FORMS = ("inverse", "recursive")
SELF_ENERGY_FORMS = ("cm", "c", "m", "s", "flex", "rpa", "strongest")


class Settings(Module):
    """The choices of a Problem besides its model, checked and with their defaults filled in."""

    scheme: "Scheme" = eqx.field(static=True)
    vertex: Vertex
    box: Box | None = eqx.field(static=True)
    box_follows: bool = eqx.field(static=True)  # the user has left the box to the default
    dyson: str = eqx.field(static=True)
    self_energy: str = eqx.field(static=True)
    density: Array | None  # the density at which a site is held. A lattice has its density as a parameter instead

    @property
    def grid(self) -> Grid:
        return grid_of(self.box)


@dataclass(frozen=True)
class Scheme(abc.ABC, Generic[ModelT]):
    """A self-consistent approximation for one kind of model. A subclass must supply `equations`."""

    name: str

    model_type: ClassVar[type[Model]] = Model
    takes_an_impurity: ClassVar[bool] = True  # as its vertex, on a lattice

    @abc.abstractmethod
    def equations(self, model: ModelT, settings: Settings) -> Equations:
        """Build the map f[Ψ]. The parameters of the model may be traced, and along a path complex."""

    def completed(self, equations: Equations, model: ModelT, settings: Settings) -> Equations:
        """Add to the equations whatever the results need and the search does not."""
        return equations

    def sweeps_by_single_solves(self, settings: Settings) -> bool:
        """Tell whether one step from a neighbouring point would cost as much as a whole solve."""
        return False

    def searches_for_dmu(self, model: ModelT, settings: Settings) -> bool:
        """Tell whether the density is held by solving at one δμ after another, and not within the map."""
        return False

    def suits(self, model: Model) -> bool:
        return isinstance(model, self.model_type) and model.is_cell == self.model_type.is_cell

    @property
    def measured_as(self) -> str:
        """The name under which the comparison with Monte Carlo holds this scheme."""
        return self.name

    def default_self_energy(self, model: ModelT) -> str:
        return model.default_self_energy

    def default_vertex(self, model: ModelT) -> str:
        return model.default_vertex

    def default_box(self, model: ModelT, vertex: Vertex) -> Box | None:
        """Return the box of a problem for which the user has given none."""
        return Box()

    @property
    def largest_n(self) -> int:
        """The box parameter up to which box="auto" goes."""
        return 150

    def check(self, model: ModelT, settings: Settings) -> None:
        """Raise an error if the settings do not suit the scheme."""

    def peak_bytes(self, model: ModelT, settings: Settings) -> float:
        """Estimate the memory that a solve needs."""
        return 0

    def size_and_remedy(self, model: ModelT, settings: Settings) -> tuple[str, str]:
        """Say what makes a problem large, and how to make it smaller."""
        return "on this box", "Use a smaller n."

    def exact_state(self, model: ModelT, settings: Settings) -> State:
        """Return the model's exact or measured values of the iterated quantities."""
        raise InputError(f"{type(model).__name__} has no exact solution")

    def coarser(self, model: ModelT, settings: Settings) -> tuple[ModelT, Box] | None:
        """Return the model on a smaller mesh, and a smaller box, if a path on those would save time."""
        return None

    def stabler(self, vertex: Vertex) -> "Scheme | None":
        """Return another scheme in which a path can run, in case the path in this scheme goes astray."""
        return None

    def advice_at_a_dead_end(self, vertex: Vertex) -> str | None:
        """Say what may succeed where the path of this scheme has ended on the way."""
        return None


@dataclass(frozen=True)
class BosonExchange(Scheme[ModelT]):
    """TRILEX, SBE or MBE, which differ in what is `iterated`."""

    iterated: Iterated

    @property
    def largest_n(self) -> int:
        return {TRILEX: 450, SBE: 150, MBE: 54}[self.iterated]

    def check(self, model: ModelT, settings: Settings) -> None:
        is_gw = not self.iterated.hedin and isinstance(settings.vertex, Perturbative)
        if settings.self_energy in ("flex", "rpa") and not is_gw:
            raise InputError(
                f"{settings.self_energy.upper()} is GW with another self-energy, so it needs scheme='trilex' and "
                "vertex='perturbative'"
            )
        settings.vertex.check(model, settings.grid, self.iterated)


class ModelsOwnEquations(Scheme):
    """For a model that is neither an impurity nor a lattice, and has a method `equations(settings)` instead."""

    def equations(self, model: Any, settings: Settings) -> Equations:
        return model.equations(settings)

    def default_box(self, model: Model, vertex: Vertex) -> None:
        return None

    def check(self, model: Model, settings: Settings) -> None:
        settings.vertex.check(model, settings.grid, TRILEX)
