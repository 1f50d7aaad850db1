"""Named arrays from tables, JSON and NPZ files."""

from __future__ import annotations

import datetime
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import PMCError
from ..core.files import as_path
from ..core.limits import require_memory
from . import workbook
from .base import DataFile, matching, normalized
from .column import Column, absent
from .keys import one_of, parameters, texts
from .numbers import cleaned, is_ambiguous
from .table import TableFile
from .text import PACKED, read_text

FILE_OPTIONS = ("missing", "na", "sheet", *list(parameters(TableFile)[0])[1:])
_MAX_AXES = 16
_MAX_JSON_BYTES = 100_000_000  # as Python objects, it takes ten times as much


def kind_of(path: Path) -> str:
    """The suffix that tells a file's layout: ".csv" also for data.csv.gz."""
    return (path.with_suffix("") if path.suffix.lower() in PACKED else path).suffix.lower()


def open_data(source: Any, options: dict[str, Any]) -> DataFile:
    """A file by its path, a data frame or a dict of columns. `options` are `FILE_OPTIONS`."""
    options = dict(options)
    missing = one_of(
        "target.data.missing", options.pop("missing", None), ("refuse", "drop", "mask")
    )
    na = options.pop("na", None)
    if isinstance(source, (str, os.PathLike)):
        source = as_path(source)
    reader, takes = _reader(source)
    if extra := options.keys() - set(takes):
        where = source if isinstance(source, Path) else "a data frame"
        raise PMCError(f"target.data.{extra.pop()} does not apply to {where}. Leave it out.")
    file = reader(source, **options)
    file.missing = missing or file.missing
    if na is not None:
        words = texts(na if isinstance(na, list) else [na], "target.data.na")
        file.na = frozenset({"", *(word.lower() for word in words)})
    return file


def options_for(source: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Those of `options` that apply to `source`."""
    takes = ("na", *_reader(as_path(source) if isinstance(source, str) else source)[1])
    return {key: value for key, value in options.items() if key in takes}


def _reader(source: Any) -> tuple[Callable[..., DataFile], Collection[str]]:
    """What reads `source`, and the options that it takes."""
    if not isinstance(source, Path):
        return FrameFile, ()
    kind, of_tables = kind_of(source), set(parameters(TableFile)[0])
    if kind in (".csv", ".tsv", ".tab", ".txt", ".dat"):
        return TableFile, of_tables
    if source.suffix.lower() in workbook.SUFFIXES:
        return workbook.Workbook, of_tables - {"encoding", "delimiter"} | {"sheet"}
    if kind == ".json":
        return JsonFile, ("encoding",)
    if source.suffix.lower() == ".npz":
        return NpzFile, ()
    raise PMCError(
        f"{source} is not a .csv, .tsv, .dat, .xlsx, .json or .npz file. Save it as one."
    )


class FrameFile(DataFile):
    """A data frame, or a dict of columns. Its numbers, categories and dates keep their kind."""

    def __init__(self, frame: Any) -> None:
        super().__init__(Path("the table"))
        if not isinstance(frame, Mapping) and not hasattr(frame, "columns"):
            raise PMCError(
                f"A table must be a path, a data frame or a dict of columns, not {frame!r:.60}."
            )
        self._frame, self._keys = frame, list(getattr(frame, "columns", frame))
        self.names, self.na = list(map(str, self._keys)), frozenset({""})

    def kind(self, name: str) -> dict[str, Any]:
        item = self._frame[self._keys[self.position(name)]]
        if (levels := getattr(getattr(item, "dtype", None), "categories", None)) is not None:
            return {"dtype": "category", "levels": list(map(str, levels))}
        present = (cells := np.asarray(item))[~absent(cells)]
        if cells.dtype.kind == "M" or isinstance(next(present.flat, None), datetime.date):
            return {"dtype": "date"}
        return {"dtype": "category"} if isinstance(next(present.flat, None), str) else {}

    def column(self, name: str) -> Column:
        position = self.position(name)
        cells = np.asarray(self._frame[self._keys[position]])
        if cells.dtype.kind in "iuf":
            cells = cells.astype(np.float64 if cells.dtype.kind == "f" else np.int64)
        elif cells.dtype.kind != "b":
            cells = np.where(absent(cells), "", cells.astype(str)).astype(object)
        return Column.of(self.path, self.names[position], cells, self.na)


class JsonFile(DataFile):
    """An object of arrays, a list of records, or pandas' object of columns by index."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        super().__init__(path)
        text, self.guessed = read_text(path, _MAX_JSON_BYTES, encoding)
        try:
            self._content = json.loads(text, object_pairs_hook=self._without_repeats)
        except json.JSONDecodeError as error:
            raise PMCError(f"{path}, line {error.lineno}: {error.msg}. Mend the JSON.") from error
        except RecursionError as error:
            raise PMCError(f"{path} nests too deeply. Hold only names and arrays.") from error
        self._records = self._content if isinstance(self._content, list) else [self._content]
        if not all(isinstance(record, dict) for record in self._records):
            raise PMCError(f'{path} must hold {{"name": [...], ...}}, or a list of such records.')
        spellings = {normalized(key): key for record in self._records[::-1] for key in record}
        self.names = list(self._content if isinstance(self._content, dict) else spellings.values())

    def column(self, name: str) -> Column:
        cells = np.array(self._values(name), dtype=object)
        kinds = set(map(type, cells.flat)) if cells.size > 0 and cells.ndim < _MAX_AXES else {dict}
        if list in kinds:
            raise PMCError(f"{self.path}: the rows of {name!r} differ in length.")
        if dict in kinds:
            raise PMCError(f"{self.path}: {name!r} is no array of numbers or text. Give it one.")
        if str not in kinds and not any(type(c) is int and abs(c) > 2**53 for c in cells.flat):
            return Column.of(self.path, name, cells.astype(np.float64), self.na)
        words = ["" if cell is None else cleaned(str(cell)) for cell in cells.flat]
        quoted = (cell for cell in cells.flat if isinstance(cell, str))
        if doubtful := next((c for c in quoted if "," in c and is_ambiguous(c)), None):
            raise PMCError(f"{self.path}, column {name!r} holds {doubtful!r}. Give a bare number.")
        column = Column.of(self.path, name, np.array(words, object).reshape(cells.shape), self.na)
        return replace(column, guessed=self.guessed)

    def _values(self, name: str) -> Any:
        if isinstance(self._content, list):
            found = [(list(each.values()), matching(name, list(each))) for each in self._records]
            if any(len(places) > 1 for _, places in found):
                raise PMCError(f"{self.path} has a record with {name!r} twice. Keep one.")
            return [values[places[0]] if places else None for values, places in found]
        values = self._content[self.names[self.position(name)]]
        if not isinstance(values, dict):
            return values
        used = (self._content[self.names[self.position(n)]] for n in self._wanted if self.has(n))
        index = {key: None for each in (*used, values) if isinstance(each, dict) for key in each}
        return [values.get(key) for key in index]

    def _without_repeats(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(record := dict(pairs)) < len(pairs):
            keys = [key for key, _ in pairs]
            raise PMCError(f"{self.path} has {max(keys, key=keys.count)!r} twice. Keep one.")
        return record


class NpzFile(DataFile):
    """NumPy's archive of arrays, without pickles. Integer and boolean arrays keep their kind."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        try:
            with zipfile.ZipFile(path) as archive:
                self._members = [m for m in archive.infolist() if m.filename.endswith(".npy")]
        except (OSError, zipfile.BadZipFile) as error:
            raise PMCError(f"Cannot read {path}: {error}. Write it with numpy.savez.") from error
        self.names = [member.filename.removesuffix(".npy") for member in self._members]

    def column(self, name: str) -> Column:
        member = self._members[self.position(name)]
        require_memory(10 * member.file_size, "cpu", f"{name!r} of {self.path}", "Use less data.")
        damage = (KeyError, ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error)
        try:
            with zipfile.ZipFile(self.path) as archive, archive.open(member) as stream:
                array = np.lib.format.read_array(stream, allow_pickle=False)
            if array.dtype.kind in "USM":  # text and dates
                array = array.astype(str).astype(object)
            else:
                kinds = {"f": np.float64, "i": np.int64, "u": np.int64, "b": np.bool_}
                array = array.astype(kinds[array.dtype.kind])
        except damage as error:
            raise PMCError(
                f"{self.path}: {name!r} is damaged or is no array of real numbers, text or dates."
                " Save it again."
            ) from error
        return Column.of(self.path, name, array, self.na)
