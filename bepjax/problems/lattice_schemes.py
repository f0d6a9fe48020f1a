"""TRILEX, SBE and MBE on a lattice. With a perturbative vertex they are GW, SBE and the parquet approximation."""

import math
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import InputError, known, require_memory
from ..equations.lattice.equations import LatticeEquations
from ..equations.lattice.impurity import ImpurityArrays, impurity_arrays
from ..equations.lattice.state import entries_at_one_momentum, peak_bytes
from ..equations.local.map import LocalMap, inverted_bethe_salpeter
from ..equations.local.state import MBE, SBE, TRILEX, Iterated
from ..fixedpoint.compiling import rarely_run
from ..matsubara.axes import middle
from ..matsubara.box import Box
from ..matsubara.channels import bare
from ..matsubara.grid import Grid
from ..models.lattices.base import LatticeModel
from ..models.reference import T_and_bubble, exact_state, exact_vertex
from ..models.solved import SolvedModel
from .scheme import BosonExchange, Scheme, Settings
from .vertices import Perturbative, Vertex

_COARSE_L = 8, 16  # for lattices of twice that size and more
_FEWEST_FOR_A_COARSE_PATH = 40_000  # unknowns; for fewer, a coarse path saves less time than it takes to compile


class LatticeScheme(BosonExchange[LatticeModel]):
    model_type = LatticeModel

    def equations(self, model: LatticeModel, settings: Settings) -> LatticeEquations:
        impurity = settings.vertex.impurity(model, settings.grid, self.iterated)
        return lattice_equations(model, impurity, settings.grid, self.iterated, settings.self_energy)

    def default_box(self, model: LatticeModel, vertex: Vertex) -> Box:
        return lattice_box(model, self.iterated)

    def check(self, model: LatticeModel, settings: Settings) -> None:
        if settings.dyson != "inverse":
            raise InputError("on a lattice the unknown is P and not W, so dyson must be 'inverse'")
        super().check(model, settings)
        self._require_memory(model, settings)

    def _require_memory(self, model: LatticeModel, settings: Settings) -> None:
        """Refuse a mesh and box that will not fit, and say so if it is the temperature that has chosen the box."""
        points = math.prod(model.shape)
        # On a huge mesh even the list of irreducible momenta would not fit, so their number is estimated.
        momenta = model.zone.size if points < 1e6 else points // len(model.zone.group)
        needed = peak_bytes(settings.grid, momenta, self.iterated, isinstance(settings.vertex, Perturbative))
        cause = f"n = {cast(Box, settings.box).n}"
        beta = known(model.beta)
        if beta is not None and model.hopping_scale() is not None and settings.box == lattice_box(model, self.iterated):
            cause = f"beta = {beta:g} has led to {cause}"
        advice = f"It has L = {model.L}, and {cause}. Use a smaller L or n."
        require_memory(needed, f"{self.name} on this lattice", advice)

    def coarser(self, model: LatticeModel, settings: Settings) -> tuple[LatticeModel, Box] | None:
        """Use fewer momenta, and keep λ and M on the inner part of their boxes, where they change most."""
        n = cast(Box, settings.box).n
        if entries_at_one_momentum(settings.grid, self.iterated) * model.zone.size < _FEWEST_FOR_A_COARSE_PATH:
            return None
        if not self.iterated.hedin:  # TRILEX's whole cost lies in the mesh, which must still resolve the temperature
            L = max(_COARSE_L[-1], 4 * math.ceil(float(model.beta) * np.abs(model.amplitudes).max() / 5))
            shape = tuple(L if own >= 2 * L else own for own in model.shape)
            return None if shape == model.shape else (model.on_mesh(shape), Box(max(2 * (n // 4), min(n, 18))))
        shape = tuple(max((L for L in _COARSE_L if own >= 2 * L), default=own) for own in model.shape)
        half = max(2 * math.ceil(n / 5), 4)
        return model.on_mesh(shape), Box(n, hedin=(2 * half + 1, 2 * half), M=(half + 1, half))

    def stabler(self, vertex: Vertex) -> Scheme | None:
        """Offer MBE for SBE around an impurity, whose SBE equations turn unstable well before its MBE equations do."""
        return LatticeScheme("mbe", MBE) if self.iterated == SBE and not isinstance(vertex, Perturbative) else None


def lattice_box(lattice: LatticeModel, iterated: Iterated) -> Box:
    """Return the default box: n ≈ 2βt, with which Σ̃ reaches three times as far as the band, or βU/2 if that is more.

    TRILEX has twice that. The ladders settle sooner than Σ̃, so beyond n = 20 M's box grows only as 2n/3.
    """
    U, beta, hopping = known(lattice.U), known(lattice.beta), lattice.hopping_scale()
    if beta is None or hopping is None:
        raise InputError(
            "under jit or vmap the default box cannot follow beta or t: pass a Box, or use problem.replace"
        )
    n = 2 * math.ceil(float(beta) * max(hopping, 0 if U is None else abs(float(U)) / 4) - 0.1)
    if not iterated.hedin:
        return Box(max(2 * n, 18))
    m = max(20, 2 * math.ceil(n / 3))
    return Box(max(n, 8)) if n <= 20 else Box(n, M=(m + 1, m))


def lattice_equations(
    lattice: LatticeModel, impurity: SolvedModel | None, grid: Grid, iterated: Iterated, self_energy: str
) -> LatticeEquations:
    """Build the equations around `impurity`. If that is None, a perturbative impurity is solved with the lattice."""
    source = lattice if impurity is None else impurity
    first_dmu = cast(Array, np.zeros(())) if impurity is None else impurity.dmu  # a start, if the density is held
    return LatticeEquations(
        U=source.U,
        beta=source.beta,
        hoppings=lattice.amplitudes,
        dmu=first_dmu if lattice.dmu is None else lattice.dmu,
        density=lattice.density,
        switch=cast(Array, np.ones(())),
        given_impurity=None if impurity is None else _arrays_of(impurity, grid, iterated),
        zone=lattice.zone,
        grid=grid,
        iterated=iterated,
        self_energy=self_energy,
    )


@rarely_run
def _arrays_of(impurity: SolvedModel, grid: Grid, iterated: Iterated) -> ImpurityArrays:
    """Put a solved impurity on the grid, with the tails of its own TRILEX map. P₀ follows from W₀, and T₀ = F₀ − ∇₀."""
    G0_inverse = impurity.G0_inverse(grid.G.indices)
    vertex = exact_vertex(impurity, grid, TRILEX)
    site = LocalMap(impurity.U, impurity.beta, G0_inverse, impurity.dmu, vertex, grid, TRILEX, "inverse", "cm")
    state = exact_state(impurity, grid, TRILEX)
    U_r = bare(impurity.U, 1)
    extended = site.extended(state)
    P = jnp.where(U_r == 0, grid.transfer.resampled(extended.polarization), (extended.W - U_r) / (U_r * extended.W))
    arrays = impurity_arrays(site, state, P)
    if not iterated.hedin:
        return arrays
    T, bubble = T_and_bubble(impurity, grid.hedin)
    inner_T = middle(T, *grid.M.cube_shape) * grid.M.cube_in_use
    return arrays.with_fields(T=T, M=inverted_bethe_salpeter(inner_T, middle(bubble, *grid.M)) if iterated.M else None)
