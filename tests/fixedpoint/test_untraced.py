"""Maps that JAX cannot trace. The Bethe lattice is judged by benchmarks/bethe.py, which uses only NumPy and SciPy."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import bepjax as bj
from benchmarks import bethe
from benchmarks.numpy_map import NumpyMap
from benchmarks.untraced import SCIPY, bethe_starts, with_scipy
from bepjax import fixedpoint as fp

METHODS = bj.Damped(), bj.Anderson(), bj.Stabilized(), bj.Newton()
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
cures = pytest.mark.parametrize("method", METHODS[2:], ids=lambda method: type(method).__name__)


@pytest.fixture(scope="module")
def unstable():
    return bethe.unstable()


@pytest.fixture(scope="module")
def jacobian(unstable):
    return optimize.approx_fprime(unstable, bethe.dmft_step, 1e-8)


@pytest.fixture(scope="module")
def rightmost(jacobian):
    return np.sort(np.linalg.eigvals(jacobian).real)[::-1][:2]


def counted(f):
    def wrapped(x):
        wrapped.calls += 1
        return f(x)

    wrapped.calls = 0
    return wrapped


def noisy(seed):
    rng = np.random.default_rng(seed)
    return lambda G: bethe.dmft_step(G) + 1e-4 * rng.standard_normal(len(G))


@cures
@pytest.mark.parametrize("name", ["5% above", "5% below", "±5% at random"])
def test_the_unstable_branch_of_the_mott_transition_in_fewer_evaluations_than_scipy(method, name, unstable, rightmost):
    f, start = counted(bethe.dmft_step), bethe_starts(unstable)[name]
    result = fp.solve(f, start, method, traceable=False)
    assert (result.converged, result.unstable, result.evaluations) == (True, True, f.calls)
    assert np.abs(bethe.dmft_step(result.state) - result.state).max() == result.residual <= 1e-8
    assert_allclose(result.state, unstable, atol=2e-7)
    assert result.eigenvalue == pytest.approx(rightmost[0], abs=5e-3)
    assert "damping would leave it" in result.message
    assert all(f.calls <= with_scipy(SCIPY[s], bethe.dmft_step, start)[1] for s in ("anderson, 0.5", "newton_krylov"))


def test_damping_leaves_it_on_either_side(unstable):
    for factor, end in ((1.05, bethe.metal()), (0.95, bethe.insulator())):
        assert_allclose(
            fp.solve(bethe.dmft_step, factor * unstable, bj.Damped(), traceable=False).state, end, atol=1e-6
        )


@pytest.mark.parametrize("method", METHODS[1:])
def test_a_stable_solution_is_not_called_unstable(method):
    result = fp.solve(bethe.dmft_step, 1.05 * bethe.insulator(), method, traceable=False)
    assert (result.converged, result.unstable, result.message) == (True, False, "converged")


def test_a_start_on_the_solution_still_shows_its_instability(unstable, rightmost):
    result = fp.solve(bethe.dmft_step, unstable, traceable=False)
    assert (result.steps, result.eigenvalue) == (0, pytest.approx(rightmost[0], abs=5e-3))


@every_method
def test_a_mixer_that_is_pickled_at_every_step_does_what_solve_does(method, unstable):
    x, mixer = 1.05 * unstable, fp.Mixer(method)
    expected = fp.solve(bethe.dmft_step, x, method, traceable=False)
    while not mixer.done:
        x = mixer.next(x, bethe.dmft_step(x))
        mixer = pickle.loads(pickle.dumps(mixer))
    assert_allclose(x, expected.state, atol=1e-12)
    assert (mixer.result.evaluations, mixer.result.converged) == (expected.evaluations, True)


@pytest.mark.parametrize("method", METHODS[:2])
def test_damping_and_anderson_take_the_steps_of_the_jitted_loop(method):
    matrix = np.random.default_rng(0).standard_normal((6, 6)) / 6
    traced, plain = (
        fp.solve(lambda x, xp=xp: xp.cos(matrix @ x), np.ones(6), method, traceable=xp is jnp) for xp in (jnp, np)
    )
    assert_allclose(plain.history, traced.history, atol=1e-10)


@cures
def test_noise_leaves_what_it_must_and_is_not_called_converged(method, unstable, jacobian, rightmost):
    noises = 1e-4 * np.random.default_rng(0).standard_normal(jacobian.shape)
    allowed = np.median(np.abs(np.linalg.solve(np.eye(bethe.SIZE) - jacobian, noises)).max(axis=0))
    for seed, start in enumerate(bethe_starts(unstable).values()):
        result = fp.solve(noisy(seed), start, method, traceable=False, noise=1e-4)
        assert (result.status, result.converged, result.evaluations < 60) == (bj.Status.NOISE_LIMIT, False, True)
        assert np.abs(result.state - unstable).max() < 3 * allowed
        assert result.eigenvalue == pytest.approx(rightmost[0], abs=0.02)
        loose = fp.solve(noisy(seed), start, method, traceable=False, noise=1e-4, tol=6e-4)
        assert loose.converged
        assert np.abs(bethe.dmft_step(loose.state) - loose.state).max() < 6e-4


def test_a_residual_that_is_small_by_chance_is_not_converged():
    assert not fp.solve(lambda x: x / 2, 0.0, traceable=False, noise=1e-4, tol=1e-5).converged


@pytest.mark.parametrize(("noise", "tolerance"), [(0.0, 1e-4), (1e-4, 0.02)])
def test_the_spectrum_and_its_modes_from_differences(noise, tolerance, unstable, jacobian, rightmost):
    f = counted(noisy(0) if noise else bethe.dmft_step)
    found = fp.spectrum(f, unstable, traceable=False, noise=noise)
    assert (found.n_unstable, found.complete, found.evaluations, f.calls < 80) == (1, True, f.calls, True)
    assert_allclose(found.eigenvalues[:2], rightmost, atol=tolerance)
    mode = found.modes[0]
    assert np.linalg.norm(jacobian @ mode.vector - mode.eigenvalue * mode.vector) < 3 * tolerance


@cures
def test_the_numpy_map_is_held_where_damping_finds_a_wrong_solution(method):
    problem = bj.Problem(bj.HubbardAtom(3.2), "sbe", box=bj.Box(8))
    f, exact = NumpyMap(problem), np.asarray(problem.exact_state().flatten())
    start = np.asarray(problem.replace(U=3.19).exact_state().flatten())
    damped, cured = (fp.solve(f, start, each, traceable=False) for each in (bj.Damped(0.4), method))
    assert (damped.converged, cured.converged, cured.unstable) == (True, True, True)
    assert np.abs(cured.state - exact).max() < 1e-3 < 0.1 < np.abs(damped.state - exact).max()


@pytest.mark.parametrize("holomorphic", [False, True])
@pytest.mark.parametrize("method", [bj.Newton(), bj.Stabilized(), bj.Stabilized(mixing="uniform")])
def test_a_complex_pytree_and_a_map_that_overwrites_its_argument(method, holomorphic):
    """Σ = −(U²/4) / (i − Σ) has the solutions 0.2i and 0.8i at U = 0.8."""

    def f(state):
        state["G"][:], state["sigma"] = 1 / (1j - state["sigma"]), -0.16 * state["G"][0]
        return state

    start = {"G": np.array([-4.5j]), "sigma": 0.78j}
    result = fp.solve(f, start, method, traceable=False, holomorphic=holomorphic)
    assert (result.state["sigma"], result.eigenvalue) == pytest.approx((0.8j, 2), abs=1e-3)
    assert start["G"][0] == -4.5j


@pytest.mark.parametrize("seed", range(4))
@cures
def test_linear_maps_with_several_unstable_and_complex_eigenvalues(method, seed):
    rng = np.random.default_rng(seed)
    matrix, offset = 0.6 * rng.standard_normal((60, 8)) @ rng.standard_normal((8, 60)) / 3, rng.standard_normal(60)
    result = fp.solve(lambda x: matrix @ x + offset, np.zeros(60), method, traceable=False)
    assert_allclose(result.state, np.linalg.solve(np.eye(60) - matrix, offset), atol=1e-6)
    assert result.eigenvalue.real == pytest.approx(np.linalg.eigvals(matrix).real.max(), abs=0.02)


def test_few_probes_and_a_model_that_is_shrunk_still_arrive():
    diagonal = np.linspace(-0.9, 0.95, 300)
    result = fp.solve(lambda x: diagonal * x + 1, np.zeros(300), bj.Newton(krylov=3), traceable=False, max_steps=300)
    assert result.evaluations > 60
    assert_allclose(result.state, 1 / (1 - diagonal), atol=1e-6)


def test_the_map_may_be_another_program_that_rounds_its_output():
    def f(x):
        command = [sys.executable, "-S", "-c", "import sys; print(round(float(sys.argv[1]) ** 2, 7))", str(x)]
        return float(subprocess.run(command, capture_output=True, check=True).stdout)

    result = fp.solve(f, 0.9, bj.Stabilized(), traceable=False, noise=1e-7, tol=1e-6)
    assert (result.converged, result.state) == (True, pytest.approx(1, abs=2e-6))


def test_a_step_into_nan_is_taken_back():
    """Newton's first step from 4 leads to x < 0."""
    with np.errstate(invalid="ignore"):
        assert fp.solve(lambda x: x - np.log(x), 4.0, traceable=False).state == pytest.approx(1)
        assert fp.solve(lambda x: np.array([np.cos(x[0]), x[1] ** 1.5]), np.array([0.5, 0]), traceable=False).converged


def test_without_a_solution_it_says_so():
    assert fp.solve(lambda x: x**2 + 1, 0.3, traceable=False).status in (bj.Status.STALLED, bj.Status.STEP_LIMIT)
    assert fp.solve(lambda x: 3 * x, 1.0, bj.Damped(), traceable=False).status == bj.Status.DIVERGED
    assert fp.solve(np.cos, 1.0, bj.Damped(), traceable=False, max_steps=3).steps == 3


@pytest.mark.parametrize("method", METHODS[1:])
def test_a_search_that_cannot_succeed_ends_soon(method):
    assert fp.solve(lambda x: x**2 + 1, 0.3, method, traceable=False).evaluations < 600
    assert (
        fp.solve(lambda x: 1e9 * np.cos(x / 1e9), np.linspace(5e8, 1e9, 20), method, traceable=False).evaluations < 600
    )


@pytest.mark.parametrize("slope", [0.8, 1.5])
def test_the_eigenvalue_at_a_solution_that_is_zero(slope):
    def f(x):
        return 2 / (1 + np.exp(-2 * slope * x)) - 1

    found = [fp.solve(f, 0.1, method, traceable=False).eigenvalue for method in METHODS[1:]]
    found += [fp.spectrum(f, x, traceable=False).eigenvalues[0] for x in (0.0, 1e-9, 1e-20)]
    assert_allclose(found, slope, atol=0.01)


SLOPES = np.r_[np.linspace(0, 0.5, 9), 1.2, 1.2, np.linspace(0.5, 0, 9)]


@cures
def test_a_loop_may_symmetrise_its_noisy_state(method):
    mixer, x, rng = fp.Mixer(method, noise=1e-4), np.full(20, 1.1), np.random.default_rng(0)
    while not mixer.done:
        x = mixer.next(x, 1 + SLOPES * (x - 1) + 1e-4 * rng.standard_normal(20))
        x = (x + x[::-1]) / 2
    assert_allclose(x, 1, atol=2e-3)
    assert (mixer.result.evaluations < 80, mixer.result.eigenvalue) == (True, pytest.approx(1.2, abs=0.02))


@pytest.mark.parametrize("kind", ["noise", "single precision"])
def test_errors_that_were_not_stated_are_noticed(kind):
    rng = np.random.default_rng(0)

    def f(x):
        exact = 1 + SLOPES * np.sin(x - 1)
        return exact + 1e-6 * rng.standard_normal(20) if kind == "noise" else exact.astype(np.float32)

    assert fp.spectrum(f, np.ones(20), traceable=False).eigenvalues[0] == pytest.approx(1.2, abs=0.01)
    for method in METHODS[1:]:
        result = fp.solve(f, np.full(20, 1.1), method, traceable=False, tol=1e-4)
        assert (result.converged, result.evaluations < 80) == (True, True)
        assert result.eigenvalue == pytest.approx(1.2, abs=0.02)


def test_a_map_that_overwrites_a_part_of_x_is_refused():
    def f(state):
        state["G"][:] = np.cos(state["G"])
        return {"G": state["G"].copy(), "mu": state["mu"] / 2 + 1}

    mixer, x = fp.Mixer(), {"G": np.ones(3), "mu": 0.0}
    x = mixer.next(x, f(x))
    with pytest.raises(fp.MapError, match="overwritten"):
        mixer.next(x, f(x))


def fail(x):
    raise OSError("the disk is full")


FAILURES = {
    "returned NaN": lambda x: np.nan * x,
    "raised OSError: the disk is full": fail,
    "shape that it takes": lambda x: x[:-1],
    "holds a str": lambda x: "done",
    "returns PyTreeDef\\(None\\)": lambda x: None,
}


@every_method
@pytest.mark.parametrize("words", FAILURES)
def test_a_map_that_fails_names_the_cause_and_the_last_good_state_is_kept(method, words):
    good = []

    def f(x):
        if len(good) == 4:
            return FAILURES[words](x)
        good.append(x)
        return np.cos(x)

    with pytest.raises(fp.MapError, match=words) as caught:
        fp.solve(f, np.ones(2), method, traceable=False)
    result = caught.value.result
    assert any(np.array_equal(result.state, x) for x in good[1:])
    assert (result.converged, result.residual) == (False, np.abs(np.cos(result.state) - result.state).max())


def test_after_a_failure_the_mixer_goes_on():
    mixer, x = fp.Mixer(), np.ones(2)
    with pytest.raises(bj.InputError, match="no result yet"):
        _ = mixer.result
    while not mixer.done:
        with pytest.raises(fp.MapError, match="x has been overwritten"):
            mixer.next(*[x + 1] * 2)
        with pytest.raises(fp.MapError, match="shape"):
            mixer.next(x, np.ones(3))
        x = mixer.next(x, np.cos(x))
    assert mixer.result.evaluations == fp.solve(np.cos, np.ones(2), traceable=False).evaluations


REFUSED = {
    "cannot trace the map .*TracerArrayConversionError.* pass traceable=False": lambda: fp.solve(np.cos, 1.0),
    "cannot trace the map .*traceable=False": lambda: fp.spectrum(lambda x: x if x > 0 else -x, 1.0),
    "`noise` needs traceable=False": lambda: fp.solve(jnp.cos, 1.0, noise=1e-3),
    "noise must be": lambda: fp.Mixer(noise=-1.0),
    "the method must be": lambda: fp.Mixer("newton"),
    "need a map that JAX can trace": lambda: fp.Mixer(bj.Stabilized(dense=True)),
    "jacobian_at needs": lambda: fp.solve(np.cos, 1.0, traceable=False, jacobian_at=1.0),
    "cannot run under jit": lambda: jax.jit(lambda x: fp.solve(np.cos, x, traceable=False).state)(1.0),
    "has no derivatives": lambda: jax.grad(lambda a: fp.solve(lambda x: a + x / 2, 1.0, traceable=False).state)(1.0),
    "the state holds NaN": lambda: fp.solve(np.cos, np.nan, traceable=False),
    "NaN or infinity at or beside": lambda: fp.spectrum(lambda x: x + np.inf, 1.0, traceable=False),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_cannot_work_is_refused(words):
    with pytest.raises(bj.InputError, match=words):
        REFUSED[words]()
