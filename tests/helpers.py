import functools

import jax
import numpy as np

import bepjax as bj
from bepjax.matsubara.axes import Axis
from bepjax.results.observables import lowest_frequency_values_of

# Most tests use these boxes, so that they share compiled code.
SMALL_N = {"trilex": 14, "sbe": 8, "mbe": 8}
SCHEMES = tuple(SMALL_N)

# The values of βU at which an eigenvalue of SBE crosses Re j = 1, at the exact state and half filling.
# solving/test_stability.py confirms them with the hand-derived Jacobian of benchmarks/.
ATOM_CROSSINGS = (2.87, 3.52)  # at n = 8
ZERO_POINT_CROSSING = 6.325


def atom(U, dmu=0.0, scheme="sbe", vertex="exact", n=None, beta=1.0, **forms):
    return bj.Problem(bj.HubbardAtom(U, dmu, beta), scheme, vertex, bj.Box(n or SMALL_N[scheme]), **forms)


def small_lattice():
    """The lattice of the docstrings' examples."""
    return bj.Problem(bj.SquareLattice(U=2.0, beta=1.0, L=4, tp=-0.2, density=0.3), "trilex", "perturbative", bj.Box(8))


def residual(problem, state):
    return float(np.abs(problem.map(state).flatten() - state.flatten()).max())


def error(solution):
    """The largest error of Σ̃, W̃, λ and M at the lowest frequencies, each relative to the largest of its kind."""
    problem = solution.problem
    found, exact = (lowest_frequency_values_of(problem, state) for state in (solution.state, problem.exact_state()))
    errors = []
    for key in set(exact) - {"sigma_hartree"}:
        a, b = (np.array(list(v[key].values()) if isinstance(v[key], dict) else v[key]) for v in (found, exact))
        errors.append(np.abs(a - b).max() / np.abs(b).max())
    return float(np.max(errors))


def perturbed(state, size, seed=0):
    rng, x = np.random.default_rng(seed), state.flatten()
    return state.unflatten(x + size * (rng.standard_normal(x.size) + 1j * rng.standard_normal(x.size)))


def assert_identical(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert np.asarray(a).dtype == np.asarray(b).dtype
        assert np.asarray(a).tobytes() == np.asarray(b).tobytes()


DATA_ATOM = {"U": 1.0, "dmu": 0.2, "beta": 2.0}


@functools.cache
def _atom_arrays():
    model = bj.HubbardAtom(**DATA_ATOM)

    def arrays():
        return {
            "G0": 1 / model.G0_inverse(Axis(128).indices),
            "G": model.G(Axis(128).indices),
            "W": model.W(Axis(41).indices),
            "hedin": model.hedin(Axis(17).indices[:, None], Axis(32).indices),
            "F": model.F(*np.ix_(Axis(13).indices, Axis(12).indices, Axis(12).indices))[:2],
        }

    return {"U": 1.0, "beta": 2.0} | jax.tree.map(np.asarray, jax.jit(arrays)())


def atom_arrays(*without):
    """A doped atom in the plain layout, as a stand-in for measured data."""
    return {key: np.copy(value) for key, value in _atom_arrays().items() if key not in without}
