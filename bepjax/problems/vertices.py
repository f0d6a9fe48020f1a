"""The sources of the part of the vertex that a scheme does not iterate. `lattice_vertices` has two more."""

from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
from jax import Array

from ..equations.local.state import Iterated
from ..equations.local.vertex import FixedVertex, Supplied, require_fitting_vertex
from ..matsubara.grid import Grid
from ..models.base import Model, Stored
from ..models.impurities.base import Impurity
from ..models.impurities.solved import SolvedModel
from ..models.lattices.base import LatticeModel
from ..runtime import InputError, Module


class Vertex(Module):
    """A source of the fixed vertex. The solver and the results read these attributes, and need not know the class."""

    name: ClassVar[str]  # as `Problem.vertex` and saved files give it
    # The parameter that a path raises from zero, where the free state is the solution.
    path_parameter: ClassVar[str] = "U"
    # Whether this is the model's exact or measured vertex, so that the solution should be the model's own values.
    is_models_own: ClassVar[bool] = False
    # Whether the solution is analytic in the parameters, so that a path can leave the real axis to go round poles.
    is_analytic: ClassVar[bool] = False
    # Whether the solution can end in a fold, past which a sweep goes on with a complex one.
    has_complex_branch: ClassVar[bool] = False
    # Whether the vertex consists of arrays that belong to one set of parameters, and that need not have any symmetry.
    is_frozen: ClassVar[bool] = False

    @property
    def supplies_tails(self) -> bool:
        """Whether the vertex brings values of Σ̃ beyond the box, in place of a fitted tail."""
        return False

    def check(self, model: Model, grid: Grid, iterated: Iterated) -> None:
        """Raise an error if the vertex does not suit the model and the box. Nothing expensive is computed."""

    def require_changeable(self, model: Model) -> None:
        """Raise an error unless the vertex still holds for a model whose parameters have been replaced."""
        if self.is_frozen:
            raise InputError(
                "a measured or custom vertex is known for one set of parameters only, so it cannot be followed to "
                "others; use vertex='perturbative' for that"
            )

    def depends_on(self, parameter: str) -> bool:
        """Tell whether the vertex must be computed again when this parameter changes."""
        return False

    def default_start(self, model: Model) -> str:
        """Return the name of the start for a solve in which the user has given none."""
        return "continuation"

    def prepared(self, model: Model) -> Self:
        """Return the vertex after the work that comes before a solve, which is the DMFT loop."""
        return self

    def unprepared(self) -> Self:
        """Return the vertex without those results of that work which other parameters would change."""
        return self

    def on_a_site(
        self, model: Impurity, grid: Grid, iterated: Iterated, density: Array | None
    ) -> tuple[Impurity, FixedVertex]:
        """Return the form of the model that the equations read, and the arrays that they hold fixed."""
        return model, FixedVertex()

    def impurity(self, lattice: LatticeModel, grid: Grid, iterated: Iterated) -> SolvedModel | None:
        """Return the impurity around which a lattice is expanded, or None if the equations solve their own."""
        return None

    def filled(self, lattice: LatticeModel) -> LatticeModel:
        """Give its default filling to a lattice that has neither a δμ nor a density."""
        return lattice.replace(dmu=0.0)

    def require_prepared(self, model: Model) -> None:
        """Raise an error if the work of `prepared` has failed."""

    def warnings(self, model: Model) -> list[str]:
        """List what is known to be wrong with the vertex. Like `summary`, this needs a vertex that is `prepared`."""
        return []

    def summary(self, model: Model) -> dict[str, Any]:
        """Return plain values that say how good the vertex is."""
        return {}

    def noise_samples(self, model: Model) -> list[tuple[Model, "Vertex"]]:
        """Return the models and vertices that the same measurement might have given instead."""
        return []

    def stored(self, model: Model, grid: Grid) -> Stored:
        """Return what a file needs besides the vertex's name."""
        return {}


class Perturbative(Vertex):
    """λ = 1 in TRILEX, Λ^U = 0 in SBE, and Λ = U in MBE."""

    name: ClassVar[str] = "perturbative"
    has_complex_branch: ClassVar[bool] = True


class _ModelsOwn(Vertex):
    name: ClassVar[str] = "exact"
    is_models_own: ClassVar[bool] = True

    def check(self, model: Model, grid: Grid, iterated: Iterated) -> None:
        if not isinstance(model, SolvedModel):
            raise InputError(
                f"{type(model).__name__} has no exact vertex; use vertex='perturbative', bj.fit_bath, or measured data"
            )
        model.require_vertex(iterated)

    def on_a_site(
        self, model: Impurity, grid: Grid, iterated: Iterated, density: Array | None
    ) -> tuple[Impurity, FixedVertex]:
        readable = cast(SolvedModel, model).on_grid(grid, iterated, density)
        return readable, readable.exact_vertex(grid, iterated)


class Exact(_ModelsOwn):
    """The vertex of a model that is solved in closed form, or by diagonalisation, at every value of its parameters."""

    is_analytic: ClassVar[bool] = True

    def depends_on(self, parameter: str) -> bool:
        return True


class Measured(_ModelsOwn):
    """The vertex that came with an impurity's data."""

    is_frozen: ClassVar[bool] = True

    @property
    def supplies_tails(self) -> bool:
        return True

    def default_start(self, model: Model) -> str:
        return "exact"


class Custom(Vertex):
    """Arrays that the user gave, as a changed copy of another problem's `fixed_vertex`."""

    arrays: FixedVertex

    name: ClassVar[str] = "custom"
    is_frozen: ClassVar[bool] = True

    @property
    def supplies_tails(self) -> bool:
        return self.arrays.outer_sigma is not None

    def check(self, model: Model, grid: Grid, iterated: Iterated) -> None:
        require_fitting_vertex(self.arrays, grid, iterated)

    def default_start(self, model: Model) -> str:
        if model.closed_form:
            return "nearby" if model.default_vertex == "exact" else "free"
        return "exact" if model.has_exact_state else "free"

    def on_a_site(
        self, model: Impurity, grid: Grid, iterated: Iterated, density: Array | None
    ) -> tuple[Impurity, FixedVertex]:
        return model, self.arrays

    def stored(self, model: Model, grid: Grid) -> Stored:
        parts = vars(self.arrays).items()
        return {"fixed_vertex": {name: dict(vars(x)) if isinstance(x, Supplied) else x for name, x in parts}}

    @classmethod
    def from_stored(cls, stored: Stored) -> Self:
        parts = jax.tree.map(jnp.asarray, stored["fixed_vertex"]).items()
        return cls(FixedVertex(**{name: Supplied(**x) if isinstance(x, dict) else x for name, x in parts}))  # type: ignore[arg-type]
