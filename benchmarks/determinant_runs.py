"""Reference values for the Hubbard model on 8 × 8 sites, from determinant Monte Carlo extrapolated to Δτ = 0.

python -m benchmarks.determinant_runs [INDEX ...] runs all of POINTS, or the given ones, for five minutes each, and
writes determinant.json after each.

Each quantity is [value, standard error]. "density" is per spin, "sigma_antinode" and "sigma_node" are Im Σ(k, πT) at
(π, 0) and (π/2, π/2), and "chi_m" is the static χ_m(π, π).
"""

import argparse
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import bepjax as bj

from .common import header, row

FILE = Path(__file__).with_name("determinant.json")
L = 8
PARAMETERS = "U", "beta", "tp", "dmu"
QUANTITIES = "density", "double_occupancy", "sigma_antinode", "sigma_node", "chi_m"


class Point(NamedTuple):
    U: float
    beta: float
    tp: float = 0.0
    dmu: float = 0.0


HALF_FILLED = (4, 2), (8, 2), (4, 4), (6, 2), (2, 2), (10, 2), (2, 4), (6, 4), (8, 1), (2, 10)
DOPED = (8, 2, 0, -2.6), (4, 4, -0.2, -1.2), (2, 2, 0, -0.75), (4, 2, 0, -1.15), (6, 2, 0, -1.8), (10, 2, 0, -3.5)
POINTS = [Point(*map(float, each)) for each in HALF_FILLED + DOPED]


def estimates_of(exact: bj.MonteCarlo) -> dict[str, list[float]]:
    numbers, errors, found = exact.summary(), exact.error_bars, {}
    for name in QUANTITIES:
        key = "chi_m_pi_pi" if name == "chi_m" else name
        found[name] = [round(numbers[key].imag if "sigma" in name else numbers[key], 6), round(float(errors[key]), 6)]
    return found


def measured(point: Point, seed: int, seconds: float) -> dict[str, Any]:
    """One entry of the file's "points"."""
    exact = bj.monte_carlo(bj.SquareLattice(L=L, **point._asdict()), seconds, seed)
    if exact.warnings:  # an interrupted or doubtful run must not replace a good one
        raise SystemExit(exact.warnings[0])
    return point._asdict() | estimates_of(exact) | {"sign": round(exact.sign, 4)}


def stored() -> dict[str, Any]:
    """The file's "command", "L" and "points"."""
    return json.loads(FILE.read_text(encoding="utf-8"))


def store(entry: dict[str, Any]) -> None:
    """Adds the entry to the file, or replaces the one with its parameters. The order is that of POINTS."""
    entries = [*(stored()["points"] if FILE.exists() else []), entry]
    latest = {tuple(entry[name] for name in PARAMETERS): entry for entry in entries}
    points = [latest[point] for point in POINTS if point in latest]
    text = json.dumps({"command": "python -m benchmarks.determinant_runs", "L": L, "points": points}, indent=1)
    text = re.sub(r'\[[^"{}]*\]', lambda numbers: json.dumps(json.loads(numbers[0])), text)  # each on one line
    partial = FILE.with_suffix(".partial")
    partial.write_text(text + "\n", encoding="utf-8")
    partial.replace(FILE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("indices", nargs="*", type=int, metavar="INDEX", help=f"from 0 to {len(POINTS) - 1}")
    parser.add_argument("--seconds", type=float, default=300, help="for each point")
    indices = (options := parser.parse_args()).indices or range(len(POINTS))
    if not set(indices) <= set(range(len(POINTS))):
        parser.error(f"an index must be from 0 to {len(POINTS) - 1}")
    header(*PARAMETERS, *QUANTITIES, "sign")
    for index in indices:
        entry = measured(POINTS[index], index, options.seconds)
        store(entry)
        row(*POINTS[index], *("{:.4f} ± {:.4f}".format(*entry[name]) for name in QUANTITIES), entry["sign"])


if __name__ == "__main__":
    main()
