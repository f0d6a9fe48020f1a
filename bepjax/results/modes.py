"""An eigenvector of a problem's Jacobian in the words of physics: its fields, channels, momentum and frequencies."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ..brillouin.zone import Zone, in_pi
from ..equations.base import Unknowns
from ..fixedpoint.stability.modes import Mode
from ..matsubara.axes import Axis
from ..matsubara.channels import CHANNEL_NAMES, CHANNELS
from ..models.lattices.base import LatticeModel

_SYMBOLS = {"sigma": "Σ", "sigma_hartree": "Σ_H", "sigma_limit": "Σ(∞)", "W_tilde": "W", "hedin": "λ"}
_SYMBOLS |= {"crossed": "Γ", "dmu_shift": "δμ"}


class Part(NamedTuple):
    """One field of a mode, in one channel if it has several."""

    field: str
    channel: str | None
    axes: tuple[str, ...]
    squares: np.ndarray  # |v|² in natural units

    @property
    def name(self) -> str:
        return self.field if self.channel is None else f"{self.field}_{self.channel}"

    @property
    def symbol(self) -> str:
        owner, _, field = self.field.rpartition(".")
        channel = "" if self.channel is None else f"_{self.channel}"
        return ("the impurity's " if owner else "") + _SYMBOLS.get(field, field) + channel


class ProblemMode(Mode):
    """A Mode of a problem. Its `weights` are by field and channel, such as "M_c", with each field in its natural unit.

    channel: "c", "m", "s" or "t", whichever has the most weight; None if no field has channels.
    q: on a lattice, the momentum at which the heaviest part of that channel peaks. Without channels it is Σ's k.
    omega: that part's peak in |ω|, in units of 2πT.
    nu: its peak in |ν| at that ω, in units of πT.
    """

    def __init__(self, mode: Mode, units: Unknowns | None, lattice: LatticeModel | None, has_frequencies: bool) -> None:
        super().__init__(mode.eigenvalue, lambda: mode.vector)
        self.units, self.lattice, self.has_frequencies = units, lattice, has_frequencies

    @property
    def zone(self) -> Zone | None:
        return None if self.lattice is None else self.lattice.zone

    @property
    def parts(self) -> list[Part]:
        scaled = self.vector if self.units is None else jax.tree.map(np.divide, self.vector, self.units)
        return list(_parts_of(scaled, ""))

    def profile(self, part: Part, *kept: str) -> np.ndarray:
        """Sum a part's |v|² over all axes but those `kept`. Over momenta it is averaged."""
        squares = part.squares
        for position, axis in reversed(list(enumerate(part.axes))):
            if axis not in kept:
                weights = self.zone.weights if self.zone and axis in ("k", "q") else np.ones(squares.shape[position])
                squares = np.moveaxis(squares, position, -1) @ weights
        return squares

    def _squares_by_part(self) -> dict[str, float]:
        return {part.name: float(self.profile(part)) for part in self.parts}

    def words_for(self, part: str) -> str:
        return next(each.symbol for each in self.parts if each.name == part)

    @property
    def channel(self) -> str | None:
        weights, parts = self.weights, self.parts
        totals = {r: sum(weights[part.name] for part in parts if part.channel == r) for r in CHANNELS}
        return max(totals, key=lambda r: round(totals[r], 6)) if max(totals.values()) > 1e-6 else None

    @property
    def main_part(self) -> Part:
        """The heaviest part of the leading channel, among those that are more than one number."""
        channel = self.channel
        candidates = (part for part in self.parts if part.channel == channel)
        return max(candidates, key=lambda part: (bool(part.axes), float(self.profile(part))))

    @property
    def q(self) -> tuple[float, ...] | None:
        part = self.main_part
        if self.zone is None or not {"k", "q"} & set(part.axes):
            return None
        return tuple(self.zone.k[self.profile(part, "k", "q").argmax()].tolist())

    @property
    def omega(self) -> int | None:
        part = self.main_part
        if not (self.has_frequencies and "omega" in part.axes):
            return None
        profile = self.profile(part, "omega")
        return abs(int(Axis.of(profile).indices[(profile + profile[::-1]).argmax()]))

    @property
    def nu(self) -> int | None:
        part, m = self.main_part, self.omega
        if not (self.has_frequencies and "nu" in part.axes):
            return None
        profile = self.profile(part, "omega", "nu")
        if m is None:
            return abs(2 * int(Axis.of(profile).indices[profile.argmax()]) + 1)
        rows = Axis(len(profile))
        m = max(m, -m, key=lambda each: profile[rows.position(each)].sum().round(12))
        return abs(2 * (int(Axis.of(profile).indices[profile[rows.position(m)].argmax()]) - m // 2) + 1)

    def __repr__(self) -> str:
        part, q, omega, nu = self.main_part, self.q, self.omega, self.nu
        places = [] if q is None else [f"{part.axes[0]} = {in_pi(q)}"]
        places += [] if omega is None else [f"|ω| = {2 * omega}πT" if omega else "ω = 0"]
        places += [] if nu is None else [f"|ν| = {nu if nu > 1 else ''}πT"]
        lead = "" if part.channel is None else f". The {CHANNEL_NAMES[CHANNELS.index(part.channel)]} channel leads"
        return super().__repr__() + lead + (f". {part.symbol} peaks at {', '.join(places)}" if places else "")


def _parts_of(state: Unknowns, prefix: str) -> Iterator[Part]:
    for field, values in vars(state).items():
        if isinstance(values, Unknowns):
            yield from _parts_of(values, f"{prefix}{field}.")
        elif values is not None:
            squares = np.abs(np.asarray(values)) ** 2
            axes = state.axes.get(field, ("",) * squares.ndim)
            if "r" not in axes:
                yield Part(prefix + field, None, axes, squares)
                continue
            for channel, each in zip(CHANNELS, np.moveaxis(squares, axes.index("r"), 0), strict=False):
                yield Part(prefix + field, channel, tuple(axis for axis in axes if axis != "r"), each)
