"""The derivatives of a solution. They come from the equations at the fixed point, and not from the search."""

import contextlib
from typing import cast

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..equations.base import Equations, Unknowns
from ..fixedpoint.failures import differentiable_where
from ..fixedpoint.implicit import with_derivative
from ..fixedpoint.methods import newton_for
from ..problems.problem import Problem
from ..results.observables import Observables, read_off
from ..results.solution import Solution
from ..runtime import Scalar, constant, on_host

Values = tuple[Equations, Unknowns, Observables]  # the parts of a Solution that have derivatives


def differentiable(problem: Problem, solution: Solution) -> Solution:
    """Turn the solution of a constant copy of `problem` into a function of the problem's parameters."""
    known = solution.equations, solution.state, solution.observables
    precondition = newton_for(solution.method).precondition

    def from_equations(equations: Equations) -> Values:
        return _at_the_fixed_point(equations, solution.state, precondition)

    def from_a_problem(problem: Problem) -> Values:
        return _with_tangents(problem, known, precondition=precondition)

    if problem.model.holds_a_function:  # what the function closes over cannot pass through a custom derivative
        equations, state, observables = differentiable_where(solution.converged, from_equations, problem.equations)
    else:
        equations, state, observables = differentiable_where(solution.converged, from_a_problem, problem)
    return solution.with_fields(problem=problem, equations=equations, state=state, observables=observables)


def _at_the_fixed_point(equations: Equations, state: Unknowns, precondition: bool) -> Values:
    """Compute the Values, with the derivative of the state given by the implicit function theorem."""
    f = (equations.preconditioned() if precondition else equations).flat
    state, observables = read_off(equations, with_derivative(f, constant(state).flatten(), precondition=precondition))
    return equations, state, observables


@eqx.filter_custom_jvp
def _with_tangents(problem: Problem, values: Values, *, precondition: bool) -> Values:
    """Stand in for `_at_the_fixed_point`, whose `values` are known already. It runs only for their tangents."""
    return values


@_with_tangents.def_jvp
def _tangents(primals: tuple, tangents: tuple, *, precondition: bool) -> tuple[Values, Values]:
    """Differentiate `_at_the_fixed_point`. In one real number that is done forwards, even under `jax.grad`.

    Either way costs one linear solve, and the forward program takes half as long to compile as its transpose.
    """
    problem, (equations, state, _) = primals
    change = tangents[0]  # of the problem

    def function(problem: Problem) -> Values:
        if not problem.searches_for_dmu:
            return _at_the_fixed_point(problem.completed_equations, state, precondition)
        at_its_dmu, plain = equations.at_fixed_dmu(state)
        dmu = _holding_the_density(
            problem, constant((at_its_dmu.chemical_potential(plain), plain)), precondition=precondition
        )
        moved, plain, observables = _at_the_fixed_point(problem.at_dmu(dmu).completed_equations, plain, precondition)
        return *moved.reporting_dmu(plain), observables

    steps = jax.tree.leaves(change)
    if len(steps) != 1 or np.ndim(steps[0]) or np.iscomplexobj(steps[0]):
        return eqx.filter_jvp(function, (problem,), (change,))
    # Outside the trace of `grad`, which would split each compiled program in two, and so compile it anew.
    with jax.core.eval_context() if on_host(primals) else contextlib.nullcontext():
        values, slopes = eqx.filter_jvp(function, (problem,), (jax.tree.map(lambda _: np.ones(()), change),))
    return values, _scaled(slopes, steps[0])


@eqx.filter_custom_jvp
def _holding_the_density(problem: Problem, found: tuple[Scalar, Unknowns], *, precondition: bool) -> Scalar:
    """Return the δμ that was `found` with its state, as a differentiable function of the problem."""
    return found[0]


@_holding_the_density.def_jvp
def _change_of_dmu(primals: tuple, tangents: tuple, *, precondition: bool) -> tuple[Scalar, Scalar]:
    """dδμ = −(the change of n − its target at a fixed δμ) / (∂n/∂δμ)"""
    (problem, (_, state)), dmu = primals, _holding_the_density(*primals, precondition=precondition)

    def excess(problem: Problem, dmu: Scalar) -> Array:
        observables = _at_the_fixed_point(problem.at_dmu(dmu).completed_equations, state, precondition)[2]
        return observables["density"] - cast(Array, problem.held_density)

    change = eqx.filter_jvp(lambda problem: excess(problem, dmu), (problem,), tangents[:1])[1]
    return dmu, -change / jax.jvp(lambda dmu: excess(problem, dmu), (dmu,), (np.ones(()),))[1]


@jax.jit
def _scaled(slopes: Values, step: Array) -> Values:
    return jax.tree.map(lambda slope: slope * step, slopes)
