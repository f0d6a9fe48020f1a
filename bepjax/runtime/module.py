"""The base of every pytree class here."""

import contextlib
from collections.abc import Callable
from typing import Generic, Self, TypeVar

import equinox as eqx
import jax

from .tracing import is_traced, on_host
from .types import T

M = TypeVar("M", bound="Module")


class Module(eqx.Module):
    """An immutable pytree that can be copied with changes, and can cache what follows from its fields.

    Equinox keeps each instance alive from `__new__` to the end of its constructor, which `copy` and `pickle` never
    call. So copies are made without `__new__`.
    """

    __slots__ = ("_cache",)  # outside the instance's dictionary, so that neither JAX nor a copy sees it

    def __reduce__(self) -> tuple[object, ...]:
        return _blank, (type(self),), vars(self)

    def with_fields(self, **fields: object) -> Self:
        """Return a copy with these fields changed. The constructor does not run, so nothing is checked."""
        changed = _blank(type(self))
        vars(changed).update(vars(self), **fields)
        return changed


def _blank(kind: type[M]) -> M:
    return object.__new__(kind)


class cached(Generic[M, T]):
    """A property of a Module that is computed once, unless its value is traced.

    If the instance is a constant under jit, the value is computed while tracing, so the program does not repeat it.
    """

    def __init__(self, compute: Callable[[M], T]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: M, _: type | None = None) -> T:
        if instance is None:
            return self
        cache = getattr(instance, "_cache", {})
        if self in cache:
            return cache[self]
        with contextlib.nullcontext() if on_host() or is_traced(instance) else jax.ensure_compile_time_eval():
            value = self.compute(instance)
        if not is_traced(value):
            object.__setattr__(instance, "_cache", cache | {self: value})
        return value
