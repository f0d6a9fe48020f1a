"""The methods take whatever plain mixing takes, and arrive wherever it does."""

import math
from collections import Counter

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from benchmarks import random_maps
from bepjax import fixedpoint as fp

DOTTIE = 0.7390851332151607  # x = cos x
either_kind = pytest.mark.parametrize("xp", [np, jnp], ids=["untraced", "traced"])
every_method = pytest.mark.parametrize("method", [None, bj.Stabilized(), bj.Anderson(), bj.Damped()], ids=str)


def solved(f, start, xp, method=None):
    with np.errstate(invalid="ignore"):
        return fp.solve(f, start, method, traceable=xp is jnp)


def loop(f, x, mixer, steps=300):
    for _ in range(steps):
        x = mixer.next(x, f(x))
        if mixer.done:
            break
    return x


@pytest.mark.slow
def test_random_maps_converge_wherever_damping_does_and_never_in_error():
    counts = Counter(random_maps.outcome(seed)[:2] for seed in range(500))
    assert counts[True, "converges"] > 400
    assert set(counts) <= {(True, "converges"), (False, "converges"), (False, "fails")}


@every_method
def test_a_mixer_starts_again_for_another_map(method):
    mixer, x = fp.Mixer(method), 0.0
    for U in (0.5, 1.0, 1.0001):
        x = loop(lambda x, U=U: U * np.cos(x), x, mixer)
        assert (mixer.result.converged, abs(U * np.cos(x) - x) < 1e-8) == (True, True)
    spent = mixer.result.evaluations
    assert (mixer.next(x, U * np.cos(x)), mixer.done, mixer.result.evaluations) == (x, True, spent)
    assert_allclose(loop(np.cos, np.ones(3), mixer), DOTTIE, rtol=1e-7)


@pytest.mark.parametrize("from_a_new_start", [False, True])
def test_the_map_may_change_at_any_evaluation(from_a_new_start):
    for steps in range(1, int(fp.solve(np.cos, np.arange(3.0), traceable=False).evaluations)):
        x = loop(np.cos, np.arange(3.0), mixer := fp.Mixer(), steps)
        x = loop(lambda x: 0.99 * np.cos(x), np.zeros(3) if from_a_new_start else x, mixer)
        assert (mixer.result.converged, np.abs(0.99 * np.cos(x) - x).max() < 1e-8) == (True, True)


@either_kind
@every_method
def test_the_default_tolerance_is_relative(xp, method):
    for scale, start in ((1e-9, 1.0), (1e12, np.linspace(0.5, 1, 5))):
        result = solved(lambda x, scale=scale: scale * xp.cos(x / scale), scale * start, xp, method)
        assert result.converged
        assert_allclose(result.state, DOTTIE * scale, rtol=1e-7)
    assert abs(solved(lambda x: xp.sin(x) / 2, 1.0, xp, method).state) < 1e-14


@either_kind
def test_a_state_that_runs_away_has_not_converged(xp):
    assert not any(solved(lambda x: x + 1, start, xp).converged for start in (0.0, np.float32(1)))


@either_kind
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision_converges_to_its_precision(xp, dtype):
    result = solved(lambda x: xp.cos(x).astype(dtype), np.ones(3, dtype), xp)
    assert (result.converged, result.state.dtype == dtype or xp is jnp) == (True, True)
    assert_allclose(result.state, DOTTIE, rtol=3e-6)


@pytest.mark.parametrize(("xp", "method"), [(np, None), (np, bj.Stabilized()), (jnp, None)])
def test_no_root_is_jumped_over_and_a_flat_residual_is_left(xp, method):
    for start in (0.35, 0.42):
        assert round(float(solved(lambda m: xp.tanh(1.5 * m + 0.02), start, xp, method).state), 4) in (-0.04, 0.8669)
    for start in (3.0, 3.0002):
        assert round(float(solved(lambda x: x + (x - 3) ** 2 - 4, start, xp, method).state), 6) in (1, 5)


@pytest.mark.parametrize(("xp", "root"), [(np, np.sqrt), (np, math.sqrt), (jnp, jnp.sqrt)])
@pytest.mark.parametrize("start", [0.0, 0.1])
def test_a_step_out_of_the_domain_is_taken_back(xp, root, start):
    result = solved(lambda x: root(x) + 1, start, xp)
    assert (result.converged, float(result.state)) == (True, pytest.approx((3 + 5**0.5) / 2))


def test_damping_takes_over_under_vmap_only_where_newton_stalls():
    found = jax.vmap(lambda start: fp.solve(lambda x: jnp.sqrt(x) + 1, start))(np.array([0.1, 2.5]))
    assert_allclose(found.state, (3 + 5**0.5) / 2, rtol=1e-7)
    assert found.evaluations[1] < 15 < found.evaluations[0]


@either_kind
def test_the_start_takes_on_the_form_of_the_maps_value(xp):
    nu = np.array([1.0, 3.0])
    for start in (np.zeros(2), 0):
        sigma = solved(lambda sigma: -0.16 / (1j * nu - sigma), start, xp).state
        assert_allclose(sigma, 0.5j * (nu - np.sqrt(nu**2 - 0.64)), rtol=1e-7)
    assert_allclose(solved(lambda x: xp.cos(xp.asarray(x)), [1, 0.5], xp).state, DOTTIE, rtol=1e-7)


def test_a_module_may_turn_a_real_start_complex():
    class Shifted(eqx.Module):
        def __call__(self, x):
            return 0.5 * x + (1 + 1j)

    assert fp.solve(Shifted(), 0.0).state == pytest.approx(2 + 2j)


def test_a_map_may_turn_complex_on_the_way():
    assert loop(lambda x: np.emath.sqrt(x - 1), 1.5, fp.Mixer(bj.Damped())) == pytest.approx(np.exp(1j * np.pi / 3))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("container", [jnp.asarray, np.ma.array, np.matrix])
def test_the_container_comes_back(container):
    start = container(np.ones((1, 2)))
    x = loop(lambda x: x / 2 + 1, start, fp.Mixer())
    assert (type(x), np.asarray(x).tolist()) == (type(start), [pytest.approx([2, 2])])
