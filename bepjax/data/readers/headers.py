"""Which columns of a text file hold ν and the real and imaginary parts of a function."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...runtime import InputError

_FREQUENCY = re.compile(r"(i|im|imag)?(w|ω|nu|ν|omega|v)n?|freq.*|matsubara.*")
_PART = re.compile(r"(?P<before>real|re|imag|im)(?P<first>.*)|(?P<second>.*?)(?P<after>real|re|imag|im)")
_ERROR = re.compile(r"err|std|dev|unc|±|var")
_SPIN = re.compile(r"up|down|dn|↑|↓")
_FUNCTIONS = {"G": r"(g(?!0)|$)", "G0": r"g0|weiss|$", "hybridisation": r"delta|δ|hyb|$"}


def chosen_columns(
    path: Path, header: list[str], numeric: list[bool], key: str, columns: Sequence[int] | None
) -> list[int]:
    """Find the positions of ν, Re and Im, and of any second spin's Re and Im. `columns` counts from 1."""
    count, with_numbers = len(numeric), np.flatnonzero(numeric).tolist()
    if columns is not None:
        numbers = np.asarray(columns)
        if numbers.shape not in ((3,), (5,)) or numbers.dtype.kind not in "iu" or numbers.min() < 1:
            raise InputError(
                f"columns gives the numbers of ν, Re and Im, counted from 1, as (1, 2, 3), not {columns!r}"
            )
        if numbers.max() <= count:
            return (numbers - 1).tolist()
        if count > 3:
            raise InputError(f"{path} has {count} columns, so there is no column {numbers.max()}")
    if _holds_only_a_self_energy(" ".join(header).lower()):
        raise InputError(
            f"{path} holds the self-energy Σ, as its header says, and not {key}. Σ alone does not define an impurity: "
            "G and the Weiss field G0 are needed. From one of them, the other follows by 1/G = 1/G0 − Σ"
        )
    readings = [(len(titles), _by_titles(titles, key)) for line in reversed(header) for titles in _splittings(line)]
    for found in (found for length, found in readings if found and length == count):
        return found
    if len(with_numbers) > 3 or any(found not in (None, [0, 1, 2]) for _, found in readings):
        raise InputError(
            f"{path} has {count} columns, and no header that names just these. Say which 3 columns are ν, Re {key} and "
            f"Im {key}, counted from 1, as columns=(1, 2, 3) (--columns 1,2,3)"
        )
    return with_numbers


def _holds_only_a_self_energy(header: str) -> bool:
    """Tell whether all the real and imaginary parts that a header names are those of Σ, as in DCore's sigma.dat."""
    names = re.findall(r"\b(?:real|imag|re|im)[\W_]*([^\W_]+)", header.replace("imaginary", ""))
    return len(names) > 1 and all(re.match("sigma|σ|self", name) for name in names)


def _splittings(line: str) -> list[list[str]]:
    """List the ways in which a line may divide into titles, each reduced to its letters."""
    line = re.sub(r"^[\s#!%/]+(columns?:?)?|\s\([^()]*[=,][^()]*\)\s*$|\b\d+[:)]|\[\d+\]", " ", line.lower()).strip()
    joined = re.sub(r"\s+(?=(g|g0|delta|sigma|up|dn|down)\b(?![._]?(re|im)))|(?<=\berr)\s+(?=(re|im)\s+g)", "", line)
    divided = (re.split(r"\s*[,;|\t]\s*|\s{2,}", line), line.split(), re.split(r"[\s,;|]+", joined))
    return [[re.sub(r"[\W_](?<![±↑↓])", "", title) for title in titles if title] for titles in divided]


def _by_titles(titles: list[str], key: str) -> list[int] | None:
    frequencies = [i for i, title in enumerate(titles) if _FREQUENCY.fullmatch(title)]
    functions: dict[str, dict[str, int]] = {}
    for i, title in enumerate(titles):
        if i not in frequencies and not _ERROR.search(title) and (match := _PART.fullmatch(title)):
            name, part = match["first"] or match["second"] or "", match["before"] or match["after"]
            functions.setdefault(name, {}).setdefault(part[:2], i)
    complete = {name: parts for name, parts in functions.items() if len(parts) == 2}
    if len(titles) > 3:
        complete = {name: parts for name, parts in complete.items() if re.match(_FUNCTIONS[key], _SPIN.sub("", name))}
    if len(frequencies) != 1 or len(complete) > 2 or len({_SPIN.sub("", name) for name in complete}) != 1:
        return None
    return frequencies + [parts[part] for parts in complete.values() for part in ("re", "im")]
