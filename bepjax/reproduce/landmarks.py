"""The values of U at which the paper reports a change of stability, beside the computed ones."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..fixedpoint import Spectrum
from ..matsubara.box import Box
from ..models.impurities.atom import HubbardAtom
from ..models.impurities.zero_point import ZeroPoint
from ..problems.problem import Problem
from ..results.stability import spectrum
from ..studies.divergences import divergences
from ..studies.sweeps.events import Event, locate
from .calculations import WEAK_PATHS, Calculations
from .figures import SBE_DIVERGENCE_DMU


class Landmark(NamedTuple):
    case: str
    paper: str
    computed: str


def exact_crossings(problem: Problem, U: Sequence[float], resolution: float = 2e-3) -> list[Event]:
    """Find where the count of unstable directions at the exact state changes, between the given values of U."""

    def spectrum_at(value: float) -> Spectrum:
        local = problem.replace(U=value)
        return spectrum(local, local.exact_state())

    points = [(value, spectrum_at(value)) for value in U]
    return [event for pair in zip(points, points[1:], strict=False) for event in locate(spectrum_at, *pair, resolution)]


def _listed(events: Sequence[Event]) -> str:
    return ", ".join(f"{event.value:.3f} ({event.kind.replace('_', ' ')})" for event in events) or "none"


def landmarks(work: Calculations) -> Iterator[Landmark]:
    for scheme, dmu, U, count, paper in (
        ("trilex", 12, [10, 18, 20.5, 24], 3, "16.0, 19.6"),
        ("sbe", 0, [1, 3.2, 5], 2, "2.8, 3.6"),
        ("mbe", 0, [1, 3.5, 3.7], 1, "3.628"),
        ("mbe", 1, [1, 2.8], 1, "2.6"),
    ):
        n = work.preset.path_n[scheme]
        events = exact_crossings(Problem(HubbardAtom(1, dmu), scheme, "exact", Box(n)), U)
        yield Landmark(f"atom, {scheme.upper()}, exact, δμ = {dmu}, n = {n}", paper, _listed(events[:count]))
    for scheme, paper in (("trilex", "27.5"), ("sbe", "2.61"), ("mbe", "10.3")):
        case = f"atom, {scheme.upper()}, perturbative, δμ = {WEAK_PATHS[scheme][0]:g}, n = {work.preset.weak_n[scheme]}"
        yield Landmark(case, paper, _listed(work.weak_sweep(scheme).events[:1]))
    for scheme, real_dmu, high, paper in (
        ("trilex", 0.0, 120, "none"),
        ("sbe", 0.0, 25, "one real crossing"),
        ("mbe", 0.0, 25, "9.870, 14.0"),
        ("sbe", SBE_DIVERGENCE_DMU, 15, "11.0"),
    ):
        events = exact_crossings(Problem(ZeroPoint(1, real_dmu), scheme, "exact"), list(np.arange(0.5, high)), 2e-4)
        yield Landmark(f"ZPM, {scheme.upper()}, exact, Re δμ = {real_dmu:.4g}", paper, _listed(events))
    for case, model, limits, kind, paper in (
        ("atom, first 2PI divergences, δμ = 0", HubbardAtom(0), (3, 6), "2PI", "3.628, 5.127"),
        ("atom, SBE divergences, δμ = 6", HubbardAtom(0, 6), (8, 15), "SBE", "9.14, 13.68"),
        ("ZPM, SBE divergence", ZeroPoint(0, SBE_DIVERGENCE_DMU), (15, 25), "SBE", "21.6"),
    ):
        found = [d.U for d in divergences(model, limits, max_omega=0) if d.kind == kind and d.channel == "c"]
        yield Landmark(case, paper, ", ".join(f"{value:.3f}" for value in found))
