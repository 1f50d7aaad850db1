"""Numbers in table cells, with a decimal point or a decimal comma."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

_PLAIN = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_WORDS = {"true": 1.0, "false": 0.0}


def _pattern(mark: str, groups: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}([{groups}])\d{{3}}(?:\1\d{{3}})*|\d+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ", '"), ",": _pattern(",", ". '")}


def cleaned(cell: str) -> str:
    return cell.strip() if cell.isascii() else cell.translate(_PLAIN).strip(" \t\n\u200b\ufeff")


def number(cell: str, decimal: str) -> float | None:
    """The value of a cleaned cell, or None if it is no finite number with this decimal mark."""
    if (match := _PATTERNS[decimal].fullmatch(cell)) is None:
        return _WORDS.get(cell.lower())
    value = float((cell.replace(match[1], "") if match[1] else cell).replace(decimal, "."))
    return value if math.isfinite(value) else None


def is_ambiguous(cell: str) -> bool:
    """Whether both marks can read the cell, but differently, as with 1.234."""
    point, comma = number(cell, "."), number(cell, ",")
    return point is not None and comma is not None and point != comma


def telling_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that only one of the marks can read."""
    for cell in cells:
        marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            return marks[0]
    return None
