"""Noise samples: other data that the measurement might have given. Error bars come from solving with each."""

import dataclasses

import numpy as np

from ...matsubara.axes import whole_axis
from .clean import Clean, amputated_anew, fitted
from .propagators import noise_sample
from .symmetrise import symmetrised

_OTHER_CUTS = 0.8, 1.25


def sample_of(clean: Clean, index: int, count: int) -> Clean:
    """Add the noise to the data once more, and cut F elsewhere. G₀ is the solver's input, so it is kept."""
    rng, source, noise = np.random.default_rng(index), clean.plain, clean.noise
    arrays = dict(source.arrays)
    plain = dataclasses.replace(source, arrays=arrays, notes=[], cut=source.cut * _OTHER_CUTS[index % 2])
    # The samples share out the smooth errors evenly: those of Im G and Re G, and that of the G within G₂.
    phase = 2 * np.pi * (index + 0.25) / count
    imag, real, within = np.sqrt(2) * np.cos([phase, phase + np.pi / 2, 2 * phase])[:, None] * _smooth_noise(clean)
    if (fit := clean.fits["G"]).is_noisy:
        G = arrays["G"] + whole_axis(noise_sample(noise["G"], rng) + 1j * imag + real)
        arrays["G"] = fitted(G, arrays.get("G0"), fit._replace(noise=noise["G"]), plain)[0]
    for key in (key for key in ("W", "hedin") if key in arrays):
        arrays[key] = arrays[key] + symmetrised(key, noise_sample(2 * noise[key], rng))
    if "F" in arrays:
        F = amputated_anew(source, arrays["G"] + whole_axis(1j * within))
        arrays["F"] = F + symmetrised("F", noise_sample(np.broadcast_to(noise["F"], F.shape), rng))
    return clean._replace(plain=plain)


def _smooth_noise(clean: Clean) -> np.ndarray:
    """Estimate the noise that is smooth in ν, and so passes for a signal, as the mean of two estimates.

    One is the white noise of G, which a filter may have hidden. The other is σ / (β |G(πT)|), for a noise σ in G₂.
    """
    shape = np.abs(G := clean.fits["G"].G) / abs(G[0])
    from_G2 = clean.noise["F"].min() * abs(G[0]) ** 3 / clean.plain.beta if "F" in clean.noise else 0
    return shape * (clean.noise["G"][0] + from_G2) / 2
