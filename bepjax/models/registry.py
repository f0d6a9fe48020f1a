"""The models by name, for saved files and for the command."""

from ..matsubara.grid import Grid
from ..runtime import InputError, require_choice
from .base import Model, Stored
from .impurities.anderson import AndersonImpurity
from .impurities.atom import HubbardAtom
from .impurities.measured import MeasuredImpurity
from .impurities.zero_point import ZeroPoint
from .lattices.cells import Cell
from .lattices.kinds import Chain, CubicLattice, Lattice, SquareLattice, TriangularLattice
from .lattices.named_cells import Bilayer, Emery, Honeycomb, Kagome, Lieb

# Saved files hold these names, so they never change.
MODELS: dict[str, type[Model]] = {
    "atom": HubbardAtom,
    "zpm": ZeroPoint,
    "anderson": AndersonImpurity,
    "measured": MeasuredImpurity,
    "square": SquareLattice,
    "triangular": TriangularLattice,
    "cubic": CubicLattice,
    "chain": Chain,
    "lattice": Lattice,
    "cell": Cell,
    "honeycomb": Honeycomb,
    "bilayer": Bilayer,
    "lieb": Lieb,
    "kagome": Kagome,
    "emery": Emery,
}


def name_of(model: Model) -> str:
    for name, kind in MODELS.items():
        if type(model) is kind:
            return name
    raise InputError(f"a model of the type {type(model).__name__} cannot be saved")


def command_models() -> dict[str, type[Model]]:
    """Return the models that the command's flags alone describe."""
    return {name: kind for name, kind in MODELS.items() if kind.flags}


def model_tree(model: Model, grid: Grid) -> Stored:
    return {"type": name_of(model), **model.stored(grid)}


def model_from(tree: Stored) -> Model:
    require_choice("model", tree["type"], MODELS)
    return MODELS[tree["type"]].from_stored(tree)
