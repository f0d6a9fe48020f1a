"""DMFT as users call it."""

from typing import cast

from jax import Array

from ..baths import loop
from ..baths.response import as_vectors
from ..baths.sites import require_sites
from ..models.base import Model
from ..models.dmft_bath import Embedding, not_converged
from ..models.impurities.anderson import AndersonImpurity
from ..models.lattices.base import LatticeModel
from ..problems.lattice_vertices import Dmft
from ..results.cells.dmft import CellDMFT
from ..results.dmft import DMFT
from ..runtime import InputError, constant, is_traced, require_choice, require_integer
from ..runtime.settings import follow_cache_settings
from ..warning import warn


def dmft(
    lattice: Model,
    baths: int | None = None,
    *,
    start: "str | DMFT" = "metal",
    max_steps: int = loop.MAX_STEPS,
    progress: bool | None = None,
) -> DMFT:
    """Paramagnetic DMFT by exact diagonalisation, at the dmu or the density of `lattice`; with neither, at dmu = 0.

    A cell gets one impurity for each kind of site with U ≠ 0. Each of its atoms must have one orbital.

    baths: the number of bath sites, up to six. By default it is four, or more if `bath_error` asks for that.
    start: "metal", "insulator", or an earlier result. It matters only where both solutions exist.
    max_steps: of the loop.
    progress: whether to show a bar; by default only on a terminal.

    Returns a DMFT, converged or not. Each reason to distrust it is issued as a SolutionWarning.

    >>> local = bj.dmft(bj.SquareLattice(U=2.0, beta=5.0, density=0.4), baths=3)
    >>> print(f"{local.dmu:.2f}")
    -0.73
    """
    follow_cache_settings()
    embedding = Embedding.of(lattice)
    if baths is not None:
        require_sites(baths)
    if not isinstance(start, DMFT):
        require_choice("start", start, loop.STARTS)
    require_integer("max_steps", max_steps, 0)
    if is_traced(constant(embedding)):
        raise InputError("bj.dmft cannot run under jit or vmap; Problem(lattice, scheme, 'dmft') can")
    result = embedding.solve(baths, start.bath if isinstance(start, DMFT) else start, max_steps, progress)
    bath, lattice = embedding.at_the_end_of(result), cast(LatticeModel, lattice)
    vectors, densities = cast(Array, as_vectors(result.sites)), cast(Array, result.densities)
    if result.converged and is_traced(lattice):
        vectors, densities = embedding.sites_and_densities(bath)
    elif is_traced(lattice):
        raise InputError(f"there is no derivative, as {not_converged(result.steps, result.residual)}")
    warnings = embedding.warnings(bath) if result.converged else [not_converged(result.steps, result.residual)]
    warn(warnings := warnings + constant(lattice).layer_warnings())
    count = int(bath.sites)
    impurities = tuple(
        AndersonImpurity.discrete(U, each[3 : 3 + count], each[3 + count :], each[1], lattice.beta).fitted_with(
            result.bath_error
        )
        for U, each in zip(Dmft(kinds=embedding.kinds).of_each_kind(lattice), vectors, strict=True)
    )
    status = result.residual, result.steps, tuple(warnings), baths is not None, embedding.kinds
    kind: type[DMFT] = CellDMFT if lattice.is_cell else DMFT
    return kind(lattice, impurities, densities, *status)
