"""The gap equation, against a dense kernel, finite differences and other people's values."""

import json

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.cli import main
from bepjax.results.superconductivity.pairing import Mode, Pairing
from bepjax.studies.critical_temperature import PairingSweep

from ..equations.test_lattice import square
from ..helpers import atom

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::bepjax.SolutionWarning")


def dense_kernel(solution, weights):
    """−(1/β) V |G|² / N over ((k, ν), (k′, ν′)), written out entry by entry, with V = Σ_r weights_r Φ_r."""
    problem, state, L = solution.problem, solution.state, 4
    fields, spread = problem.equations.fields(state), problem.equations.zone.representative
    W, own = np.asarray(fields.W)[spread], np.asarray(fields.impurity.leg_hedin)
    hedin, M = (None if part is None else np.asarray(part)[spread] for part in (state.hedin, state.M))

    def place(name, m, k):
        omega, nu = (np.asarray(axis) / np.pi for axis in problem.frequencies[name])
        used = np.isclose(omega[:, None], 2 * m) & np.isclose(nu, 2 * k + 1) & (abs(nu + m) < nu.shape[1] - 0.5)
        return next(iter(np.argwhere(used)), None)

    def leg(m, k):
        at = None if hedin is None else place("hedin", m, k)
        return own[:2, m + own.shape[1] // 2, k + own.shape[2] // 2] + (0 if at is None else hedin[..., :2, *at])

    V = np.zeros((L, L, 16, 16), complex)
    for a, b in np.ndindex(16, 16):
        m, first, second = a - b, b - 8, 7 - a
        Phi = leg(m, first) * W[..., :2, m + W.shape[-1] // 2] * leg(m, second)
        at = [None] if M is None else [place("M", m, k) for k in (first, second)]
        V[..., a, b] = (Phi + (0 if any(x is None for x in at) else M[..., :2, *at[0], at[1][1]])) @ weights
    x, y, u, v = np.ix_(*[np.arange(L)] * 4)
    G = np.asarray(solution.G)
    return -(V[(x - u) % L, (y - v) % L].transpose(0, 1, 4, 2, 3, 5) * G * G[..., ::-1]).reshape(256, 256) / L**2


@pytest.mark.parametrize("vertex", [None, bj.HubbardAtom(2.0, 0.2)], ids=["GW", "MBE"])
def test_eigenvalues_and_gaps_against_a_dense_kernel(vertex):
    solution = bj.solve(square(2.0, tp=-0.1, dmu=0.3) if vertex is None else square(2.0, "mbe", vertex, t=0.3, dmu=0.2))
    found, eye = bj.pairing(solution), np.eye(256).reshape(4, 4, 16, 256)
    even = (eye + eye[:, :, ::-1]) / 2
    flipped = [np.take(even, -np.arange(4) % 4, axis) for axis in (0, 1)]
    both = np.take(flipped[0], -np.arange(4) % 4, 1)
    mirrored, odd = (even + flipped[0] + flipped[1] + both) / 4, (even - both) / 2
    crossed = (even - flipped[0] - flipped[1] + both) / 4
    for name, projector, weights in (
        ("B1g", (mirrored - mirrored.swapaxes(0, 1)) / 2, (-0.5, 1.5)),
        ("B2g", (crossed + crossed.swapaxes(0, 1)) / 2, (-0.5, 1.5)),
        ("Eu", odd, (-0.5, -0.5)),
    ):
        kernel, gap = dense_kernel(solution, weights), np.ravel(found[name].gap)
        largest = np.linalg.eigvals(kernel @ projector.reshape(256, 256)).real.max()
        assert_allclose(max(found[name].eigenvalue, 0), largest, rtol=1e-6, atol=1e-10)
        assert_allclose(kernel @ gap, found[name].eigenvalue * gap, atol=1e-6)
    assert_allclose(np.sum(found["A1g"].gap * np.abs(solution.G) ** 2, axis=(0, 1)), 0, atol=1e-6)
    assert [mode.eigenvalue for mode in found] == sorted((mode.eigenvalue for mode in found), reverse=True)
    assert (found["Eu"].spin, found["B1g"].gap[2, 0, 8]) == ("triplet", pytest.approx(1))


@pytest.mark.parametrize(
    ("scheme", "names"), [("trilex", ("U",)), pytest.param("mbe", ("U", "tp", "beta"), marks=slow)], ids=["gw", "mbe"]
)
def test_derivatives_against_central_differences(scheme, names):
    problem = square(2.0, scheme, tp=-0.1, dmu=0.3)

    def f(values):
        found = bj.pairing(bj.solve(problem.replace(**dict(zip(names, values, strict=True))), tol=1e-12))
        return found["B1g"].eigenvalue + 2 * found["A1g"].eigenvalue + 3 * found["Eu"].eigenvalue

    point = np.array([float(problem.model.value(name)) for name in names])
    expected = [(f(point + step) - f(point - step)) / 2e-4 for step in 1e-4 * np.eye(len(names))]
    assert_allclose(jax.grad(f)(point), expected, rtol=1e-5)


def test_under_jit_an_index_is_a_rank_and_a_loop_warns():
    def taken(values):
        found = Pairing([Mode(x, "singlet", name, 1, 2 * x) for x, name in zip(values, "AB", strict=True)], None, None)
        with pytest.raises(bj.InputError, match="index by name"):
            _ = found[0].symmetry
        with pytest.warns(bj.SolutionWarning, match="by name"):
            assert [mode.symmetry for mode in found] == ["A", "B"]
        return found[0].gap, found[-1].eigenvalue, found["A"].eigenvalue

    assert jax.jit(taken)(np.array([1.0, 3.0])) == (6, 1, 1)


def swept(betas, eigenvalue):
    points = [Pairing([Mode(eigenvalue(beta), "singlet", "B1g", 1, None)], None, None) for beta in betas]
    return PairingSweep("beta", np.array(betas, float), points)


def test_T_c_is_interpolated_or_labelled_as_extrapolated():
    for betas, extrapolated in (([5, 30, 60], False), ([20, 10, 5], True), ([50, 60], True)):
        found = swept(betas, lambda beta: 1 + 0.3 * np.log(beta / 40))
        assert (found.T_c, found.extrapolated) == (pytest.approx(1 / 40), extrapolated)
        assert ("extrapolated" in repr(found)) == extrapolated
        legend = bj.plot.pairing_eigenvalues(found, Figure().subplots()).get_legend()
        assert ("extrapolated" in legend.get_texts()[-1].get_text()) == extrapolated
    for eigenvalue in (lambda beta: 1 / beta, lambda beta: 1e-3 * beta):
        assert swept([5, 10], eigenvalue).T_c is None


@slow
def test_a_sweep_on_the_command_line(capsys):
    flags = "--model square --L 4 --U 2 --tp -0.1 --dmu 0.3 --scheme trilex --n 8 --no-stability --pairing --json"
    assert main(["sweep", *flags.split(), "--beta", "1:1.5:0.5"]) == 0
    found = json.loads(capsys.readouterr().out)
    alone = bj.pairing(bj.solve(square(2.0, beta=1.5, tp=-0.1, dmu=0.3))).summary()
    assert found["points"][1]["pairing"][0] == pytest.approx(alone[0])
    assert (found["T_c"], found["T_c_extrapolated"]) == (None, False)
    assert main(["solve", "--U", "1", "--pairing"]) == 2


def test_what_has_no_pairing_says_so():
    with pytest.raises(bj.InputError, match="needs a lattice"):
        bj.pairing(bj.solve(atom(1.0)))
    with pytest.raises(bj.InputError, match="no solution"):
        bj.pairing(bj.solve(square(2.0, tp=-0.1, dmu=0.3), start="free", max_steps=0))


@slow
def test_flex_against_the_tutorial_of_sparse_ir():
    """The d-wave eigenvalue is that of N. Witt's tutorial, as docs/lattice.md quotes it."""
    solution = bj.solve(bj.Problem(bj.SquareLattice(4.0, 10.0, 24, density=0.425), "trilex", self_energy="flex"))
    leading = bj.pairing(solution)[0]
    assert (leading.symmetry, leading.eigenvalue) == ("B1g", pytest.approx(0.4568, rel=5e-3))
