"""An impurity that is known through arrays, such as a DMFT solver's output."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...equations.local.state import MBE, SBE, TRILEX, Iterated
from ...equations.local.vertex import FixedVertex, Supplied
from ...matsubara.axes import Axis, at_indices, index_mesh
from ...matsubara.box import SMALLEST_N, Box
from ...matsubara.channels import BUBBLE_OF, PH_FROM_PHX, PP_FROM_PH, bare, mix, pp_to_ph
from ...matsubara.grid import Grid
from ...matsubara.indices import Index, aligned, fermionic, stacked
from ...matsubara.tails import constant_at_infinity
from ...matsubara.vertex_tails import ward_tail
from ...runtime import AnyArray, InputError, Scalar, parameter
from ..base import Stored
from .solved import SolvedModel, exact_vertex, in_all_channels, supplied_hedin

_LARGEST_DEFAULT_N = {TRILEX: 32, SBE: 18, MBE: 14}


class Quality(NamedTuple):
    """Warnings for every solve, warnings for solves that use the vertex, and the deviation that noise explains."""

    warnings: tuple[str, ...] = ()
    vertex_warnings: tuple[str, ...] = ()
    noise: float = 0.0


class MeasuredImpurity(SolvedModel):
    """Arrays in the plain layout, continued beyond their boxes. `load_impurity` and `impurity_from_arrays` make one.

    `data` holds G0 and, where they are known, G, W, hedin and F. W_from_F and hedin_from_F, if there, are the
    ones that satisfy their equations for this G and F; they split F into ∇ and Λ^U. `notes` say what was done.
    `samples` are other such data that the noise would allow, if it matters.
    """

    data: dict[str, Array]
    notes: tuple[str, ...] = eqx.field(static=True)
    quality: Quality = eqx.field(static=True)
    samples: tuple[Mapping[str, AnyArray], ...]

    flags: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        U: ArrayLike,
        beta: ArrayLike,
        data: Mapping[str, AnyArray],
        notes: tuple[str, ...] = (),
        quality: Quality | None = None,
        samples: Sequence[Mapping[str, AnyArray]] = (),
    ) -> None:
        self.U = parameter("U", U)
        self.beta = parameter("beta", beta)
        self.data = {name: jnp.asarray(values, jnp.complex128) for name, values in data.items()}
        self.dmu = constant_at_infinity(self._G0_offset()).real
        self.notes, self.quality, self.samples = tuple(notes), quality or Quality(), tuple(samples)

    @property
    def tolerated_deviation(self) -> float:
        return 0.03 + (0 if self.quality.vertex_warnings else self.quality.noise)

    def warnings(self, with_vertex: bool = False) -> list[str]:
        return [*self.quality.warnings, *(self.quality.vertex_warnings if with_vertex else ())]

    def on_grid(self, grid: Grid, iterated: Iterated, density: Array | None = None) -> Self:
        """Drop the notes and warnings, so that all data of one shape share their compiled code."""
        return self.with_fields(notes=(), quality=Quality(), samples=())

    def for_a_lattice(self, grid: Grid, iterated: Iterated) -> Self:
        return self.on_grid(grid, iterated)

    def exact_vertex(self, grid: Grid, iterated: Iterated) -> FixedVertex:
        return exact_vertex(self, grid, iterated)

    def require_vertex(self, iterated: Iterated) -> None:
        for name in ("G", "W", "hedin", "F")[: 3 + iterated.hedin]:
            self._array(name)

    def noise_samples(self) -> list[SolvedModel]:
        return [MeasuredImpurity(self.U, self.beta, sample) for sample in self.samples]

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        """Show the arrays, notes and warnings in a notebook."""
        shapes = ", ".join(f"{name} {values.shape}" for name, values in self.data.items() if "_from_" not in name)
        notes = [f"note: {note}" for note in self.notes]
        warnings = [f"warning: {warning}" for warning in self.warnings(with_vertex=True)]
        printer.text("\n".join([repr(self), f"holds {shapes}", *notes, *warnings]))

    def _checked(self, name: str, value: ArrayLike) -> Array:
        if name != "U":
            raise InputError(f"{name} of measured data is fixed by its G0 and cannot be changed")
        return parameter(name, value)

    def _array(self, name: str) -> Array:
        if name not in self.data:
            raise InputError(
                f"this needs {name}, and the impurity data hold only {', '.join(self.data)}. "
                "bj.fit_bath, or --baths, computes the rest from a fitted bath"
            )
        return self.data[name]

    @property
    def default_vertex(self) -> str:
        return "exact" if "hedin" in self.data else "perturbative"

    def stored(self, grid: Grid) -> Stored:
        warnings, vertex_warnings, noise = self.quality
        quality = {"warnings": list(warnings), "vertex_warnings": list(vertex_warnings), "noise": noise}
        samples = {"samples": {str(index): each for index, each in enumerate(self.samples)}} if self.samples else {}
        return super().stored(grid) | {"data": dict(self.data), "notes": list(self.notes), "quality": quality} | samples

    @classmethod
    def from_stored(cls, stored: Stored) -> Self:
        """Rebuild the impurity with the stored δμ, since another processor can round its fit differently."""
        quality: dict = {
            name: value if name == "noise" else tuple(value) for name, value in stored.get("quality", {}).items()
        }
        samples = [stored["samples"][str(index)] for index in range(len(stored.get("samples", ())))]
        model = cls(stored["U"], stored["beta"], stored["data"], tuple(stored["notes"]), Quality(**quality), samples)
        return model.with_fields(dmu=parameter("dmu", stored["dmu"]))

    def beyond_the_boxes(self, grid: Grid, iterated: Iterated) -> dict:
        """Supply Σ̃, W̃ and λ from the data wherever they are not iterated, except where a sum fits its tail."""

        def usable(m: Index, k: Index) -> Index:
            return (
                self.has_hedin(m, k)
                & grid.transfer.is_inside_the_tail(m)
                & grid.bubble.is_inside_the_tail(k + m / 2 + 0.5)
            )

        k, m = grid.G.indices, grid.transfer.indices
        return supplied_hedin(self, grid, iterated, usable) | {
            "outer_sigma": Supplied(self.sigma(k), self.has_G(k) & ~grid.sigma.holds(k)),
            "outer_W": Supplied(
                self.W_tilde(m), self.has_W(m) & ~grid.W.holds(m) & grid.transfer.is_inside_the_tail(m)
            ),
        }

    def filled_box(self, iterated: Iterated) -> Box:
        """Return the largest box that the data fill, up to a size that solves in seconds."""
        limits = [_LARGEST_DEFAULT_N[iterated], len(self.data["G0"]) // 2]
        if "W" in self.data:
            limits.append((self.data["W"].shape[1] - 1) // 3)
        if "hedin" in self.data:
            limits += [self.data["hedin"].shape[1] // 2, self.data["hedin"].shape[2] // 3]
        if "F" in self.data and iterated.M:
            limits += [self.data["F"].shape[1] // 2 + 1, 2 * self.data["F"].shape[2] // 3]
        return Box(max(min(limits) // 2 * 2, SMALLEST_N))

    def _G0_offset(self) -> Array:
        """1/G₀ − iν = δμ − Δ(iν)"""
        return 1 / self.data["G0"] - 1j * Axis(len(self.data["G0"])).nu(self.beta)

    def G0_inverse(self, k: Index) -> Array:
        return 1j * fermionic(k, self.beta) + at_indices(self._G0_offset(), k, (0, 1, 2, 3))

    @property
    def density(self) -> Array:
        """n = ½ + (1/β) Σ_ν G, per spin."""
        return density_of(self._array("G"), self.beta)

    def sigma(self, k: Index) -> Array:
        return at_indices(1 / self._array("G0") - 1 / self._array("G") - self.sigma_hartree(), k)

    def W_tilde(self, m: Index) -> Array:
        return at_indices(self._array("W") - bare(self.U, 1), m)

    def has_G(self, k: Index) -> Index:
        return Axis(len(self._array("G"))).holds(k)

    def has_W(self, m: Index) -> Index:
        return Axis(self._array("W").shape[1]).holds(m)

    def has_hedin(self, m: Index, k: Index) -> Index:
        """Tell whether the data hold λ at (ω, ν) or at its image with the two legs exchanged."""
        _, bosons, fermions = self._array("hedin").shape
        return Axis(bosons).holds(m) & (Axis(fermions).holds(k) | Axis(fermions).holds(k + m))

    def hedin(self, m: Index, k: Index) -> Array:
        """Return λ from the data, their image λ_c,m(−ω, ν + ω) or λ_s(ω, −ν − ω), or else the equations' tails."""
        m, k = np.broadcast_arrays(*aligned(m, k))
        data = self._array("hedin")
        _, bosons, fermions = data.shape
        image = jnp.concatenate([_lookup(data[:2], -m, k + m), _lookup(data[2:], m, -k - m - 1)])
        edge = np.where(2 * k + 1 + m > 0, 1, -1) * (fermions - 1)
        use_image = ~Axis(fermions).holds(k) & (np.abs(2 * (k + m) + 1) < np.abs(2 * k + 1))
        nearer = np.where(use_image, 2 * (k + m) + 1, 2 * k + 1)
        farther = np.where(use_image, 2 * k + 1, 2 * (k + m) + 1)
        decay = np.where(self.has_hedin(m, k), 1.0, edge * (farther - nearer + edge) / (nearer * farther))
        values = 1 + (jnp.where(use_image, image, _lookup(data, m, k)) - 1) * decay
        ward = ward_tail(self.sigma, np.where(m == 0, 1, m), k, self.beta, self.dmu - self.sigma_hartree())
        return jnp.where(Axis(bosons).holds(m), values, ward[BUBBLE_OF[:3]])

    def lambda_U(self, m: Index, k: Index, q: Index) -> Array:
        """Return Λ^U from F. Beyond the data it decays as 1/(ν (ν + ω)) in the outer frequency, or is zero."""
        if "hedin_from_F" in self.data:
            return self._reconciled().lambda_U(m, k, q)
        m, k, q = np.broadcast_arrays(*aligned(m, k, q))
        shape = self._array("F").shape
        *particle_hole, ph_decay = _nearest_known(lambda *point: _stored_at(shape, *point)[3], m, k, q)
        *pair, pp_decay = _nearest_known(lambda *point: _stored_at(shape, *pp_to_ph(*point))[3], m, k, q)
        both = self._particle_hole_lambda_U(*stacked(tuple(particle_hole), pp_to_ph(*pair)))
        return jnp.concatenate([both[:, 0] * ph_decay, mix(PP_FROM_PH, both[:, 1]) * pp_decay])

    def lambda_U_in_the_box(self) -> Array:
        """Return Λ^U in the channels c and m, at the points of F."""
        F = self._array("F")
        return F - self._particle_hole_exchange(*index_mesh(F))

    def F(self, m: Index, k: Index, q: Index) -> Array:
        return self.lambda_U(m, k, q) + in_all_channels(self._reconciled()._particle_hole_exchange, m, k, q)

    def _reconciled(self) -> "MeasuredImpurity":
        """Return the same impurity with the W and λ that belong to its F, if those were computed."""
        if "hedin_from_F" not in self.data:
            return self
        data = {key: self.data.get(f"{key}_from_F", self.data[key]) for key in ("G0", "G", "W", "hedin", "F")}
        return MeasuredImpurity(self.U, self.beta, data)

    def _particle_hole_F(self, m: Index, k: Index, q: Index) -> Array:
        """Look up F at the point or at an image of it. The result means nothing where the data hold neither."""
        data = self._array("F")
        *point, _, crossed = _stored_at(data.shape, m, k, q)
        F = _lookup(data, *point)
        return jnp.where(crossed, mix(PH_FROM_PHX, F), F)


def _stored_at(shape: tuple[int, ...], m: Index, k: Index, q: Index) -> tuple[np.ndarray, ...]:
    """Return the first image of a particle-hole point in F's box, whether there is one, and whether it is crossed."""
    images = (m, k, q), (-m, k + m, q + m), (q - k, k, k + m), (k - q, q, q + m)
    inside = [Axis(shape[1]).holds(a) & Axis(shape[2]).holds(b) & Axis(shape[2]).holds(c) for a, b, c in images]
    known = np.any(inside, axis=0)
    return *(np.select(inside, [image[i] for image in images]) for i in range(3)), known, ~(inside[0] | inside[1])


def _nearest_known(known: Callable[..., Index], m: Index, k: Index, q: Index) -> tuple[np.ndarray, ...]:
    """Move the outer fermionic frequency inwards until the data reach it; return that point and the decay from there.

    The decay is zero if the move would come near the ridge of the other frequency, or near ν = 0 or −ω.
    """
    shape = m.shape
    m, k, q = m.flatten(), k.flatten(), q.flatten()
    x_first, x_second = 2 * k + 1 + m, 2 * q + 1 + m
    first = np.abs(x_first) >= np.abs(x_second)
    outer, inner = np.where(first, x_first, x_second), np.where(first, x_second, x_first)
    x, decay = outer.copy(), np.ones(len(m))
    moving = np.flatnonzero(~known(m, k, q))
    while len(moving):
        blocked = np.abs(x[moving]) <= np.maximum(np.abs(inner[moving]), np.abs(m[moving])) + 4
        decay[moving[blocked]] = 0
        moving = moving[~blocked]
        step = np.sign(x[moving])
        x[moving] -= 2 * step
        k[moving] -= step * first[moving]
        q[moving] -= step * ~first[moving]
        moving = moving[~known(m[moving], k[moving], q[moving])]
    moved = x != outer
    decay[moved] *= (x**2 - m**2)[moved] / (outer**2 - m**2)[moved]
    return tuple(array.reshape(shape) for array in (m, k, q, decay))


def density_of(G: AnyArray, beta: Scalar) -> Array:
    """n = ½ + (1/β) Σ_ν G"""
    return 0.5 + Axis.of(G).sum(G, beta).real


def _lookup(data: Array, *indices: Index) -> Array:
    """Return data[:, indices] on symmetric axes, with each index clipped to its axis."""
    positions = (np.clip(Axis(size).position(i), 0, size - 1) for i, size in zip(indices, data.shape[1:], strict=True))
    return data[(slice(None), *positions)]
