"""One map and one JVP against the NumPy map.

The NumPy map builds the vertex T_r on the whole grid, so part of the speed-up is due to the algebra and not to JAX.
"""

import jax
import numpy as np

from .common import atom, header, median_seconds, row, timed
from .numpy_map import NumpyMap

apply = jax.jit(lambda function, x: function(x))


def measure(scheme: str, n: int) -> None:
    problem = atom(4.5, scheme, n)
    f, reference, x = problem.equations.flat, NumpyMap(problem), problem.exact_state().flatten()
    linear, on_host = jax.jit(lambda f, x: jax.linearize(f, x)[1])(f, x), np.asarray(x)
    mapped, compilation = timed(lambda: apply(f, x))
    apply(linear, x)
    ours, jvp = median_seconds(lambda: apply(f, x), lambda: apply(linear, x), repeats=100)
    (theirs,) = median_seconds(lambda: reference(on_host))
    difference = float(np.abs(mapped - reference(on_host)).max())
    row(scheme, n, 1e3 * ours, 1e3 * theirs, theirs / ours, jvp / ours, compilation, difference)


def main() -> None:
    header("scheme", "n", "map ms", "NumPy ms", "NumPy / map", "JVP / map", "compilation s", "largest difference")
    for scheme, n in (("trilex", 18), ("sbe", 18), ("mbe", 10), ("mbe", 18)):
        measure(scheme, n)


if __name__ == "__main__":
    main()
