"""The default Mixer beside plain damping, on random small maps of any scale, kind of number and precision.

python -m benchmarks.random_maps [COUNT]
"""

import sys
from collections import Counter
from collections.abc import Callable

import numpy as np

import bepjax as bj

DTYPES = np.float64, np.complex128, np.float32, np.complex64
SHAPES = np.tanh, np.sin, lambda u: u / (1 + np.abs(u) ** 2), lambda u: u * u / 4, lambda u: 1 / (2 + u)


def random_map(seed: int) -> tuple[Callable, np.ndarray]:
    """f(x) = s (b + A g(x/s)) with up to six unknowns, and a start."""
    rng, dtype = np.random.default_rng(seed), DTYPES[seed % 4]
    size, scale, g = rng.integers(1, 7), float(10 ** rng.uniform(-12, 12)), SHAPES[rng.integers(len(SHAPES))]

    def normal(*shape: int) -> np.ndarray:
        parts = rng.standard_normal((2, *shape))
        return (parts[0] + 1j * parts[1] if dtype(0).dtype.kind == "c" else parts[0]).astype(dtype)

    A, b, start = normal(size, size) * float(rng.uniform(0.3, 2.5) / size**0.5), normal(size), normal(size)
    return lambda x: scale * (b + A @ g(x / scale)), scale * start


def relative_residual(f: Callable, x: np.ndarray) -> float:
    return float(np.abs(f(x) - x).max() / np.abs(x).max())


def tolerance(x: np.ndarray) -> float:
    return max(1e-8, 16 * float(np.finfo(x.dtype).eps))


def damping_converges(f: Callable, x: np.ndarray, p: float) -> bool:
    for _ in range(40):
        for _ in range(50):
            x = p * f(x) + (1 - p) * x
        if not (residual := relative_residual(f, x)) > tolerance(x):
            return np.isfinite(residual)
    return False


def outcome(seed: int) -> tuple[bool, str, int]:
    """Return whether damping with p = 0.5 or 0.2 converges, the mixer's verdict, and its evaluations."""
    (f, x), mixer = random_map(seed), bj.fixedpoint.Mixer()
    with np.errstate(all="ignore"):
        by_damping = any(damping_converges(f, x, p) for p in (0.5, 0.2))
        try:
            while not mixer.done:
                x = mixer.next(x, f(x))
        except bj.fixedpoint.MapError:
            return by_damping, "fails", 0
        is_right = relative_residual(f, x) <= tolerance(x)
    verdict = "fails" if not mixer.result.converged else "converges" if is_right else "claims convergence wrongly"
    return by_damping, verdict, int(mixer.result.evaluations)


def main() -> None:
    outcomes = [outcome(seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 2000)]
    for (by_damping, verdict), count in sorted(Counter(each[:2] for each in outcomes).items()):
        evaluations = np.median([each[2] for each in outcomes if each[:2] == (by_damping, verdict)])
        damping = "converges" if by_damping else "fails"
        print(f"damping {damping} and the mixer {verdict}: {count}, with a median of {evaluations:g} evaluations")


if __name__ == "__main__":
    main()
