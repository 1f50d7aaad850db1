"""Delimited text: CSV, TSV, and columns between spaces."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.errors import PMCError, whole_number
from ..keys import one_of, texts
from ..text import read_text
from .base import MAX_TEXT_BYTES, DataFile
from .column import Column
from .numbers import cleaned, is_ambiguous, number, telling_mark
from .rows import DELIMITERS, Header, Row, find_header, named_header, split
from .summaries import summary_rows


class TableFile(DataFile):
    """The options are the keys of a config's `target.data`."""

    def __init__(
        self,
        path: Path,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        footer: int | None = None,
        names: list[str] | None = None,
        comments: bool | None = None,
        summaries: str | None = None,
    ) -> None:
        super().__init__(path)
        if delimiter is not None and not (isinstance(delimiter, str) and len(delimiter) == 1):
            raise PMCError(f"target.data.delimiter must be one character, not {delimiter!r}.")
        self._delimiters = (delimiter,) if delimiter else DELIMITERS
        self._decimal = one_of("target.data.decimal", decimal, (".", ","))
        self._comments = one_of("target.data.comments", comments, (True, False))
        self._summaries = one_of("target.data.summaries", summaries, ("drop", "keep"))
        self._footer = None if footer is None else whole_number("target.data.footer", footer, 0)
        self._given_names = None if names is None else texts(names, "target.data.names")
        self._text, self.guessed = read_text(path, MAX_TEXT_BYTES, encoding)
        self._rows: list[Row] = []

    def prepare(self, wanted: Sequence[str], as_text: Collection[str] = ()) -> None:
        super().prepare(wanted)
        if self._given_names:
            header = named_header(self._text, self._given_names, self._delimiters)
        else:
            header = find_header(self._text, wanted, self._delimiters)
        self.names = header.names
        if not any(map(self.has, wanted)):
            return
        self._read_rows(header)
        numeric = [self.position(n) for n in wanted if self.has(n) and n not in as_text]
        self._decimal = self._decimal or self._find_decimal(numeric, header)
        if self._summaries != "keep":
            self._leave_out_summaries(numeric, self._decimal)

    def column(self, name: str) -> Column:
        position = self.position(name)
        cells = np.array(self._cells(position), dtype=object)
        return replace(
            Column.of(self.path, self.names[position], cells, self.na),
            rows=np.array([row.line for row in self._rows]),
            decimal=self._decimal or ".",
            guessed=self.guessed,
        )

    def describe_absence(self, name: str) -> str:
        if not self.names:
            return f"{self.path} is empty."
        if all(
            number(each, ".") is not None for each in re.findall(r"[^\s,;|]+", " ".join(self.names))
        ):
            return f"{self.path} has no header: name its columns with target.data.names: [x, y]."
        return super().describe_absence(name)

    def _cells(self, position: int) -> list[str]:
        return [cleaned(row.cells[position]) for row in self._rows]

    def _read_rows(self, header: Header) -> None:
        width = self._width = max(i for i, name in enumerate(self.names) if name) + 1
        rows = [r for r in split(self._text, header.delimiter, self.path) if r.line > header.line]
        rows = self._without_comments([r for r in rows if width == 1 or r.cells != [""]], width)
        self._rows = rows = rows[: max(0, len(rows) - (self._footer or 0))]
        if not rows:
            raise PMCError(f"{self.path} has no rows below its header on line {header.line}.")
        if header.line and _has_row_names(rows, len(self.names), header.delimiter):
            self._rows = [row._replace(cells=row.cells[1:]) for row in rows]
        for line, cells, _ in self._rows:
            if len(cells) == width:
                continue
            rest = cleaned("".join(cells[width:]))
            if len(cells) < width or (rest and not rest.startswith("#")):
                raise PMCError(
                    f"{self.path}, row {line} has {len(cells)} cells, but the header has {width}."
                    " Mend it; if it is a note at the end, set target.data.footer to the number"
                    " of such rows."
                )

    def _without_comments(self, rows: list[Row], width: int) -> list[Row]:
        """`# B,3` is a comment. `#B,3` may also be a label, as `#ff0000` and `#1` are."""
        marked = [row for row in rows if row.mark == "#"]
        if not marked or self._comments is False:
            return rows
        plain = [row for row in rows if row.mark != "#"]
        whole = [r for r in marked if len(r.cells) >= width > 1 and any(r.cells[1:])]
        doubtful = [row for row in whole if row.cells[0].strip().lstrip("#")[:1].strip()]
        if doubtful and self._comments is None:
            if not plain:
                return doubtful
            if any(number(cleaned(row.cells[0]), ".") is None for row in plain):
                raise PMCError(
                    f"{self.path}, row {doubtful[0].line} starts with {doubtful[0].cells[0]!r:.40},"
                    " which may be a comment or a label. Set target.data.comments to true to leave"
                    " such rows out, or to false to read them."
                )
        with_numbers = [
            r for r in whole if any(number(cleaned(c), ".") is not None for c in r.cells)
        ]
        self._note("commented-out", with_numbers)
        return plain

    def _find_decimal(self, numeric: list[int], header: Header) -> str:
        own = [(row.line, row.cells[i]) for row in self._rows[:100] for i in numeric]
        if mark := telling_mark(cleaned(cell) for _, cell in own):
            return mark
        own = [(row.line, cleaned(row.cells[i])) for row in self._rows for i in numeric]
        if mark := telling_mark(cell for _, cell in own):
            return mark
        doubtful = [(line, cell) for line, cell in own if not cell.isdigit() and is_ambiguous(cell)]
        # Spreadsheets write thousands points, but neither between commas nor between spaces.
        by_program = header.delimiter in ", " or header.commented
        if not doubtful or (by_program and all("." in cell for _, cell in doubtful)):
            return "."
        if mark := telling_mark(cleaned(cell) for row in self._rows for cell in row.cells):
            return mark
        raise PMCError(
            f"{self.path}, row {doubtful[0][0]}: the mark in {doubtful[0][1]} may be a decimal or a"
            ' thousands mark. Set target.data.decimal to "." or ",".'
        )

    def _leave_out_summaries(self, numeric: list[int], decimal: str) -> None:
        columns = [self._cells(position) for position in range(self._width)]
        found = summary_rows(columns, numeric, decimal, bare_total=self._footer is None)
        if self._footer == 0:
            found.pop(len(self._rows) - 1, None)
        if found and self._summaries is None:
            first = min(found)
            label = f" ({found[first]!r:.40})" if found[first] else ""
            others = f", and so do {len(found) - 1} more" if len(found) > 1 else ""
            raise PMCError(
                f"{self.path}, row {self._rows[first].line} looks like a total or another summary"
                f" of the rows{label}{others}. Set target.data.summaries to drop to leave such rows"
                " out, or to keep if they are data."
            )
        self._note("summary", [self._rows[index] for index in sorted(found)])
        self._rows = [row for index, row in enumerate(self._rows) if index not in found]
        if not self._rows:
            raise PMCError(f"{self.path} has no rows but summaries.")

    def _note(self, kind: str, rows: list[Row]) -> None:
        if rows:
            lines = ", ".join(str(row.line) for row in rows[:8]) + ", ..." * (len(rows) > 8)
            plural = "s" * (len(rows) > 1)
            self.notes.append(
                f"Left out {len(rows):,} {kind} row{plural} of {self.path.name}"
                f" (line{plural} {lines})."
            )


def _has_row_names(rows: list[Row], width: int, delimiter: str) -> bool:
    """R's `write.table` starts each row with its name, in quotes or counting, and heads it not."""
    if any(len(row.cells) != width + 1 for row in rows) or not any(r.cells[-1] for r in rows):
        return False
    names = [row.cells[0] for row in rows]
    counting = delimiter in " \t" and names == [str(n + 1) for n in range(len(rows))]
    return counting or (all(row.mark == '"' for row in rows) and len(set(names)) == len(rows))
