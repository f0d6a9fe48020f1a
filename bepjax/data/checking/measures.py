"""How far input is from its asymptotics, its symmetries and its equations."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...matsubara.axes import middle
from ...matsubara.channels import BARE
from ...models.impurities.measured import MeasuredImpurity, density_of
from ...problems.problem import Problem
from ...runtime import InputError, Scalar, rarely_run
from ..cleaning import vertex
from ..cleaning.clean import Clean, Complete, completed, lambda_U_of, used_part
from ..cleaning.layout import Plain
from ..cleaning.propagators import Propagator, implied_U, leading_term, offset_of, positive_half
from ..cleaning.symmetrise import relative_norm, violations

_EQUATION_LIMIT = 0.03
_SYMMETRY_LIMIT = 0.15
TAIL_LIMIT = 0.1
_NOISE_LIMITS = {"G0": 0.05, "G": 0.05, "F": 0.5}
_LOW = 8  # frequencies of Σ̃
BACKGROUND = "F → Σ∇ − 2U at high frequencies"


class Measure(NamedTuple):
    """A relative error, and the size above which it points to a mistake and not to noise or a finite box."""

    name: str
    value: float
    limit: float


class Residual(NamedTuple):
    """A measure before its maximum is taken. `noise` is its standard deviation, if that needs no samples."""

    name: str
    values: Scalar
    limit: float
    of_vertex: bool = True
    noise: float = 0.0


class Trial(NamedTuple):
    """whole: None if W and λ cannot be derived. sigma: Σ̃ of the data and of one step from them, at low ν."""

    residuals: list[Residual]
    whole: Complete | None
    sigma: Any = None
    lambda_U: np.ndarray | None = None


def trial(clean: Clean, near: Trial | None = None, tol: float = 1e-9) -> Trial:
    """Test the data against their asymptotics, and against each equation that was not used to derive something."""
    residuals, given = list(_asymptotics(clean)), set(clean.plain.arrays)
    try:
        whole = completed(clean.plain, near and near.whole, tol)
    except InputError:
        return Trial([*residuals, Residual("deriving W and λ from G and F", np.inf, 1)], None)
    if "hedin" not in whole.plain.arrays:
        return Trial(residuals, whole)
    steps: dict[str, np.ndarray] = {}
    if whole.derived is not None and "W" not in given:
        sigma, lambda_U = np.asarray(whole.derived.state.sigma), whole.derived.lambda_U
    else:
        steps, sigma = _one_step(whole.plain)
        lambda_U = lambda_U_of(whole.plain) if "F" in given else np.zeros(())
    sigmas = np.stack([_measured_sigma(whole.plain), middle(sigma, _LOW)])
    if "W" in given:
        residuals.append(Residual("bosonic Dyson equation", steps["W_tilde"], _EQUATION_LIMIT))
    if {"hedin", "F"} <= given:
        residuals.append(Residual("Hedin equation", steps["hedin"], _EQUATION_LIMIT))
    if "G0" in given:
        residuals.append(Residual("self-energy equation", relative(sigmas[1] - sigmas[0], sigmas[0]), _EQUATION_LIMIT))
    if "F" in given:
        residuals.append(_background(clean, lambda_U))
    return Trial(residuals, whole, sigmas, lambda_U if "F" in given else None)


def _measured_sigma(whole: Plain) -> np.ndarray:
    G0, G = (whole.arrays[key] for key in ("G0", "G"))
    return middle(1 / G0 - 1 / G, _LOW) - whole.U * (density_of(G, whole.beta) - 0.5)


def _background(clean: Clean, lambda_U: np.ndarray) -> Residual:
    """Return the mean of Λ^U / U in each channel, weighted towards where both it and its noise are small.

    In a small box it is nowhere small, which can double the limit.
    """
    U, F, G = clean.plain.U, *(clean.plain.arrays[key] for key in ("F", "G"))
    expected, scale = vertex.expected_lambda_U(F, G, U), max(abs(U), 1e-6)
    weights = 1 / (expected**2 + clean.noise["F"] ** 2 + (scale / 100) ** 2)
    mean, usual = (np.sum(weights * each, axis=(-3, -2, -1)) / weights.sum() / scale for each in (lambda_U, expected))
    return Residual(BACKGROUND, mean, TAIL_LIMIT + min(usual, TAIL_LIMIT))


def _one_step(whole: Plain) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the relative change of W̃ and λ by one application of the map, and its Σ̃."""
    model = MeasuredImpurity(whole.U, whole.beta, whole.arrays)
    problem = Problem(model, "sbe" if "F" in whole.arrays else "trilex", "exact")
    own = vars(state := problem.exact_state())
    mapped = vars(_step(problem.equations, state))
    names = [name for name in ("W_tilde", "hedin") if own[name] is not None]
    steps = {name: relative(np.asarray(mapped[name]) - np.asarray(own[name]), own[name]) for name in names}
    return steps, np.asarray(mapped["sigma"])


_step = rarely_run(lambda equations, state: equations(state))


def _asymptotics(clean: Clean) -> Iterator[Residual]:
    arrays, U, scale = clean.plain.arrays, clean.plain.U, max(abs(clean.plain.U), 1e-6)
    if "W" in arrays:
        yield Residual("W → U_r", (arrays["W"][:, -1] / BARE - U) / scale, TAIL_LIMIT / 2)
    if "hedin" in arrays:
        yield Residual("λ → 1", arrays["hedin"][:, -1, -1] - 1, 2 * TAIL_LIMIT)


def offset_of_sigma(raw: Plain, clean: Clean) -> tuple[float, float]:
    return offset_of(Propagator.of(raw.arrays["G"], raw.beta, clean.plain.arrays["G0"]), clean.fits["G"], raw.U)


def of_the_raw_data(raw: Plain, clean: Clean) -> Iterator[Residual]:
    """Yield the residuals that cleaning hides: the tails of G and G₀, the noise, and the symmetries."""
    for key in clean.fits:
        term, error = (x * np.pi / raw.beta for x in leading_term(positive_half(raw.arrays[key])))
        yield Residual(f"{key} → 1/iν", term.real - 1, 2 * TAIL_LIMIT, False, abs(error))
    if len(clean.fits) == 2:
        scale, fit = max(abs(raw.U), 1e-6), clean.fits["G"]
        offset, error = np.divide(offset_of_sigma(raw, clean), scale)
        yield Residual("Dyson equation: 1/G0 − 1/G → U (n − ½)", offset, TAIL_LIMIT, False, error)
        if not fit.is_noisy:
            excess = (implied_U(fit, raw.beta) - abs(raw.U)) / scale
            yield Residual("Dyson equation: Σ̃ → U² n (1 − n) / iν", excess, TAIL_LIMIT, False)
    for key in (key for key in _NOISE_LIMITS if key in clean.noise):
        name = f"noise of {key} at the lowest frequencies"
        yield Residual(name, noise_level(clean, key), _NOISE_LIMITS[key], key == "F")
    for key, values in raw.arrays.items():
        used = used_part(clean.plain, key)
        name, worst = max(violations(key, values, used).items(), key=lambda item: item[1])
        noise = relative_norm(used * clean.noise[key], (used * values)[0]) if key == "F" else 0
        name = f"symmetry of {key}" + (f" ({name})" if worst > 1e-10 else "")
        yield Residual(name, worst, _SYMMETRY_LIMIT, values.ndim > 1, float(noise))


def noise_level(clean: Clean, key: str) -> float:
    """Return the relative noise of one array at its lowest frequencies."""
    values, noise = clean.plain.arrays[key], clean.noise[key]
    if key == "F":
        return vertex.at_lowest(noise, values) / max(vertex.at_lowest(values, values), 1e-300)
    at_lowest = middle(noise, *np.minimum(noise.shape[1:], 2)) if noise.ndim > 1 else noise[0]
    return float(np.abs(at_lowest).max() / size_of(values))


def size_of(values: Scalar) -> float:
    return float(np.nan_to_num(np.abs(values).max(), nan=np.inf, posinf=np.inf))


def relative(error: Scalar, scale: Scalar) -> np.ndarray:
    return np.asarray(error) / max(np.abs(scale).max(), 1e-12)
