"""From flags to a problem, a method and a start."""

import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..api import solve
from ..baths.loop import STARTS as DMFT_STARTS
from ..checks import InputError
from ..data.cleaning.layout import to_plain
from ..data.loading import impurity_from_arrays, load_impurity
from ..data.readers.files import MAX_BYTES
from ..data.readers.gathering import gather
from ..fixedpoint.methods import METHODS, Method
from ..matsubara.box import Box
from ..models.base import Model
from ..models.fitted import fit_bath
from ..models.registry import command_models, name_of
from ..problems.names import VERTICES
from ..problems.problem import Problem
from ..results.dmft import DMFT, dmft
from ..results.solution import Solution
from ..solving.starts import STARTS
from ..storage.results import is_saved, load

_FILE_ONLY = (
    "G",
    "G0",
    "G2",
    "hybridisation",
    "mu",
    "basis",
    "half_U_absorbed",
    "positive_omega",
    "columns",
    "cut",
    "max_bytes",
)


def data_keywords(options: Namespace) -> dict[str, Any]:
    """Of a range, the data get nothing: they belong to one U."""
    given = {key: getattr(options, key) for key in (*_FILE_ONLY, "U", "beta", "dmu")}
    given["half_U_absorbed"] = {"yes": True, "no": False}.get(options.half_U_absorbed)
    return {key: value for key, value in given.items() if value is not None and not isinstance(value, np.ndarray)}


def settled_problem_of(options: Namespace) -> Problem:
    """With --n auto or --L auto, on the box and mesh that a solve finds where a range is largest."""
    problem = problem_of(options)
    if "auto" not in (options.n, options.L):
        return problem
    solution, flag = (
        solve(problem, box="auto" if options.n == "auto" else None),
        "--n" if options.n == "auto" else "--L",
    )
    if not solution.converged:
        raise InputError(f"{flag} auto needs a solution of {problem!r}, but {solution.message}; give {flag} a number")
    errors = {"box": solution.box_error, "mesh": solution.mesh_error}
    found = " and ".join(f"a {name} error of {error:.1g}" for name, error in errors.items() if error is not None)
    print(f"note: {solution.problem!r} has {found}", file=sys.stderr)
    return solution.problem


def problem_of(options: Namespace) -> Problem:
    forms = {"dyson": options.dyson, "self_energy": options.self_energy, "density": options.density}

    def problem(model: Model, vertex: Any) -> Problem:
        box = None if options.n in (None, "auto") or not model.has_box else Box(options.n)
        return Problem(model, options.scheme, vertex, box, **forms)

    if options.vertex == "dmft":
        model = _model(options)
        problem(model, "perturbative")  # what is wrong with the model is said before the slow work
        return problem(model, dmft(model, _baths(options)))
    if options.vertex is None or options.vertex in VERTICES:
        if options.baths is not None and options.model in command_models():
            raise InputError("--baths goes with --vertex dmft, --vertex FILE or --model FILE")
        return problem(_model(options), options.vertex)
    if not Path(options.vertex).exists():
        raise InputError(
            f"unknown vertex {options.vertex!r}: it is not {' or '.join(VERTICES)}, and there is no such file"
        )
    if options.model not in command_models():
        raise InputError("--vertex FILE goes with a lattice, such as --model square")
    if is_saved(Path(options.vertex)):
        local = _saved(options.vertex, DMFT, "--vertex")
        if not local.converged:
            raise InputError(f"{options.vertex}: {local.warnings[0]}")
        return problem(_named_model(options, **_flags_of(local.lattice, options)), _fitted(local.impurity, options))
    arrays = _vertex_file(options)
    plain = to_plain(arrays)
    model = _named_model(options, U=plain.U, beta=plain.beta)
    problem(model, "perturbative")
    # As the vertex of another model, an impurity supplies T = F − ∇ and not Λ^U, so nothing needs reconciling.
    return problem(model, _fitted(_noted(impurity_from_arrays(reconcile=False, **arrays)), options))


def dmft_of(options: Namespace) -> DMFT:
    start = options.start
    if start not in DMFT_STARTS:
        if not Path(start).exists():
            raise InputError(f"unknown start {start!r}: it is not {' or '.join(DMFT_STARTS)}, nor a file")
        start = _saved(start, DMFT, "--start")
    return dmft(_named_model(options), _baths(options), start=start, max_steps=options.max_steps)


def _baths(options: Namespace) -> int | None:
    return None if options.baths == "auto" else options.baths


def _fitted(impurity: Any, options: Namespace) -> Any:
    if options.baths is None:
        return impurity
    with warnings.catch_warnings(action="always"):  # a report does not list how the fit compares with the data
        fitted = fit_bath(impurity, _baths(options))
    sites = len(fitted.site.levels)
    print(
        f"note: the vertex is that of {sites} fitted bath sites, which miss G by {fitted.bath_error:.1g}",
        file=sys.stderr,
    )
    return fitted


def _flags_of(lattice: Model, options: Namespace) -> dict[str, Any]:
    """Those that give this lattice again. A filling on the command line takes the place of its own."""
    if type(lattice) is not command_models()[options.model]:
        raise InputError(f"{options.vertex} belongs to {lattice!r}; give --model {name_of(lattice)}")
    refilled = options.dmu is not None or options.density is not None
    flags = {f: getattr(lattice, f, None) for f in lattice.flags if not (refilled and f in ("dmu", "density"))}
    return {flag: value for flag, value in flags.items() if value is not None}


def _saved(path: str, kind: type, flag: str) -> Any:
    if not isinstance(result := load(path), kind):
        raise InputError(f"{path} holds a {type(result).__name__}, and {flag} needs a {kind.__name__}")
    return result


def _vertex_file(options: Namespace) -> dict[str, Any]:
    """--U and --beta supply what the file lacks. They and --dmu belong to the model, and replace nothing here."""
    keywords = data_keywords(options)
    of_the_model = {name: keywords.pop(name, None) for name in ("U", "beta", "dmu")}
    max_bytes = keywords.pop("max_bytes", MAX_BYTES)
    arrays = gather(options.vertex, keywords, max_bytes)
    return arrays | {name: of_the_model[name] for name in ("U", "beta") if arrays.get(name) is None}


def _model(options: Namespace) -> Model:
    named = command_models()
    if options.model in named:
        if stray := [key for key in _FILE_ONLY if getattr(options, key) is not None]:
            raise InputError(f"--{stray[0].replace('_', '-')} goes with --model FILE or --vertex FILE")
        return _named_model(options)
    if not Path(options.model).exists():
        raise InputError(f"unknown model {options.model!r}: it is not {' or '.join(named)}, and there is no such file")
    _refuse_other_flags(options, ("U", "dmu", "beta"))
    if is_saved(Path(options.model)):
        impurity = _saved(options.model, DMFT, "--model").impurity.replace(**data_keywords(options))
    else:
        impurity = _noted(load_impurity(options.model, **data_keywords(options)))
    impurity = _fitted(impurity, options)
    if options.vertex is None and impurity.default_vertex == "perturbative":
        print(
            "note: the data have no vertex, so the result is a weak-coupling approximation on their G0", file=sys.stderr
        )
    return impurity


def _named_model(options: Namespace, **defaults: Any) -> Model:
    """Of a range it gets the value of the largest size, so that its default box serves the whole range."""
    kind = command_models()[options.model]
    if options.density is not None and options.dmu is not None:
        raise InputError("give --dmu or --density, not both")
    _refuse_other_flags(options, kind.flags)
    given = {flag: value for flag in kind.flags if (value := getattr(options, flag)) is not None}
    flags = defaults | {
        flag: max(value, key=abs) if isinstance(value, np.ndarray) else value for flag, value in given.items()
    }
    if "U" not in flags:
        raise InputError(f"--model {options.model} needs --U")
    return kind.from_flags(**flags)


def _refuse_other_flags(options: Namespace, own: tuple[str, ...]) -> None:
    for name, kind in command_models().items():
        for flag in (flag for flag in kind.flags if flag not in (*own, "density")):
            if getattr(options, flag) is not None:
                raise InputError(f"--{flag} does not go with --model {options.model}; --model {name} takes it")


def _noted(impurity: Any) -> Any:
    for note in impurity.notes:
        print(f"note: {note}", file=sys.stderr)
    return impurity


def method_of(options: Namespace) -> Method:
    if options.p is not None and options.method not in ("damped", "anderson"):
        raise InputError("--p goes with --method damped or anderson")
    return METHODS[options.method](**({} if options.p is None else {"p": options.p}))


def start_of(options: Namespace) -> Any:
    if options.start is None or options.start in STARTS:
        return options.start
    if not Path(options.start).exists():
        raise InputError(f"unknown start {options.start!r}: it is not one of {', '.join(STARTS)}, nor a file")
    return _saved(options.start, Solution, "--start")
