"""`solve`, `sweep` and `scan` as users call them: checked arguments, checkpoints and warnings."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from .fixedpoint.methods import Method, checked_search
from .problems.problem import Problem, require_problem
from .results.solution import Solution
from .runtime import (
    AnyArray,
    InputError,
    is_traced,
    real_values,
    require_choice,
    require_integer,
    require_plain,
    require_positive,
)
from .solving.solver import find_solution, method_for
from .solving.starts import Start, start_label
from .storage.checkpoints import Checkpoint
from .storage.results import result_tree
from .storage.resuming import completed_by, scan_settings, solve_with_checkpoint, sweep_settings
from .studies.convergence.boxes import converge_box, require_enlargeable
from .studies.convergence.meshes import converge_mesh, mesh_should_grow
from .studies.convergence.noise import with_error_bars
from .studies.scans.scan import Scan, continue_scan, empty_scan, in_order
from .studies.sweeps.sweep import Sweep
from .studies.sweeps.sweeping import continue_sweep
from .warning import warn

Values = Sequence[float] | AnyArray | float


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    start: Start = None,
    tol: float = 1e-8,
    max_steps: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    box: str | None = None,
    box_tol: float = 1e-3,
    L: str | None = None,
    error_bars: bool = True,
) -> Solution:
    """Find Ψ = f[Ψ]. The result is differentiable, and the call works under jit and vmap.

    problem: the equations.
    method: Newton() by default, or Stabilized(), Damped() or Anderson().
    start: a State, a Solution on any box, or one of
        "continuation": follow the solution from U = 0 (the default);
        "nearby": the exact state at U − 0.01 T, as in the paper;
        "extrapolated": from the exact states at U − 0.01 T … U − 0.04 T;
        "exact": the model's own values (the default for measured data);
        "free": the solution at U = 0.
        If the default does not arrive with an exact vertex, Newton() starts from "extrapolated" and the other
        methods from "nearby", with a warning.
    tol: on max |f[Ψ] − Ψ|, with energies in units of T, or on a lattice of the largest of T and the hoppings.
    max_steps: the method's own limit by default.
    progress: whether to show a bar; by default only on a terminal.
    checkpoint: a file that keeps the progress. The same call resumes from it.
    box: "auto" enlarges the problem's box until `solution.box_error`, the estimated relative error of Z, the density
        and the double occupancy, is within `box_tol`. `solution.problem` then has that box.
    L: "auto" enlarges a lattice until Σ, the double occupancy and the largest χ change by less than 1%.
    error_bars: whether to solve a lattice again for each sample of its impurity's noise. Not under jit, vmap or grad.

    Returns a Solution, converged or not. Each reason to distrust it is issued as a SolutionWarning.

    >>> solution = bj.solve(bj.Problem(bj.HubbardAtom(U=5.0), "sbe", box=bj.Box(8)))
    >>> print(solution.converged, f"{solution.double_occupancy:.4f}")
    True 0.0379
    """
    require_problem(problem)
    if box is not None:
        require_choice("box", box, ["auto"])
        require_positive("box_tol", box_tol)
        require_enlargeable(problem)
    if L is not None:
        require_choice("L", L, ["auto"])
    growing = mesh_should_grow(problem, asked=L is not None)
    checked_search(method_for(method), tol, max_steps)
    problem.require_memory()
    problem.settings.vertex.require_prepared(problem.model)
    if checkpoint is None:
        solution = find_solution(problem, method, start, tol, max_steps, progress)
    elif is_traced(problem, start):
        raise InputError("a checkpoint cannot be written under jit, vmap or grad")
    else:
        solution = solve_with_checkpoint(checkpoint, problem, method, start, tol, max_steps, progress)
    if growing:
        solution = converge_mesh(solution, progress)
    if box is not None:
        solution = converge_box(solution, float(box_tol), progress)
    if error_bars and not is_traced(solution) and solution.converged:
        solution = with_error_bars(solution, progress)
    warn([] if is_traced(solution) else solution.warnings)
    return solution


def sweep(
    problem: Problem,
    *,
    U: Values | None = None,
    dmu: Values | None = None,
    beta: Values | None = None,
    density: Values | None = None,
    method: Method | None = None,
    start: Start = "continuation",
    tol: float = 1e-8,
    stability: bool = True,
    resolution: float | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    **others: Values,
) -> Sweep:
    """Follow the solution of `problem` through the rising or falling values of `U`, `dmu`, `beta` or `density`.

    others: the values of another parameter of the model instead, such as J.
    method: corrects each prediction; Newton() by default.
    start: for the first point, as in `solve`. By default it is reached from U = 0, and no exact state is read.
    stability: whether to count unstable directions at each point, and locate where the count changes.
    resolution: how closely those events are located; 0.001 T by default.
    tol, progress, checkpoint: as in `solve`.

    Returns a Sweep, which is a sequence of Solutions.

    >>> bj.sweep(bj.Problem(bj.ZeroPoint(U=3.0), "sbe"), U=[2, 5, 8]).n_unstable
    [0, 0, 1]
    """
    require_problem(problem)
    require_plain("sweep", problem, start)
    named = {"U": U, "dmu": dmu, "beta": beta, "density": density} | others
    given = {name: each for name, each in named.items() if each is not None}
    if len(given) != 1:
        raise InputError("give the values of one of U, dmu, beta and density, or of one other parameter")
    (name,) = given
    values = real_values(name, given[name])
    if not (np.all(np.diff(values) > 0) or np.all(np.diff(values) < 0)):
        raise InputError(f"the values of {name} must all rise or all fall")
    problem = problem.holding(values[0]) if name == "density" else problem
    problem, method, _ = completed_by(checkpoint, problem.covering(**{name: values}), method)
    tol = checked_search(method, tol, None).tol
    resolution = 1e-3 * float(problem.model.unit(name)) if resolution is None else resolution
    require_positive("resolution", resolution)
    fresh = Sweep(problem, name, values, method, tol, float(resolution) if stability else None, start_label(start))
    file = Checkpoint(checkpoint, lambda: sweep_settings(fresh, start))
    result = fresh if file.stored is None else file.restored()
    with file.flushed_on_exit():
        continue_sweep(result, start, progress, lambda: file.update(lambda: result_tree(result)))
    warnings = result.warnings
    if not result.complete:
        warnings.append(
            f"the sweep is incomplete: {result.stop_reason or f'no convergence at {name} = {result.skipped}'}"
        )
    warn(warnings)
    return result


def scan(
    problem: Problem,
    U: Values | None = None,
    dmu: Values | None = None,
    *,
    reduced: bool = False,
    refine: int = 0,
    executor: Any = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    **others: Values,
) -> Scan:
    """Find the stability of the physical solution at every pair of values of two parameters.

    The Jacobian is taken at the exact state if the vertex is exact, and otherwise at the solution that `solve` finds.

    problem: gives all other settings.
    U, dmu, others: the values of any two of the model's parameters or the density, such as U=[...], beta=[...]. The
        result's axes are in the order U, beta, dmu, density, and then the rest as they are given.
    reduced: use the paper's reduced Jacobian.
    refine: halve the cells this many times where the map changes, and locate `boundary`, on which Re j = 1.
    executor: a concurrent.futures executor or a Dask client; threads on this machine by default.
    progress: whether to show a bar; by default only on a terminal.
    checkpoint: a file that keeps the progress. The same call resumes from it, and tries failed points again.

    Returns a Scan.

    >>> bj.scan(bj.Problem(bj.ZeroPoint(U=3.0), "sbe"), U=[2, 8], dmu=[0, 4]).n_unstable.tolist()
    [[0, 0], [1, 0]]
    """
    require_problem(problem)
    require_plain("scan", problem)
    given = {name: values for name, values in ({"U": U, "dmu": dmu} | others).items() if values is not None}
    if len(given) != 2 or set(given) <= {"dmu", "mu", "density", "electrons"}:
        raise InputError(f"a scan needs the values of two independent parameters, such as U and beta, not {[*given]}")
    axes = in_order({name: real_values(name, values) for name, values in given.items()})
    require_integer("refine", refine, 0)
    if refine and (refine > 8 or any(len(axis) < 2 or np.ptp(np.sign(np.diff(axis))) for axis in axes.values())):
        raise InputError(f"refine is at most 8, and needs two or more values of {' and of '.join(axes)}, each in order")
    if "density" in axes:
        problem = problem.holding(axes["density"][0])
    problem = completed_by(checkpoint, problem.covering(**axes))[0]
    file = Checkpoint(checkpoint, lambda: scan_settings(problem, axes, bool(reduced), refine))
    result = empty_scan(problem, axes, bool(reduced), int(refine)) if file.stored is None else file.restored()
    with file.flushed_on_exit():
        continue_scan(result, executor, progress, lambda: file.update(lambda: result_tree(result)))
    lost = f"the scan is incomplete: {result.n_lost} points were lost with their workers; see its `errors`"
    warn(([lost] if result.n_lost else []) + result.warnings)
    return result
