"""The zero-point model: one frequency, so every quantity is a complex number."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...matsubara.indices import Index
from ...runtime import InputError, Scalar, is_traced, parameter
from ..base import Stored
from .solved import SolvedModel


class ZeroPoint(SolvedModel):
    """The paper's toy model with a single frequency: S = −δμ (n↑ + n↓) + U n↑n↓.

    dmu: a real one is Re δμ, with Im δμ = π; a complex one is δμ itself.

    It has the methods of `HubbardAtom`, whose frequency arguments give only the shape. In them D = δμ².

    >>> complex(bj.ZeroPoint(U=3.0, dmu=2j).sigma(0))
    -1.5j
    """

    closed_form = True
    has_box: ClassVar[bool] = False

    def __init__(self, U: ArrayLike, dmu: ArrayLike = 0.0) -> None:
        self.U = parameter("U", U)
        self.dmu = self._checked("dmu", dmu)
        self.beta = parameter("beta", 1.0)

    def _checked(self, name: str, value: ArrayLike) -> Array:
        if name == "beta":
            raise InputError("the zero-point model has no beta; its temperature is Im dmu / π")
        if name != "dmu":
            return parameter(name, value)
        dmu = parameter(name, value, np.complex128)
        if not jnp.iscomplexobj(value):
            return dmu + 1j * (self.dmu.imag if hasattr(self, "dmu") else np.pi)
        if not is_traced(dmu) and dmu == 0:
            raise InputError("dmu = 0j makes G₀ of the zero-point model infinite")
        return dmu

    def continued(self, name: str, value: Scalar) -> Self:
        return super().continued(name, value + 1j * self.dmu.imag if name == "dmu" else value)

    @classmethod
    def from_stored(cls, stored: Stored) -> Self:
        return cls(stored["U"], stored["dmu"])

    @classmethod
    def from_flags(cls, **flags: Any) -> Self:
        if flags.pop("beta", 1) != 1:
            raise InputError("the zero-point model has no beta; give a complex --dmu, such as 0+2j, to change Im δμ")
        return cls(**flags)

    @property
    def density(self) -> Array:
        """The sum over G, which has one term: δμ / (D − U)."""
        return self.G(0)

    @property
    def double_occupancy(self) -> Array:
        """1 / (D − U)"""
        return 1 / (self.dmu**2 - self.U)

    def is_singular(self) -> bool:
        return abs(complex(self.dmu) ** 2 - float(self.U)) < 1e-2

    def G0_inverse(self, k: Index) -> Array:
        return jnp.broadcast_to(self.dmu, np.shape(k))

    def sigma_hartree(self) -> Array:
        """Return zero, since this model's Σ is not split."""
        return jnp.zeros(())

    def sigma(self, k: Index) -> Array:
        return self.U / self.G0_inverse(k)

    def W_tilde(self, m: Index) -> Array:
        U, D = self.U, self.dmu**2
        return _spread([-(U**2) * (U + D) / (D - U) ** 2, U**2 / (U - D), -2 * U**2 / (U - D)], m)

    def hedin(self, m: Index, k: Index) -> Array:
        U, D = self.U, self.dmu**2
        magnetic = (D - U) ** 2 / (D * (D - 2 * U))
        return _spread([(D - U) ** 2 * (D + U) / (D * (2 * U**2 - U * D + D**2)), magnetic, magnetic], m, k)

    def _particle_hole_F(self, m: Index, k: Index, q: Index) -> Array:
        magnetic = self.U * (1 - self.U / self.dmu**2) ** 2
        return _spread([-magnetic, magnetic], m, k, q)


def _spread(values: list[Array], *indices: Index) -> Array:
    shape = np.broadcast_shapes(*(np.shape(index) for index in indices))
    return jnp.stack([jnp.broadcast_to(value, shape) for value in values])
