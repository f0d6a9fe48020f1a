"""A model joined to a scheme, a vertex and a box."""

import itertools
from typing import Self, cast

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..equations.base import Equations, StateT, Unknowns
from ..equations.local.state import State
from ..matsubara.box import Box
from ..models.base import Model
from ..models.impurities.base import Impurity
from ..models.lattices.base import LatticeModel, require_one_filling
from ..runtime import (
    AnyArray,
    Flag,
    InputError,
    Module,
    PyTree,
    Scalar,
    array_module,
    cached,
    constant,
    fits,
    is_traced,
    make_room_for_code,
    parameter,
    require_choice,
    require_memory,
    require_x64,
)
from ..runtime.settings import follow_cache_settings
from .dual_schemes import DualScheme
from .lattice_vertices import Dmft
from .names import parse_scheme, parse_vertex
from .scheme import DYSON_FORMS, SELF_ENERGY_FORMS, Settings
from .vertices import Vertex

_SHARE_OF_THE_ARRAYS = 0.1  # of a solve's memory, which the fixed vertex and one state take
_LEAST_REACH = 1.75  # of a box, over the model's largest energy. A default box has at least 2


class Problem(Module):
    """The equations Ψ = f[Ψ] for one model. It is plain data: the work begins when it is solved.

    model: such as HubbardAtom(U=2), a SquareLattice, or what `load_impurity` returns.
    scheme: "trilex" iterates Σ and W, "sbe" also λ, and "mbe" also M. A lattice also has "dual-ladder" and
        "dual-parquet", which reach strong coupling. Their vertex is an impurity's, by default that of "dmft".
        "gw", "flex" and "rpa" build on the bare interaction. A cell with several sites takes "dual-ladder", "flex"
        and "rpa". Only the last two take several orbitals on an atom, or V.
    vertex: what is not iterated: "exact", "perturbative" (λ = 1, Λ^U = 0 or Λ = U), or a changed copy of another
        problem's `fixed_vertex`. The default is exact where the model has one. A lattice takes "perturbative",
        "dmft", what `bj.dmft` returned, or an impurity such as `load_impurity` gives. A cell takes a list, with one
        impurity for each kind of site.
    box: the frequency boxes. By default they follow the model's parameters. The zero-point model has none.
    dyson: "inverse", W = U / (1 − UP), or "recursive", W = U + UPW.
    self_energy: the channel of the self-energy equation, "c", "m" or "s", or "cm" for the mean of c and m; or
        "flex", with GW. The default is "cm", and on a lattice "strongest": m, or s where U is negative.
    density: hold the density per spin at this value. δμ is then found, and the model's own is only its start.

    >>> bj.Problem(bj.HubbardAtom(U=5.0), "sbe", box=bj.Box(8)).replace(U=3.0)
    Problem(HubbardAtom(U=3, dmu=0, beta=1), sbe, exact vertex, n=8)
    """

    model: Model
    settings: Settings

    def __init__(
        self,
        model: Model,
        scheme: str = "sbe",
        vertex: object = None,
        box: Box | None = None,
        *,
        dyson: str = "inverse",
        self_energy: str | None = None,
        density: ArrayLike | None = None,
    ) -> None:
        require_x64()
        follow_cache_settings()
        if not isinstance(model, Model):
            raise InputError(f"the model must be one such as HubbardAtom(U=2), not {model!r}")
        if box is not None and not isinstance(box, Box):
            raise InputError(f"box must be a Box, such as Box(n=14), not {box!r}; solve(problem, box='auto') finds one")
        parsed_scheme = parse_scheme(scheme, model)
        self_energy = parsed_scheme.default_self_energy(model) if self_energy is None else self_energy
        require_choice("dyson form", dyson, DYSON_FORMS)
        require_choice("self_energy form", self_energy, SELF_ENERGY_FORMS)
        parsed_vertex = parse_vertex(parsed_scheme.default_vertex(model) if vertex is None else vertex, model)
        self.model, held_density = _with_filling(model, parsed_vertex, density)
        box_follows = model.has_box and box is None
        box = parsed_scheme.default_box(self.model, parsed_vertex) if box_follows else box if model.has_box else None
        self.settings = Settings(parsed_scheme, parsed_vertex, box, box_follows, dyson, self_energy, held_density)
        parsed_scheme.check(self.model, self.settings)
        if model.holds_a_function:  # call that function now, before the variables that it closes over can change
            _ = self.equations

    @property
    def scheme(self) -> str:
        return self.settings.scheme.name

    @property
    def vertex(self) -> str:
        """The name of the vertex: "exact", "perturbative", "dmft", or for one that was given "custom" or "impurity"."""
        return self.settings.vertex.name

    @property
    def box(self) -> Box | None:
        return self.settings.box

    @property
    def frequencies(self) -> dict[str, tuple[Array, ...]]:
        """The frequencies of each array of a State: (ν,), (ω,), (ω, ν) and (ω, ν). The last two ν have a row per ω."""
        return {name: tuple(axes.values()) for name, axes in self.axes().items()}

    def axes(self) -> dict[str, dict[str, Array]]:
        """Return `frequencies` with the name of each axis. A lattice has its momenta too."""
        momenta = self.model.momentum_axes() if isinstance(self.model, LatticeModel) else {}
        return self.settings.grid.frequencies(self.model.beta) | momenta

    @cached
    def equations(self) -> Equations:
        """The map f[Ψ]. Building it computes the fixed vertex, and runs DMFT if that is the vertex."""
        self.require_memory(_SHARE_OF_THE_ARRAYS)
        return self.settings.scheme.equations(self.model, self.settings)

    @cached
    def completed_equations(self) -> Equations:
        """The equations with all that is needed to read results off a state."""
        return self.settings.scheme.completed(self.equations, self.model, self.settings)

    @property
    def searches_for_dmu(self) -> bool:
        """Whether the density is held by solving at one δμ after another. The state then reports its δμ."""
        return self.settings.scheme.searches_for_dmu(self.model, self.settings)

    @property
    def held_density(self) -> Array | None:
        return self.model.held_density if isinstance(self.model, LatticeModel) else self.settings.density

    def at_dmu(self, dmu: Scalar) -> Self:
        """Return the problem at this δμ, or a cell's μ, in place of its density, on the same box and bath sites."""
        return self.changed(cast(LatticeModel, self.model).at_level(dmu))

    def round_a_fixed_impurity(self) -> Self:
        """Return the problem with the impurity that DMFT has at its parameters as a given vertex."""
        return self.changed(vertex=cast(Dmft, self.settings.vertex).fixed(self.model))

    def equations_for(self, state: Unknowns | AnyArray, completed: bool = False) -> Equations:
        """Return the equations to which a state, or its vector, belongs. They depend on it if it reports its δμ."""
        if not self.searches_for_dmu:
            return self.completed_equations if completed else self.equations
        x = self.equations.checked(state).flatten() if isinstance(state, Unknowns) else state
        dmu = array_module(x).asarray(x)[-1].real
        return self.prepared().at_dmu(dmu).equations_for(state, completed).with_fields(reports_dmu=True)

    @property
    def fixed_vertex(self) -> PyTree:
        """The arrays that are held fixed, as a pytree."""
        return self.equations.fixed_vertex

    @property
    def warnings(self) -> list[str]:
        """What is known to be wrong with the input, whatever the solution. For DMFT, ask a `prepared` problem."""
        return self.model.warnings(self.settings.vertex.is_models_own) + self.settings.vertex.warnings(self.model)

    def map(self, state: StateT) -> StateT:
        """Return f[Ψ]."""
        equations = self.equations_for(state)
        return _apply(equations, equations.checked(state))

    def exact_state(self) -> State:
        """Return the model's exact or measured values of the iterated quantities."""
        self.require_memory(_SHARE_OF_THE_ARRAYS)
        return self.settings.scheme.exact_state(self.model, self.settings)

    def free_state(self) -> Unknowns:
        """Return the solution at U = 0."""
        return self.equations.free_state()

    def replace(self, **parameters: ArrayLike) -> Self:
        """Return the same problem at other values of the model's parameters, such as U, or of a held density.

        A box or a bath that was left to the default is chosen anew. Under jit and vmap the box cannot change.
        """
        problem = self.at(**parameters)
        model, settings = problem.model, problem.settings
        if not settings.box_follows or is_traced(constant(model)):
            return problem
        return problem.on_the_default_box(settings.scheme.default_box(model, settings.vertex))

    def at(self, **parameters: ArrayLike) -> Self:
        """Return the problem at other parameters, as `replace` does, but on the same box."""
        settings = self.settings
        if settings.density is not None and "dmu" in parameters:
            raise InputError("dmu follows from the density that this problem holds, so it cannot be set")
        if settings.density is not None and "density" in parameters:
            settings = settings.with_fields(density=parameter("density", parameters.pop("density")))
        return self.with_fields(settings=settings)._with_model(self.model.replace(**parameters))

    def _with_model(self, model: Model) -> Self:
        self.settings.vertex.require_changeable(model)
        return self.changed(model, vertex=self.settings.vertex.unprepared())

    def covering(self, **values: np.ndarray) -> Self:
        """Return the problem at the first of these values, on a box that serves all. A bad value is refused."""
        ends = itertools.product(*((each.min(), each.max()) for each in values.values()))
        corners = [self.replace(**dict(zip(values, end, strict=True))) for end in ends]
        largest = max(corners, key=lambda corner: (getattr(corner.box, "n", 0), corner.settings.grid.hedin.shape))
        return largest.at(**{name: each[0] for name, each in values.items()})

    def on_the_default_box(self, box: Box | None) -> Self:
        """Return the problem on a box that the user has not chosen, and that `replace` may therefore change."""
        return self.with_fields(settings=self.settings.with_fields(box=box))

    @property
    def has_outgrown_its_box(self) -> Flag:
        """Whether a default box is too small, as it can be under jit and vmap, where it cannot follow the model."""
        if self.box is None or not self.settings.box_follows or self.settings.vertex.is_frozen:
            return False
        return self.settings.grid.sigma.nu(1.0)[-1] < _LEAST_REACH * self.model.beta * self.model.largest_energy()

    def holding(self, density: ArrayLike) -> Self:
        """Return the problem at this density, even if it was given by its δμ."""
        if isinstance(self.model, LatticeModel):
            return self.replace(density=density)
        return self.changed(density=_with_filling(self.model, self.settings.vertex, density)[1]).checked()

    def changed(self, model: Model | None = None, **settings: object) -> Self:
        """Return the problem with another model, or with other fields of its Settings. Nothing is checked."""
        if "box" in settings:
            settings["box_follows"] = False
        return self.with_fields(model=model or self.model, settings=self.settings.with_fields(**settings))

    def checked(self) -> Self:
        """Return the problem, or raise an error if its scheme cannot solve it."""
        self.settings.scheme.check(self.model, self.settings)
        return self

    @property
    def peak_bytes(self) -> float:
        """An estimate of the memory that a solve needs."""
        return self.settings.scheme.peak_bytes(self.model, self.settings)

    def require_memory(self, share: float = 1.0) -> None:
        """Raise a MemoryLimitError if a solve will not fit on this machine, or else this `share` of its memory."""
        if not fits(share * self.peak_bytes):
            size, remedy = self.settings.scheme.size_and_remedy(self.model, self.settings)
            require_memory(self.peak_bytes, f"{self.scheme} {size}", remedy)

    def prepared(self) -> Self:
        """Return the problem as a solution keeps it: if the vertex is DMFT's, with the converged bath."""
        vertex = self.settings.vertex.prepared(self.model)
        return self if vertex is self.settings.vertex else self.changed(vertex=vertex)

    def continued(self, name: str, value: Scalar) -> Self:
        """Return the problem at another value of one parameter of the model. Unlike in `replace`, it may be complex."""
        return self._with_model(self.model.continued(name, value))

    def equations_at(self, name: str, value: Scalar, own: Equations) -> Equations:
        """Return the equations at another value of one parameter, reusing the problem's `own` equations if possible."""
        vertex = self.settings.vertex
        if name in own.direct_parameters and not (vertex.depends_on(name) or vertex.is_frozen):
            return own.with_parameter(name, value)
        return self.continued(name, value).equations.preconditioned()

    def __repr__(self) -> str:
        box = "" if self.box is None else f", n={self.box.n}"
        held = "" if self.settings.density is None or is_traced(self) else f", density={self.settings.density}"
        return f"Problem({self.model!r}, {self.scheme}, {self.vertex} vertex{box}{held})"


def _with_filling(model: Model, vertex: Vertex, density: ArrayLike | None) -> tuple[Model, Array | None]:
    """Return the model and the density that the settings hold. A lattice takes the density as its own parameter."""
    if not isinstance(model, LatticeModel):
        if density is not None and not (isinstance(model, Impurity) and model.has_box):
            raise InputError(f"the density of {type(model).__name__} cannot be held")
        return model, None if density is None else parameter("density", density)
    require_one_filling(model.dmu, density)
    if density is not None:
        return model.replace(density=density), None
    if not model.is_filled:
        return vertex.filled(model), None
    return model, None


def plain_equations(problem: Problem) -> Equations:
    """Return the equations by which a dual scheme's state is read, if it was saved without the sum rules."""
    return cast(DualScheme, problem.settings.scheme).plain_equations(problem.model, problem.settings)  # type: ignore[arg-type]


def require_problem(problem: object) -> None:
    require_x64()
    follow_cache_settings()
    make_room_for_code()
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, such as Problem(HubbardAtom(U=2)), not {problem!r}")


@eqx.filter_jit
def _apply(equations: Equations[StateT], state: StateT) -> StateT:
    return equations(state)
