"""One search on a map that is not traced, from its start to its verdict."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...runtime import MapError
from ..flat import Flattening
from ..loop import divergence_ceiling, status_code
from ..result import Status
from ..tolerance import RelativeTolerance, tolerance_at
from .iterations import Iteration
from .points import Point
from .probes import ProbesForStability

_LEAST_RESIDUAL = 3.0  # in units of the noise; a smaller one can be chance
_STEPS_AT_THE_NOISE = 6
_MOST_PROBES = 12  # for the rightmost eigenvalue
_SAME = 6.0  # two values of one map at one point differ by less than this many times their error
_ELSEWHERE = 1e-3  # of the state's length; symmetrising or rounding moves x by less than this and its step
_SURPRISING = 10.0  # a probe that shows a larger |J v| may belong to another map


class Settings(NamedTuple):
    begin: Callable[[Point], Iteration]
    tol: float | None
    noise: float
    max_steps: int


class Course:
    """It is told f at each x that it has `proposed`: first for the steps, and then for the rightmost `eigenvalue`."""

    def __init__(
        self, settings: Settings, form: Flattening, x: np.ndarray, image: np.ndarray, precision: float
    ) -> None:
        start = Point(x, image, settings.noise).rounded_to(precision)
        if not start.is_finite:
            raise MapError("the map returned NaN or infinity at the start")
        self.settings, self.noise, self.scale, self.precision = settings, settings.noise, start.size, precision
        self.largest_start, self.ceiling = np.abs(x).max(), divergence_ceiling(start.norm, x)
        self.history: list[float] = []
        self.form, self.evaluations, self.is_done = form, 1, False
        self._begin_at(start)
        self._propose()

    def _begin_at(self, point: Point) -> None:
        self.iteration, self.steps_at_the_noise, self.must_confirm = self.settings.begin(point), 0, False
        self.check: ProbesForStability | None = None
        self.eigenvalue: complex | None = None
        self._judge()

    def has_ended_at(self, x: np.ndarray, image: np.ndarray) -> bool:
        """Tell whether this is the evaluation on which the verdict rests."""
        point = self.iteration.point
        return bool(np.linalg.norm([x - point.x, image - point.image]) <= _SAME * point.error)

    def take(self, x: np.ndarray, image: np.ndarray, precision: float) -> None:
        new, point = Point(x, image, self.noise, self.scale).rounded_to(precision), self.iteration.point
        if not new.is_finite:
            if self.step_back():
                return
            raise MapError(f"the map returned NaN or infinity in evaluation {self.evaluations + 1}")
        self.precision, step = precision, np.linalg.norm(self.proposed - point.x)
        is_elsewhere = np.linalg.norm(x - self.proposed) > 2 * step + _ELSEWHERE * point.size + _SAME * point.error
        if is_elsewhere or (self.must_confirm and self.check is None and not self.has_ended_at(x, image)):
            self._begin_at(new)
        elif self.check is not None:
            self.must_confirm |= bool(np.linalg.norm(image - point.image) > _SURPRISING * step)
            self.check.take(image)
        elif self.must_confirm:
            self.must_confirm = False
        else:
            self._step(new)
        self.evaluations += 1
        self._propose()

    def step_back(self) -> bool:
        """Give up the proposed x, at which the map has failed. Tell whether there is a way to go on."""
        if self.check is not None:  # the search itself has succeeded
            self.check = None
        elif self.must_confirm or not self.iteration.back_off():
            self._record_a_move()
            return False
        self._record_a_move()
        self.evaluations += 1
        self._propose()
        return True

    def _step(self, new: Point) -> None:
        iteration, before = self.iteration, self.iteration.point
        iteration.take(new)
        if iteration.found_noise:  # what was learnt of J is spoilt
            self.noise = iteration.found_noise
            self._begin_at(before._replace(noise=self.noise))
        elif not self._record_a_move() and iteration.has_stalled:
            self.status = Status.STALLED

    def _record_a_move(self) -> bool:
        if has_moved := self.iteration.point is not self.judged:
            self._judge()
        return has_moved

    def _judge(self) -> None:
        """Record a step. Once the residual is mostly noise, the steps shrink as 2/k, which averages that noise."""
        iteration, point = self.iteration, self.iteration.point
        self.judged = point
        self.history.append(
            norm := max(float(self.form.magnitudes(point.residual).max()), _LEAST_RESIDUAL * point.noise)
        )
        tol = tolerance_at(self.settings.tol or RelativeTolerance(self.largest_start, self.precision), point.x)
        self.status = Status(int(status_code(norm, tol, self.ceiling, iteration.has_stalled)))
        if point.is_mostly_noise:
            self.steps_at_the_noise += 1
            iteration.share = 2 / (1 + self.steps_at_the_noise)
            if self.steps_at_the_noise == 1:  # noise hides what the moves would show of J
                iteration.measure_again()
        if self.status == Status.STEP_LIMIT and self.steps_at_the_noise > _STEPS_AT_THE_NOISE:
            self.status = Status.NOISE_LIMIT
        if self.status in (Status.CONVERGED, Status.NOISE_LIMIT) and (model := iteration.secant_model()) is not None:
            # The residual bounds any noise that has gone unnoticed.
            point = point.with_error(float(np.linalg.norm(point.residual)))
            self.check = ProbesForStability(point, model, _MOST_PROBES, blind=len(model) < 5)

    def _propose(self) -> None:
        proposed = None
        if self.status == Status.STEP_LIMIT and len(self.history) <= self.settings.max_steps:
            proposed = self.iteration.next_x()
        elif self.check is not None and (proposed := self.check.next_x()) is None:
            self.eigenvalue, self.check = self.check.rightmost()[0], None
        self.is_done = proposed is None and not self.must_confirm
        self.proposed = self.iteration.point.x if proposed is None else proposed
