"""A Green's function from text columns: ν, Re G and Im G, in that order or in the one that a header gives."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...matsubara.axes import whole_axis
from ...runtime import InputError
from ...text import NUMBER, as_float, read_text_file
from ..reading_log import ReadingLog
from .files import require_size
from .headers import chosen_columns
from .spins import mean_propagator


def read_columns(
    path: Path, key: str, columns: Sequence[int] | None, max_bytes: float, log: ReadingLog
) -> tuple[np.ndarray, float]:
    """Read the function `key` in rising order of ν, and the β that the frequencies imply."""
    require_size(str(path), (path.stat().st_size,), 1, max_bytes)
    text = read_text_file(path)
    rows, numeric = _rows(path, text)
    if len(rows) < 4:
        raise InputError(f"{path} holds {len(rows)} lines of numbers; expected the three columns ν, Re G, Im G")
    lines, table = np.array(list(rows)), np.array(list(rows.values()))
    used = chosen_columns(path, text.splitlines()[: lines[0] - 1], numeric, key, columns)
    if used != [0, 1, 2] or table.shape[1] > 3:
        log.notes.append(
            f"ν, Re {key} and Im {key} are the columns {', '.join(str(i + 1) for i in used)} of {path.name}"
        )
    table = table[:, used]
    if not np.isfinite(table).all():
        raise InputError(f"{path}, line {lines[~np.isfinite(table).all(axis=1)][0]}: a value is NaN or infinite")
    order = np.argsort(table[:, 0], kind="stable")
    lines, table = lines[order], table[order]
    beta, spins = _implied_beta(path, table[:, 0], lines), list((table[:, 1::2] + 1j * table[:, 2::2]).T)
    if len(spins) == 1:
        return spins[0], beta
    spins = [whole_axis(spin) if table[0, 0] > 0 else spin for spin in spins]
    return mean_propagator(spins, beta, key, f"{key} in {path.name}", log), beta


def _fields(line: str) -> tuple[str, list[str], list[bool]]:
    """Return the line without its comment, its fields, and which are numbers. Words at the end count as one field."""
    content = re.split(r"[#!%]|//", line, maxsplit=1)[0].strip()
    content = re.sub(r"\(([^(),]+,[^(),]+)\)", r" \1 ", content)  # Fortran's complex (re, im)
    fields = [field for field in re.split(r"[\s,;|\"']+", content) if field]
    numeric = [NUMBER.fullmatch(field) is not None for field in fields]
    count = len(fields) - max(numeric[::-1].index(True) - 1, 0) if sum(numeric) >= 3 else len(fields)
    return content, fields[:count], numeric[:count]


def _rows(path: Path, text: str) -> tuple[dict[int, list[float]], list[bool]]:
    """Return the rows by line number, and which columns hold numbers. A column of words is filled with NaN."""
    lines = [_fields(line) for line in text.splitlines()]
    patterns = Counter(tuple(numeric) for *_, numeric in lines if sum(numeric) >= 3)
    usual = list(max(patterns, key=patterns.__getitem__, default=[True] * 3))
    rows: dict[int, list[float]] = {}
    for number, (content, fields, numeric) in enumerate(lines, start=1):
        if not usual[-1] and numeric == usual[:-1]:  # the words are missing
            fields, numeric = [*fields, ""], usual
        is_title = not rows and numeric != usual and not all(numeric) and 2 * sum(numeric) <= len(fields)
        if not fields or is_title:
            continue
        for field, found, expected in zip(fields, numeric, usual + [True] * len(fields), strict=False):
            if expected and not found:
                raise InputError(f"{path}, line {number}: {field!r} is not a number")
        if len(fields) > 3 and "." not in content and re.search(r"\d,\d", content) and re.search(r"[;\s]", content):
            raise InputError(f"{path}, line {number}: write decimals with a point, not a comma")
        if len(fields) != len(usual):
            raise InputError(f"{path}, line {number}: expected {len(usual)} columns, found {len(fields)}")
        rows[number] = [as_float(each) if found else np.nan for each, found in zip(fields, numeric, strict=True)]
    return rows, usual


def _implied_beta(path: Path, nu: np.ndarray, lines: np.ndarray) -> float:
    if np.all(nu == np.round(nu)):
        raise InputError(f"{path}: the first column holds whole numbers; it must be the frequency ν = (2k + 1)π/β")
    half_spacing = np.median(np.diff(nu)) / 2
    wrong = np.flatnonzero(~(np.abs(np.diff(nu) - 2 * half_spacing) < 0.05 * half_spacing))
    if len(wrong):
        raise InputError(
            f"{path}, line {lines[wrong[0] + 1]}: ν = {nu[wrong[0] + 1]:g} repeats a frequency or follows a gap; "
            "the first column must hold every ν once"
        )
    odd = 2 * np.arange(len(nu)) + (1 if nu[0] > 0 else 1 - len(nu))
    temperature_pi = np.dot(odd, nu) / np.dot(odd, odd)
    if np.any(odd % 2 == 0) or np.abs(nu - odd * temperature_pi).max() > 0.05 * half_spacing:
        raise InputError(
            f"{path}: the frequencies run from {nu[0]:g} to {nu[-1]:g}. They must be fermionic, and either start at "
            "πT or be symmetric about zero"
        )
    return float(np.pi / temperature_pi)
