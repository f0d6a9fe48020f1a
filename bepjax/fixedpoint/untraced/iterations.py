"""The four methods on vectors, turned inside out: each is told the map's value, and says where to evaluate it next."""

import abc
import collections
import functools
import sys
from collections.abc import Callable

import numpy as np

from ...runtime import InputError
from ..loop import divergence_ceiling
from ..methods import Anderson, Damped, Method, Newton, Stabilized
from ..stability.schur import Recipe, stabilizer
from ..steps.anderson import History
from ..steps.mixing import Mixing
from ..steps.newton import LINE_SEARCH_MEMORY, SHORTEST_STEP
from ..steps.trust import Damping, first_radius, next_radius
from .points import Point
from .probes import ProbesForAStep
from .secants import SecantModel

_MOST_PROBES = 400  # at one point
_MOST_ENTRIES = 10**8  # in the vectors of those probes
_LEAST_EIGENVALUE = 1e-3  # nonuniform mixing treats smaller ones as zero
_SPARE_DIRECTIONS = 30  # beyond those of two rounds of probes, before the model is shrunk
_REUSED_POINTS, _NEAR = 8, 1e-3  # the distance is relative to the size of the state
_ABOVE_ERRORS = 10.0  # a shorter difference, in units of the error of f(x), shows little of J
_LATE_GAUGE = 8  # the probe of the first round that gauges the noise
_NEWTONS_PATIENCE, _DAMPINGS_PATIENCE = 12, 250
_BETWEEN_TRIES, _TAKEOVER = 50, 0.1
_PLAIN_DAMPINGS = 0.5, 0.2
_TRUSTED = 0.5  # J̃ is probed again if it has mispredicted the next residual by this part of the present one


class Iteration(abc.ABC):
    """`point` is the present iterate. `share` scales the next move, and is halved after each one that is rejected.

    `found_noise` is zero, unless the evaluations have shown more noise than the point has.
    """

    patience = 60  # the most steps in which the least residual may fall by less than 1%
    has_used_damping = False  # in place of the method that was asked for

    def __init__(self, point: Point) -> None:
        self.share, self.found_noise, self.record, self.steps, self.record_step = 1.0, 0.0, np.inf, 0, 0
        self.move_to(point)

    def move_to(self, point: Point) -> None:
        self.point, self.steps = point, self.steps + 1
        if point.norm < 0.99 * self.record:
            self.record, self.record_step = point.norm, self.steps

    @abc.abstractmethod
    def next_x(self) -> np.ndarray:
        """Return where the map is to be evaluated next."""

    @abc.abstractmethod
    def take(self, new: Point) -> None:
        """Learn from that evaluation. If it is accepted as a step, it becomes the `point`."""

    def back_off(self) -> bool:
        """Reject an evaluation that is not finite, and tell whether the method has another to try."""
        return False

    def measure_again(self) -> None:  # noqa: B027
        """Measure J anew at the present point, if the method measures it at all."""

    @property
    def has_stalled(self) -> bool:
        return self.share < SHORTEST_STEP or self.steps - self.record_step >= self.patience

    def secant_model(self) -> SecantModel | None:
        """Return what is known of the Jacobian, or None if the method cannot hold an unstable solution anyway."""
        return None


class DampedIteration(Iteration):
    patience = sys.maxsize  # it may be on its way to another solution

    def __init__(self, point: Point, p: float) -> None:
        super().__init__(point)
        self.mixing = Mixing(np.asarray(p))

    def next_x(self) -> np.ndarray:
        return self.point.x + self.share * np.asarray(self.mixing(self.point.residual))

    def take(self, new: Point) -> None:
        self.move_to(new)


class FlowIteration(Iteration):
    """Damped steps whose p adapts."""

    def __init__(self, point: Point) -> None:
        super().__init__(point)
        self.damping = Damping()

    def next_x(self) -> np.ndarray:
        return self.point.x + self.damping.p * self.point.residual

    def take(self, new: Point) -> None:
        accepted, self.damping = self.damping.judged(self.point.residual, new.residual)
        if accepted:
            self.move_to(new)

    def back_off(self) -> bool:
        self.damping = Damping(self.damping.p / 10)
        return not self.has_stalled

    @property
    def has_stalled(self) -> bool:
        return bool(self.damping.has_stalled) or super().has_stalled


class AndersonIteration(Iteration):
    def __init__(self, point: Point, p: float, depth: int) -> None:
        super().__init__(point)
        self.p, self.history = p, History.empty(depth, point.x)

    def next_x(self) -> np.ndarray:
        return self.point.x + self.share * self.history.step(self.point.residual, self.p)

    def take(self, new: Point) -> None:
        accepted, history = self.history.judged(new.x - self.point.x, self.point.residual, new.residual)
        if not accepted or np.linalg.norm(new.residual - self.point.residual) > _ABOVE_ERRORS * new.error:
            self.history = history
        if accepted:
            self.move_to(new)

    def back_off(self) -> bool:
        was_extrapolated, self.history = self.history.dr[0].any(), History.empty(len(self.history.dx), self.point.x)
        return bool(was_extrapolated)

    def secant_model(self) -> SecantModel:
        model = SecantModel(len(self.point.x), self.point.x.dtype)
        for dx, dr in zip(self.history.dx[::-1], self.history.dr[::-1], strict=True):
            model.learn(dx, dx + dr)
        model.forget_what_was_measured()
        return model


class SecantIteration(Iteration):
    """Newton's method, or with a `recipe` the stabilized iteration, on a SecantModel.

    It probes J at the start. After that each move improves the model, and it probes again only where the model has
    mispredicted a move. No move is longer than `radius`, which follows how far the model has held.
    """

    def __init__(self, point: Point, recipe: Recipe | None, most_probes: int) -> None:
        super().__init__(point)
        self.recipe, self.model = recipe, SecantModel(len(point.x), point.x.dtype)
        self.most_probes = min(most_probes, max(_MOST_ENTRIES // len(point.x), 10))
        self.norms = [np.linalg.norm(point.residual)]
        self.radius, self.is_bounded = first_radius(point.x, point.residual), False
        self.last_points = collections.deque([point], maxlen=_REUSED_POINTS)
        self.measure_again(gauge=_LATE_GAUGE)

    def measure_again(self, gauge: int = 0) -> None:
        """Many probes, or a second round of them, may be due to noise. So one of them gauges it."""
        self.model.forget_what_was_measured()
        self.probes = ProbesForAStep(self.point, self.model, self.most_probes, self.point.noise > 0, gauge)
        self.is_probing = True

    def next_x(self) -> np.ndarray:
        if self.is_probing and (probe := self.probes.next_x()) is not None:
            return probe
        self.is_probing = False
        (residual,) = self.model.coordinates(self.point.residual)
        if self.recipe is None:
            step = self.model.newton_step(residual)
        else:
            factors = stabilizer(self.model.matrix, self.recipe)
            step = np.asarray(Mixing(np.asarray(factors.p), factors.columns.T, factors.rows)(residual))
        length = np.linalg.norm(step)
        self.is_bounded = bool(length > self.radius)
        return self.point.x + self.share * (self.radius / length if self.is_bounded else 1) * step @ self.model.basis

    def take(self, new: Point) -> None:
        """Accept a move that the model has predicted, or whose residual beats the largest of the last few."""
        if self.is_probing:
            self.probes.take(new.image)
            self.found_noise = self.probes.point.noise * (self.probes.point.noise > self.point.noise)
            return
        model, error, norm = self.model, self.point.error, np.linalg.norm(new.residual)
        dx, df = new.x - self.point.x, new.image - self.point.image
        moved, changed = model.coordinates(dx, df)
        misprediction = (np.linalg.norm(changed - model.matrix @ moved) - 3 * error) / (self.norms[-1] or error)
        was_predicted = misprediction < _TRUSTED
        if not was_predicted and norm >= max(self.norms):
            self.back_off()
            return
        length = float(np.linalg.norm(dx))
        if self.is_bounded or self.share < 1:
            self.radius = min(next_radius(length, misprediction), np.inf if norm < 0.999 * self.norms[-1] else length)
        model.learn(dx, df, weight=length**2 / (length**2 + (_ABOVE_ERRORS * error) ** 2))
        if len(model) > 2 * self.most_probes + _SPARE_DIRECTIONS:
            model.shrink(self.most_probes // 2 + 1)
        self.move_to(new)
        self.share, self.norms = 1.0, [*self.norms, norm][-LINE_SEARCH_MEMORY:]
        self.last_points.append(new)
        if not was_predicted:
            self.measure_again()

    def back_off(self) -> bool:
        """Probe J at the present point, or if that has been done, halve the move."""
        if self.is_probing:  # it has left the map's domain, so the model must do as it is
            self.is_probing = False
        elif self.probes.point is self.point:
            self.share /= 2
        else:
            self.measure_again()
        return not self.has_stalled

    def secant_model(self) -> SecantModel:
        """The last iterates lie so near the present one that they count as probes of it."""
        point, model = self.point, self.model
        model.forget_what_was_measured()
        for earlier in reversed(self.last_points):
            dx = earlier.x - point.x
            if _ABOVE_ERRORS**3 * point.error < np.linalg.norm(dx) < _NEAR * point.size and model.is_new(dx):
                model.learn(dx, earlier.image - point.image)
        return model


class NewtonIteration(Iteration):
    """Newton's method, and where that stalls, damping from the start, which passes any local minimum of the residual.

    The damping is first the adaptive one, and then plain, which can also jump over a pole. Newton's method takes over
    from time to time, and when the residual is far below the least at which it has stalled.
    """

    def __init__(self, point: Point, most_probes: int) -> None:
        super().__init__(point)
        self.dampings = [FlowIteration(point), *(DampedIteration(point, p) for p in _PLAIN_DAMPINGS)]
        for damping in self.dampings:
            damping.patience = _DAMPINGS_PATIENCE
        self.most_probes, self.best, self.ceiling = most_probes, point, divergence_ceiling(point.norm, point.x) / 100
        self.present: Iteration = self._newton_from(point)
        self.first_norm = point.norm

    def _newton_from(self, point: Point) -> Iteration:
        newton = SecantIteration(point, None, self.most_probes)
        newton.patience = _NEWTONS_PATIENCE
        return newton

    def next_x(self) -> np.ndarray:
        self.present.share = min(self.present.share, self.share)
        return self.present.next_x()

    def take(self, new: Point) -> None:
        before = self.present.point
        self.present.take(new)
        # Where Newton's method has strayed to a point that is worse than the start, curvature can pass for noise.
        has_strayed = bool(self.present.found_noise) and before.norm > self.first_norm
        self.found_noise = 0.0 if has_strayed else self.present.found_noise
        self._go_on(has_strayed or self.present.has_stalled, self.present.point is not before)

    def back_off(self) -> bool:
        self._go_on(not self.present.back_off(), False)
        return not self.has_stalled

    def _go_on(self, has_failed: bool, has_moved: bool) -> None:
        present = self.present
        if isinstance(present, SecantIteration):
            self.best = min(self.best, present.point, key=lambda point: point.norm)
            if has_failed and self.best.is_mostly_noise:
                self.dampings.clear()
        elif has_failed := has_failed or bool(present.point.norm > self.ceiling):
            self.dampings.pop(0)
        elif has_moved and (present.point.norm < _TAKEOVER * self.best.norm or present.steps % _BETWEEN_TRIES == 0):
            self.present = self._newton_from(present.point)
        if has_failed and self.dampings:
            self.present, self.has_used_damping = self.dampings[0], True
        self.point = self.best if self.has_stalled else self.present.point

    @property
    def has_stalled(self) -> bool:
        return not self.dampings

    def measure_again(self) -> None:
        self.present.measure_again()

    def secant_model(self) -> SecantModel:
        return self.present.secant_model() or SecantModel(len(self.point.x), self.point.x.dtype)


def iteration_for(method: Method) -> Callable[[Point], Iteration]:
    """Return what begins the method's iteration at a point."""
    match method:
        case Damped(p):
            return functools.partial(DampedIteration, p=p)
        case Anderson(p, depth):
            return functools.partial(AndersonIteration, p=p, depth=depth)
        case Newton():
            return functools.partial(NewtonIteration, most_probes=method.krylov or _MOST_PROBES)
        case Stabilized(dense=None | False, reduced=False):
            recipe = Recipe(method.c, method.mixing == "uniform", method.commuting, method.rotate, _LEAST_EIGENVALUE)
            return functools.partial(
                SecantIteration, recipe=recipe, most_probes=min(method.max_dimension, _MOST_PROBES)
            )
    raise InputError("dense=True and reduced=True need a map that JAX can trace")
