"""Save and load results."""

import dataclasses
import functools
import io
import itertools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import h5py
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._version import __version__
from ..data.readers.files import MAX_BYTES, file_kind, open_hdf5
from ..equations.base import Equations, Unknowns
from ..fixedpoint.result import Result
from ..fixedpoint.stability.eigenvalues import Spectrum
from ..matsubara.grid import Grid
from ..models.registry import model_from, model_tree
from ..problems.lattice_vertices import GivenImpurity
from ..problems.problem import Problem, plain_equations
from ..results.cells.dmft import CellDMFT
from ..results.dmft import DMFT
from ..results.record import Outcome, Record, Strategy
from ..results.solution import Origin, Solution, as_solution
from ..results.spectroscopy.fermi_surface import FermiSurface
from ..results.spectroscopy.fluctuations import Fluctuations
from ..results.spectroscopy.real_axis import RealAxis
from ..runtime import InputError, is_traced
from ..solving import paths
from ..studies.entropy.thermodynamics import Thermodynamics
from ..studies.ordering import Ordering
from ..studies.scans.interpolation import OuterEigenvalues
from ..studies.scans.points import Row
from ..studies.scans.scan import Scan
from ..studies.sweeps.events import Event
from ..studies.sweeps.sweep import Point, Sweep
from .atomic import atomic_write
from .settings import fields_of, method_from, method_tree, problem_from, problem_tree
from .trees import Tree, read_tree, write_tree
from .values import KINDS, value_from, value_tree

Analysis = RealAxis | FermiSurface | Fluctuations | Ordering  # each is plain fields, with a lattice among them
_ANALYSES: dict[str, type] = {
    "real_axis": RealAxis,
    "fermi_surface": FermiSurface,
    "fluctuations": Fluctuations,
    "ordering": Ordering,
}

FORMAT_VERSION = 1
_RESULT_FIELDS = ("code", "residual", "steps", "evaluations", "history")
_BOX_AND_MESH = ("box_error", "box_tol", "mesh_error")
_SCAN_ARRAYS = ("p_threshold", "epsilon", "n_unstable", "lower_bound")
_SPECTRUM = ("eigenvalues", "complete", "evaluations")
_SWEEP_FIELDS = ("parameter", "requested", "tol", "resolution", "start", "stop_reason")


def save(result: Any, path: str | os.PathLike, *, overwrite: bool = False, **parts: Any) -> None:
    """Write `result`, which any function here has returned, to `path` as HDF5, with every setting. Returns nothing.

    overwrite: whether a file that is there may be replaced. The new one appears whole or not at all.
    parts: further results to keep in the same file, by name, such as pairing=….

    >>> bj.save(bj.solve(bj.Problem(bj.ZeroPoint(U=3.0), "sbe")), "solution.h5", overwrite=True)
    """
    if is_traced(result, parts):
        raise InputError("a result can be saved only outside jit, vmap and grad")
    tree = result_tree(result) | {"parts": {name: result_tree(part) for name, part in parts.items()} or None}
    if isinstance(result, Solution):  # for readers without bepjax; `load` derives both anew
        tree |= {"observables": dict(result.observables), "summary": _lists_as_arrays(result.summary())}
    write(tree, Path(path), overwrite)


def _lists_as_arrays(value: object) -> object:
    """Convert lists of numbers to arrays, because `write_tree` stores a list as text."""
    if isinstance(value, dict):
        return {name: _lists_as_arrays(each) for name, each in value.items()}
    return np.array(value) if isinstance(value, list) and value and not isinstance(value[0], str) else value


def load(path: str | os.PathLike, part: str | None = None, *, max_bytes: float = MAX_BYTES) -> Any:
    """Returns the result that `save` or a checkpoint wrote to `path`.

    part: the name of a further result in that file, such as "pairing" after the command's --pairing.
    max_bytes: a larger array (2 GB) is refused before it is read.

    >>> bj.save(bj.solve(bj.Problem(bj.ZeroPoint(U=3.0), "sbe")), "solution.h5", overwrite=True)
    >>> bj.load("solution.h5").converged
    True
    """
    tree = read(Path(path), max_bytes)
    if part is not None and part not in tree.get("parts", {}):
        raise InputError(f"{path} has no part {part!r}; its parts are {[*tree.get('parts', {})]}")
    return result_from(tree if part is None else tree["parts"][part], Path(path))


def write(tree: Tree, path: Path, overwrite: bool) -> None:
    image = io.BytesIO()  # the HDF5 library can crash when a write to disk fails
    with h5py.File(image, "w") as file:
        write_tree(file, {"format": "bepjax", "format_version": FORMAT_VERSION, "written_by": __version__, **tree})
    with atomic_write(path, overwrite) as destination:
        destination.write(image.getbuffer())


def is_saved(path: Path) -> bool:
    """Return whether `save` wrote this file."""
    if file_kind(path) != "hdf5":
        return False
    with open_hdf5(path) as file:
        return "format_version" in file.attrs


def read(path: Path, max_bytes: float = MAX_BYTES) -> Tree:
    if file_kind(path) != "hdf5":
        raise InputError(f"{path} is not a saved bepjax result; impurity data are read by load_impurity")
    with open_hdf5(path) as file:
        if "format_version" not in file.attrs:
            raise InputError(f"{path} has no format_version, so it is not a saved bepjax result")
        if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, newer than the {FORMAT_VERSION} that bepjax {__version__} "
                "reads; upgrade bepjax"
            )
        return read_tree(file, max_bytes)


def result_tree(result: Any) -> Tree:
    if type(result) in KINDS.values():
        return {"kind": "values", "value": value_tree(result, result_tree)}
    if isinstance(result, Analysis):
        fields = {name: dict(each) if isinstance(each, Mapping) else each for name, each in vars(result).items()}
        lattice = None if result.lattice is None else model_tree(result.lattice, Grid())
        return fields | {
            "kind": next(name for name, kind in _ANALYSES.items() if kind is type(result)),
            "lattice": lattice,
        }
    if isinstance(result, DMFT):
        tree: Tree = GivenImpurity(result.impurities, result.kinds).stored(result.lattice, Grid())
        tree |= {"lattice": model_tree(result.lattice, Grid()), "densities": np.asarray(result.densities)}
        return tree | {
            "kind": "dmft",
            "residual": result.residual,
            "steps": result.steps,
            "density": float(result.density),
            "doubts": result.warnings,
            "has_chosen_baths": result.has_chosen_baths,
        }
    if isinstance(result, Solution):
        if np.ndim(result.code):
            raise InputError("Solutions can be saved only one at a time")
        settings = {"tol": result.tol, "max_steps": int(result.max_steps), "start": result.start}
        settings |= {name: getattr(result, name) for name in _BOX_AND_MESH} | {"record": fields_of(result.record)}
        settings["error_bars"] = result.error_bars or None
        tree = {"kind": "solution", "method": method_tree(result.method), **settings}
        tree |= _search_result_tree(result, result.state)
        tree["obeys_sum_rules"] = not getattr(result.equations, "is_plain", False)
    elif isinstance(result, Sweep):
        tree = _sweep_tree(result)
    elif isinstance(result, Scan):
        errors = {"index": np.array(list(result.errors), int).reshape(-1, 2), "message": list(result.errors.values())}
        tree = {"kind": "scan", "reduced": result.reduced, "errors": errors, "parameters": [*result.axes]}
        tree |= result.axes | {name: getattr(result, name) for name in _SCAN_ARRAYS}
        tree["refined"] = _refined_tree(result) if result.refine else None
        tree["eigenvalues"] = _eigenvalues_tree(result.eigenvalues)
    elif isinstance(result, Thermodynamics):
        tree = {"kind": "thermodynamics", **result.fields()}
    else:
        raise InputError(
            f"a {type(result).__name__} cannot be saved; the results of bepjax can, and arrays within them"
        )
    return tree | {"problem": problem_tree(result.problem), "axes": result.problem.axes()}


def result_from(tree: Tree, path: Path) -> Any:
    try:
        if tree["kind"] == "values":
            return value_from(tree["value"], lambda inner: result_from(inner, path))
        if tree["kind"] in _ANALYSES:
            lattice = {"lattice": model_from(tree["lattice"])} if "lattice" in tree else {}
            return _with_fields_from(_ANALYSES[tree["kind"]], tree | lattice)
        if tree["kind"] == "dmft":
            cell: Any = model_from(tree["lattice"])
            own: Any = GivenImpurity.from_stored(tree)
            densities = cast(Array, np.atleast_1d(tree["densities" if "densities" in tree else "density"]))
            status = (
                tree["residual"],
                tree["steps"],
                tuple(tree["doubts"]),
                tree.get("has_chosen_baths", True),
                own.kinds,
            )
            return (CellDMFT if cell.is_cell else DMFT)(cell, own.models, densities, *status)
        problem = problem_from(tree["problem"])
        if tree["kind"] == "solution":
            problem, record = problem.prepared(), _record_from(tree)
            start = "continuation" if record.fell_back else tree["start"]
            origin = Origin(method_from(tree["method"]), tree["tol"], tree["max_steps"], start, record)
            plain = plain_equations(problem) if is_plain(tree) else None
            solution = as_solution(problem, _search_result_from(tree, plain or problem.equations), origin, plain)
            box_and_mesh = {name: tree[name] for name in _BOX_AND_MESH if name in tree}
            return dataclasses.replace(solution, noise=tuple(tree.get("error_bars", {}).items()), **box_and_mesh)
        if tree["kind"] == "sweep":
            return _sweep_from(tree, problem)
        if tree["kind"] == "thermodynamics":
            return Thermodynamics.from_fields(problem, tree)
        if tree["kind"] != "scan":
            raise InputError(f"{path} holds a result of the unknown kind {tree['kind']!r}")
        errors = dict(zip(map(tuple, tree["errors"]["index"].tolist()), tree["errors"]["message"], strict=True))
        fields = {name: tree[name] for name in _SCAN_ARRAYS}
        fields |= _refined_from(tree["refined"]) if "refined" in tree else {}
        fields["eigenvalues"] = _eigenvalues_from(tree["eigenvalues"]) if "eigenvalues" in tree else {}
        axes = {name: tree[name] for name in tree.get("parameters", ("U", "dmu"))}
        return Scan(problem, axes, reduced=tree["reduced"], errors=errors, **fields)
    except KeyError as error:
        raise InputError(f"{path} is incomplete: the key {error.args[0]!r} is missing") from error
    except (TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {error}") from error


def is_plain(tree: Tree) -> bool:
    """Tell whether a dual scheme's states were saved without the sum rules. They then open with their own numbers."""
    is_dual = tree["problem"]["scheme"].startswith("dual-") and tree["kind"] in ("solution", "sweep")
    return is_dual and not tree.get("obeys_sum_rules")


def _with_fields_from(kind: type, tree: Tree) -> Any:
    """Make a dataclass. A file leaves out the fields that are None."""
    fields = dataclasses.fields(kind)
    return kind(*(tree.get(each.name) if each.default is None else tree[each.name] for each in fields))


def _record_from(tree: Tree) -> Record:
    """Read the record. Files without one name only their start."""
    if "record" in tree:
        stored = {name: jax.device_put(np.asarray(value)) for name, value in tree["record"].items()}
        return Record.of({}).with_fields(**stored)
    strategy = Strategy.OWN_PATH if tree["start"] == "continuation" else Strategy.REQUESTED_START
    return Record.of({strategy: Outcome.TAKEN})


def _refined_tree(scan: Scan) -> Tree:
    columns = {name: np.array([getattr(row, name) for row in scan.added.values()]) for name in _SCAN_ARRAYS}
    return columns | {
        "levels": scan.refine,
        "points": np.reshape(list(scan.added), (-1, 2)),
        "error": [row.error or "" for row in scan.added.values()],
        "boundary": {str(index): curve for index, curve in enumerate(scan.boundary)},
    }


def _refined_from(tree: Tree) -> Tree:
    rows = map(Row, *(tree[name].tolist() for name in _SCAN_ARRAYS), (error or None for error in tree["error"]))
    boundary = [tree["boundary"][str(index)] for index in range(len(tree["boundary"]))]
    added = dict(zip(map(tuple, tree["points"].tolist()), rows, strict=True))
    return {"refine": tree["levels"], "boundary": boundary, "added": added}


def _eigenvalues_tree(eigenvalues: dict[tuple[float, float], OuterEigenvalues]) -> Tree:
    sectors = [values for outer in eigenvalues.values() for values in outer]
    return {
        "points": np.reshape(list(eigenvalues), (-1, 2)),
        "sectors": np.array([*map(len, eigenvalues.values())], int),
        "counts": np.array([*map(len, sectors)], int),
        "values": np.concatenate([np.zeros(0, complex), *sectors]),
    }


def _eigenvalues_from(tree: Tree) -> dict[tuple[float, float], OuterEigenvalues]:
    sectors = iter(np.split(tree["values"], np.cumsum(tree["counts"])))
    outers = (tuple(itertools.islice(sectors, count)) for count in tree["sectors"])
    return dict(zip(map(tuple, tree["points"].tolist()), outers, strict=True))


def _search_result_tree(result: Result, state: Unknowns) -> Tree:
    counts = {name: getattr(result, name) for name in _RESULT_FIELDS}
    return {"status": str(result.status), "state": _state_tree(state)} | counts


def _state_tree(state: Unknowns) -> Tree:
    return {name: _state_tree(part) if isinstance(part, Unknowns) else part for name, part in fields_of(state).items()}


def _search_result_from(tree: Tree, equations: Equations) -> Result:
    """Read a Result, with its state as a vector."""

    def stored(path: tuple, _: object) -> np.ndarray:
        return functools.reduce(lambda group, key: group[key.name], path, tree["state"])

    state = equations.checked(jax.tree.map_with_path(stored, equations.template()))
    return Result(state.flatten(), *(jnp.asarray(tree[name]) for name in _RESULT_FIELDS))


def path_tree(path: paths.Path | None) -> Tree | None:
    return None if path is None else {name: np.asarray(part) for name, part in path._asdict().items()}


def path_from(tree: Tree) -> paths.Path | None:
    return paths.Path(**{k: np.asarray(v) for k, v in tree["path"].items()}) if "path" in tree else None


def _sweep_tree(sweep: Sweep) -> Tree:
    flat = (plain_equations(sweep.problem) if sweep.is_plain else sweep.problem.equations).flat
    points = {
        str(index): {
            "value": point.value,
            "past_fold": point.past_fold,
            "physical": point.physical,
            "caution": point.warning or None,
            "spectrum": None if point.spectrum is None else {n: getattr(point.spectrum, n) for n in _SPECTRUM},
            **_search_result_tree(point.result, flat.to_tree(np.asarray(point.result.state))),
        }
        for index, point in enumerate(sweep.points)
    }
    return {
        "kind": "sweep",
        "obeys_sum_rules": not sweep.is_plain,
        **{name: getattr(sweep, name) for name in _SWEEP_FIELDS},
        "method": method_tree(sweep.method),
        "values": sweep.values,
        "skipped": np.array(sweep.skipped, float),
        "events": {"value": np.array([e.value for e in sweep.events]), "kind": [e.kind for e in sweep.events]},
        "points": points,
        "path": path_tree(sweep.path),
    }


def _sweep_from(tree: Tree, problem: Problem) -> Sweep:
    equations = plain_equations(problem) if is_plain(tree) else problem.equations
    points = [
        Point(
            row["value"],
            _search_result_from(row, equations),
            Spectrum(**row["spectrum"]) if "spectrum" in row else None,
            row["past_fold"],
            row["physical"],
            row.get("caution", ""),
        )
        for row in (tree["points"][str(index)] for index in range(len(tree["values"])))
    ]
    events = [Event(*event) for event in zip(tree["events"]["value"].tolist(), tree["events"]["kind"], strict=True)]
    settings = method_from(tree["method"]), tree["tol"], tree.get("resolution"), tree["start"]
    progress = {"skipped": tree["skipped"].tolist(), "stop_reason": tree.get("stop_reason"), "path": path_from(tree)}
    progress["is_plain"] = is_plain(tree)
    return Sweep(problem, tree["parameter"], tree["requested"], *settings, points=points, events=events, **progress)
