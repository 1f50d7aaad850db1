"""CSV and TSV files. The names that the model asks for show where the header is."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import torch

from ...core.errors import PMCError, whole_number
from ..text import read_text
from .base import MAX_TEXT_BYTES, DataFile, normalized
from .numbers import cleaned, is_ambiguous, number, telling_mark

_DELIMITERS = (";", "\t", ",", "|", " ")
_HEADER_WITHIN = 50  # rows
_SUMMARY = re.compile(r"(grand |sub)?totals?|sum|summe|gesamt|average|mean|median", re.IGNORECASE)

Row = tuple[int, list[str]]  # a line number and its cells


class TableFile(DataFile):
    def __init__(
        self,
        path: Path,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        footer: int | None = None,
    ) -> None:
        super().__init__(path)
        if decimal not in (None, ".", ","):
            raise PMCError(f'target.data.decimal must be "." or ",", not {decimal!r}.')
        if delimiter is not None and not (isinstance(delimiter, str) and len(delimiter) == 1):
            raise PMCError(f"target.data.delimiter must be one character, not {delimiter!r}.")
        self._text, self.guessed = read_text(path, MAX_TEXT_BYTES, encoding)
        self._delimiter, self._decimal = delimiter, decimal
        self._footer = None if footer is None else whole_number("target.data.footer", footer, 0)
        self._rows: list[Row] = []

    def prepare(self, wanted: Sequence[str]) -> None:
        super().prepare(wanted)
        delimiter, start, self.names = self._find_header({normalized(name) for name in wanted})
        used = [self.position(name) for name in wanted if self.has(name)]
        if not used:
            return
        width = max(i for i, name in enumerate(self.names) if name) + 1
        self._rows = [row for row in self._split(delimiter, strict=True) if row[0] > start]
        self._rows = self._rows[: max(0, len(self._rows) - (self._footer or 0))]
        if not self._rows:
            raise PMCError(f"{self.path} has no rows below its header on line {start}.")
        for line, cells in self._rows:
            if len(cells) < width or any(cells[width:]):
                raise PMCError(
                    f"{self.path}, row {line} has {len(cells)} cells, but the header has {width}."
                    " Mend it; if it is a note at the end, set target.data.footer to the number"
                    " of such rows."
                )
        self._decimal = self._decimal or self._find_decimal(used, delimiter)
        if self._footer is None:
            self._refuse_summary_row(used)

    def read(self, name: str) -> torch.Tensor:
        position, values = self.position(name), []
        for line, cells in self._rows:
            if (value := number(cells[position], self._decimal or ".")) is None:
                cell = cells[position]
                problem = f"holds {cell!r:.40}, which is no number" if cell else "is empty"
                raise PMCError(
                    f"{self.path}, row {line}, column {self.names[position]!r} {problem}. Give it"
                    f" a plain number with the file's decimal mark {self._decimal!r}, or remove"
                    " the row."
                )
            values.append(value)
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    def _split(self, delimiter: str, strict: bool = False) -> Iterator[Row]:
        """The rows that are neither blank nor comments."""
        lines = io.StringIO(self._text)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        start = 1
        try:
            for raw in reader:
                cells = [cleaned(cell) for cell in raw]
                # An unclosed quote swallows the rows below it.
                swallowed = any(c.count("\n") and c.count(delimiter) >= len(raw) > 1 for c in raw)
                if strict and swallowed:
                    raise csv.Error("a quote is not closed")
                comment = bool(cells) and cells[0].startswith("# ") and not any(cells[1:])
                if (any(cells) and not comment) or (raw == [""] and self._is_quoted_blank(start)):
                    yield start, cells
                start = reader.line_num + 1
        except csv.Error as error:
            if strict:
                raise PMCError(f"{self.path}, row {start}: {error}. Mend its quotes.") from error

    def _is_quoted_blank(self, line: int) -> bool:
        """`""` alone on a line is how a one-column table writes a missing value."""
        return len(self.names) == 1 and self._text.split("\n", line)[line - 1].strip() == '""'

    def _find_header(self, wanted: set[str]) -> tuple[str, int, list[str]]:
        """The first row that has the most wanted names, and then the most names."""
        best: tuple[str, int, list[str]] = (",", 0, [])
        best_score = (-1, False, 0)
        for delimiter in (self._delimiter,) if self._delimiter else _DELIMITERS:
            for line, cells in islice(self._split(delimiter), _HEADER_WITHIN):
                names = [cell for cell in cells if cell and number(cell, ".") is None]
                score = len(wanted & set(map(normalized, cells))), delimiter != " ", len(names)
                if score > best_score:
                    best, best_score = (delimiter, line, cells), score
        return best

    def _find_decimal(self, used: list[int], delimiter: str) -> str:
        own = [(line, cells[i]) for line, cells in self._rows for i in used]
        if mark := telling_mark(cell for _, cell in own):
            return mark
        doubtful = [(line, cell) for line, cell in own if is_ambiguous(cell)]
        if not doubtful:
            return "."
        points = all("." in cell for _, cell in doubtful)
        # Thousands marks would leave the numbers below 1,000 without one.
        if points and (delimiter == "," or (delimiter != ";" and len(doubtful) == len(own))):
            return "."
        if mark := telling_mark(cell for _, cells in self._rows for cell in cells):
            return mark
        raise PMCError(
            f"{self.path}, row {doubtful[0][0]}: the mark in {doubtful[0][1]} may be a decimal or a"
            ' thousands mark. Set target.data.decimal to "." or ",".'
        )

    def _refuse_summary_row(self, used: list[int]) -> None:
        (line, last), above = self._rows[-1], [cells for _, cells in self._rows[:-1]]

        def is_sum(position: int) -> bool:
            total, *values = (number(row[position], self._decimal or ".") for row in (last, *above))
            if total is None or None in values or sum(map(bool, values)) < 5:
                return False
            return total != 0 and math.isclose(total, sum(filter(None, values)), rel_tol=1e-9)

        labelled = any(
            _SUMMARY.fullmatch(cell.rstrip(":")) and all(row[i : i + 1] != [cell] for row in above)
            for i, cell in enumerate(last)
        )
        if labelled or all(map(is_sum, used)):
            raise PMCError(
                f"{self.path}, row {line} looks like a total. Set target.data.footer to 1 to leave"
                " it out, or to 0 if it is data."
            )
