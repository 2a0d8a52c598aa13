"""The text of a file, however an editor or a spreadsheet saved it."""

import codecs
from pathlib import Path

from pkvn.errors import InputError

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LARGEST_FILE = 20_000_000


def read_text(path: Path) -> tuple[str, bool]:
    """With whether its encoding is a guess. Raises ``ValueError`` if it is too large, or is broken Unicode."""
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_FILE + 1)
    except OSError as failure:
        raise InputError(f"cannot read {path}: {failure.strerror}.") from None
    if len(raw) > _LARGEST_FILE:
        raise ValueError("it is over 20 MB")
    unicode = _decode(raw)
    text = raw.decode("cp1252", errors="replace") if unicode is None else unicode  # Latin-1 as Windows extends it
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a\0"), unicode is None


def _decode(raw: bytes) -> str | None:
    """None if it is in no kind of Unicode."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return None
