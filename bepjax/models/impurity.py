"""A model of one site, which is given by its G₀."""

import abc
import dataclasses
import math
from collections.abc import Collection
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import InputError, known, require_memory
from ..equations.local.filling import AtDensity
from ..equations.local.interface import ImpurityEquations, LocalEquations
from ..equations.local.state import state_size
from ..equations.local.vertex import FixedVertex, Supplied, checked_vertex
from ..equations.settings import Settings
from ..matsubara.box import Box
from ..matsubara.grid import Grid, grid_of
from ..matsubara.indices import Index, fermionic
from .base import Model

DEFAULT_N = {"trilex": (18, 32, 48, 64, 96, 128, 192), "sbe": (18, 32, 48, 64), "mbe": (14, 24)}


class Impurity(Model):
    """U, β and G₀, with U/2 absorbed in G₀. Frequency arguments are Matsubara indices."""

    equations_type: ClassVar[type[LocalEquations]] = ImpurityEquations

    @abc.abstractmethod
    def G0_inverse(self, k: Index) -> Array:
        """1/G₀ at ν = (2k + 1)πT."""

    def default_box(self, scheme: str) -> Box | None:
        """It ends at about four times the energy scale, unless that is too large to solve in about a minute."""
        wanted = 0.6 * self._thermal_scale()
        usual, *larger = DEFAULT_N[scheme]
        return Box(usual if wanted <= 1.2 * usual else next((n for n in larger if n >= 0.9 * wanted), larger[-1]))

    def _thermal_scale(self) -> float:
        """β (|U|/2 + |δμ| + V), where Δ → V²/iν. What jit or vmap hides counts as zero."""
        U, dmu, beta = (known(value) for value in (self.U, self.dmu, self.beta))
        if beta is None:
            return 0.0
        return float(beta * (sum(abs(x) for x in (U if U is None else U / 2, dmu) if x is not None) + self._coupling()))

    def _coupling(self) -> float:
        """V, as the largest √(−ν Im Δ) up to a few hundred times πT."""
        leaves, structure = jax.tree.flatten(self)
        if any(known(leaf) is None for leaf in leaves if leaf is not self.U):
            return 0.0
        model, k = jax.tree.unflatten(structure, [known(leaf) for leaf in leaves]), np.arange(0, 400, 20)
        with jax.ensure_compile_time_eval():
            G0_inverse = known(model.G0_inverse(k))
        nu = fermionic(k, float(model.beta))
        return 0.0 if G0_inverse is None else float(np.sqrt(np.max(nu * (np.asarray(G0_inverse).imag - nu), initial=0)))

    def settings(self, choices: Settings) -> Settings:
        vertex = choices.given_vertex
        custom = isinstance(vertex, FixedVertex)
        settings = super().settings(
            dataclasses.replace(choices, vertex="perturbative", given_vertex=None) if custom else choices
        )
        grid = grid_of(settings.box)
        _require_room(grid, settings)
        if not custom:
            return settings
        return dataclasses.replace(
            settings, vertex="custom", given_vertex=checked_vertex(vertex, grid, settings.scheme)
        )

    def completed(self, settings: Settings) -> tuple[Self, Settings]:
        if settings.density is not None and settings.box is None:
            return super().completed(settings)
        if settings.density is not None and not self._follows(settings):
            raise InputError(
                "a measured or custom vertex belongs to one density; use vertex='perturbative' to hold another"
            )
        return self, settings

    def _follows(self, settings: Settings) -> bool:
        """Whether the vertex is known at other parameters too."""
        return settings.vertex == "perturbative" or (settings.vertex == "exact" and self.closed_form)

    def equations(self, settings: Settings) -> Any:
        return self._equations(settings, self.G0_inverse(grid_of(settings.box).G.indices))

    def updated(self, equations: Any, settings: Settings, changed: Collection[str]) -> Any:
        if not self._follows(settings):
            raise InputError(
                "a measured or custom vertex is known for one set of parameters only, so it cannot be followed to "
                "others; use vertex='perturbative' for that"
            )
        if not set(changed) <= {"U", "density"}:
            return self.equations(settings)
        return self._equations(settings, (equations if settings.density is None else equations.fixed).G0_inverse)

    def _equations(self, settings: Settings, G0_inverse: Array) -> Any:
        forms = grid_of(settings.box), settings.scheme, settings.dyson, settings.self_energy, self._follows(settings)
        equations: Any = self.equations_type(
            self.U, self.beta, G0_inverse, self.dmu, self._fixed_vertex(settings), *forms
        )
        return (
            equations
            if settings.density is None or settings.vertex == "exact"
            else AtDensity(equations, settings.density)
        )

    def _fixed_vertex(self, settings: Settings) -> FixedVertex:
        return FixedVertex() if settings.given_vertex is None else settings.given_vertex

    def stored_vertex(self, vertex: FixedVertex) -> dict[str, Any]:
        return {name: dict(vars(part)) if isinstance(part, Supplied) else part for name, part in vars(vertex).items()}

    def vertex_from_stored(self, stored: dict[str, Any]) -> FixedVertex:
        parts: dict = {
            name: Supplied(jnp.asarray(v["values"]), jnp.asarray(v["mask"])) if isinstance(v, dict) else jnp.asarray(v)
            for name, v in stored.items()
        }
        return FixedVertex(**parts)


def _require_room(grid: Grid, settings: Settings) -> None:
    """The factors are fitted to the peak memory of solves with 3 to 8 GB, of which compiling takes a further one."""
    entries = 64 * state_size(grid, settings.scheme) + 22 * grid.W.size * grid.bubble.size
    if settings.scheme != "trilex":
        entries += 60 * grid.transfer.size * grid.legs.size
    if settings.scheme != "trilex" and settings.vertex == "exact":
        entries += 100 * math.prod(grid.hedin.cube_shape)
    if entries > 1e7:
        require_memory(16 * entries, f"{settings.scheme} on this box", "Use a smaller n.")
