"""The noise of G and G₀, and a causal function that takes their place wherever they do not beat it.

With a reference R, which is 1/G₀ for G and else iν, the difference Σ = R − 1/G is a constant plus poles of positive
weight. Noise is what no such sum explains. In Σ it grows as ν² if the solver has measured G(τ).
"""

from typing import NamedTuple

import numpy as np

from ...matsubara.axes import positive, whole_axis
from ...matsubara.indices import fermionic
from ...models.impurities.measured import density_of
from ...runtime.callbacks import cached_by_value

_FEWEST = 16  # positive frequencies; of fewer, a fit explains any noise
_POLES = 161
_ACCURACY = 1e-3  # relative, of a fit to Σ. Data that are better stay as they are
_HARMLESS_NOISE = 3e-2  # relative noise of Σ at the last frequency
_MOMENT_WEIGHT = 1e4  # of a known moment in the least squares


class Fit(NamedTuple):
    """Σ → constant + moment / iν. The arrays run over ν > 0, and `noise` is the standard deviation of G."""

    G: np.ndarray
    sigma: np.ndarray
    constant: float
    moment: float
    noise: np.ndarray
    width: float  # of the interval that holds the poles

    @property
    def relative_noise(self) -> np.ndarray:
        """The noise of Σ relative to Im Σ, with a floor for a Σ that vanishes."""
        return self.noise / np.abs(self.G) ** 2 / (np.abs(self.sigma.imag) + 1e-9 / np.abs(self.G))

    @property
    def is_noisy(self) -> bool:
        return bool(self.relative_noise[-1] > _HARMLESS_NOISE)


def positive_half(values: np.ndarray) -> np.ndarray:
    half = len(values) // 2
    return (values[half:] + values[half - 1 :: -1].conj()) / 2


def leading_term(G: np.ndarray) -> tuple[complex, float]:
    """Return c in G → c / (i (2k + 1)), which is β/π, and its standard error. `G` runs over ν > 0."""
    odd = 2 * np.arange(len(G)) + 1
    scaled = positive(1j * odd * G)
    return complex(scaled.mean()), float(np.sqrt(np.sum(np.abs(np.diff(scaled)) ** 2) / 2) / len(scaled))


class Propagator(NamedTuple):
    """G at ν > 0, with its reference."""

    G: np.ndarray
    reference: np.ndarray
    beta: float

    @classmethod
    def of(cls, G: np.ndarray, beta: float, G0: np.ndarray | None = None) -> "Propagator":
        free = 1j * fermionic(np.arange(len(G) // 2), beta)
        return cls(positive_half(G), free if G0 is None else 1 / positive_half(G0), beta)

    @property
    def nu(self) -> np.ndarray:
        return fermionic(np.arange(len(self.G)), self.beta)

    def fit(self, near: Fit, known: tuple[float, float] = (np.nan, np.nan)) -> tuple[Fit, float]:
        """Fit Σ = a + Σ_j w_j / (iν − ε_j) with w_j ≥ 0, and return χ² too. `known` holds a and Σ_j w_j, or NaN.

        G − G_fit = G G_fit (Σ − Σ_fit) is linear in the data even where the noise exceeds G. The factor is `near.G`.
        """
        from scipy.optimize import nnls  # slow to import

        nu, size = self.nu, len(self.G)
        poles = nu[0] * np.sinh(np.linspace(-1, 1, _POLES) * np.arcsinh(near.width / nu[0]))
        basis = np.column_stack([1 / (1j * nu[:, None] - poles), np.ones(size), -np.ones(size)])
        floor = np.abs(near.G) * (_ACCURACY / 10 * np.abs(near.G * near.sigma.imag) + 1e-12)
        rows = np.column_stack([basis * self.G[:, None], self.reference * self.G - 1])
        rows *= (near.G / np.hypot(near.noise, floor))[:, None]
        # High frequencies are averaged in groups. Each counts once, since its errors need not be independent.
        starts = np.unique(np.geomspace(1, size, 96).astype(int)) - 1
        rows = np.add.reduceat(rows, starts) / np.diff(starts, append=size)[:, None]
        rows = np.concatenate([rows.real, rows.imag])
        moments = np.array([np.r_[0 * poles, 1, -1], np.r_[1 + 0 * poles, 0, 0]])
        strength = _MOMENT_WEIGHT * np.linalg.norm(rows[:, [-2, _POLES // 2]], axis=0)[:, None]
        rows = np.concatenate([rows, (strength * np.column_stack([moments, known]))[np.isfinite(known)]])
        weights, distance = nnls(rows[:, :-1], rows[:, -1], maxiter=100 * _POLES)
        sigma, (constant, moment) = basis @ weights, moments @ weights
        return near._replace(G=1 / (self.reference - sigma), sigma=sigma, constant=constant, moment=moment), distance**2

    def noise_around(self, fit: Fit) -> np.ndarray:
        """Estimate the noise as |G − G_fit| in windows of ν. A fit meets the lowest ν, so they take the next window's.

        The noise in Σ is taken never to fall with ν, since a solver's own tail is smooth but no more accurate.
        """
        starts = np.r_[4, 2 ** np.arange(4, np.log2(len(self.G)) - 0.5).astype(int)]
        counts = np.diff(starts, append=len(self.G))
        typical = np.sqrt(np.add.reduceat(np.abs(self.G - fit.G) ** 2, starts) / counts)
        ends = starts + counts - 1
        squared = np.abs(fit.G) ** 2
        mean_squared = np.sqrt(np.add.reduceat(squared**2, starts) / counts)
        white = np.interp(np.log(self.nu), np.log(self.nu[starts] * self.nu[ends]) / 2, typical)
        in_sigma = typical / mean_squared
        beyond_the_fit = in_sigma > _ACCURACY * np.abs(fit.sigma.imag[starts])
        inherited = np.r_[0, np.maximum.accumulate(in_sigma * beyond_the_fit)[:-1]]
        return np.maximum(white, np.r_[np.zeros(4), np.repeat(inherited, counts)] * squared)


@cached_by_value(32)
def free_fit(data: Propagator, width: float | None = None) -> Fit:
    """Fit Σ and its noise, with no moment held. Without a `width`, the poles spread only as far as the data ask."""
    nu, sigma = data.nu, data.reference - 1 / data.G
    if len(nu) < _FEWEST:
        return Fit(data.G, sigma, sigma[-1].real, -nu[-1] * sigma[-1].imag, 0 * nu, nu[-1])
    guess = 1 / (data.reference - sigma[0].real + 1j * abs(sigma[0].imag))
    widest = width or max(nu[-1] / 2, 8 * np.sqrt(np.max(-(nu * sigma.imag)[:_FEWEST], initial=0)))
    found = Fit(guess, 0 * sigma, 0.0, 0.0, np.full(len(nu), abs(guess[0])), widest)
    for _ in range(4):
        found = data.fit(found)[0]
        found = found._replace(noise=data.noise_around(found))
    if width is not None:
        return found
    fits = [data.fit(found._replace(width=each)) for each in np.geomspace(2 * nu[0], widest, 8)]
    least = min(chi_squared for _, chi_squared in fits)
    return next(fit for fit, chi_squared in fits if chi_squared <= 1.05 * least + 4)


def weiss_fit(G0: np.ndarray, beta: float) -> Fit:
    return free_fit(Propagator.of(G0, beta))


@cached_by_value(32)
def self_energy_fit(G: np.ndarray, G0: np.ndarray, U: float, beta: float) -> Fit:
    """Fit Σ with a free constant. `G0` is free of noise, and the poles of Σ reach three times as far as those of G.

    Noisy data cannot tell the moment, so it is held. The deviation of a solver's own tail from it counts as noise.
    """
    weiss, data = weiss_fit(G0, beta), Propagator.of(G, beta, G0)
    found = free_fit(
        data, 3 * (abs(U) + abs(weiss.constant) + min(weiss.width, 8 * np.sqrt(weiss.moment)) + np.pi / beta)
    )
    for _ in range(6 * found.is_noisy):
        found = data.fit(found, (np.nan, _known_moments(found, U, beta)[1]))[0]
        found = found._replace(noise=data.noise_around(found))
    return found


def _known_moments(fit: Fit, U: float, beta: float) -> tuple[float, float]:
    """Σ → U (n − ½) + U² n (1 − n) / iν, with the density n of the fit itself."""
    n = float(np.clip(density_of(whole_axis(fit.G), beta), 1e-9, 1 - 1e-9))
    return U * (n - 0.5), U**2 * n * (1 - n)


def with_known_moments(data: Propagator, fit: Fit, U: float) -> Fit:
    for _ in range(4):
        fit = data.fit(fit, _known_moments(fit, U, data.beta))[0]
        fit = fit._replace(noise=np.maximum(fit.noise, data.noise_around(fit)))
    return fit


def offset_of(data: Propagator, fit: Fit, U: float) -> tuple[float, float]:
    """Return Σ(∞) − U (n − ½), and its standard deviation from the rise of χ² when it is held at zero."""
    constant, moment = _known_moments(fit, U, data.beta)
    if not fit.is_noisy:
        return fit.constant - constant, 0.0
    rise = data.fit(fit, (constant, moment))[1] - data.fit(fit, (np.nan, moment))[1]
    return fit.constant - constant, abs(fit.constant - constant) / np.sqrt(np.clip(rise, 1, None))


def implied_U(fit: Fit, beta: float) -> float:
    """Return |U| from the moment of a fit that has not held it."""
    return float(np.sqrt(max(fit.moment, 0) / _known_moments(fit, 1.0, beta)[1]))


def merged(G: np.ndarray, fit: Fit) -> np.ndarray:
    """Join the data, at the low frequencies where they are more accurate than a fit can be, to the fit beyond."""
    kept = int(np.argmax(fit.relative_noise > _ACCURACY))
    return whole_axis(np.concatenate([positive_half(G)[:kept], fit.G[kept:]]))


def noise_sample(deviation: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw complex white noise with this standard deviation at each entry."""
    return deviation * (rng.standard_normal((*deviation.shape, 2)) @ [1, 1j]) / np.sqrt(2)
