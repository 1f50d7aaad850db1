"""Taking the wanted columns from their files, and dealing with their missing cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..core.errors import PMCError
from .base import DataFile
from .column import Column
from .requests import Request


def gather(files: Sequence[DataFile], requests: Mapping[str, Request]) -> dict[str, Column]:
    """The requested columns by name. Only files with `missing: mask` keep their missing cells."""
    holders = {
        column: _holder(column, files, request.where)
        for request in requests.values()
        for column in request.columns
    }
    columns: dict[str, Column] = {}
    for file in files:
        own = {name: file.column(name) for name, holder in holders.items() if holder is file}
        columns |= _settled(file, own)
    return columns


def _holder(name: str, files: Sequence[DataFile], where: str) -> DataFile:
    holders = [file for file in files if file.has(name)]
    if len(holders) > 1:
        raise PMCError(f"Both {holders[0].path} and {holders[1].path} hold {name!r}. Rename one.")
    if not holders:
        looked = "".join(f" {file.describe_absence(name)}" for file in files)
        is_count = name.lower().startswith(("n_", "num")) or name in ("J", "K", "G")
        count = " For a number of groups, write {count: ARGUMENT}." * is_count
        raise PMCError(
            f"There is no data for {name!r}.{looked} Set {where} to a value, or to"
            f" {{column: NAME}} of a file in target.data.{count}"
        )
    return holders[0]


def _settled(file: DataFile, columns: dict[str, Column]) -> dict[str, Column]:
    gappy = [column for column in columns.values() if column.missing.any()]
    if not gappy:
        return columns
    counts = ", ".join(f"{column.missing.sum():,} in {column.name!r}" for column in gappy)
    for column in gappy:
        if column.missing.all():
            raise PMCError(f"{file.path}, column {column.name!r} has no values. Fill it in.")
    if file.missing == "refuse":
        raise PMCError(
            f"{gappy[0].first_gap()} (missing cells: {counts}). Fill them in, or set"
            " target.data.missing to drop to leave their rows out, or to mask to keep the rows."
        )
    if file.missing == "mask":
        file.notes.append(f"Masked the missing cells of {file.path.name}: {counts}.")
        return columns
    size = len(gappy[0].cells)
    arrays = {name: column for name, column in columns.items() if column.cells.ndim}
    sizes = [c for c in columns.values() if not c.cells.ndim and not c.is_text and c.cells == size]
    if odd := [c for c in arrays.values() if len(c.cells) != size] + sizes:
        raise PMCError(
            f"{file.path} is no plain table: dropping rows of {gappy[0].name!r} would leave"
            f" {odd[0].name!r} out of step. Remove them yourself, or use `missing: mask`."
        )
    kept = ~np.any([column.missing.reshape(size, -1).any(1) for column in gappy], axis=0)
    if not kept.any():
        raise PMCError(f"Every row of {file.path} has a missing cell ({counts}). None is left.")
    file.notes.append(
        f"Dropped {size - kept.sum():,} of {size:,} rows of {file.path.name} for missing cells:"
        f" {counts}."
    )
    return columns | {name: column.take(kept) for name, column in arrays.items()}
