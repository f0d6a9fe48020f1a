"""What every lattice does: its boxes, its impurity and its equations."""

import abc
import dataclasses
import itertools
import math
from collections.abc import Collection, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jax import Array

from ...baths.loop import phase_of
from ...brillouin.geometry import Geometry
from ...brillouin.zone import Zone, zone_of
from ...checks import InputError, array_module, is_traced, known, require_memory
from ...equations.lattice.anchor import Anchor
from ...equations.lattice.block import is_strong, low_frequency_inverse
from ...equations.lattice.interface import LatticeEquations
from ...equations.lattice.state import peak_bytes
from ...equations.settings import Settings
from ...matsubara.box import Box
from ...matsubara.grid import grid_of
from ..base import Model
from ..dmft import Bath, Embedding, failure
from ..host import constant
from ..mean_field import DMFT
from ..solved import SolvedModel
from ..tabulated import Sizes
from .anchoring import density_of, measured_anchor, the_impuritys
from .band import Band


class LatticeModel(Model):
    """H = Σ_kσ (ε_k − μ) n_kσ + U Σ_i n_i↑ n_i↓. A subclass says what the hoppings are, and how they are given."""

    dmu: Any
    density: Any
    switch: Any  # continuation raises it from 0, the impurity, to 1
    geometry: Geometry = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    grows: bool = eqx.field(static=True)  # L was "auto"

    default_self_energy: ClassVar[str] = "strongest"

    @abc.abstractmethod
    def _amplitudes(self) -> Sequence[Array]:
        """h_R of each shell of the geometry."""

    @property
    def amplitudes(self) -> Any:
        return array_module(each := self._amplitudes()).stack(each)

    @property
    def zone(self) -> Zone:
        return zone_of(self.geometry, self.shape)

    @property
    def L(self) -> Any:
        """One number if every axis has as many sites."""
        return self.shape[0] if len(set(self.shape)) == 1 else self.shape

    @property
    def momenta(self) -> Any:
        """k·a = 2π i / L for i = 0 … L − 1. If L is a tuple, so is this."""
        axes = tuple(2 * np.pi * np.arange(L) / L for L in self.shape)
        return axes[0] if len(set(self.shape)) == 1 else axes

    @property
    def vectors(self) -> np.ndarray:
        return np.array(self.geometry.vectors)

    @property
    def path(self) -> list[tuple[str, tuple[float, ...]]]:
        return list(self.geometry.path)

    @property
    def dispersion(self) -> Any:
        """ε_k over the mesh."""
        return self.zone.dispersion(self.amplitudes)[self.zone.representative]

    def along_path(self, values: Any) -> tuple[np.ndarray, Any]:
        """The distance along `path`, and there the values of an array whose first axes run over the mesh.

        On the square X = (π, 0) lies at the distance π, M = (π, π) at 2π, and the second Γ at (2 + √2) π.
        If a corner is not on the mesh, the values are Fourier-interpolated.
        """
        if np.shape(values)[: len(self.shape)] != self.shape:
            raise InputError(f"the first axes must be the mesh, {self.shape}, and the shape is {np.shape(values)}")
        corners = np.array([point for _, point in self.path]) * self.shape
        on_mesh = np.allclose(corners, corners.round(), atol=1e-3)
        corners, points = corners.round() if on_mesh else corners, list[np.ndarray]()
        for start, end in itertools.pairwise(corners):
            steps = np.gcd.reduce((end - start).astype(int)) if on_mesh else math.ceil(2 * np.abs(end - start).max())
            points.extend(np.linspace(start, end, steps, endpoint=False))
        index = np.array([*points, corners[-1]])
        k = 2 * np.pi * index / self.shape
        distance = np.r_[0, np.cumsum(np.linalg.norm(np.diff(self.geometry.in_space(k), axis=0), axis=1))]
        if on_mesh:
            return distance, values[tuple((index.round().astype(int) % self.shape).T)]
        found = self.zone.interpolated(values, k)
        return distance, found if np.iscomplexobj(values) else found.real

    def replace(self, **parameters: Any) -> Self:
        """The same lattice with other parameters. dmu and density each take the other's place."""
        require_one_filling(parameters.get("dmu"), parameters.get("density"))
        cleared = {other: None for name, other in (("dmu", "density"), ("density", "dmu")) if name in parameters}
        return super().replace(**parameters)._with(cleared)

    def default_box(self, scheme: str) -> Box:
        """n ≈ 2βt, with which Σ̃'s box reaches three times as far as the band; or βU/2 if that is more.

        The ladders settle sooner, so beyond n = 20 M's box grows only as 2n/3.
        """
        if _unknown(self.beta) or (hopping := self._hopping_scale()) is None:
            raise InputError(
                "under jit or vmap the default box cannot follow beta or t: pass a Box, or use problem.replace"
            )
        scale = max(hopping, 0 if _unknown(self.U) else abs(float(known(self.U))) / 4)
        n = 2 * math.ceil(float(known(self.beta)) * scale - 0.1)
        if scheme == "trilex" or n <= 20:
            return Box(max(2 * n, 18) if scheme == "trilex" else max(n, 8))
        return Box(n, M=((m := max(20, 2 * math.ceil(n / 3))) + 1, m))

    def _hopping_scale(self) -> float | None:
        """A quarter of Σ |h_R| over the strongest hoppings: t on the square. What jit hides counts as 0."""
        values = [known(each) for each in self._amplitudes()]
        sizes = np.abs([0.0 if each is None else float(each) for each in values])
        return None if values[0] is None else float(self.geometry.counts @ (sizes * (sizes >= 0.9 * sizes.max()))) / 4

    def settings(self, choices: Settings) -> Settings:
        if choices.dyson != "inverse":
            raise InputError("on a lattice the unknown is P and not W, so dyson must be 'inverse'")
        vertex, given = self._vertex(choices.vertex, choices.given_vertex)
        settings = super().settings(dataclasses.replace(choices, vertex="perturbative", given_vertex=None))
        settings = dataclasses.replace(settings, vertex=vertex, given_vertex=given)
        box: Any = settings.box
        cause = f"and n = {box.n}" if choices.box else f"and beta = {known(self.beta):g} has led to n = {box.n}"
        points = math.prod(self.shape)  # of very many, even the orbits would not fit
        momenta = self.zone.size if points < 1e6 else points // len(self.zone.group)
        needed = peak_bytes(grid_of(box), momenta, settings.scheme, vertex == "perturbative")
        require_memory(
            needed, f"{settings.scheme} on this lattice", f"It has L = {self.L}, {cause}. Use a smaller L or n."
        )
        return settings

    def _vertex(self, name: str, given: Any) -> tuple[str, Any]:
        if name == "exact":
            raise InputError("a lattice has no exact vertex; use 'dmft', 'perturbative', or an impurity")
        if given is None or isinstance(given, Bath):
            return name or ("perturbative" if given is None else "dmft"), given
        if isinstance(given, DMFT):
            if not given.converged:
                raise InputError(given.warnings[0])
            return "dmft", Bath.of(given.impurity.site)
        if not isinstance(given, SolvedModel) or not (given.has_box and given.has_exact_state):
            raise InputError(
                f"a lattice's vertex is 'dmft', 'perturbative' or an impurity with a known vertex, not {given!r}"
            )
        self._require_same_parameters(given)
        return "impurity", given

    def _require_same_parameters(self, impurity: SolvedModel) -> None:
        for name in ("U", "beta"):
            own, given = getattr(self, name), getattr(impurity, name)
            if not (_unknown(own) or _unknown(given) or np.isclose(known(own), known(given), rtol=1e-6, atol=0)):
                raise InputError(f"the impurity has {name} = {known(given):g}, and the lattice {name} = {known(own):g}")

    def completed(self, settings: Settings) -> tuple[Self, Settings]:
        """The density is a parameter of this model, so it moves here from the settings."""
        density, settings = settings.density, dataclasses.replace(settings, density=None)
        model, given = self, settings.given_vertex
        if density is not None:
            require_one_filling(self.dmu, density)
            model = self.replace(density=density)
        elif self.dmu is None and self.density is None:
            around = settings.vertex == "impurity"
            model = self.replace(density=density_of(given.as_input(settings))) if around else self.replace(dmu=0.0)
        if settings.vertex != "dmft":
            return model, settings
        embedding = model.embedding()
        bath = embedding.bath(given)
        if given is None and embedding.is_known and not (settled := embedding.settled(bath)).converged:
            raise InputError(failure(settled))
        return model, dataclasses.replace(settings, given_vertex=bath)

    def embedding(self) -> Embedding:
        numbers = {name: getattr(self, name) for name in ("U", "beta", "dmu", "density")}
        numbers |= {f"hopping {index}": each for index, each in enumerate(self._amplitudes())}
        unfilled = self.dmu is None and self.density is None
        return Embedding(numbers | ({"dmu": np.zeros(())} if unfilled else {}), Band(self.geometry))

    def on_a_dense_mesh(self) -> Self:
        return self.on_mesh(Band(self.geometry).mesh(constant(self.embedding().numbers), 6))

    def equations(self, settings: Settings) -> LatticeEquations:
        equations = self.plain_equations(settings)
        if equations.measured is None or settings.scheme == "trilex":
            return equations
        frozen = constant(equations)
        if not is_traced(frozen) and not is_strong(frozen.measured, frozen.beta):
            return equations
        anchor = dataclasses.replace(equations.measured, block=low_frequency_inverse(frozen))
        return dataclasses.replace(equations, measured=anchor)

    def plain_equations(self, settings: Settings) -> LatticeEquations:
        """Without a preconditioner."""
        if settings.given_vertex is None:
            return self._equations(settings, None, np.zeros(()))
        if settings.vertex == "dmft":
            sizes = Sizes.of(grid_of(settings.box), settings.scheme, everywhere=True)
            impurity = self.embedding().impurity(settings.given_vertex, sizes)
        else:
            impurity = settings.given_vertex.as_input(settings)
        return self._equations(settings, measured_anchor(impurity, settings.scheme, settings.box), impurity.dmu)

    def updated(self, equations: Any, settings: Settings, changed: Collection[str]) -> LatticeEquations:
        if set(changed) == {"switch"}:
            return dataclasses.replace(equations, switch=self.switch)
        if settings.vertex != "impurity":
            return self.equations(settings)
        self._require_same_parameters(settings.given_vertex)
        return self._equations(settings, equations.measured, settings.given_vertex.dmu)

    def _equations(self, settings: Settings, measured: Anchor | None, guess: Any) -> LatticeEquations:
        impurity, U, beta = settings.given_vertex, self.U, self.beta
        if settings.vertex == "impurity":
            U, beta = the_impuritys(U, impurity.U), the_impuritys(beta, impurity.beta)
        return LatticeEquations(
            U=U,
            beta=beta,
            hoppings=self.amplitudes,
            dmu=guess if self.dmu is None else self.dmu,
            density=self.density,
            switch=self.switch,
            measured=measured,
            zone=self.zone,
            grid=grid_of(settings.box),
            scheme=settings.scheme,
            self_energy=settings.self_energy,
        )

    def doubts(self, settings: Settings) -> list[str]:
        given = settings.given_vertex
        if settings.vertex == "dmft":
            return self.embedding().doubts(self.embedding().settled(given))
        return [] if given is None else given.doubts(dataclasses.replace(settings, vertex="exact"))

    def summary(self, settings: Settings) -> dict[str, Any]:
        if settings.vertex != "dmft":
            return {} if settings.given_vertex is None else settings.given_vertex.summary(settings)
        site, _, error, *_ = self.embedding().settled(settings.given_vertex)
        return {"baths": len(site.levels), "bath_error": error, "phase": phase_of(site)}

    def with_other_noise(self, settings: Settings) -> list[tuple[Self, Settings]]:
        """A density that is the impurity's follows it."""
        if settings.vertex != "impurity" or not (others := settings.given_vertex.noise_samples()):
            return []
        follows = self.density is not None and self.density == density_of(settings.given_vertex.as_input(settings))
        models = [self.replace(density=density_of(other)) if follows else self for other in others]
        return [(m, dataclasses.replace(settings, given_vertex=o)) for m, o in zip(models, others, strict=True)]

    def follows_its_parameters(self, settings: Settings) -> bool:
        return True

    def on_mesh(self, shape: tuple[int, ...]) -> Self:
        return self._with({"shape": shape, "grows": False})

    def wants_a_settled_mesh(self, asked: bool) -> bool:
        return asked or self.grows

    def unit(self, name: str) -> Any:
        if name in ("switch", "density"):
            return np.asarray(1.0 if name == "switch" else 0.05)
        t = array_module(amplitudes := self.amplitudes).abs(amplitudes[0])
        return super().unit(name) + (0 if name == "beta" else t / 2)

    def stored_vertex(self, vertex: Bath) -> dict[str, Any]:
        """The seed is the end of an iteration, and no setting. The other two tell the solutions apart."""
        site = self.embedding().settled(vertex).site
        return {"sites": len(site.levels), "phase": phase_of(site), "seed": dict(vars(Bath.of(site)))}

    def vertex_from_stored(self, stored: dict[str, Any]) -> Bath:
        return Bath(**{name: np.asarray(values) for name, values in stored["seed"].items()})


def require_one_filling(dmu: Any, density: Any) -> None:
    if dmu is not None and density is not None:
        raise InputError("give dmu or density, not both")


def _unknown(value: Any) -> bool:
    return known(value) is None
