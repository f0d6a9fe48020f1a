"""A derivative with respect to one parameter, taken forwards even under `jax.grad`.

It costs one linear solve either way, and the forward program takes half as long to compile as its transpose.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .problem import Problem


@eqx.filter_custom_jvp
def forwards_in_one_parameter(problem: Problem, start: Any, *, solve: Callable[[Problem, Any], Any]) -> Any:
    """solve(problem, start), whose derivative does not depend on the start."""
    return solve(problem, start)


@forwards_in_one_parameter.def_jvp
def _jvp(primals: tuple, tangents: tuple, *, solve: Callable[[Problem, Any], Any]) -> tuple[Any, Any]:
    (problem, start), (change, _) = primals, tangents
    steps = {name: step for name in problem.model.parameters if (step := getattr(change.model, name)) is not None}
    alone = len(steps) == len(jax.tree.leaves((change.model, change.settings))) == 1
    if not (alone and problem.model.follows_its_parameters(problem.settings)) or np.iscomplexobj(*steps.values()):
        return eqx.filter_jvp(lambda moved: solve(moved, start), (problem,), (change,))
    ((name, step),) = steps.items()
    value = getattr(problem.model, name)
    result, slope = eqx.filter_jvp(
        lambda v: solve(problem.unchanged().replace(**{name: v}), start), (value,), (np.ones(()),)
    )
    return result, _scaled(slope, step)


@jax.jit
def _scaled(slope: Any, step: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf * step, slope)
