"""A few bath sites in place of any impurity's bath, so that its vertex is known."""

import numpy as np

from ...baths.exact import Site, solution_of
from ...baths.fit import INDICES, Target
from ...baths.sites import require_sites, with_enough_sites
from ...matsubara.axes import positive
from ...matsubara.indices import fermionic
from ...runtime import InputError, is_traced
from ...warning import warn
from .anderson import AndersonImpurity
from .base import Impurity
from .measured import MeasuredImpurity

_FAILED, _OTHER_G = 0.1, 0.03  # relative errors of G


def fit_bath(impurity: Impurity, baths: int | None = None) -> AndersonImpurity:
    """Fit a few bath sites to the G₀ of `impurity`: loaded data, or an AndersonImpurity with any bath.

    baths: their number, up to six. By default it is four, or more if the misfit asks for that.

    Returns an AndersonImpurity whose exact vertex is the default. Its `bath_error` is the change in G that the misfit
    causes, relative to the largest |G|. A large one is issued as a SolutionWarning.

    >>> band = bj.AndersonImpurity.flat_band(U=2.0, gamma=0.5, half_width=2.0, beta=2.0)
    >>> fitted = bj.fit_bath(band, baths=3)
    >>> print(fitted.bath_error < 1e-4, f"{fitted.double_occupancy:.3f}")
    True 0.121
    """
    if not isinstance(impurity, Impurity) or not impurity.has_box or is_traced(impurity):
        raise InputError(
            f"a bath is fitted to an impurity with a G0, outside jit and grad, not to this {type(impurity).__name__}"
        )
    if baths is not None:
        require_sites(baths)
    U, dmu, beta = (float(impurity.value(name)) for name in ("U", "dmu", "beta"))
    data = impurity.data if isinstance(impurity, MeasuredImpurity) else {}
    k = INDICES[len(data["G0"]) > 2 * INDICES] if data else INDICES
    offset = 1j * fermionic(k, beta) - np.asarray(impurity.G0_inverse(k))  # Δ − δμ
    symmetric = bool(np.abs(offset.real).max() <= 1e-9 * np.abs(offset).max())
    target = Target(offset + dmu, beta, symmetric)
    if len(k) < 8:
        raise InputError(f"a bath cannot be fitted to {len(k)} positive frequencies; at least 8 are needed")

    def fit(sites: int, _: object) -> tuple[Site, float]:
        site = Site.of(U, dmu, beta, *target.searched(sites))
        G = solution_of(site).G(k)
        return site, float(np.abs(G**2 * (site.hybridisation(k) - target.delta)).max() / np.abs(G).max())

    site, error = with_enough_sites(fit, lambda each: each[1], baths)
    if not error <= _FAILED:
        acausal = np.any(target.delta.imag[:8] > 0)
        cause = (
            "Im Δ is positive, which no bath allows" if acausal else "T is too low for so few, or the data are noisy"
        )
        raise InputError(f"the fit has failed: {len(site.levels)} bath sites miss G by {error:.0%}. {cause}")
    fitted = AndersonImpurity.discrete(U, site.levels, site.couplings, dmu, beta).fitted_with(error)
    warn(fitted.warnings() + ([] if "G" not in data else _G_mismatch_warnings(site, np.asarray(data["G"]))))
    return fitted


def _G_mismatch_warnings(site: Site, measured: np.ndarray) -> list[str]:
    low = positive(measured)[:4]
    difference = np.abs(solution_of(site).G(np.arange(len(low))) - low).max() / np.abs(low).max()
    warning = f"the fitted impurity's G differs from the measured one by {difference:.0%}; check U, and μ in G0"
    return [warning] if difference > _OTHER_G else []
