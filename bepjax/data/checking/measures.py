"""How far input is from its asymptotics, its symmetries and its equations."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ...checks import InputError
from ...fixedpoint.compiling import rarely_run
from ...matsubara.frequencies import BARE, axis, fermionic, middle
from ...models.measured import MeasuredImpurity, density_of
from ...solving.problem import Problem
from ..cleaning.derive import complete
from ..cleaning.layout import Plain, self_energy_offset
from ..cleaning.noise import with_smooth_tail
from ..cleaning.symmetrise import symmetrised, violations

_EQUATION_LIMIT = 0.03
SYMMETRY_LIMIT = 0.15
TAIL_LIMIT = 0.1
_LOW = 8  # frequencies of Σ̃


class Measure(NamedTuple):
    """A relative error, and the size above which it points to a mistake and not to noise or a finite box."""

    name: str
    value: float
    limit: float


class Residual(NamedTuple):
    """A measure before its maximum is taken, so that the effect of noise on it can be found by a difference."""

    name: str
    values: Any
    limit: float
    of_vertex: bool = True


class Trial(NamedTuple):
    """completed: None if W and λ cannot be derived. sigma: Σ̃ of the data and of one step from them, at low ν.

    defect: that step in every iterated quantity. Both are relative.
    """

    residuals: list[Residual]
    completed: Plain | None
    sigma: Any = 0.0
    defect: Any = 0.0


def cleaned(plain: Plain, symmetrise: bool = True) -> Plain:
    """Averaged over the symmetries, and with noisy tails of G₀ and G replaced by fits."""
    arrays, notes = dict(plain.arrays), list(plain.notes)
    for key in arrays if symmetrise else ():
        arrays[key], change = symmetrised(key, arrays[key])
        if change > 1e-10:
            notes.append(f"symmetrising changed {key} by {change:.2g} of its norm")
    for key in (key for key in ("G0", "G") if key in arrays):
        arrays[key], first = with_smooth_tail(arrays[key], plain.beta, arrays.get("G0") if key == "G" else None)
        if first is not None:
            notes.append(f"the tail of {key} is noisy, so from ν = {first:.3g} on a causal fit takes its place")
    return Plain(plain.U, plain.beta, arrays, notes)


def model_of(plain: Plain) -> MeasuredImpurity:
    return MeasuredImpurity(plain.U, plain.beta, plain.arrays)


def trial(clean: Plain) -> Trial:
    residuals = list(asymptotics(clean))
    try:
        completed = complete(clean)
    except InputError:
        return Trial([*residuals, Residual("deriving W and λ from G and F", np.inf, 1)], None)
    if "hedin" not in completed.arrays:
        return Trial(residuals, completed)
    equations = _equations(completed, set(clean.arrays))
    return equations._replace(residuals=equations.residuals + residuals)


def symmetries(plain: Plain) -> Iterator[Measure]:
    for key, values in plain.arrays.items():
        name, worst = max(violations(key, values).items(), key=lambda item: item[1])
        yield Measure(f"symmetry of {key}" + (f" ({name})" if worst > 1e-10 else ""), worst, SYMMETRY_LIMIT)


def size_of(values: Any) -> float:
    return float(np.nan_to_num(np.abs(values).max(), nan=np.inf, posinf=np.inf))


def _relative(error: Any, scale: Any) -> np.ndarray:
    return np.asarray(error) / max(np.abs(scale).max(), 1e-12)


def second_moment(plain: Plain) -> float:
    """|U| from Σ̃ → U² n (1 − n) / iν, read at the middle of the positive frequencies."""
    G, G0 = plain.arrays["G"], plain.arrays["G0"]
    n, window = density_of(G, plain.beta), slice(11 * len(G) // 16, 14 * len(G) // 16)
    moment = np.median(-(fermionic(axis(len(G)), plain.beta) * (1 / G0 - 1 / G).imag)[window])
    return float(np.sqrt(max(moment, 0) / max(n * (1 - n), 1e-12)))


def asymptotics(plain: Plain) -> Iterator[Residual]:
    arrays, U, scale = plain.arrays, plain.U, max(abs(plain.U), 1e-6)
    for key in (key for key in ("G0", "G") if key in arrays):
        slope = (1 / arrays[key][-1]).imag / fermionic(len(arrays[key]) // 2 - 1, plain.beta)
        yield Residual(f"{key} → 1/iν", slope - 1, TAIL_LIMIT, False)
    if "G0" in arrays and "G" in arrays:
        offset = self_energy_offset(arrays["G0"], arrays["G"], U, plain.beta)
        yield Residual("Dyson equation: 1/G0 − 1/G → U (n − ½)", offset / scale, TAIL_LIMIT, False)
        moment = (second_moment(plain) - abs(U)) / scale
        yield Residual("Dyson equation: Σ̃ → U² n (1 − n) / iν", moment, TAIL_LIMIT, False)
    if "W" in arrays:
        yield Residual("W → U_r", (arrays["W"][:, -1] / BARE - U) / scale, TAIL_LIMIT / 2)
    if "hedin" in arrays:
        yield Residual("λ → 1", arrays["hedin"][:, -1, -1] - 1, 2 * TAIL_LIMIT)


def _equations(completed: Plain, given: set[str]) -> Trial:
    """One application of the map to the data, for each equation that was not used to derive something."""
    problem = Problem(model_of(completed), "sbe" if "F" in given else "trilex", "exact")
    own = problem.exact_state()
    fields = [name for name in ("sigma", "W_tilde", "hedin") if getattr(own, name) is not None]
    state, mapped = (
        {name: np.asarray(getattr(s, name)) for name in fields} for s in (own, _step(problem.equations, own))
    )
    steps = {name: _relative(mapped[name] - state[name], state[name]) for name in fields}
    residuals = []
    if "W" in given:
        residuals.append(Residual("bosonic Dyson equation", steps["W_tilde"], _EQUATION_LIMIT))
    if {"hedin", "F"} <= given:
        residuals.append(Residual("Hedin equation", steps["hedin"], _EQUATION_LIMIT))
    if "G0" in given:
        residuals.append(Residual("self-energy equation", middle(steps["sigma"], _LOW), _EQUATION_LIMIT))
    if "F" in given:
        edge = _edge_of_lambda_U(problem.model)
        residuals.append(Residual("F → Σ∇ − 2U at the edge of its box", np.asarray(edge), 2 * TAIL_LIMIT))
    sigma = middle(np.stack([state["sigma"], mapped["sigma"]]), _LOW)
    return Trial(residuals, completed, sigma, np.concatenate([step.ravel() for step in steps.values()]))


_step = rarely_run(lambda equations, state: equations(state))


@rarely_run
def _edge_of_lambda_U(model: MeasuredImpurity) -> Any:
    _, bosons, fermions, _ = model.data["F"].shape
    edge = model.lambda_U(axis(bosons)[:, None], fermions // 2 - 1, axis(fermions))[:2]
    return jnp.median(jnp.abs(edge)) / jnp.maximum(jnp.abs(model.U), 1e-6)


def without_outer_shell(clean: Plain, completed: Plain) -> Plain:
    """With Λ^U = 0 at the outermost frequencies of F, and so beyond them. That shows how much its box matters."""
    F = clean.arrays["F"]
    shell = np.pad(np.zeros(np.subtract(F.shape[1:], 2)), 1, constant_values=1)
    return Plain(
        clean.U, clean.beta, clean.arrays | {"F": F - shell * np.asarray(_lambda_U_in_box(model_of(completed)))}
    )


@rarely_run
def _lambda_U_in_box(model: MeasuredImpurity) -> Any:
    return model.lambda_U(*np.ix_(*(axis(size) for size in model.data["F"].shape[1:])))[:2]
