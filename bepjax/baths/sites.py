"""How many bath sites to use."""

from collections.abc import Callable
from typing import TypeVar

from ..runtime import InputError, require_integer
from .eigenstates import MOST_SITES

LARGE_ERROR = 1e-2
_USUAL, _SMALL_ERROR = 4, 1e-3

Fit = TypeVar("Fit")


def require_sites(sites: int) -> None:
    require_integer("baths, the number of bath sites,", sites, 1)
    if sites > MOST_SITES:
        raise InputError(
            f"{sites} bath sites will not fit: they have 4^{sites + 1} states, and the vertex needs memory as "
            f"the square of that. At most {MOST_SITES} are diagonalised"
        )


def with_enough_sites(fit: Callable[[int, Fit | None], Fit], error: Callable[[Fit], float], sites: int | None) -> Fit:
    """Fit `sites` bath sites. By default fit four, five if the error is not small, and six if it is still large.

    `fit` takes a number of sites and the last fit. Each site costs ten times as much, so it must lower the error.
    """
    best = last = fit(sites or _USUAL, None)
    for count, tolerated in () if sites else ((_USUAL + 1, _SMALL_ERROR), (_USUAL + 2, LARGE_ERROR)):
        if not error(best) <= tolerated and error(last := fit(count, last)) < 0.8 * error(best):
            best = last
    return best


def bath_warnings(error: float, sites: int) -> list[str]:
    advice = "use more" if sites < MOST_SITES else "the temperature is too low for exact diagonalisation"
    return [f"a bath of {sites} sites misses G by {error:.1%}: {advice}"] if error > LARGE_ERROR else []
