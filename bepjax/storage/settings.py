"""Problems and methods as trees of plain values, and back."""

import dataclasses
from typing import Any

import numpy as np

from ..fixedpoint.methods import METHODS, Method
from ..matsubara.box import Box
from ..models.registry import model_from, model_tree
from ..problems.names import vertex_from_stored
from ..problems.problem import Problem
from ..runtime import require_choice
from .trees import Tree


def fields_of(instance: Any) -> Tree:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def problem_tree(problem: Problem) -> Tree:
    model, settings = problem.model, problem.settings
    tree: Tree = {
        "scheme": problem.scheme,
        "vertex": problem.vertex,
        "dyson": settings.dyson,
        "self_energy": settings.self_energy,
    }
    if settings.self_energy == "strongest":  # files name the channel that is meant at their U
        tree |= {"self_energy": "s" if np.sum(model.U) < 0 else "m", "follows_the_sign": True}
    tree["model"] = model_tree(model, settings.grid)
    if settings.density is not None:
        tree["density"] = settings.density
    if settings.box_follows:
        tree["box_follows"] = True
    if settings.box is not None:
        tree["box"] = {name: np.asarray(size) for name, size in fields_of(settings.box).items()}
    return tree | settings.vertex.prepared(model).stored(model, settings.grid)


def box_from(problem: Tree) -> Box | None:
    sizes = {name: tuple(size.tolist()) if size.ndim else int(size) for name, size in problem.get("box", {}).items()}
    return Box(**sizes) if sizes else None  # type: ignore[arg-type]


def problem_from(tree: Tree) -> Problem:
    problem = Problem(
        model_from(tree["model"]),
        tree["scheme"],
        vertex_from_stored(tree),
        box_from(tree),
        dyson=tree["dyson"],
        self_energy="strongest" if tree.get("follows_the_sign") else tree["self_energy"],
        density=tree.get("density"),
    )
    return problem.changed(box_follows=tree.get("box_follows", False))


def method_tree(method: Method) -> Tree:
    name = next((name for name, kind in METHODS.items() if type(method) is kind), None)
    return {"type": name, **{option: np.asarray(value).item() for option, value in fields_of(method).items()}}


def method_from(tree: Tree) -> Method:
    require_choice("method", tree["type"], METHODS)
    return METHODS[tree["type"]](**{name: value for name, value in tree.items() if name != "type"})
