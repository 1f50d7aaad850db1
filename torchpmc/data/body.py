"""The rows below a header, read into columns a block at a time.

The `csv` module reads the first block, and any that is not regular. NumPy's parser, which is many
times faster, reads the others.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from ..core.errors import PMCError
from .cells import Gatherer
from .numbers import cleaned, number, telling_mark
from .rows import Header, Row, lines_of, split
from .summaries import summary_labels

BLOCK_CELLS = 30_000  # as Python objects, these stay in the processor's cache
_HASH_FIRST = re.compile(r"^\s*#", re.M)


class Body:
    """The rows of `text` that count. The positions `numeric` and `textual` are the used columns.

    Attributes:
        columns: The `Cells` of each name in the header.
        lines: Each row's line in the file.
        commented: The lines of the comments that look like rows of data.
    """

    def __init__(
        self,
        text: str,
        path: Path,
        header: Header,
        numeric: Collection[int],
        textual: Collection[int],
        decimal: str | None,
        comments: bool | None,
        footer: int,
    ) -> None:
        self._path, self._header, self._comments, self._footer = path, header, comments, footer
        self._width = max(at for at, name in enumerate(header.names) if name) + 1
        self._gatherers = [
            Gatherer(at in numeric or at in textual, at in textual, summary_labels)
            for at in range(self._width)
        ]
        self._numeric, self._decimal = numeric, decimal
        self._lines: list[np.ndarray] = []
        self._row_names = self._length = 0  # the cells before the first column, and in a whole row
        self._misfits: dict[int, int] = {}  # numbers of cells, by line
        self._doubtful: list[int] = []  # lines that may be comments
        self.commented: list[int] = []
        self._read(lines_of(text))
        self.lines = np.concatenate([np.zeros(0, int), *self._lines])
        self.columns = [each.finished() for each in self._gatherers] if self._lines else []
        self._settle()

    def keep(self, rows: np.ndarray) -> None:
        if not rows.all():
            self.lines = self.lines[rows]
            for at, column in enumerate(self.columns):
                self.columns[at] = column.take(rows)

    def _read(self, source: Iterator[str]) -> None:
        done = 0
        while block := list(islice(source, max(1, BLOCK_CELLS // self._width))):
            if self._lines and self._read_regular(block, done):
                done += len(block)
                continue
            rows, last = [], done + len(block)
            # A quoted cell may run on past the block.
            for row in split(chain(block, source), self._header.delimiter, self._path, done, last):
                last = max(last, row.end)
                if row.line > self._header.line and self._is_data(row):
                    rows.append(row)
            done = last
            if rows:
                self._add(rows)

    def _read_regular(self, block: list[str], done: int) -> bool:
        text, delimiter = "".join(block), self._header.delimiter
        if not self._decimal or not text.strip() or ("#" in text and _HASH_FIRST.search(text)):
            return False
        if '"' in text and (' "' in text or delimiter == " " or block[-1].count('"') % 2):
            return False
        if delimiter == " " and not text.isascii():
            return False
        own = dict(enumerate(self._gatherers, self._row_names))
        reals = {at for at, each in own.items() if each.expects_numbers and self._decimal == "."}
        try:
            table = np.loadtxt(
                block,
                [(str(at), float if at in reals else object) for at in range(self._length)],
                comments=None,
                delimiter=None if delimiter == " " else delimiter,
                quotechar='"',
                ndmin=1,
            )
        except (ValueError, TypeError):
            return False
        parts = [table[str(at)] for at in range(self._length)]
        if (
            len(table) != len(block)
            or len(parts) <= max(own)
            or not all(np.isfinite(parts[at]).all() for at in reals)
            or any("".join(part) for part in parts[max(own) + 1 :])
            or not (reals or all(map(cleaned, set(parts[min(own)]))))  # a row may be blank
        ):
            return False
        for at, gatherer in own.items():
            if at in reals:
                gatherer.add_numbers(parts[at])
            else:
                gatherer.add(parts[at].tolist(), self._decimal)
        self._lines.append(np.arange(done, done + len(block)) + 1)
        return True

    def _is_data(self, row: Row) -> bool:
        """`# B,3` is a comment. `#B,3` may also be a label, as `#ff0000` and `#1` are."""
        if row.mark != "#" or self._comments is False:
            return self._width == 1 or row.cells != [""]
        if not (len(row.cells) >= self._width > 1 and any(row.cells[1:])):
            return False
        if any(number(cleaned(cell), ".") is not None for cell in row.cells):
            self.commented.append(row.line)
        if self._comments is None and row.cells[0].strip().lstrip("#")[:1].strip():
            self._doubtful.append(row.line)
            return True
        return False

    def _add(self, rows: list[Row]) -> None:
        first, width = not self._lines, self._width
        if first:
            sure = [row for row in rows if row.mark != "#"] or rows
            sure = sure[: max(1, len(sure) - self._footer)]
            self._row_names = int(bool(self._header.line) and _has_row_names(sure, self._header))
            self._length = len(sure[0].cells)
        table = [row.cells[1:] if self._row_names else row.cells for row in rows]
        for at in [at for at, cells in enumerate(table) if len(cells) != width]:
            rest = cleaned("".join(table[at][width:]))
            if len(table[at]) < width or (rest and not rest.startswith("#")):
                self._misfits[rows[at].line] = len(table[at])
            table[at] = (table[at] + [""] * width)[:width]
        for gatherer, cells in zip(self._gatherers, zip(*table, strict=True), strict=True):
            gatherer.add(cells, None if first else self._decimal)
        self._lines.append(np.array([row.line for row in rows]))
        if not self._decimal:
            plain = (cells for row, cells in zip(rows, table, strict=True) if row.mark != "#")
            mark = telling_mark(cleaned(cells[at]) for cells in plain for at in self._numeric)
            self._decimal = mark or ("." if self._header.by_program else None)

    def _settle(self) -> None:
        """What only the whole table shows: its comments and its footer."""
        doubtful = np.isin(self.lines, self._doubtful)
        if doubtful.any() and doubtful.all():
            self.commented = []
        elif doubtful.any():
            if self.columns[0].holding(lambda text: number(text, ".") is None)[~doubtful].any():
                at = int(doubtful.argmax())
                raise PMCError(
                    f"{self._path}, row {self.lines[at]} starts with"
                    f" {self.columns[0].text(at)!r:.40}, which may be a comment or a label. Set"
                    " target.data.comments to true to leave such rows out, or to false to read"
                    " them."
                )
            self.keep(~doubtful)
        self.keep(np.arange(len(self.lines)) < len(self.lines) - self._footer)
        if not len(self.lines):
            raise PMCError(
                f"{self._path} has no rows below its header on line {self._header.line}."
            )
        for line in self.lines[np.isin(self.lines, list(self._misfits))][:1]:
            raise PMCError(
                f"{self._path}, row {line} has {self._misfits[line]} cells, but the header has"
                f" {self._width}. Mend it; if it is a note at the end, set target.data.footer to"
                " the number of such rows."
            )


def _has_row_names(rows: list[Row], header: Header) -> bool:
    """R's `write.table` starts each row with its name, in quotes or counting, and heads it not."""
    width = len(header.names) + 1
    if any(len(row.cells) != width for row in rows) or not any(row.cells[-1] for row in rows):
        return False
    names = [row.cells[0] for row in rows]
    counting = header.delimiter in " \t" and names == [str(n + 1) for n in range(len(rows))]
    return counting or (all(row.mark == '"' for row in rows) and len(set(names)) == len(rows))
