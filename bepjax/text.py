"""Decode text files in any common encoding, and the numbers in them."""

import re
from pathlib import Path

import charset_normalizer

from .runtime import InputError

NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eEdD][+-]?\d+|[+-]\d{3})?|nan|inf(inity)?)", re.IGNORECASE)


def read_text_file(path: Path) -> str:
    """Read a file as text. The numbers are ASCII, so a legacy code page can garble only comments."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if (decoded := charset_normalizer.from_bytes(content).best()) is None or "\0" in (text := str(decoded)):
        raise InputError(f"{path} is not a text file; save it as UTF-8 text")
    return text.replace("\N{MINUS SIGN}", "-").replace("\x1a", "").replace("\ufeff", "")


def as_float(field: str) -> float:
    """Convert a match of `NUMBER`, which may have a Fortran exponent such as 1d-3 or 1.0-100."""
    return float(re.sub(r"(?<=[\d.])[dD]|(?<=[\d.])(?=[+-])", "e", field))
