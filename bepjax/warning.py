"""How a reason to distrust a result reaches the user."""

import warnings


class SolutionWarning(UserWarning):
    """A result did not converge, is not physical, or is inaccurate. `solution.warnings` holds the same texts.

    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as issued:
    ...     solution = bj.solve(bj.Problem(bj.ZeroPoint(U=3.0), "sbe"), bj.Damped(), start="free", max_steps=2)
    >>> issued[0].category is bj.SolutionWarning
    True
    """


def warn(reasons: list[str]) -> None:
    """From a function that users call, so that each warning points at their own line."""
    for reason in reasons:
        warnings.warn(reason, SolutionWarning, stacklevel=3)
