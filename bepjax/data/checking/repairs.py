"""The usual mistakes in impurity data, each with the change that undoes it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...matsubara.axes import Axis
from ...matsubara.channels import BARE
from ...models.impurities.measured import density_of
from ..cleaning.clean import Clean
from ..cleaning.layout import SPIN_COMPONENTS, Plain
from ..cleaning.propagators import implied_U, leading_term, positive_half
from ..cleaning.two_particle import amputated, legs_and_disconnected, other_readings
from .measures import TAIL_LIMIT, offset_of_sigma

Repair = tuple[str, dict[str, Any]]  # a mistake in words, and the keywords that undo it


def repairs(given: dict[str, Any], raw: Plain, clean: Clean) -> Iterator[Repair]:
    """Yield a repair for each mistake. `raw` and `clean` were made from `given`."""
    plain = clean.plain
    beta, U = plain.beta, plain.U
    name, vertices = _given_vertices(given)
    if vertices:
        yield f"the sign of {name} is flipped", {key: -v for key, v in vertices.items()}
        for power, factor in ((1, "β"), (2, "β²")):
            yield f"{name} lacks a factor {factor}", {key: v * beta**power for key, v in vertices.items()}
            yield f"{name} has a factor {factor} too many", {key: v / beta**power for key, v in vertices.items()}
        yield from reorderings(given)
        as_F = dict.fromkeys(vertices) | {"basis": "channels"}
        for cause, F in _other_vertices(name, raw):
            yield cause, as_F | {"F": F[:, Axis.of(F, 1).position() :] if given.get("positive_omega") else F}
    if name in vertices:
        other = "channels" if given.get("basis") == "spin" else "spin"
        yield f"{name} is in the other basis: pass basis={other!r} (--basis {other})", {"basis": other}
    for key in (key for key in ("W", "hedin") if given.get(key) is not None):
        yield f"the channels c and m of {key} are swapped", {key: np.asarray(given[key])[[1, 0, 2]]}
        yield f"the sign of {key} is flipped", {key: -np.asarray(given[key])}
    if given.get("W") is not None:
        yield "W lacks its bare part: it must tend to (−U, U, −2U)", {"W": given["W"] + U * BARE[:, None]}
    if given.get("hedin") is not None:
        yield "hedin lacks its bare part: it must tend to 1", {"hedin": np.asarray(given["hedin"]) + 1}
        yield "the ω axis of hedin is reversed or swapped in sign", {"hedin": np.flip(given["hedin"], 1)}
    if given.get("G") is not None and given.get("G0") is not None:
        yield "G and G0 are swapped", {"G": given["G0"], "G0": given["G"]}
    yield from other_values_of_U(raw, clean)
    if given.get("G0") is not None:
        absorbed = given.get("half_U_absorbed") is None or bool(given["half_U_absorbed"])
        yield f"U/2 is {'not' if absorbed else 'already'} absorbed in G0", {"half_U_absorbed": not absorbed}
    for key, other in (("mu", "dmu"), ("dmu", "mu")):
        if given.get(key) is not None:
            yield f"the value given as {key} is {other}, which differs by U/2", {key: None, other: given[key]}
    if "G" in plain.arrays:
        term, error = leading_term(positive_half(raw.arrays["G"]))
        if abs((implied := np.pi * term.real) / beta - 1) > TAIL_LIMIT + 4 * np.pi * error / beta:
            yield f"beta is wrong: it is given as {beta:g}, and G fits beta ≈ {implied:.3g}", {"beta": implied}
            yield "G lacks a factor β", {"G": np.asarray(given["G"]) * beta}
            yield "G has a factor β too many", {"G": np.asarray(given["G"]) / beta}


def reorderings(given: dict[str, Any]) -> Iterator[Repair]:
    """Yield the repairs that only move the entries of the vertex."""
    name, vertices = _given_vertices(given)
    yield f"the ω axis of {name} is reversed or swapped in sign", {k: np.flip(v, -3) for k, v in vertices.items()}
    yield f"the ν′ axis of {name} is reversed or swapped in sign", {k: np.flip(v, -1) for k, v in vertices.items()}
    for order, words in (((2, 1, 0), "(ν′, ν, ω)"), ((1, 0, 2), "(ν, ω, ν′)"), ((1, 2, 0), "(ν, ν′, ω)")):
        yield (
            f"the axes of {name} are swapped: its entries are in the order {words}, under the shape (ω, ν, ν′)",
            {key: _unscrambled(v, order) for key, v in vertices.items()},
        )
    if name in vertices:
        yield f"the two components on the first axis of {name} are swapped", {name: vertices[name][::-1]}


def other_values_of_U(raw: Plain, clean: Clean) -> Iterator[Repair]:
    plain = clean.plain
    beta, U = plain.beta, plain.U
    estimates = [2 * U, U / 2, -U]
    if "W" in plain.arrays:
        estimates.insert(0, float(np.mean(plain.arrays["W"][:, -1] / BARE).real))
    elif "G0" in plain.arrays and "G" in plain.arrays:
        from_offset = U + offset_of_sigma(raw, clean)[0] / float(density_of(plain.arrays["G"], beta))
        estimates[:0] = float(np.copysign(implied_U(clean.fits["G"], beta), U)), from_offset
    if "F" in plain.arrays and "W" not in plain.arrays:
        estimates += [U * factor for factor in (0.65, 0.8, 1.25, 1.5)]
    for estimate in (estimate for estimate in estimates if abs(estimate - U) > 0.01 * abs(U)):
        yield f"U is wrong: it is given as {U:g}, and the data fit U ≈ {estimate:.3g}", {"U": estimate}


def _given_vertices(given: dict[str, Any]) -> tuple[str, dict[str, np.ndarray]]:
    """Return whether the user gave "F" or "G2", and the arrays that hold it."""
    name = "G2" if any(key.startswith("G2") for key in given) else "F"
    vertices = {key: np.asarray(given[key]) for key in ("F", "G2", *SPIN_COMPONENTS) if given.get(key) is not None}
    return name, vertices


def _unscrambled(vertex: np.ndarray, order: tuple[int, ...]) -> np.ndarray:
    """Return the array that was written with its last three axes in `order` and read back under its own shape."""
    lead = vertex.ndim - 3
    written = vertex.reshape(*vertex.shape[:lead], *(vertex.shape[lead + i] for i in order))
    return written.transpose(*range(lead), *(lead + np.argsort(order)))


def _other_vertices(name: str, plain: Plain) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the mistakes that are undone on F in the channels (c, m), however it was given."""
    F, G = plain.arrays["F"], plain.arrays["G"]
    if name == "F":
        bare = plain.U * BARE[:2, None, None, None]
        yield "F lacks its bare part: it must tend to (−U, U) in the channels (c, m)", F + bare
    if len(G) >= F.shape[1] + F.shape[2] - 1:
        legs, disconnected = legs_and_disconnected(F.shape, G, plain.beta)
        if name == "F":
            yield "what is given as F is G2: pass it as G2", amputated(F, G, plain.beta)
            yield "F still has its four legs G: it is the connected part of G2", F / legs
        for cause, G2 in other_readings(F * legs + disconnected, G, plain.beta).items() if name == "G2" else ():
            yield cause, amputated(G2, G, plain.beta)
