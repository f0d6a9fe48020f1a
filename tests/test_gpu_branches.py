"""The branches that bepjax takes on a GPU: lowered for CUDA, and run on the CPU beside the CPU's own branches."""

import ast
import contextlib
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.fixedpoint.loop import advance, first_carry
from bepjax.fixedpoint.stability.arnoldi import map_on_threads
from bepjax.fixedpoint.stability.operator import Operator
from bepjax.fixedpoint.steps.gmres import empty_space, gmres
from bepjax.fixedpoint.steps.mixing import Mixing
from bepjax.fixedpoint.steps.newton import NewtonStepper
from bepjax.runtime import compiling, machine

from .equations.test_lattice import square
from .helpers import atom, perturbed

slow = pytest.mark.slow
pytestmark = [
    pytest.mark.skipif(jax.default_backend() != "cpu", reason="these tests imitate a GPU on a CPU"),
    pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning"),
]

# JAX's caches of traces include this value in their keys, so the two kinds of branch never share an entry.
IMITATING = jax.make_user_context(default_value=False)
WRAPPERS = "quick_when", "decorate", "compiled"


@contextlib.contextmanager
def as_on_a_gpu():
    """Let the device seem to be a GPU in this thread. Yields the names of the functions that were told so."""
    told, real = set(), machine.current_device

    def current_device():
        asking = sys._getframe(2).f_code.co_name
        if not IMITATING.value or sys._getframe(1).f_code.co_name != "on_a_cpu":
            return real()
        told.add(asking)
        return SimpleNamespace(platform="gpu")

    with pytest.MonkeyPatch.context() as patch, IMITATING(True):
        patch.setattr(machine, "current_device", current_device)
        yield told


def lowered_for_cuda(function, x):
    return jax.jit(function).trace(x).lower(lowering_platforms=("cuda",)).as_text()


def assert_stays_on_the_device(text):
    assert "dot_general" in text
    assert "callback" not in text
    assert "lapack" not in text


def assert_same(found, expected, atol):
    assert_allclose(found, expected, rtol=0, atol=atol, equal_nan=False)


def test_these_are_all_the_functions_that_ask_for_the_backend():
    """A new one needs a test below."""
    sources = (path.read_text(encoding="utf-8") for path in Path(bj.__file__).parent.rglob("*.py"))
    asking = {
        function.name
        for source in sources
        if "on_a_cpu" in source
        for function in ast.walk(ast.parse(source))
        if isinstance(function, ast.FunctionDef)
        and any(getattr(node, "id", None) == "on_a_cpu" for node in ast.walk(function))
    }
    assert asking == {
        "row_by_row",
        "for_each_matrix",
        "_block_rows",
        "new_basis",
        "batch_size",
        "_fixed_point_jvp",
        "_in_chunks",
        *WRAPPERS,
    }


def test_no_trace_passes_between_the_imitation_and_other_tests():
    traces = []
    function = jax.jit(lambda: traces.append(machine.on_a_cpu()) or not traces[-1])
    before = function()
    with as_on_a_gpu():
        during = function()
    assert (before, during, function()) == (False, True, False)
    assert traces == [True, False]


def test_a_gpu_gets_none_of_the_cpus_compiler_options(monkeypatch):
    asked = []
    monkeypatch.setattr(compiling, "compiler_options", asked.append)
    function = compiling.rarely_run(lambda x: x + 1)
    with as_on_a_gpu():
        assert (function(np.ones(())), asked) == (2, [])
    assert (function(np.ones(())), asked) == (2, [True])


MAPS = {
    "GW": lambda: atom(3.0, 1.0, "trilex", "perturbative", n=48).equations,  # too large for tables
    "lattice": lambda: square(2.0, "mbe", tp=-0.2, density=0.4).equations,
    "solved ladders": lambda: square(2.0, "mbe", tp=-0.2, density=0.4).equations.reduced(),
    "dual": lambda: square(2.0, "dual-parquet", bj.HubbardAtom(2.0, 0.2), dmu=0.2).equations,
}
each_map = pytest.mark.parametrize(
    "name", ["GW", "lattice", *(pytest.param(name, marks=slow) for name in ("solved ladders", "dual"))]
)


def map_with_its_jvp(name):
    equations = MAPS[name]()
    x, v = (perturbed(equations.free_state(), 0.01, seed).flatten() for seed in (0, 1))
    return (lambda x: jax.jvp(equations.flat, (x,), (v,))), x


@each_map
def test_the_map_and_its_jvp_lower_for_cuda_with_no_loop_over_frequencies(name):
    function, x = map_with_its_jvp(name)
    with as_on_a_gpu() as told:
        text = lowered_for_cuda(function, x)
    assert "row_by_row" in told
    assert_stays_on_the_device(text)
    assert "stablehlo.while" not in text


@each_map
def test_the_map_and_its_jvp_give_the_cpus_numbers(name):
    function, x = map_with_its_jvp(name)
    expected = jax.jit(function)(x)
    with as_on_a_gpu() as told:
        found = jax.jit(function)(x)
    assert "row_by_row" in told
    assert_same(found, expected, 1e-12)


def test_the_map_of_a_site_and_its_loops_lower_for_cuda():
    problem = atom(3.0, 1.0, "mbe", n=4)
    f, x, tol = problem.equations.flat, problem.exact_state().flatten(), np.asarray(1e-8)

    def loop(stepper):
        return lambda x: eqx.filter(advance(f, stepper, first_carry(stepper, x), tol, np.asarray(9)), eqx.is_array)

    mixing = Mixing(np.asarray(0.5), *np.ones((2, 8, len(problem.equations.symmetric_subspace().kept)), complex))
    with as_on_a_gpu() as told:
        assert_stays_on_the_device(lowered_for_cuda(lambda x: jax.jvp(f, (x,), (x,)), x))
        *plain, preconditioned = (
            lowered_for_cuda(loop(stepper), x)
            for stepper in (mixing, NewtonStepper(None, True, False), NewtonStepper(None, True, True))
        )
    assert {"_block_rows", "for_each_matrix"} <= told
    for text in plain:
        assert_stays_on_the_device(text)
        assert "stablehlo.while" in text
    # The preconditioner's eigenvalues are the one call that may leave the device, depending on JAX's version.
    calls = re.findall(r"custom_call @(\w+).*: \((.*)\) ->", preconditioned)
    assert all(call.startswith(("cusolver", "cu_", "cublas", "cuhybrid_eig")) for call, _ in calls)
    (matrices,) = (operands for call, operands in calls if "eig" in call or "geev" in call)
    assert matrices == "tensor<4x3x4x4xcomplex<f64>>"  # every r and ω in one batch


def test_the_preconditioner_gives_the_cpus_numbers():
    problem = atom(3.0, 1.0, "mbe", n=4)
    f, x = problem.equations.flat, perturbed(problem.exact_state(), 0.01).flatten()
    function = jax.jit(lambda x: f.preconditioner(x)(x) - x)
    expected = function(x)
    with as_on_a_gpu() as told:
        found = function(x)
    assert "for_each_matrix" in told
    assert np.abs(expected).max() > 0.1
    assert_same(found, expected, 1e-10)


@slow
@pytest.mark.parametrize("scheme", ["trilex", "mbe"])
def test_a_jacobian_in_batches_gives_the_cpus_numbers(scheme):
    problem = atom(3.0, 1.0, scheme, n=4)
    expected = bj.jacobian(problem, problem.exact_state())
    with as_on_a_gpu() as told:
        found = bj.jacobian(problem, problem.exact_state())
    assert "batch_size" in told
    assert_same(found, expected, 1e-12)


def test_gmres_with_larger_blocks_gives_the_cpus_numbers():
    """The vectors are so long that a CPU takes 16 at a time, and pads its space to 80. A GPU takes 64."""
    diagonal, b = np.linspace(1, 60, 4096) + 1j, np.ones(4096, complex)
    function = jax.jit(lambda b: gmres(lambda v: diagonal * v, lambda v: v, b, 1e-9, empty_space(b, 80)))
    expected = function(b)
    with as_on_a_gpu():
        found = function(b)
    assert (len(expected.space.images), len(found.space.images)) == (80, 128)
    assert found.products == expected.products > 64
    assert_same(found.y, expected.y, 1e-12)
    assert_same(found.y, b / diagonal, 1e-6)


def solved(problem):
    solution = bj.solve(problem, tol=1e-11)
    assert solution.converged
    return solution.state.flatten()


RESULTS = {
    "a solve on a site": (lambda: solved(atom(3.0, 1.0, "mbe", n=4)), {"for_each_matrix", "_block_rows"}),
    "a solve on a lattice": (lambda: solved(square(2.0, "mbe", tp=-0.2, density=0.4)), {"row_by_row", "_block_rows"}),
    "DMFT's susceptibility": (
        lambda: bj.dmft(bj.SquareLattice(2.0, 1.0, 4, tp=-0.1, dmu=0.3), baths=2).susceptibility("m"),
        {"for_each_matrix"},
    ),
    "a divergence": (
        lambda: bj.divergences(bj.HubbardAtom(1.0), (3.5, 3.7), max_omega=1, frequencies=8)[0].U,
        {"for_each_matrix"},
    ),
}


@slow
@pytest.mark.parametrize("name", RESULTS)
def test_whole_calculations_give_the_cpus_numbers(name):
    calculate, branching = RESULTS[name]
    expected = calculate()
    with as_on_a_gpu() as told:
        found = calculate()
    assert branching <= told
    assert_same(found, expected, 1e-9)


@slow
def test_arnoldi_with_its_basis_on_the_device(monkeypatch):
    """Nothing is fetched while a block is multiplied."""
    problem = atom(5.0, 1.0)
    state = problem.exact_state()
    dense, each, kinds = bj.spectrum(problem, state, dense=True), Operator._each, set()

    def on_imitating_threads(function, arguments):
        def imitating(argument):
            with IMITATING(True):
                return function(argument)

        return map_on_threads(imitating, arguments)

    def watched(operator, rows, adjoint):
        images = each(operator, rows, adjoint)
        kinds.add((len(rows) > 1, isinstance(images, np.ndarray)))
        return images

    monkeypatch.setattr(Operator, "_each", watched)
    monkeypatch.setattr("bepjax.fixedpoint.stability.eigenvalues.map_on_threads", on_imitating_threads)
    with as_on_a_gpu() as told:
        found = bj.spectrum(problem, state, dense=False)
    assert (found.complete, found.n_unstable) == (True, dense.n_unstable)
    assert_allclose(np.sort(found.eigenvalues[:3].real), np.sort(dense.eigenvalues[:3].real), rtol=1e-6)
    assert "new_basis" in told
    assert any(not on_host for _, on_host in kinds)
    assert (True, True) not in kinds
