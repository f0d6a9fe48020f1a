"""The exact values of the notebook on thermometry: determinant Monte Carlo at U = 8 on 8 × 8 sites.

The entropy is S(β) = ln 4 + βE − ∫ E dβ, with E = U/4 at β = 0, by a cubic spline. The run takes about four minutes.
"""

import numpy as np
from scipy.interpolate import CubicSpline

import bepjax as bj

from .common import header, row

U = 8.0
BETA = np.array([0.125, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0])


def measured(beta: float, dmu: float = 0.0, seconds: float = 20) -> bj.MonteCarlo:
    return bj.monte_carlo(bj.SquareLattice(U, beta, 8, dmu=dmu), seconds)


def entropy(energies: np.ndarray) -> np.ndarray:
    return np.log(4) + BETA * energies - CubicSpline(np.r_[0, BETA], np.r_[U / 4, energies]).antiderivative()(BETA)


def main() -> None:
    runs = [measured(beta) for beta in BETA]
    energies, errors = np.transpose([(run.energy, run.error_bars["energy"]) for run in runs])
    noise = np.std([entropy(each) for each in np.random.default_rng(0).normal(energies, errors, (200, len(BETA)))], 0)
    header("β", "energy", "entropy", "spin correlation of neighbours")
    for beta, *pairs, run in zip(BETA, np.c_[energies, errors], np.c_[entropy(energies), noise], runs, strict=True):
        neighbours = run.correlation("m")[1, 0], run.error_bars["correlation"][1, 1, 0]
        row(beta, *("{:.4f} ± {:.4f}".format(*pair) for pair in (*pairs, neighbours)))
    header("β", "δμ", "density")
    for beta, dmu in [(beta, dmu) for beta in (0.5, 2.0) for dmu in (-1.5, -3.0, -4.5, -6.0)]:
        run = measured(beta, dmu, 10)
        row(beta, dmu, f"{run.density:.4f} ± {run.error_bars['density']:.4f}")


if __name__ == "__main__":
    main()
