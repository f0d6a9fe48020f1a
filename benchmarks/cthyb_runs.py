"""Short runs of TRIQS/cthyb on DMFT impurities of the square lattice, saved in the ways that users save them.

python -m benchmarks.cthyb_runs FOLDER [FIRST LAST], in the environment of .ci/triqs. Each run takes about a minute.

The runs have 30,000 or 45,000 measurements, at U = 2 to 5, β = 2 to 6 and densities from 0.4 to 0.55. They use four
grids and three boxes of G₂, and are saved in five ways, with and without a tail fit.
"""

import itertools
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import bepjax as bj

FORMS = "solver", "flat", "iterations", "tail fit", "delta"
_POINTS = (  # U, β, t′, density
    (4.0, 5.0, 0.0, 0.5),
    (4.0, 3.0, -0.2, 0.43),
    (3.0, 4.0, 0.0, 0.5),
    (4.0, 2.0, 0.0, 0.5),
    (5.0, 2.5, -0.15, 0.4),
    (2.0, 6.0, 0.0, 0.46),
    (4.0, 4.0, -0.1, 0.55),
)
_GRIDS = (200, 2001), (1025, 10001), (100, 1001), (400, 4001)
_BOXES = (8, 8), (6, 8), (8, 10)


class Run(NamedTuple):
    seed: int
    point: tuple[float, float, float, float]
    form: str
    grid: tuple[int, int]  # positive frequencies, and points in τ
    box: tuple[int, int]  # positive bosonic and fermionic frequencies of G₂
    measurements: int

    def lattice(self, L: int = 8) -> bj.SquareLattice:
        U, beta, tp, density = self.point
        return bj.SquareLattice(U, beta, L, tp=tp, density=density)

    def path(self, folder: Path) -> Path:
        return folder / f"run_{self.seed}.h5"


# The first twenty set the size of the smooth noise in `data.cleaning`, so they cannot test it.
RUNS = list(map(Run, range(1, 41), *map(itertools.cycle, (_POINTS, FORMS, _GRIDS, _BOXES, (30_000, 45_000)))))[20:]


def solved(run: Run, impurity: bj.AndersonImpurity, with_G2: bool = True) -> Any:
    """A cthyb solver after its run on this impurity's bath."""
    from triqs.gf import Fourier
    from triqs.operators import n
    from triqs_cthyb import Solver

    U, beta, mu = float(impurity.U), float(impurity.beta), float(impurity.dmu + impurity.U / 2)
    solver = Solver(beta, [("up", 1), ("down", 1)], *run.grid, delta_interface=run.form == "delta")
    k = np.arange(-run.grid[0], run.grid[0])
    delta, weiss = np.asarray(impurity.delta(k)), solver.G_iw["up"].copy()
    weiss.data[:, 0, 0] = delta if run.form == "delta" else 1 / (1j * np.pi * (2 * k + 1) / beta + mu - delta)
    options: dict[str, Any] = {"h_loc0": -mu * (n("up", 0) + n("down", 0))} if run.form == "delta" else {}
    for spin in ("up", "down"):
        solver.Delta_tau[spin] << Fourier(weiss) if options else solver.G0_iw[spin] << weiss
    if run.form == "tail fit":
        options = {"perform_tail_fit": True, "fit_min_w": 2 * U, "fit_max_w": 6 * U + 8, "fit_max_moment": 3}
    solver.solve(
        h_int=U * n("up", 0) * n("down", 0),
        n_cycles=run.measurements,
        n_warmup_cycles=2000,
        length_cycle=50,
        random_seed=1000 + run.seed,
        verbosity=0,
        measure_G_l=True,
        measure_G2_iw_ph=with_G2,
        measure_G2_n_bosonic=run.box[0],
        measure_G2_n_fermionic=run.box[1],
        **options,
    )
    return solver


def save(run: Run, solver: Any, path: Path) -> None:
    from h5 import HDFArchive

    with HDFArchive(str(path), "w") as archive:
        if run.form in ("solver", "delta"):
            archive["S"] = solver
            return
        archive["U"] = run.point[0]
        if run.form == "iterations":
            archive.create_group("it_7")
        group = archive["it_7"] if run.form == "iterations" else archive
        for name in ("G_iw", "G0_iw", "G2_iw_ph"):
            group[name] = getattr(solver, name)


if __name__ == "__main__":
    folder, (first, last) = Path(sys.argv[1]), map(int, sys.argv[2:] or (1, len(RUNS)))
    folder.mkdir(exist_ok=True)
    for run in RUNS[first - 1 : last]:
        save(run, solved(run, bj.dmft(run.lattice()).impurity), run.path(folder))
