"""What the readers have to say about the data that they return."""

from dataclasses import dataclass, field


@dataclass
class Remarks:
    """notes: what was done or chosen. warnings: reasons to distrust any result.

    from_triqs: the keys that were read from such an archive, where the data can show the convention.
    """

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    from_triqs: set[str] = field(default_factory=set)
