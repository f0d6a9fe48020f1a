"""The verbs that compute: from flags to a call, and from its result to text or JSON."""

import contextlib
import dataclasses
import json
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, cast

import numpy as np

from .. import api
from ..data.checking import report as checking
from ..fixedpoint import Spectrum
from ..problems.problem import Problem
from ..results import stability
from ..results.momenta import require_a_lattice
from ..results.summary import columns, pretty
from ..results.superconductivity.pairing import pairing_of, pairing_warnings
from ..runtime import InputError, require_integer
from ..storage.atomic import require_writable
from ..storage.results import save
from ..studies.critical_temperature import PairingSweep, pairing
from ..studies.entropy import thermodynamics as thermal
from ..studies.scans.scan import Scan
from ..studies.scans.workers import Workers
from ..studies.sweeps.sweep import Sweep
from .problems import data_keywords, dmft_of, method_of, problem_of, settled_problem_of, start_of

RANGES = ("U", "beta", "dmu", "density", "electrons", "J", "V", "t_perp", "delta")
Keep = Callable[..., None]  # takes a result, and any further parts by name
_OF_A_MODE = ("eigenvalue", "weights", "channel", "q", "omega", "nu")


def solve(options: Namespace) -> int:
    with saving(options) as (checkpoint, keep):
        settings = {"start": start_of(options), "tol": options.tol, "max_steps": options.max_steps}
        settings |= {"box": "auto" if options.n == "auto" else None, "error_bars": not options.no_error_bars}
        problem = _pairable(problem_of(options), options)
        solution = api.solve(problem, method_of(options), checkpoint=checkpoint, **settings)
        keep(solution)
        fields, lines = solution.summary() | ({"pairing": None} if options.pairing else {}), [repr(solution)]
        if options.pairing and solution.converged:
            keep(solution, pairing=(found := pairing_of(solution)))
            reasons = pairing_warnings(solution, found)
            fields |= {"pairing": found.summary(), "warnings": solution.warnings + reasons}
            lines += [repr(found), *(f"warning: {reason}" for reason in reasons)]
        report(options, fields, "\n".join(lines))
    return 0 if solution.converged else 1


def _pairable(problem: Problem, options: Namespace) -> Problem:
    """Refuse --pairing for one site before the solve, and not after it."""
    if options.pairing:
        require_a_lattice("pairing", problem.model)
    return problem


def spectrum(options: Namespace) -> int:
    with saving(options) as (_, keep):
        return _spectrum(options, keep)


def _spectrum(options: Namespace, keep: Keep) -> int:
    problem = settled_problem_of(options)
    if problem.settings.vertex.is_models_own:
        state = problem.exact_state()
        warnings = problem.warnings + stability.box_warnings(problem, state)
    else:
        solution = api.solve(problem)
        state, warnings = solution.state, solution.warnings
        if not solution.converged:
            failure = {"converged": False, "warnings": warnings}
            report(options, failure, f"there is no solution to take the spectrum at: {solution.message}")
            return 1
    found = stability.spectrum(problem, state, reduced=options.reduced, dense=options.dense)
    keep(found if options.modes else dataclasses.replace(found, modes=()))
    modes, fields = found.modes if options.modes else (), _spectrum_fields(found) | {"warnings": warnings}
    if options.modes:
        fields["modes"] = [{name: getattr(mode, name) for name in _OF_A_MODE} for mode in modes]
    lines = [repr(problem), str(found), *map(repr, modes), *(f"warning: {warning}" for warning in warnings)]
    report(options, fields, "\n".join(lines))
    return 0


def sweep(options: Namespace) -> int:
    if len(ranges := _swept(options)) != 1:
        raise InputError("give a range START:STOP:STEP for one of --U, --dmu, --beta and --density")
    with saving(options) as (checkpoint, keep):
        settings = {"method": method_of(options), "start": start_of(options) or "continuation", "tol": options.tol}
        problem = _pairable(settled_problem_of(options), options)
        result = api.sweep(problem, stability=not options.no_stability, checkpoint=checkpoint, **ranges, **settings)
        keep(result)
        _report_sweep(options, result, keep)
    return 0 if result.complete else 1


def _swept(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in RANGES if np.ndim(getattr(options, name))}


def _report_sweep(options: Namespace, result: Sweep, keep: Keep) -> None:
    headings = columns(result.problem, result[0].summary()) if result else {}
    points, lines = [], [f"{result.parameter:>9}{''.join(f'{heading:>25}' for heading in headings)}  unstable"]
    for solution, value, count, physical in zip(result, result.values, result.n_unstable, result.physical, strict=True):
        point = {
            "U": np.asarray(solution.problem.model.U).tolist(),
            result.parameter: value,
            "n_unstable": count,
            "physical": physical,
        }
        points.append(solution.summary() | point)
        if not physical and not points[-1]["warnings"]:
            points[-1]["warnings"] = ["unphysical: this point lies past a fold"]
        numbers = "".join(f"{pretty(points[-1][key]):>25}" for key in headings.values())
        lines.append(f"{value:9.5g}{numbers}  {'-' if count is None else count:>8}{'' if physical else '  unphysical'}")
    U = np.asarray(result.problem.model.U).tolist()
    events = [{"U": U, result.parameter: event.value, "kind": event.kind} for event in result.events]
    outcome = {name: getattr(result, name) for name in ("complete", "stop_reason", "skipped")}
    lines.append(repr(result))
    if options.pairing and result.usable_points():
        found = cast(PairingSweep, pairing(result))
        keep(result, pairing=found)
        by_value = {value: point.summary() for value, point in zip(found.values, found.points, strict=True)}
        points = [point | {"pairing": by_value.get(point[result.parameter])} for point in points]
        events += [{"U": U, result.parameter: found.crossing, "kind": "pairing"}] if found.crossing is not None else []
        outcome |= {"T_c": found.T_c, "T_c_extrapolated": found.extrapolated, "T_c_symmetry": found.symmetry}
        lines += ["pairing eigenvalues:", repr(found)]
    report(options, {"points": points, "events": events} | outcome, "\n".join(lines))


def scan(options: Namespace) -> int:
    with saving(options) as (checkpoint, keep):
        problem = settled_problem_of(options)
        axes = _swept(options)
        for name in ("U", "dmu" if options.density is None else "density"):  # an axis may be a single value
            if len(axes) < 2 and name not in axes:
                axes[name] = getattr(options, name) or float(problem.model.value(name))
        settings = {"reduced": options.reduced, "refine": options.refine}
        with _executor(options) as executor:
            result = api.scan(problem, executor=executor, checkpoint=checkpoint, **axes, **settings)
        if not result.n_lost:
            keep(result)
        _report_scan(options, result)
    if result.n_lost:
        advice = "the same command resumes" if checkpoint else "with --out or --checkpoint a scan can resume"
        print(f"bepjax: {result.n_lost} points were lost with their workers; {advice}", file=sys.stderr)
    return 1 if result.n_lost or len(result.errors) == result.n_unstable.size else 0


def _report_scan(options: Namespace, result: Scan) -> None:
    (row, rows), (column, across) = result.axes.items()
    arrays = {name: getattr(result, name) for name in ("p_threshold", "epsilon", "n_unstable", "lower_bound")}
    fields: dict[str, Any] = result.axes | arrays
    errors = [{row: rows[i], column: across[j], "error": error} for (i, j), error in result.errors.items()]
    lines = [repr(result)]
    if len(across) <= 60 and len(rows) <= 60:
        lines.append(f"unstable directions, for {column} from {across[0]:g} to {across[-1]:g}:")
        for value, counts in zip(rows[::-1], result.n_unstable[::-1], strict=True):
            lines.append(f"{row} = {value:<8.4g}" + "".join(f"{'?' if n < 0 else n:>4}" for n in counts))
    for curve in result.boundary:
        lines.append(f"Re j = 1 at ({row}, {column}) = " + " ".join(f"({x:.4g}, {y:.4g})" for x, y in curve))
    lines += [f"{row} = {e[row]:g}, {column} = {e[column]:g}: {e['error']}" for e in errors[:5]]
    fields |= {"errors": errors, "boundary": result.boundary, "warnings": result.warnings}
    report(options, fields, "\n".join([*lines, *(f"warning: {warning}" for warning in fields["warnings"])]))


def thermodynamics(options: Namespace) -> int:
    if len(ranges := _swept(options)) > 1:
        raise InputError("give a range START:STOP:STEP for at most one of --U, --dmu, --beta and --density")
    with saving(options) as (_, keep):
        problem = settled_problem_of(options)
        swept = api.sweep(problem, stability=False, **ranges) if ranges else None
        result = thermal.thermodynamics(problem if swept is None else swept, tol=options.tol)
        keep(result)
        report(options, result.summary(), repr(result))
    return 0 if np.isfinite(result.entropy).all() and (swept is None or swept.complete) else 1


def dmft(options: Namespace) -> int:
    with saving(options) as (_, keep):
        result = dmft_of(options)
        keep(result)
        fields = result.summary()
        further = [f"warning: {warning}" for warning in fields["warnings"] if warning not in result.warnings]
        peak = [] if np.isnan(fields["chi_m_max"]) else [f"largest static χ_m = {pretty(fields['chi_m_max'])}"]
        report(options, fields, "\n".join([repr(result), *peak, *further]))
    return 0 if result.converged else 1


def check(options: Namespace) -> int:
    schemes: dict[str, Any] = {} if options.scheme is None else {"schemes": (options.scheme,)}
    with saving(options) as (_, keep):
        keep(checked := checking.check(options.model, **schemes, **data_keywords(options)))
        report(options, _check_fields(checked), repr(checked))
    return 0 if checked.ok else 2


def _check_fields(checked: checking.Report) -> dict[str, Any]:
    return {
        "ok": checked.ok,
        "causes": checked.causes,
        "notes": checked.notes,
        "measures": [m._asdict() | {"status": s} for m, s in zip(checked.measures, checked.statuses, strict=True)],
        "stability": {scheme: _spectrum_fields(found) for scheme, found in checked.stability.items()},
    }


@contextlib.contextmanager
def saving(options: Namespace) -> Iterator[tuple[Path | None, Keep]]:
    """Yield the checkpoint, and a function that saves the result and then removes a checkpoint that --out implied.

    If saving fails, the error is raised at the end, so that the result is still printed.
    """
    named = getattr(options, "checkpoint", None)
    if options.out is None:
        yield named, lambda result, **parts: None
        return
    require_writable(options.out, options.overwrite)
    checkpoint = named or options.out.with_name(options.out.name + ".checkpoint")
    if checkpoint.resolve() == options.out.resolve():
        raise InputError("--out and --checkpoint must be different files")
    failures: list[Exception] = []

    def keep(result: object, **parts: object) -> None:
        """A call with parts replaces the file of the call before."""
        try:
            save(result, options.out, overwrite=options.overwrite or (bool(parts) and not failures), **parts)
        except (OSError, InputError) as error:
            failures.append(error)
        else:
            if named is None and "checkpoint" in options:
                checkpoint.unlink(missing_ok=True)

    yield checkpoint, keep
    if failures:
        raise failures[0]


def _executor(options: Namespace) -> contextlib.AbstractContextManager:
    if options.scheduler is not None:
        try:
            from distributed import Client
        except ImportError as error:
            raise InputError('--scheduler needs Dask: pip install "dask[distributed]"') from error
        return Client(options.scheduler, timeout=10)
    if options.workers is None:
        return contextlib.nullcontext()
    require_integer("--workers", options.workers, 1)
    return Workers(options.workers)


def _spectrum_fields(found: Spectrum) -> dict[str, Any]:
    return {name: getattr(found, name) for name in ("eigenvalues", "n_unstable", "p_threshold", "epsilon", "complete")}


def report(options: Namespace, fields: dict[str, Any], text: str) -> None:
    print(json.dumps(_jsonable(fields), allow_nan=False) if options.json else text)


def _jsonable(value: object) -> object:
    """Convert to JSON's types. A complex number becomes [re, im], and NaN or infinity null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
