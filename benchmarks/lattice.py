"""The lattice: other people's values, and time and memory against L and n. Each case is a new process.

Where the lattice is not square, both columns of Σ hold the local one.
"""

import argparse
import warnings

import numpy as np

import bepjax as bj

from .common import header, in_new_process, peak_gigabytes, row, timed

# The vertex, the scheme, n, and the lattice.
HALF_FILLED = {"U": 2.0, "beta": 5.0}
STRONG = {"U": 4.0, "beta": 5.0}
DOPED = {"U": 5.0, "beta": 5.0, "tp": -0.3, "density": 0.4799}
PARTS = {
    "parquet": [
        ("perturbative", "mbe", 10, HALF_FILLED | {"L": 16}),
        ("perturbative", "mbe", 8, {"U": 2.0, "beta": 2.0, "L": 12}),
        ("perturbative", "mbe", 8, {"U": 2.0, "beta": 4.0, "L": 12}),
        ("perturbative", "mbe", 8, {"U": 2.0, "beta": 4.0, "L": 12, "density": 0.4375}),
    ],
    "dmft": [
        *(("dmft", scheme, 10, HALF_FILLED | {"L": 16}) for scheme in ("trilex", "sbe", "mbe")),
        *(("dmft", scheme, 10, STRONG | {"L": 16}) for scheme in ("trilex", "sbe", "mbe")),
        ("dmft", "mbe", 10, STRONG | {"L": 8}),
        *(("dmft", "mbe", 10, DOPED | {"L": L}) for L in (8, 16)),
    ],
    "growth": [("dmft", "mbe", n, HALF_FILLED | {"L": L}) for n, L in ((10, 32), (10, 64), (14, 16), (18, 16))],
    "cold": [
        *(("dmft", "mbe", None, {"U": 2.0, "beta": beta, "L": L}) for beta, L in ((10.0, 32), (15.0, 48), (15.0, 64))),
        ("dmft", "mbe", None, {"U": 4.0, "beta": 10.0, "L": 16, "tp": -0.2, "density": 0.44107}),
        ("dmft", "mbe", None, {"U": 4.0, "beta": 20.0, "L": 24, "tp": -0.2, "density": 0.42761}),
    ],
    "strong": [
        ("dmft", "mbe", None, {"U": 6.0, "beta": 4.0, "L": 8, "density": 0.4171}),
        ("dmft", "mbe", None, {"U": 8.0, "beta": 2.0, "L": 8, "density": 0.41125}),
        ("dmft", "mbe", None, {"U": 5.6, "beta": 5.0, "L": 8, "tp": -0.3, "density": 0.47997}),
    ],
    "others": [
        *(("dmft", "mbe", None, {"kind": "cubic", "U": 4.0, "beta": 2.0, "L": L}) for L in (8, 16)),
        ("dmft", "mbe", None, {"kind": "triangular", "U": 4.0, "beta": 3.0, "L": 12, "density": 0.5}),
    ],
    "ends": [("dmft", "mbe", None, {"U": U, "beta": 2.0, "L": 8}) for U in (6.0, 8.0)],
}
LONGEST_REPEATED = 45  # seconds


def measure(vertex: str, scheme: str, n: int | None, parameters: dict) -> tuple:
    warnings.simplefilter("ignore")
    numbers = dict(parameters)
    lattice = getattr(bj.Lattice, numbers.pop("kind")) if "kind" in numbers else bj.SquareLattice
    problem, setup = timed(lambda: bj.Problem(lattice(**numbers), scheme, vertex, n and bj.Box(n)))
    solution, first = timed(lambda: bj.solve(problem))
    peak, second = peak_gigabytes(), timed(lambda: bj.solve(problem))[1] if first < LONGEST_REPEATED else ""
    estimate = problem.peak_bytes / 1e9
    values = solution.summary()
    results = (
        values.get("sigma_antinode", values["sigma"]).imag,
        values.get("sigma_node", values["sigma"]).imag,
        values["chi_m_max"],
        values["double_occupancy"],
    )
    costs = setup, first, second, solution.evaluations, peak, estimate
    if not solution.converged:
        return solution.message, *costs
    pairing, seconds = timed(lambda: bj.pairing(solution)[0])
    leading = f"{pairing.symmetry} {pairing.eigenvalue:.4f}", seconds
    return solution.status, *(f"{number:.4f}" for number in np.array(results)), *leading, *costs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    options = parser.parse_args()
    results = "status", "antinodal Im Σ", "nodal Im Σ", "χ_m", "⟨n↑n↓⟩", "leading λ", "pairing s"
    header(
        "vertex",
        "scheme",
        "n",
        "lattice",
        *results,
        "vertex s",
        "first s",
        "compiled s",
        "evaluations",
        "GB",
        "estimate",
    )
    for vertex, scheme, n, parameters in (case for part in options.parts for case in PARTS[part]):
        lattice = ", ".join(f"{name} = {value}" for name, value in parameters.items())
        row(vertex, scheme, n or "default", lattice, *in_new_process(measure, vertex, scheme, n, parameters))


if __name__ == "__main__":
    main()
