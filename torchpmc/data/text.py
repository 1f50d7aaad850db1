"""Decoding a user's text file, whatever saved it."""

from __future__ import annotations

import codecs
import importlib
import re
from pathlib import Path
from typing import NamedTuple

from ..core.errors import PMCError
from ..core.limits import available_memory

PACKED = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_MEMORY_PER_BYTE = 4  # the bytes, their text, and a table's columns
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


def read_bytes(path: Path, limit: int | None) -> bytes:
    """A file's content, unpacked if its name says so. Without a `limit`, memory sets it."""
    most = limit or available_memory("cpu") // _MEMORY_PER_BYTE
    packing = PACKED.get(path.suffix.lower())
    pieces, size = [], 0
    try:
        with (importlib.import_module(packing).open if packing else open)(path, "rb") as stream:
            while size <= most and (piece := stream.read(2**20)):
                pieces.append(piece)
                size += len(piece)
    except Exception as error:  # each packing has errors of its own
        cause = getattr(error, "strerror", None) or error
        raise PMCError(f"Cannot read {path}: {cause}. Check the path and the file.") from error
    if size > most:
        room = "" if limit else ", more than the free memory can take"
        raise PMCError(f"{path} is over {most / 1e6:.4g} MB{room}. Put large data in an NPZ file.")
    return b"".join(pieces)


def read_text(path: Path, limit: int | None, encoding: str | None = None) -> Text:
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
        raise PMCError(f"{path} is not a text file. Give it the suffix of its kind.")
    del raw
    if "\r" in content:
        content = re.sub(r"\r+\n?", "\n", content) if "\r\r" in content else _unix(content)
    return Text(content, guessed)


def _unix(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _unmarked(start: bytes) -> str:
    """Mostly ASCII text in UTF-16 has a zero in every other byte."""
    if start[1::2].count(0) > len(start) / 4:
        return "utf-16-le"
    return "utf-16-be" if start[::2].count(0) > len(start) / 4 else "utf-8"
