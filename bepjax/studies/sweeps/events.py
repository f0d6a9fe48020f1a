"""Locate, by bisection, where the number of unstable directions changes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...fixedpoint.stability.eigenvalues import Spectrum

_POLE_RADIUS = 20  # an eigenvalue beyond this on both sides of a narrow bracket marks a pole
_NO_POLE_RADIUS = 3  # with all |j| below this, no pole is near
_NARROW = 1e-3  # in units of T
_JUMP = 0.3  # an eigenvalue that moves further within a bracket may be passing through infinity


class Event(NamedTuple):
    """A change of stability at `value` of the parameter: a "fold", "real_crossing", "complex_crossing" or "pole"."""

    value: float
    kind: str


def locate(
    spectrum_at: Callable[[float], Spectrum],
    first: tuple[float, Spectrum],
    last: tuple[float, Spectrum],
    resolution: float,
    temperature: float = 1.0,
    growing: bool = True,
) -> list[Event]:
    """Find every change between two points that bisection can tell apart. Two changes that cancel are not seen.

    A bracket is halved beyond the resolution while its kind is uncertain, so the kind does not depend on `resolution`.
    `growing` says that the last halving raised the largest |j|, as it does on the way to a pole.
    """
    (a, at_a), (b, at_b) = first, last
    if at_a.n_unstable == at_b.n_unstable:
        return []
    if abs(b - a) <= resolution:
        event, certain = _classify(first, last)
        no_hidden_pole = event.kind == "pole" or not growing or max(_radius(at_a), _radius(at_b)) < _NO_POLE_RADIUS
        if (certain and no_hidden_pole) or abs(b - a) <= _NARROW * temperature / 8:
            return [event]
    centre = ((a + b) / 2, spectrum_at((a + b) / 2))
    events = []
    for half, dropped in (((first, centre), at_b), ((centre, last), at_a)):
        events += locate(spectrum_at, *half, resolution, temperature, _radius(centre[1]) > 1.15 * _radius(dropped))
    return _merge_poles(events, max(resolution, _NARROW * temperature))


def _radius(spectrum: Spectrum) -> float:
    return float(np.abs(spectrum.eigenvalues).max(initial=0))


def _classify(first: tuple[float, Spectrum], last: tuple[float, Spectrum]) -> tuple[Event, bool]:
    """Return the event within a narrow bracket, and whether its kind is certain."""
    (a, fewer), (b, more) = sorted((first, last), key=lambda point: point[1].n_unstable)
    radii = _radius(fewer), _radius(more)
    if min(radii) > _POLE_RADIUS:
        return Event((a + b) / 2, "pole"), True
    after = more.eigenvalues[more.n_unstable - 1]
    stable = fewer.eigenvalues[fewer.n_unstable :]
    before = stable[np.abs(stable - after).argmin()] if len(stable) else 2 - after.conjugate()
    value = a + (b - a) * (1 - before.real) / (after.real - before.real)
    event = Event(float(value), "real_crossing" if abs(after.imag) < 1e-5 else "complex_crossing")
    return event, bool(abs(after - before) < _JUMP)


def _merge_poles(events: list[Event], resolution: float) -> list[Event]:
    """Merge neighbouring poles into one event, since many eigenvalues cross Re j = 1 right beside a pole."""
    merged: list[Event] = []
    for event in events:
        if merged and event.kind == merged[-1].kind == "pole" and abs(event.value - merged[-1].value) < 20 * resolution:
            event = Event((event.value + merged.pop().value) / 2, "pole")
        merged.append(event)
    return merged
