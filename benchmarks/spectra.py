"""The cost of A(k, ω) beside that of the solve, and the Néel temperatures of the cubic lattice."""

import numpy as np

import bepjax as bj

from .common import header, median_seconds, row


def main() -> None:
    header("FLEX at L = 32", "solve s", "real_axis s", "ratio")
    lattice = bj.SquareLattice(3.0, 5.0, 32, tp=-0.2, density=0.45)
    problem, omega = bj.Problem(lattice, "trilex", "perturbative", self_energy="flex"), np.linspace(-12, 12, 481)
    solution = bj.solve(problem)
    solving, continuing = median_seconds(lambda: bj.solve(problem), lambda: bj.real_axis(solution, omega), repeats=3)
    row("481 frequencies", solving, continuing, continuing / solving)

    print(
        "\nDMFT at U = 4", bj.ordering([bj.dmft(bj.Lattice.cubic(4.0, beta, 4)) for beta in (4.0, 4.6, 5.2)]), sep="\n"
    )
    dual = bj.Problem(bj.Lattice.cubic(8.0, 2.6, 8), "dual-ladder")
    print(
        "\nthe dual ladder at U = 8", bj.ordering(bj.sweep(dual, beta=[1.8, 2.1, 2.35, 2.6], stability=False)), sep="\n"
    )


if __name__ == "__main__":
    main()
