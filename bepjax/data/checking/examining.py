"""Turn given arrays into a model and a verdict on it, for both loading and `check`.

Three things keep data from satisfying their equations. The effect of noise is found by adding as much again, and that
of a small box by leaving out its outermost shell. What these two do not explain is a mistake, and is named by the
repair that removes it.
"""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...matsubara.axes import lowest, middle
from ...models.impurities.measured import MeasuredImpurity, Quality
from ...runtime import InputError, Scalar, one_blas_thread
from ..cleaning.clean import Clean, cleaned, reconciled, used_part
from ..cleaning.layout import Plain, to_plain
from ..cleaning.samples import sample_of
from ..cleaning.vertex import noise_of_F
from ..reading_log import ReadingLog
from .measures import BACKGROUND, Measure, Residual, Trial, noise_level, of_the_raw_data, relative, size_of, trial
from .repairs import Repair, other_values_of_U, reorderings, repairs

_SAMPLES = 8
_DEVIATIONS, _SHELLS = 4, 2  # a limit grows by these multiples of the effects of noise and of the outer shell
_NEGLIGIBLE_NOISE = 2e-4  # relative
_NOTICED, _USELESS = 0.01, 0.25  # relative errors of Σ̃
_ROUGH_TOL = 1e-4  # the tolerance of derivations that are only compared
_INNER_BOX = 15, 20, 20
_UNEXPLAINED = "none of the usual mistakes explains this; the box may be too small, or the noise too large"


class Row(NamedTuple):
    """A measure, and by how much noise and the box raise its limit."""

    residual: Residual
    noise: float = 0.0
    box: float = 0.0

    @property
    def measure(self) -> Measure:
        return Measure(self.residual.name, size_of(self.residual.values), self.residual.limit + self.noise + self.box)

    @property
    def misfit(self) -> float:
        return self.measure.value / self.measure.limit

    @property
    def status(self) -> str:
        excess = self.measure.value - self.residual.limit
        if excess <= 0:
            return "ok"
        if excess <= self.noise:
            return "noise"
        return "small box" if self.misfit <= 1 else "TOO LARGE"


class Verdict(NamedTuple):
    """The outcome of `examine`. `model` is None if W and λ cannot be derived; `causes` is empty unless a row fails."""

    model: MeasuredImpurity | None
    rows: list[Row]
    causes: list[str]
    notes: list[str]


class _Study(NamedTuple):
    """A trial of the data, with trials of noise `samples` and of a `smaller` box that estimate its errors."""

    raw: Plain
    clean: Clean
    found: Trial
    samples: list[Trial]
    smaller: Trial | None

    @classmethod
    def of(cls, raw: Plain, symmetrise: bool = True, tol: float = _ROUGH_TOL) -> "_Study":
        clean = cleaned(raw, symmetrise)
        return cls(raw, clean, trial(clean, None, tol), [], None)

    def with_error_estimates(self) -> "_Study":
        clean, found, suspicious = self.clean, self.found, self.misfit > 1
        level = max(noise_level(clean, key) for key in clean.noise)
        noisy = level > (1e-9 if suspicious else _NEGLIGIBLE_NOISE) or np.isfinite(clean.plain.cut)
        if found.sigma is None:
            return self
        samples = [trial(sample_of(clean, index, _SAMPLES), found, _ROUGH_TOL) for index in range(_SAMPLES * noisy)]
        sampled = self._replace(samples=samples)
        # An F that misses its background has a large outer shell, which would excuse anything.
        misses_background = any(row.residual.name == BACKGROUND and row.misfit > 1 for row in sampled.rows)
        shelled = None if misses_background else self._without_outer_shell()
        return sampled._replace(smaller=shelled and trial(shelled, found, _ROUGH_TOL))

    def _without_outer_shell(self) -> Clean | None:
        """Return the data with Λ^U = 0 from F's outermost frequencies on, or None if F is cut before those."""
        plain, lambda_U = self.clean.plain, self.found.lambda_U
        if lambda_U is None:
            return None
        shell = np.pad(np.zeros(np.subtract(lambda_U.shape[1:], 2)), 1, constant_values=1) * used_part(plain, "F")
        arrays = plain.arrays | {"F": plain.arrays["F"] - shell * lambda_U}
        return self.clean._replace(plain=dataclasses.replace(plain, arrays=arrays)) if shell.any() else None

    @property
    def rows(self) -> list[Row]:
        def values_in(others: list[Trial], name: str) -> list[Scalar]:
            return [each.values for other in others for each in other.residuals if each.name == name]

        rows = [Row(each, _DEVIATIONS * each.noise) for each in of_the_raw_data(self.raw, self.clean)]
        for each in self.found.residuals:
            values, others = np.atleast_1d(each.values), values_in(self.samples, each.name)
            noise = _DEVIATIONS * _spread(others) + np.zeros(values.shape)
            smaller = values_in([self.smaller], each.name) if self.smaller else []
            box = _SHELLS * sum(size_of(other - values) for other in smaller)
            worst = np.argmax(np.abs(values) / (each.limit + noise + box))
            rows.append(Row(each._replace(values=values.flat[worst]), float(noise.flat[worst]), box))
        return rows

    @property
    def misfit(self) -> float:
        return max(row.misfit for row in self.rows)

    def errors_of_sigma(self) -> tuple[float, float, float]:
        """Return the relative errors of Σ̃ from noise (at πT), from the outer shell, and in its own equation."""
        if (own := self.found.sigma) is None:
            return 0.0, 0.0, 0.0
        # A cut F gives the higher frequencies only roughly, and they matter little.
        others = [relative(lowest(other.sigma), own) for other in self.samples if other.whole]
        noise = size_of(_spread(others)) if len(others) == len(self.samples) else 1.0
        box = size_of(relative(self.smaller.sigma - own, own)) if self.smaller and self.smaller.whole else 0.0
        missed = relative(own[1] - own[0], own[0])
        return noise, box, size_of(lowest(missed) if np.isfinite(self.clean.plain.cut) else missed)


def _spread(samples: list) -> np.ndarray | float:
    return np.std(samples, axis=0, ddof=1) if len(samples) > 1 else 0.0


@one_blas_thread()
def examine(given: dict[str, Any], symmetrise: bool, reconcile: bool) -> Verdict:
    study = _Study.of(to_plain(given), symmetrise, 1e-9).with_error_estimates()
    rows, warnings = study.rows, given.get("reading_log", ReadingLog()).warnings
    if (swap := _swapped_axes(given, study)) is not None:
        rows.append(Row(Residual("noise of F that a repair removes", swap[1], 2 / 3)))
    failed = [row for row in rows if row.misfit > 1]
    cause = swap[0] if swap else _likely_cause(given, study) if failed else None
    rows += [Row(Residual("doubts about what was read", len(warnings), 0.5))] if warnings else []
    if study.found.whole is None:
        return Verdict(None, rows, [*warnings, cause or ""], study.clean.plain.notes)
    whole = study.found.whole.plain
    whole = reconciled(whole) if reconcile and not cause and {"hedin", "F"} <= set(study.raw.arrays) else whole
    noise, box, missed = study.errors_of_sigma()
    # A given G₀ shows the actual error. Otherwise Σ̃ is derived, and satisfies its equation however wrong it is.
    error = max(missed, noise) if "G0" in study.raw.arrays else noise + box
    uncertainty = [] if cause or error < _NOTICED else [_uncertainty_warning(study, error, noise, box)]
    rows += [Row(Residual("uncertainty of Σ̃", error, _USELESS))] if uncertainty else []
    if uncertainty and missed > _USELESS and (cause := _wrong_U(given, study, missed)):
        uncertainty = []
    causes = [cause] if cause else uncertainty if error > _USELESS else []
    inconsistent = [f"the data do not satisfy their own equations; likely cause: {cause}"] if cause else []
    of_G = any(not row.residual.of_vertex for row in failed)
    vertex_warnings = (*inconsistent * (not of_G), *uncertainty)
    quality = Quality((*warnings, *inconsistent * of_G), vertex_warnings, _tolerated_deviation(study))
    samples = [each.whole.plain.arrays for each in study.samples if each.whole] if noise > _NOTICED / 10 else []
    model = MeasuredImpurity(whole.U, whole.beta, whole.arrays, tuple(whole.notes), quality, samples)
    return Verdict(model, rows, warnings + causes, whole.notes + ([] if causes else uncertainty))


def _tolerated_deviation(study: _Study) -> float:
    """Return the deviation from the data that their noise explains."""
    equations = [row.noise for row in study.rows if row.residual.name.endswith("equation")]
    return max([*equations, _DEVIATIONS * study.errors_of_sigma()[0]])


def _uncertainty_warning(study: _Study, error: float, noise: float, box: float) -> str:
    arrays, size = study.raw.arrays, f"Σ̃ is uncertain by about {error:.0%}"
    if "F" in arrays and error > 2 * (_DEVIATIONS * noise + _SHELLS * box):
        return f"the data satisfy the self-energy equation only roughly, for no reason that was found: {size}"
    if noise > box or (noise and np.isfinite(study.clean.plain.cut)):
        return f"the data are noisy: {size}. Measure for longer"
    vertex = "F" if "F" in arrays else "hedin"
    return f"the box of {vertex}, {arrays[vertex].shape[1:]}, is small: {size}. Measure it on more frequencies"


def _repaired(given: dict[str, Any], candidates: Iterable[Repair]) -> Iterator[tuple[str, Plain]]:
    for cause, change in candidates:
        with contextlib.suppress(InputError):
            yield cause, to_plain(given | change)


def _swapped_axes(given: dict[str, Any], study: _Study) -> tuple[str, float] | None:
    """Find the reordering of F that removes most of its apparent noise, and the fraction that it removes."""
    if "F" not in study.raw.arrays or noise_level(study.clean, "F") < 10 * _NEGLIGIBLE_NOISE:
        return None
    level, G = study.clean.noise["F"].min(), study.clean.plain.arrays["G"]
    levels = {cause: noise_of_F(plain.arrays["F"], G).min() for cause, plain in _repaired(given, reorderings(given))}
    best = min(levels, key=levels.__getitem__, default=None)
    return None if best is None or 3 * levels[best] > level else (best, 1 - levels[best] / level)


def _wrong_U(given: dict[str, Any], study: _Study, missed: float) -> str | None:
    """Name a wrong U if another removes most of the error. A wrong U spoils the fit of G, and so passes for noise."""
    candidates = _repaired(given, other_values_of_U(study.raw, study.clean))
    for cause, plain in sorted(candidates, key=lambda each: _quick_misfit(each[1], study.raw))[:1]:
        other = _Study.of(plain).with_error_estimates()
        if other.misfit <= 1 and other.found.whole and 3 * max(other.errors_of_sigma()) < missed:
            return cause
    return None


def _quick_misfit(plain: Plain, unrepaired: Plain) -> float:
    """Estimate the misfit quickly. W and λ come from only the inner part of a large F, in one box for all repairs."""
    plain = dataclasses.replace(plain, beta_U=unrepaired.beta * abs(unrepaired.U))
    if (F := plain.arrays.get("F")) is not None and "hedin" not in plain.arrays:
        plain = dataclasses.replace(plain, arrays=plain.arrays | {"F": middle(F, *np.minimum(F.shape[1:], _INNER_BOX))})
    return sum(row.misfit**2 for row in _Study.of(plain).rows)


def _likely_cause(given: dict[str, Any], study: _Study) -> str:
    """Name the mistake whose repair makes the data consistent, or else helps most."""
    if (F := study.raw.arrays.get("F")) is not None and np.ptp(F, axis=(1, 2, 3)).tolist() == [0, 0]:
        return f"F is {'constant' if F.any() else 'zero'}, so it was not measured or not saved"
    best = study.misfit / 3, _UNEXPLAINED
    candidates = _repaired(given, repairs(given, study.raw, study.clean))
    for cause, plain in sorted(candidates, key=lambda candidate: _quick_misfit(candidate[1], study.raw))[:2]:
        if (misfit := _Study.of(plain).with_error_estimates().misfit) <= min(1, study.misfit / 1.5):
            return cause
        best = min(best, (misfit, f"{cause} (mending that helps, but something else is wrong too)"))
    return best[1]
