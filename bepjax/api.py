"""`solve`, `sweep` and `scan` as users call them: checked arguments, checkpoints and warnings."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from .checks import InputError, is_traced, real_values, require_choice, require_integer, require_positive
from .equations.base import Unknowns
from .fixedpoint.compiling import compiled_meanwhile
from .fixedpoint.methods import Damped, Method, Search, checked_search
from .solving.deviation import own_values
from .solving.problem import Problem, require_problem
from .solving.record import Record
from .solving.routes import default_start
from .solving.solution import Solution, as_solution
from .solving.solver import find_solution, method_for
from .solving.starts import Start, start_label
from .solving.trail import Trail
from .storage.checkpoints import Checkpoint
from .storage.earlier import earlier_method, earlier_start
from .storage.results import path_from, path_tree, result_tree
from .storage.settings import method_tree, problem_tree
from .storage.trees import Tree
from .studies.boxes import on_a_settled_box, require_enlargeable
from .studies.meshes import on_a_settled_mesh
from .studies.noise import with_error_bars
from .studies.scans import Scan, cautions, continue_scan, empty_scan
from .studies.sweeping import continue_sweep
from .studies.sweeps import Sweep
from .warning import warn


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
    problem = problem.with_current_equations()
    if box is not None:
        require_choice("box", box, ["auto"])
        require_positive("box_tol", box_tol)
        require_enlargeable(problem)
    if L is not None:
        require_choice("L", L, ["auto"])
    if (growing := problem.model.wants_a_settled_mesh(L is not None)) and is_traced(problem):
        raise InputError("L='auto' cannot run under jit, vmap or grad; use the L that it finds outside them")
    asked, method = method, method_for(method)
    search = checked_search(method, tol, max_steps)
    chosen = default_start(problem) if start is None else start
    if checkpoint is not None and is_traced(problem, start):
        raise InputError("a checkpoint cannot be written under jit, vmap or grad")
    earlier = earlier_method(problem, asked), tol, earlier_start(problem, method, start)
    file = Checkpoint(
        checkpoint, lambda: [_settings("solve", problem, *choices) for choices in ((method, tol, chosen), earlier)]
    )

    def unfinished(trail: Trail, state: Callable[[], Any]) -> Tree:
        result = Damped().search(problem.equations.flat, state(), None, Search(search.tol, 0))
        so_far = as_solution(
            problem, result, method, search.tol, search.max_steps, start_label(chosen), Record.of(trail.way)
        )
        return result_tree(so_far) | {"path": path_tree(trail.path), "aim": trail.aim}

    trail = Trail(on_change=lambda trail, state: file.update(lambda: unfinished(trail, state)))
    if file.stored is not None:
        so_far, trail.path, trail.aim = file.restored(), path_from(file.stored), file.stored.get("aim")
        trail.way, trail.x = so_far.record.taken, so_far.state.flatten() if trail.path is None else None
        start = start if start is not None or so_far.first_start == chosen else so_far.first_start
    with file.kept(), compiled_meanwhile(own_values, problem):
        solution = find_solution(problem, method, start, tol, max_steps, progress, trail)
        if solution.converged is True:
            file.update(lambda: result_tree(solution) | {"aim": trail.aim})
    if growing:
        solution = on_a_settled_mesh(solution, progress)
    if box is not None:
        solution = on_a_settled_box(solution, float(box_tol), progress)
    if error_bars and not is_traced(solution) and solution.converged:
        solution = with_error_bars(solution, progress)
    warn([] if is_traced(solution) else solution.warnings)
    return solution


def sweep(
    problem: Problem,
    *,
    U: Any = None,
    dmu: Any = None,
    beta: Any = None,
    method: Method | None = None,
    start: Start = "continuation",
    tol: float = 1e-8,
    stability: bool = True,
    resolution: float | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Sweep:
    """Follow the solution of `problem` through the rising or falling values of one of `U`, `dmu` and `beta`.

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
    given = {name: values for name, values in (("U", U), ("dmu", dmu), ("beta", beta)) if values is not None}
    if len(given) != 1:
        raise InputError("give the values of one of U, dmu and beta")
    (name,) = given
    values = real_values(name, given[name])
    if not (np.all(np.diff(values) > 0) or np.all(np.diff(values) < 0)):
        raise InputError(f"the values of {name} must all rise or all fall")
    problem = problem.replace(**{name: values[-1]}).replace(**{name: values[0]})  # a bad end is refused at once
    asked, method = method, method_for(method)
    tol = checked_search(method, tol, None).tol
    resolution = 1e-3 * float(problem.model.unit(name)) if resolution is None else resolution
    require_positive("resolution", resolution)
    fresh = Sweep(problem, name, values, method, tol, float(resolution) if stability else None, start_label(start))
    methods = method, earlier_method(problem, asked)
    extras = {name: values, "resolution": fresh.resolution}
    file = Checkpoint(checkpoint, lambda: [_settings("sweep", problem, m, tol, start) | extras for m in methods])
    result = fresh if file.stored is None else file.restored()
    with file.kept():
        continue_sweep(result, start, progress, lambda _: file.update(lambda: result_tree(result)))
    reasons = result.cautions
    if not result.complete:
        reasons.append(
            f"the sweep is incomplete: {result.stop_reason or f'no convergence at {name} = {result.skipped}'}"
        )
    warn(reasons)
    return result


def scan(
    problem: Problem,
    U: Any,
    dmu: Any,
    *,
    reduced: bool = False,
    refine: int = 0,
    executor: Any = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Scan:
    """The stability of the physical solution at every pair of the values `U` and `dmu`.

    The Jacobian is taken at the exact state, or with a perturbative vertex at the solution connected to U = 0.

    problem: gives all other settings.
    reduced: use the paper's reduced Jacobian.
    refine: halve the cells this many times where the map changes, and locate `boundary`, on which Re j = 1, to 0.02 T.
    executor: a concurrent.futures executor or a Dask client; threads on this machine by default.
    progress: whether to show a bar; by default only on a terminal.
    checkpoint: a file that keeps the progress. The same call resumes from it, and tries failed points again.

    Returns a Scan.

    >>> bj.scan(bj.Problem(bj.ZeroPoint(U=3.0), "sbe"), U=[2, 8], dmu=[0, 4]).n_unstable.tolist()
    [[0, 0], [1, 0]]
    """
    require_problem(problem)
    U, dmu = real_values("U", U), real_values("dmu", dmu)
    require_integer("refine", refine, 0)
    if refine and (refine > 8 or any(len(axis) < 2 or np.ptp(np.sign(np.diff(axis))) for axis in (U, dmu))):
        raise InputError("refine is at most 8, and needs two or more values of U and of dmu, each in order")
    problem = problem.replace(U=U[0], dmu=dmu[0])
    settings = {"run": "scan", "U": U, "dmu": dmu, "reduced": bool(reduced)} | ({"refine": refine} if refine else {})
    file = Checkpoint(checkpoint, lambda: [settings | {"problem": problem_tree(problem)}])
    result = empty_scan(problem, U, dmu, bool(reduced), int(refine)) if file.stored is None else file.restored()
    with file.kept():
        continue_scan(result, executor, progress, lambda _: file.update(lambda: result_tree(result)))
    lost = f"the scan is incomplete: {result.n_lost} points were lost with their workers; see its `errors`"
    warn(([lost] if result.n_lost else []) + cautions(result))
    return result


def _settings(run: str, problem: Problem, method: Method, tol: float, start: Any) -> Tree:
    state = start.state if isinstance(start, Solution) else start
    origin = state.flatten() if isinstance(state, Unknowns) else str(state)
    return {"run": run, "problem": problem_tree(problem), "method": method_tree(method), "tol": tol, "start": origin}
