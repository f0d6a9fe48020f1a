"""Numbers that an archive keeps beside its Green's functions."""

from typing import NamedTuple

import h5py
import numpy as np

from . import choosing, objects
from .objects import Container


class Operator(NamedTuple):
    """U n↑ n↓ + level (n↑ + n↓)"""

    U: float
    level: float


def _nearest(file: h5py.File, names: tuple[str, ...], beside: Container) -> h5py.Dataset | None:
    datasets = (node for node in objects.walk(file) if isinstance(node, h5py.Dataset) and node.size)
    found = [node for node in datasets if node.name.rpartition("/")[2].lower() in names and node.size < 100]
    return max(
        found, key=lambda n: (choosing.shared_depth(n.name[1:], beside.path), choosing.lateness(n.name)), default=None
    )


def has_abba_order(file: h5py.File, container: Container) -> bool:
    """Tell whether the solver measured G₂ in the block order ABBA. cthyb records AABB as 0 and ABBA as 1."""
    setting = _nearest(file, ("measure_g2_block_order",), container)
    return setting is not None and setting.shape == () and setting[()] in (1, b"ABBA")


def _operator(node: h5py.Dataset | None) -> Operator | None:
    """Parse a TRIQS operator, whose terms are rows (flag, Re, Im, indices): (1, 2, −2, −1) is n↑n↓, (1, −1) is n↑."""
    if node is None or node.ndim != 1 or len(node.dtype.names or ()) != 4:
        return None
    terms = {tuple(int(i) for i in indices if i): float(value) for _, value, _, indices in node[()]}
    U, levels = terms.pop((1, 2, -2, -1), None), [terms.pop((spin, -spin), 0.0) for spin in (1, 2)]
    return None if U is None or any(terms) else Operator(U, float(np.mean(levels)))


def _number(file: h5py.File, names: tuple[str, ...], beside: Container) -> tuple[float, str] | None:
    node = _nearest(file, names, beside)
    if node is None or node.shape != () or node.dtype.kind not in "iuf":
        return None
    return float(node[()]), node.name[1:]


def recorded(file: h5py.File, chosen: dict[str, Container]) -> dict[str, tuple[float, str]]:
    """Find U, and μ for a hybridisation, each with the name that it was read from."""
    first, found = next(iter(chosen.values())), {}
    interaction = _operator(_nearest(file, ("h_int",), first))
    found["U"] = (
        (interaction.U, "the solver's h_int") if interaction else _number(file, ("u", "u_int", "u_hubbard"), first)
    )
    if (delta := chosen.get("hybridisation")) is not None:
        local = _operator(_nearest(file, ("h_loc",), delta))
        found["mu"] = (
            (-local.level, "the solver's h_loc") if local else _number(file, ("mu", "chemical_potential"), delta)
        )
    return {key: value for key, value in found.items() if value is not None}


def level_in_the_interaction(file: h5py.File, G0: Container) -> float | None:
    """Return what a solver's h_int adds to the level of its own G₀; None if that G₀ is not a solver's."""
    node, solver = _nearest(file, ("h_int",), G0), G0.path.rpartition("/")[0]
    interaction = _operator(node) if node is not None and solver and node.name.startswith(f"/{solver}/") else None
    return interaction.level if interaction and "Solver" in objects.format_of(file[solver]) else None
