"""The signs that a state is not physical. The tolerances leave room for the error of a finite box."""

from collections.abc import Iterator

import numpy as np

from ..matsubara.axes import Axis, middle
from ..matsubara.channels import CHANNELS
from ..matsubara.indices import fermionic
from .diagnostics import Concern, Finding


def acausal(sigma: np.ndarray, beta: float) -> Iterator[Finding]:
    """Im Σ̃ must not be positive at ν > 0. A lattice's momenta are its leading axes."""
    positive = sigma.imag.reshape(-1, sigma.shape[-1]).max(axis=0)[sigma.shape[-1] // 2 :]
    wrong = np.flatnonzero(positive > 1e-3 * np.abs(sigma).max() + 1e-7 / beta)
    if len(wrong):
        frequency = "πT" if wrong[0] == 0 else f"{2 * wrong[0] + 1}πT"
        reason = f"Im Σ̃({frequency}) = {positive[wrong[0]]:+.4g} is positive, which is acausal"
        yield Finding(Concern.UNPHYSICAL, reason + _somewhere(sigma))


def not_positive(static: np.ndarray, beta: float) -> Iterator[Finding]:
    """The static susceptibilities, over c, m, s and any momenta, must be real and not negative."""
    slack = 1e-4 * np.abs(static).max() + 1e-6 * beta
    for channel, chi in zip(CHANNELS, static.reshape(3, -1), strict=False):
        name = f"the static susceptibility χ_{channel}"
        if np.abs(chi.imag).max() > slack:
            yield Finding(
                Concern.UNPHYSICAL, f"{name} = {chi[np.abs(chi.imag).argmax()]:.4g} is complex{_somewhere(static)}"
            )
        elif chi.real.min() < -slack:
            yield Finding(Concern.UNPHYSICAL, f"{name} = {chi.real.min():.4g} is negative{_somewhere(static)}")


def small_box(size: int, beta: float, scale: float, name: str) -> Iterator[Finding]:
    """The tails of Σ̃, which has `size` frequencies, can be fitted only well past the energy scale."""
    if (reach := (size - 1) * np.pi / beta) <= 1.5 * scale:
        reason = f"the box ends at ν = {reach:.3g}, too near {name} = {scale:.3g} for the tails; use a larger n"
        yield Finding(Concern.INACCURATE, reason)


def short_tail(
    sigma: np.ndarray, G: np.ndarray, U: float, beta: float, double_occupancy: float, tolerated: float = 1.5e-3
) -> Iterator[Finding]:
    """⟨n↑n↓⟩ sums G Σ̃/U beyond the box. Fitting that tail to the inner 3/4 changes it by about its error."""
    size, inner = len(sigma), 2 * (3 * len(sigma) // 8)
    if inner < 10 or abs(beta * U) < 1e-3:
        return
    nu = fermionic(np.arange(size // 2, 4 * size), beta)
    outer = 1 / (1 / G[-1] + 1j * (nu - fermionic(size // 2 - 1, beta)))
    change = Axis(8 * size).resampled(middle(sigma, inner), xp=np) - Axis(8 * size).resampled(sigma, xp=np)
    error = abs(2 * (np.r_[G[size // 2 :], outer] @ change[4 * size :]).real / beta / U)
    if error > tolerated * max(double_occupancy, 0.07):
        reason = f"the box is too small for the double occupancy, whose error is about {error:.1g}"
        yield Finding(Concern.SHORT_TAIL, f"{reason}; use a larger n, or box='auto' (--n auto)")


def _somewhere(values: np.ndarray) -> str:
    return " (at the worst momentum)" if values.ndim > 1 else ""


def impossible_density(density: complex) -> Iterator[Finding]:
    if abs(density.imag) > 1e-4 or not -1e-5 <= density.real <= 1 + 1e-5:
        yield Finding(Concern.UNPHYSICAL, f"the density {np.real_if_close(density, 1e8):.4g} is outside [0, 1]")


def impossible_double_occupancy(double_occupancy: float, density: float) -> Iterator[Finding]:
    """max(0, 2n − 1) ≤ ⟨n↑n↓⟩ ≤ n. At strong coupling an approximation can break that, and still be causal."""
    low = max(0.0, 2 * density - 1)
    if 0 <= density <= 1 and not low - 1e-3 <= double_occupancy <= density + 1e-3:
        reason = f"the double occupancy {double_occupancy:.3g} is outside its possible range [{low:.3g}, {density:.3g}]"
        yield Finding(Concern.UNPHYSICAL, f"{reason}, so the approximation or its box fails at this coupling")
