"""The errors that bad input raises."""

from typing import Any


class InputError(ValueError):
    """An argument or a file is not valid. The message names the cause.

    >>> try:
    ...     bj.HubbardAtom(U=1.0, beta=-1.0)
    ... except bj.InputError as error:
    ...     print(error)
    beta must be positive, not -1.0
    """


class MemoryLimitError(InputError):
    """The request needs more memory than is available. It is raised before the work starts.

    >>> try:
    ...     bj.solve(bj.Problem(bj.HubbardAtom(U=1.0), "mbe", box=bj.Box(5000)))
    ... except bj.MemoryLimitError as error:
    ...     print(str(error).endswith("Use a smaller n."))
    True
    """


class MapError(InputError):
    """A map that is not traced has raised, or returned NaN or a state of another shape.

    Its `result` has the last good state, or is None if the first evaluation has failed.

    >>> try:
    ...     bj.fixedpoint.solve(lambda x: np.append(x, 0.0), np.ones(2), traceable=False)
    ... except bj.fixedpoint.MapError as error:
    ...     print(str(error)[:55])
    the map must return a state of the shape that it takes:
    """

    result: Any = None
