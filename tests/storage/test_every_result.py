"""Whatever a function returns can be saved, loaded and pickled."""

import functools
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj

from ..helpers import atom, atom_arrays, small_lattice

pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")
solution = functools.cache(lambda: bj.solve(small_lattice()))
cooled = functools.cache(lambda: bj.sweep(small_lattice(), beta=[1.0, 1.2], stability=False))
ZERO_POINT = bj.Problem(bj.ZeroPoint(7.0), "sbe")

# How each result is made, and numbers of it that its `repr` does not show.
RESULTS = {
    "solution": (solution, lambda r: r.self_energy),
    "sweep": (cooled, lambda r: r[1].G),
    "scan": (lambda: bj.scan(ZERO_POINT, [2.0, 8.0], [0.0, 4.0]), lambda r: r.epsilon),
    "dmft": (lambda: bj.dmft(bj.SquareLattice(2.0, 1.0, 4, tp=-0.1, dmu=0.3), 2), lambda r: r.G),
    "thermodynamics": (lambda: bj.thermodynamics(bj.solve(atom(1.0, 0.5, "trilex"))), lambda r: r.specific_heat),
    "real axis": (lambda: bj.real_axis(solution(), [-1.0, 0.5]), lambda r: r.structure_factor("m")),
    "fermi surface": (lambda: bj.fermi_surface(solution()), lambda r: r.k),
    "fluctuations": (lambda: bj.fluctuations(solution(), (np.pi, 0)), lambda r: r["m"]),
    "ordering": (lambda: bj.ordering(cooled()), lambda r: r.inverse_susceptibility),
    "between momenta": (lambda: solution().at((0.3, 1.0)), lambda r: r.susceptibility("m")),
    "pairing": (lambda: bj.pairing(solution()), lambda r: (r["B1g"].gap, r.lattice.dispersion)),
    "pairing of a sweep": (lambda: bj.pairing(cooled()), lambda r: r.points[1]["Eu"].gap),
    "spectrum": (lambda: bj.spectrum(small_lattice(), solution().state), lambda r: (r.modes[0].vector, r.modes[0].q)),
    "fit": (lambda: bj.fit(atom(1.0, scheme="trilex"), {"double_occupancy": 0.1}), lambda r: r.solution.G),
    "check": (lambda: bj.check(**atom_arrays("F")), lambda r: r.stability["trilex"].modes[0].weights),
    "divergences": (lambda: bj.divergences(bj.ZeroPoint(1.0), (5, 15)), lambda r: r[0].U),
    "own map": (lambda: bj.fixedpoint.solve(lambda x: {"a/b": x["a/b"] / 2 + 1j}, {"a/b": 0j}), lambda r: r.history),
    "own loop": (lambda: bj.fixedpoint.solve(np.cos, np.ones(2), traceable=False), lambda r: r.eigenvalue),
    "own spectrum": (lambda: bj.fixedpoint.spectrum(np.cos, np.ones(2), traceable=False), lambda r: r.modes[0].vector),
}


@pytest.mark.parametrize("name", RESULTS)
def test_it_comes_back_from_a_file_and_from_a_pickle(name, tmp_path):
    make, numbers = RESULTS[name]
    bj.save(result := make(), tmp_path / "result.h5")
    for copy in (bj.load(tmp_path / "result.h5"), pickle.loads(pickle.dumps(result))):
        assert (type(copy), repr(copy)) == (type(result), repr(result))
        jax.tree.map(functools.partial(assert_allclose, atol=1e-13), numbers(copy), numbers(result))
