import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.matsubara.axes import Axis

from ..helpers import SCHEMES, atom

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")


def observed(problem, method=None):
    solution = bj.solve(problem, method, tol=1e-12)
    sigma = solution.self_energy[len(solution.self_energy) // 2]
    return jnp.stack([solution.double_occupancy.real, sigma.real, sigma.imag, solution.density.real])


def central(function, x, direction=1.0, h=1e-4):
    return (function(x + h * direction) - function(x - h * direction)) / (2 * h)


@pytest.mark.parametrize(
    ("scheme", "vertex"),
    [
        pytest.param(scheme, vertex, marks=() if (scheme, vertex) == ("trilex", "perturbative") else slow)
        for scheme in SCHEMES
        for vertex in ("perturbative", "exact")
    ],
)
def test_derivatives_against_central_differences(scheme, vertex):
    def f(p):
        return observed(atom(p[0], p[1], scheme, vertex, beta=p[2]))

    point = np.array([1.8, 0.4, 1.1])
    expected = np.transpose([central(f, point, direction) for direction in np.eye(3)])
    forward = [jax.jvp(f, (point,), (direction,))[1] for direction in np.eye(3)]
    assert_allclose(np.transpose(forward), expected, atol=1e-6)
    pullback = jax.vjp(f, point)[1]
    assert_allclose([pullback(row)[0] for row in np.eye(4)], expected, atol=1e-6)


@slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_second_derivative(scheme):
    def f(U):
        return observed(atom(U, 0.4, scheme, "perturbative"))[0]

    expected = (f(1.81) - 2 * f(1.8) + f(1.79)) / 1e-4
    assert_allclose(jax.jacfwd(jax.grad(f))(1.8), expected, rtol=1e-4)


@slow
def test_a_gradient_on_the_default_box():
    """The half-filled atom has ⟨n↑n↓⟩ = 1 / (2 + 2 exp(βU/2))."""
    found = jax.grad(lambda U: bj.solve(bj.Problem(bj.HubbardAtom(U), "sbe")).double_occupancy)(5.0)
    assert_allclose(found, -1 / (16 * np.cosh(5 / 4) ** 2), rtol=1e-5)


def closed_forms(model):
    sigma = model.sigma_hartree() + model.sigma(0)
    return jnp.stack([model.double_occupancy.real, sigma.real, sigma.imag, model.density.real])


@pytest.mark.parametrize("method", [bj.Stabilized(), None], ids=str)
def test_derivatives_at_an_unstable_point_against_closed_forms(method):
    point = np.array([5.0, 0.0])
    for direction in np.eye(2):
        found = jax.jvp(lambda p: observed(atom(*p), method), (point,), (direction,))[1]
        assert_allclose(
            found, central(lambda p: closed_forms(bj.HubbardAtom(*p)), point, direction), rtol=1e-3, atol=1e-7
        )


@pytest.mark.parametrize(
    ("scheme", "U", "method"),
    [
        ("trilex", 3.0, bj.Damped()),
        pytest.param("sbe", 9.0, bj.Stabilized(), marks=slow),
        pytest.param("sbe", 9.0, bj.Anderson(), marks=slow),
        pytest.param("mbe", 12.0, bj.Newton(), marks=slow),
    ],
    ids=str,
)
def test_zero_point_derivatives_under_jit_and_vmap(scheme, U, method):
    points = np.array([[U, 0.0], [U, 0.3]])
    found = jax.jit(jax.vmap(jax.jacrev(lambda p: observed(bj.Problem(bj.ZeroPoint(*p), scheme), method))))(points)
    assert_allclose(found, jax.vmap(jax.jacfwd(lambda p: closed_forms(bj.ZeroPoint(*p))))(points), rtol=0, atol=1e-8)


@slow
def test_continuation_under_jit_and_vmap_with_zero_U():
    def double_occupancy(U):
        return bj.solve(atom(U, 0, "trilex", "perturbative")).double_occupancy

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(double_occupancy)))(jnp.array([0.0, 2.0]))
    assert_allclose(values, [0.25, double_occupancy(2.0)], atol=1e-8)
    assert_allclose(slopes, [central(double_occupancy, U, h=1e-3) for U in (0.0, 2.0)], atol=1e-5)


@slow
def test_derivative_with_respect_to_G0():
    delta = 0.5 / (1j * np.pi * (2 * Axis(64).indices + 1) - 0.3)

    def f(scale):
        return observed(bj.Problem(bj.AndersonImpurity(2.0, scale * delta, 0.2), "trilex", box=bj.Box(14)))[0]

    assert_allclose(jax.grad(f)(1.0), central(f, 1.0), rtol=1e-5)


@slow
def test_derivative_with_respect_to_the_fixed_vertex():
    problem = atom(3.0, 1.0, "trilex")
    direction = np.random.default_rng(0).standard_normal(problem.fixed_vertex.hedin.shape)

    def f(step):
        vertex = eqx.tree_at(lambda v: v.hedin, problem.fixed_vertex, problem.fixed_vertex.hedin + step * direction)
        vertex = eqx.tree_at(lambda v: v.outer_bubble_hedin, vertex, None)
        return observed(bj.Problem(problem.model, "trilex", vertex, problem.box))[0]

    assert abs(central(f, 0.0)) > 1e-3
    assert_allclose(jax.grad(f)(0.0), central(f, 0.0), rtol=1e-5)


def test_derivative_in_U_with_a_custom_vertex_or_with_a_function_that_holds_it_too():
    vertex = bj.Problem(bj.ZeroPoint(2.0), "trilex").fixed_vertex

    def custom(U):
        return observed(bj.Problem(bj.ZeroPoint(U), "trilex", vertex))[2]

    def closure(U):
        return observed(bj.Problem(bj.AndersonImpurity(U, lambda z: U / z), "trilex", box=bj.Box(14)))[2]

    for f in (custom, closure):
        assert_allclose(jax.grad(f)(1.5), central(f, 1.5), rtol=1e-6)


def test_derivative_is_nan_where_the_branch_has_ended():
    assert np.isnan(jax.grad(lambda U: observed(bj.Problem(bj.ZeroPoint(U), "sbe", "perturbative"))[0])(20.0))


@pytest.mark.slow
def test_memory_of_a_gradient_does_not_grow_with_the_steps():
    def temporaries(max_steps):
        def f(U):
            return bj.solve(bj.Problem(bj.ZeroPoint(U), "trilex"), bj.Damped(), max_steps=max_steps).density.imag

        return jax.jit(jax.grad(f)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert temporaries(1_000_000) == temporaries(100)


def test_fit_recovers_U_from_the_double_occupancy():
    target = bj.solve(atom(2.3456, 0, "trilex", "perturbative"), tol=1e-12).double_occupancy
    result = bj.fit(atom(1.0, 0, "trilex", "perturbative"), {"double_occupancy": target})
    assert result.converged
    assert result.parameters["U"] == pytest.approx(2.3456, abs=1e-6)


def test_fit_of_two_parameters_and_with_another_optimiser():
    truth, start = bj.ZeroPoint(3.0, 0.5), bj.Problem(bj.ZeroPoint(2.0, 0.2), "trilex")
    targets = {lambda solution: solution.self_energy[0]: truth.sigma(0)}
    assert_allclose(list(bj.fit(start, targets, ("U", "dmu")).parameters.values()), (3.0, 0.5), atol=1e-6)
    short = bj.fit(start, targets, ("U", "dmu"), optimizer=optax.adam(0.05), max_steps=8)
    assert not short.converged
    assert short.mismatch < short.history[0]


def test_a_fit_has_arrived_when_it_is_as_accurate_as_its_target():
    """The target is 3·10⁻⁹ off in a direction that no U reaches."""
    target = bj.ZeroPoint(3.0).sigma(0) + 3e-9
    result = bj.fit(bj.Problem(bj.ZeroPoint(2.0), "trilex"), {lambda solution: solution.self_energy[0]: target})
    assert result.mismatch > 1e-9
    assert (result.converged, result.parameters["U"]) == (True, pytest.approx(3.0))


def test_fit_says_when_the_target_is_out_of_reach():
    result = bj.fit(bj.Problem(bj.ZeroPoint(2.0), "trilex"), {lambda solution: solution.self_energy[0]: 1 - 1j})
    assert not result.converged
    assert result.mismatch == pytest.approx(1)
