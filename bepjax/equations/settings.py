"""The choices that, with a model, make a set of equations."""

from typing import Any

import equinox as eqx

from ..fixedpoint.module import Module
from ..matsubara.box import Box

SCHEMES = ("trilex", "sbe", "mbe")
VERTICES = ("exact", "perturbative", "dmft")
DYSON_FORMS = ("inverse", "recursive")
SELF_ENERGY_FORMS = ("cm", "c", "m", "s", "flex", "strongest")


class Settings(Module):
    """`vertex` is one of VERTICES, or else it names the kind of `given_vertex`, which the user supplied.

    With "dmft", `given_vertex` is the bath from which the loop starts.
    `density` is the filling at which an impurity is held, if it is.
    """

    scheme: str = eqx.field(static=True)
    vertex: str = eqx.field(static=True)
    box: Box | None = eqx.field(static=True)
    dyson: str = eqx.field(static=True)
    self_energy: str = eqx.field(static=True)
    given_vertex: Any = None
    density: Any = None
