"""Adjust a model's parameters until observables of its solution match targets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import methodcaller
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from ..fixedpoint.loop import progress_bar
from ..fixedpoint.methods import Method
from ..problems.problem import Problem, require_problem
from ..results.observables import observables_of
from ..results.solution import Solution
from ..runtime import InputError, Scalar, require_choice, require_integer, require_plain, require_positive
from ..solving.solver import find_solution
from ..warning import warn
from .roots import search_root

_HALVINGS = 20
_SMALLEST_STEP = 1e-9  # in each parameter's unit
_ACCURACY = 1e-8  # of each entry of a target that a solve with the default tolerance has given
_STEP_LIMIT = "the step limit was reached"
_AT_A_MINIMUM = "no step lowers the mismatch: this is a local minimum, or the targets cannot be met"


@dataclass(frozen=True)
class Fit:
    """The best `parameters`, their `mismatch` √Σ|observable − target|², and the `history` of that mismatch."""

    parameters: dict[str, float]
    solution: Solution
    mismatch: float
    converged: bool
    message: str
    history: np.ndarray

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value:.8g}" for name, value in self.parameters.items())
        head = f"Fit: {values}; mismatch {self.mismatch:.1e} after {len(self.history) - 1} steps; {self.message}"
        return "\n".join([head, *(f"warning: {warning}" for warning in self.solution.warnings)])


def fit(
    problem: Problem,
    targets: Mapping[str | Callable[[Solution], Array], Any],
    vary: str | Sequence[str] = "U",
    *,
    optimizer: Any = None,
    method: Method | None = None,
    tol: float = 1e-9,
    max_steps: int = 100,
    progress: bool | None = None,
) -> Fit:
    """Vary parameters of `problem`, starting from its own, until observables of its solution match targets.

    targets: maps the name of an observable, or a function of the Solution, to its wanted value.
    vary: one or several of the model's parameters, such as "U", "dmu" and "beta".
    optimizer: any Optax optimiser. By default one real target in one parameter is bracketed, which crosses a gap in
        which it does not change. Otherwise, or if that fails, L-BFGS is used.
    method: for each solve; Newton() by default.
    tol, max_steps: the mismatch to get below, and the most steps. A fit that can go no further has also converged if
        the root mean square of its differences is within 10⁻⁸, which is the accuracy of a solve.
    progress: whether to show a bar; by default only on a terminal.

    Returns a fit with `parameters`, `solution`, `mismatch`, `converged`, `message` and `history`. Each reason to
    distrust its solution is issued as a SolutionWarning.

    >>> result = bj.fit(bj.Problem(bj.HubbardAtom(U=5.0), "sbe", box=bj.Box(8)), {"double_occupancy": 0.05}, vary="U")
    >>> print(f"{result.parameters['U']:.2f}")
    4.39
    """
    require_problem(problem)
    require_plain("fit", problem)
    names = [vary] if isinstance(vary, str) else list(vary)
    for name in names:
        require_choice("parameter", name, problem.model.parameters)
    require_positive("tol", tol)
    require_integer("max_steps", max_steps, 0)
    wanted = _checked_targets(problem, targets)
    if not names:
        raise InputError("vary names no parameter")

    # An array that is given as a target belongs to the problem's own box.
    moved = problem.at if any(np.ndim(value) for _, value in wanted) else problem.replace

    def compared(solution: Solution) -> list[Array]:
        return [observe(solution) - value for observe, value in wanted]

    def differences(parameters: Mapping[str, Scalar]) -> tuple[list[Array], Solution]:
        solution = find_solution(moved(**parameters), method, tol=min(1e-8, max(tol / 10, 1e-11)))
        return compared(solution), solution

    def is_allowed(parameters: Mapping[str, Scalar]) -> bool:
        try:
            problem.model.replace(**parameters)
        except InputError:
            return False
        return True

    start = {name: float(problem.model.value(name)) for name in names}
    units = {name: float(problem.model.unit(name)) for name in names}
    with progress_bar(progress, unit="step") as bar:
        log = _FitLog(tol, max_steps, bar, is_allowed)
        if optimizer is None and len(names) == len(wanted) == 1:
            _fit_by_bracketing(differences, start, units[names[0]], log)
        message = _STEP_LIMIT if log.finished else _fit_by_descent(differences, start, units, optimizer, log)
    assert log.best is not None
    mismatch, parameters, solution = log.best
    entries = sum(np.size(difference) for difference in compared(solution))
    converged = bool(mismatch <= tol or (message == _AT_A_MINIMUM and mismatch <= _ACCURACY * entries**0.5))
    warn(solution.warnings)
    return Fit(parameters, solution, mismatch, converged, "converged" if converged else message, np.array(log.history))


@dataclass
class _FitLog:
    """The mismatch at each step, and the best step's mismatch, parameters and solution."""

    tol: float
    max_steps: int
    bar: tqdm
    is_allowed: Callable[[Mapping[str, Scalar]], bool]  # whether the model takes these parameters
    history: list[float] = field(default_factory=list)
    best: tuple[float, dict[str, float], Solution] | None = None

    def add(self, mismatch: float, parameters: Mapping[str, Scalar], solution: Solution) -> None:
        if self.best is None or mismatch < self.best[0]:
            self.best = mismatch, {name: float(value) for name, value in parameters.items()}, solution
        self.history.append(mismatch)
        self.bar.update()

    @property
    def finished(self) -> bool:
        return self.best is not None and (self.best[0] <= self.tol or len(self.history) > self.max_steps)


def _fit_by_bracketing(differences: Callable, start: dict[str, float], unit: float, log: _FitLog) -> None:
    """Find the root in one parameter. Do nothing unless the start has a solution and the target is one real number."""
    ((name, first),) = start.items()

    def difference(value: float) -> float | None:
        if not log.is_allowed({name: value}):
            return np.nan
        (found,), solution = differences({name: value})
        if not solution.converged or np.size(found) != 1 or np.iscomplexobj(found):
            return np.nan if log.history else None
        log.add(abs(found.item()), {name: value}, solution)
        return None if log.finished else found.item()

    search_root(difference, first, unit)


def _fit_by_descent(
    differences: Callable, start: dict[str, float], units: dict[str, float], optimizer: Any, log: _FitLog
) -> str:
    """Minimise Σ|observable − target|² with Optax. Return the message to show if the fit has not converged."""
    import optax  # slow to import, and needed only here

    def loss(parameters: dict[str, Array]) -> tuple[Array, Solution]:
        found, solution = differences(parameters)
        total = sum(jnp.sum(d.real**2 + d.imag**2) for d in found)
        return total * jnp.where(solution.converged, 1.0, jnp.nan), solution

    evaluate, monotone = jax.value_and_grad(loss, has_aux=True), optimizer is None
    optimizer = optax.with_extra_args_support(optax.lbfgs(linesearch=None) if monotone else optimizer)
    parameters = jax.tree.map(jnp.asarray, start if log.best is None else log.best[1])
    memory = optimizer.init(parameters)
    (value, solution), gradient = evaluate(parameters)
    log.add(float(value) ** 0.5, parameters, solution)
    if not solution.converged:
        return f"the start failed: {solution.message}"
    while not log.finished:
        extras = {"value": value, "grad": gradient, "value_fn": lambda p: loss(p)[0]}
        update, memory = optimizer.update(gradient, memory, parameters, **extras)
        size = max(abs(float(update[name])) / units[name] for name in update)
        for halving in (count for count in range(_HALVINGS) if not count or size / 2**count > _SMALLEST_STEP):
            trial = {name: parameters[name] + update[name] / 2**halving for name in parameters}
            if log.is_allowed(trial) and (outcome := evaluate(trial))[0][0] < (value if monotone else np.inf):
                break
        else:
            return _AT_A_MINIMUM
        parameters, ((value, solution), gradient) = trial, outcome
        log.add(float(value) ** 0.5, parameters, solution)
    return _STEP_LIMIT


def _checked_targets(problem: Problem, targets: Mapping) -> list[tuple[Callable[[Solution], Array], np.ndarray]]:
    if not isinstance(targets, Mapping) or not targets:
        raise InputError("targets must map observables to values, such as {'double_occupancy': 0.1}")
    checked, names = (
        [],
        eqx.filter_eval_shape(
            observables_of, problem.equations_for(free := problem.free_state(), completed=True), free
        ),
    )
    for observable, value in targets.items():
        if not callable(observable):
            require_choice("observable", observable, names)
        require_plain("fit", value)
        if not np.isfinite(value).all():
            raise InputError(f"the target for {observable} is not finite")
        checked.append(
            (observable if callable(observable) else methodcaller("observable", observable), np.asarray(value))
        )
    return checked
