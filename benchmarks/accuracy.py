"""Every lattice scheme beside determinant Monte Carlo, on the same 8 × 8 sites and at the same density.

python -m benchmarks.accuracy solves the points of determinant.json that accuracy.json lacks, so deleting that file
repeats the benchmark. It then prints the errors, and writes the table from which a Solution estimates the error of its
approximation. `python -m benchmarks.determinant_runs` repeats the Monte Carlo.
"""

import itertools
import json
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import bepjax as bj
from bepjax.results.judging import approximation

from . import determinant_runs
from .common import header, row

FILE = Path(__file__).with_name("accuracy.json")
DMFT = "DMFT"
SCHEMES = {  # the arguments of Problem
    "dual ladder": {"scheme": "dual-ladder", "vertex": "dmft"},
    "dual parquet": {"scheme": "dual-parquet", "vertex": "dmft"},
    "parquet DΓA": {"scheme": "mbe", "vertex": "dmft"},
    "embedded SBE": {"scheme": "sbe", "vertex": "dmft"},
    "TRILEX": {"scheme": "trilex", "vertex": "dmft"},
    "parquet approximation": {"scheme": "mbe", "vertex": "perturbative"},
    "SBE approximation": {"scheme": "sbe", "vertex": "perturbative"},
    "GW": {"scheme": "trilex", "vertex": "perturbative"},
    "FLEX": {"scheme": "trilex", "vertex": "perturbative", "self_energy": "flex"},
}
QUANTITIES = "sigma_antinode", "chi_m", "double_occupancy"

Point = dict[str, Any]  # an entry of determinant.json
Values = dict[str, float] | None  # None if the scheme has no physical solution


def name_of(point: Point) -> str:
    return ", ".join(f"{name} = {point[name]:g}" for name in determinant_runs.PARAMETERS)


def lattice_of(point: Point) -> bj.SquareLattice:
    filling = {"dmu": point["dmu"]} if point["dmu"] == 0 else {"density": point["density"][0]}
    return bj.SquareLattice(point["U"], point["beta"], determinant_runs.L, tp=point["tp"], **filling)


def problem_of(label: str, point: Point) -> bj.Problem:
    return bj.Problem(lattice_of(point), **SCHEMES[label])


def values_of(solution: bj.Solution) -> Values:
    if not solution.physical:
        return None
    numbers = solution.summary()
    values = {"sigma_antinode": numbers["sigma_antinode"].imag, "chi_m": numbers["chi_m_pi_pi"]}
    return values | {
        name: numbers[name]
        for name in ("double_occupancy", "density", "dmu", "correlation_length", "z")
        if name in numbers
    }


def solved(label: str, point: Point) -> Values:
    if label == DMFT:
        local = bj.dmft(lattice_of(point))
        numbers, chi = local.summary(), np.asarray(local.susceptibility("m")).real
        at_pi_pi = np.nan if np.isnan(numbers["chi_m_max"]) else chi[len(chi) // 2, len(chi) // 2, chi.shape[2] // 2]
        values = numbers["sigma"].imag, float(at_pi_pi), numbers["double_occupancy"]
        return dict(zip(QUANTITIES, values, strict=True))
    return values_of(bj.solve(problem_of(label, point)))


def stored() -> dict[str, dict[str, Values]]:
    """The values by point and scheme."""
    return json.loads(FILE.read_text(encoding="utf-8")) if FILE.exists() else {}


def write(path: Path, content: dict) -> None:
    """With each innermost list or table on one line."""
    text = json.dumps(content, indent=1, ensure_ascii=False)
    text = re.sub(r"[\[{][^\[\]{}]*[\]}]", lambda part: json.dumps(json.loads(part[0]), ensure_ascii=False), text)
    path.write_text(text + "\n", encoding="utf-8")


def solve_what_is_missing(points: list[Point]) -> dict[str, dict[str, Values]]:
    results = stored()
    for point in points:
        at_point = results.setdefault(name_of(point), {})
        for label in (DMFT, *SCHEMES):
            if label not in at_point:
                values = solved(label, point)
                at_point[label] = values and {name: float(f"{value:.5g}") for name, value in values.items()}
                write(FILE, results)
    return results


def noise_of(point: Point) -> list[float]:
    """The relative standard errors of the Monte Carlo."""
    return [abs(point[name][1] / point[name][0]) for name in QUANTITIES]


def errors_of(values: Values, point: Point) -> list[float]:
    """The relative errors in QUANTITIES. They are positive where the scheme's value is too large in magnitude."""
    return [np.nan if values is None else values[name] / point[name][0] - 1 for name in QUANTITIES]


def table_for_solutions(points: list[Point], results: dict[str, dict[str, Values]]) -> dict[str, list[list]]:
    """The rows of `approximation.table`. No error counts as smaller than that of the Monte Carlo."""
    table: dict[str, list[list]] = {}
    for point, label in itertools.product(points, SCHEMES):
        if values := results[name_of(point)].get(label):
            problem = problem_of(label, point)
            regime = approximation.Regime.of(problem.model, values["density"], values["correlation_length"])
            errors = np.maximum(np.abs(errors_of(values, point)), noise_of(point)).round(3).tolist()
            words = f"U = {point['U']:g}t, T = {1 / point['beta']:g}t, n = {point['density'][0]:.2f}"
            cells = [words, *(round(number, 3) for number in regime), *errors]
            table.setdefault(approximation.table_key(problem), []).append(cells)
    return table


def left_out_in_turn() -> str:
    """How well the nearest other point predicts a point's errors."""
    pairs = [
        (own, approximation.nearest([other for other in benchmarks if other.point != own.point], own.regime))
        for benchmarks in approximation.table().values()
        for own in benchmarks
        if len({each.point for each in benchmarks}) > 1
    ]
    pairs = [(own, other) for own, other in pairs if other is not None]
    agree = sum(own.is_poor == other.is_poor for own, other in pairs)
    covered = sum(own.sigma < 2 * other.sigma + 0.03 and own.chi < 2 * other.chi + 0.03 for own, other in pairs)
    return (
        f"With each of {len(pairs)} results left out in turn, a comparable other one tells rightly in {agree} whether "
        f"it is poor. In {covered} the errors of Σ and χ are below twice the nearest one's plus 3%."
    )


def main() -> None:
    warnings.simplefilter("ignore", bj.SolutionWarning)
    points = determinant_runs.stored()["points"]
    results = solve_what_is_missing(points)
    labels = DMFT, *SCHEMES
    header("errors in % of Σ, χ and ⟨n↑n↓⟩", "Monte Carlo ±", *labels)
    for point in points:
        noise = " ".join(f"{100 * each:.1f}" for each in noise_of(point))
        errors = (errors_of(results[name_of(point)].get(label), point) for label in labels)
        row(name_of(point), noise, *(" ".join(f"{100 * x:+.0f}" for x in each).replace("+nan", "–") for each in errors))
    write(approximation.TABLE, table_for_solutions(points, results))
    approximation.table.cache_clear()
    print("\n" + left_out_in_turn())


if __name__ == "__main__":
    main()
