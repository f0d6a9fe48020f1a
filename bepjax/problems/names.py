"""From the names and objects that users pass, to schemes and vertices. Nothing else in the package parses a name."""

from typing import Any, Protocol, runtime_checkable

from ..equations.local.state import MBE, SBE, TRILEX
from ..equations.local.vertex import FixedVertex
from ..models.base import Model, Stored
from ..models.dmft_bath import Embedding
from ..models.impurities.base import Impurity
from ..models.impurities.solved import SolvedModel
from ..models.lattices.base import LatticeModel
from ..models.lattices.cells import Cell
from ..runtime import InputError, require_choice
from .cell_schemes import Bare, CellScheme
from .dual_schemes import DualScheme
from .lattice_schemes import LatticeScheme, OneBandExchange
from .lattice_vertices import Dmft, GivenImpurity
from .scheme import ModelsOwnEquations, Scheme
from .site_schemes import SiteScheme
from .vertices import Custom, Exact, Measured, Perturbative, Vertex

PAPERS_SCHEMES = {"trilex": TRILEX, "sbe": SBE, "mbe": MBE}

# A name may have one entry for each kind of model. Saved files hold these names, so they never change.
SCHEMES: list[Scheme] = [
    *(SiteScheme(name, iterated) for name, iterated in PAPERS_SCHEMES.items()),
    *(LatticeScheme(name, iterated) for name, iterated in PAPERS_SCHEMES.items()),
    DualScheme("dual-ladder", is_parquet=False),
    DualScheme("dual-parquet", is_parquet=True),
    OneBandExchange("gw", TRILEX),
    *(OneBandExchange(name, TRILEX, form=name) for name in ("flex", "rpa")),
    CellScheme("flex", is_flex=True),
    CellScheme("rpa", is_flex=False),
]
VERTICES = ("exact", "perturbative", "dmft")


@runtime_checkable
class GivesAVertex(Protocol):
    """A result that can be the vertex of a problem, as that of `bj.dmft` can."""

    def as_vertex(self) -> Vertex: ...


def scheme_names() -> list[str]:
    return list(dict.fromkeys(scheme.name for scheme in SCHEMES))


def parse_scheme(name: str, model: Model) -> Scheme:
    """Return the scheme of this name for this kind of model."""
    require_choice("scheme", name, scheme_names())
    if hasattr(model, "equations"):
        return ModelsOwnEquations(name)
    for scheme in SCHEMES:
        if scheme.name == name and scheme.suits(model):
            return scheme
    suitable = ", ".join(scheme.name for scheme in SCHEMES if scheme.suits(model))
    kind = type(model).__name__
    if isinstance(model, Cell):
        kind = model.beyond_hubbard or "several sites in a cell, or complex hoppings"
    raise InputError(f"the scheme {name!r} does not apply to {kind}; choose from {suitable}")


def parse_vertex(given: object, model: Model) -> Vertex:
    """Make a Vertex of a name from VERTICES, a site's arrays or a lattice's impurity."""
    if isinstance(given, Vertex):
        return given
    if isinstance(given, str):
        return _named_vertex(given, model)
    if isinstance(given, FixedVertex) and isinstance(model, Impurity):
        return Custom(given)
    if not isinstance(model, LatticeModel):
        raise InputError(f"{type(model).__name__} cannot take {type(given).__name__} as its vertex")
    if isinstance(given, GivesAVertex):
        return given.as_vertex()
    each: Any = given if isinstance(given, list | tuple) else [given]
    if any(each) and all(x is None or (isinstance(x, SolvedModel) and x.has_box and x.has_exact_state) for x in each):
        return GivenImpurity.on_the_sites_of(model, each)
    raise InputError(f"a lattice's vertex is 'dmft', 'perturbative' or an impurity with a known vertex, not {given!r}")


def _named_vertex(name: str, model: Model) -> Vertex:
    require_choice("vertex", name, VERTICES)
    if name == "perturbative":
        return Bare() if model.is_cell else Perturbative()
    if name == "dmft":
        Embedding.of(model)  # it refuses a model that DMFT cannot take
        return Dmft()
    if isinstance(model, LatticeModel):
        raise InputError("a lattice has no exact vertex; use 'dmft', 'perturbative', or an impurity")
    return Exact() if model.closed_form else Measured()


def vertex_from_stored(stored: Stored) -> Vertex | str:
    """Return what `parse_vertex` needs in order to give a saved problem's vertex again."""
    for kind in (Custom, GivenImpurity, Dmft):  # the others hold no data, so their name is enough
        if kind.name == stored["vertex"]:
            return kind.from_stored(stored)
    return stored["vertex"]
