"""How finely the figures are computed."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Preset:
    """The resolution of the figures. Dictionaries are by scheme."""

    path_n: dict[str, int]
    path_step: dict[str, float]
    max_steps: int
    map_n: dict[str, int]
    map_cells: dict[str, tuple[int, int]]  # in U and δμ, before refining
    refine: dict[str, int]
    inset_cells: int
    recursive_cells: float  # as a part of `map_cells`
    zero_point_points: int
    weak_n: dict[str, int]
    weak_points: int
    circles_n: int
    divergence_lines: int
    divergence_frequencies: int


PRESETS = {
    "quick": Preset(
        path_n={"trilex": 14, "sbe": 8, "mbe": 8},
        path_step={"trilex": 0.5, "sbe": 0.25, "mbe": 0.375},
        max_steps=2500,
        map_n={"trilex": 8, "sbe": 8, "mbe": 8},
        map_cells={"trilex": (20, 16), "sbe": (16, 10), "mbe": (14, 7)},
        refine={"trilex": 2, "sbe": 3, "mbe": 1},
        inset_cells=4,
        recursive_cells=0.6,
        zero_point_points=200,
        weak_n={"trilex": 14, "sbe": 8, "mbe": 8},
        weak_points=28,
        circles_n=8,
        divergence_lines=33,
        divergence_frequencies=12,
    ),
    "paper": Preset(
        path_n={"trilex": 18, "sbe": 18, "mbe": 18},
        path_step={"trilex": 0.25, "sbe": 0.25, "mbe": 0.75},
        max_steps=10_000,
        map_n={"trilex": 14, "sbe": 14, "mbe": 14},
        map_cells={"trilex": (48, 32), "sbe": (24, 15), "mbe": (18, 9)},
        refine={"trilex": 2, "sbe": 3, "mbe": 1},
        inset_cells=6,
        recursive_cells=1.0,
        zero_point_points=400,
        weak_n={"trilex": 14, "sbe": 14, "mbe": 14},
        weak_points=56,
        circles_n=18,
        divergence_lines=81,
        divergence_frequencies=32,
    ),
}
