"""How many Matsubara frequencies each quantity is kept on."""

from dataclasses import dataclass

import numpy as np

from ..runtime import InputError, require_integer

SMALLEST_N = 4


@dataclass(frozen=True, init=False)
class Box:
    """Frequency boxes: the paper's from one parameter `n`, or any size by keyword.

    Bosonic sizes are odd and fermionic ones even; for odd n a default is rounded up to that.

    sigma: fermionic size of Σ̃ (2n).
    W: bosonic size of W (3n + 1).
    hedin: bosonic and fermionic size of λ (2n + 1, 2n).
    M: bosonic and fermionic size of M (n + 1, n).
    bubble: terms in a fermionic sum over a bubble (12n + 8).
    transfer: terms in a bosonic sum over an exchanged boson (7n + 5).

    >>> box = bj.Box(8, sigma=20)
    >>> box.sigma, box.hedin
    (20, (17, 16))
    """

    n: int
    sigma: int
    W: int
    hedin: tuple[int, int]
    M: tuple[int, int]
    bubble: int
    transfer: int

    def __init__(
        self,
        n: int = 14,
        *,
        sigma: int | None = None,
        W: int | None = None,
        hedin: tuple[int, int] | None = None,
        M: tuple[int, int] | None = None,
        bubble: int | None = None,
        transfer: int | None = None,
    ) -> None:
        require_integer("the box parameter n", n, 1)
        if n < SMALLEST_N:
            raise InputError(f"the box n = {n} is too small for the high-frequency tails; use n ≥ {SMALLEST_N}")
        n = int(n)
        sizes = {
            "n": n,
            "sigma": _size("sigma", sigma, 2 * n, odd=False),
            "W": _size("W", W, 3 * n + 1, odd=True),
            "hedin": _pair("hedin", hedin, (2 * n + 1, 2 * n)),
            "M": _pair("M", M, (n + 1, n)),
            "bubble": _size("bubble", bubble, 12 * n + 8, odd=False),
            "transfer": _size("transfer", transfer, 7 * n + 5, odd=True),
        }
        for name, size in sizes.items():
            object.__setattr__(self, name, size)
        self._check()

    def _check(self) -> None:
        for_tails = {
            "sigma": (self.sigma, 8),
            "W": (self.W, 9),
            "hedin (fermionic)": (self.hedin[1], self.hedin[0] // 2 + 4),
            "bubble": (self.bubble, 2 * max(self.hedin[1], self.W, self.sigma, 12)),
            "transfer": (self.transfer, max(self.W, self.hedin[0] + 2 * self.hedin[1], 2 * self.sigma, 25)),
        }
        for name, (size, least) in for_tails.items():
            if size < least:
                raise InputError(
                    f"the box is too small for the high-frequency tails: {name} has {size} points and needs {least}"
                )
        if self.hedin[0] > self.W or self.M[0] > self.hedin[0] or self.M[1] > self.hedin[1]:
            raise InputError(f"the boxes must nest: M {self.M} within hedin {self.hedin} within W ({self.W})")


def with_vertex_boxes(n: int, m: int) -> Box:
    """Return Box(n), with the boxes of Box(m) for λ and M. m must be even."""
    return Box(n, hedin=(2 * m + 1, 2 * m), M=(m + 1, m))


def resized(box: Box, n: int) -> Box:
    """Return Box(n). If `box` has the smaller vertex boxes of `with_vertex_boxes`, these stay in proportion."""
    m = box.M[1]
    if m < box.n and (box.hedin, box.M[0]) == ((2 * m + 1, 2 * m), m + 1):
        return with_vertex_boxes(n, max(2 * round(m * n / box.n / 2), SMALLEST_N))
    return Box(n)


def _size(name: str, given: int | None, default: int, *, odd: bool) -> int:
    if given is None:
        return default + (default % 2 != odd)
    require_integer(f"the box size {name}", given, 1)
    if given % 2 != odd:
        raise InputError(f"the box size {name} must be {'odd (bosonic)' if odd else 'even (fermionic)'}, not {given}")
    return int(given)


def _pair(name: str, given: tuple[int, int] | None, default: tuple[int, int]) -> tuple[int, int]:
    if given is not None and np.shape(given) != (2,):
        raise InputError(f"the box size {name} must be a pair (bosonic, fermionic), not {given!r}")
    bosonic, fermionic = (None, None) if given is None else given
    return _size(name, bosonic, default[0], odd=True), _size(name, fermionic, default[1], odd=False)
