"""From arrays as users have them to the plain layout: G0, G, W, hedin and F on whole, symmetric axes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...matsubara.axes import Axis, lowest, middle, positive, whole_axis
from ...runtime import InputError, require_choice
from ..reading_log import ReadingLog
from .propagators import Propagator, leading_term, merged, offset_of, self_energy_fit, weiss_fit
from .two_particle import amputated, in_channels, likeliest_reading

# The axes of each array: a number of channels, or b and f for bosonic and fermionic frequencies.
AXES: dict[str, tuple] = {
    "G0": ("f",),
    "G": ("f",),
    "hybridisation": ("f",),
    "W": (3, "b"),
    "hedin": (3, "b", "f"),
    "F": (2, "b", "f", "f"),
    "G2": (2, "b", "f", "f"),
}
SCALARS = ("beta", "U", "mu", "dmu", "cut")
CONVENTIONS = ("basis", "half_U_absorbed", "positive_omega")
SPIN_COMPONENTS = tuple(f"{name}_{spins}" for name in ("F", "G2") for spins in ("upup", "updn"))
KEYS = (*AXES, *SCALARS, *CONVENTIONS, *SPIN_COMPONENTS)


@dataclass
class Plain:
    U: float
    beta: float
    arrays: dict[str, np.ndarray]
    notes: list[str] = field(default_factory=list)
    cut: float = np.inf  # from this ν̄/πT on, F is not used
    amputated: bool = False  # F was made from G₂ with this G
    noise_of_G2: float = 0.0  # as the solver has stated it
    beta_U: float | None = None  # sets the box in which W and λ are derived; by default β|U|


def to_plain(given: dict[str, Any]) -> Plain:
    """Check the given arrays and bring them to the plain layout. `given` may hold the readers' log."""
    given = dict(given)
    log = given.pop("reading_log", ReadingLog())
    if log.unsupported:
        raise InputError(log.unsupported[0])
    if unknown := sorted(set(given) - set(KEYS)):
        raise InputError(f"unknown input {', '.join(unknown)}; the names are {', '.join(KEYS)}")
    given = _with_stacked_spins({key: value for key, value in given.items() if value is not None})
    numbers = {key: _number(key, given[key]) for key in SCALARS if key in given}
    for key in ("beta", "U"):
        if key not in numbers:
            raise InputError(f"the key {key!r} is missing: add it to the data, or pass {key}= (--{key})")
    if numbers["beta"] <= 0:
        raise InputError(f"beta must be positive, not {numbers['beta']}")
    plain = Plain(numbers["U"], numbers["beta"], {}, list(log.notes), amputated="G2" in given)
    plain.noise_of_G2 = log.noise_of_G2
    if "cut" in numbers:
        plain.cut = numbers["cut"] * plain.beta / np.pi * (1 + 1e-9)
        if plain.cut < 1 or not {"F", "G2"} & set(given):
            raise InputError(f"cut goes with F or G2, and is a frequency of at least πT = {np.pi / plain.beta:.4g}")
    positive_omega = bool(given.get("positive_omega", False))
    arrays = {key: _whole(key, given[key], positive_omega, plain.notes) for key in AXES if key in given}
    if "G" not in arrays and set(arrays) - {"G0", "hybridisation"}:
        raise InputError("the key 'G' is missing: add it to the data, or pass G= (--G FILE)")
    if "F" in arrays and "G2" in arrays:
        raise InputError("give F or G2, not both")
    if "G2" in arrays:
        G2 = _in_channels("G2", arrays.pop("G2"), given.get("basis"), None)
        G2 = likeliest_reading(G2, arrays["G"], plain.beta, plain.notes) if "G2" in log.from_triqs else G2
        arrays["F"] = amputated(G2, arrays["G"], plain.beta)
    elif "F" in arrays:
        arrays["F"] = _in_channels("F", arrays["F"], given.get("basis"), "channels")
    if "G0" in arrays or "hybridisation" in arrays:
        absorbed = given.get("half_U_absorbed")
        if absorbed is None and "G0" in arrays:
            absorbed = _has_absorbed_half_U(arrays, plain, "G0" in log.from_triqs)
        arrays["G0"] = _absorbed_G0(arrays, numbers, absorbed, plain)
        arrays.pop("hybridisation", None)
        if "G" in arrays:
            size = min(len(arrays["G"]), len(arrays["G0"]))
            arrays["G"], arrays["G0"] = middle(arrays["G"], size), middle(arrays["G0"], size)
    elif not {"F", "hedin"} & set(arrays):
        raise InputError("the key 'G0' is missing: give it (--G0 FILE), or the hybridisation and mu, or G with G2 or F")
    plain.arrays = arrays
    return plain


def _with_stacked_spins(given: dict[str, Any]) -> dict[str, Any]:
    for name in ("F", "G2"):
        parts = [given.pop(key) for key in (f"{name}_upup", f"{name}_updn") if key in given]
        if parts and (len(parts) < 2 or name in given or np.shape(parts[0]) != np.shape(parts[1])):
            raise InputError(f"give {name}_upup and {name}_updn together, in one shape, and in place of {name}")
        if parts:
            given |= {name: np.stack(parts), "basis": "spin"}
    return given


def _number(key: str, value: ArrayLike) -> float:
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "iufc" or not np.isfinite(array).all() or np.any(array.imag):
        raise InputError(f"{key} must be one finite, real number, not {value!r}")
    return float(array.real.reshape(()))


def _whole(key: str, value: ArrayLike, positive_omega: bool, notes: list[str]) -> np.ndarray:
    array, axes = np.asarray(value), AXES[key]
    names = {"b": "ω", "f": "ν"}
    expected = f"({', '.join(names.get(a, str(a)) for a in axes)})"
    if array.dtype.kind not in "iufc":
        raise InputError(f"{key} must hold numbers, not {array.dtype}")
    if set(array.shape[len(axes) :]) == {1}:  # the orbital indices of a TRIQS array
        array = array.reshape(array.shape[: len(axes)])
    if array.ndim != len(axes) or array.size == 0 or (isinstance(axes[0], int) and len(array) != axes[0]):
        raise InputError(f"{key} has shape {array.shape}, and its axes must be {expected}")
    if not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        raise InputError(f"{key} holds NaN or infinity, first at the index {where}")
    array = array.astype(complex)
    if axes == ("f",):
        return _whole_fermionic(key, array, notes)
    if positive_omega:
        array = whole_axis(array, 1, bosonic=True)
    sizes = array.shape[1:]
    if sizes[0] % 2 == 0 or any(size % 2 for size in sizes[1:]):
        raise InputError(
            f"{key} has shape {np.shape(value)}, and its axes must be {expected}, with ω of odd and ν of even length. "
            "Are axes swapped? If only ω ≥ 0 is stored, pass positive_omega=True (--positive-omega)"
        )
    if sizes[0] == 1:
        raise InputError(
            f"{key} holds ω = 0 alone, which is too little: the equations sum over ω. Measure it on more bosonic "
            "frequencies, or leave it out (G2='none', --G2 none) for a perturbative vertex"
        )
    if len(set(sizes[1:])) > 1:
        array = middle(array, *[min(sizes[1:])] * 2)
        notes.append(f"{key} has {sizes[1]} values of ν and {sizes[2]} of ν′; the common square part is used")
    if not positive_omega and _peaks_at_first_omega(array):
        raise InputError(f"{key} looks as if it starts at ω = 0; if so, pass positive_omega=True (--positive-omega)")
    return array


def _peaks_at_first_omega(array: np.ndarray) -> bool:
    """Tell whether the ω axis seems to start at 0. The ends of a whole axis differ equally from its middle."""
    norms = np.linalg.norm(array.reshape(len(array), array.shape[1], -1), axis=2)
    first, last = (np.linalg.norm(norms[:, end] - lowest(norms)) for end in (0, -1))
    return bool(first > 3 * last + 0.02 * np.linalg.norm(norms[:, -1]))


def _whole_fermionic(key: str, array: np.ndarray, notes: list[str]) -> np.ndarray:
    """Check a function of ν, and add ν < 0 if that is missing. Causality shows it: Im < 0 exactly where ν > 0."""
    if key != "hybridisation" and not np.any(array.imag):
        raise InputError(
            f"{key} is real, but on Matsubara frequencies it tends to 1/(iν); if it is Im {key}, pass 1j * {key}"
        )
    if key != "hybridisation" and not np.all(array):
        raise InputError(f"{key} is zero at the index {np.flatnonzero(array == 0)[0]}, so it cannot be inverted")
    term, error = leading_term(positive(array))
    if key != "hybridisation" and abs(term.imag) > abs(term.real) + 4 * error:
        raise InputError(f"{key} does not tend to 1/(iν): are its real and imaginary parts swapped?")
    half = len(array) // 2
    if array[: max(half, 1)].imag.sum() < 0 and array[half:].imag.sum() < 0:
        notes.append(f"{key} was given for ν > 0; the rest is its complex conjugate")
        array = whole_axis(array)
    elif array[half:].imag.sum() > 0:
        raise InputError(f"Im {key} is positive at ν > 0: its sign or the order of its frequencies is reversed")
    if len(array) % 2 or len(array) < 8:
        raise InputError(
            f"{key} has {len(array)} frequencies; a symmetric fermionic axis has an even number, 8 or more"
        )
    return array


def _in_channels(key: str, vertex: np.ndarray, basis: str | None, default: str | None) -> np.ndarray:
    if basis is None and default is None:
        raise InputError(f"say whether {key} holds (↑↑, ↑↓) or (c, m): pass basis='spin' or basis='channels' (--basis)")
    basis = default if basis is None else basis
    require_choice("basis", basis, ("spin", "channels"))
    return vertex if basis == "channels" else in_channels(vertex)


def without_noise(G0: np.ndarray, beta: float) -> np.ndarray:
    return merged(G0, fit) if (fit := weiss_fit(G0, beta)).is_noisy else G0


def _has_absorbed_half_U(arrays: dict, plain: Plain, from_triqs: bool) -> bool:
    """Tell whether G₀ is built on μ − U/2, as in the plain layout, from Σ(∞) = U (n − ½). TRIQS usually has μ."""
    ask = "say whether G0 is built on mu − U/2: pass half_U_absorbed=True or False (--half-U-absorbed)"
    if "G" not in arrays:
        if from_triqs:
            raise InputError(ask)
        return True
    size, U, beta = min(len(arrays["G"]), len(arrays["G0"])), plain.U, plain.beta
    G, G0 = middle(arrays["G"], size), without_noise(middle(arrays["G0"], size), beta)
    offset, error = offset_of(Propagator.of(G, beta, G0), self_energy_fit(G, G0, U, beta), U)
    if error > abs(U) / 6 > 0:
        if from_triqs:
            raise InputError(f"G is too noisy to show the convention, so {ask}")
        return True
    absorbed = abs(offset) <= abs(offset - U / 2) + 1e-6
    if not absorbed and not from_triqs:
        raise InputError(
            f"Σ = 1/G0 − 1/G tends to U (n − ½) {offset:+.3g}, so U/2 is not absorbed in G0, or U is wrong. "
            "If G0 is built on the bare μ, pass half_U_absorbed=False (--half-U-absorbed no)"
        )
    return absorbed


def _absorbed_G0(arrays: dict, numbers: dict, half_U_absorbed: bool | None, plain: Plain) -> np.ndarray:
    """Return G₀ with 1/G₀ = iν + μ − U/2 − Δ."""
    if "hybridisation" not in arrays:
        if "mu" in numbers or "dmu" in numbers:
            raise InputError("G0 already holds the chemical potential; mu and dmu go with a hybridisation")
        if half_U_absorbed:
            return arrays["G0"]
        plain.notes.append("U/2 was absorbed into G0")
        return 1 / (1 / arrays["G0"] - plain.U / 2)
    if "G0" in arrays:
        raise InputError("give G0 or the hybridisation, not both")
    if ("mu" in numbers) == ("dmu" in numbers):
        raise InputError("with a hybridisation, give either mu (U/2 at half filling) or dmu = mu − U/2")
    dmu = numbers["dmu"] if "dmu" in numbers else numbers["mu"] - plain.U / 2
    delta = arrays["hybridisation"]
    return 1 / (1j * Axis(len(delta)).nu(plain.beta) + dmu - delta)
