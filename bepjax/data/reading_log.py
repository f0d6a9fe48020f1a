"""The notes and warnings that readers collect while they read data."""

from dataclasses import dataclass, field


@dataclass
class ReadingLog:
    """notes: what was done or chosen. warnings: reasons to distrust any result.

    unsupported: the physics in the data that bepjax lacks, for which they are refused.
    from_triqs: the keys that were read from a TRIQS archive, for which the data can show the convention.
    noise_of_G2: the typical standard error of an entry of G₂, if the solver has stated one.
    """

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    unsupported: list[str] = field(default_factory=list)
    from_triqs: set[str] = field(default_factory=set)
    noise_of_G2: float = 0.0
