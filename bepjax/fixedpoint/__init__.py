"""Fixed-point methods for any map between pytrees. This package imports no physics."""

from ..runtime import MapError
from .api import jacobian, solve, spectrum
from .methods import Anderson, Damped, Newton, Stabilized
from .result import Result, Status
from .stability.eigenvalues import Spectrum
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
