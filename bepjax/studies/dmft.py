"""DMFT as users call it."""

from typing import cast

import numpy as np
from jax import Array

from ..baths import loop
from ..baths.exact import Site
from ..baths.sites import require_sites
from ..baths.slopes import as_vector
from ..models.base import Model
from ..models.dmft_bath import Bath, Embedding, not_converged
from ..models.impurities.anderson import AndersonImpurity
from ..models.lattices.base import LatticeModel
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
    origin: str | Site = start.impurity.site if isinstance(start, DMFT) else start
    result = embedding.solve(baths, origin, max_steps, progress)
    vector, density = cast(Array, as_vector(result.site)), cast(Array, np.float64(result.density))
    if result.converged and is_traced(lattice):
        vector, density = embedding.site_and_density(Bath.of(result.site))
    elif is_traced(lattice):
        raise InputError(f"there is no derivative, as {not_converged(result.steps, result.residual)}")
    if result.converged:
        warnings = embedding.warnings(Bath.of(result.site, result.bath_error))
    else:
        warnings = [not_converged(result.steps, result.residual)]
    levels, couplings = vector[3:].reshape(2, -1)
    impurity = AndersonImpurity.discrete(lattice.U, levels, couplings, vector[1], lattice.beta)
    impurity = impurity.fitted_with(result.bath_error)
    warn(warnings)
    status = result.residual, result.steps, tuple(warnings)
    return DMFT(cast(LatticeModel, lattice), impurity, density, *status, has_chosen_baths=baths is not None)
