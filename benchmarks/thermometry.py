"""The exact values of the notebook on thermometry: determinant Monte Carlo at U = 8 on 8 × 8 sites.

Each value is extrapolated from two steps in τ. The entropy is S(β) = ln 4 + βE − ∫ E dβ, with E = U/4 at β = 0, by a
cubic spline. The run takes about four minutes.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from .cluster import Hubbard, square
from .common import header, row
from .determinant import Estimates, Schedule, estimated, extrapolated

U = 8.0
BETA = np.array([0.125, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0])


def measured(beta: float, dmu: float = 0.0, sweeps: int = 400) -> Estimates:
    segments = int(np.ceil(2 * beta))
    slices = max(round(10 * beta / segments), 3)
    plan = [Schedule(segments * n, segments, 4, sweeps, 40, seed=n) for n in (slices, 2 * slices)]
    return extrapolated(beta, plan, [estimated(Hubbard(square(8), U, beta, dmu=dmu), each)[0] for each in plan])


def entropy(energies: np.ndarray) -> np.ndarray:
    return np.log(4) + BETA * energies - CubicSpline(np.r_[0, BETA], np.r_[U / 4, energies]).antiderivative()(BETA)


def main() -> None:
    runs = [measured(beta) for beta in BETA]
    kinetic, double = (np.array([run[name] for run in runs]) for name in ("kinetic_energy", "double_occupancy"))
    energies, errors = kinetic[:, 0] + U * double[:, 0], kinetic[:, 1] + U * double[:, 1]
    noise = np.std([entropy(each) for each in np.random.default_rng(0).normal(energies, errors, (200, len(BETA)))], 0)
    header("β", "energy", "entropy", "spin correlation of neighbours")
    for beta, *pairs, run in zip(BETA, np.c_[energies, errors], np.c_[entropy(energies), noise], runs, strict=True):
        row(beta, *("{:.4f} ± {:.4f}".format(*pair) for pair in (*pairs, run["neighbours"])))
    header("β", "δμ", "density")
    for beta, dmu in [(beta, dmu) for beta in (0.5, 2.0) for dmu in (-1.5, -3.0, -4.5, -6.0)]:
        row(beta, dmu, "{:.4f} ± {:.4f}".format(*measured(beta, dmu, 120)["density"]))


if __name__ == "__main__":
    main()
