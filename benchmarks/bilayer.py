"""FLEX for the bilayer with t⊥ = 2, U = 4, 1.9 electrons and L = 16, as it nears the Stoner pole.

The default follows a path from U = 0. Damping and Anderson mixing start from the free state, as a plain loop does, and
make at most 1000 steps. A Stoner factor above 1 means that a state lies past the pole.
"""

import warnings

import bepjax as bj

from .common import header, row

METHODS = {"default": None, "Damped(0.5)": bj.Damped(0.5), "Damped(0.1)": bj.Damped(0.1), "Anderson()": bj.Anderson()}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header("β", "method", "status", "physical", "evaluations", "Stoner factor", "λ")
    for beta in (10.0, 20.0, 50.0):
        problem = bj.Problem(bj.Lattice.bilayer(4.0, beta, t_perp=2.0, electrons=1.9), "flex")
        for name, method in METHODS.items():
            solution = bj.solve(problem, method, **({"start": "free", "max_steps": 1000} if method else {}))
            found = solution.summary()
            leading = float(bj.pairing(solution)[0].eigenvalue) if solution.physical else ""
            row(beta, name, solution.status, solution.physical, found["evaluations"], found["stoner"]["m"], leading)
