"""What the solvers cthyb, ctseg and ctint keep beside their Green's functions: the Hamiltonian, and the settings."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import h5py
import numpy as np

from ..spins import field_in_the_levels
from . import choosing, objects
from .objects import Archive, Container

Recorded = dict[str, tuple[float, str]]  # each number with the name that it was read from

# ctseg has D0t and Jperpt, or in older versions D0_iw, Jperp_iw and their integrals K. ctint has D0_iw and Jperp_iw.
_RETARDED = re.compile(r"(D0|Jperp)(t|_tau|_iw)|K(perp)?(prime)?_tau")


class Operator(NamedTuple):
    """U n↑ n↓ + Σ_σ levels_σ n_σ"""

    U: float | None
    levels: tuple[float, float]

    @property
    def level(self) -> float:
        return float(np.mean(self.levels))


def _nearest(archive: Archive, names: tuple[str, ...], beside: Container) -> h5py.Dataset | None:
    found = [node for node in archive.datasets if node.name.rpartition("/")[2].lower() in names and node.size < 100]
    return max(
        found, key=lambda n: (choosing.shared_depth(n.name[1:], beside.path), choosing.lateness(n.name)), default=None
    )


def has_abba_order(archive: Archive, container: Container) -> bool:
    """Tell whether the solver measured G₂ in the block order ABBA. cthyb records AABB as 0 and ABBA as 1."""
    setting = _nearest(archive, ("measure_g2_block_order",), container)
    return setting is not None and setting.shape == () and setting[()] in (1, b"ABBA")


def operator(node: object) -> Operator | None:
    """Parse a TRIQS operator, whose terms are rows (flag, Re, Im, indices): (1, 2, −2, −1) is n↑n↓, (1, −1) is n↑."""
    if not isinstance(node, h5py.Dataset) or node.ndim != 1 or len(node.dtype.names or ()) != 4:
        return None
    terms = {tuple(int(i) for i in indices if i): float(value) for _, value, _, indices in node[()]}
    U, levels = terms.pop((1, 2, -2, -1), None), (terms.pop((1, -1), 0.0), terms.pop((2, -2), 0.0))
    return None if any(terms) else Operator(U, levels)


def _operators(archive: Archive, beside: Container) -> dict[str, Operator]:
    found = {name: operator(_nearest(archive, (name,), beside)) for name in ("h_int", "h_loc0", "h_loc")}
    return {name: each for name, each in found.items() if each is not None}


def number(node: object) -> tuple[float, str] | None:
    if not isinstance(node, h5py.Dataset) or node.shape != () or node.dtype.kind not in "iuf":
        return None
    return float(node[()]), node.name[1:]


def recorded(archive: Archive, chosen: dict[str, Container]) -> Recorded:
    """Find U, and μ for a hybridisation. The local Hamiltonian is h_loc in cthyb, and h_loc0 + h_int in ctseg."""
    first, found = next(iter(chosen.values())), {}
    interaction = _operators(archive, first).get("h_int")
    if interaction and interaction.U is not None:
        found["U"] = interaction.U, "the solver's h_int"
    elif U := number(_nearest(archive, ("u", "u_int", "u_hubbard"), first)):
        found["U"] = U
    if (delta := chosen.get("hybridisation")) is not None:
        operators = _operators(archive, delta)
        if name := next((name for name in ("h_loc", "h_loc0") if name in operators), None):
            parts = [name] if name == "h_loc" else operators
            found["mu"] = -sum(operators[part].level for part in parts), f"the solver's {name}"
        elif mu := number(_nearest(archive, ("mu", "chemical_potential"), delta)):
            found["mu"] = mu
    return found


def level_in_the_interaction(archive: Archive, G0: Container) -> float | None:
    """Return what a solver's h_int adds to the level of its own G₀; None if that G₀ is not a solver's."""
    node, solver = _nearest(archive, ("h_int",), G0), G0.path.rpartition("/")[0]
    interaction = operator(node) if node is not None and solver and node.name.startswith(f"/{solver}/") else None
    return interaction.level if interaction and "Solver" in objects.format_of(archive.file[solver]) else None


def unsupported(archive: Archive, beside: Container, max_bytes: float) -> Iterator[str]:
    """Name the physics of this run that bepjax lacks."""
    for each in archive.containers:
        is_retarded = _RETARDED.fullmatch(each.name) and _of_one_run(each.path, beside.path)
        if is_retarded and not objects.is_zero(each, max_bytes):
            yield f"{each.path} is not zero, so the interaction is retarded; only a static U is supported"
    for name, part in _operators(archive, beside).items():
        yield from field_in_the_levels(part.levels, beside.meshes[0].beta, f"the solver's {name}")


def _of_one_run(of_an_input: str, of_a_result: str) -> bool:
    """Tell whether one of the two folders holds the other. ctseg keeps its inputs in a folder of their own."""
    solver, folder = re.sub(r"(inputs/)?[^/]*$", "", of_an_input), re.sub(r"[^/]*$", "", of_a_result)
    return solver.startswith(folder) or folder.startswith(solver)
