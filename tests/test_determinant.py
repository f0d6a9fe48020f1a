"""The determinant Monte Carlo of benchmarks/, against exact diagonalisation and closed forms."""

import numpy as np
import pytest

from benchmarks import determinant_runs
from benchmarks.cluster import Hubbard, diagonalised, ring, square
from benchmarks.determinant import Schedule, estimated, extrapolated, jackknife, sample

FRUSTRATED = Hubbard(ring(4), U=4.0, beta=4.0, tp=-0.5, dmu=-1.0)  # its mean sign is 0.87


def free_fermions(k, beta, tp, dmu):
    """n, n², the one-spin bubble at (π, π), and by Wick's theorem the spin correlation of neighbours."""
    x, y = np.cos(k).T
    xi, shifted = -2 * (x + y) - 4 * tp * x * y - dmu, 2 * (x + y) - 4 * tp * x * y - dmu
    f, g = 1 / (1 + np.exp(beta * xi)), 1 / (1 + np.exp(beta * shifted))
    nested = np.isclose(xi, shifted)
    bubble = np.where(nested, beta * f * (1 - f), (f - g) / np.where(nested, 1, shifted - xi))
    bond = {"neighbours": -(np.mean(f * x) ** 2), "kinetic_energy": 2 * np.mean(f * (xi + dmu))}
    return {"density": f.mean(), "double_occupancy": f.mean() ** 2, "chi_m": bubble.mean()} | bond


def assert_agrees(found, exact, **largest_errors):
    """Within four standard errors, which must be small enough for that to mean something."""
    for name, largest in largest_errors.items():
        value, error = found[name]
        assert error < largest * abs(exact[name]), name
        assert value == pytest.approx(exact["chi_m" if "chi" in name else name], abs=4 * error), name


def test_diagonalisation_gives_free_fermions():
    exact = free_fermions(ring(4).momenta, 2.0, -0.3, -0.7) | {"sigma_node": 0.0}
    assert diagonalised(Hubbard(ring(4), 0.0, 2.0, -0.3, -0.7)) == pytest.approx(exact, abs=1e-10)


def test_without_interaction_the_monte_carlo_is_exact():
    """But for the trapezoidal rule in χ, whose error is 0.1% at this Δτ."""
    found, _ = estimated(Hubbard(square(4), 0.0, 2.0, -0.3, -0.7), Schedule(80, 2, 1, 4, 0, seed=0))
    exact = free_fermions(square(4).momenta, 2.0, -0.3, -0.7) | {"sigma_antinode": 0.0, "sigma_node": 0.0, "sign": 1.0}
    for name, value in exact.items():
        assert found[name][0] == pytest.approx(value, abs=1e-3 if name == "chi_m" else 1e-10), name


def test_a_small_step_agrees_with_diagonalisation_when_doped():
    found, drift = estimated(FRUSTRATED, Schedule(96, 4, 32, 100, 20, seed=0))
    assert drift < 1e-6
    assert found["sign"][0] < 0.92
    limits = {"density": 0.005, "double_occupancy": 0.015, "neighbours": 0.04, "kinetic_energy": 0.01}
    assert_agrees(found, diagonalised(FRUSTRATED), sigma_node=0.1, chi_m=0.1, **limits)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "sigma"),
    [
        pytest.param(FRUSTRATED, "sigma_node", id="doped ring"),
        pytest.param(Hubbard(square(2), 5.0, 2.0, -0.3, -2.0), "sigma_antinode", id="doped square"),
        pytest.param(Hubbard(square(2), 4.0, 2.0), "sigma_antinode", id="half-filled square"),
    ],
)
def test_the_extrapolation_agrees_with_diagonalisation(model, sigma):
    """On the ring χ_xx has so heavy a tail that more sweeps do not lower its error. The bounded χ_zz is precise."""
    segments = round(model.beta)
    plan = [Schedule(segments * n, segments, 64, 2400 // segments, 30, seed=n) for n in (6, 8, 14)]
    runs, exact = [estimated(model, schedule)[0] for schedule in plan], diagonalised(model)
    exact |= {"chi_zz": exact["chi_m"]}
    limits = {"double_occupancy": 0.005, sigma: 0.03, "chi_m": 0.1 if model is FRUSTRATED else 0.03, "chi_zz": 0.03}
    assert_agrees(extrapolated(model.beta, plan, runs), exact, **limits, **({"density": 0.002} if model.dmu else {}))
    value, error = runs[0]["double_occupancy"]
    assert abs(value - exact["double_occupancy"]) > 8 * error  # so there was something to extrapolate


@pytest.mark.slow
def test_one_spin_gives_what_two_give_at_half_filling():
    """A tiny δμ makes the same chain carry both spins. The 36 sites are updated in three unequal blocks."""
    schedule = Schedule(24, 4, 2, 4, 2, seed=0)
    one, two = (sample(Hubbard(square(6), 6.0, 3.0, dmu=dmu), schedule) for dmu in (0.0, 1e-14))
    assert max(one["drift"].max(), two["drift"].max()) < 1e-6
    for name in one:
        np.testing.assert_allclose(one[name], two[name], atol=1e-6, err_msg=name)


def test_the_jackknife_gives_the_error_of_a_mean_and_knows_correlations():
    x = np.random.default_rng(0).uniform(1, 2, 16)
    found = jackknife(lambda means: {"x": means["x"], "ratio": means["y"] / means["x"]}, {"x": x, "y": 3 * x})
    assert found["x"] == pytest.approx((x.mean(), x.std(ddof=1) / 4))
    assert found["ratio"] == pytest.approx((3, 0))


def test_the_extrapolation_removes_the_square_of_the_step_and_carries_the_errors():
    plan = [Schedule(slices, 1, 1, sweeps, 0, 0) for slices, sweeps in ((10, 4), (20, 40))]
    runs = [{"x": (1 + 5 * (2 / schedule.slices) ** 2, 0.03)} for schedule in plan]
    assert extrapolated(2.0, plan, runs)["x"] == pytest.approx((1, np.hypot(0.01, 0.04)))


def test_what_cannot_be_simulated_is_refused():
    schedule = Schedule(8, 2, 1, 4, 0, 0)
    with pytest.raises(ValueError, match="segments"):
        estimated(FRUSTRATED, schedule._replace(segments=3))
    with pytest.raises(ValueError, match="bins"):
        estimated(FRUSTRATED, schedule._replace(sweeps=5))
    with pytest.raises(ValueError, match="U ≥ 0"):
        estimated(FRUSTRATED._replace(U=-1.0), schedule)
    with pytest.raises(ValueError, match="two values"):
        extrapolated(4.0, [schedule], [{"x": (1.0, 0.1)}])


def test_storing_a_point_again_replaces_it_and_keeps_the_others(tmp_path, monkeypatch):
    monkeypatch.setattr(determinant_runs, "FILE", tmp_path / "determinant.json")
    first, second = (point._asdict() | {"chi_m": [1.0, 0.1]} for point in determinant_runs.POINTS[:2])
    for entry in (second, first | {"chi_m": [2.0, 0.2]}, first):
        determinant_runs.store(entry)
    assert determinant_runs.stored()["points"] == [first, second]
