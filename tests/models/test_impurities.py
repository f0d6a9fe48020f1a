import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import bepjax as bj
from bepjax.matsubara.axes import Axis

from ..exact_diagonalisation import Impurity

M, K, Q = np.array([[0, 0, 0], [0, 0, -1], [1, 0, -2], [-2, 1, 1], [3, -2, -2], [1, -1, -1], [0, 4, -3], [2, 0, 3]]).T


@jax.jit
def exact_values(U, dmu, beta):
    model = bj.HubbardAtom(U, dmu, beta)
    return model.G(K), model.W(M), model.hedin(M, K), model.F(M, K, Q), model.density, model.double_occupancy


@pytest.mark.parametrize(
    "parameters", [(3.2, 0.0, 1.0), (3.0, 1.0, 1.0), (8.0, 6.0, 1.0), (-2.0, 0.4, 1.7), (2.0, 1e-3, 3.0)]
)
def test_atom_agrees_with_exact_diagonalisation(parameters):
    ed = Impurity(*parameters)
    points = list(zip(2 * M, 2 * K + 1, 2 * Q + 1, strict=True))
    expected = (
        [ed.G(nu) for _, nu, _ in points],
        np.transpose([ed.W(omega) for omega, _, _ in points]),
        np.transpose([ed.hedin(omega, nu) for omega, nu, _ in points]),
        np.transpose([ed.F(*point) for point in points]),
        ed.mean(ed.n_up),
        ed.mean(ed.n_up @ ed.n_down),
    )
    for found, wanted in zip(exact_values(*parameters), expected, strict=True):
        assert_allclose(found, wanted, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    "parameters", [(5000.0, 0.0, 1.0), (1.0, 3000.0, 1.0), (-2000.0, -900.0, 1.0), (4.0, 0.5, 1e3)]
)
def test_atom_does_not_overflow(parameters):
    values, slopes = jax.jvp(exact_values, parameters, (1.0, 1.0, 1.0))
    assert all(np.isfinite(array).all() for array in (*values, *slopes))


@pytest.mark.parametrize("point", [(0.0, 0.0, 1.0), (0.0, 0.7, 1.0), (3.0, 0.0, 1.0), (3.0, 0.05, 1.0)])
def test_atom_derivatives_at_zero_U_and_half_filling(point):
    for direction in np.eye(3)[:2]:
        slopes = jax.jvp(exact_values, point, tuple(direction.tolist()))[1]
        above, below = (exact_values(*(point + sign * 1e-5 * direction).tolist()) for sign in (1, -1))
        for slope, a, b in zip(slopes, above, below, strict=True):
            assert_allclose(slope, (a - b) / 2e-5, atol=1e-7)


def test_atom_reverse_derivative_at_the_origin():
    """At δμ = 0 and β = 1, χ_s(0) = 1 / (4 + 4 exp(U/2)), and it is even in δμ."""
    gradient = jax.grad(lambda p: bj.HubbardAtom(*p).susceptibility(0)[2].real)((0.0, 0.0))
    assert_allclose(gradient, (-1 / 32, 0), atol=1e-14)


def test_zero_point_vertices_match_their_closed_forms():
    """They are those of docs/paper.md, which corrects misprints in the paper."""
    U, D = 3.0, (1 + 1j * np.pi) ** 2
    problem = bj.Problem(bj.ZeroPoint(U, 1.0), "mbe")
    M_c, M_m = -(U**4) * (3 * D - U) ** 2 / (D**2 * (D + U) * (2 * U**2 - U * D + D**2)), -(U**4) / (D**2 * (D - 2 * U))
    irreducible = U * (D - U) * (2 * U**2 + 2 * U * D + D**2) / (D**2 * (D + U))
    assert_allclose(problem.exact_state().M.ravel(), [M_c, M_m, -2 * M_m, 0], atol=1e-13)
    assert_allclose(problem.fixed_vertex.lambda_tilde.ravel(), (irreducible - U) * np.array([-1, 1, -2, 0]), atol=1e-13)


def test_zero_point_keeps_its_imaginary_part():
    assert complex(bj.ZeroPoint(1, 2).dmu) == 2 + 1j * np.pi
    assert complex(bj.ZeroPoint(1, 1 + 2j).replace(dmu=5.0).dmu) == 5 + 2j


def test_hybridisation_as_function_array_and_levels():
    def delta(z):
        return 0.25 / (z - 1) + 0.09 / (z + 0.5)

    k = Axis(200).indices
    expected = [1 / Impurity(0, 0.3, 2.0, (1, -0.5), (0.5, 0.3)).G(nu) for nu in (1, 199)]
    for model in (
        bj.AndersonImpurity(1, delta, 0.3, 2.0),
        bj.AndersonImpurity(1, delta(1j * np.pi * (2 * Axis(60).indices + 1) / 2), 0.3, 2.0),
        bj.AndersonImpurity.discrete(1, [1, -0.5], [0.5, 0.3], 0.3, 2.0),
    ):
        assert_allclose(model.G0_inverse(k)[jnp.array([100, 199])], expected, atol=1e-8)


def poles_from_closed_forms():
    """The U of each divergence of the half-filled atom below 10.9, at β = 1, with its channels and ω = 2mπ.

    A divergence at one ν needs ν (ν + ω) = 3U²/4 in c, and −U²/4 in m and t. One at every ν is a zero of `everywhere`.
    """

    def everywhere(U, m):
        B = U / 2 * np.sqrt(3 - 4 / (1 + np.exp(U / 2)))
        root = 2 * np.hypot(B, m * np.pi)
        angle = (root + 2 * m * np.pi) / 4
        return U * np.sin(angle) + root * np.cos(angle)

    return [
        *((2 * np.pi * np.sqrt((2 * m + 1) / 3), f"c{m}") for m in range(5)),  # ν = π
        *((2 * np.pi * np.sqrt(3), name) for name in ("c0", "m2", "t2")),  # ν = 3π in c, and −π in m and t
        *((brentq(everywhere, 4 + m, 10, args=(m,)), f"{channel}{m}") for m in range(3) for channel in "cs"),
    ]


def zeros_from_diagonalisation(dmu, limits):
    """A zero of W_c(0) is a pole of λ_c."""
    return [(brentq(lambda U: Impurity(U, dmu, 1.0).screening(0)[0].real, *limits), "c0")]


@pytest.mark.parametrize(
    ("U", "dmu", "limits", "expected"),
    [
        (
            1,
            0,
            (3, 10.9),
            {
                3.628: "c0",
                5.137: "c0 s0",
                6.283: "c1",
                7.660: "c1 s1",
                8.111: "c2",
                9.460: "c2 s2",
                9.598: "c3",
                10.883: "c0 c4 m2 t2",
            },
        ),
        (1, 6, (8, 12), {9.138: "c0"}),
        (1, 6, (13, 15), {13.675: "c0"}),
    ],
)
def test_divergences_of_the_atom(U, dmu, limits, expected):
    found = bj.divergences(bj.HubbardAtom(U, dmu), limits, max_omega=4, frequencies=16)
    assert {d.kind for d in found} == {"SBE" if dmu else "2PI"}
    assert len(found) == sum(len(names.split()) for names in expected.values())
    independent = zeros_from_diagonalisation(dmu, limits) if dmu else poles_from_closed_forms()
    for value, names in expected.items():
        assert sorted(name for place, name in independent if abs(place - value) < 1e-3) == names.split()
        assert sorted(f"{d.channel}{d.omega}" for d in found if abs(d.U - value) < 0.005) == names.split()


def test_divergences_of_the_zero_point_model():
    """With D = δμ², the denominators of the closed forms vanish at U = −D, D/2 and D (1 − i√7)/4.

    The last is real for Re δμ = 4.5459. The paper has 21.6.
    """
    found = bj.divergences(bj.ZeroPoint(0), (-12, 12), step=0.1)
    assert sorted(d[1:3] for d in found) == [("2PI", "c"), ("SBE", "m"), ("SBE", "s")]
    assert_allclose([d.U for d in found], np.pi**2 * np.array([-0.5, -0.5, 1]), atol=1e-5)
    (doped,) = bj.divergences(bj.ZeroPoint(0, 4.5459), (15, 25), step=0.1)
    assert (doped.kind, doped.channel, doped.U) == ("SBE", "c", pytest.approx(21.595, abs=0.01))
