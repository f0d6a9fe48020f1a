import numpy as np
import pytest

import bepjax as bj

quiet = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")

CROSSED = np.array([[0, 0.15], [0.15, 0]])
TWO_ORBITALS = {(1, 0): np.diag([-1, -0.2]), (0, 1): np.diag([-0.2, -1]), (1, 1): CROSSED, (1, -1): -CROSSED}


def two_orbitals(U=2.0, J=0.4, beta=2.0, L=4, hoppings=TWO_ORBITALS, **options):
    return bj.Lattice(hoppings, U, beta, L, atoms=[0, 0], J=J, **(options or {"electrons": 1.6}))


def solved(lattice, scheme="flex", n=8, **options):
    solution = bj.solve(bj.Problem(lattice, scheme, box=bj.Box(n)), **options)
    assert solution.converged
    return solution
