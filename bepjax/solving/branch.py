"""The branch of a problem's solutions in one parameter, followed on a cheaper problem where the model has one."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from ..equations.base import Equations
from ..fixedpoint.methods import Method
from .continuation import Path, follow, from_smooth, polynomial
from .problem import Problem
from .routes import guide


class Branch(NamedTuple):
    """Its paths hold states of `guide`, which may be `problem` itself."""

    problem: Problem
    guide: Problem
    name: str

    @classmethod
    def of(cls, problem: Problem, name: str, path: Path | None = None, farthest: Any = None) -> "Branch":
        """For a path from the free state to the value `farthest`, or to go on with a given one."""
        if path is not None and len(path.x) == problem.equations.size:
            return cls(problem, problem, name)
        return cls(problem, guide(problem, **({} if farthest is None else {name: farthest})), name)

    def follow(
        self, path: Path, target: Any, method: Method, tol: float, on_step: Callable[[Path], None] = lambda path: None
    ) -> Path:
        return follow(self.guide, self.name, path, target, method, tol, on_step)

    def carried(self, x: Array, value: Any, equations: Equations) -> Array:
        """The guide's state x at `value`, as a start for the problem's `equations` there."""
        if self.guide is self.problem:
            return x
        source = self.guide.continued(self.name, value)
        return equations.resampled(source, source.flat.to_tree(x)).flatten()

    def estimate(self, path: Path, value: Any) -> Array:
        """The guide's state at a value that lies near the path."""
        smooth = polynomial(path.values, path.smooth, max(path.length, 1), value)
        return from_smooth(self.guide.continued(self.name, value), smooth)
