"""Autodiff against the hand-derived Jacobian: agreement, time and memory."""

import jax
import numpy as np

import bepjax as bj

from .analytic_jacobian import analytic_jacobian
from .common import atom, header, in_new_process, median_seconds, peak_gigabytes, reset_the_peak, row, timed
from .numpy_map import NumpyMap

CASES = (("trilex", 18), ("sbe", 14), ("mbe", 10))


def measure(scheme: str, n: int, way: str) -> tuple[np.ndarray, float, float, float]:
    """The matrix, the seconds of a first call and the median of later ones, and the gigabytes that those added."""
    problem = atom(4.5, scheme, n, dmu=1.0)
    exact = problem.exact_state()
    state = exact.unflatten(exact.flatten() + 0.01 * np.random.default_rng(0).standard_normal(exact.flatten().size))
    f, x, traced = NumpyMap(problem), np.asarray(state.flatten()), jax.jit(lambda state: bj.jacobian(problem, state))
    build = {
        "stages": lambda: bj.jacobian(problem, state),
        "plain": lambda: traced(state),
        "hand": lambda: analytic_jacobian(f, x),
    }[way]
    first = timed(build)[1]
    reset_the_peak()
    before, (seconds,) = peak_gigabytes(), median_seconds(build, repeats=1 if way == "plain" else 5)
    memory = peak_gigabytes() - before
    return np.asarray(build()), first, seconds, memory


def main() -> None:
    times = "by hand s", "autodiff s", "ratio", "its first call s", "plain jacfwd s"
    header("scheme", "n", "N", *times, "largest difference", "matrix GB", "autodiff GB")
    for scheme, n in CASES:
        (matrix, first, seconds, memory), hand, plain = (
            in_new_process(measure, scheme, n, way) for way in ("stages", "hand", "plain")
        )
        difference = max(float(np.abs(matrix - other[0]).max()) for other in (hand, plain))
        measured = hand[2], seconds, seconds / hand[2], first, plain[2]
        row(scheme, n, len(matrix), *measured, difference, matrix.nbytes / 1e9, memory)


if __name__ == "__main__":
    main()
