"""RPA and FLEX for matrices, against exact diagonalisation, symmetries and the equations for one band."""

import functools
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bepjax as bj
from bepjax.results.judging.signs import unphysical_signs

from .helpers import TWO_ORBITALS, quiet, solved, two_orbitals

pytestmark = quiet
slow = pytest.mark.slow


def ring_self_energy(H, U, J, beta, mu):
    """Σ(k, πT) of two sites with Kanamori's interaction on two orbitals each, by exact diagonalisation."""
    lower, parity = np.array([[0.0, 1], [0, 0]]), np.diag([1.0, -1])
    modes = [functools.reduce(np.kron, [parity] * i + [lower] + [np.eye(2)] * (7 - i)) for i in range(8)]
    c = np.reshape(modes, (2, 2, 2, 256, 256))  # over spin, site and orbital
    n = c.swapaxes(-1, -2) @ c
    one_particle = np.block([[H[0] + H[1], H[0] - H[1]], [H[0] - H[1], H[0] + H[1]]]) / 2 - mu * np.eye(4)
    flat = c.reshape(2, 4, 256, 256)
    total = sum(one_particle[i, j] * each[i].T @ each[j] for each in flat for i, j in np.ndindex(4, 4))
    for site, (a, b) in itertools.product(range(2), [(0, 1), (1, 0)]):
        (up, down), (n_up, n_down) = c[:, site], n[:, site]
        total += U * n_up[a] @ n_down[a] + (U - 2 * J) * n_up[a] @ n_down[b]
        total += (U - 3 * J) / 2 * (n_up[a] @ n_up[b] + n_down[a] @ n_down[b])
        total += J * (up[a].T @ down[a].T @ down[b] @ up[b] - up[a].T @ down[a] @ down[b].T @ up[b])
    E, states = np.linalg.eigh(total)
    weights, z = np.exp(-beta * (E - E[0])), 1j * np.pi / beta
    poles = np.add.outer(weights, weights) / weights.sum() / (z + np.subtract.outer(E, E))
    matrices = states.conj().T @ flat[0] @ states
    sigma = z * np.eye(4) - one_particle - np.linalg.inv(np.einsum("imn,jmn,mn->ij", matrices, matrices.conj(), poles))
    return np.array([sigma[:2, :2] + sign * sigma[:2, 2:] for sign in (1, -1)])


@pytest.mark.parametrize("J", [0.3, -1.0])
def test_second_order_in_U_and_J_against_a_two_site_ring(J):
    """The even part in the coupling is the second order. A wrong one would differ by tens of per cent."""
    hoppings = {(0,): [[0.3, 0.2 + 0.1j], [0.2 - 0.1j, -0.2]], (1,): [[-0.5, 0.2j], [0.1, -0.3]]}
    found, exact = [], []
    for U in (0.01, -0.01):
        lattice = two_orbitals(U, J * U, 2.0, 2, hoppings, mu=0.1)
        found.append(solved(lattice, tol=1e-12).self_energy[:, 8])
        exact.append(ring_self_energy(lattice.hamiltonian_at(np.array([[0], [np.pi]])), U, J * U, 2.0, 0.1))
    for sign, tolerance in ((-1, 1e-3), (1, 3e-3)):
        expected = exact[0] + sign * exact[1]
        assert_allclose(found[0] + sign * found[1], expected, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize(("J", "phase"), [(0.0, np.exp(0.7j)), pytest.param(0.4, 1.0, marks=slow)])
def test_a_rotation_of_the_orbitals_changes_nothing(J, phase):
    """Kanamori's form is invariant under any unitary matrix if J = 0, and otherwise under real ones."""
    u = np.array([[0.8, 0.6 * phase], [-0.6 / phase, 0.8]])
    plain = solved(two_orbitals(J=J))
    rotated = solved(two_orbitals(J=J, hoppings={R: u @ H @ u.conj().T for R, H in TWO_ORBITALS.items()}))
    assert len(rotated.problem.model.zone.group) < len(plain.problem.model.zone.group) == 8
    assert_allclose(rotated.self_energy, u @ plain.self_energy @ u.conj().T, atol=1e-7)
    assert_allclose(
        rotated.susceptibility("m").sum(axis=(-2, -1)), plain.susceptibility("m").sum(axis=(-2, -1)), atol=1e-7
    )
    assert_allclose((rotated.mu, rotated.entropy), (plain.mu, plain.entropy), atol=1e-7)
    found = bj.pairing(rotated)["singlet"]
    assert (found.symmetry, found.eigenvalue) == (None, pytest.approx(bj.pairing(plain)[0].eigenvalue, rel=1e-5))


@slow
def test_a_complex_rotation_of_the_orbitals_with_their_interaction_changes_nothing():
    u = np.array([[0.8, 0.6j], [0.6j, 0.8]]) * np.exp([0.3j, 0])
    rotated = two_orbitals(hoppings={R: u @ H @ u.conj().T for R, H in TWO_ORBITALS.items()})
    equations, pairs = bj.Problem(rotated, "flex", box=bj.Box(8)).equations, np.kron(u, u.conj())
    equations = equations.with_fields(
        **{name: pairs @ getattr(equations, name) @ pairs.T for name in ("direct", "exchange")}
    )
    view = equations.view(bj.fixedpoint.solve(equations, equations.free_state(), holomorphic=True).state)
    plain = solved(two_orbitals())
    assert_allclose((view.mu, view.energy), (plain.mu, plain.energy), atol=1e-7)


def doubled(t_y, V):
    """The rectangular lattice with two sites along x in its cell."""
    within, onward = np.array([[0, 1], [1, 0]]), np.array([[0, 0], [1, 0]])
    table = {(0, 0): -within, (1, 0): -onward, (0, 1): -t_y * np.eye(2)}
    bonds = V and {(0, 0): V * within, (1, 0): V * onward}
    return bj.Lattice(table, 2.0, 1.5, (2, 4), atoms=[0, 1], V=bonds, density=0.42)


@pytest.mark.parametrize(("scheme", "V"), [("flex", None), ("rpa", None), pytest.param("flex", 0.4, marks=slow)])
def test_a_doubled_cell_changes_nothing(scheme, V):
    """Without V the single cell has other equations: those of one band."""
    single = solved(
        bj.Lattice({(1, 0): -1.0, (0, 1): -0.7}, 2.0, 1.5, 4, V=V and {(1, 0): V}, density=0.42), scheme, 16
    )
    double = solved(doubled(0.7, V), scheme, 16)
    for name in ("mu", "double_occupancy"):
        assert_allclose(getattr(double, name), getattr(single, name), atol=2e-5)
    assert_allclose(double.energy, 2 * single.energy, atol=1e-4)
    assert_allclose(double.G[0].sum(axis=(-2, -1)) / 2, single.G[0], atol=1e-5)
    for r in "cm":
        staggered = np.asarray(double.susceptibility(r))[0] @ [1, -1] @ [0.5, -0.5]
        assert_allclose(staggered, single.susceptibility(r)[2], atol=1e-5)
        assert_allclose(double.correlation(r)[0, 0, 0, 1], single.correlation(r)[1, 0], atol=1e-4)
    if V:
        assert_allclose(bj.pairing(double)[0].eigenvalue, bj.pairing(single)[0].eigenvalue, rtol=1e-5)


@slow
@pytest.mark.parametrize("make", [bj.Lattice.kagome, bj.Lattice.emery], ids=["kagome", "emery"])
def test_the_symmetry_changes_nothing(make):
    lattice = make(3.0, 3.0, 3, V=0.2, density=0.8)
    broken = lattice.replace(hoppings={(1, 1): 1e-9 * np.arange(9).reshape(3, 3)})
    assert len(broken.zone.group) == 1 < len(lattice.zone.group)
    found, expected = solved(lattice, n=16), solved(broken, n=16)
    assert_allclose(found.self_energy, expected.self_energy, atol=1e-6)
    assert_allclose(found.susceptibility("c"), expected.susceptibility("c"), atol=1e-6)
    assert_allclose(*(bj.pairing(each)["singlet"].eigenvalue for each in (found, expected)), rtol=1e-5)


def test_the_grand_potential_gives_the_density_and_the_entropy():
    def potential(beta=2.0, mu=1.0):
        solution = solved(two_orbitals(beta=beta, mu=mu), tol=1e-11)
        return solution.free_energy - 2 * mu * solution.densities.sum()

    h, solution = 1e-3, solved(two_orbitals(mu=1.0))
    assert_allclose((potential(mu=1 - h) - potential(mu=1 + h)) / (2 * h), 2 * solution.densities.sum(), rtol=1e-5)
    assert_allclose((potential(beta=2 + h) - potential(beta=2 - h)) * 4 / (2 * h), solution.entropy, rtol=1e-5)


@slow
def test_derivatives_against_central_differences():
    def numbers(x):
        table = TWO_ORBITALS | {(1, 0): jax.numpy.array([[-1 + x[0], x[0]], [0, -0.2]])}
        lattice = bj.Lattice(table, 2 + x[1], 2.0, 3, atoms=[0, 0], J=0.4 + x[2], V={(1, 0): 0.2 + x[3]}, electrons=1.6)
        solution = solved(lattice, tol=1e-11)
        return bj.pairing(solution)["singlet"].eigenvalue + solution.entropy + solution.double_occupancy

    x, steps = np.full(4, 0.05), 1e-4 * np.eye(4)
    assert_allclose(jax.grad(numbers)(x), [(numbers(x + h) - numbers(x - h)) / 2e-4 for h in steps], rtol=1e-4)


@slow
def test_jit_and_vmap_and_what_has_no_derivative():
    problem = bj.Problem(two_orbitals(), "flex", box=bj.Box(8))

    def modes(J):
        return bj.pairing(bj.solve(problem.replace(J=J)))

    expected = modes(0.3)[0].eigenvalue
    assert_allclose(jax.jit(lambda J: modes(J)[0].eigenvalue)(0.3), expected, rtol=1e-6)
    assert_allclose(jax.vmap(lambda J: modes(J)["B1g"].eigenvalue)(np.array([0.4, 0.3]))[1], expected, rtol=1e-6)
    for refused in (
        lambda J: modes(J)[0].gap.real.sum(),
        lambda J: jax.jvp(lambda J: modes(J)[0].eigenvalue, (J,), (1.0,))[1],
    ):
        with pytest.raises(bj.InputError, match="only the first derivatives"):
            jax.jvp(refused, (0.3,), (1.0,))


@slow
@pytest.mark.parametrize("method", [bj.Damped(), bj.Anderson(), bj.Stabilized()], ids=lambda each: type(each).__name__)
def test_every_method_finds_the_solution(method):
    assert_allclose(solved(two_orbitals(), method=method).self_energy, solved(two_orbitals()).self_energy, atol=1e-6)


def test_rpa_says_how_far_it_is_past_the_magnetic_instability():
    """At half filling the mean field does not depend on U, so the Stoner factor is linear in U."""
    stoner = solved(bj.Lattice.honeycomb(1.0, 2.0, 3), "rpa").summary()["stoner"]["m"]
    solution = bj.solve(bj.Problem(bj.Lattice.honeycomb(8.0, 2.0, 3), "rpa", box=bj.Box(8)))
    assert not solution.physical
    assert any("past the pole where χ_m diverges at q = (0, 0)" in each for each in solution.warnings)
    assert solution.summary()["stoner"]["m"] == pytest.approx(8 * stoner, rel=2e-3)


@slow
def test_the_cold_bilayer_is_solved_before_the_stoner_pole():
    solution = bj.solve(bj.Problem(bj.Lattice.bilayer(4.0, 50.0, t_perp=2.0, electrons=1.9), "flex"))
    assert solution.physical
    assert 0.95 < solution.summary()["stoner"]["m"] < 1
    gap = bj.pairing(solution)[0].gap[0, 0, 16]
    assert abs(gap[0, 1]) > abs(gap[0, 0])  # s±: the bonding and the antibonding band have opposite signs


def test_a_self_energy_that_is_not_its_own_adjoint_at_the_opposite_frequency_is_unphysical():
    """Plain damping converges to such a state for the bilayer at β = 50."""
    solution = solved(bj.Lattice.honeycomb(1.0, 2.0, 3), "flex")
    model, values = solution.problem.model, solution.observables
    assert not list(unphysical_signs(model, values))
    (sign,) = unphysical_signs(
        model, values | {"self_energy": values["self_energy"] + 0.002j * np.array([[0, 1], [1, 0]])}
    )
    assert "differs from the adjoint" in sign.reason
