"""Which impurity is read from an archive that holds several."""

from collections.abc import Iterable

from ...runtime import InputError, require_integer
from ..reading_log import ReadingLog


def chosen_impurity(
    present: Iterable[int | None], asked: int | None, named: Iterable[int | None], log: ReadingLog
) -> int:
    """Return the impurity that was `asked` for, or that of the `named` objects, or else the first."""
    if asked is not None:
        require_integer("impurity", asked, 0)
    numbers, wanted = (sorted({i for i in each if i is not None}) for each in (present, (asked, *named)))
    listed = ", ".join(map(str, numbers))
    if len(wanted) > 1:
        raise InputError(f"the objects that were asked for belong to different impurities, {wanted}")
    if wanted and wanted[0] not in numbers:
        raise InputError(f"there is no impurity {wanted[0]}; the archive numbers its impurities {listed}")
    if not wanted and len(numbers) > 1:
        log.notes.append(
            f"the archive holds the impurities {listed}. The first was read; impurity= (--impurity) chooses"
        )
    return (wanted or numbers)[0]
