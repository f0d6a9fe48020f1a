"""The methods as one line in a loop that the user keeps."""

import math
import numbers
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np

from ..errors import InputError, MapError
from ..flat import Flattening
from ..loop import divergence_ceiling, progress_bar, status_code
from ..methods import Method, Newton, checked_search
from ..result import Result, Status
from ..types import PyTree
from .iterations import Iteration, iteration_for
from .points import Point, as_arrays, evaluated, require_not_overwritten, rounding_noise, to_state, to_vector
from .probes import ProbesForStability

_LEAST_RESIDUAL = 3.0  # in units of the noise; a smaller one can be chance
_STEPS_AT_THE_NOISE = 6
_MOST_PROBES = 12  # for the rightmost eigenvalue


class MixerResult(Result):
    """A Result with the rightmost `eigenvalue` of the Jacobian at the solution, or None if that was not measured.

    `noise` is the one that was stated, or a larger one that the evaluations have shown.
    """

    eigenvalue: complex | None = eqx.field(static=True)
    noise: float = eqx.field(static=True)
    has_ended: bool = eqx.field(static=True)

    @property
    def unstable(self) -> bool | None:
        """Whether that eigenvalue has Re j > 1, so that any damped iteration would leave this solution."""
        return None if self.eigenvalue is None else self.eigenvalue.real > 1

    @property
    def message(self) -> str:
        if self.status == Status.STEP_LIMIT and not self.has_ended:
            return "the search has not ended; this is its last good state"
        return ". ".join([self.status.message, *self._instability()])

    def outcome(self) -> str:
        return "\n".join([super().outcome(), *(self._instability() if self.converged else [])])

    def _instability(self) -> list[str]:
        if self.eigenvalue is None or not self.unstable:
            return []
        j = self.eigenvalue if self.eigenvalue.imag else self.eigenvalue.real
        return [f"This solution is unstable: its Jacobian has the eigenvalue {j:.4g}, so damping would leave it"]


class Mixer:
    """Replaces the mixing line of your own loop. The map may be any code, and may call other programs.

    method: Newton() by default.
    tol: on max |f(x) − x|.
    noise: the standard deviation of each entry of f(x), if it has one, as from Monte Carlo.
    max_steps: the method's own limit by default.
    holomorphic: as in `solve`.

    `next(x, f(x))` returns the next x, until the mixer is `done`. If it has converged, the last x is the solution.
    `result` has the state so far and how the search has ended. A mixer can be pickled between any two calls.

    >>> mixer, x = bj.fixedpoint.Mixer(bj.Stabilized()), 0.9
    >>> while not mixer.done:
    ...     x = mixer.next(x, x**2)
    >>> print(f"{x:.4f}", mixer.result.message)
    1.0000 converged. This solution is unstable: its Jacobian has the eigenvalue 2, so damping would leave it
    """

    def __init__(
        self,
        method: Method | None = None,
        tol: float = 1e-8,
        noise: float = 0.0,
        *,
        max_steps: int | None = None,
        holomorphic: bool = False,
    ) -> None:
        method = Newton() if method is None else method
        search = checked_search(method, tol, max_steps)
        self._begin, self._tol, self._max_steps = iteration_for(method), search.tol, search.max_steps
        self._noise, self._holomorphic = checked_noise(noise), holomorphic
        self._form: Flattening | None = None
        self._iteration: Iteration | None = None
        self._check: ProbesForStability | None = None
        self._eigenvalue: complex | None = None
        self._status, self._done = Status.STEP_LIMIT, False
        self._proposed: PyTree = None
        self._scale = 0.0  # the size of the start
        self._history: list[float] = []
        self._evaluations = self._steps_at_the_noise = 0

    @property
    def done(self) -> bool:
        """Whether the search has ended, for whatever reason. `result.converged` tells whether it has succeeded."""
        return self._done

    @property
    def result(self) -> MixerResult:
        if self._iteration is None or self._form is None:
            raise InputError("the mixer has no result yet, since it has not been given a value of the map")
        counts = self._status.value, len(self._history) - 1, self._evaluations
        code, steps, evaluations, residual, history = jax.device_put(
            [np.asarray(each) for each in (*counts, self._history[-1], self._history)]
        )
        state = to_state(self._form, self._iteration.point.x)
        return MixerResult(
            state, code, residual, steps, evaluations, history, self._eigenvalue, self._noise, self._done
        )

    def next(self, x: PyTree, image: PyTree) -> PyTree:
        """Take `image` = f(x), and return the x at which f is to be evaluated next.

        A MapError leaves the mixer as it was, so the evaluation can be repeated.
        """
        form = self._form or Flattening.of(as_arrays(x), self._holomorphic)
        if not self._done:
            try:
                vectors = to_vector(form, x), to_vector(form, image)
                require_not_overwritten(x, image, self._proposed, self._tol)
                self._noise = max(self._noise, rounding_noise(as_arrays(image)))
                self._take(Point(*vectors, self._noise, self._scale))
            except MapError as error:
                self._keep_the_last_good_state(error)
                raise
            self._form = form
        next_x = self._next_x()
        self._proposed = to_state(form, next_x)
        return to_state(form, next_x)

    def run(self, f: Callable[[PyTree], PyTree], x: PyTree, progress: bool | None = None) -> MixerResult:
        """Run the loop from x, until the mixer is done."""
        form = self._form or Flattening.of(as_arrays(x), self._holomorphic)
        with progress_bar(progress, unit="evaluation") as bar:
            while not self._done:
                try:
                    image = evaluated(f, form, to_vector(form, x))
                except MapError as error:
                    self._keep_the_last_good_state(error)
                    raise
                x = self.next(x, image)
                bar.set_postfix_str(f"residual {self._history[-1]:.1e}", refresh=False)
                bar.update()
        return self.result

    def _keep_the_last_good_state(self, error: MapError) -> None:
        if self._iteration is not None:
            error.result = self.result
            error.args = (f"{error}; the last good state is kept in the `result` of this error",)

    def _take(self, new: Point) -> None:
        iteration = self._iteration
        if not np.isfinite(new.x).all():
            raise MapError("the state holds NaN or infinity")
        if self._check is not None:
            if new.is_finite:
                self._check.take(new.image)
            else:  # the search itself has succeeded
                self._check = None
        elif not new.is_finite:
            if iteration is None or not iteration.back_off():
                raise MapError(f"the map returned NaN or infinity in evaluation {self._evaluations + 1}")
        elif iteration is None:
            self._iteration, self._scale = self._begin(new), new.size
            self._judge(self._iteration)
        else:
            before = iteration.point
            iteration.take(new)
            if iteration.found_noise > self._noise:  # what was learnt of J is spoilt
                self._noise = iteration.found_noise
                self._iteration = self._begin(before._replace(noise=self._noise))
            elif iteration.point is not before:
                self._judge(iteration)
            elif iteration.has_stalled:
                self._status = Status.STALLED
        self._evaluations += 1

    def _judge(self, iteration: Iteration) -> None:
        """Record a step. Once the residual is mostly noise, the steps shrink as 2/k, which averages that noise."""
        norm = max(float(np.abs(iteration.point.residual).max()), _LEAST_RESIDUAL * self._noise)
        self._history.append(norm)
        earlier, last = self._history[: -iteration.patience], self._history[-iteration.patience :]
        stalled = min(last) > 0.99 * min(earlier, default=math.inf)
        self._status = Status(int(status_code(norm, self._tol, divergence_ceiling(self._history[0]), stalled)))
        if iteration.point.is_mostly_noise:
            self._steps_at_the_noise += 1
            iteration.share = 2 / (1 + self._steps_at_the_noise)
            if self._steps_at_the_noise == 1:  # noise hides what the moves would show of J
                iteration.measure_again()
        if self._status == Status.STEP_LIMIT and self._steps_at_the_noise > _STEPS_AT_THE_NOISE:
            self._status = Status.NOISE_LIMIT
        if self._status in (Status.CONVERGED, Status.NOISE_LIMIT) and (model := iteration.secant_model()) is not None:
            # The residual bounds any noise that has gone unnoticed.
            point = iteration.point.with_error(float(np.linalg.norm(iteration.point.residual)))
            self._check = ProbesForStability(point, model, _MOST_PROBES, blind=len(model) < 5)

    def _next_x(self) -> np.ndarray:
        iteration, check = self._iteration, self._check
        assert iteration is not None
        if self._status == Status.STEP_LIMIT and len(self._history) <= self._max_steps:
            return iteration.next_x()
        if check is not None:
            if (probe := check.next_x()) is not None:
                return probe
            self._eigenvalue, self._check = check.rightmost()[0], None
        self._done = True
        return iteration.point.x

    def __repr__(self) -> str:
        if self._iteration is None:
            return "Mixer, not yet started"
        if self._done:
            return f"Mixer, done\n{self.result!r}"
        return f"Mixer, running: residual {self._history[-1]:.1e} after {self._evaluations} evaluations"


def checked_noise(noise: float) -> float:
    if not isinstance(noise, numbers.Real) or not 0 <= noise < math.inf:
        raise InputError(f"noise must be a finite number that is not negative, not {noise!r}")
    return float(noise)
