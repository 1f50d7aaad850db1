"""Named arrays from CSV, TSV, JSON and NPZ files."""

from __future__ import annotations

import json
import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...core.errors import PMCError
from ...core.limits import require_memory
from ..text import read_text
from .base import MAX_TEXT_BYTES, DataFile, matching, normalized
from .table import TableFile

__all__ = ["FILE_OPTIONS", "DataFile", "open_data"]

FILE_OPTIONS = ("encoding", "delimiter", "decimal", "footer")


def open_data(path: Path, options: dict[str, Any]) -> DataFile:
    suffix = path.suffix.lower()
    if suffix in (".csv", ".tsv", ".tab", ".txt"):
        return TableFile(path, **options)
    if suffix not in (".json", ".npz"):
        raise PMCError(f"{path} is not a .csv, .tsv, .json or .npz file. Save it as one.")
    if extra := options.keys() - ({"encoding"} if suffix == ".json" else set()):
        raise PMCError(f"target.data.{extra.pop()} does not apply to {path}. Leave it out.")
    return JsonFile(path, options.get("encoding")) if suffix == ".json" else NpzFile(path)


class JsonFile(DataFile):
    """An object of numbers and nested lists, or a list of records."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        super().__init__(path)
        text, self.guessed = read_text(path, MAX_TEXT_BYTES, encoding)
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

    def read(self, name: str) -> torch.Tensor:
        if isinstance(self._content, dict):
            values = self._content[self.names[self.position(name)]]
        else:
            values = []
            for record in self._records:
                found = matching(name, list(record))
                values.append(list(record.values())[found[0]] if len(found) == 1 else None)
        self._check(values, name, ())
        try:
            return torch.from_numpy(np.array(values, dtype=np.float64))
        except ValueError as error:
            raise PMCError(f"{self.path}: the rows of {name!r} differ in length.") from error

    def _check(self, value: Any, name: str, place: tuple[int, ...]) -> None:
        if isinstance(value, list) and value and len(place) < 16:
            for row, item in enumerate(value, 1):
                self._check(item, name, (*place, row))
        elif not isinstance(value, (int, float)) or not abs(value) < 1e308:
            where = f", row {', '.join(map(str, place))}" if place else ""
            shown = "nothing" if value in (None, []) else f"{value!r:.40}"
            raise PMCError(
                f"{self.path}{where}, column {name!r} holds {shown}. Give a bare number."
            )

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

    def read(self, name: str) -> torch.Tensor:
        member = self._members[self.position(name)]
        require_memory(10 * member.file_size, "cpu", f"{name!r} of {self.path}", "Use less data.")
        try:
            with zipfile.ZipFile(self.path) as archive, archive.open(member) as stream:
                array = np.lib.format.read_array(stream, allow_pickle=False)
            kind = {"f": np.float64, "i": np.int64, "u": np.int64, "b": np.bool_}[array.dtype.kind]
        except (
            KeyError,
            ValueError,
            EOFError,
            MemoryError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise PMCError(
                f"{self.path}: {name!r} is damaged or is no array of real numbers. Save it again."
            ) from error
        values = torch.from_numpy(array.astype(kind))
        if not math.isfinite(values.double().abs().sum()):
            row = (~values.isfinite()).nonzero()[0] + 1
            raise PMCError(
                f"{self.path}, row {row.tolist()}, column {name!r} is not finite. Mend it."
            )
        return values
