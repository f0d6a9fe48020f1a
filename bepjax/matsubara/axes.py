"""Axes of Matsubara frequencies. An axis knows where a frequency lies, and how to shift, sum and resample values.

Every axis is symmetric about zero frequency, so it is bosonic if its size is odd and fermionic if it is even.
Methods that take values act on their last array axis.
"""

import operator
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import next_fast_len

from ..runtime import AnyArray, ArrayT, Scalar
from . import tails
from .indices import Frequencies, Index, bosonic, fermionic, take

_LARGEST_TAIL_PRODUCT = 200_000  # multiplications


@dataclass(frozen=True)
class Axis:
    """`size` successive frequencies. The zero-point model's axes have one point, which stands for every frequency."""

    size: int

    @classmethod
    def of(cls, values: AnyArray, along: int = -1) -> "Axis":
        return cls(values.shape[along])

    def __index__(self) -> int:
        return self.size

    @property
    def indices(self) -> np.ndarray:
        return np.arange(self.size) - self.size // 2

    def nu(self, beta: Scalar) -> Frequencies:
        """Return the frequencies of a fermionic axis."""
        return fermionic(self.indices, beta)

    def omega(self, beta: Scalar) -> Frequencies:
        """Return the frequencies of a bosonic axis."""
        return bosonic(self.indices, beta)

    def position(self, index: Index = 0) -> Index:
        """Return where Matsubara indices lie in an array; by default, where ω = 0 or ν = πT does."""
        return 0 * index if self.size == 1 else index + self.size // 2

    def take(self, values: Array, index: Index) -> Array:
        """Return the values at Matsubara indices that this axis holds."""
        return take(values, self.position(np.asarray(index, np.int32)))

    def holds(self, index: Index) -> Index:
        return (index >= -(self.size // 2)) & (index < self.size - self.size // 2)

    def widened(self, bosons: "Axis") -> "Axis":
        """Return the fermionic axis that holds ν and ν + ω for every point of `Plane(bosons, self)`."""
        return Axis(self.size + 2 * ((bosons.size // 2 + 1) // 2))

    @property
    def weights(self) -> np.ndarray:
        """The weights w with which Σ w h is the sum of h over all frequencies, if h decays as a power."""
        return tails.sum_weights(self.size)

    @property
    def centred_weights(self) -> np.ndarray:
        """The weights for the rows of a `Plane` with even m, and for those with odd m."""
        return np.array([self.weights, np.append(tails.sum_weights(self.size - 1), 0.0)])

    def sum(self, values: AnyArray, beta: Scalar) -> Array:
        """Return (1/β) Σ over all frequencies, the tail beyond the axis included."""
        return cast(Array, values @ self.weights / beta)

    def is_inside_the_tail(self, index: Index) -> Index:
        """Tell the frequencies that lie further in than those to which `weights` fits the tail."""
        return np.abs(index) < self.size // 2 - tails.fitted_by_a_sum(self.size)

    def resampled(self, values: AnyArray, powers: tuple[int, ...] = tails.POWERS, xp: ModuleType = jnp) -> Array:
        """Bring values from another axis to this one. Missing frequencies x get the fitted tail Σ_p a_p / x^p."""
        size = values.shape[-1]
        if self.size <= size:
            return middle(xp.asarray(values), self)
        fit, basis = tails.power_fit(size, self.size, powers)
        if values.size * self.size <= _LARGEST_TAIL_PRODUCT:  # one product, which needs no compiled code
            return xp.asarray(values) @ np.insert(fit.T @ basis, [(self.size - size) // 2], np.eye(size), axis=1)
        below, above = xp.split(xp.asarray(values) @ fit.T @ basis, 2, axis=-1)
        return xp.concatenate([below, values, above], axis=-1)

    def reading_at(self, indices: np.ndarray) -> np.ndarray:
        """Return the matrix that takes values on this axis to those at any indices, with the tail of `resampled`."""
        wide = Axis(max(self.size, 2 * int(np.abs(indices).max()) + 2 + self.size % 2))
        fit, basis = tails.power_fit(self.size, wide.size, tails.POWERS)
        tail = np.insert(basis, [(wide.size - self.size) // 2] * self.size, 0, axis=1)[:, wide.position(indices)]
        return fit.T @ tail + (self.indices[:, None] == indices)

    def shifted(self, values: Array, bosons: "Axis") -> Array:
        """Return values(ν + ω) over (ω, ν), with ν on this axis. It reshapes, which is faster than a gather."""
        rows, length, leading = bosons.size, bosons.size + self.size - 1, values.shape[:-1]
        repeated = jnp.tile(middle(values, length), rows + 1)
        return repeated[..., : rows * (length + 1)].reshape(*leading, rows, length + 1)[..., : self.size]

    def convolution(self, first: Array, second: Array) -> Array:
        """Return Σ_a first(−a) second(a + b) for b on this axis, by FFT. Both are zero beyond their own axes."""
        lengths = first.shape[-1], second.shape[-1]
        unwrapped = next_fast_len(max((sum(lengths) + self.size) // 2, *lengths), real=True)
        product = jnp.fft.ifft(jnp.fft.fft(first, unwrapped) * jnp.fft.fft(second, unwrapped))
        start = (sum(lengths) - 1 - self.size) // 2
        return product[..., start : start + self.size]


class Plane(NamedTuple):
    """The points (ω, ν) of a vertex. In each row ν is centred on −ω/2, so that ν and ν + ω are equally far out.

    For odd m that centre is itself a frequency, so the symmetry leaves the row's last column unused.
    """

    bosons: Axis
    fermions: Axis

    @classmethod
    def of(cls, rows: int, columns: int) -> "Plane":
        return cls(Axis(rows), Axis(columns))

    @property
    def shape(self) -> tuple[int, int]:
        return self.bosons.size, self.fermions.size

    @property
    def cube_shape(self) -> tuple[int, int, int]:
        """The shape of a vertex over (ω, ν, ν′)."""
        return *self.shape, self.fermions.size

    @property
    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices m, as a column, and k."""
        m = self.bosons.indices[:, None]
        return m, self.fermions.indices - m // 2

    @property
    def cube(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The indices (m, k, k′) of a vertex over (ω, ν, ν′), ready to broadcast."""
        m, k = self.indices
        return m[:, :, None], k[:, :, None], k[:, None, :]

    def slot(self, m: Index, k: Index) -> tuple[Index, Index, Index]:
        """Return the row and the column of (m, k), clipped to the plane, and whether the plane holds that point."""
        rows, columns = self.shape
        row, column = m + rows // 2, k + m // 2 + columns // 2
        inside = (row >= 0) & (row < rows) & (column >= 0) & (column < columns - m % 2)
        return np.clip(row, 0, rows - 1), np.clip(column, 0, columns - 1), inside

    def flat_position(self, m: Index, *legs: Index) -> tuple[Index, Index]:
        """Return where (m, k) or (m, k, k′) lies in a flattened vertex, and whether the vertex holds that point."""
        position, inside = self.slot(m, 0)[0], True
        for _, column, held in (self.slot(m, k) for k in legs):
            position, inside = position * self.fermions.size + column, inside & held
        return np.asarray(position, np.int32), inside

    @property
    def in_use(self) -> np.ndarray:
        return self.slot(*self.indices)[2]

    @property
    def cube_in_use(self) -> np.ndarray:
        return self.in_use[:, :, None] & self.in_use[:, None, :]


def lowest(values: ArrayT) -> ArrayT:
    """Return the values at ω = 0, or at ν = πT."""
    return cast(ArrayT, values[..., Axis.of(values).position()])


def positive(values: ArrayT) -> ArrayT:
    """Return the values at ω ≥ 0, or at ν > 0."""
    return cast(ArrayT, values[..., Axis.of(values).position() :])


def index_mesh(vertex: AnyArray) -> tuple[np.ndarray, ...]:
    """Return the Matsubara indices of an array over (channel, frequencies…), ready to broadcast."""
    return np.ix_(*(Axis(size).indices for size in vertex.shape[1:]))


def at_indices(values: AnyArray, index: Index, powers: tuple[int, ...] = tails.POWERS) -> Array:
    """Return the values at any Matsubara indices. Beyond their axis they follow the fitted tail."""
    size, reach = values.shape[-1], int(np.max(np.abs(index), initial=0)) + 1
    wide = Axis(max(size, 2 * reach + size % 2))
    return wide.resampled(values, powers)[..., wide.position(np.asarray(index))]


def middle(values: ArrayT, *axes: Axis | int) -> ArrayT:
    """Cut the last array axes down to these frequency axes."""
    sizes = [operator.index(axis) for axis in axes]
    margins = [(length - size) // 2 for length, size in zip(values.shape[-len(sizes) :], sizes, strict=True)]
    cuts: Index = (..., *(slice(margin, margin + size) for margin, size in zip(margins, sizes, strict=True)))
    return cast(ArrayT, values[cuts])


def pad_to(values: Array, *axes: Axis | int) -> Array:
    """Pad the last array axes with zeros up to these frequency axes: the inverse of `middle`."""
    lengths = values.shape[-len(axes) :]
    margins = [(operator.index(axis) - length) // 2 for length, axis in zip(lengths, axes, strict=True)]
    return jnp.pad(values, [(0, 0)] * (values.ndim - len(axes)) + [(margin, margin) for margin in margins])


def cut_or_padded(values: Array, sizes: tuple[int, ...]) -> Array:
    """Bring the last array axes to these sizes, with zeros at the frequencies that are missing."""
    return pad_to(middle(values, *np.minimum(sizes, values.shape[-len(sizes) :])), *sizes)


def whole_axis(values: np.ndarray, position: int = 0, *, bosonic: bool = False) -> np.ndarray:
    """Add the negative frequencies of one axis, from X(−ω, −ν, …) = X(ω, ν, …)*. Later axes must be whole."""
    mirrored = np.flip(values, axis=tuple(range(position, values.ndim))).conj()
    return np.concatenate([np.delete(mirrored, -1, axis=position) if bosonic else mirrored, values], axis=position)
