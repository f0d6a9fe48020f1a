"""Differences of the map at one point, in the directions where the estimate of its Jacobian matters most."""

import abc

import numpy as np

from ..stability.basis import random_rows
from .points import Point
from .secants import SecantModel

_FORCING = 0.01  # the part of the residual that a Newton step may leave unexplained
_ACCURACY = 0.02  # of the rightmost eigenvalue, as a part of its distance from Re j = 1
_BLIND_PROBES = 5
_SMOOTH = 0.01  # a second difference that changes by less is due to a change of the map since f(x) was taken
_LONGER = 4.0  # a second difference grows by the square of this if it is due to curvature, and not at all if to noise
_ZERO = 1e-3  # the model has such eigenvalues wherever it knows nothing


class Probes(abc.ABC):
    """Teaches the model J v = [f(x + h v) − f(x)] / h at `point`, or where h is long, the central difference.

    A subclass chooses v. Where the residual says little, because it is zero or may be mostly noise, the first few are
    `blind`: they follow the Arnoldi process, which brings out the largest eigenvalues. The probe whose count is `gauge`
    is central in any case. It may show that f has more noise than was stated, and `point` then has that noise.
    """

    def __init__(self, point: Point, model: SecantModel, limit: int, blind: bool, gauge: int | None = None) -> None:
        self.point, self.model, self.limit, self.blind, self.gauge = point, model, limit, blind, gauge
        self.count, self.offset = 0, np.zeros_like(point.x)  # h v
        self.ahead: np.ndarray | None = None  # the first value of a central difference
        self.suspected: Point | None = None  # with a noise that a longer difference is to tell from curvature
        self.shorter = point.image  # f(x + h v) + f(x − h v) of the difference that has raised the suspicion

    @abc.abstractmethod
    def wanted(self) -> tuple[np.ndarray, float]:
        """Return coordinates whose image must be known, and the length of their unmeasured part that can be borne."""

    def next_x(self) -> np.ndarray | None:
        """Return where to evaluate the map, or None if no more probes are needed."""
        point, model = self.point, self.model
        if self.ahead is not None:
            return point.x - self.offset
        if self.suspected is not None:
            return point.x + self.offset
        if not len(model):
            model.coordinates(point.residual if point.residual.any() else random_direction(point.x))
        wanted, bearable = self.wanted()
        bearable += 2 * point.error / point.difference_step * float(np.linalg.norm(wanted))  # the error of a difference
        if self.blind and self.count < _BLIND_PROBES:
            wanted, bearable = model.matrix @ model.measured[-1] if len(model.measured) else wanted, 0
        length = np.linalg.norm(unknown := model.unmeasured(wanted))
        if self.count >= self.limit or length <= bearable + 1e-9 * np.linalg.norm(wanted):
            return None
        self.offset = point.difference_step / length * unknown @ model.basis
        return point.x + self.offset

    def take(self, image: np.ndarray) -> None:
        """Take f at the x that was asked for. If the user's loop has symmetrised that x, it counts as a part of f."""
        if self.ahead is not None and self.suspected is not None:
            change = np.linalg.norm(self.ahead + image - self.shorter) / 2
            if _SMOOTH < change / self.suspected.error < _LONGER:
                self.point = self.suspected
            self.suspected = None
        elif self.ahead is not None:
            self.model.learn(2 * self.offset, self.ahead - image)
            if (gauged := self.point.gauged(self.ahead, image)) is not self.point:
                self.suspected, self.shorter, self.offset = gauged, self.ahead + image, _LONGER * self.offset
        elif self.point.needs_central_differences or self.count == self.gauge or self.suspected is not None:
            self.ahead = image
            return
        else:
            self.model.learn(self.offset, image - self.point.image)
        self.count, self.ahead = self.count + 1, None


class ProbesForAStep(Probes):
    """They measure J along the Newton step until that step is certain. On a new model this is the Arnoldi process."""

    def wanted(self) -> tuple[np.ndarray, float]:
        (residual,) = self.model.coordinates(self.point.residual)
        return self.model.newton_step(residual), _FORCING * float(np.linalg.norm(residual))


class ProbesForStability(Probes):
    """They measure J along the eigenvector of the model's rightmost eigenvalue, until that eigenvalue is certain.

    A search has already shown the model roughly where that vector lies, so a few probes do. An unstable direction in
    which the search has never moved is not found.
    """

    def rightmost(self) -> tuple[complex, np.ndarray]:
        values, vectors = np.linalg.eig(self.model.matrix)
        position = np.where(np.abs(values) > _ZERO, values.real, -np.inf).argmax()
        return complex(values[position]), vectors[:, position]

    def wanted(self) -> tuple[np.ndarray, float]:
        value, vector = self.rightmost()
        parts = (vector,) if np.iscomplexobj(self.point.x) else (vector.real, vector.imag)
        least_known = max(parts, key=lambda part: float(np.linalg.norm(self.model.unmeasured(part))))
        return least_known, _ACCURACY * abs(1 - value.real) / max(abs(value), _ZERO)


def random_direction(like: np.ndarray) -> np.ndarray:
    return random_rows(np.random.default_rng(0), 1, len(like), like.dtype)[0]
