"""Predictive draws for a new table, read as the run's own table was."""

from __future__ import annotations

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.errors import PMCError, warn
from ..core.randomness import seeded
from ..results import Result
from ..results.formatting import listing
from ..results.record import equal_weight_rows
from ..targets import PyroTarget
from .arguments import Arguments
from .data.base import DataFile
from .data.column import Column
from .data.dataset import Dataset, prepare
from .data.files import open_data

_PROBES = 200  # draws that show whether predictions depend on a cell


class NewTable:
    """The arguments for the rows of `path`, which takes the place of the run's most similar file.

    Attributes:
        replaced: The names of the columns that came from that file.
        own: Those of them that `path` has.
        size, size_before: Its number of rows, and that of the file which it replaces.
        notes: What was left out of it.
    """

    def __init__(self, path: Path, training: Arguments) -> None:
        self.path, self._training = path, training
        data = training.data
        self._file, self.replaced = _open(path, training)
        self.own = {name: self._file.column(name) for name in self.replaced if self._file.has(name)}
        self.size = _usual_length(list(self.own.values()))
        self.size_before = _usual_length([data.columns[name] for name in self.own])
        self.notes = self._file.notes
        columns = dict(data.columns) | self.own
        for name in self.replaced:
            old = data.columns[name]
            if name not in self.own and old.cells.ndim:
                shape = (self.size, *old.cells.shape[1:])
                blank = np.full(shape, "", dtype=object)
                columns[name] = Column(
                    path, name, blank, np.ones(shape, bool), np.arange(self.size)
                )
        self._data = Dataset(data.requests, columns, data)

    def draws(self, result: Result, count: int, seed: int) -> dict[str, Tensor]:
        """The sites' draws. A cell may be absent if no predicted observation depends on it.

        That holds for an outcome, and shows when the same draws follow from other stand-ins.
        """
        values = self._data.values | {name: self._filled(name, 0) for name in self._data.holes}
        for name, request in self._data.requests.items():
            if request.source == "present" and not values[name].any():  # an outcome left blank
                values[name] = torch.ones_like(values[name])
        values = self._training.constants | values
        assert result.target is not None
        observed, spoiled = result.target.observations(), set()
        plain = _predictive(result, _PROBES, seed, values) if self._data.holes else {}
        for name in self._data.holes:
            other = _predictive(result, _PROBES, seed, values | {name: self._filled(name, 1)})
            spoiled |= {site for site in plain if not _same(plain[site], other.get(site))}
            if spoiled & observed.keys() or spoiled == plain.keys():
                raise self._needed(name)
        found = _predictive(result, count, seed, values)
        return {site: draws for site, draws in found.items() if site not in spoiled}

    def _filled(self, name: str, phase: int) -> Tensor:
        """The argument with the run's least and greatest values in its gaps, by turns."""
        known, values = self._training.data.values[name], self._data.values[name]
        turns = (torch.arange(len(values)) + phase) % 2 == 0
        turns = turns.reshape(-1, *[1] * (values.dim() - 1))
        low, high = known.amin(0), known.amax(0)
        if known.is_floating_point():  # a column that never varied may still matter
            high = high + (high == low)
        stand_ins = torch.where(turns, low, high)
        return torch.where(self._data.holes[name], stand_ins, values.to(known.dtype))

    def _needed(self, name: str) -> PMCError:
        columns = self._data.columns
        first = next(c for c in self._data.requests[name].columns if columns[c].missing.any())
        if first in self.own:
            return PMCError(
                f"{columns[first].first_gap()}, but the predictions need it. Fill it in."
            )
        absence = self._file.describe_absence(first)
        return PMCError(f"The predictions need the column {first!r}. {absence}")


def warn_if_rows_interact(result: Result, training: Arguments, table: NewTable) -> None:
    """A model that centres a column on its own mean would centre the new rows on theirs.

    It shows when further rows change the log likelihood of the run's own.
    """
    target, data = result.target, training.data
    assert isinstance(target, PyroTarget)
    size, longer = table.size_before, {}
    for name, value in data.values.items():
        if (
            set(table.replaced) & set(data.requests[name].columns)
            and torch.is_tensor(value)
            and value.dim()
        ):
            top = value.amax(0, keepdim=True)
            longer[name] = torch.cat([value, top.expand(size // 4 + 1, *top.shape[1:])])
    points = result.particles[result.log_weights.argmax()][None]
    moved = []
    # A model that takes no more rows, as with a latent for each, cannot be checked.
    with suppress(ValueError, RuntimeError, IndexError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        before = target.pointwise_log_likelihood(points)
        after = PyroTarget(target.model, **training.values | longer).pointwise_log_likelihood(
            points
        )
        moved = [
            site
            for site, terms in before.items()
            if terms.shape[1:2] == (size,)
            and ((terms - after[site][:, :size]).abs() > 1e-4 * (1 + terms.abs())).any()
        ]
    if moved:
        warn(
            f"What the model expects of {moved[0]!r} in one row depends on the other rows, as when"
            " it centres a column on the column's mean. The new rows are then centred on their own"
            " mean, and the predictions are wrong. Give the model such constants under target.args."
        )


def _open(path: Path, training: Arguments) -> tuple[DataFile, list[str]]:
    """The new file, and the columns of the run's file with which it shares the most."""
    data, found = training.data, []
    for old, options in training.sources:
        # A footer belongs to one file, and a delimiter is found afresh.
        kept = ("na", "decimal", "names", "comments", "summaries", "encoding")
        alike = path.suffix.lower() == old.path.suffix.lower()
        new = open_data(
            path, {k: options[k] for k in kept if k in options and (alike or k == "na")}
        )
        prepare([new], data.requests)
        columns = [name for name, column in data.columns.items() if column.path == old.path]
        found.append((sum(map(new.has, columns)), new, columns))
    if not found:
        raise PMCError("The run read no data file for the new one to replace. See target.data.")
    shared, new, columns = max(found, key=lambda each: each[0])
    if not shared:
        raise PMCError(f"{path} has none of the run's columns, which are {listing(columns)}.")
    return new, columns


def _predictive(result: Result, count: int, seed: int, values: dict[str, Any]) -> dict[str, Tensor]:
    """`result.predictive`, but the model's arguments may be called `n` or `seed`."""
    assert result.target is not None
    try:
        with seeded(seed, device=result.particles.device):
            rows = equal_weight_rows(result, count)
            return result.target.predictive(result.particles[rows], **values)
    except PMCError as error:
        if "shape of the latent site" not in str(error):
            raise
        raise PMCError(
            f"{str(error).partition('. ')[0]}. Its size must not come from the table's rows. For a"
            " number of groups, use {count: ARGUMENT} under target.args, and run again."
        ) from error


def _usual_length(columns: list[Column]) -> int:
    sizes = [len(column.cells) for column in columns if column.cells.ndim]
    return max(sizes, key=sizes.count, default=0)


def _same(first: Tensor, second: Tensor | None) -> bool:
    return second is not None and torch.equal(first.nan_to_num(), second.nan_to_num())
