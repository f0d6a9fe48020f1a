"""Which boson causes Σ, or a pairing eigenvalue (Gunnarsson et al., Phys. Rev. Lett. 114, 236402)."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ...brillouin.zone import in_pi
from ...equations.base import Equations, Unknowns
from ...equations.view import SelfEnergyTerms
from ...matsubara.axes import Axis, lowest, positive
from ...matsubara.channels import CHANNEL_NAMES, CHANNELS
from ...models.lattices.base import LatticeModel
from ...runtime import InputError, rarely_run, require_choice, require_memory, require_plain
from ...warning import warn
from ..momenta import checked_momenta, require_a_lattice
from ..solution import Solution, require_a_result
from ..superconductivity.gap_equation import OF_C_AND_M, exchanged_in_pairing, kernel_of
from ..superconductivity.pairing import pairing_of


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fluctuations(Mapping):
    """What `fluctuations` returns: the terms of each channel, over the mesh of q, `omega` and, for Σ, `nu`."""

    lattice: LatticeModel
    terms: dict[str, np.ndarray]
    summed: list[str]  # the channels whose terms add up to the `total`
    local: Any  # the part of the total that is not split
    omega: np.ndarray
    warnings: list[str]
    k: np.ndarray | None = None  # these two for Σ
    nu: np.ndarray | None = None
    symmetry: str | None = None  # for a pairing eigenvalue

    def __getitem__(self, channel: str) -> np.ndarray:
        require_choice("channel", channel, self.terms)
        return self.terms[channel]

    def __contains__(self, channel: object) -> bool:
        return channel in self.terms

    def __iter__(self) -> Iterator[str]:
        return iter(self.terms)

    def __len__(self) -> int:
        return len(self.terms)

    @property
    def total(self) -> Any:
        """Σ(k) over ν, or the eigenvalue."""
        q_and_omega = tuple(range(len(self.lattice.shape) + 1))
        return self.local + sum(self.terms[channel].sum(axis=q_and_omega) for channel in self.summed)

    def strengths(self, channel: str) -> np.ndarray:
        """Return the terms as real numbers over (q…, ω): −Im Σ at ν = πT, or the share of the eigenvalue."""
        return self[channel] if self.nu is None else -lowest(self[channel]).imag

    def summary(self) -> dict[str, Any]:
        """Return, for each channel, the sum of its `strengths`, their static part, and the largest with its q and ω."""
        channels = {}
        for channel in self:
            values = self.strengths(channel)
            *q, m = np.unravel_index(np.argmax(values >= values.max() - 1e-9 * np.abs(values).max()), values.shape)
            sums = {"sum": float(values.sum()), "static": float(lowest(values).sum()), "largest": float(values.max())}
            channels[channel] = sums | {
                "q": (2 * np.pi * np.divide(q, values.shape[:-1])).tolist(),
                "omega": float(self.omega[m]),
            }
        subject = {"symmetry": self.symmetry} if self.k is None else {"k": self.k.tolist()}
        leading = max(channels, key=lambda channel: channels[channel]["largest"])
        return subject | {"channels": channels, "leading": leading, "summed": self.summed, "warnings": self.warnings}

    def __repr__(self) -> str:
        values = self.summary()
        subject = f"the eigenvalue of {self.symmetry}" if self.k is None else f"−Im Σ(πT) at k = {in_pi(self.k)}"
        total = self.total if self.k is None else -lowest(self.total).imag
        local = 0.0 if self.k is None else -float(lowest(self.local).imag)
        lines = [
            f"{subject} is {total:.4f} = " + f"{local:.4f} (local) + " * (abs(local) > 5e-5) + " + ".join(self.summed)
        ]
        for name, (channel, each) in zip(CHANNEL_NAMES, values["channels"].items(), strict=False):
            sums = "{sum:.4f}, of which {static:.4f} is static. The largest term is {largest:.3g}".format(**each)
            place = f"q = {in_pi(each['q'])} and ω = {each['omega']:.3g}"
            lines += [f"{channel} ({name}): {sums}, at {place}"] * bool(self[channel].any())
        return "\n".join([*lines, *(f"warning: {warning}" for warning in self.warnings)])


def fluctuations(solution: Solution, k: ArrayLike | str) -> Fluctuations:
    """Split Σ of a lattice's `solution`, or a pairing eigenvalue, by the channel, q and ω of the exchanged boson.

    k: a momentum, as k·a for each axis, of which the nearest mesh point is taken; or a gap's symmetry, such as "B1g".

    Returns a mapping from "c", "m" and "s" to terms over (the mesh of q…, `omega`, `nu`). Those of the channels in
    `summed` add up, with `local`, to the `total`. An eigenvalue has the channels "c" and "m", and no axis of ν.

    >>> lattice = bj.SquareLattice(U=2.0, beta=1.0, L=4, tp=-0.2, density=0.3)
    >>> parts = bj.fluctuations(bj.solve(bj.Problem(lattice, "trilex", "perturbative", bj.Box(8))), (np.pi, 0))
    >>> print(parts.summed, parts["m"].shape[:2])
    ['m'] (4, 4)
    """
    require_plain("fluctuations", solution)
    require_a_result("fluctuations", solution)
    lattice = require_a_lattice("fluctuations", solution.problem.model)
    if lattice.is_cell or solution.problem.settings.self_energy == "rpa":
        raise InputError(
            "fluctuations needs one band without V, and a scheme whose bosons enter Σ, as in RPA they do not"
        )
    found = _of_an_eigenvalue(solution, lattice, k) if isinstance(k, str) else _of_sigma(solution, lattice, k)
    warn(found.warnings)
    return found


def _of_sigma(solution: Solution, lattice: LatticeModel, k: ArrayLike) -> Fluctuations:
    if (k := checked_momenta(lattice, k)).ndim != 1:
        raise InputError("fluctuations takes one momentum at a time")
    grid, beta = solution.problem.settings.grid, float(lattice.beta)
    needed = 150 * math.prod(lattice.shape) * grid.W.size * grid.sigma.size
    require_memory(needed, "the fluctuations on this mesh and box", "Use a smaller L or n.")
    index = np.round(k * lattice.shape / (2 * np.pi)).astype(int) % lattice.shape
    terms, is_summed, local = map(np.asarray, _terms_at(solution.equations, solution.state, index))
    summed = [channel for channel, flag in zip(CHANNELS, is_summed, strict=False) if flag]
    omega, nu, k = Axis.of(terms, -2).omega(beta), grid.sigma.nu(beta), 2 * np.pi * index / lattice.shape
    by_channel = dict(zip(CHANNELS, terms, strict=False))
    return Fluctuations(lattice, by_channel, summed, local, np.asarray(omega), solution.warnings, k, np.asarray(nu))


@rarely_run
def _terms_at(equations: Equations, state: Unknowns, index: Array) -> SelfEnergyTerms:
    if (view := equations.view(state)) is None or view.self_energy_terms is None:
        raise InputError("this scheme does not say how its Σ is made of bosons")
    return view.self_energy_terms(index)


def _of_an_eigenvalue(solution: Solution, lattice: LatticeModel, symmetry: str) -> Fluctuations:
    """λ = −Σ ⟨y(k, ν) V(k − k′, ν, ν′) y(k′, ν′)⟩, with y = |G|² Δ and Σ |G|² Δ² = 1. The boson has ω = ν − ν′."""
    mode, zone = pairing_of(solution)[symmetry], lattice.zone
    kernel = kernel_of(solution.equations, solution.state)
    if mode.eigenvalue == kernel.on_site > 0:
        raise InputError("an on-site pair is bound by U itself, so its eigenvalue is not split into fluctuations")
    G = np.asarray(kernel.G_at(float(mode.eigenvalue)))[zone.representative]
    x, axes = G * positive(np.asarray(mode.gap)), tuple(range(len(zone.shape)))
    pairs = np.fft.fftn(G * x / np.linalg.norm(x), axes=axes)
    overlaps = np.fft.ifftn(pairs[..., :, None] * pairs[..., None, :].conj(), axes=axes).real / zone.representative.size
    Phi, m = map(np.asarray, exchanged_in_pairing(solution.equations, solution.state))
    bosons = Axis(2 * int(m.max()) + 1)
    in_bin = (np.abs(m)[..., None] == np.abs(bosons.indices)) / (1 + (bosons.indices != 0))  # ω and −ω share a term
    terms = {
        channel: -weight
        * np.einsum("...sab,...ab,sabm->...m", own[zone.representative], overlaps, in_bin, optimize=True)
        for channel, weight, own in zip(
            CHANNELS, OF_C_AND_M[int(mode.spin == "triplet")], Phi.swapaxes(0, 1), strict=False
        )
    }
    omega = np.asarray(bosons.omega(float(lattice.beta)))
    return Fluctuations(lattice, terms, [*terms], 0.0, omega, solution.warnings, symmetry=symmetry)
