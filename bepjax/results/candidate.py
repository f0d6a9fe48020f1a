"""A state with the record of its search: what is judged to make a Solution."""

import equinox as eqx
import numpy as np

from ..equations.base import Equations
from ..fixedpoint.methods import Method
from ..fixedpoint.result import Result, Status
from ..problems.problem import Problem
from ..runtime import Scalar
from .observables import Observables
from .record import Record, fallback_start


class Candidate(Result):
    problem: Problem
    equations: Equations  # with the fixed vertex, or the impurity, that the solve used
    method: Method = eqx.field(static=True)
    tol: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    first_start: str = eqx.field(static=True)  # `start`, unless a fallback took its place
    record: Record
    observables: Observables
    box_error: float | None = eqx.field(static=True, default=None)  # these two after solve(box="auto")
    box_tol: float | None = eqx.field(static=True, default=None)
    mesh_error: float | None = eqx.field(static=True, default=None)
    noise: tuple[tuple[str, float], ...] = eqx.field(static=True, default=())  # `error_bars`, in a hashable form

    @property
    def error_bars(self) -> dict[str, float]:
        return dict(self.noise)

    @property
    def start(self) -> str:
        """Where the search began. If continuation did not arrive, this names the start that took its place."""
        fell_back = self.record.fell_back  # after vmap, a flag for each solution
        if fell_back is None or not fell_back.any():
            return self.first_start
        fallback = fallback_start(self.method)
        return fallback if fell_back.all() else f"{self.first_start} or {fallback}"

    @property
    def reached(self) -> float | None:
        """If the path has ended on the way: at which U, or at which s between the impurity and the lattice."""
        value = float(np.asarray(self.record.end)[0])
        return value if self.status == Status.BRANCH_ENDED and np.isfinite(value) else None

    @property
    def deviation(self) -> Scalar | None:
        """The distance from the model's exact or measured values, or None unless the vertex is the model's own.

        It is the largest difference in any iterated quantity, relative to the largest entry of that quantity.
        """
        if not self.problem.settings.vertex.is_models_own:
            return None
        distance = self.equations.distance(self.state, self.problem.exact_state())
        return distance.item() if isinstance(distance, np.generic) else distance

    @property
    def has_meaningful_state(self) -> bool:
        """False if the path has ended between the impurity and the lattice, where the state belongs to neither."""
        return self.reached is None or self.problem.settings.vertex.path_parameter == "U"
