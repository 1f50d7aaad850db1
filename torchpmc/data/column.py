"""One named array of a data file, with its missing cells and the place of each cell."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..core.errors import PMCError
from .numbers import numbers

_ANSWERS = {"true": "1", "false": "0", "yes": "1", "no": "0", "1": "1", "0": "0"}
_INITIALS = ({"y": "1", "n": "0"}, {"t": "1", "f": "0"})
_DATE = re.compile(
    r"\d{4}[-/]\d\d|\d+[-/.]\d+[-/.]\d+|\d+[ -][a-z]{3,}[ -]\d+|[a-z]{3,} \d+, ", re.I
)


@dataclass(frozen=True)
class Column:
    """`cells` holds numbers, or else text as objects. `rows` are the file's own row numbers."""

    path: Path
    name: str
    cells: np.ndarray
    missing: np.ndarray
    rows: np.ndarray
    decimal: str = "."
    guessed: bool = False  # whether the text's code page is a guess

    @classmethod
    def of(cls, path: Path, name: str, cells: np.ndarray, na: Collection[str]) -> Column:
        """A column in which NaN and the texts `na` are missing, with rows counted from 1."""
        codes = numbers(list(na), ".")  # such as -999, which may be written -999.0
        codes = codes[~np.isnan(codes)]
        if cells.dtype == object:
            texts = list(set(cells.flat))
            gaps = {text for text in texts if text.lower() in na}
            if len(codes):
                for decimal in ".,":
                    gaps.update(np.array(texts, object)[np.isin(numbers(texts, decimal), codes)])
            missing = np.fromiter(map(gaps.__contains__, cells.flat), bool).reshape(cells.shape)
        else:
            missing = np.asarray((cells != cells) | np.isin(cells, codes))
        return cls(path, name, cells, missing, np.arange(len(np.atleast_1d(cells))) + 1)

    @property
    def is_text(self) -> bool:
        return self.cells.dtype == object

    def present(self) -> list[str]:
        """The cells that are not missing, as text."""
        cells = self.cells[~self.missing].tolist()
        return cells if self.is_text else list(map(str, cells))

    def place(self, chosen: np.ndarray) -> str:
        """Where the first of the `chosen` cells stands."""
        index = np.argwhere(np.atleast_1d(chosen))[0]
        row = ", ".join(map(str, [self.rows[index[0]], *(index[1:] + 1)]))
        return f"{self.path}{f', row {row}' if self.cells.ndim else ''}, column {self.name!r}"

    def problem(self, position: int, text: str) -> PMCError:
        """An error about the cell `present()[position]`; `text` follows its content."""
        chosen = np.zeros(self.cells.shape, bool)
        chosen.flat[np.flatnonzero(~self.missing)[position]] = True
        return PMCError(f"{self.place(chosen)} holds {self.present()[position]!r:.40}, {text}")

    def first_gap(self) -> str:
        """The start of a sentence about the first missing cell."""
        cell = self.cells[self.missing].tolist()[0]
        state = "is empty" if cell == "" or cell != cell else f"holds {cell!r} for a missing value"
        return f"{self.place(self.missing)} {state}"

    def take(self, kept: np.ndarray) -> Column:
        cells, missing, rows = self.cells[kept], self.missing[kept], self.rows[kept]
        return replace(self, cells=cells, missing=missing, rows=rows)

    def numbers(self, where: str) -> np.ndarray:
        """The cells that are not missing, as numbers. Yes and no are 1 and 0."""
        if not self.is_text:
            values = self.cells[~self.missing]
        else:
            texts = self.present()
            values = numbers(texts, self.decimal)
            if np.isnan(values).any():
                values = numbers(_as_answers(texts), self.decimal)
        if (wrong := ~np.isfinite(values)).any():
            position = int(wrong.argmax())
            text = self.present()[position]
            if _DATE.match(text):
                cure = f"For dates, set {where} to {{dtype: date, unit: days}}."
            elif wrong.all() and not any(map(str.isdigit, text[:1])) and self.is_text:
                cure = f"For groups, set {where} to {{dtype: category}}."
            else:
                cure = (
                    f"Give it a plain number with the file's decimal mark {self.decimal!r}, or, if"
                    " it stands for a missing value, list it under target.data.na."
                )
            raise self.problem(position, f"which is no finite number. {cure}")
        return values


def absent(cells: np.ndarray) -> np.ndarray:
    """Where an array holds NaN, None, or pandas' NA or NaT."""
    if cells.dtype != object:
        return np.asarray(cells != cells)
    flags = [
        not isinstance(c, str) and str(c) in ("None", "nan", "<NA>", "NaT") for c in cells.flat
    ]
    return np.array(flags, bool).reshape(cells.shape)


def _as_answers(texts: list[str]) -> list[str]:
    """Yes and no as digits, if that is all there is. A lone F or N may mean something else."""
    words = {text.lower() for text in set(texts)}
    for answers in (_ANSWERS, *(each for each in _INITIALS if words >= each.keys())):
        if words <= answers.keys():
            return [answers[text.lower()] for text in texts]
    if {"yes", "no"} <= words and not words & {"0", "1"}:  # let the error name the odd one out
        return [_ANSWERS.get(text.lower(), "?") for text in texts]
    return texts
