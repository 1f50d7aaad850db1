"""Numbers in table cells, with a decimal point or a decimal comma."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

_PLAIN = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_PLAIN_NUMBERS = {mark: re.compile(rf"[-+{mark}0-9eE]*") for mark in ".,"}


def _pattern(mark: str, groups: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}([{groups}])\d{{3}}(?:\1\d{{3}})*|\d+"
    return re.compile(
        rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+|[dD][-+]\d\d)?"
    )


_PATTERNS = {".": _pattern(".", ", '"), ",": _pattern(",", ". '")}


def cleaned(cell: str) -> str:
    return cell.strip() if cell.isascii() else cell.translate(_PLAIN).strip(" \t\n\u200b\ufeff")


def number(cell: str, decimal: str) -> float | None:
    """The value of a cleaned cell, or None if it is no finite number with this decimal mark."""
    if (match := _PATTERNS[decimal].fullmatch(cell)) is None:
        return None
    digits = (cell.replace(match[1], "") if match[1] else cell).replace(decimal, ".")
    value = float(digits.lower().replace("d", "e"))  # Fortran writes 1.5D+03
    return value if math.isfinite(value) else None


def numbers(cells: Sequence[str], decimal: str) -> np.ndarray:
    """`number` for each cell, with NaN for None. Cells as programs write them take a short cut."""
    plain, odd = _PLAIN_NUMBERS[decimal].fullmatch, []
    texts = list(cells)
    if not plain("".join(texts)) or "" in texts:
        odd = [at for at, cell in enumerate(texts) if not (cell and plain(cell))]
        for at in odd:
            texts[at] = "0"
    if decimal == "," and texts:
        texts = "\n".join(texts).replace(",", ".").split("\n")
    try:
        values = np.array(texts, dtype=np.float64)
    except ValueError:  # such as a lone sign
        values, odd = np.zeros(len(texts)), list(range(len(texts)))
    known = {cell: number(cell, decimal) for cell in {cells[at] for at in odd}}
    values[odd] = np.array([known[cells[at]] for at in odd], dtype=np.float64)
    return np.where(np.isfinite(values), values, np.nan)


def is_ambiguous(cell: str) -> bool:
    """Whether both marks can read the cell, but differently, as with 1.234."""
    point, comma = number(cell, "."), number(cell, ",")
    return point is not None and comma is not None and point != comma


def telling_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that only one of the marks can read."""
    for cell in cells:
        if "." not in cell and "," not in cell:
            continue
        marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            return marks[0]
    return None
