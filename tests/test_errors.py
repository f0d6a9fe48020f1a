import jax
import numpy as np
import pytest

import bepjax as bj

from .helpers import atom, atom_arrays

ATOM = bj.HubbardAtom(1.0)


def huge_jacobian():
    problem = atom(1.0, 0, "mbe", "perturbative", n=60)
    return bj.jacobian(problem, problem.free_state())


CASES = {
    "U must be finite": lambda: bj.HubbardAtom(np.nan),
    "dmu must be finite": lambda: bj.ZeroPoint(1.0, np.inf),
    "U must be one real number": lambda: bj.HubbardAtom("2"),
    "beta must be positive": lambda: bj.HubbardAtom(1.0, beta=0),
    "beta = 1e\\+300 is too extreme": lambda: bj.SquareLattice(1.0, 1e300),
    "beta = 1e-300 is too extreme": lambda: bj.HubbardAtom(1.0, beta=1e-300),
    "t = 1e\\+300 is too extreme": lambda: bj.SquareLattice(1.0, t=1e300),
    "beta = 100000 is too large for the built-in DMFT": lambda: bj.dmft(bj.SquareLattice(4.0, 1e5)),
    "n = 2 is too small for the high-frequency tails": lambda: bj.Box(2),
    "tails: sigma has 4 points": lambda: bj.Box(8, sigma=4),
    "must be odd": lambda: bj.Box(8, W=24),
    "must nest": lambda: bj.Box(8, M=(9, 20)),
    "must be an integer": lambda: bj.Box(8.5),
    "unknown scheme 'dca'": lambda: bj.Problem(ATOM, "dca"),
    "unknown vertex": lambda: bj.Problem(ATOM, "sbe", "bare"),
    "no exact vertex": lambda: bj.Problem(bj.AndersonImpurity.flat_band(1, 1, 1), "sbe", "exact"),
    "length is even": lambda: bj.AndersonImpurity(1, np.zeros(9)),
    "wrong shape.*sigma is \\(12,\\)": lambda: atom(1.0).map(atom(1.0, n=6, vertex="perturbative").free_state()),
    "this state has": lambda: atom(1.0).free_state().unflatten(np.zeros(3)),
    "starting state holds NaN": lambda: bj.solve(
        atom(1.0), start=jax.tree.map(lambda x: x * np.nan, atom(1.0).free_state())
    ),
    "unknown start": lambda: bj.solve(atom(1.0), start="somewhere"),
    "the method must be": lambda: bj.solve(atom(1.0), "newton"),
    "tol must be": lambda: bj.solve(atom(1.0), tol=0),
    "damping p must lie": lambda: bj.Damped(1.5),
    "c must be between": lambda: bj.Stabilized(c=1),
    "all rise or all fall": lambda: bj.sweep(atom(1.0), U=[1, 2, 1]),
    "one set of parameters": lambda: bj.sweep(
        bj.Problem(bj.impurity_from_arrays(**atom_arrays("F")), "trilex"), U=[1, 2]
    ),
    "this needs F": lambda: bj.Problem(bj.impurity_from_arrays(**atom_arrays("F")), "sbe"),
    "unknown observable": lambda: bj.fit(atom(1.0), {"energy": 1}),
    "dense .* Jacobian needs about .* GB": huge_jacobian,
    "on this box needs about": lambda: bj.solve(atom(1.0, n=5000)),
}


@pytest.mark.parametrize("words", CASES)
def test_bad_input_names_the_cause(words):
    with pytest.raises(bj.InputError, match=words):
        CASES[words]()


def test_32_bit_mode_is_refused():
    problem = atom(1.0)
    with jax.enable_x64(False):
        for call in (lambda: bj.HubbardAtom(1.0), lambda: bj.solve(problem)):
            with pytest.raises(bj.InputError, match="32-bit"):
                call()
