"""From the chosen containers to arrays in this package's conventions."""

from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np

from ....matsubara.axes import Axis, middle, whole_axis
from ....runtime import InputError
from ...cleaning.two_particle import from_abba, from_particle_particle
from ...reading_log import ReadingLog
from ..imaginary_time import from_dlr, from_legendre, from_tau
from ..spins import filled, mean_propagator, mean_vertex
from . import choosing, objects, solid_dmft, solvers
from .objects import Archive, Container


def read_archive(
    file: h5py.File,
    label: str,
    names: dict[str, str],
    wanted: Sequence[str],
    impurity: int | None,
    max_bytes: float,
    log: ReadingLog,
) -> dict[str, Any]:
    """Read those of G2 (as spin components), G, and G0 or else the hybridisation that are `wanted` and present.

    `names` gives the paths that the user chose. The result also holds beta, and the numbers that were "recorded".
    """
    archive = Archive.of(file)
    if not solid_dmft.is_its_archive(archive):
        return _read_impurity(archive, label, names, wanted, max_bytes, log)
    archive, index = solid_dmft.one_impurity(archive, impurity, names.values(), log)
    log.unsupported += solid_dmft.unsupported(file, index)
    found = _read_impurity(archive, label, names, wanted, max_bytes, log)
    found["recorded"] = solid_dmft.recorded(file, index) | found.get("recorded", {})
    return ({"level": 0.0} if "G0" in found else {}) | found


def _read_impurity(
    archive: Archive, label: str, names: dict[str, str], wanted: Sequence[str], max_bytes: float, log: ReadingLog
) -> dict[str, Any]:
    available = archive.containers

    def read(container: Container) -> np.ndarray:
        return _one_particle(container, "", max_bytes, ReadingLog())

    def choose(roles: Sequence[str], given: dict[str, str]) -> dict[str, Container]:
        return choosing.choose(available, given, roles, read, lambda c: objects.is_zero(c, max_bytes), log)

    chosen = choose(wanted, names)
    if {"G", "G0"} <= {*wanted, *names} and len({"G", "G0"} & set(chosen)) == 1:
        chosen = choose(["Sigma"], {role: container.path for role, container in chosen.items()})
    if "G0" in wanted and len(wanted) + len(names) > 1 and not {"G0", "Sigma"} & set(chosen):
        chosen = choose(["hybridisation"], {role: container.path for role, container in chosen.items()})
    if not chosen and "G" in wanted:
        raise InputError(
            f"{label} holds {choosing.listed(available)}, and none of these is a G, G0 or G2 on Matsubara "
            f"frequencies or in imaginary time, other than zero. If one is, name it, as G='{label}:NAME' (--G)"
        )
    if "G2" in wanted:
        _log_unused(available, chosen.get("G2"), log)
    if not chosen:
        return {}
    log.unsupported += solvers.unsupported(archive, next(iter(chosen.values())), max_bytes)
    arrays = {
        role: _two_particle(archive, c, max_bytes, log) if role == "G2" else _one_particle(c, role, max_bytes, log)
        for role, c in chosen.items()
    }
    betas = [container.meshes[0].beta for container in chosen.values()]
    if not np.allclose(betas, betas[0], rtol=1e-9):
        raise InputError(f"the objects in {label} are at different temperatures: beta = {betas}")
    if "Sigma" in arrays:
        known, other, sign = ("G", "G0", 1) if "G" in arrays else ("G0", "G", -1)
        size = min(len(arrays[known]), len(sigma := arrays.pop("Sigma")))
        arrays[other] = 1 / (1 / middle(arrays[known], size) + sign * middle(sigma, size))
        log.notes.append(f"{other} follows from {known} and {chosen['Sigma'].path} by the Dyson equation")
    log.from_triqs |= set(arrays)
    found: dict[str, Any] = {"beta": betas[0], "recorded": solvers.recorded(archive, chosen)}
    if "G0" in chosen and (level := solvers.level_in_the_interaction(archive, chosen["G0"])) is not None:
        found["level"] = level
    return arrays | found | ({"basis": "spin"} if "G2" in arrays else {})


def _log_unused(available: list[Container], used: Container | None, log: ReadingLog) -> None:
    unused = [c for c in available if choosing.is_two_particle(c) and (used is None or choosing.role_of(c) != "G2")]
    if not unused:
        return
    text = f"two-particle objects that were not used: {choosing.listed(unused, 20)}"
    if used is None and any(len(container.meshes) >= 3 for container in unused):
        advice = "Only G2 on three Matsubara axes is read. Name it as G2='FILE:NAME' (--G2), or pass G2='none'"
        log.warnings.append(f"the data have no vertex; {text}. {advice}")
    else:
        log.notes.append(text)


def _one_particle(container: Container, role: str, max_bytes: float, log: ReadingLog) -> np.ndarray:
    if container.axes not in choosing.ONE_PARTICLE:
        raise InputError(
            f"{container.path} is not a function of one fermionic frequency or time: it has ({container.axes})"
        )
    blocks, _, as_index = objects.by_spins(container, max_bytes)
    (mesh,), blocks = container.meshes, filled(blocks, container.path)
    if as_index:
        log.notes.append(f"the matrix index of {container.path} was read as spin")
    if mesh.kind == "τF":
        blocks = [from_tau(block, mesh.beta, container.path, role != "hybridisation") for block in blocks]
    elif mesh.kind == "lF":
        blocks = [from_legendre(block) for block in blocks]
    elif mesh.kind == "dF":
        blocks = [from_dlr(block, mesh.beta, *mesh.dlr) for block in blocks]
    if mesh.kind != "F":
        log.notes.append(f"{container.path} was transformed to Matsubara frequencies")
    if mesh.positive_only or mesh.kind != "F":
        blocks = [whole_axis(block) for block in blocks]
    return mean_propagator(blocks, mesh.beta, role, container.path, log)


def _two_particle(archive: Archive, container: Container, max_bytes: float, log: ReadingLog) -> np.ndarray:
    """Return (↑↑, ↑↓) over the particle-hole frequencies (ω, ν, ν′)."""
    path, meshes = container.path, container.meshes
    if container.axes not in choosing.TWO_PARTICLE or any(m.positive_only and m.kind == "F" for m in meshes):
        raise InputError(
            f"{path} has the axes ({container.axes}), and G2 must run over (ω, ν, ν′) or over three fermionic "
            "frequencies, with both signs of each ν. Measure G2_iw_ph, for instance"
        )
    same, opposite, as_index = objects.by_spins(container, max_bytes)
    G2 = np.stack([mean_vertex(same, f"{path} (↑↑)"), mean_vertex(opposite, f"{path} (↑↓)")])
    G2 = whole_axis(G2, 1, bosonic=True) if meshes[0].positive_only else G2
    if as_index:
        log.notes.append(f"the matrix indices of {path} were read as spin")
    elif "ABBA" in container.name or ("AABB" not in container.name and solvers.has_abba_order(archive, container)):
        G2 = from_abba(G2)
        log.notes.append(f"the blocks of {path} were changed from the order ABBA to AABB")
    if container.axes == "B F F" and not choosing.is_particle_particle(container):
        return G2
    G2 = _from_three_fermions(G2) if container.axes == "F F F" else from_particle_particle(G2)
    log.notes.append(f"{path} was changed to particle-hole frequencies, of which it fills the box {G2.shape[1:]}")
    return G2


def _from_three_fermions(G2: np.ndarray) -> np.ndarray:
    """G₂(ω, ν, ν′) = G₂(ν, ν + ω, ν′ + ω)"""
    half = min(G2.shape[1:]) // 2
    bosons = 2 * half // 5
    m, k, q = np.ix_(Axis(2 * bosons + 1).indices, *[Axis(2 * (half - bosons)).indices] * 2)
    return middle(G2, *[2 * half] * 3)[:, k + half, k + m + half, q + m + half]
