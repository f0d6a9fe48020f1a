"""The temperature at which a susceptibility diverges."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, cast

import jax
import numpy as np

from ..brillouin.interpolation import peak_of
from ..brillouin.zone import Zone, in_pi
from ..fixedpoint.loop import progress_bar
from ..matsubara.axes import lowest
from ..matsubara.channels import BARE, CHANNEL_NAMES, CHANNELS
from ..models.lattices.base import LatticeModel
from ..results.cells.observables import as_one_band
from ..results.dmft import DMFT
from ..results.momenta import require_a_lattice
from ..results.summary import plain
from ..runtime import InputError, require_plain
from ..solving.solver import find_solution
from ..warning import warn
from .sweeps.sweep import Sweep

_POINTS = 3  # the coldest ones, through which the power law is laid
_LARGEST_EXPONENT = 2.0  # that of the spherical model; mean field has 1, and the Heisenberg model 1.4
_FARTHEST = 3  # the largest ratio of temperatures over which T_c is extrapolated
_IN_WORDS = ("zero dimensions", "one dimension", "two dimensions")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ordering:
    """What `ordering` returns. `inverse_susceptibility` is 1/χ at the peak, over `temperatures`."""

    lattice: LatticeModel
    channel: str
    q: np.ndarray
    temperatures: np.ndarray
    inverse_susceptibility: np.ndarray
    extrapolated: bool
    message: str
    warnings: list[str]
    T_c: float | None = None
    error: float | None = None

    def summary(self) -> dict[str, Any]:
        """Return every field but the lattice, as plain values."""
        return plain({name: value for name, value in vars(self).items() if name != "lattice"})

    def __repr__(self) -> str:
        lines = [f"{'T':>9}{'1/χ_' + self.channel:>11}"]
        lines += [f"{T:9.4f}{x:11.5f}" for T, x in zip(self.temperatures, self.inverse_susceptibility, strict=True)]
        return "\n".join([*lines, self.message, *(f"warning: {warning}" for warning in self.warnings)])


def ordering(sweep: Sweep | Sequence[DMFT], *, progress: bool | None = None) -> Ordering:
    """Find the temperature at which the magnetic, charge or on-site pairing susceptibility of a lattice diverges.

    sweep: a Sweep in beta, or a list of what `dmft` has returned at several temperatures.
    progress: whether to show a bar while the coldest points are solved on a second mesh; by default on a terminal.

    Returns `T_c`, its `error`, the `channel`, its peak `q`, and whether T_c is `extrapolated`. Where there is no such
    temperature, or none can be told, `T_c` is None and `message` says why.

    >>> lattice = bj.SquareLattice(U=2.0, L=4, tp=-0.2, density=0.3)
    >>> cooled = bj.sweep(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8)), beta=[1.0, 1.2], stability=False)
    >>> print(bj.ordering(cooled).T_c)
    None
    """
    found = _ordering(sweep, progress)
    warn(found.warnings)
    return found


def _ordering(sweep: Sweep | Sequence[DMFT], progress: bool | None) -> Ordering:
    lattice, T, static, warnings = _of_a_sweep(sweep) if isinstance(sweep, Sweep) else _of_dmft(sweep)
    if len(set(T)) < max(len(T), 2):
        raise InputError("ordering needs a physical solution at each of two or more different temperatures")
    floor = float(np.median(static[-1], axis=tuple(range(1, static[-1].ndim))).max())  # in a gap a χ is all error
    r = int(
        np.argmin(
            [
                _inverse_peak(lattice.zone, chi, floor)[0] / abs(factor)
                for chi, factor in zip(static[-1], BARE, strict=True)
            ]
        )
    )
    inverse, q = (np.array(each) for each in zip(*(_inverse_peak(lattice.zone, chi[r]) for chi in static), strict=True))
    T_c, error = _zero_of(T, inverse)
    extrapolated, what = bool(inverse.min() > 0), f"the {CHANNEL_NAMES[r]} χ at q = {in_pi(q[-1])}"
    dimension, is_mean_field = len(lattice.hopping_axes()), not isinstance(sweep, Sweep)
    found = Ordering(lattice, CHANNELS[r], q[-1], T, inverse, extrapolated, "", warnings)
    # With particle-hole symmetry, charge order and pairing are components of one pseudospin, which maps onto the spin.
    has_three_components = CHANNELS[r] == "m" or np.isclose(static[-1][0].max(), 2 * static[-1][2].max(), rtol=1e-3)
    if not is_mean_field and (dimension < 2 or (dimension == 2 and has_three_components)):
        message = (
            f"there is no T_c, as fluctuations forbid this order at T > 0 in {_IN_WORDS[dimension]} (Mermin and Wagner)"
        )
        message += f". 1/χ heads for zero near T = {T_c:.3g}, which marks a crossover" * bool(T_c > T[-1] / _FARTHEST)
        return dataclasses.replace(found, message=f"{what} is the largest, but {message}")
    if inverse[0] <= 0:
        return dataclasses.replace(found, message=f"{what} has diverged above T = {T[0]:.4g}; add a higher temperature")
    if not math.isfinite(error):
        return dataclasses.replace(found, message=f"{what} is the largest, but it does not rise steadily as T falls")
    if not T_c > T[-1] / _FARTHEST:
        return dataclasses.replace(
            found, message=f"{what} is the largest, but no divergence is near enough to extrapolate"
        )
    if isinstance(sweep, Sweep):
        on_another_mesh = _on_a_second_mesh(sweep, lattice, T[-_POINTS:], r, progress)
        error += abs(T_c - _zero_of(T[-_POINTS:], on_another_mesh)[0])
    if not math.isfinite(error):
        warnings.append("T_c has no error, since a second mesh gives none to compare with; use a larger L")
    if dimension < 3:
        kind = "a mean-field temperature" if is_mean_field else "the onset of strong correlations"
        warnings.append(f"in {_IN_WORDS[dimension]} no continuous symmetry breaks at T > 0, so T_c may be only {kind}")
    how = "extrapolated" if extrapolated else "where 1/χ crosses zero"
    return dataclasses.replace(
        found, T_c=T_c, error=error, message=f"{what} diverges at T_c = {T_c:.4f} ± {error:.4f} ({how})"
    )


def _of_a_sweep(sweep: Sweep) -> tuple[LatticeModel, np.ndarray, list[np.ndarray], list[str]]:
    """Return the lattice, falling temperatures, the static χ over (r, q…) at each, and warnings."""
    lattice = require_a_lattice("ordering", sweep.problem.model)
    if sweep.parameter != "beta":
        raise InputError(f"ordering needs a sweep in beta, not in {sweep.parameter}")
    kept = sorted(sweep.usable_points(), key=lambda index: sweep.values[index])
    static = [lowest(as_one_band(sweep[index].observables)["susceptibility"]).real for index in kept]
    return lattice, 1 / sweep.values[kept], static, sweep.warnings


def _of_dmft(results: Sequence[DMFT]) -> tuple[LatticeModel, np.ndarray, list[np.ndarray], list[str]]:
    if not isinstance(results, Sequence) or not results or not all(isinstance(each, DMFT) for each in results):
        raise InputError(f"ordering takes a Sweep, or a list of what bj.dmft returns, not {type(results).__name__}")
    require_plain("ordering", results)
    kept = sorted((each for each in results if each.converged), key=lambda each: float(each.lattice.beta))
    lattices = (each.lattice.replace(beta=1.0) for each in results)
    if len({(each.kind(), *(np.asarray(x).tobytes() for x in jax.tree.leaves(each))) for each in lattices}) > 1:
        raise InputError("the lattices of these DMFT results must differ in beta alone")
    static = [each.leading_susceptibilities() for each in kept]
    warnings = list(dict.fromkeys(warning for each in results for warning in each.warnings))
    return results[0].lattice, np.array([1 / float(each.lattice.beta) for each in kept]), static, warnings


def _inverse_peak(zone: Zone, chi: np.ndarray, floor: float = 0.0) -> tuple[float, np.ndarray]:
    """Return 1/χ at its peak, and that momentum. Past DMFT's pole χ is negative there, and below −`floor`."""
    irreducible = chi[tuple(zone.momenta.points.T)]
    if -chi.min() > np.median(chi) > 0 and chi.min() < -floor:
        return float((1 / irreducible).min()), zone.k[np.argmin(1 / irreducible)]
    peak, q = peak_of(zone, chi)
    return 1 / peak if peak > 0 else math.inf, q


def _zero_of(T: np.ndarray, inverse: np.ndarray) -> tuple[float, float]:
    """Return where 1/χ vanishes, and the error of that. The temperatures fall.

    1/χ = A (T − T_c)^γ is laid through the coldest points. The error is the distance to the zero of a straight line.
    """
    from scipy.optimize import brentq  # slow to import

    def straight(exponent: float, last: int) -> float:
        """The zero of the line through two neighbouring points of (1/χ)^(1/γ)."""
        warm, cold = np.sign(inverse[last - 1 : last + 1]) * np.abs(inverse[last - 1 : last + 1]) ** (1 / exponent)
        return float(T[last] - cold * (T[last - 1] - T[last]) / (warm - cold)) if warm > cold else -math.inf

    last = max(int(np.argmax(inverse <= 0)), 1) if (inverse <= 0).any() else len(T) - 1
    linear, other = straight(1, last), last - 1 if last > 1 else min(2, len(T) - 1)
    if inverse[last] <= 0:  # the error of an interpolation is below that of the next line
        return linear, abs(linear - straight(1, other)) / 2 if other != last else float(T[last - 1] - T[last]) / 4
    if other == last:
        return linear, abs(linear - straight(_LARGEST_EXPONENT, last))

    def disagreement(exponent: float) -> float:
        return straight(exponent, last) - straight(exponent, other)

    if not math.isfinite(disagreement(1)) or disagreement(1) >= 0:
        return linear, abs(disagreement(1))
    exponent = _LARGEST_EXPONENT if disagreement(_LARGEST_EXPONENT) <= 0 else brentq(disagreement, 1, _LARGEST_EXPONENT)
    return straight(exponent, last), abs(straight(exponent, last) - linear) + abs(disagreement(exponent))


def _on_a_second_mesh(sweep: Sweep, lattice: LatticeModel, T: np.ndarray, r: int, progress: bool | None) -> np.ndarray:
    """Solve again with each side about 3/4 as long (a short one grows). Return 1/χ at the peak, or NaN."""
    shape = tuple(1 if L == 1 else L + 2 if L < 6 else L - 2 * math.ceil(L / 10) for L in lattice.shape)
    problem, found = sweep.problem.changed(lattice.on_mesh(shape)), []
    with progress_bar(progress, total=len(T), unit="point", desc="a second mesh") as bar:
        for each in T:
            solution = find_solution(problem.at(beta=1 / each), sweep.method, tol=sweep.tol)
            chi = lowest(as_one_band(solution.observables)["susceptibility"][r]).real
            found.append(
                _inverse_peak(cast(LatticeModel, problem.model).zone, chi)[0] if solution.converged else math.nan
            )
            bar.update()
    return np.array(found)
