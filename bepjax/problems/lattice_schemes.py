"""TRILEX, SBE and MBE on a lattice. With a perturbative vertex they are GW, SBE and the parquet approximation."""

import math
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from ..equations.lattice.compact import CompactEquations
from ..equations.lattice.equations import LatticeEquations
from ..equations.lattice.impurity import ImpurityArrays, impurity_arrays
from ..equations.lattice.meshes import one_mesh, share_of_the_work, vertex_meshes
from ..equations.lattice.state import entries_at_one_momentum, peak_bytes
from ..equations.local.map import LocalMap, inverted_bethe_salpeter
from ..equations.local.state import MBE, SBE, TRILEX, Iterated
from ..matsubara.axes import middle
from ..matsubara.box import Box, with_vertex_boxes
from ..matsubara.channels import bare
from ..matsubara.grid import Grid
from ..matsubara.tails import BUBBLE_POWERS
from ..models.impurities.solved import SolvedModel, T_and_bubble, exact_state, exact_vertex
from ..models.lattices.base import LatticeModel
from ..runtime import InputError, known, rarely_run
from .scheme import BosonExchange, Scheme, Settings
from .vertices import Perturbative, Vertex

_LEAST_FOR_A_COMPACT_BASIS = 40  # frequencies of Σ̃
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

    def peak_bytes(self, model: LatticeModel, settings: Settings) -> float:
        momenta, share = momenta_and_share(model, settings.grid)
        return peak_bytes(settings.grid, momenta, self.iterated, isinstance(settings.vertex, Perturbative), share)

    def size_and_remedy(self, model: LatticeModel, settings: Settings) -> tuple[str, str]:
        return lattice_size_and_remedy(model, settings)

    def coarser(self, model: LatticeModel, settings: Settings) -> tuple[LatticeModel, Box] | None:
        """Use fewer momenta, and keep λ and M on the inner part of their boxes, where they change most."""
        n = cast(Box, settings.box).n
        if entries_at_one_momentum(settings.grid, self.iterated) * model.zone.size < _FEWEST_FOR_A_COARSE_PATH:
            return None
        if not self.iterated.hedin:  # TRILEX's whole cost lies in the mesh
            shape = resolving_the_temperature(model)
            if not is_compact(settings.grid, self.iterated, isinstance(settings.vertex, Perturbative)):
                n = max(2 * (n // 4), min(n, 18))
            return None if shape == model.shape else (model.on_mesh(shape), Box(n))
        shape = tuple(max((L for L in _COARSE_L if own >= 2 * L), default=own) for own in model.shape)
        half = max(2 * math.ceil(settings.grid.hedin.fermions.size / 10), 4)
        return model.on_mesh(shape), with_vertex_boxes(n, half)

    def stabler(self, vertex: Vertex) -> Scheme | None:
        """Offer MBE for SBE around an impurity, whose SBE equations turn unstable well before its MBE equations do."""
        return LatticeScheme("mbe", MBE) if self.iterated == SBE and not isinstance(vertex, Perturbative) else None

    def advice_at_a_dead_end(self, vertex: Vertex) -> str:
        needed = " with vertex='dmft'" if isinstance(vertex, Perturbative) else ""
        return f"The scheme 'dual-ladder'{needed} may succeed"


@dataclass(frozen=True)
class OneBandExchange(LatticeScheme):
    """GW, FLEX or RPA for one band: TRILEX with λ = 1. The last two have their own `form` of the self-energy."""

    form: str | None = None

    takes_an_impurity = False

    @property
    def measured_as(self) -> str:
        return "trilex"

    def default_self_energy(self, model: LatticeModel) -> str:
        return self.form or model.default_self_energy

    def check(self, model: LatticeModel, settings: Settings) -> None:
        if not isinstance(settings.vertex, Perturbative):
            raise InputError(f"{self.name} builds on the bare interaction; with another vertex the scheme is 'trilex'")
        if self.form not in (None, settings.self_energy):
            raise InputError(f"{self.name} has one form of its self-energy, so it takes no self_energy")
        super().check(model, settings)


def resolving_the_temperature(lattice: LatticeModel) -> tuple[int, ...]:
    """Return a mesh for a path that is at most half as fine as the lattice's, or else the lattice's own."""
    L = max(_COARSE_L[-1], 4 * math.ceil(float(lattice.beta) * np.abs(lattice.amplitudes).max() / 5))
    return tuple(L if own >= 2 * L else own for own in lattice.shape)


def momenta_and_share(model: LatticeModel, grid: Grid) -> tuple[int, float]:
    """Return the number of irreducible momenta and the `share_of_the_work`, from which the memory follows."""
    points = math.prod(model.shape)
    # On a huge mesh even the list of irreducible momenta would not fit, so their number is estimated.
    momenta = model.zone.size if points < 1e6 else points // len(model.zone.group)
    return momenta, share_of_the_work(vertex_meshes(model.zone, grid), grid.hedin.bosons)


def lattice_size_and_remedy(model: LatticeModel, settings: Settings) -> tuple[str, str]:
    """Name the mesh and the box, and say so if it is the temperature that has chosen the box."""
    cause, beta = f"n = {cast(Box, settings.box).n}", known(model.beta)
    if settings.box_follows and beta is not None:
        cause = f"beta = {beta:g} has led to {cause}"
    return "on this lattice", f"It has L = {model.L}, and {cause}. Use a smaller L or n."


def lattice_box(lattice: LatticeModel, iterated: Iterated) -> Box:
    """Return the default box: n ≈ 2βt, or more if U or δμ asks for that. It reaches twice as far as the band's edge.

    TRILEX has twice that. The vertices settle sooner than Σ̃ and cost more, so beyond n = 16 their boxes lag behind.
    """
    if known(lattice.beta) is None or known(lattice.shell_amplitudes()[0]) is None:
        raise InputError(
            "under jit or vmap the default box cannot follow beta or t: pass a Box, or use problem.replace"
        )
    # What else jit hides counts as zero, or as half filling.
    filled = {"density": 0.5, "electrons": float(lattice.orbitals)}
    hidden = jax.tree.map_with_path(lambda path, x: np.full(np.shape(x), filled.get(path[0].name, 0.0)), lattice)
    lattice = jax.tree.map(lambda own, zero: zero if known(own) is None else known(own), lattice, hidden)
    beta, hopping = float(lattice.beta), lattice.hopping_scale()
    U = np.abs(lattice.interactions).max()
    energies = hopping, U / 4, hopping / 2, lattice.largest_energy() / (2 * np.pi) + 0.25 / beta
    for_the_band, for_U, half, for_the_edge = (2 * math.ceil(beta * energy - 0.1) for energy in energies)
    n = max(for_the_band, for_U, for_the_edge)
    if not iterated.hedin:
        return Box(max(2 * n, 18))
    return Box(max(n, 8)) if n <= 16 else with_vertex_boxes(n, max(16, min(for_U, 28), min(half, 40)))


def is_compact(grid: Grid, iterated: Iterated, perturbative: bool) -> bool:
    """Tell whether the equations are GW or FLEX, on a box that has more frequencies than the compact basis."""
    return perturbative and not iterated.hedin and grid.sigma.size >= _LEAST_FOR_A_COMPACT_BASIS


def lattice_equations(
    lattice: LatticeModel, impurity: SolvedModel | None, grid: Grid, iterated: Iterated, self_energy: str
) -> LatticeEquations:
    """Build the equations around `impurity`. If that is None, a perturbative impurity is solved with the lattice."""
    kind = CompactEquations if is_compact(grid, iterated, impurity is None) else LatticeEquations
    is_gw = impurity is None and not iterated.hedin
    return kind(
        **parameters_of(lattice, impurity, grid),
        meshes=one_mesh(lattice.zone) if is_gw else vertex_meshes(lattice.zone, grid),
        given_impurity=None if impurity is None else arrays_of(impurity, grid, iterated),
        iterated=iterated,
        self_energy=self_energy,
    )


def parameters_of(lattice: LatticeModel, impurity: SolvedModel | None, grid: Grid) -> dict[str, Any]:
    """Return the fields of `LatticeParameters` but the meshes. If the density is held, δμ starts at the impurity's."""
    source = lattice if impurity is None else impurity
    first_dmu = np.zeros(()) if impurity is None else impurity.dmu
    return {
        "U": source.U,
        "beta": source.beta,
        "hoppings": lattice.amplitudes,
        "dmu": first_dmu if lattice.dmu is None else lattice.dmu,
        "density": lattice.density,
        "switch": np.ones(()),
        "zone": lattice.zone,
        "grid": grid,
    }


@rarely_run
def arrays_of(impurity: SolvedModel, grid: Grid, iterated: Iterated) -> ImpurityArrays:
    """Put a solved impurity on the grid, with the tails of its own TRILEX map. P₀ follows from W₀, and T₀ = F₀ − ∇₀."""
    G0_inverse = impurity.G0_inverse(grid.G.indices)
    vertex = exact_vertex(impurity, grid, TRILEX)
    site = LocalMap(impurity.U, impurity.beta, G0_inverse, impurity.dmu, vertex, grid, TRILEX, "inverse", "cm")
    state = exact_state(impurity, grid, TRILEX)
    U_r = bare(impurity.U, 1)
    extended = site.extended(state)
    free = grid.transfer.resampled(extended.polarization, BUBBLE_POWERS)
    P = jnp.where(U_r == 0, free, (extended.W - U_r) / (U_r * extended.W))
    arrays = impurity_arrays(site, state, P)
    if not iterated.hedin:
        return arrays
    T, bubble = T_and_bubble(impurity, grid.hedin)
    inner_T = middle(T, *grid.M.cube_shape) * grid.M.cube_in_use
    return arrays.with_fields(T=T, M=inverted_bethe_salpeter(inner_T, middle(bubble, *grid.M)) if iterated.M else None)
