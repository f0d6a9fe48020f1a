"""Fixed-point methods for any map between pytrees. This package imports no physics."""

from .api import jacobian, solve, spectrum
from .eigenvalues import Spectrum
from .errors import MapError
from .methods import Anderson, Damped, Newton, Stabilized
from .result import Result, Status
from .untraced.mixer import Mixer

__all__ = [
    "Anderson",
    "Damped",
    "MapError",
    "Mixer",
    "Newton",
    "Result",
    "Spectrum",
    "Stabilized",
    "Status",
    "jacobian",
    "solve",
    "spectrum",
]
