"""Decoding a user's text file, whatever saved it."""

from __future__ import annotations

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from ..core.errors import PMCError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class Text(NamedTuple):
    content: str  # with "\n" line ends
    guessed: bool  # read as a Western code page, so only its ASCII characters are certain


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as stream:
            raw = stream.read(min(limit, path.stat().st_size or limit) + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise PMCError(f"Cannot read {path}: {cause}. Check the path.") from error
    if len(raw) > limit:
        raise PMCError(f"{path} is over {limit / 1e6:g} MB. Put large data in an NPZ file.")
    return raw


def read_text(path: Path, limit: int, encoding: str | None = None) -> Text:
    raw = read_bytes(path, limit)
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    chosen, guessed = marked or encoding or _unmarked(raw[:4096]), False
    try:
        content = raw.decode(chosen)
    except (UnicodeError, LookupError, TypeError) as error:
        if marked or encoding or chosen != "utf-8":
            raise PMCError(f"{path} cannot be read as {chosen}. Save it as UTF-8.") from error
        content, guessed = raw.decode("cp1252", errors="replace"), True
    content = content.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in content or raw.startswith(b"PK\3\4"):
        raise PMCError(f"{path} is not a text file. Save it as text; a spreadsheet as CSV.")
    return Text(re.sub(r"\r+\n?", "\n", content), guessed)


def _unmarked(start: bytes) -> str:
    """Mostly ASCII text in UTF-16 has a zero in every other byte."""
    if start[1::2].count(0) > len(start) / 4:
        return "utf-16-le"
    return "utf-16-be" if start[::2].count(0) > len(start) / 4 else "utf-8"
