"""From flags to a problem, a method and a start."""

import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..api import solve
from ..baths.loop import STARTS as DMFT_STARTS
from ..data.cleaning.layout import CONVENTIONS, to_plain
from ..data.loading import impurity_from_arrays, load_impurity
from ..data.readers.files import MAX_BYTES
from ..data.readers.gathering import gather
from ..fixedpoint.methods import METHODS, Method
from ..matsubara.box import Box
from ..models.base import Model
from ..models.impurities.base import Impurity
from ..models.impurities.fitted_bath import fit_bath
from ..models.lattices.cells import FILLINGS
from ..models.registry import command_models, name_of
from ..problems.names import SCHEMES, VERTICES
from ..problems.problem import Problem
from ..results.dmft import DMFT
from ..results.solution import Solution
from ..runtime import InputError, T
from ..solving.starts import STARTS
from ..storage.results import is_saved, load
from ..studies.dmft import dmft

_FILE_ONLY = ("G", "G0", "G2", "hybridisation", "mu", *CONVENTIONS, "columns", "impurity", "cut", "max_bytes")


def data_keywords(options: Namespace) -> dict[str, Any]:
    """Return the flags as keywords of `load_impurity`. Ranges are left out, since data belong to one U."""
    given = {key: getattr(options, key) for key in (*_FILE_ONLY, "U", "beta", "dmu")}
    if isinstance(options.impurity, tuple):
        raise InputError("several numbers in --impurity go with --vertex FILE, for the kinds of site in a cell")
    given["half_U_absorbed"] = {"yes": True, "no": False}.get(options.half_U_absorbed)
    return {key: value for key, value in given.items() if value is not None and not isinstance(value, np.ndarray)}


def settled_problem_of(options: Namespace) -> Problem:
    """Build the problem. With --n auto or --L auto, a solve at a range's largest value chooses the box and mesh."""
    problem = problem_of(options)
    if "auto" not in (options.n, options.L):
        return problem
    solution = solve(problem, box="auto" if options.n == "auto" else None)
    flag = "--n" if options.n == "auto" else "--L"
    if not solution.converged:
        raise InputError(f"{flag} auto needs a solution of {problem!r}, but {solution.message}; give {flag} a number")
    errors = {"box": solution.box_error, "mesh": solution.mesh_error}
    found = " and ".join(f"a {name} error of {error:.1g}" for name, error in errors.items() if error is not None)
    _note(f"{solution.problem!r} has {found}")
    return solution.problem


def problem_of(options: Namespace) -> Problem:
    forms = {"dyson": options.dyson, "self_energy": options.self_energy, "density": _largest(options.density)}

    def problem(model: Model, vertex: str | list[Impurity] | DMFT | None) -> Problem:
        box = None if options.n in (None, "auto") or not model.has_box else Box(options.n)
        usual = "sbe" if not model.is_cell else "flex" if vertex in (None, "perturbative") else "dual-ladder"
        return Problem(model, options.scheme or usual, vertex, box, **forms)

    if options.vertex == "dmft":
        model = _model(options)
        problem(model, "dmft").require_memory()  # refuses a bad model before the slow DMFT loop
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
        local = saved(options.vertex, DMFT, "--vertex")
        if not local.converged:
            raise InputError(f"{options.vertex}: {local.warnings[0]}")
        fitted = [_fitted(each, options) for each in local.impurities]
        if (
            options.model == "lattice" and not local.lattice.flags
        ):  # a cell from Wannier90, which only its file describes
            filling = {name: getattr(local.lattice, name) for name in FILLINGS}
            is_refilled = any(getattr(options, name) is not None for name in FILLINGS)
            own = {name: x for name, x in filling.items() if x is not None and not is_refilled}
            return problem(_named_model(options, U=local.lattice.U, beta=local.lattice.beta, **own), fitted)
        return problem(_named_model(options, **_flags_of(local.lattice, options)), fitted)
    if (
        options.mu is not None
        and command_models()[options.model].is_cell
        and not (options.electrons or options.density)
    ):
        raise InputError("with --vertex FILE, --mu belongs to the file; give the cell's filling by --electrons")
    numbers = options.impurity if isinstance(options.impurity, tuple) else [options.impurity]
    of_each_kind = [_vertex_file(Namespace(**vars(options) | {"impurity": number})) for number in numbers]
    plain = to_plain(of_each_kind[0])
    options = Namespace(**vars(options) | {"mu": None})  # it belongs to the file
    model = _named_model(options, U=plain.U, beta=plain.beta)
    problem(model, "dmft").require_memory()  # refuses a bad model before the slow cleaning of the data
    # As the vertex of another model, an impurity supplies T = F − ∇ and not Λ^U, so nothing needs reconciling.
    impurities = [impurity_from_arrays(reconcile=False, **arrays) for arrays in of_each_kind]
    _note(*(note for each in impurities for note in each.notes))
    return problem(model, [_fitted(each, options) for each in impurities])


def problems_of(options: Namespace, schemes: list) -> list[Problem]:
    """Build each scheme's problem from the same flags. --vertex is for the schemes that take an impurity."""
    bare = {each.name for each in SCHEMES if not each.takes_an_impurity}
    first, *others = sorted(schemes, key=lambda name: name in bare)
    leading = problem_of(Namespace(**vars(options) | {"scheme": first}))
    box = None if leading.settings.box_follows else leading.box
    vertex = leading.settings.vertex if options.vertex else None
    return [leading, *(Problem(leading.model, name, None if name in bare else vertex, box) for name in others)]


def refuse_the_flags_of_a_problem(options: Namespace) -> None:
    flags = {
        "vertex",
        "n",
        "baths",
        "self_energy",
        *(flag for kind in command_models().values() for flag in kind.flags),
    }
    if given := sorted(flag for flag in flags - {"L"} if getattr(options, flag) is not None):
        raise InputError(f"a saved solution has its own parameters, so --{given[0].replace('_', '-')} cannot be given")


def dmft_of(options: Namespace) -> DMFT:
    start = options.start
    if start not in DMFT_STARTS:
        if not Path(start).exists():
            raise InputError(f"unknown start {start!r}: it is not {' or '.join(DMFT_STARTS)}, nor a file")
        start = saved(start, DMFT, "--start")
    return dmft(_named_model(options), _baths(options), start=start, max_steps=options.max_steps)


def lattice_of(options: Namespace) -> Model:
    if options.baths is not None:
        raise InputError("--baths belongs to DMFT, and the Monte Carlo has no bath")
    return _named_model(options)


def _baths(options: Namespace) -> int | None:
    return None if options.baths == "auto" else options.baths


def _fitted(impurity: Impurity, options: Namespace) -> Impurity:
    if options.baths is None:
        return impurity
    with warnings.catch_warnings(action="always"):  # a report does not list how the fit compares with the data
        fitted = fit_bath(impurity, _baths(options))
    _note(f"the vertex is that of {len(fitted.site.levels)} fitted bath sites, which miss G by {fitted.bath_error:.1g}")
    return fitted


def _flags_of(lattice: Model, options: Namespace) -> dict[str, Any]:
    """Return the flags that describe this lattice. A filling on the command line replaces the lattice's own."""
    if type(lattice) is not command_models()[options.model]:
        advice = f"--model {name_of(lattice)}" if lattice.flags else "its --hoppings"
        raise InputError(f"{options.vertex} belongs to {lattice!r}; give {advice}")
    refilled = any(getattr(options, name) is not None for name in FILLINGS)
    flags = {f: getattr(lattice, f, None) for f in lattice.flags if not (refilled and f in FILLINGS)}
    return {flag: value for flag, value in flags.items() if value is not None}


def saved(path: str, kind: type[T], flag: str) -> T:
    if not isinstance(result := load(path), kind):
        raise InputError(f"{path} holds a {type(result).__name__}, and {flag} needs a {kind.__name__}")
    return result


def _vertex_file(options: Namespace) -> dict[str, Any]:
    """Read --vertex FILE. --U and --beta supply what it lacks; like --dmu they are the model's, and replace nothing."""
    keywords = data_keywords(options)
    of_the_model = {name: keywords.pop(name, None) for name in ("U", "beta", "dmu")}
    max_bytes = keywords.pop("max_bytes", MAX_BYTES)
    arrays = gather(options.vertex, keywords, max_bytes)
    return arrays | {name: of_the_model[name] for name in ("U", "beta") if arrays.get(name) is None}


def _model(options: Namespace) -> Model:
    named = command_models()
    if options.model in named:
        if stray := [
            key for key in _FILE_ONLY if key not in named[options.model].flags and getattr(options, key) is not None
        ]:
            raise InputError(f"--{stray[0].replace('_', '-')} goes with --model FILE or --vertex FILE")
        return _named_model(options)
    if not Path(options.model).exists():
        raise InputError(f"unknown model {options.model!r}: it is not {' or '.join(named)}, and there is no such file")
    _refuse_other_flags(options, ("U", "dmu", "mu", "beta"))
    impurity: Impurity
    if is_saved(Path(options.model)):
        impurity = saved(options.model, DMFT, "--model").impurity.replace(**data_keywords(options))
    else:
        impurity = load_impurity(options.model, **data_keywords(options))
        _note(*impurity.notes)
    impurity = _fitted(impurity, options)
    if options.vertex is None and impurity.default_vertex == "perturbative":
        _note("the data have no vertex, so the result is a weak-coupling approximation on their G0")
    return impurity


def _named_model(options: Namespace, **defaults: Any) -> Model:
    """Build the model of --model. A range gives its largest value in size, so the default box serves all of it."""
    kind = command_models()[options.model]
    if options.density is not None and options.dmu is not None:
        raise InputError("give --dmu or --density, not both")
    _refuse_other_flags(options, kind.flags)
    given = {flag: value for flag in kind.flags if (value := getattr(options, flag)) is not None}
    flags = defaults | {flag: _largest(value) for flag, value in given.items()}
    if "U" not in flags:
        raise InputError(f"--model {options.model} needs --U")
    return kind.from_flags(**flags)


def _largest(value: Any) -> Any:
    return max(value, key=abs) if isinstance(value, np.ndarray) else value


def _refuse_other_flags(options: Namespace, own: tuple[str, ...]) -> None:
    for name, kind in command_models().items():
        for flag in (flag for flag in kind.flags if flag not in (*own, "density")):
            if getattr(options, flag) is not None:
                raise InputError(
                    f"--{flag.replace('_', '-')} does not go with --model {options.model}; --model {name} takes it"
                )


def _note(*notes: str) -> None:
    for note in notes:
        print(f"note: {note}", file=sys.stderr)


def method_of(options: Namespace) -> Method:
    if options.p is not None and options.method not in ("damped", "anderson"):
        raise InputError("--p goes with --method damped or anderson")
    return METHODS[options.method](**({} if options.p is None else {"p": options.p}))


def start_of(options: Namespace) -> str | Solution | None:
    if options.start is None or options.start in STARTS:
        return options.start
    if not Path(options.start).exists():
        raise InputError(f"unknown start {options.start!r}: it is not one of {', '.join(STARTS)}, nor a file")
    return saved(options.start, Solution, "--start")
