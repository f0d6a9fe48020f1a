"""Every lattice scheme beside determinant Monte Carlo, on the same 8 × 8 sites and at the same density.

python -m benchmarks.accuracy solves the points of determinant.json that accuracy.json lacks, so deleting that file
repeats the benchmark. It then prints the errors, writes the table from which a Solution estimates the error of its
approximation, and draws docs/accuracy.png. `python -m benchmarks.determinant_runs` repeats the Monte Carlo.
"""

import json
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import bepjax as bj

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
AT_THE_SAME_DMU = "dual ladder, same δμ"  # the density then differs from Monte Carlo's
QUANTITIES = "sigma_antinode", "chi_m", "double_occupancy"

Point = dict[str, Any]  # an entry of determinant.json
Values = dict[str, float] | None  # None if the scheme has no physical solution


def name_of(point: Point) -> str:
    return ", ".join(f"{name} = {point[name]:g}" for name in determinant_runs.PARAMETERS)


def lattice_of(point: Point, same_dmu: bool = False) -> bj.SquareLattice:
    filling = {"dmu": point["dmu"]} if same_dmu or point["dmu"] == 0 else {"density": point["density"][0]}
    return bj.SquareLattice(point["U"], point["beta"], determinant_runs.L, tp=point["tp"], **filling)


def values_of(solution: bj.Solution) -> Values:
    if not solution.physical:
        return None
    numbers = solution.summary()
    values = {"sigma_antinode": numbers["sigma_antinode"].imag, "chi_m": numbers["chi_m_pi_pi"]}
    return values | {name: numbers[name] for name in ("double_occupancy", "density", "correlation_length")}


def solved(label: str, point: Point) -> Values:
    if label == DMFT:
        local = bj.dmft(lattice_of(point))
        numbers, chi = local.summary(), np.asarray(local.susceptibility("m")).real
        at_pi_pi = np.nan if np.isnan(numbers["chi_m_max"]) else chi[len(chi) // 2, len(chi) // 2, chi.shape[2] // 2]
        values = numbers["sigma"].imag, float(at_pi_pi), numbers["double_occupancy"]
        return dict(zip(QUANTITIES, values, strict=True))
    if label == AT_THE_SAME_DMU:
        return values_of(bj.solve(bj.Problem(lattice_of(point, same_dmu=True), "dual-ladder", "dmft")))
    return values_of(bj.solve(bj.Problem(lattice_of(point), **SCHEMES[label])))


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
        for label in (DMFT, *SCHEMES, *([AT_THE_SAME_DMU] if point["dmu"] else [])):
            if label not in at_point:
                values = solved(label, point)
                at_point[label] = values and {name: float(f"{value:.5g}") for name, value in values.items()}
                write(FILE, results)
    return results


def errors_of(values: Values, point: Point) -> list[float]:
    """The relative errors in QUANTITIES. They are positive where the scheme's value is too large in magnitude."""
    return [np.nan if values is None else values[name] / point[name][0] - 1 for name in QUANTITIES]


def main() -> None:
    warnings.simplefilter("ignore", bj.SolutionWarning)
    points = determinant_runs.stored()["points"]
    results = solve_what_is_missing(points)
    labels = DMFT, *SCHEMES, AT_THE_SAME_DMU
    header("errors in % of Σ, χ and ⟨n↑n↓⟩", "Monte Carlo ±", *labels)
    for point in points:
        noise = " ".join(f"{100 * abs(point[name][1] / point[name][0]):.1f}" for name in QUANTITIES)
        errors = (errors_of(results[name_of(point)].get(label), point) for label in labels)
        row(name_of(point), noise, *(" ".join(f"{100 * x:+.0f}" for x in each).replace("+nan", "–") for each in errors))


if __name__ == "__main__":
    main()
