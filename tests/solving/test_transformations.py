"""Every kind of result under the transformations, against plain calls and their finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj

from ..helpers import atom

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")
solve = functools.partial(bj.solve, tol=1e-11)


def lattice(x):
    return bj.SquareLattice(2 + x, 1.5 + x / 3, 4, tp=-0.2 + x / 5, density=0.4 + x / 20)


def flex(x):
    return bj.Problem(lattice(x), "trilex", "perturbative", bj.Box(8), self_energy="flex")


def solved_and_paired(x):
    solution = solve(flex(x))
    return solution, bj.pairing(solution)


def impurity(x):
    return bj.AndersonImpurity.discrete(2 + x, [-0.5 + x, 0.8], [0.6, 0.4 - x / 2], 0.3 + x / 4, 1.5 + x / 3)


@functools.cache
def two_site_dmft():
    return bj.dmft(lattice(0.0), baths=2)


# Each source moves all of its continuous parameters with x, but the zero-point model only U, which has its own code.
SOURCES = {
    "own map": lambda x: bj.fixedpoint.solve(lambda y: jnp.cos((1 + x) * y) + x, 0.5, tol=1e-13),
    "zero point": lambda x: solve(bj.Problem(bj.ZeroPoint(3 + x, 0.4), "trilex")),
    "exact impurity": impurity,
    "atom": lambda x: solve(atom(1.8 + x, 0.4 - x, "trilex", "perturbative", beta=1.1 + x / 3)),
    "flex": solved_and_paired,
    "dmft": lambda x: bj.dmft(lattice(x), baths=2),
    "lattice on dmft": lambda x: solve(bj.Problem(lattice(x), "trilex", two_site_dmft(), bj.Box(8))),
}
RESULTS = [
    ("own map", lambda result: result.state),
    ("zero point", lambda solution: solution.double_occupancy),
    ("zero point", lambda solution: bj.jacobian(solution.problem, solution.state)),
    ("exact impurity", lambda model: model.double_occupancy),
    ("exact impurity", lambda model: model.hedin(1, 0)),
    ("exact impurity", lambda model: model.F(1, 0, 1)),
    ("atom", lambda solution: solution.density),
    ("atom", lambda solution: solution.quasiparticle_weight),
    ("atom", lambda solution: solution.susceptibility("s")),
    ("flex", lambda found: found[0].self_energy),
    ("flex", lambda found: found[0].dmu),
    ("flex", lambda found: found[0].energy),
    ("flex", lambda found: found[0].correlation_length),
    ("flex", lambda found: found[1][0].eigenvalue),
    ("flex", lambda found: found[1]["A1g"].gap),
    ("flex", lambda found: found[1]["Eu"].gap),
    ("dmft", lambda local: local.dmu),
    ("dmft", lambda local: local.double_occupancy),
    ("dmft", lambda local: local.self_energy),
    ("lattice on dmft", lambda solution: solution.double_occupancy),
    ("lattice on dmft", lambda solution: solution.G),
]
# Sources that have no meaning under a transformation. They must say so.
REFUSING = {
    "sweep": lambda x: bj.sweep(bj.Problem(bj.ZeroPoint(2.0, x), "trilex"), U=[1, 2]),
    "values of a sweep": lambda x: bj.sweep(bj.Problem(bj.ZeroPoint(2.0), "trilex"), U=[1, 2 + x]),
    "scan": lambda x: bj.scan(atom(2.0, beta=1 + x), U=[1, 2], dmu=[0, 1]),
    "fit": lambda x: bj.fit(bj.Problem(bj.ZeroPoint(2.0), "trilex"), {"double_occupancy": x}),
    "fit_bath": lambda x: bj.fit_bath(impurity(x)),
    "divergences": lambda x: bj.divergences(bj.ZeroPoint(1.0, x), U=(9, 11)),
    "spectrum": lambda x: bj.fixedpoint.spectrum(lambda y: x * y, 1.0),
    "real_axis": lambda x: bj.real_axis(impurity(x), [0.0]),
    "thermodynamics": lambda x: bj.thermodynamics(atom(2 + x)),
}


def slope(f):
    return lambda x: jax.jvp(f, (x,), (np.ones(()),))[1]


def in_a_batch(f):
    return lambda x: jax.vmap(f)(jnp.stack([x + 0.1, x]))[1]


def first_of(f):
    return jax.grad(lambda x: f(x).sum())


# Each has the order of its derivative. Reverse mode gives the sum over the results.
TRANSFORMATIONS = {
    "jit": (0, jax.jit),
    "vmap": (0, in_a_batch),
    "jvp": (1, slope),
    "grad": (1, first_of),
    "grad of grad": (2, lambda f: jax.grad(first_of(f))),
    "grad of vmap": (1, lambda f: first_of(in_a_batch(f))),
    "jvp of jvp": (2, lambda f: slope(slope(f))),
    "jvp of grad": (2, lambda f: slope(first_of(f))),
    "jit of vmap of grad": (1, lambda f: jax.jit(in_a_batch(first_of(f)))),
}


def numbers_of(source):
    """Return a function with one real number for each result: a sum of its entries with random weights."""

    def numbers(x):
        found = SOURCES[source](x)
        arrays = [jnp.ravel(read(found)) for name, read in RESULTS if name == source]
        weights = [np.random.default_rng(0).normal(size=(len(each), 2)) @ [1, 1j] / len(each) ** 0.5 for each in arrays]
        return jnp.stack([(each @ weight).real for each, weight in zip(arrays, weights, strict=True)])

    return numbers


@functools.cache
def by_differences(source, h=0.02):
    values = np.array([numbers_of(source)(step * h) for step in range(-2, 3)])
    return values[2], [1, -8, 0, 8, -1] @ values / (12 * h), [-1, 16, -30, 16, -1] @ values / (12 * h**2)


# A user's map meets every transformation. Each other source meets those for which it has code of its own.
CASES = {
    "own map": TRANSFORMATIONS,
    "zero point": ("jit of vmap of grad", "jvp of grad"),  # a traced path; the closed form's own derivative
    "exact impurity": ("jit of vmap of grad", "jvp of jvp"),  # callbacks; second differences on the host
    "atom": ("grad",),  # the transposed linear solve
    "flex": ("jit", "grad of vmap", "jvp of jvp"),  # the traced gap equation; member by member; degenerate gaps
    "dmft": ("jit", "grad", "grad of grad"),  # a refusal; the loop's response, and its differences
    "lattice on dmft": ("jit", "grad", "grad of grad"),  # DMFT as a callback; the impurity's tables, to two orders
}


@pytest.mark.parametrize(
    ("source", "transformation"),
    [
        pytest.param(source, each, marks=[pytest.mark.smoke] if source == "own map" else [slow])
        for source in CASES
        for each in CASES[source]
    ],
)
def test_each_result_under_each_transformation(source, transformation):
    order, transform = TRANSFORMATIONS[transformation]
    transformed, expected = transform(numbers_of(source)), by_differences(source)[order]
    if source == "dmft" and ("jit" in transformation or "vmap" in transformation):
        with pytest.raises(bj.InputError, match="jit or vmap"):
            transformed(np.zeros(()))
        return
    found = transformed(np.zeros(()))
    assert np.abs(expected).min() > 1e-5
    is_rough = source in ("exact impurity", "dmft", "lattice on dmft")  # differences on the host
    assert_allclose(
        found, expected if np.ndim(found) else expected.sum(), rtol=(1e-6, 1e-5, 2e-3 if is_rough else 1e-4)[order]
    )


@pytest.mark.parametrize("transformation", ["jit", "vmap", "grad"])
@pytest.mark.parametrize("source", REFUSING)
def test_what_has_no_derivative_says_so(source, transformation):
    with pytest.raises(bj.InputError, match="grad"):
        TRANSFORMATIONS[transformation][1](REFUSING[source])(np.zeros(()))


def test_a_third_derivative_of_an_exact_impurity_is_refused():
    with pytest.raises(bj.InputError, match="first and second derivatives only"):
        slope(slope(slope(lambda x: impurity(x).density)))(0.0)


def own_map(a):
    """x = a + x² has the solution (1 − √(1 − 4a))/2 up to a = 1/4."""
    result = bj.fixedpoint.solve(lambda x: a + x**2, 0.0, tol=1e-13)
    return result.state, result.converged


def zero_point(a):
    solution = solve(bj.Problem(bj.ZeroPoint(10 * a), "sbe", "perturbative"))
    return solution.double_occupancy.real, solution.converged


@pytest.mark.parametrize("member", [own_map, zero_point])
@pytest.mark.slow
def test_a_member_that_fails_spoils_no_other(member):
    def masked(a):
        values, converged = jax.vmap(member)(a * np.array([1.0, 20.0]))
        return jnp.where(converged, values, 0).sum()

    def unmasked(a):
        return jax.vmap(member)(a * np.array([1.0, 20.0]))[0]

    values = np.array([member(0.1 + step)[0] for step in (-1e-4, 0, 1e-4)])
    assert_allclose(jax.grad(masked)(0.1), np.diff(values).mean() / 1e-4, rtol=1e-5)
    assert_allclose(slope(jax.grad(masked))(0.1), np.diff(values, 2)[0] / 1e-8, rtol=1e-3)
    assert np.isnan(first_of(unmasked)(0.1))
    assert np.isnan(slope(slope(unmasked))(0.1)).tolist() == [False, True]


@slow
def test_lattices_in_nested_batches_are_whole_solutions_and_may_fail():
    U, beta = np.array([1.0, 2.0, np.nan]), np.array([1.0, 1.5])
    batch = jax.vmap(lambda beta: jax.vmap(lambda U: solve(flex(0.0).replace(U=U, beta=beta)))(U))(beta)
    assert batch.converged.tolist() == [[True, True, False]] * 2
    assert_allclose(batch.self_energy[1, 0], solve(flex(0.0).replace(U=1.0, beta=1.5)).self_energy, atol=1e-12)
    with pytest.raises(bj.InputError, match="one at a time"):
        _ = batch.physical
