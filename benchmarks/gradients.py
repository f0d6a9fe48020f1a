"""The cost of derivatives of ⟨n↑n↓⟩, and of a vmap, beside the cost of the solve."""

import itertools

import jax
import numpy as np

import bepjax as bj

from .common import atom, header, in_new_process, median_seconds, row, timed

STARTS = {"exact": ("continuation", "nearby"), "perturbative": ("continuation",)}
CASES = (("sbe", "exact", 18, 5.0), ("mbe", "exact", 14, 4.5), ("mbe", "perturbative", 14, 4.0))
PARAMETERS = {"U": 4.0, "beta": 4.0, "t": 1.0, "tp": -0.2, "tpp": 0.05, "density": 0.45}

_calls = itertools.count()


def measure(scheme: str, vertex: str, n: int, U: float, start: str) -> None:
    def value(U: float) -> jax.Array:
        return bj.solve(atom(U, scheme, n, vertex=vertex), start=start).double_occupancy

    both = jax.value_and_grad(value)
    first = timed(lambda: both(U))[1]
    alone, together = median_seconds(lambda: value(U), lambda: both(U), repeats=3)
    row(scheme, vertex, n, U, start, alone, together, together / alone - 1, max(first - together, 0.0))


def dga(varied: dict[str, float]) -> jax.Array:
    """Parquet DΓA at L = 8. Each call has a slightly other filling, so that it finds no impurity in a cache."""
    parameters = PARAMETERS | varied
    parameters["density"] += 1e-5 * next(_calls)
    return bj.solve(bj.Problem(bj.SquareLattice(L=8, **parameters), "mbe", "dmft", bj.Box(8))).double_occupancy


def first_call(with_gradient: bool) -> float:
    return timed(lambda: (jax.value_and_grad(dga) if with_gradient else dga)({"U": 4.0}))[1]


def lattice() -> None:
    header("parquet DΓA at L = 8", "s", "beside", "s", "ratio")
    solve, gradient = np.median([[in_new_process(first_call, each) for each in (False, True)] for _ in range(3)], 0)
    row("first value_and_grad in U", gradient, "first solve", solve, gradient / solve)
    couplings = np.linspace(3.7, 4.0, 4)
    pairs = {
        "value_and_grad in U": (lambda: jax.value_and_grad(dga)({"U": 4.0}), "solve"),
        "value_and_grad in six parameters": (lambda: jax.value_and_grad(dga)(PARAMETERS), "solve"),
        "vmap over four U": (lambda: jax.vmap(dga)({"U": couplings}), "loop"),
    }
    others = {"solve": lambda: dga({}), "loop": lambda: [dga({"U": U}) for U in couplings]}
    for name, (function, other) in pairs.items():
        function()
        own, beside = median_seconds(function, others[other], repeats=3)
        row(name, own, other, beside, own / beside)


def main() -> None:
    lattice()
    print()
    header("scheme", "vertex", "n", "U", "start", "solve s", "with gradient s", "extra solves", "compilation s")
    for case in CASES:
        for start in STARTS[case[1]]:
            measure(*case, start)


if __name__ == "__main__":
    main()
