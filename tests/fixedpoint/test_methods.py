"""The methods on maps that have nothing to do with physics."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bepjax import InputError
from bepjax import fixedpoint as fp
from bepjax.fixedpoint.stability.schur import Recipe, stabilizer
from bepjax.fixedpoint.steps.gmres import empty_space, gmres


class Affine(eqx.Module):
    matrix: jax.Array
    offset: jax.Array

    def __call__(self, x):
        return self.matrix @ x + self.offset


def with_eigenvalues(outer, size, seed=0):
    """A matrix that is not normal, with these eigenvalues and the rest near zero."""
    rng = np.random.default_rng(seed)
    values = np.append(outer, 0.3 * rng.uniform(-1, 1, size - len(outer)) ** 5)
    basis = (
        np.eye(size) + 0.4 * (rng.standard_normal((size, size)) + 1j * rng.standard_normal((size, size))) / size**0.5
    )
    return basis @ np.diag(values) @ np.linalg.inv(basis), basis, values


def matrix_of(factors):
    return factors.p * np.eye(len(factors.columns)) + factors.columns @ factors.rows


OUTER = [3.0, 1.5 + 0.7j, 1.5 - 0.7j, 0.9, -4.0, 0.4 + 1j]


@pytest.mark.parametrize("seed", range(5))
def test_stabilizers_against_the_eigendecomposition(seed):
    J, basis, j = with_eigenvalues(OUTER, 12, seed)
    steps = 0.5 * (2 / (1 - j)).real
    uniform = np.abs(steps).min() * np.sign(steps)
    for is_uniform, expected in ((True, uniform), (False, np.where(np.abs(j) > 0.35, steps, 1))):
        P = matrix_of(stabilizer(J, Recipe(0.5, is_uniform, True, False, 0.35)))
        assert_allclose(P, basis @ np.diag(expected) @ np.linalg.inv(basis), atol=1e-10)
        cheap = matrix_of(stabilizer(J, Recipe(0.5, is_uniform, False, False, 0.35)))
        assert_allclose(cheap, cheap.conj().T, atol=1e-12)
        assert np.abs(np.linalg.eigvals(np.eye(12) + cheap @ (J - np.eye(12)))).max() < 1


def test_nonuniform_mixing_with_degenerate_and_defective_eigenvalues():
    jordan = np.diag([2.0, -3.0, 2.0, 2.0, 0.5, 0.5 + 1e-13, 0.0, 0.0]) + np.triu(np.full((8, 8), 0.3), 1)
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((8, 8)))[0]
    J = rotation @ jordan @ rotation.T
    P = matrix_of(stabilizer(J, Recipe(0.5, False, True, False, 0.05)))
    assert np.abs(P @ J - J @ P).max() < 1e-9
    assert np.abs(np.linalg.eigvals(np.eye(8) + P @ (J - np.eye(8)))).max() < 0.01


@pytest.mark.parametrize(
    "method",
    [
        fp.Stabilized(dense=True),
        fp.Stabilized(dense=False),
        fp.Stabilized(mixing="nonuniform", dense=True),
        fp.Stabilized(mixing="nonuniform", dense=False),
        fp.Stabilized(commuting=False, dense=False),
        fp.Anderson(),
        fp.Newton(),
    ],
    ids=str,
)
def test_methods_reach_an_unstable_fixed_point(method):
    J, _, _ = with_eigenvalues([*OUTER, 3.0, 3.0], 150)
    result = fp.solve(Affine(J, np.ones(150)), np.zeros(150), method, holomorphic=True)
    assert result.converged
    assert_allclose(result.state, np.linalg.solve(np.eye(150) - J, np.ones(150)), atol=1e-6)
    assert len(result.history) == result.steps + 1
    assert result.history[-1] == result.residual


def test_rotation_rescues_an_eigenvalue_that_spirals():
    f = Affine(with_eigenvalues([1.001 + 3j], 150)[0], np.ones(150))
    real, rotated = (
        fp.solve(f, np.zeros(150), fp.Stabilized(mixing="nonuniform", rotate=rotate), max_steps=400, holomorphic=True)
        for rotate in (False, True)
    )
    assert (real.status, rotated.status) == (fp.Status.STEP_LIMIT, fp.Status.CONVERGED)


@pytest.mark.parametrize("copies", [1, 2, 5, 9])
def test_matrix_free_spectrum_counts_every_copy(copies):
    J, _, j = with_eigenvalues([*OUTER, *[1.2] * copies], 700)
    found = fp.spectrum(Affine(J, np.zeros(700)), np.zeros(700), holomorphic=True)
    assert found.complete
    assert found.evaluations < 700
    assert found.n_unstable == 3 + copies
    assert_allclose(found.eigenvalues.real[: 4 + copies], np.sort(j.real)[::-1][: 4 + copies], atol=1e-6)
    assert found.p_threshold == pytest.approx(0.4)
    assert found.epsilon == pytest.approx(0.1, abs=1e-4)


def test_matrix_free_spectrum_admits_a_lower_bound():
    f = Affine(with_eigenvalues(np.linspace(1.1, 9, 80), 700)[0], np.zeros(700))
    found = fp.spectrum(f, np.zeros(700), max_dimension=60, holomorphic=True)
    assert not found.complete
    assert found.n_unstable < 80
    assert "at least" in str(found)

    def solve(start):
        return fp.solve(f, start, fp.Stabilized(max_dimension=60), holomorphic=True)

    for result in (solve(np.ones(700)), jax.jit(solve)(np.ones(700))):
        assert (result.status, result.steps) == (fp.Status.INCOMPLETE, 0)
        assert "max_dimension" in result.message


def test_matrix_free_spectrum_of_a_constant_map():
    found = fp.spectrum(Affine(np.zeros((700, 700), complex), np.zeros(700)), np.zeros(700), holomorphic=True)
    assert (found.complete, found.n_unstable, found.p_threshold, found.epsilon) == (True, 0, 1, pytest.approx(1))


def test_five_kinds_of_failure_have_their_status_and_a_finite_state():
    cases = {
        fp.Status.DIVERGED: fp.solve(lambda x: 3 * x + 1, 0.0, fp.Damped()),
        fp.Status.NON_FINITE: fp.solve(lambda x: jnp.log(x) - 1, 2.0, fp.Damped()),
        fp.Status.STEP_LIMIT: fp.solve(jnp.cos, 0.0, fp.Damped(1e-12), max_steps=300),
        fp.Status.MARGINAL: fp.solve(lambda x: x + 1, 0.0, fp.Stabilized()),
        fp.Status.STALLED: fp.solve(lambda x: x + 1, 0.0, fp.Newton()),
    }
    for status, result in cases.items():
        assert (result.status, result.converged) == (status, False)
        assert np.isfinite(result.state)
        assert np.isfinite(result.residual)
        assert ";" in result.message
    assert cases[fp.Status.STEP_LIMIT].residual == pytest.approx(1)  # the undamped one
    assert len(cases[fp.Status.STEP_LIMIT].history) == 301


def test_progress_bar_shows_only_on_request(capsys):
    fp.solve(jnp.cos, 0.0, fp.Damped())
    assert capsys.readouterr().err == ""
    fp.solve(jnp.cos, 0.0, fp.Damped(), progress=True)
    assert "step" in capsys.readouterr().err


@pytest.mark.parametrize("method", [fp.Newton(), fp.Stabilized(), fp.Anderson()], ids=str)
def test_derivatives_of_a_pytree_map_that_is_not_holomorphic(method):
    def root(a):
        """Re z = −a, Im z = −a/4 and r = |z|², at a point that repels plain iteration."""

        def f(state):
            return {"z": 3 * state["z"] - state["z"].conj() + a * (1 + 0.75j), "r": jnp.abs(state["z"]) ** 2}

        return fp.solve(f, {"z": -1.0 + 0j, "r": 1.0}, method, tol=1e-11).state["r"]

    a = jnp.array([0.5, 1.5])
    assert_allclose(jax.grad(root)(1.5), 17 / 8 * 1.5, rtol=1e-9)
    assert_allclose(jax.jit(jax.vmap(jax.jacfwd(jax.grad(root))))(a), 17 / 8, rtol=1e-8)


def test_matrix_free_stabilizer_under_jit():
    J, _, _ = with_eigenvalues(OUTER, 150)

    def total(scale):
        method = fp.Stabilized(dense=False, max_dimension=100)
        return fp.solve(Affine(J, scale * np.ones(150)), np.zeros(150), method, holomorphic=True).state.sum().real

    expected = np.linalg.solve(np.eye(150) - J, np.ones(150)).sum().real
    assert_allclose(jax.jit(jax.value_and_grad(total))(2.0), (2 * expected, expected), rtol=1e-6)


def test_derivative_is_nan_without_convergence():
    def unconverged(a):
        return fp.solve(lambda x: a * jnp.cos(x), 0.0, fp.Damped(), max_steps=2).state

    def singular(a):
        return fp.solve(lambda x: x - x**2 + a, 0.0).state

    for function, a in ((unconverged, 1.0), (singular, 0.0)):
        assert np.isnan(jax.grad(function)(a))
        assert np.isnan(jax.jacfwd(function)(a))


@pytest.mark.parametrize("scale", [0.0, 1e-200, 1.0])
def test_gmres_for_any_size_of_right_side(scale):
    matrix, b = jnp.eye(40) - with_eigenvalues(OUTER, 40)[0], jnp.ones(40, complex)
    y = gmres(lambda v: matrix @ v, lambda v: v, scale * b, 1e-12, empty_space(b, 40)).y
    assert_allclose(matrix @ y, scale * b, rtol=1e-10)


def test_a_map_must_return_its_own_kind_of_state():
    with pytest.raises(InputError, match="shape"):
        fp.solve(lambda x: x[:1], np.zeros(2))
