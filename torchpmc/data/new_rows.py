"""A further table, read as the one that a model was fitted to."""

from __future__ import annotations

import os
from contextlib import suppress
from typing import Any

import numpy as np

from ..core.errors import PMCError
from ..core.files import as_path
from .base import DataFile
from .categories import label
from .column import Column
from .dataset import Dataset, prepare
from .files import kind_of, open_data, options_for
from .inputs import Inputs

# A footer and a sheet belong to one file, and a delimiter is found afresh.
_SHARED_OPTIONS = ("decimal", "names", "comments", "summaries", "encoding")


class NewRows:
    """The table `source`, which takes the place of the most similar one among `fitted`.

    Attributes:
        changes: The arguments that it changes. Groups are labels, and a gap is NaN or None.
        columns: Its own columns that hold anything, as they were written.
        notes: What was left out of it.
    """

    def __init__(self, source: Any, fitted: Inputs, new_groups: bool) -> None:
        data = fitted.data
        self._file, replaced = _open(source, fitted)
        file, self.notes = self._file, self._file.notes
        self._own = own = {name: file.column(name) for name in replaced if file.has(name)}
        sizes = [len(column.cells) for column in own.values() if column.cells.ndim]
        size = max(sizes, key=sizes.count, default=0)
        columns = dict(data.columns) | own
        for name in set(replaced) - set(own):
            if data.columns[name].cells.ndim:
                shape = (size, *data.columns[name].cells.shape[1:])
                blank = np.full(shape, "", dtype=object)
                columns[name] = Column(file.path, name, blank, blank == "", np.arange(size))
        levels = dict(data.levels)
        for name in levels if new_groups else ():
            cells = [
                cell for each in data.requests[name].columns for cell in columns[each].present()
            ]
            levels[name] = tuple(dict.fromkeys([*levels[name], *map(label, dict.fromkeys(cells))]))
        self._data = Dataset(data.requests, columns, levels, data.calendars)
        self.changes = {
            name: self._change(name)
            for name, request in data.requests.items()
            if set(request.columns) & set(replaced)
        }
        self.columns = {}
        for name in file.names:
            with suppress(PMCError, IndexError):  # a column that nothing needs may hold anything
                column = file.column(name)
                if name and column.cells.shape == (size,) and not column.missing.all():
                    self.columns[name] = column.cells

    def needed(self, argument: str) -> PMCError:
        """The error for an argument whose gaps the predictions depend on."""
        columns = self._data.columns
        first = next(c for c in self._data.requests[argument].columns if columns[c].missing.any())
        if first in self._own:
            gap = columns[first].first_gap()
            return PMCError(f"{gap}, but the predictions need it. Fill it in.")
        absence = self._file.describe_absence(first)
        return PMCError(f"The predictions need the column {first!r}. {absence}")

    def _change(self, name: str) -> Any:
        values, holes = np.asarray(self._data.values[name]), self._data.holes.get(name)
        if self._data.requests[name].source == "present" and not values.any():
            return np.ones_like(values)  # an outcome left blank
        if name in self._data.levels:
            values = np.array(self._data.levels[name], dtype=object)[values, ...]
        if holes is not None:
            values = np.where(holes.numpy(), np.nan, values)
        return values if values.ndim else values.item()


def _open(source: Any, fitted: Inputs) -> tuple[DataFile, list[str]]:
    """The new table, and the columns of the fitted one with which it shares the most."""
    data, found = fitted.data, []
    source = as_path(source) if isinstance(source, (str, os.PathLike)) else source
    for old, options in fitted.sources:
        alike = isinstance(source, os.PathLike) and kind_of(as_path(source)) == kind_of(old.path)
        shared = {k: v for k, v in options.items() if k == "na" or (alike and k in _SHARED_OPTIONS)}
        new = open_data(source, options_for(source, shared))
        new.verbatim, new.may_have_units = True, bool(options.get("units"))
        prepare([new], data.requests)
        columns = list(filter(old.has, data.columns))
        found.append((sum(map(new.has, columns)), new, columns))
    if not found:
        raise PMCError("The run read no data file for the new one to replace. See target.data.")
    count, new, columns = max(found, key=lambda each: each[0])
    if not count:
        names = ", ".join(map(repr, columns))
        raise PMCError(f"{new.path} has none of the run's columns, which are {names:.200}.")
    return new, columns
