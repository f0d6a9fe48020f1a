"""The one path from given arrays to a model and a verdict on it. Loading and `check` both take it.

Three things keep data from satisfying their equations. The effect of noise is found by adding as much again, and that
of a small box by leaving out its outermost shell. What these two do not explain is a mistake, and is named by the
repair that removes it.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from ...checks import InputError
from ...matsubara.frequencies import BARE, middle
from ...models.measured import MeasuredImpurity, Quality
from ..cleaning.derive import reconciled
from ..cleaning.layout import Plain, to_plain
from ..cleaning.noise import inverse_noise, noise_of_G, noise_of_vertex, positive_half
from ..remarks import Remarks
from .measures import (
    SYMMETRY_LIMIT,
    TAIL_LIMIT,
    Measure,
    Trial,
    asymptotics,
    cleaned,
    size_of,
    symmetries,
    trial,
    without_outer_shell,
)
from .repairs import repairs

_DEVIATIONS = 4  # of the noise, that a measure may exceed its limit by
_SHELLS = 2  # the same for the effect of the outer shell
_SAMPLES, _TAIL_SAMPLES = 2, 12
_NOTICED, _USELESS = 0.01, 0.25  # relative errors of Σ̃
_MILD = 2.5  # a misfit below this is tried against the box first, because repairs are slow
_MOST_DERIVATIONS = 4  # repairs tried when each needs W and λ derived anew


class Verdict(NamedTuple):
    """`model` is None if W and λ cannot be derived. With no `causes` the data are consistent."""

    model: MeasuredImpurity | None
    measures: list[Measure]
    causes: list[str]
    notes: list[str]


class _Effect(NamedTuple):
    """How much a disturbance changes each measure, Σ̃ at low frequencies, and the defect of the equations."""

    measures: dict[str, float]
    sigma: float = 0.0
    defect: float = 0.0


def examine(given: dict[str, Any], symmetrise: bool, reconcile: bool) -> Verdict:
    raw = to_plain(given)
    clean = cleaned(raw, symmetrise)
    found = trial(clean)
    measures, cause, noise, box = _diagnosis(given, raw, clean, found)
    warnings = given.get("remarks", Remarks()).warnings
    if found.completed is None:
        return Verdict(None, measures, [*warnings, cause or ""], clean.notes)
    completed = reconciled(found.completed) if reconcile and {"hedin", "F"} <= set(raw.arrays) else found.completed
    # A given G₀ shows the actual error. Otherwise Σ̃ is derived, and satisfies its equation however wrong it is.
    error = _sigma_misfit(found) if "G0" in raw.arrays else noise.sigma + box.sigma
    limitation = [] if cause or error < _NOTICED else [_limitation(raw, error, noise, box)]
    causes = [cause] if cause else limitation if error > _USELESS else []
    inconsistent = [f"the data do not satisfy their own equations; likely cause: {cause}"] if cause else []
    limits = {measure.name: measure.limit for measure in measures}
    of_G = any(size_of(r.values) > limits[r.name] and not r.of_vertex for r in found.residuals)
    quality = Quality(
        (*warnings, *inconsistent * of_G), (*inconsistent * (not of_G), *limitation), _DEVIATIONS * noise.defect
    )
    model = MeasuredImpurity(completed.U, completed.beta, completed.arrays, tuple(completed.notes), quality)
    return Verdict(model, measures, warnings + causes, completed.notes + ([] if causes else limitation))


def _diagnosis(
    given: dict[str, Any], raw: Plain, clean: Plain, found: Trial
) -> tuple[list[Measure], str | None, _Effect, _Effect]:
    """The measures with the limits that apply to these data, the mistake if there is one, and the two effects."""
    plain_measures, noise, box = _measures(found, raw, {}), _Effect({}), _Effect({})
    suspicious, asymmetry = _misfit(plain_measures) > 1, _asymmetry(raw)
    candidates = _candidates(given, raw, clean) if suspicious else []
    scrambled = asymmetry > SYMMETRY_LIMIT and any(_restores_symmetry(plain, raw) for _, plain in candidates)
    allowance = {}
    samples = given.get("remarks", Remarks()).spin_noise
    spins = {key: middle(samples[key], len(values)) for key, values in raw.arrays.items() if key in samples}
    if not scrambled and _noise_level(raw, spins) > (1e-9 if suspicious else 2e-4):
        noise = _effect_of_noise(raw, spins, clean, found)
        allowance = {name: _DEVIATIONS * change for name, change in noise.measures.items()} | {"symmetry": asymmetry}
    measures, cause = _measures(found, raw, allowance), None
    has_box, mild = found.completed is not None and "F" in raw.arrays, _misfit(measures) < _MILD
    if not mild:
        cause, certain = _likely_cause(raw, candidates, allowance, _misfit(measures))
        if certain or not has_box:
            return measures, cause, noise, box
    if (
        found.completed
        and has_box
        and (_misfit(measures) > 1 or "G0" not in raw.arrays or _sigma_misfit(found) > _NOTICED)
    ):
        box = _effect([trial(without_outer_shell(clean, found.completed))], found)
        allowance |= {name: allowance.get(name, 0) + _SHELLS * change for name, change in box.measures.items()}
        measures = _measures(found, raw, allowance)
    if _misfit(measures) <= 1:
        return measures, None, noise, box
    return measures, cause or _likely_cause(raw, candidates, allowance, _misfit(measures))[0], noise, box


def _sigma_misfit(found: Trial) -> float:
    return _change(found.sigma[1], found.sigma[0]) if np.ndim(found.sigma) else 0.0


def _limitation(raw: Plain, error: float, noise: _Effect, box: _Effect) -> str:
    size = f"Σ̃ is uncertain by about {error:.0%}"
    if "F" in raw.arrays and error > 2 * (_DEVIATIONS * noise.sigma + _SHELLS * box.sigma):
        return f"the data satisfy the self-energy equation only roughly, for no reason that was found: {size}"
    if noise.sigma > box.sigma:
        return f"the data are noisy: {size}. Measure for longer"
    vertex = "F" if "F" in raw.arrays else "hedin"
    return f"the box of {vertex}, {raw.arrays[vertex].shape[1:]}, is small: {size}. Measure it on more frequencies"


def _measures(found: Trial, raw: Plain, allowance: dict[str, float]) -> list[Measure]:
    equations = [Measure(r.name, size_of(r.values), r.limit + allowance.get(r.name, 0)) for r in found.residuals]
    return equations + [m._replace(limit=m.limit + allowance.get("symmetry", 0)) for m in symmetries(raw)]


def _misfit(measures: list[Measure]) -> float:
    return max((m.value / m.limit for m in measures), default=0.0)


def _asymmetry(plain: Plain) -> float:
    return max(measure.value for measure in symmetries(plain))


def _restores_symmetry(repaired: Plain, raw: Plain) -> bool:
    """Adding a large symmetric part would only seem to."""
    grown = any(np.linalg.norm(repaired.arrays[key]) > 1.5 * np.linalg.norm(raw.arrays[key]) for key in raw.arrays)
    return not grown and 3 * _asymmetry(repaired) < _asymmetry(raw)


def _noise_level(raw: Plain, spins: dict[str, np.ndarray]) -> float:
    tails = [inverse_noise(G)[-1] * abs(positive_half(G)[-1]) for key, G in raw.arrays.items() if key in ("G", "G0")]
    return max(_asymmetry(raw) / 10, *tails, *map(size_of, spins.values()))


def _change(values: Any, reference: Any) -> float:
    return size_of(values - reference) / max(size_of(reference), 1e-12)


def _effect(disturbed: list[Trial], found: Trial) -> _Effect:
    """The root mean square over the trials of each largest change."""

    def typical(changes: list[float]) -> float:
        return float(np.sqrt(np.mean(np.square(changes)))) if changes else 0.0

    own = {residual.name: residual.values for residual in found.residuals if np.isfinite(residual.values).all()}
    others = [residual for other in disturbed for residual in other.residuals]
    measures = {name: typical([size_of(r.values - own[name]) for r in others if r.name == name]) for name in own}
    whole = [other for other in disturbed if np.ndim(other.sigma) and np.ndim(found.sigma)]
    sigma = (
        typical([_change(other.sigma, found.sigma) for other in whole]) if whole or not np.ndim(found.sigma) else 1.0
    )
    return _Effect(measures, sigma, typical([size_of(other.defect - found.defect) for other in whole]))


def _effect_of_noise(raw: Plain, spins: dict[str, np.ndarray], clean: Plain, found: Trial) -> _Effect:
    """The tails are single numbers and cheap, so they get more samples than the equations."""
    rng, symmetric = np.random.default_rng(0), cleaned(raw).arrays

    def sample(keys: Any) -> Plain:
        arrays = {key: clean.arrays[key] + rng.choice((-1, 1)) * spins.get(key, 0) for key in keys}
        for key, values in ((key, raw.arrays[key]) for key in keys):
            arrays[key] += (
                noise_of_G(values, rng) if values.ndim == 1 else noise_of_vertex(values - symmetric[key], rng)
            )
        return cleaned(Plain(raw.U, raw.beta, arrays))

    small = [key for key in raw.arrays if key != "F"]
    tails = [Trial(list(asymptotics(sample(small))), None) for _ in range(_TAIL_SAMPLES)]
    return _effect(tails + [trial(sample(raw.arrays)) for _ in range(_SAMPLES if np.ndim(found.sigma) else 0)], found)


def _candidates(given: dict[str, Any], raw: Plain, clean: Plain) -> list[tuple[str, Plain]]:
    found = []
    for cause, change in repairs(given, raw, clean):
        with contextlib.suppress(InputError):
            found.append((cause, to_plain(given | change)))
    return found


def _first_impression(raw: Plain, allowance: dict[str, float]) -> float:
    """A misfit that needs no equation: the tails, the symmetries, and F's background U_r."""
    tails = cleaned(Plain(raw.U, raw.beta, {key: values for key, values in raw.arrays.items() if key != "F"}))
    misfit = _misfit(_measures(Trial(list(asymptotics(tails)), None), raw, allowance))
    if "F" not in raw.arrays:
        return misfit
    background = np.median(raw.arrays["F"][:, -1].real, axis=(1, 2))
    return misfit + _change(background, raw.U * BARE[:2]) / TAIL_LIMIT


def _likely_cause(
    raw: Plain, candidates: list[tuple[str, Plain]], allowance: dict[str, float], misfit: float
) -> tuple[str, bool]:
    """The repair that makes the data consistent, or else the one that helps most; and whether any was found."""
    if "F" in raw.arrays and np.ptp(raw.arrays["F"], axis=(1, 2, 3)).tolist() == [0, 0]:
        return f"F is {'constant' if raw.arrays['F'].any() else 'zero'}, so it was not measured or not saved", True
    best = (misfit / 3, "none of the usual mistakes explains this; the box may be too small, or the noise too large")
    ranked = sorted(candidates, key=lambda candidate: _first_impression(candidate[1], allowance))
    for cause, plain in ranked[: None if "hedin" in raw.arrays else _MOST_DERIVATIONS]:
        remaining = _misfit(_measures(trial(cleaned(plain)), plain, allowance))
        if remaining <= min(1, misfit / 2):
            return cause, True
        best = min(best, (remaining, f"{cause} (mending that helps, but something else is wrong too)"))
    return best[1], best[0] < misfit / 3
