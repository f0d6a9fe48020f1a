"""The speed of the Monte Carlo, and the errors that it reaches, at U = 6 and β = 2 on the half-filled square lattice.

python -m benchmarks.sampling [SECONDS] samples each lattice for that long, 120 s by default, compilation included.
"""

import sys

import bepjax as bj

from .common import header, row

NAMES = "double_occupancy", "sigma_antinode", "chi_m_pi_pi"

if __name__ == "__main__":
    header("sites", "sweeps per second", *(f"error of {name}" for name in NAMES))
    for L in (6, 8):
        exact = bj.monte_carlo(bj.SquareLattice(6.0, 2.0, L), float(sys.argv[1]) if sys.argv[1:] else 120)
        errors = (f"{exact.error_bars[name] / abs(exact.observables[name]):.2%}" for name in NAMES)
        row(f"{L} × {L}", f"{exact.sweeps_per_second:.0f}", *errors)
