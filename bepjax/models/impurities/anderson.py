"""An impurity coupled to a bath."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...baths.eigenstates import MOST_SITES
from ...baths.exact import ExactSolution, Number, Site, solution_of
from ...baths.sites import bath_warnings, require_sites
from ...baths.slopes import as_vector, slopes_along
from ...equations.local.state import Iterated
from ...matsubara.axes import at_indices
from ...matsubara.channels import bare
from ...matsubara.grid import Grid
from ...matsubara.indices import Index, aligned, fermionic
from ...runtime import AnyArray, InputError, Module, PyTree, array_module, constant, finite_vector, is_traced, parameter
from ...runtime.callbacks import Entries, Entry, Numbers, call_with_slopes, central_differences, shape_of
from ..base import Stored
from .solved import SolvedModel, particle_hole_F
from .tabulated import TableSizes, Tabulated, tables_of


class FlatBand(Module):
    """Δ(iν) = −i (2Γ/π) atan(D/ν): a constant density of states on [−D, D], with Γ = π V² ρ."""

    gamma: Array
    half_width: Array

    def __call__(self, z: Array) -> Array:
        return -2j / np.pi * self.gamma * jnp.arctan(self.half_width / z.imag)


class DiscreteLevels(Module):
    """Δ(iν) = Σ_l V_l² / (iν − ε_l)"""

    levels: Array
    couplings: Array

    def __call__(self, z: Array) -> Array:
        return jnp.sum(self.couplings**2 / (z[..., None] - self.levels), axis=-1)


class _Function(Module):
    """A user's function, kept out of the pytree's leaves. One that JAX cannot trace is called on the host."""

    function: Callable = eqx.field(static=True)

    def __call__(self, z: Array) -> Array:
        try:
            return self.function(z)
        except jax.errors.JAXTypeError:
            return jax.pure_callback(self._on_host, shape_of(*z.shape), _fixed(z), vmap_method="sequential")

    def _on_host(self, z: Array) -> np.ndarray:
        return np.broadcast_to(np.asarray(self.function(np.asarray(z)), complex), z.shape)


@jax.custom_jvp
def _fixed(z: Array) -> Array:
    return z


@_fixed.defjvp
def _refuse_a_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    raise InputError("a derivative in beta needs a hybridisation that is written with jax.numpy, and not with numpy")


_BATHS: dict[str, type[FlatBand | DiscreteLevels]] = {"flat_band": FlatBand, "discrete": DiscreteLevels}


class AndersonImpurity(SolvedModel):
    """An impurity with the interaction U at the inverse temperature beta, and 1/G₀ = iν + dmu − Δ(iν).

    hybridisation: Δ as a function of the complex array z = iν, or as an array over a fermionic axis that rises and
        is symmetric about zero, or over ν > 0 only. An array is continued by its fitted tail, so it should reach
        well past the band. `flat_band` and `discrete` make the two usual baths.
    dmu: μ − U/2.

    With up to six discrete levels it is diagonalised, and has all the exact values that HubbardAtom has.

    >>> model = bj.AndersonImpurity(U=1.0, hybridisation=lambda z: 0.25 / z, beta=2.0)
    >>> print(f"{bj.solve(bj.Problem(model, 'trilex', box=bj.Box(14))).density:.3f}")
    0.500
    """

    hybridisation: Any  # a module to call, or an array
    bath_error: float | None = eqx.field(static=True)  # if the bath was fitted

    flags: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        U: ArrayLike,
        hybridisation: Callable | Sequence[complex] | AnyArray,
        dmu: ArrayLike = 0.0,
        beta: ArrayLike = 1.0,
    ) -> None:
        self.U = parameter("U", U)
        self.dmu = parameter("dmu", dmu)
        self.beta = parameter("beta", beta)
        self.bath_error = None
        if callable(hybridisation):
            self.hybridisation = hybridisation if isinstance(hybridisation, eqx.Module) else _Function(hybridisation)
            return
        self.hybridisation = finite_vector("the hybridisation", hybridisation, complex)
        if not is_traced(self.hybridisation) and _for_positive_frequencies(np.asarray(self.hybridisation)):
            self.hybridisation = jnp.concatenate([self.hybridisation[::-1].conj(), self.hybridisation])
        if len(self.hybridisation) % 2 or len(self.hybridisation) < 8:
            raise InputError(
                "a hybridisation array covers negative and positive fermionic frequencies, so its length is even "
                f"and at least 8, not {len(self.hybridisation)}"
            )

    @classmethod
    def flat_band(
        cls, U: ArrayLike, gamma: ArrayLike, half_width: ArrayLike, dmu: ArrayLike = 0.0, beta: ArrayLike = 1.0
    ) -> "AndersonImpurity":
        """Make an impurity with the bath Δ(iν) = −i (2 gamma/π) atan(half_width/ν)."""
        band = FlatBand(parameter("gamma", gamma), parameter("half_width", half_width))
        if not is_traced(band) and (band.gamma < 0 or band.half_width <= 0):
            raise InputError(f"a flat band needs gamma ≥ 0 and half_width > 0, not {gamma} and {half_width}")
        return cls(U, band, dmu, beta)

    @classmethod
    def discrete(
        cls,
        U: ArrayLike,
        levels: Sequence[float] | AnyArray,
        couplings: Sequence[float] | AnyArray,
        dmu: ArrayLike = 0.0,
        beta: ArrayLike = 1.0,
    ) -> "AndersonImpurity":
        """Make an impurity with Δ(iν) = Σ couplings² / (iν − levels). With up to six levels, vertex="exact" works."""
        bath = DiscreteLevels(finite_vector("levels", levels, float), finite_vector("couplings", couplings, float))
        if bath.levels.shape != bath.couplings.shape:
            raise InputError(f"there are {len(bath.levels)} levels and {len(bath.couplings)} couplings")
        return cls(U, bath, dmu, beta)

    def fitted_with(self, bath_error: float | None) -> Self:
        return self.with_fields(bath_error=bath_error)

    def _checked(self, name: str, value: ArrayLike) -> Array:
        if name == "beta" and not callable(self.hybridisation):
            raise InputError("a hybridisation array belongs to one beta; give a function to change it")
        return parameter(name, value)

    def delta(self, k: Index) -> Array:
        """Δ at ν = (2k + 1)πT."""
        if not callable(self.hybridisation):
            return at_indices(self.hybridisation, k)
        values = jnp.asarray(self.hybridisation(1j * fermionic(k, self.beta)), complex)
        if values.shape not in ((), np.shape(k)):
            raise InputError(f"the hybridisation returned shape {values.shape} for frequencies of shape {np.shape(k)}")
        if not is_traced(values) and not np.isfinite(values).all():
            raise InputError("the hybridisation returned NaN or infinity")
        return jnp.broadcast_to(values, np.shape(k))

    def G0_inverse(self, k: Index) -> Array:
        return 1j * fermionic(k, self.beta) + self.dmu - self.delta(k)

    @property
    def closed_form(self) -> bool:
        return isinstance(self.hybridisation, DiscreteLevels) and self.hybridisation.levels.shape[-1] <= MOST_SITES

    @property
    def has_exact_state(self) -> bool:
        return self.closed_form

    @property
    def default_vertex(self) -> str:
        return "perturbative" if self.bath_error is None else "exact"

    @property
    def holds_a_function(self) -> bool:
        return callable(self.hybridisation) and type(self.hybridisation) not in _BATHS.values()

    def require_vertex(self, iterated: Iterated) -> None:
        self._numbers()

    def warnings(self, with_vertex: bool = False) -> list[str]:
        return [] if self.bath_error is None else bath_warnings(self.bath_error, len(self.hybridisation.levels))

    def summary(self) -> dict[str, Any]:
        return {} if self.bath_error is None else {"baths": len(self.site.levels), "bath_error": self.bath_error}

    def _numbers(self) -> Numbers:
        if not isinstance(self.hybridisation, DiscreteLevels):
            raise InputError(
                "this AndersonImpurity has no exact solution and no exact vertex, since its bath is not discrete; "
                "use vertex='perturbative', or bj.fit_bath"
            )
        require_sites(len(self.hybridisation.levels) or 1)
        return {"U": self.U, "dmu": self.dmu, "beta": self.beta, **vars(self.hybridisation)}

    @property
    def site(self) -> Site:
        return Site.of(**constant(self._numbers()))

    def _exactly(self, read: Callable[[ExactSolution], PyTree], like: PyTree) -> PyTree:
        def slopes(entries: Entries, numbers: Numbers) -> PyTree:
            return slopes_along(read, Site.of(**numbers), np.array([_direction(entry, numbers) for entry in entries]))

        return call_with_slopes(lambda numbers: read(solution_of(Site.of(**numbers))), slopes, like, self._numbers())

    def _at_frequencies(self, function: Callable, channels: tuple[int, ...], *indices: Index) -> Array:
        arrays = np.broadcast_arrays(*aligned(*indices))
        return self._exactly(lambda solution: function(solution, *arrays), shape_of(*channels, *arrays[0].shape))

    @property
    def density(self) -> Array:
        """n, per spin."""
        return self._exactly(lambda solution: solution.density, shape_of(dtype=float))

    @property
    def double_occupancy(self) -> Array:
        """⟨n↑n↓⟩"""
        return self._exactly(lambda solution: solution.double_occupancy, shape_of(dtype=float))

    def dmu_at(self, density: Array) -> Array:
        numbers = self._numbers() | {"dmu": None, "density": density}
        return call_with_slopes(_dmu_at, functools.partial(central_differences, _dmu_at), shape_of(), numbers)

    def sigma(self, k: Index) -> Array:
        return self._at_frequencies(ExactSolution.sigma, (), k)

    def susceptibility(self, m: Index) -> Array:
        """χ_r = W̃_r / U_r² for r = c, m, s."""
        return self._at_frequencies(ExactSolution.susceptibility, (3,), m)

    def W_tilde(self, m: Index) -> Array:
        return bare(self.U, np.ndim(m)) ** 2 * self.susceptibility(m)

    def hedin(self, m: Index, k: Index) -> Array:
        return self._at_frequencies(ExactSolution.hedin, (3,), m, k)

    def _particle_hole_F(self, m: Index, k: Index, q: Index) -> Array:
        return particle_hole_F(lambda *legs: self._at_frequencies(ExactSolution.F_up_down, (), *legs[:3]), m, k, q)

    def _tables(self, sizes: TableSizes) -> dict[str, Array]:
        return self._exactly(lambda solution: tables_of(solution, sizes), sizes.like())

    def on_grid(self, grid: Grid, iterated: Iterated, density: Array | None = None) -> Tabulated:
        model = self if density is None else self.with_fields(dmu=self.dmu_at(density))
        U, beta = (array_module(value).asarray(value, complex) for value in (self.U, self.beta))
        return Tabulated(U, beta, model._tables(TableSizes.of(grid, iterated)))

    def for_a_lattice(self, grid: Grid, iterated: Iterated) -> Tabulated:
        return Tabulated(
            self.U, self.beta, self._tables(TableSizes.of(grid, iterated, for_a_lattice=True)), is_input=True
        )

    def stored(self, grid: Grid) -> Stored:
        bath, numbers = self.hybridisation, super().stored(grid)
        if self.bath_error is not None:
            numbers["quality"] = {"bath_error": self.bath_error}
        for name, kind in _BATHS.items():
            if type(bath) is kind:
                return numbers | {"bath": {"type": name, **vars(bath)}}
        return numbers | {"hybridisation": self.delta(grid.G.indices) if callable(bath) else bath}

    @classmethod
    def from_stored(cls, stored: Stored) -> Self:
        if "bath" in stored:
            fields = {name: jnp.asarray(value) for name, value in stored["bath"].items() if name != "type"}
            model = cls(stored["U"], _BATHS[stored["bath"]["type"]](**fields), stored["dmu"], stored["beta"])
            return model.fitted_with(stored.get("quality", {}).get("bath_error"))
        model = cls(stored["U"], np.zeros(8), stored["dmu"], stored["beta"])
        return model.with_fields(hybridisation=jnp.asarray(stored["hybridisation"]))  # on the axis that it was used on


def _direction(entry: Entry, numbers: Numbers) -> np.ndarray:
    """Return the change of a site's vector in which one entry grows by 1."""
    name, index = entry
    changes = jax.tree.map(np.zeros_like, numbers)
    changes[name][index] = 1
    return as_vector(Site.of(**changes))


def _dmu_at(numbers: Numbers) -> Number:
    site = Site.of(numbers["U"], 0, numbers["beta"], numbers["levels"], numbers["couplings"])
    return site.dmu_at(numbers["density"].item())


def _for_positive_frequencies(delta: np.ndarray) -> bool:
    """Tell whether Δ is given for ν > 0 only. Im Δ < 0 exactly where ν > 0, so a whole axis begins with Im Δ > 0."""
    first, second = (part.imag.sum() for part in np.array_split(delta, 2))
    if second > 1e-10 * np.abs(delta).sum():
        raise InputError("Im Δ is positive at ν > 0: its sign or the order of its frequencies is reversed")
    return bool(first < -1e-10 * np.abs(delta).sum())
