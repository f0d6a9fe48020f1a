"""Decode text files in any common encoding, and the numbers in them."""

import codecs
import re
from pathlib import Path

from .checks import InputError

NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eEdD][+-]?\d+|[+-]\d{3})?|nan|inf(inity)?)", re.IGNORECASE)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text_file(path: Path) -> str:
    """Read a file as text. The numbers are ASCII, so a legacy code page can garble only comments."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8-sig")
    text = content.decode(encoding, errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is binary, or UTF-16 without a byte-order mark; save it as UTF-8 text")
    return text.replace("\N{MINUS SIGN}", "-").replace("\x1a", "").replace("\ufeff", "")


def as_float(field: str) -> float:
    """Convert a match of `NUMBER`, which may have a Fortran exponent such as 1d-3 or 1.0-100."""
    return float(re.sub(r"(?<=[\d.])[dD]|(?<=[\d.])(?=[+-])", "e", field))
