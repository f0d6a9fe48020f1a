"""One function from those of the two spins, which SU(2) symmetry makes equal."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...runtime import InputError
from ..reading_log import ReadingLog

# Relative differences between the spins. Monte Carlo noise reaches G, while a field shows in G₀ too.
_NOTED, _POLARISED, _REFUSED = 0.003, {"G": 0.03, "G0": 0.01}, 0.2
_NEGLIGIBLE_FIELD = 0.01  # in units of T
_SUPPORTED = "only paramagnetic, SU(2)-symmetric data of one orbital are supported"


def filled(blocks: list[np.ndarray], what: str) -> list[np.ndarray]:
    """Drop the blocks that are zero, as solvers leave those that they were not asked for."""
    if not (kept := [block for block in blocks if np.any(block)]):
        raise InputError(f"{what} is missing or all zero")
    return kept


def mean_vertex(blocks: list[np.ndarray], what: str) -> np.ndarray:
    mean = np.mean(blocks := filled(blocks, what), axis=0)
    if np.linalg.norm(blocks[0] - mean) > _REFUSED * np.linalg.norm(mean):
        raise InputError(f"{what} differs between the spins; {_SUPPORTED}")
    return mean


def field_in_the_levels(levels: Sequence[float], beta: float, what: str, error: float = 0.0) -> Iterator[str]:
    """Name the field h in the energies ∓h of the two spins, if there is one."""
    if (field := abs(levels[0] - levels[-1]) / 2) > _NEGLIGIBLE_FIELD / beta + 5 * error:
        yield f"{what} holds a magnetic field of {field:.3g}, and so a spin polarisation; {_SUPPORTED}"


def mean_propagator(blocks: list[np.ndarray], beta: float, key: str, what: str, log: ReadingLog) -> np.ndarray:
    """Average the spins on a symmetric axis. If `key` is G or G0, warn of a polarisation, or refuse a large one."""
    mean = np.mean(blocks := filled(blocks, what), axis=0)
    if key not in _POLARISED:
        return mean
    if key == "G0" and len(blocks) == 2 and np.all(blocks):  # a field is what Re 1/G₀ keeps at high frequencies
        levels = (1 / np.array(blocks)[:, 3 * len(mean) // 4 :]).real
        log.unsupported += field_in_the_levels(levels.mean(axis=1), beta, what, np.std(levels[0] - levels[1]))
    difference, size = blocks[0] - blocks[-1], np.abs(mean).max()
    noise = np.median(np.abs(difference)) / size
    largest = np.abs(difference[np.abs(mean) > size / 2]).max() / size
    polarisation = abs(difference.real[np.abs(mean) > 10 * noise * size].sum()) / beta  # n = ½ + (1/β) Σ Re G
    reason = f"{what} differs between the spins by {largest:.1%}, a polarisation |n↑ − n↓| ≈ {polarisation:.2g}"
    if largest <= _POLARISED[key] + 5 * noise:
        log.notes += [f"{reason}; that is taken as noise"] if largest > _NOTED else []
    elif np.linalg.norm(blocks[0] - mean) > _REFUSED * np.linalg.norm(mean):
        raise InputError(f"{reason}; {_SUPPORTED}")
    else:
        log.warnings.append(f"{reason}; their mean was taken, but {_SUPPORTED}")
    return mean
