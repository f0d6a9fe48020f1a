"""Average noisy input over its exact symmetries."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...matsubara.axes import Axis, index_mesh
from ...matsubara.channels import PH_FROM_PHX


def _at(values: np.ndarray, *indices: np.ndarray) -> np.ndarray:
    """Return values[:, indices] on symmetric axes, and NaN where an index is beyond its axis."""
    positions = np.broadcast_arrays(
        *(Axis(size).position(i) for i, size in zip(indices, values.shape[1:], strict=True))
    )
    inside = np.all([(p >= 0) & (p < size) for p, size in zip(positions, values.shape[1:], strict=True)], axis=0)
    index: tuple = (slice(None), *(np.where(inside, p, 0) for p in positions))
    return np.where(inside, values[index], np.nan)


def _conjugate(values: np.ndarray, *_: np.ndarray) -> np.ndarray:
    return np.flip(values, axis=tuple(range(1, values.ndim))).conj()


# Each function gives, from an array and its indices, what the array would be if the symmetry held.
SYMMETRIES: dict[str, dict[str, Any]] = {
    "G0": {"complex conjugation": _conjugate},
    "G": {"complex conjugation": _conjugate},
    "W": {"complex conjugation": _conjugate, "ω ↔ −ω": lambda W, m: np.concatenate([W[:2, ::-1], W[2:]])},
    "hedin": {
        "complex conjugation": _conjugate,
        "exchange of legs": lambda h, m, k: np.concatenate([_at(h[:2], -m, k + m), _at(h[2:], m, -k - m - 1)]),
    },
    "F": {
        "crossing": lambda F, m, k, q: np.tensordot(PH_FROM_PHX, _at(F, q - k, k, k + m), 1),
        "exchange of legs": lambda F, m, k, q: _at(F, -m, k + m, q + m),
        "time reversal": lambda F, *_: F.swapaxes(2, 3),
        "complex conjugation": _conjugate,
    },
}


def _image(values: np.ndarray, symmetry: Callable[..., np.ndarray]) -> np.ndarray:
    with_channel = values[None] if values.ndim == 1 else values
    image = symmetry(with_channel, *index_mesh(with_channel)).reshape(values.shape)
    return np.where(np.isnan(image), values, image)


def relative_norm(change: np.ndarray, values: np.ndarray) -> float:
    return float(np.linalg.norm(change)) / max(float(np.linalg.norm(values)), 1e-300)


def _distance(values: np.ndarray, other: np.ndarray) -> float:
    return relative_norm(values - other, values)


def violations(key: str, values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    """Return |X − image| / |X| in the weighted 2-norm, for each symmetry."""
    images = SYMMETRIES[key].items()
    return {name: _distance(weights * values, weights * _image(values, image)) for name, image in images}


def odd_in_time(F: np.ndarray) -> np.ndarray:
    """Return the part of F that time reversal turns into its negative."""
    return (F - F.swapaxes(2, 3)) / 2


def symmetrised(key: str, values: np.ndarray) -> np.ndarray:
    """Average an array with its images, wherever the box holds them."""
    result = values
    for _ in range(8):  # the averages do not commute on a finite box, but they settle quickly
        before = result
        for image in SYMMETRIES[key].values():
            result = (result + _image(result, image)) / 2
        if _distance(result, before) < 1e-13:
            break
    return result
