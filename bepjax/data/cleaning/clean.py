"""From the plain layout to data that are symmetric, free of noisy tails, and complete."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ...matsubara.axes import middle
from ...matsubara.indices import fermionic
from ...models.impurities.measured import MeasuredImpurity
from ...runtime import InputError, rarely_run
from . import propagators, vertex
from .derive import Derived, from_F, from_hedin
from .layout import Plain
from .propagators import Fit, Propagator, merged
from .symmetrise import relative_norm, symmetrised
from .two_particle import amputated, legs_and_disconnected


class Clean(NamedTuple):
    """`fits` are those of G₀ and G with a free constant. `noise` is the standard deviation of each array."""

    plain: Plain
    fits: dict[str, Fit]
    noise: dict[str, np.ndarray]


def cleaned(raw: Plain, symmetrise: bool = True) -> Clean:
    plain = dataclasses.replace(raw, arrays=dict(raw.arrays), notes=list(raw.notes))
    arrays, fits, noise = plain.arrays, dict[str, Fit](), dict[str, np.ndarray]()
    for key in sorted({"G0", "G"} & set(arrays), reverse=True):
        fits[key], noise[key] = _without_noisy_tail(key, plain)
    if plain.amputated and fits["G"].is_noisy:
        arrays["F"] = amputated_anew(raw, arrays["G"])
    if "F" in arrays:
        legs = vertex.legs_of(arrays["F"], arrays["G"]) * np.abs(arrays["G"]).max() ** 4
        noise["F"] = np.maximum(vertex.noise_of_F(arrays["F"], arrays["G"]), plain.noise_of_G2 / legs)
    for key, values in arrays.items():
        symmetric = symmetrised(key, values)
        if key == "F":
            _choose_cut(plain, symmetric, noise["F"])
        if key in ("W", "hedin"):
            noise[key] = np.abs(values - symmetric)
        used = used_part(plain, key)
        change = relative_norm(used * (values - symmetric), used * values)
        if symmetrise:
            arrays[key] = symmetric
            plain.notes += [f"symmetrising changed {key} by {change:.2g} of its norm"] if change > 1e-10 else []
    return Clean(plain, fits, noise)


def used_part(plain: Plain, key: str) -> np.ndarray:
    return vertex.mean_frequencies(plain.arrays[key]) < plain.cut if key == "F" else np.ones(())


def _without_noisy_tail(key: str, plain: Plain) -> tuple[Fit, np.ndarray]:
    """Replace a noisy tail of G or G₀ in `plain` by a fit. Return the fit with a free constant, and the noise."""
    G, G0, beta = plain.arrays[key], plain.arrays.get("G0") if key == "G" else None, plain.beta
    free = propagators.weiss_fit(G, beta) if G0 is None else propagators.self_energy_fit(G, G0, plain.U, beta)
    if not free.is_noisy:
        return free, free.noise
    plain.arrays[key], fit = fitted(G, G0, free, plain)
    drowned, part = np.flatnonzero(fit.relative_noise > 0.1), "Δ" if key == "G0" else "Σ̃"
    where = f", which exceeds a tenth of {part} from ν = {fermionic(drowned[0], beta):.3g} on" if len(drowned) else ""
    tail = "a causal fit" if G0 is None else "a causal fit with the moments that follow from U and n"
    plain.notes.append(f"{key} has a noise of {fit.noise[0]:.1g}{where}; {tail} takes its place")
    return free, fit.noise


def fitted(G: np.ndarray, G0: np.ndarray | None, near: Fit, plain: Plain) -> tuple[np.ndarray, Fit]:
    """Return G with a fitted tail, and the fit. If G₀ is particle-hole symmetric, G is made so too."""
    if G0 is not None and np.abs(G0.real).max() < 1e-9 * np.abs(G0).max():
        G = 1j * G.imag
    data = Propagator.of(G, plain.beta, G0)
    fit = data.fit(near)[0] if G0 is None else propagators.with_known_moments(data, near, plain.U)
    return merged(G, fit), fit


def _choose_cut(plain: Plain, F: np.ndarray, noise: np.ndarray) -> None:
    G, asked = plain.arrays["G"], np.isfinite(plain.cut)
    if not asked:
        plain.cut = vertex.trusted_up_to(F, G, plain.U, noise)
    if not (used := used_part(plain, "F")).all():
        highest = vertex.mean_frequencies(F)[used].max(initial=0) * np.pi / plain.beta
        plain.notes.append(
            f"F is used at {used.sum()} of its {used.size} points, up to a mean frequency of {highest:.3g} of its four "
            f"legs. Beyond that {'cut' if asked else 'noise prevails, and'} its asymptotic form takes its place"
            + ("" if asked else "; cut= (--cut) moves that limit")
        )


def amputated_anew(plain: Plain, G: np.ndarray) -> np.ndarray:
    """Return F amputated with another G, if G₂ was what was measured."""
    if not plain.amputated:
        return plain.arrays["F"]
    legs, disconnected = legs_and_disconnected(plain.arrays["F"].shape, plain.arrays["G"], plain.beta)
    return amputated(plain.arrays["F"] * legs + disconnected, G, plain.beta)


class Complete(NamedTuple):
    """Data with every array that can be derived. `derived` is set if W and λ were found from G and F."""

    plain: Plain
    derived: Derived | None = None


def completed(plain: Plain, near: Complete | None = None, tol: float = 1e-9) -> Complete:
    """Derive whichever of W, hedin and G0 the input lacks, if it has F or hedin, and apply the cut to F."""
    given, derived = plain.arrays, None
    missing = [key for key in ("W", "hedin", "G0") if key not in given]
    if not {"F", "hedin"} & set(given):
        return Complete(plain)
    source = "hedin" if "hedin" in given else "F"
    if source == "F":
        derived = from_F(plain, near and near.derived, tol)
    found = derived.arrays if derived else from_hedin(plain) if missing else {}
    arrays = given | {key: np.asarray(found[key]) for key in (*missing, "F") if key in found}
    if not derived and "F" in given and not (used := used_part(plain, "F")).all():
        arrays["F"] = given["F"] - ~used * lambda_U_of(dataclasses.replace(plain, arrays=arrays))
    notes = [f"{', '.join(missing)} derived from G and {source}"] if missing else []
    return Complete(dataclasses.replace(plain, arrays=arrays, notes=plain.notes + notes), derived)


def lambda_U_of(whole: Plain) -> np.ndarray:
    return np.asarray(_lambda_U(MeasuredImpurity(whole.U, whole.beta, whole.arrays)))


_lambda_U = rarely_run(MeasuredImpurity.lambda_U_in_the_box)


def reconciled(whole: Plain) -> Plain:
    """Add the W and λ that follow from G and F, beside the given ones.

    Λ^U = F − Σ∇ is a small difference. If W and λ in it do not belong to that F, the error acts as a source in the
    equations, and an eigenvalue near Re j = 1 amplifies it a hundredfold.
    """
    try:
        found = from_F(dataclasses.replace(whole, cut=np.inf)).arrays
    except InputError:
        return dataclasses.replace(whole, notes=[*whole.notes, "W and λ could not be reconciled with F"])
    extra = {f"{key}_from_F": found[key] for key in ("W", "hedin")}
    change = np.abs(middle(found["hedin"], 1, 2) - middle(whole.arrays["hedin"], 1, 2)).max()
    note = f"Λ^U uses the W and λ that follow from G and F; that λ(0, πT) differs from the given one by {change:.1g}"
    return dataclasses.replace(whole, arrays=whole.arrays | extra, notes=[*whole.notes, note])
