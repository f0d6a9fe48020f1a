"""An evaluation of a map that JAX cannot trace, with its error and the step of a difference."""

from typing import NamedTuple

import numpy as np

from ..tolerance import DOUBLE

_ROUNDING = 1e-14  # relative; a long calculation loses a few digits
_SPOILT = 0.01  # an error of this part of a difference's step is worth a longer step


class Point(NamedTuple):
    x: np.ndarray
    image: np.ndarray  # f(x)
    noise: float  # the standard deviation of each entry of f(x)
    scale: float = 0.0  # the least `size`, which keeps differences finite at a solution x = 0

    def rounded_to(self, precision: float) -> "Point":
        """Count the rounding of less than double precision as noise."""
        rounding = precision * np.sqrt(np.mean(np.abs(self.image) ** 2)) if precision > DOUBLE else 0.0
        return self._replace(noise=max(self.noise, float(rounding)))

    @property
    def residual(self) -> np.ndarray:
        return self.image - self.x

    @property
    def norm(self) -> float:
        return float(np.abs(self.residual).max())

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.image).all())

    @property
    def is_mostly_noise(self) -> bool:
        """Whether the residual is like the difference of two noises: that of f(x), and that which x has inherited."""
        sizes, spread = np.abs(self.residual), np.sqrt(2) * self.noise
        largest_of_so_many = 1 + np.sqrt(2 * np.log(2 * len(sizes)))
        return bool(np.sqrt(np.mean(sizes**2)) < 1.5 * spread and sizes.max() < largest_of_so_many * spread)

    @property
    def size(self) -> float:
        """The length of the state, which is the only scale that is known."""
        return max(float(np.linalg.norm(self.x)), float(np.linalg.norm(self.image)), self.scale) or 1.0

    @property
    def error(self) -> float:
        """The length of the error of f(x), from noise and rounding."""
        return self.noise * np.sqrt(len(self.x)) + _ROUNDING * self.size

    @property
    def difference_step(self) -> float:
        """h = √(error · size), where a difference errs as much by error / h as by curvature, h / size."""
        return float(np.sqrt(self.error * self.size))

    @property
    def needs_central_differences(self) -> bool:
        """Whether h is so long that the curvature would spoil a one-sided difference."""
        return self.difference_step > 1e-3 * self.size

    def with_error(self, error: float) -> "Point":
        return self._replace(noise=max(self.noise, error / len(self.x) ** 0.5))

    def gauged(self, ahead: np.ndarray, behind: np.ndarray) -> "Point":
        """Return the point with the noise that f(x + h v) and f(x − h v) show, if that is far more than was assumed.

        Their second difference is of the order of `error` for a smooth f, and √6 times the error if f has noise.
        """
        error = float(np.linalg.norm(ahead + behind - 2 * self.image)) / 6**0.5
        return self.with_error(error) if error > max(_SPOILT * self.difference_step, 30 * self.error) else self
