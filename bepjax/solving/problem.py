"""A model joined to a scheme, a vertex and a box."""

import copy
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._config import follow_cache_settings
from ..checks import InputError, is_traced, parameter, require_choice, require_x64
from ..equations.base import Equations
from ..equations.settings import DYSON_FORMS, SCHEMES, SELF_ENERGY_FORMS, VERTICES, Settings
from ..fixedpoint.module import Module
from ..matsubara.box import Box
from ..models.base import Model


class Problem(Module):
    """The equations Ψ = f[Ψ] for one model.

    model: such as HubbardAtom(U=2), a SquareLattice, or what `load_impurity` returns.
    scheme: "trilex" iterates Σ and W, "sbe" also λ, and "mbe" also M.
    vertex: what is not iterated: "exact", "perturbative" (λ = 1, Λ^U = 0 or Λ = U), or a changed copy of another
        problem's `fixed_vertex`. The default is exact where the model has one. A lattice takes "perturbative",
        "dmft", what `bj.dmft` returned, or an impurity such as `load_impurity` gives.
    box: the frequency boxes; the model chooses by default. The zero-point model has none.
    dyson: "inverse", W = U / (1 − UP), or "recursive", W = U + UPW.
    self_energy: the channel of the self-energy equation, "c", "m" or "s", or "cm" for the mean of c and m; or
        "flex", with GW. The default is "cm", and on a lattice "strongest": m, or s where U is negative.
    density: hold the density per spin at this value. δμ is then found, and the model's own is only its start.

    >>> bj.Problem(bj.HubbardAtom(U=5.0), "sbe", box=bj.Box(8)).replace(U=3.0)
    Problem(HubbardAtom(U=3, dmu=0, beta=1), sbe, exact vertex, n=8)
    """

    model: Model
    settings: Settings
    _derived: tuple[tuple[Model, Settings], Equations]  # the last equations, behind what they were derived from

    def __init__(
        self,
        model: Model,
        scheme: str = "sbe",
        vertex: Any = None,
        box: Box | None = None,
        *,
        dyson: str = "inverse",
        self_energy: str | None = None,
        density: Any = None,
    ) -> None:
        require_x64()
        follow_cache_settings()
        if not isinstance(model, Model):
            raise InputError(f"the model must be one such as HubbardAtom(U=2), not {model!r}")
        require_choice("scheme", scheme, SCHEMES)
        require_choice("dyson form", dyson, DYSON_FORMS)
        if self_energy is not None:
            require_choice("self_energy form", self_energy, SELF_ENERGY_FORMS)
        if box is not None and not isinstance(box, Box):
            raise InputError(f"box must be a Box, such as Box(n=14), not {box!r}; solve(problem, box='auto') finds one")
        given = None if vertex is None or isinstance(vertex, str) else vertex
        if isinstance(vertex, str):
            require_choice("vertex", vertex, VERTICES)
        density = None if density is None else parameter("density", density)
        # An empty name asks for the model's default.
        choices = Settings(
            scheme, vertex if isinstance(vertex, str) else "", box, dyson, self_energy or "", given, density
        )
        self.model, self.settings = model.completed(model.settings(choices))
        if self_energy == "flex" and (scheme, self.vertex) != ("trilex", "perturbative"):
            raise InputError(
                "FLEX is GW with another self-energy, so it needs scheme='trilex' and vertex='perturbative'"
            )
        self._derived = (self.model, self.settings), self.model.equations(self.settings)

    @property
    def equations(self) -> Equations:
        """Derived from the model and the settings: anew, unless these are known to be what they were the last time."""
        now, (then, equations) = (self.model, self.settings), self._derived
        same = _same(now, then)
        if same is True:
            return equations
        try:
            return self.model.equations(self.settings)
        except jax.errors.JAXTypeError:  # the model holds a user's function that cannot be traced
            return jax.tree.map(
                lambda leaf: jnp.where(same, leaf, np.nan) if eqx.is_inexact_array(leaf) else leaf, equations
            )

    @property
    def scheme(self) -> str:
        return self.settings.scheme

    @property
    def vertex(self) -> str:
        """ "exact", "perturbative", "dmft", or for one that was given "custom" or "impurity"."""
        return self.settings.vertex

    @property
    def box(self) -> Box | None:
        return self.settings.box

    @property
    def fixed_vertex(self) -> Any:
        """The arrays that are held fixed, as a pytree."""
        return self.equations.fixed_vertex

    @property
    def doubts(self) -> list[str]:
        """What is known to be wrong with the input."""
        return self.model.doubts(self.settings)

    @property
    def frequencies(self) -> dict[str, tuple[Any, ...]]:
        """The frequencies of each array of a State: (ν,), (ω,), (ω, ν) and (ω, ν). The last two ν have a row per ω."""
        return {name: tuple(axes.values()) for name, axes in self.equations.axes().items()}

    def map(self, state: Any) -> Any:
        """f[Ψ]"""
        return _apply(self.equations, self.checked(state))

    def exact_state(self) -> Any:
        """The model's exact or measured values of the iterated quantities."""
        return self.model.exact_state(self.settings)

    def free_state(self) -> Any:
        """The solution at U = 0."""
        return self.equations.free_state()

    def replace(self, **parameters: Any) -> "Problem":
        """The same problem at other values of the model's parameters, such as U, dmu or beta, or of a held density."""
        settings, changed = self.settings, list(parameters)
        if settings.density is not None and "dmu" in parameters:
            raise InputError("dmu follows from the density that this problem holds, so it cannot be set")
        if settings.density is not None and "density" in parameters:
            settings = dataclasses.replace(settings, density=parameter("density", parameters.pop("density")))
        model = self.model.replace(**parameters)
        return self._with(model, settings, model.updated(self.equations, settings, changed))

    def on_box(self, box: Box) -> "Problem":
        return self.with_model(self.model, box)

    def with_model(self, model: Model, box: Box | None = None) -> "Problem":
        settings = self.settings
        vertex = settings.vertex if settings.given_vertex is None else settings.given_vertex
        forms = {name: getattr(settings, name) for name in ("dyson", "self_energy", "density")}
        return Problem(model, self.scheme, vertex, box or self.box, **forms)

    def variant(self, model: Model, settings: Settings) -> "Problem":
        """From a model and settings that are checked and complete."""
        return self._with(model, settings, model.equations(settings))

    def with_current_equations(self) -> "Problem":
        """So that they are derived once, and not at each use."""
        return self._with(self.model, self.settings, self.equations)

    def unchanged(self) -> "Problem":
        """After a transformation that hides the identity of its arrays, but is known to have changed none."""
        return self._with(self.model, self.settings, self._derived[1])

    def _with(self, model: Model, settings: Settings, equations: Equations) -> "Problem":
        changed = copy.copy(self)
        for name, value in (("model", model), ("settings", settings), ("_derived", ((model, settings), equations))):
            object.__setattr__(changed, name, value)
        return changed

    def continued(self, name: str, value: Any) -> Equations:
        """The equations at a complex value of one parameter."""
        return self.model.continued(name, value).updated(self.equations, self.settings, [name])

    def checked(self, state: Any) -> Any:
        require_x64()
        return self.equations.checked(state)

    def __repr__(self) -> str:
        box = "" if self.box is None else f", n={self.box.n}"
        held = "" if self.settings.density is None or is_traced(self) else f", density={self.settings.density}"
        return f"Problem({self.model!r}, {self.scheme}, {self.vertex} vertex{box}{held})"


def _same(first: Any, second: Any) -> Any:
    """Whether two pytrees are equal; under jit, as a traced value unless they hold the very same arrays."""
    (leaves, structure), (others, other_structure) = jax.tree.flatten(first), jax.tree.flatten(second)
    if structure != other_structure:  # type: ignore[operator]
        return False
    pairs = [(a, b) for a, b in zip(leaves, others, strict=True) if a is not b]
    if is_traced(pairs):
        return jnp.stack([jnp.array_equal(a, b) for a, b in pairs]).all()
    return all(np.array_equal(a, b) for a, b in pairs)


def require_problem(problem: Any) -> None:
    follow_cache_settings()
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, such as Problem(HubbardAtom(U=2)), not {problem!r}")


@eqx.filter_jit
def _apply(equations: Equations, state: Any) -> Any:
    return equations(state)
