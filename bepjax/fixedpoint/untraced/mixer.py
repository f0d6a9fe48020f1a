"""The methods as one line in a loop that the user keeps."""

import contextlib
import math
import numbers
from collections.abc import Callable, Iterator
from typing import cast

import equinox as eqx
import jax
import numpy as np

from ...runtime import InputError, MapError, PyTree
from ..loop import progress_bar
from ..methods import Method, Newton, checked_search
from ..result import Result, Status
from ..steps.trust import FLOW_STEPS
from ..tolerance import precision_of
from .course import Course, Settings
from .iterations import iteration_for
from .states import Form, as_arrays, evaluated, require_not_overwritten


class MixerResult(Result):
    """A Result with the rightmost `eigenvalue` of the Jacobian at the solution, or None if that was not measured.

    `noise` is the one that was stated, or a larger one that the evaluations have shown.
    """

    eigenvalue: complex | None = eqx.field(static=True)
    noise: float = eqx.field(static=True)
    has_ended: bool = eqx.field(static=True)
    has_used_damping: bool = eqx.field(static=True)

    @property
    def unstable(self) -> bool | None:
        """Whether that eigenvalue has Re j > 1, so that any damped iteration would leave this solution."""
        return None if self.eigenvalue is None else self.eigenvalue.real > 1

    @property
    def message(self) -> str:
        if self.status == Status.STEP_LIMIT and not self.has_ended:
            return "the search has not ended; this is its last good state"
        return ". ".join([self.status.message, *self._remarks()])

    def outcome(self) -> str:
        return "\n".join([super().outcome(), *(self._remarks() if self.converged else [])])

    def _remarks(self) -> list[str]:
        if self.has_used_damping and self.converged and not self.unstable:
            return ["Newton's method stalled near the start, and this is the solution to which damping leads"]
        if self.eigenvalue is None or not self.unstable:
            return []
        j = self.eigenvalue if self.eigenvalue.imag else self.eigenvalue.real
        return [f"This solution is unstable: its Jacobian has the eigenvalue {j:.4g}, so damping would leave it"]


class Mixer:
    """Replaces the mixing line of your own loop. The map may be any code, and may call other programs.

    method: Newton() by default, which falls back on damping where it stalls.
    tol: on max |f(x) − x|. The default is relative to the state: at most 1e-8 of its largest entry.
    noise: the standard deviation of each entry of f(x), if it has one, as from Monte Carlo.
    max_steps: the method's own limit by default, or for Newton() 1000.
    holomorphic: as in `solve`.

    `next(x, f(x))` returns the next x, until the mixer is `done`. If it has converged, the last x is the solution.
    `result` has the state so far and how the search has ended. A mixer can be pickled between any two calls. Given
    the values of another map, it starts again.

    >>> mixer, x = bj.fixedpoint.Mixer(bj.Stabilized()), 0.9
    >>> while not mixer.done:
    ...     x = mixer.next(x, x**2)
    >>> print(f"{x:.4f}", mixer.result.message)
    1.0000 converged. This solution is unstable: its Jacobian has the eigenvalue 2, so damping would leave it
    """

    def __init__(
        self,
        method: Method | None = None,
        tol: float | None = None,
        noise: float = 0.0,
        *,
        max_steps: int | None = None,
        holomorphic: bool = False,
    ) -> None:
        method = Newton() if method is None else method
        max_steps = FLOW_STEPS if max_steps is None and isinstance(method, Newton) else max_steps
        limit = checked_search(method, 1.0 if tol is None else tol, max_steps).max_steps
        self._settings = Settings(iteration_for(method), tol, checked_noise(noise), limit)
        self._holomorphic = holomorphic
        self._form: Form | None = None
        self._course: Course | None = None

    @property
    def done(self) -> bool:
        """Whether the search has ended, for whatever reason. `result.converged` tells whether it has succeeded."""
        return self._course is not None and self._course.is_done

    @property
    def result(self) -> MixerResult:
        if (course := self._course) is None or self._form is None:
            raise InputError("the mixer has no result yet, since it has not been given a value of the map")
        counts = course.status.value, len(course.history) - 1, course.evaluations
        code, steps, evaluations, residual, history = jax.device_put(
            [np.asarray(each) for each in (*counts, course.history[-1], course.history)]
        )
        point, damped = course.iteration.point, course.iteration.has_used_damping
        outcome = self._form.state(point.x), code, residual, steps, evaluations, history
        return MixerResult(*outcome, course.eigenvalue, max(course.noise, point.noise), self.done, damped)

    def next(self, x: PyTree, image: PyTree) -> PyTree:
        """Take `image` = f(x), and return the x at which f is to be evaluated next.

        A MapError leaves the mixer as it was, so the evaluation can be repeated.
        """
        form, course = self._form, self._course
        with self._keeping_the_last_good_state():
            if form is None or course is None or course.is_done or not (form.holds(x) and form.holds(image)):
                form = Form.of(x, image, self._holomorphic)
            vectors, precision = (
                (form.vector(x), form.vector(image, is_image=True)),
                precision_of(as_arrays((x, image))),
            )
            if course is None or len(vectors[0]) != len(course.proposed):
                course = None
            require_not_overwritten(x, image, course and form.state(course.proposed))
            if not np.isfinite(vectors[0]).all():
                raise MapError("the state holds NaN or infinity")
            if course is None or (course.is_done and not course.has_ended_at(*vectors)):
                self._form, self._course = (
                    form,
                    (course := Course(self._settings, form.flattening, *vectors, precision)),
                )
            elif not course.is_done:
                course.take(*vectors, precision)
        return form.state(course.proposed)

    def run(self, f: Callable[[PyTree], PyTree], x: PyTree, progress: bool | None = None) -> MixerResult:
        """Run the loop from x, until the mixer is done. A step at which f raises a mathematical error is taken back."""
        with progress_bar(progress, unit="evaluation") as bar:
            while not self.done:
                with self._keeping_the_last_good_state():
                    try:
                        image = evaluated(f, x)
                    except MapError as error:
                        is_outside_the_domain = isinstance(error.__cause__, ArithmeticError | ValueError)
                        if not (is_outside_the_domain and self._course and self._course.step_back()):
                            raise
                        x = cast(Form, self._form).state(self._course.proposed)
                        continue
                x = self.next(x, image)
                bar.set_postfix_str(f"residual {cast(Course, self._course).history[-1]:.1e}", refresh=False)
                bar.update()
        return self.result

    @contextlib.contextmanager
    def _keeping_the_last_good_state(self) -> Iterator[None]:
        try:
            yield
        except MapError as error:
            if self._course is not None:
                error.result = self.result
                error.args = (f"{error}; the last good state is kept in the `result` of this error",)
            raise

    def __repr__(self) -> str:
        if (course := self._course) is None:
            return "Mixer, not yet started"
        if course.is_done:
            return f"Mixer, done\n{self.result!r}"
        return f"Mixer, running: residual {course.history[-1]:.1e} after {course.evaluations} evaluations"


def checked_noise(noise: float) -> float:
    if not isinstance(noise, numbers.Real) or not 0 <= noise < math.inf:
        raise InputError(f"noise must be a finite number that is not negative, not {noise!r}")
    return float(noise)
