"""TRILEX, SBE and MBE on one site."""

import math

from ..equations.base import Equations
from ..equations.local.equations import ImpurityEquations, LocalEquations
from ..equations.local.filling import AtDensity
from ..equations.local.state import MBE, SBE, TRILEX, State, state_size
from ..matsubara.box import Box
from ..models.impurities.base import Impurity
from ..models.impurities.measured import MeasuredImpurity
from ..models.impurities.solved import SolvedModel
from ..runtime import InputError, device, is_traced
from .scheme import BosonExchange, Settings
from .vertices import Perturbative, Vertex

_DEFAULT_N = {TRILEX: (18, 32, 48, 64, 96, 128, 192), SBE: (18, 32, 48, 64), MBE: (14, 24)}  # the usual one first
_SMALLEST_COARSE_N = 8


class SiteScheme(BosonExchange[Impurity]):
    model_type = Impurity

    def equations(self, model: Impurity, settings: Settings) -> Equations:
        grid, vertex, density = settings.grid, settings.vertex, settings.density
        model, fixed = vertex.on_a_site(model, grid, self.iterated, density)
        kind = LocalEquations if grid.is_point else ImpurityEquations
        equations = kind(
            U=model.U,
            beta=model.beta,
            G0_inverse=model.G0_inverse(grid.G.indices),
            dmu=model.dmu,
            vertex=fixed,
            grid=grid,
            iterated=self.iterated,
            dyson=settings.dyson,
            self_energy=settings.self_energy,
            symmetric=not vertex.is_frozen,
        )
        # The model's own vertex already belongs to the δμ that gives the density.
        return equations if density is None or vertex.is_models_own else AtDensity(equations, density)

    def exact_state(self, model: Impurity, settings: Settings) -> State:
        if not isinstance(model, SolvedModel):
            return super().exact_state(model, settings)
        return model.exact_state(settings.grid, self.iterated, settings.density)

    def default_box(self, model: Impurity, vertex: Vertex) -> Box:
        """Return a box that ends at about four times the energy scale, unless that takes over a minute or so to solve.

        Measured data get the box that they fill. A perturbative vertex reads no measured one, so its box may be larger.
        """
        wanted = 0.6 * model.reduced_energy_scale()
        usual, *larger = _DEFAULT_N[self.iterated]
        n = usual if wanted <= 1.2 * usual else next((n for n in larger if n >= 0.9 * wanted), larger[-1])
        if not isinstance(model, MeasuredImpurity):
            return Box(n)
        filled = model.filled_box(self.iterated)
        return Box(n) if not vertex.is_frozen and n > max(filled.n, 18) else filled

    def check(self, model: Impurity, settings: Settings) -> None:
        super().check(model, settings)
        if settings.density is not None and settings.vertex.is_frozen:
            raise InputError(
                "a measured or custom vertex belongs to one density; use vertex='perturbative' to hold another"
            )

    def peak_bytes(self, model: Impurity, settings: Settings) -> float:
        """Estimate the memory. The factors are fitted to solves of up to 8 GB."""
        grid = settings.grid
        entries = 64 * state_size(grid, self.iterated) + 2 * grid.transfer.size * grid.sigma.size
        if self.iterated.hedin or not isinstance(settings.vertex, Perturbative):  # GW has no table of λ
            entries += 22 * grid.W.size * grid.bubble.size
        if self.iterated.hedin:
            entries += 60 * grid.transfer.size * grid.legs.size
        of_the_vertex = 100 * math.prod(grid.hedin.cube_shape) * (self.iterated.hedin and settings.vertex.is_models_own)
        return 4e8 + 16 * (entries + device().share_of_temporaries * of_the_vertex)

    def coarser(self, model: Impurity, settings: Settings) -> tuple[Impurity, Box] | None:
        """Return the model with a smaller box, if its own box is large enough for that to save time.

        With a perturbative vertex, the usual box has nearly the same Σ at low ν as a much larger one.
        With an exact vertex, a small box is close to the limit as soon as it reaches past the energy scales.
        """
        if settings.box is None or settings.vertex.is_frozen:
            return None
        if not settings.vertex.is_analytic:
            usual = _DEFAULT_N[self.iterated][0]
            return (model, Box(usual)) if settings.box.n >= 1.7 * usual else None
        scale = 0 if is_traced(model) else float(model.beta) * (abs(float(model.U)) / 2 + abs(float(model.dmu)))
        enough = max(_SMALLEST_COARSE_N, 4 * math.ceil(scale / 10))
        return (model, Box(enough)) if self.iterated.hedin and 4 * settings.box.n > 5 * enough else None
