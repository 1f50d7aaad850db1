"""A spreadsheet's sheet, which is read as the CSV file that it would be saved as."""

from __future__ import annotations

import csv
import io
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from ..core.errors import PMCError
from .base import matching
from .keys import nearest
from .rows import find_header
from .table import TableFile
from .text import Text

SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


class Workbook(TableFile):
    """Without `sheet`, it is the only sheet that has any of the wanted columns."""

    def __init__(self, path: Path, sheet: object = None, **options: Any) -> None:
        self._sheet = None if sheet is None else str(sheet)
        super().__init__(path, delimiter=",", **options)

    def _read(self, encoding: str | None) -> Text:
        from python_calamine import CalamineError, CalamineWorkbook

        try:
            with self.path.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as book:
                names = book.sheet_names
                if self._sheet is not None and not matching(self._sheet, names):
                    hint = nearest(self._sheet, names)
                    raise PMCError(f"{self.path} has no sheet {self._sheet!r}. {hint}")
                names = [names[matching(self._sheet, names)[0]]] if self._sheet else names
                self._sheets = {name: _as_csv(book.get_sheet_by_name(name)) for name in names}
        except (OSError, CalamineError) as error:
            raise PMCError(
                f"Cannot read {self.path}: {getattr(error, 'strerror', None) or error}. Check the"
                " path, or save it again without a password."
            ) from error
        return Text(next(filter(None, self._sheets.values()), ""), False)

    def prepare(self, wanted: Sequence[str], as_text: Collection[str] = ()) -> None:
        fitting = []
        for name, text in self._sheets.items():
            header = self._given_names or find_header(text, wanted, ",").names
            if text and any(matching(each, header) for each in wanted):
                fitting.append(name)
                self._text = text
        if len(fitting) > 1:
            raise PMCError(
                f"{self.path} has the columns in several sheets ({', '.join(fitting)}). Set"
                " target.data.sheet to one of them."
            )
        super().prepare(wanted, as_text)


def _as_csv(sheet: Any) -> str:
    """A line for each of the sheet's rows, so that messages give the numbers that it shows."""
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    for row in sheet.to_python(skip_empty_area=False):
        writer.writerow(
            repr(cell).removesuffix(".0") if type(cell) is float else " ".join(str(cell).split())
            for cell in row
        )
    return stream.getvalue()
