"""Reference values for the Hubbard model on 8 × 8 sites, from determinant Monte Carlo extrapolated to Δτ = 0.

python -m benchmarks.determinant_runs [INDEX ...] runs all of POINTS, or the given ones, and writes determinant.json
after each. All of them take about 75 minutes on one core.

Each quantity is [value, standard error]. "density" is per spin, "sigma_antinode" and "sigma_node" are Im Σ(k, πT) at
(π, 0) and (π/2, π/2), and "chi_m" is the static χ_m(π, π), a weighted mean of the estimates "chi_xx" and "chi_zz".
"sign" is the mean sign at the smallest Δτ. "runs" holds the quantities at each Δτ.
"""

import argparse
import json
import re
import time
from pathlib import Path
from typing import Any, NamedTuple

from .cluster import Hubbard, square
from .common import header, row
from .determinant import BINS, Estimates, Schedule, estimated, extrapolated

FILE = Path(__file__).with_name("determinant.json")
L = 8
CHAINS = 4
PARAMETERS = "U", "beta", "tp", "dmu"
QUANTITIES = "density", "double_occupancy", "sigma_antinode", "sigma_node", "chi_m", "sign"


class Point(NamedTuple):
    U: float
    beta: float
    tp: float
    dmu: float
    sweeps: int  # in each chain, at the smallest Δτ
    warm_up: int


POINTS = (
    Point(4.0, 2.0, 0.0, 0.0, 2000, 100),
    Point(8.0, 2.0, 0.0, 0.0, 6400, 200),
    Point(4.0, 4.0, 0.0, 0.0, 1600, 120),
    Point(6.0, 2.0, 0.0, 0.0, 2400, 100),
    Point(2.0, 2.0, 0.0, 0.0, 800, 50),
    Point(10.0, 2.0, 0.0, 0.0, 3600, 400),
    Point(2.0, 4.0, 0.0, 0.0, 600, 50),
    Point(6.0, 4.0, 0.0, 0.0, 2000, 300),
    Point(8.0, 1.0, 0.0, 0.0, 1200, 100),
    Point(2.0, 10.0, 0.0, 0.0, 800, 60),
    Point(8.0, 2.0, 0.0, -2.6, 1600, 150),
    Point(4.0, 4.0, -0.2, -1.2, 800, 60),
    Point(2.0, 2.0, 0.0, -0.75, 480, 50),
    Point(4.0, 2.0, 0.0, -1.15, 600, 50),
    Point(6.0, 2.0, 0.0, -1.8, 1000, 100),
    Point(10.0, 2.0, 0.0, -3.5, 1600, 200),
)


def schedules(point: Point, seed: int) -> list[Schedule]:
    """Three values of Δτ. The smallest weighs most in the extrapolation, and gets most of the sweeps."""
    length, slices = (1, (7, 10, 16)) if point.U <= 4 else (2 / 3, (5, 7, 12))  # of one segment
    segments = round(point.beta / length)
    sweeps = [BINS * round(share * point.sweeps / BINS) for share in (0.4, 0.2, 1)]
    return [Schedule(segments * slices[i], segments, CHAINS, sweeps[i], point.warm_up, 3 * seed + i) for i in range(3)]


def rounded(estimates: Estimates) -> dict[str, list[float]]:
    return {name: [round(value, 6), round(error, 6)] for name, (value, error) in estimates.items()}


def measured(point: Point, seed: int) -> dict[str, Any]:
    """One entry of the file's "points"."""
    began = time.process_time()
    parameters = {name: getattr(point, name) for name in PARAMETERS}
    model, plan = Hubbard(square(L), **parameters), schedules(point, seed)
    runs, drifts = zip(*(estimated(model, schedule) for schedule in plan), strict=True)
    return {
        **parameters,
        **rounded(extrapolated(point.beta, plan, runs) | {"sign": runs[-1]["sign"]}),
        "dtau": [round(point.beta / schedule.slices, 6) for schedule in plan],
        "sweeps": [schedule.chains * schedule.sweeps for schedule in plan],
        "chains": CHAINS,
        "warm_up": point.warm_up,
        "drift": float(f"{max(drifts):.1e}"),
        "seconds": round(time.process_time() - began),
        "runs": {name: [rounded(run)[name] for run in runs] for name in runs[0]},
    }


def stored() -> dict[str, Any]:
    """The file's "command", "L" and "points"."""
    return json.loads(FILE.read_text(encoding="utf-8"))


def store(entry: dict[str, Any]) -> None:
    """Adds the entry to the file, or replaces the one with its parameters. The order is that of POINTS."""
    entries = [*(stored()["points"] if FILE.exists() else []), entry]
    latest = {tuple(entry[name] for name in PARAMETERS): entry for entry in entries}
    points = [latest[point[:4]] for point in POINTS if point[:4] in latest]
    text = json.dumps({"command": "python -m benchmarks.determinant_runs", "L": L, "points": points}, indent=1)
    text = re.sub(r'\[[^"{}]*\]', lambda numbers: json.dumps(json.loads(numbers[0])), text)  # each on one line
    partial = FILE.with_suffix(".partial")
    partial.write_text(text + "\n", encoding="utf-8")
    partial.replace(FILE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("indices", nargs="*", type=int, metavar="INDEX", help=f"from 0 to {len(POINTS) - 1}")
    indices = parser.parse_args().indices or range(len(POINTS))
    if not set(indices) <= set(range(len(POINTS))):
        parser.error(f"an index must be from 0 to {len(POINTS) - 1}")
    header(*PARAMETERS, *QUANTITIES, "seconds")
    for index in indices:
        entry = measured(POINTS[index], seed=index)
        store(entry)
        row(*POINTS[index][:4], *("{:.4f} ± {:.4f}".format(*entry[name]) for name in QUANTITIES), entry["seconds"])


if __name__ == "__main__":
    main()
