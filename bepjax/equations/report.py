"""How a state is put into plain numbers and text."""

import dataclasses
from typing import Any, ClassVar

from jax import Array

from ..checks import InputError

Observables = dict[str, Array]


@dataclasses.dataclass(frozen=True)
class Report:
    """The default gives every observable that is one number."""

    equations: Any

    # The headings of a sweep's table, and the key of `summary` under each.
    columns: ClassVar[dict[str, str]] = {}

    def summary(self, state: Any, observables: Observables) -> dict[str, Any]:
        """The main results as plain numbers."""
        return {name: value.item() for name, value in observables.items() if value.ndim == 0}

    def describe(self, summary: dict[str, Any]) -> list[str]:
        """The summary as lines of text."""
        return [", ".join(f"{name} = {pretty(value)}" for name, value in summary.items())]

    def lowest_frequency_values(self, state: Any, omega: int = 0) -> dict[str, Any]:
        """Σ_H, and Σ̃, W̃ and λ at ω = 0 and ν = πT. In MBE also M at ν = ν′ = πT and the bosonic index `omega`."""
        raise InputError("this model has no Σ, W and λ")


def pretty(value: complex) -> str:
    """Six decimals, without a part that rounds to zero."""
    real, imag = round(value.real, 6) + 0.0, round(value.imag, 6) + 0.0
    if imag == 0:
        return f"{real:.6f}"
    return f"{imag:+.6f}i" if real == 0 else f"{real:.6f}{imag:+.6f}i"
