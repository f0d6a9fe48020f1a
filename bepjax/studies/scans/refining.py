"""Halve the cells of a stability map where it changes, and follow its boundary Re j = 1 through the smallest ones."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from .interpolation import OuterEigenvalues, ScanPoint, in_doubt
from .points import Row

Node = tuple[int, int]  # on the finest grid; a cell is named by its first corner
Edge = tuple[Node, Node]
Evaluate = Callable[[Sequence[ScanPoint]], list[Row]]

_INTERPOLATED_ROUNDS = 3


def halved(axis: np.ndarray, times: int) -> np.ndarray:
    for _ in range(times):
        axis = np.insert(axis, np.arange(1, len(axis)), (axis[:-1] + axis[1:]) / 2)
    return axis


def refined_boundary(
    first: np.ndarray,
    second: np.ndarray,
    levels: int,
    resolution: np.ndarray,
    evaluate: Evaluate,
    eigenvalues: Mapping[ScanPoint, OuterEigenvalues],
) -> list[np.ndarray]:
    """Trace the curves between stable and unstable points. A region that lies between the given points is not seen.

    `resolution` has an entry for each axis. `evaluate` adds to `eigenvalues`.
    """
    first, second, size = halved(first, levels), halved(second, levels), 2**levels
    rows: dict[Node, Row] = {}

    def compute(cells: Iterable[Node], size: int) -> None:
        nodes = sorted({node for cell in cells for node in _corners(cell, size)} - set(rows))
        rows.update(zip(nodes, evaluate([(first[i], second[j]) for i, j in nodes]), strict=True))

    def changes(corners: list[Node]) -> bool:
        counts = [rows[node].n_unstable for node in corners]
        found = [eigenvalues.get((first[i], second[j])) for i, j in sorted(corners)]
        return max(counts) > 0 and (0 in counts or in_doubt(found))

    cells = [(i, j) for i in range(0, len(first) - 1, size) for j in range(0, len(second) - 1, size)]
    compute(cells, size)
    while size > 1:
        changing = [cell for cell in cells if changes(_corners(cell, size))]
        size //= 2
        cells = [corner for cell in changing for corner in _corners(cell, size)]
        compute(cells, size)
    crossed: dict[Node, list[Edge]] = {}
    while cells:
        compute(cells, 1)
        crossed |= {
            cell: [edge for edge in _edges(cell) if _is_crossed(*map(rows.__getitem__, edge))] for cell in cells
        }
        beside = {other for cell in cells for edge in crossed[cell] for other in _cells_beside(edge)}
        cells = [
            (i, j) for i, j in sorted(beside - set(crossed)) if 0 <= i < len(first) - 1 and 0 <= j < len(second) - 1
        ]
    edges = sorted({edge for found in crossed.values() for edge in found})
    brackets = [[(np.array([first[i], second[j]]), _margin(rows[i, j])) for i, j in edge] for edge in edges]
    located = dict(zip(edges, _crossings(brackets, resolution, evaluate), strict=True))
    links = [pair for found in crossed.values() for pair in zip(found[::2], found[1::2], strict=False)]
    return [np.array([located[edge] for edge in chain]) for chain in chains(links)]


def _corners(cell: Node, size: int) -> list[Node]:
    return [(cell[0] + i * size, cell[1] + j * size) for i, j in ((0, 0), (0, 1), (1, 1), (1, 0))]


def _edges(cell: Node) -> list[Edge]:
    a, b, c, d = _corners(cell, 1)
    return [(a, b), (b, c), (d, c), (a, d)]


def _cells_beside(edge: Edge) -> tuple[Node, Node]:
    (i, j), (other_i, _) = edge
    return (i, j), ((i - 1, j) if other_i == i else (i, j - 1))


def _is_crossed(first: Row, second: Row) -> bool:
    return min(first.n_unstable, second.n_unstable) == 0 < max(first.n_unstable, second.n_unstable)


def _margin(row: Row) -> float:
    """Return ε, negative if the point is stable. Beside the boundary that is Re j − 1 of the crossing eigenvalue."""
    return max(row.epsilon, 1e-12) * (1 if row.n_unstable > 0 else -1) if row.n_unstable >= 0 else np.nan


def _crossings(
    brackets: list[list[tuple[np.ndarray, float]]], resolution: np.ndarray, evaluate: Evaluate
) -> list[np.ndarray]:
    """Narrow every bracket to `resolution`: by a point just past its interpolated zero, or else by halving."""

    def length(bracket: list) -> float:
        return float(np.abs((bracket[1][0] - bracket[0][0]) / resolution).max())

    def trial(bracket: list, interpolate: bool) -> np.ndarray:
        (a, at_a), (b, at_b) = bracket
        zero, reach = at_a / (at_a - at_b), 1 / length(bracket)
        part = zero + (0.4 if zero < 0.5 else -0.4) * reach if interpolate and reach < 0.5 else 0.5
        return a + (b - a) * np.clip(part, min(0.95 * reach, 0.5), max(1 - 0.95 * reach, 0.5))

    rounds, wide = 0, brackets
    while wide := [bracket for bracket in wide if length(bracket) > 1]:
        points, rounds = [trial(bracket, rounds < _INTERPOLATED_ROUNDS) for bracket in wide], rounds + 1
        margins = [_margin(row) for row in evaluate([(x, y) for x, y in points])]
        for bracket, point, margin in zip(wide, points, margins, strict=True):
            if np.isnan(margin):  # right on a pole, where the boundary then lies
                bracket[:] = [(point, -1.0), (point, 1.0)]
            else:
                bracket[int(margin * bracket[1][1] > 0)] = point, margin
    return [a + (b - a) * at_a / (at_a - at_b) for (a, at_a), (b, at_b) in brackets]


def chains(links: Sequence[tuple]) -> list[list]:
    """Join pairs into lines. An item is in at most two pairs."""
    neighbours: dict = {}
    for first, second in links:
        neighbours.setdefault(first, []).append(second)
        neighbours.setdefault(second, []).append(first)
    lines = []
    for start in sorted(neighbours, key=lambda item: len(neighbours[item])):  # open ends first
        line = [start]
        while neighbours[line[-1]]:
            line.append(neighbours[line[-1]].pop())
            neighbours[line[-1]].remove(line[-2])
        lines += [line] if len(line) > 1 else []
    return lines
