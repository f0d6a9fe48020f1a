"""How well input satisfies the equations, and the likely cause when it does not."""

from dataclasses import dataclass, field
from typing import Any

from ...fixedpoint.stability.eigenvalues import Spectrum
from ...problems.problem import Problem
from ...results.stability import spectrum
from ...runtime import InputError
from ..readers.files import MAX_BYTES
from ..readers.gathering import gather
from .examining import examine
from .measures import Measure


@dataclass(repr=False)
class Report:
    """measures: each relative error. causes: what is likely wrong. stability: each scheme's spectrum at the data.

    statuses: for each measure "ok", or what explains its size: "noise", "small box", or else "TOO LARGE".
    """

    measures: list[Measure] = field(default_factory=list)
    causes: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    stability: dict[str, Spectrum] = field(default_factory=dict)
    statuses: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        return not self.causes

    def __repr__(self) -> str:
        lines = [
            f"{m.name:<52}{m.value:9.1e}  {status}" for m, status in zip(self.measures, self.statuses, strict=True)
        ]
        lines += [f"note: {note}" for note in self.notes] + [f"likely cause: {cause}" for cause in self.causes]
        for scheme, found in self.stability.items():
            verdict = f"damping is stable for p < {found.p_threshold:.2g}"
            if found.n_unstable or not found.complete:
                count = f"{'' if found.complete else 'at least '}{found.n_unstable}"
                verdict = f"damping is unstable (directions with Re j > 1: {count}); use Stabilized() or Newton()"
            lines.append(f"{scheme}: rightmost Re j = {found.eigenvalues.real.max(initial=0):.3f}, {verdict}")
        return "\n".join([*lines, "the input is consistent" if self.ok else "the input is NOT consistent"])


def check(
    path: Any = None,
    *,
    schemes: tuple[str, ...] = ("trilex", "sbe"),
    max_bytes: float = MAX_BYTES,
    **given: Any,
) -> Report:
    """Test impurity data against their symmetries, their tails and their equations.

    path, max_bytes and further keywords: as for `load_impurity`; without a path, as for `impurity_from_arrays`.
    schemes: those for which to say whether damping is stable, if the data pass.

    Returns a report with `ok`, the likely `causes` of a failure, the `measures`, `notes` and `stability`.

    >>> G0 = 1 / (1j * np.pi * (2 * np.arange(-64, 64) + 1) + 0.3)
    >>> bj.check(U=2.0, beta=1.0, G0=G0).ok, bj.check(U=2.0, beta=3.0, G0=G0).ok
    (True, False)
    """
    given = gather(path, given, max_bytes)
    options = given.pop("symmetrise", True), given.pop("reconcile", True)
    try:
        verdict = examine(given, *options)
    except InputError as error:
        return Report(causes=[str(error)], notes=given["reading_log"].notes if "reading_log" in given else [])
    measures, statuses = [row.measure for row in verdict.rows], [row.status for row in verdict.rows]
    report, model = Report(measures, verdict.causes, verdict.notes, {}, statuses), verdict.model
    if model is None or not report.ok:
        return report
    for scheme in schemes:
        if "hedin" in model.data and (scheme == "trilex" or "F" in model.data):
            problem = Problem(model, scheme, "exact")
            report.stability[scheme] = spectrum(problem, problem.exact_state())
    return report
