"""A solution's main results as plain numbers, and as lines of text."""

from typing import Any, cast

import numpy as np

from ..brillouin.interpolation import causal, peak_of, static_susceptibility
from ..brillouin.zone import Zone, in_pi
from ..matsubara.axes import lowest
from ..matsubara.channels import CHANNELS
from ..models.base import Model
from ..models.lattices.base import LatticeModel
from ..problems.problem import Problem
from .cells.observables import is_of_a_cell
from .cells.summary import cell_lines, cell_numbers
from .observables import Observables, lowest_frequency_values
from .spectroscopy.special_points import node_and_antinode

FERMI_POINTS = {"sigma_antinode": (np.pi, 0.0), "sigma_node": (np.pi / 2, np.pi / 2)}


def main_numbers(model: Model, observables: Observables) -> dict[str, Any]:
    """Return each quantity at ω = 0 and ν = πT. Equations without a view give every observable that is one number."""
    if "self_energy" not in observables:
        return {name: value.item() for name, value in observables.items() if value.ndim == 0}
    if is_of_a_cell(observables):
        return cell_numbers(cast(LatticeModel, model).zone, observables)
    names = "density", "double_occupancy", "dmu", "energy", "correlation_length", "free_energy", "entropy", "z"
    values = lowest_frequency_values(observables, complex(model.U))
    values |= {name: observables[name].item() for name in names if name in observables}
    return values | _at_special_momenta(model.zone, observables) if isinstance(model, LatticeModel) else values


def _at_special_momenta(zone: Zone, observables: Observables) -> dict[str, Any]:
    """Return the largest static χ_m, and on a square lattice χ_m(π, π) and Σ̃(πT) at the node and the antinode."""
    sigma = lowest(np.asarray(observables["self_energy"])) - complex(observables["sigma_hartree"])
    chi = lowest(np.asarray(observables["susceptibility"]))[1].real
    values: dict[str, Any] = {}
    if zone.geometry.is_square:
        values |= {name: complex(zone.at_momentum(sigma, k)) for name, k in FERMI_POINTS.items()}
        values["chi_m_pi_pi"] = float(static_susceptibility(zone, chi, zone.geometry.reduced((np.pi, np.pi))))
    peak, q = peak_of(zone, chi) if np.isfinite(chi).all() else (np.nan, zone.k[0])
    return values | {"chi_m_max": peak, "q_max": q.tolist()}


def on_the_fermi_surface(lattice: LatticeModel, observables: Observables) -> dict[str, Any]:
    """Return the momenta of the true node and antinode, where those exist, and Σ̃(πT) at each."""
    if lattice.is_cell:
        return {}
    sigma = lowest(np.asarray(observables["self_energy"]))
    values: dict[str, Any] = {}
    for name, k in node_and_antinode(lattice, sigma.real - float(observables["dmu"])).items():
        found = complex(causal(lattice.zone, sigma, k) - observables["sigma_hartree"].item())
        values |= {f"k_fermi_{name}": k.tolist(), f"sigma_fermi_{name}": found}
    return values


def fermi_lines(values: dict[str, Any]) -> list[str]:
    """Write the result of `on_the_fermi_surface`, unless its points are those of half filling."""
    points = [
        f"{name} {pretty(values[f'sigma_fermi_{name}'])} at {in_pi(values[f'k_fermi_{name}'])}"
        for name, usual in zip(("antinode", "node"), FERMI_POINTS.values(), strict=True)
        if not np.allclose(values.get(f"k_fermi_{name}", usual), usual, atol=1e-3)
    ]
    return ["Σ̃(πT) on the Fermi surface: " + ", ".join(points)] if points else []


def laws(problem: Problem, observables: Observables) -> dict[str, Any]:
    """Return how far a lattice is from the sum rules, and for a dual scheme the source of its density.

    Each of c, m and s is T Σ_ω ⟨χ_r⟩ less its exact value at the solution's n and ⟨n↑n↓⟩. "hartree" is Σ_H − U (n − ½).
    """
    missed = dict(zip(CHANNELS, np.asarray(observables["sum_rules"]).tolist(), strict=False))
    if not is_of_a_cell(observables):
        expected = float(problem.model.U) * (float(observables["density"]) - 0.5)
        missed["hartree"] = observables["sigma_hartree"].item().real - expected
    found: dict[str, Any] = {"sum_rules": missed}
    if "z" in observables:
        found["density_from"] = "ln Z" if "entropy" in observables else "G and the Hartree term"
    return found


def law_lines(values: dict[str, Any]) -> list[str]:
    """Write the result of `laws`."""
    source = f"; n is from {values['density_from']}" if "density_from" in values else ""
    missed = (
        f"{'Σ_H' if name == 'hartree' else f'χ_{name}'} {round(x, 4) + 0.0:g}"
        for name, x in values["sum_rules"].items()
    )
    return ["sum rules missed by: " + ", ".join(missed) + source]


def columns(problem: Problem, numbers: dict[str, Any]) -> dict[str, str]:
    """Return the headings of a sweep's table, each with its key in `numbers`."""
    if "chi_m_pi_pi" in numbers:
        return {"Σ̃(antinode, πT)": "sigma_antinode", "χ_m(π, π)": "chi_m_pi_pi", "⟨n↑n↓⟩": "double_occupancy"}
    if "chi_m_max" in numbers:
        return {"local Σ̃(πT)": "sigma", "largest χ_m": "chi_m_max", "⟨n↑n↓⟩": "double_occupancy"}
    if "sigma" not in numbers:
        return {}
    held = {} if problem.settings.density is None else {"δμ": "dmu"}
    return {"Σ̃(πT)": "sigma", "⟨n↑n↓⟩": "double_occupancy"} | held


def described(problem: Problem, numbers: dict[str, Any]) -> list[str]:
    """Write the result of `main_numbers` as lines of text."""
    if "densities" in numbers:
        return cell_lines(numbers, pretty)
    texts = {name: pretty(value) for name, value in numbers.items() if not isinstance(value, dict | list)}
    if "sigma" not in numbers:
        return [", ".join(f"{name} = {text}" for name, text in texts.items())]
    if "chi_m_max" in numbers:
        return _lattice_lines(texts, in_pi(numbers["q_max"]))
    W, hedin = (", ".join(f"{r} {pretty(x)}" for r, x in numbers[name].items()) for name in ("W_tilde", "hedin"))
    lines = [
        "Σ_H = {sigma_hartree}, Σ̃(πT) = {sigma}".format(**texts),
        f"W̃(0):      {W}",
        f"λ(0, πT):  {hedin}",
        "n = {density}, ⟨n↑n↓⟩ = {double_occupancy}".format(**texts),
    ]
    if problem.settings.density is not None:
        lines.append(f"δμ = {texts['dmu']}")
    return lines


def _lattice_lines(texts: dict[str, str], q_max: str) -> list[str]:
    """Write a line for Σ̃, a line for χ_m, and a line for the local quantities."""
    if "chi_m_pi_pi" in texts:
        sigma = "Σ̃(πT): antinode {sigma_antinode}, node {sigma_node}, local {sigma}"
        chi = "χ_m(π, π) = {chi_m_pi_pi}"
        if texts["chi_m_max"] != texts["chi_m_pi_pi"]:
            chi += ", largest {chi_m_max} at {q_max}"
    else:
        sigma = "local Σ̃(πT) = {sigma}"
        chi = "largest χ_m = {chi_m_max} at {q_max}"
    chi += ", correlation length {correlation_length}" + ", z = {z}" * ("z" in texts)
    local = "n = {density}, δμ = {dmu}, Σ_H = {sigma_hartree}, ⟨n↑n↓⟩ = {double_occupancy}, energy {energy}"
    local += ", entropy {entropy}" * ("entropy" in texts)
    return [line.format(**texts, q_max=q_max) for line in (sigma, chi, local)]


def pretty(value: complex) -> str:
    """Write a number with six decimals, and without a real or imaginary part that rounds to zero."""
    real, imag = round(value.real, 6) + 0.0, round(value.imag, 6) + 0.0
    if imag == 0:
        return f"{real:.6f}"
    return f"{imag:+.6f}i" if real == 0 else f"{real:.6f}{imag:+.6f}i"


def plain(fields: dict[str, Any]) -> dict[str, Any]:
    """Turn each array into a list, also in nested dictionaries."""
    return {
        name: plain(value) if isinstance(value, dict) else value.tolist() if isinstance(value, np.ndarray) else value
        for name, value in fields.items()
    }
