"""The branch of a problem's solutions in one parameter, followed on a cheaper problem where the model has one."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from ..equations.base import Equations
from ..fixedpoint.methods import Method
from ..fixedpoint.module import Module
from ..models.base import Model
from .continuation import Path, follow, from_smooth, polynomial
from .problem import Problem
from .routes import guide


class Reduced(Module):
    """A problem as a path reads it, on the fewer unknowns of its equations."""

    whole: Problem

    @property
    def model(self) -> Model:
        return self.whole.model

    @property
    def vertex(self) -> str:
        return self.whole.vertex

    @property
    def equations(self) -> Equations:
        return self.whole.equations.reduced()

    def continued(self, name: str, value: Any) -> Equations:
        return self.whole.continued(name, value).reduced()


class Branch(NamedTuple):
    """Its paths hold states of `guide`, which may be `problem` itself."""

    problem: Problem
    guide: Any
    name: str

    @classmethod
    def of(cls, problem: Problem, name: str, path: Path | None = None, farthest: Any = None) -> "Branch":
        """For a path from the free state to the value `farthest`, or to go on with a given one."""
        own = cls(problem, problem, name)
        if path is not None and (own.holds(path) or own.reduced().holds(path)):
            return own
        return cls(problem, guide(problem, **({} if farthest is None else {name: farthest})), name)

    def reduced(self) -> "Branch":
        return self if self.guide.equations.reduced() is None else self._replace(guide=Reduced(self.guide))

    def holds(self, path: Path) -> bool:
        return len(path.x) == self.guide.equations.size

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
