"""Analytic continuation by maximum entropy, of many functions at once.

Each function is f(z) = Σ_j w_j K_j(z), with weights w_j ≥ 0 at real energies x_j. Among the weights that fit the data,
those of largest entropy are w = m exp(Kᵀu), where m is a default model and u minimises the convex function
Σ w − u·d + α|u|²/2. It has as many unknowns as the data have independent numbers, which is about twenty.
"""

import itertools
from typing import NamedTuple

import numpy as np

from .indices import bosonic, fermionic

_ENERGIES = 201
_LEAST_NOISE = 1e-7  # relative
_SMOOTH_ERRORS = 4  # the number of polynomials in the frequency that make up the error from a box
_COOLING = 6.0  # the factor by which α falls in each stage
_NEWTON_STEPS, _HALVINGS = 40, 30
_MARGIN = 1.5  # of the final misfit over the noise
_UNEVEN = 0.01  # the least part of a box's error that is not smooth
_VARIANTS = 24
_ROUGHNESS, _WIDTH = 0.4, 0.2  # of the random changes of ln m: their size, and their width relative to the energy


class Prior(NamedTuple):
    """What is known beforehand: the largest energy, the box's relative error, and whether there are few poles."""

    beta: float
    reach: float
    error: float
    is_discrete: bool = False

    @property
    def energies(self) -> np.ndarray:
        core = min(self.reach / 10, 4 * np.pi / self.beta)
        return core * np.sinh(
            np.arcsinh(self.reach / core) * np.linspace(-1, 1, _ENERGIES * (1 + 2 * self.is_discrete))
        )


class Poles(NamedTuple):
    """Weights over (function, energy). Each is spread over a triangle that reaches to the neighbouring energies."""

    energies: np.ndarray
    weights: np.ndarray
    changes: np.ndarray  # of the weights, over (variant, function, energy), that the data cannot rule out
    misfit: float  # the root mean square of the relative differences from the data

    def kernel(self, z: np.ndarray) -> np.ndarray:
        return triangles(self.energies, z)


def triangles(energies: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return ∫ dx t_j(x) / (z − x) over (j, z), where t_j is a triangle of area 1. Im z must be positive."""
    x = np.r_[2 * energies[0] - energies[1], energies, 2 * energies[-1] - energies[-2]][:, None]
    twice_integrated = (z - x) * np.log((z - x) / z)
    return 2 * np.diff(np.diff(twice_integrated, axis=0) / np.diff(x, axis=0), axis=0) / (x[2:] - x[:-2])


def fermionic_poles(values: np.ndarray, prior: Prior) -> Poles:
    """Fit f(iν) = ∫ dx ρ(x) / (iν − x) to `values` over (function, ν > 0)."""
    x, nu = prior.energies, fermionic(np.arange(values.shape[1]), prior.beta)
    return _fitted(triangles(x, 1j * nu), values, 0.0, prior)


def matrix_poles(values: np.ndarray, prior: Prior) -> Poles:
    """Fit matrices over (function, ν > 0, a, b). The weights are over (function, a, b, energy), and positive matrices.

    Each v†fv is an ordinary function, and those of v = e_a, e_a + e_b and e_a + i e_b determine the matrix.
    """
    unit = np.eye(values.shape[-1])
    probes = [*unit, *(a + phase * b for a, b in itertools.combinations(unit, 2) for phase in (1, 1j))]
    forms = np.array([np.outer(v.conj(), v).ravel() for v in probes])
    rows = (values.reshape(*values.shape[:2], -1) @ forms.T).swapaxes(1, 2)
    sizes = np.linalg.norm(rows, axis=-1)
    counts = sizes > _LEAST_NOISE * sizes.max()  # an orbital without an interaction has no Σ
    found = fermionic_poles(rows[counts] if counts.any() else rows[0, :1], prior)

    def as_matrices(weights: np.ndarray) -> np.ndarray:
        whole = np.zeros((*counts.shape, len(found.energies)))
        whole[counts] = weights
        return (np.linalg.inv(forms) @ whole).reshape(len(values), *unit.shape, -1)

    levels, vectors = np.linalg.eigh(np.moveaxis(as_matrices(found.weights), -1, 1))
    weights = np.moveaxis(vectors * np.maximum(levels, 0)[..., None, :] @ vectors.conj().mT, 1, -1)
    fitted = np.moveaxis(
        weights @ triangles(found.energies, 1j * fermionic(np.arange(values.shape[1]), prior.beta)), -1, 1
    )
    misfit = float(np.linalg.norm(fitted - values) / (np.linalg.norm(values) or 1))
    return Poles(found.energies, weights, np.array([*map(as_matrices, found.changes)]), misfit)


def bosonic_poles(values: np.ndarray, prior: Prior) -> Poles:
    """Fit χ(iω) = ∫ dx B(x) x / (x − iω), where B = Im χ / πx, to `values` over (function, ω ≥ 0)."""
    x, z = prior.energies, 1j * bosonic(np.arange(1, values.shape[1]), prior.beta)
    kernel = np.hstack([np.ones((len(x), 1)), 1 - z * triangles(x, z)])
    return _fitted(kernel, values, 0.1, prior)


def _fitted(kernel: np.ndarray, values: np.ndarray, floor: float, prior: Prior) -> Poles:
    """Lower α until the misfit is that of the noise. Errors are relative to |f| + floor |f(0)|."""
    x, beta, error = prior.energies, prior.beta, prior.error
    sizes = np.linalg.norm(values, axis=1, keepdims=True)
    if not sizes.min() > 1e-200:  # as at U = 0
        return Poles(x, np.zeros((len(values), len(x))), np.zeros((1, len(values), len(x))), 0.0)
    scale = np.abs(values / sizes).mean(axis=0)
    scale = (scale + floor * scale[0]) * len(scale) ** 0.5
    K, data = (np.hstack([(each / scale).real, (each / scale).imag]) for each in (kernel, values / sizes))
    default = _default_model(x, K, data.mean(axis=0), beta)
    norm = default.sum()
    K, default = K * norm, default / norm

    whitening, noise = _whitening(K, data, error)
    white_K, white_data = K @ whitening, data @ whitening
    left, singular, right = np.linalg.svd(white_K, full_matrices=False)
    kept = singular > 1e-3 * noise
    basis, reduced = left[:, kept] * singular[kept], white_data @ right[kept].T
    u, alpha = np.zeros_like(reduced), 1.0
    while True:
        u = _minimised(basis, reduced, default, alpha, u)
        weights = np.exp(np.log(default) + u @ basis.T)
        if _size(weights @ white_K - white_data) <= _MARGIN * noise or alpha < noise**2:
            break
        alpha /= _COOLING
    if prior.is_discrete:
        changes = _with_fewest_poles(white_K, white_data, noise) - weights
    else:
        changes = _allowed_changes(x, basis, weights, noise, beta)
    return Poles(x, norm * sizes * weights, norm * sizes * changes, _size(weights @ K - data))


def _size(rows: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum(rows**2, axis=-1))))


def _whitening(K: np.ndarray, data: np.ndarray, error: float) -> tuple[np.ndarray, float]:
    """Return the matrix that shrinks smooth errors to the size of the noise, and that size.

    A box leaves an `error` that is smooth in the frequency. The noise is what neither that nor any weights can fit.
    """
    from scipy.optimize import nnls  # slow to import

    count = data.shape[1] // 2
    powers = np.linspace(0, 1, count)[:, None] ** np.arange(min(_SMOOTH_ERRORS, count // 3))
    smooth = np.kron(np.eye(2), powers) * error
    directions, sizes, _ = np.linalg.svd(smooth, full_matrices=False)
    noise = max(error, _LEAST_NOISE)
    for _ in range(3):
        whitening = np.eye(2 * count) - directions * (1 - noise / np.hypot(noise, sizes)) @ directions.T
        rows = data[:: -(-len(data) // 12)] @ whitening
        misfits = [nnls((K @ whitening).T, row, maxiter=100 * len(K))[1] for row in rows]
        noise = max(_size(np.array(misfits)[:, None]), _LEAST_NOISE, _UNEVEN * error)
    return whitening, noise


def _default_model(x: np.ndarray, K: np.ndarray, data: np.ndarray, beta: float) -> np.ndarray:
    """Return the Gaussian that fits the data best, with a weak and wide background."""
    centres, widths = x[:: len(x) // 40, None, None], np.geomspace(min(1 / beta, x[-1] / 20), x[-1] / 2, 16)[:, None]
    models = (
        np.exp(-(((x - centres) / widths) ** 2) / 2) / widths + 0.03 / x[-1] * np.exp(-4 * (x / x[-1]) ** 2)
    ).reshape(-1, len(x))
    images = (models := models * np.gradient(x)) @ K
    overlaps, norms = np.abs(images @ data), np.sum(images**2, axis=1)
    best = np.argmax(overlaps**2 / norms)
    return models[best] * overlaps[best] / norms[best]


def _minimised(basis: np.ndarray, data: np.ndarray, default: np.ndarray, alpha: float, u: np.ndarray) -> np.ndarray:
    """Newton's method, with steps that are halved until the function falls. Only unfinished rows take part."""
    u, rows, size = u.copy(), np.arange(len(u)), basis.shape[1]
    products = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
    for _ in range(_NEWTON_STEPS):
        weights = np.exp(exponents := np.log(default) + u[rows] @ basis.T)
        gradient = weights @ basis - data[rows] + alpha * u[rows]
        hessians = (weights @ products).reshape(-1, size, size) + alpha * np.eye(size)  # Kᵀ diag(w) K + α
        step = -np.linalg.solve(hessians, gradient[..., None])[..., 0]
        slope = np.sum(gradient * step, axis=1)
        for _ in range(_HALVINGS):
            change = step @ basis.T
            grown = np.where(
                change < 1,
                weights * np.expm1(np.minimum(change, 1)),
                np.exp(np.minimum(exponents + change, 50)) - weights,
            )
            curved = np.sum(grown - weights * change, axis=1) + alpha * np.sum(step**2, axis=1) / 2
            if not (too_long := curved > -0.9 * slope).any():
                break
            step[too_long], slope[too_long] = step[too_long] / 2, slope[too_long] / 2
        u[rows] += step * ~too_long[:, None]
        if not (rows := rows[(-slope > 1e-7) | too_long]).size:
            break
    return u


def _allowed_changes(x: np.ndarray, basis: np.ndarray, weights: np.ndarray, error: float, beta: float) -> np.ndarray:
    """Return random changes of the weights, smooth in x, less the part of each that the data would have shown.

    These are samples of δw = w g, with g a Gaussian process that is conditioned on |Kᵀδw| being within the error.
    """
    stretched = np.arcsinh(x * beta / np.pi) / _WIDTH
    bumps = np.exp(-((stretched[:, None] - np.arange(stretched[0], stretched[-1])) ** 2) / 2)
    bumps *= _ROUGHNESS / np.linalg.norm(bumps, axis=1, keepdims=True)
    seen = (weights @ (basis[:, :, None] * bumps[:, None, :]).reshape(len(x), -1)).reshape(
        len(weights), -1, bumps.shape[1]
    )
    random = np.random.default_rng(0)
    prior, noise = (random.standard_normal((size, _VARIANTS)) for size in seen.shape[:0:-1])
    covariance = seen @ seen.swapaxes(1, 2) + error**2 * np.eye(seen.shape[1])
    amplitudes = prior - seen.swapaxes(1, 2) @ np.linalg.solve(covariance, seen @ prior + error * noise)
    return weights * np.moveaxis(bumps @ amplitudes, 2, 0)


def _with_fewest_poles(K: np.ndarray, data: np.ndarray, noise: float) -> np.ndarray:
    """Return the sharpest weights that fit the data, for several samples of the noise."""
    from scipy.optimize import nnls

    samples = (
        data + 3 * noise * np.random.default_rng(0).standard_normal((_VARIANTS, *data.shape)) / data.shape[1] ** 0.5
    )
    return np.array([[nnls(K.T, row, maxiter=100 * len(K))[0] for row in sample] for sample in samples])
