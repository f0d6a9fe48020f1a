"""The defaults of the first release. A checkpoint that it wrote has them in its fingerprint, and still resumes."""

import dataclasses

from ..fixedpoint.methods import Method, Stabilized
from ..solving.problem import Problem
from ..solving.routes import default_start
from ..solving.solver import method_for
from ..solving.starts import Start, fallback_start


def earlier_method(problem: Problem, method: Method | None) -> Method:
    if (
        isinstance(method, Stabilized)
        and method.mixing is None
        and (problem.scheme == "mbe" or problem.vertex == "perturbative")
    ):
        return dataclasses.replace(method, mixing="uniform")
    return method_for(method)


def earlier_start(problem: Problem, method: Method, start: Start) -> Start:
    return (fallback_start(problem, method) or default_start(problem)) if start is None else start
