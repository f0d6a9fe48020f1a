"""demo and reproduce: the commands that draw. They import Matplotlib only when they run."""

import contextlib
import functools
import itertools
import time
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..api import solve
from ..fixedpoint import Damped, Stabilized
from ..matsubara.axes import Axis
from ..matsubara.box import Box
from ..models.impurities.atom import HubbardAtom
from ..problems.problem import Problem
from ..reproduce.presets import PRESETS
from ..results.observables import lowest_frequency_values_of
from ..results.stability import spectrum
from ..results.summary import pretty
from ..runtime import InputError, available_memory, require_choice, usable_cores
from ..storage.atomic import atomic_write, require_writable
from ..studies.scans.workers import Workers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BYTES_FOR_A_GROUP = 3 * 10**9


def demo(options: Namespace) -> int:
    from matplotlib.figure import Figure

    from .. import plot
    from ..plot.style import legend_below

    names = (Path(f"bepjax-demo{f'-{i}' if i > 1 else ''}.png") for i in itertools.count(1))
    path = options.out or next(name for name in names if options.overwrite or not name.exists())
    require_writable(path, options.overwrite)
    figure = Figure(figsize=(12, 4), layout="constrained")
    if path.suffix[1:] not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{path} must end in the name of an image format, such as .png or .pdf")

    problem = Problem(HubbardAtom(U=3.2), "sbe", "exact", Box(n=10))
    exact = problem.exact_state()
    results = {
        "damped": solve(problem, Damped(p=0.5), start="nearby"),
        "stabilized": solve(problem, Stabilized(), start="nearby"),
    }
    columns = [lowest_frequency_values_of(problem, state) for state in (exact, *(s.state for s in results.values()))]
    print("Hubbard atom at βU = 3.2 and half filling: SBE with the exact vertex, from the exact state at βU = 3.19\n")
    print(f"{'exact':>24}{'damped':>14}{'stabilized':>14}")
    print("Im Σ̃(πT)  " + "".join(f"{column['sigma'].imag:+14.6f}" for column in columns))
    for label, key, channel in (
        ("W̃_c(0)    ", "W_tilde", "c"),
        ("W̃_m(0)    ", "W_tilde", "m"),
        ("λ_c(0, πT)", "hedin", "c"),
    ):
        print(label + "".join(f"{pretty(column[key][channel]):>14}" for column in columns))
    print(f"{'residual':<24}" + "".join(f"{s.residual:14.1e}" for s in results.values()) + "\n")
    for name, solution in results.items():
        print(f"{name}: {solution.status} in {solution.steps} steps")
        for warning in solution.warnings:
            print(f"  warning: {warning}")

    left, centre, right = figure.subplots(1, 3)
    shown = Axis.of(exact.sigma).position(np.arange(6))
    nu = np.asarray(problem.frequencies["sigma"][0])[shown] / np.pi
    left.axhline(0, color="grey", lw=0.8)
    left.plot(nu, exact.sigma.imag[shown], color="black", lw=1, label="exact")
    for (name, solution), marker, colour in zip(results.items(), "o+", ("#0072B2", "#D55E00"), strict=True):
        left.plot(nu, solution.state.sigma.imag[shown], marker, ms=9, mfc="none", color=colour, label=name)
    left.set(xlabel=r"$\nu / \pi T$", ylabel=r"Im $\beta\tilde\Sigma(\nu)$", title="Damping finds an acausal solution")
    legend_below(left)
    plot.history(results, centre).set_title("Both iterations converge")
    plot.eigenvalues(spectrum(problem, exact), 0.5, right).set_title("The cause: an eigenvalue with Re $j > 1$")
    _save_figure(figure, path, options.overwrite)
    print(f"\nfigure: {path}")
    return 0 if results["stabilized"].converged else 1


def reproduce(options: Namespace) -> int:
    from ..reproduce.figures import FIGURES, GROUPS

    names = [*FIGURES, "landmarks"]
    if options.list:
        print("\n".join(names))
        return 0
    for name in options.figures:
        require_choice("figure", name, names)
    wanted = set(options.figures or names)
    for name in [name for name in FIGURES if name in wanted]:
        options.out.mkdir(parents=True, exist_ok=True)
        image = options.out / f"{name}-{options.preset}.png"
        if image.exists() and not options.overwrite:
            print(f"{image} is there already; --overwrite redraws it")
            wanted.remove(name)
        else:
            require_writable(image.with_suffix(".npz"), options.overwrite)
    groups = [chosen for group in GROUPS if (chosen := [name for name in group if name in wanted])]
    draw = functools.partial(_draw, preset=options.preset, folder=options.out, overwrite=options.overwrite)
    count = min(len(groups), usable_cores(), int(available_memory(on_the_host=True) / _BYTES_FOR_A_GROUP))
    with Workers(count) if count > 1 else contextlib.nullcontext() as pool:
        print("".join(map(draw, groups) if pool is None else pool.map(draw, groups)), end="")
    return 0


def _draw(names: list[str], preset: str, folder: Path, overwrite: bool) -> str:
    """Draw and save each figure. Return the table of landmarks if that is among the names."""
    from ..reproduce.calculations import Calculations
    from ..reproduce.figures import FIGURES
    from ..reproduce.landmarks import landmarks

    work = Calculations(PRESETS[preset])
    for name in (name for name in names if name in FIGURES):
        began, image = time.perf_counter(), folder / f"{name}-{preset}.png"
        figure, data = FIGURES[name](work)
        with atomic_write(image.with_suffix(".npz"), overwrite) as file:
            np.savez(file, allow_pickle=False, **{key: np.asarray(values) for key, values in data.items()})
        _save_figure(figure, image, overwrite)
        print(f"{image}  ({time.perf_counter() - began:.0f} s)", flush=True)
    rows = [("\nlandmark", " paper", " computed"), *landmarks(work)] if "landmarks" in names else []
    return "".join(f"{case:<48}{paper:<20}{computed}\n" for case, paper, computed in rows)


def _save_figure(figure: "Figure", path: Path, overwrite: bool) -> None:
    with atomic_write(path, overwrite) as file:
        figure.savefig(file, format=path.suffix[1:], dpi=110)
