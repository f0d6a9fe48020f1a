"""The base of every pytree class here."""

from typing import Any

import equinox as eqx


class Module(eqx.Module):
    """One whose copies are freed, like the original, when they are no longer used.

    Equinox holds each instance from `__new__` to the end of its constructor, which `copy` and `pickle` never call.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank, (type(self),), vars(self)


def _blank(kind: type) -> Any:
    return object.__new__(kind)
