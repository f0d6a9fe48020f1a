"""The command's subcommands and flags."""

import argparse
import re
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from ..baths.loop import MAX_STEPS
from ..fixedpoint.methods import METHODS
from ..models.registry import command_models
from ..problems.names import PAPERS_SCHEMES, VERTICES, scheme_names
from ..problems.scheme import DYSON_FORMS, SELF_ENERGY_FORMS
from ..reproduce.presets import PRESETS
from . import analyses, commands, showcase

_MOST_VALUES = 100_000
_OF_A_CELL = {
    "electrons": "hold the electrons in a cell, in place of --dmu",
    "mu": "the chemical potential, in place of --dmu; also for data that hold a hybridisation",
    "J": "Hund's coupling",
    "V": "the interaction between neighbours",
    "t_perp": "the bilayer's hopping between its layers (default 1)",
    "t_pd": "the Emery lattice's hopping between d and p (default 1.3)",
    "t_pp": "its hopping between p and p (default 0.65)",
    "delta": "its charge-transfer energy (default 3.6)",
    "U_p": "its interaction on p (default 0)",
}


def number(text: str) -> float | complex:
    try:
        return float(text)
    except ValueError:
        return complex(text)


def size(text: str) -> int | str:
    return text if text == "auto" else int(text)


def mesh(text: str) -> int | str | tuple[int, ...]:
    return columns(text) if "," in text else size(text)


def columns(text: str) -> tuple[int, ...]:
    return tuple(int(part) for part in text.split(","))


def one_or_more(text: str) -> int | tuple[int, ...]:
    return columns(text) if "," in text else int(text)


def names(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def momentum(text: str) -> tuple[float, ...]:
    return tuple(float(part) for part in text.split(","))


def values(text: str) -> np.ndarray | float:
    """Parse one number, or START:STOP:STEP, which includes STOP if a step lands on it."""
    if ":" not in text:
        return float(text)
    try:
        start, stop, step = (float(part) for part in text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected START:STOP:STEP, not {text!r}") from None
    if not np.isfinite([start, stop, step]).all() or step == 0 or (stop - start) * step < 0:
        raise argparse.ArgumentTypeError(f"in {text!r} the numbers must be finite, and STEP must lead towards STOP")
    if (stop - start) / step > _MOST_VALUES:
        raise argparse.ArgumentTypeError(f"{text!r} has more than {_MOST_VALUES} values")
    return np.round(start + step * np.arange(int((stop - start) / step + 1e-9) + 1), 12)


def _data_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("for a data file")
    for key in ("G", "G0", "G2", "hybridisation"):
        group.add_argument(f"--{key}", metavar="FILE", help=f"read {key} from this file, or from ARCHIVE.h5:NAME")
    group.add_argument("--columns", type=columns, metavar="NU,RE,IM", help="those of a text file, counted from 1")
    group.add_argument("--impurity", type=one_or_more, metavar="N", help="which of several to read; 1,2 for a cell")
    group.add_argument("--basis", choices=("spin", "channels"), help="the first axis of F or G2: (↑↑, ↑↓) or (c, m)")
    group.add_argument("--half-U-absorbed", choices=("yes", "no"), help="whether G0 is built on μ − U/2")
    group.add_argument("--positive-omega", action="store_true", default=None, help="the data hold only ω ≥ 0")
    group.add_argument("--cut", type=float, metavar="NU", help="use G2 up to this frequency (default: by its noise)")
    group.add_argument("--max-bytes", type=float, help="refuse larger arrays (default 2e9)")


def _model_flags(parser: argparse.ArgumentParser, ranges: Collection[str] = ()) -> None:
    for name, kind, words in (
        ("U", float, "the interaction"),
        ("dmu", number, "μ − U/2 (default 0)"),
        ("beta", float, "the inverse temperature (default 1)"),
        ("density", float, "hold the density per spin, in place of --dmu"),
    ):
        shape = "START:STOP:STEP" if name in ranges else None
        parser.add_argument(f"--{name}", type=values if shape else kind, metavar=shape, help=words)  # type: ignore[arg-type]
    parser.add_argument(
        "--baths", type=size, metavar="N|auto", help="the bath sites of DMFT, or of a fit to a file's G0"
    )
    lattice = parser.add_argument_group("for a lattice")
    lattice.add_argument("--L", type=mesh, help="the sites along each axis, as 16 or 8,8,4; or auto to enlarge it")
    lattice.add_argument("--t", type=float, help="the hopping to nearest neighbours (default 1)")
    lattice.add_argument("--tp", type=float, help="the hopping to the next ones (default 0)")
    lattice.add_argument("--tpp", type=float, help="the square's hopping over two sites (default 0)")
    lattice.add_argument("--hoppings", metavar="FILE", help="Wannier90's _hr.dat, in place of --model")
    lattice.add_argument("--atoms", type=columns, metavar="0,0,1", help="the atom of each of its orbitals")
    lattice.add_argument("--no-spinors", dest="spinors", action="store_false", default=None, help="they have no spin")
    lattice.add_argument("--hartree-fock", action=argparse.BooleanOptionalAction, help="whether the mean field acts")
    for name, words in _OF_A_CELL.items():
        shape = "START:STOP:STEP" if name in ranges else None
        lattice.add_argument(f"--{name.replace('_', '-')}", type=values if shape else float, metavar=shape, help=words)
    lattice.add_argument("--orbital", type=int, metavar="N", help="which of its orbitals, counted from 1")


def _problem_flags(parser: argparse.ArgumentParser, ranges: Collection[str], **scheme: Any) -> None:
    parser.add_argument("--model", metavar="|".join([*command_models(), "FILE"]), help="default: atom")
    usual = {"choices": scheme_names(), "help": "default: sbe. In a cell flex, or round an impurity dual-ladder"}
    parser.add_argument("--scheme", **scheme or usual)
    parser.add_argument(
        "--vertex",
        metavar="|".join([*VERTICES, "FILE"]),
        help="default: exact, where the model has one. A lattice takes dmft, or an impurity's file with its U and beta",
    )
    _model_flags(parser, ranges)
    parser.add_argument("--n", type=size, help="the box parameter, or auto to enlarge it until the results settle")
    parser.add_argument("--dyson", default="inverse", choices=DYSON_FORMS, help="form of the bosonic Dyson equation")
    parser.add_argument(
        "--self-energy", choices=SELF_ENERGY_FORMS, help="form of Σ (default cm; strongest on a lattice)"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    _data_flags(parser)


def _method_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--method", default="newton", choices=METHODS, help="default: newton")
    parser.add_argument("--p", type=float, help="the damping of damped and anderson (default 0.5)")
    parser.add_argument("--tol", type=float, default=1e-8, help="on max |f[Ψ] − Ψ| (default 1e-8)")
    parser.add_argument("--start", help="continuation, nearby, extrapolated, exact, free, or a saved solution")


def _output_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="FILE", help="save the result as HDF5")
    parser.add_argument("--overwrite", action="store_true", help="replace the file of --out")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bepjax", description="Solve the boson-exchange equations.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"bepjax {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True)

    def command(name: str, run: Callable[[argparse.Namespace], int], description: str) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(name, help=description, description=description, allow_abbrev=False)
        sub.set_defaults(run=run)
        return sub

    solve = command("solve", commands.solve, "find the solution of one problem")
    spectrum = command("spectrum", commands.spectrum, "eigenvalues of the Jacobian at the physical solution")
    sweep = command("sweep", commands.sweep, "follow the solution in U, dmu, beta or the density")
    scan = command("scan", commands.scan, "map the stability over two of U, beta, dmu and the density")
    heat = command("thermodynamics", commands.thermodynamics, "entropy, specific heat and compressibility")
    for sub in (solve, spectrum, sweep, scan, heat):
        _problem_flags(sub, () if sub in (solve, spectrum) else commands.RANGES)
        _output_flags(sub)
    for sub in (solve, sweep):
        _method_flags(sub)
        sub.add_argument("--pairing", action="store_true", help="also find a lattice's pairing eigenvalues")
    for sub in (solve, sweep, scan):
        sub.add_argument("--checkpoint", type=Path, metavar="FILE", help="keep progress here (default: beside --out)")
    for sub in (spectrum, scan):
        sub.add_argument("--reduced", action="store_true", help="use the paper's reduced Jacobian")
    solve.add_argument("--max-steps", type=int, help="default: by method")
    solve.add_argument("--no-error-bars", action="store_true", help="skip the solves that a noisy impurity adds")
    spectrum.add_argument("--dense", action=argparse.BooleanOptionalAction, help="force or forbid the dense matrix")
    spectrum.add_argument("--modes", action="store_true", help="describe the unstable and the next few directions")
    sweep.add_argument("--no-stability", action="store_true", help="skip the spectra and the search for crossings")
    heat.add_argument("--tol", type=float, default=1e-4, help="on the entropy's error from integration (default 1e-4)")
    scan.add_argument("--refine", type=int, default=0, metavar="N", help="halve cells N times, and locate Re j = 1")
    scan.add_argument("--workers", type=int, help="use this many processes (default: threads)")
    scan.add_argument("--scheduler", metavar="ADDRESS", help="use this running Dask scheduler")

    dmft = command("dmft", commands.dmft, "solve a lattice in DMFT, by exact diagonalisation")
    dmft.add_argument("--model", choices=command_models(), metavar="LATTICE", help="default: square")
    _model_flags(dmft)
    dmft.add_argument("--start", default="metal", help="metal (the default), insulator, or a saved DMFT")
    dmft.add_argument("--max-steps", type=int, default=MAX_STEPS, help=f"default: {MAX_STEPS}")
    dmft.add_argument("--json", action="store_true", help="print one JSON object")
    _output_flags(dmft)

    exact = command("monte-carlo", analyses.monte_carlo, "solve a small lattice exactly, by determinant Monte Carlo")
    exact.add_argument("--model", choices=command_models(), metavar="LATTICE", help="default: square")
    _model_flags(exact)
    exact.add_argument("--chains", type=int, help="how many run side by side, as a multiple of 12")
    exact.add_argument("--json", action="store_true", help="print one JSON object")
    error = command("accuracy", analyses.accuracy, "measure a scheme's error against exact Monte Carlo")
    error.add_argument("file", metavar="FILE", nargs="?", help="a saved solution, in place of the flags of a problem")
    _problem_flags(error, (), type=names, action="extend", metavar="NAME[,NAME…]", help="several are ranked")
    for sub in (exact, error):
        sub.add_argument("--seconds", type=float, default=120, help="for how long to sample (default 120)")
        sub.add_argument("--sweeps", type=int, help="stop after so many, in place of --seconds")
        sub.add_argument("--seed", type=int, default=0, help="of the random numbers (default 0)")
        sub.add_argument("--figures", type=Path, metavar="FOLDER", help="draw the result into this folder")
        sub.set_defaults(L=6)
        _output_flags(sub)

    real = command("real-axis", analyses.real_axis, "continue a saved solution to real frequencies")
    real.add_argument("--omega", type=values, required=True, metavar="START:STOP:STEP", help="the real frequencies")
    real.add_argument("--eta", type=float, help="the broadening (default T/4)")
    surface = command("fermi-surface", analyses.fermi_surface, "the Fermi surface of a saved solution")
    parts = command("fluctuations", analyses.fluctuations, "split Σ or a pairing eigenvalue of a saved solution")
    parts.add_argument("--k", type=momentum, metavar="KX,KY", help="the momentum of Σ, in units of π")
    parts.add_argument("--symmetry", help="that of a gap, such as B1g")
    order = command("ordering", analyses.ordering, "where a susceptibility diverges, from a saved sweep in beta")
    for sub in (real, surface, parts, order):
        sub.add_argument("file", metavar="FILE")
        sub.add_argument("--figures", type=Path, metavar="FOLDER", help="draw the result into this folder")
        sub.add_argument("--json", action="store_true", help="print one JSON object")
        _output_flags(sub)

    check = command("check", commands.check, "test impurity data against the equations")
    check.add_argument("model", metavar="FILE")
    for key in ("U", "beta", "dmu", "mu"):
        check.add_argument(f"--{key}", type=float, help="if the file lacks it")
    check.add_argument("--scheme", choices=PAPERS_SCHEMES, help="whose stability to report (default: trilex and sbe)")
    check.add_argument("--json", action="store_true", help="print one JSON object")
    _data_flags(check)
    _output_flags(check)

    demo = command("demo", showcase.demo, "show misleading convergence and its cure")
    demo.add_argument("--out", type=Path, metavar="FILE", help="the figure (default: bepjax-demo.png)")
    demo.add_argument("--overwrite", action="store_true", help="replace that file")

    reproduce = command("reproduce", showcase.reproduce, "redraw the paper's figures and print its landmarks")
    reproduce.add_argument("figures", nargs="*", metavar="FIGURE", help="names from --list (default: all)")
    reproduce.add_argument("--preset", default="quick", choices=PRESETS, help="paper uses the paper's boxes")
    reproduce.add_argument("--out", type=Path, default=Path("figures"), metavar="FOLDER", help="default: figures")
    reproduce.add_argument("--overwrite", action="store_true", help="redraw figures that are in the folder already")
    reproduce.add_argument("--list", action="store_true", help="print the names of the figures")
    return parser


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Parse the arguments. A value such as -2:0:0.5 or -1e-3 is joined to its flag, or argparse takes it for a flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-([\d.]|inf|nan)", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    options = build_parser().parse_args(joined)
    if getattr(options, "model", "") is None:
        needs_a_lattice = options.command in ("dmft", "monte-carlo", "accuracy")
        options.model = "lattice" if options.hoppings else "square" if needs_a_lattice else "atom"
    return options
