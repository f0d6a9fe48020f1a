"""The calculations that `gpu` runs on both devices. Each is prepared once, and is then a function for its numbers."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import bepjax as bj
from bepjax.fixedpoint.methods import Method

Work = Callable[[], object]


def atom(is_small: bool, scheme: str = "sbe", U: float = 4.5) -> bj.Problem:
    return bj.Problem(bj.HubbardAtom(U, 1.0), scheme, box=bj.Box(4 if is_small else 12))


def square(is_small: bool, scheme: str, vertex: str | None = None) -> bj.Problem:
    lattice = bj.SquareLattice(2.0, *((1.0, 4) if is_small else (4.0, 16)), tp=-0.2, dmu=-0.5)
    return bj.Problem(
        lattice, scheme, vertex and bj.dmft(lattice, 1 if is_small else 4), bj.Box(4) if is_small else None
    )


def honeycomb(is_small: bool, scheme: str) -> bj.Problem:
    lattice = bj.Lattice.honeycomb(2.0, *((1.0, 3) if is_small else (3.0, 12)), dmu=-0.5)
    vertex = bj.dmft(lattice, 1 if is_small else 4) if scheme == "dual-ladder" else None
    return bj.Problem(lattice, scheme, vertex, bj.Box(4) if is_small else None)


def three_orbitals(beta: float, L: int) -> bj.Problem:
    """The t2g bands of a layered perovskite: xz and yz hop along one axis each, and xy along both."""
    mixing = np.array([[0, 0.02, 0], [0.02, 0, 0], [0, 0, 0]])
    table = {(1, 0): -np.diag([0.3, 0.04, 0.37]), (0, 1): -np.diag([0.04, 0.3, 0.37])}
    table |= {(1, 1): mixing - np.diag([0, 0, 0.12]), (1, -1): -mixing - np.diag([0, 0, 0.12])}
    lattice = bj.Lattice(table, 1.0, beta, L, atoms=[0, 0, 0], J=0.15, electrons=4, hartree_fock=False)
    return bj.Problem(lattice, "flex")


def numbers(solution: bj.Solution) -> list:
    """They are NaN unless the solve has converged."""
    values = solution.self_energy, solution.susceptibility("m"), solution.double_occupancy
    return [jax.numpy.where(solution.converged, each, np.nan) for each in values]


def solving(problem: bj.Problem, method: Method | None = None, tol: float = 1e-11) -> Work:
    """The problem is prepared, so a second call does not repeat DMFT."""
    prepared = problem.prepared()
    return lambda: numbers(bj.solve(prepared, method, tol=tol))


def transformed(transformation: Callable, problem: bj.Problem, U: object, **options: object) -> Work:
    function = transformation(lambda U: numbers(bj.solve(problem.replace(U=U), **{"tol": 1e-11} | options))[-1])
    return lambda: function(U)


def spectrum(problem: bj.Problem) -> Work:
    return lambda: np.sort(bj.spectrum(problem, problem.exact_state(), dense=False).eigenvalues.real)[-2:]


def pairing(problem: bj.Problem) -> Work:
    solution = bj.solve(problem, tol=1e-11)
    return lambda: bj.pairing(solution)[0].eigenvalue


def scan(problem: bj.Problem, count: int) -> Work:
    return lambda: bj.scan(problem, np.linspace(1.5, 2.5, count), [-0.5, -1.0]).p_threshold


def monte_carlo(L: int) -> Work:
    lattice = bj.SquareLattice(4.0, 1.0, L, dmu=-0.5)
    return lambda: bj.monte_carlo(lattice, sweeps=64, chains=12).self_energy


def in_a_batch(function: Callable) -> Callable:
    return jax.jit(jax.vmap(function))


# By name, functions of whether the sizes are to be small.
CHECKS: dict[str, Callable[[bool], Work]] = {
    "vmap of a lattice": lambda s: transformed(jax.vmap, square(s, "flex"), np.linspace(1, 2, 2 if s else 16)),
    "scan of a lattice": lambda s: scan(square(s, "gw"), 1 if s else 4),
    "Monte Carlo": lambda s: monte_carlo(4 if s else 6),
    **{f"atom, {name}": partial(lambda name, s: solving(atom(s, name)), name) for name in ("mbe", "sbe", "trilex")},
    **{
        f"square, {name} on DMFT": partial(lambda name, s: solving(square(s, name, "dmft")), name)
        for name in ("dual-parquet", "dual-ladder", "mbe", "sbe", "trilex")
    },
    **{f"square, {name}": partial(lambda name, s: solving(square(s, name)), name) for name in ("gw", "flex", "rpa")},
    **{
        f"honeycomb, {name}": partial(lambda name, s: solving(honeycomb(s, name)), name)
        for name in ("dual-ladder", "flex", "rpa")
    },
    "Stabilized": lambda s: solving(atom(s, "trilex"), bj.Stabilized()),
    "Anderson": lambda s: solving(atom(s, "trilex", 1.0), bj.Anderson()),
    "Damped": lambda s: solving(atom(s, "trilex", 1.0), bj.Damped()),
    "jit of Stabilized": lambda s: transformed(jax.jit, atom(s, "trilex"), 1.0, method=bj.Stabilized(), start="nearby"),
    "vmap of atoms": lambda s: transformed(in_a_batch, atom(s, "trilex"), np.linspace(1, 2, 8), start="nearby"),
    "gradient": lambda s: transformed(jax.grad, square(s, "flex"), 2.0),
    "spectrum": lambda s: spectrum(atom(s)),
    "pairing": lambda s: pairing(honeycomb(s, "flex")),
}


def cold(is_small: bool, scheme: str, U: float, beta: float, **filling: float) -> Work:
    if is_small:
        return solving(square(True, scheme, "dmft"))
    return solving(bj.Problem(bj.SquareLattice(U, beta, 64, **filling), scheme, "dmft"), tol=1e-8)


SPEED: dict[str, Callable[[bool], Work]] = {
    "parquet DΓA, U = 2, β = 15, L = 64": lambda s: cold(s, "mbe", 2.0, 15.0),
    "dual ladder, β = 40, L = 64": lambda s: cold(s, "dual-ladder", 4.0, 40.0, tp=-0.2, dmu=-1.2),
    "three-orbital FLEX, β = 100, L = 24": lambda s: solving(
        three_orbitals(*((2.0, 2) if s else (100.0, 24))), tol=1e-8
    ),
    "1,000 atoms in SBE": lambda s: transformed(
        in_a_batch,
        bj.Problem(bj.HubbardAtom(5.0), "sbe", box=bj.Box(4 if s else 8)),
        np.linspace(1, 5, 2 if s else 1000),
        tol=1e-8,
    ),
}
