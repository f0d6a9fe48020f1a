"""The dual schemes beside published results for the infinite lattice, at half filling and T = t/2.

The square lattice is from LeBlanc et al., Phys. Rev. X 5, 041041, and the cubic one from Fuchs et al., Phys. Rev. Lett.
106, 030401. Each mesh is enlarged until it changes the results by less than 1%.
"""

import warnings

import bepjax as bj

from .common import header, row

PUBLISHED = [  # the lattice, ⟨n↑n↓⟩ and the energy
    (bj.SquareLattice(6.0, 2.0, "auto"), 0.0823, -0.493),
    (bj.SquareLattice(8.0, 2.0, "auto"), 0.0471, -0.368),
    (bj.Lattice.cubic(6.0, 2.0, "auto"), 0.1148, "–"),
    (bj.Lattice.cubic(8.0, 2.0, "auto"), 0.0729, "–"),
]


def main() -> None:
    warnings.simplefilter("ignore", bj.SolutionWarning)
    header("dimensions", "U", "by", "L", "⟨n↑n↓⟩", "energy", "largest χ_m")
    for lattice, double_occupancy, energy in PUBLISHED:
        case = len(lattice.shape), float(lattice.U)
        row(*case, "published", "∞", f"{double_occupancy:.4f}", str(energy), "–")
        for scheme in ("dual-ladder", "dual-parquet"):
            solution = bj.solve(bj.Problem(lattice, scheme))
            if not solution.physical:
                row(*case, scheme, solution.warnings[0])
                continue
            found, settled = solution.summary(), solution.problem.model
            numbers = (f"{found[name]:.4f}" for name in ("double_occupancy", "energy", "chi_m_max"))
            row(*case, scheme, settled.L, *numbers)
        row(*case, "DMFT", settled.L, f"{bj.dmft(settled).summary()['double_occupancy']:.4f}", "–", "–")


if __name__ == "__main__":
    main()
