"""One site's results at the lowest frequencies."""

from typing import Any, ClassVar

from ..report import Observables, Report, pretty
from .observables import at_lowest_frequencies
from .state import State


class LocalReport(Report):
    columns: ClassVar[dict[str, str]] = {"Σ̃(πT)": "sigma", "⟨n↑n↓⟩": "double_occupancy"}

    def lowest_frequency_values(self, state: State, omega: int = 0) -> dict[str, Any]:
        hedin = self.equations.vertex.hedin if state.hedin is None else state.hedin
        return at_lowest_frequencies(state.sigma_hartree, state.sigma, state.W_tilde, hedin, state.M, omega)

    def summary(self, state: State, observables: Observables) -> dict[str, Any]:
        """Each quantity at ω = 0 and ν = πT."""
        occupancies = {name: observables[name].item() for name in ("density", "double_occupancy", "dmu")}
        return self.lowest_frequency_values(state) | occupancies

    def describe(self, summary: dict[str, Any]) -> list[str]:
        return [
            f"Σ_H = {pretty(summary['sigma_hartree'])}, Σ̃(πT) = {pretty(summary['sigma'])}",
            "W̃(0):      " + ", ".join(f"{r} {pretty(value)}" for r, value in summary["W_tilde"].items()),
            "λ(0, πT):  " + ", ".join(f"{r} {pretty(value)}" for r, value in summary["hedin"].items()),
            f"n = {pretty(summary['density'])}, ⟨n↑n↓⟩ = {pretty(summary['double_occupancy'])}",
        ]


class ReportAtDensity(LocalReport):
    columns = LocalReport.columns | {"δμ": "dmu"}

    def describe(self, summary: dict[str, Any]) -> list[str]:
        return [*super().describe(summary), f"δμ = {summary['dmu']:.6f}"]
