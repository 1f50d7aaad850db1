"""A function's arguments from data files: numbers, indices, dates, and what was missing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.errors import PMCError, warn
from .base import NA, DataFile
from .categories import codes, find_levels
from .column import Column
from .dates import Calendar
from .keys import nearest
from .numbers import cleaned
from .requests import Request

_DTYPES = {"float": torch.float64, "int": torch.int64, "bool": torch.bool}


class Dataset:
    """The values of `requests`, read from `columns`.

    A further table is given the `levels` and `calendars` of the fitted one.

    Attributes:
        values: Each argument. A missing cell holds the least value of its column in its place.
        holes: For the arguments that have missing cells, where they are.
        levels: The labels of each category argument.
        calendars: How each date argument was counted.
    """

    def __init__(
        self,
        requests: Mapping[str, Request],
        columns: Mapping[str, Column],
        levels: dict[str, tuple[str, ...]] | None = None,
        calendars: Mapping[str, Calendar] | None = None,
    ) -> None:
        self.requests, self.columns, self._further = requests, columns, levels is not None
        self.levels: dict[str, tuple[str, ...]] = self._find_levels() if levels is None else levels
        self.calendars = dict(calendars or {})
        self.holes: dict[str, Tensor] = {}
        self.values: dict[str, Any] = {name: self._value(name) for name in requests}

    def one_based(self) -> dict[str, int]:
        """The highest code of each whole-number argument whose codes start at 1."""
        return {
            name: int(value.max())
            for name, value in self.values.items()
            if torch.is_tensor(value) and value.dtype == torch.int64 and name not in self.levels
            if value.numel() > 1 and value.min() == 1
        }

    def _columns(self, name: str) -> list[Column]:
        request = self.requests[name]
        if request.source != "value":
            return [self.columns[each] for each in request.columns]
        cells = np.array(request.value, dtype=object)
        if request.dtype in ("category", "date"):
            words = ["" if cell is None else cleaned(str(cell)) for cell in cells.flat]
            cells = np.array(words, dtype=object).reshape(cells.shape)
        else:
            try:
                cells = np.array(request.value, dtype=np.float64)
            except (TypeError, ValueError, OverflowError) as error:
                raise PMCError(
                    f"{request.where} must hold only numbers, in rows of equal length, not"
                    f" {request.value!r:.80}."
                ) from error
        column = Column.of(Path("The config"), name, cells, NA if cells.dtype == object else ())
        if column.missing.any():
            raise PMCError(f"{column.first_gap()}. Only data files may have missing values.")
        return [column]

    def _find_levels(self) -> dict[str, tuple[str, ...]]:
        asked = {n: each.levels for n, each in self.requests.items() if each.dtype == "category"}
        owners = {name: given if isinstance(given, str) else name for name, given in asked.items()}
        levels = {}
        for name, owner in owners.items():
            if owners.get(owner) != owner:
                own = [each for each in owners if owners[each] == each]
                raise PMCError(
                    f"{self.requests[name].where}.levels must be a list of labels, or a category"
                    f" argument with levels of its own. {nearest(owner, own)}"
                )
            if owner not in levels:
                sharing = [c for n in owners if owners[n] == owner for c in self._columns(n)]
                given = asked[owner]
                levels[owner] = given if isinstance(given, tuple) else find_levels(sharing)
        for first, second in combinations(levels, 2):
            a, b = ({text for text in levels[n] if not text.isdigit()} for n in (first, second))
            if levels[first] != levels[second] and 2 * len(a & b) > len(a | b):
                warn(
                    f"{first!r} and {second!r} share most of their labels, but not their indices."
                    f" If they index the same groups, set target.args.{second}.levels to {first}."
                )
        return {name: levels[owner] for name, owner in owners.items()}

    def _value(self, name: str) -> Any:
        request = self.requests[name]
        if request.source == "count":
            if str(request.value) not in self.levels:
                raise PMCError(
                    f"{request.where}.count must name an argument that has `dtype: category`."
                    f" {nearest(str(request.value), self.levels)}"
                )
            return len(self.levels[request.value])
        columns = self._columns(name)
        if request.source == "present":
            return _cast(torch.from_numpy(np.asarray(~columns[0].missing)), request)
        if len({column.cells.shape for column in columns}) > 1:
            raise PMCError(f"{request.where}.columns must name columns of equal length.")
        parts, holes = [], [torch.from_numpy(column.missing) for column in columns]
        for column, found in zip(columns, self._present_values(name, columns), strict=True):
            whole = np.full(column.cells.shape, found.min() if len(found) else 0, found.dtype)
            whole[~column.missing] = found
            parts.append(torch.from_numpy(whole))
        values, hole = parts[0], holes[0]
        if request.source == "columns":
            parts = parts if request.dtype == "category" else [part.double() for part in parts]
            values, hole = torch.stack(parts, -1), torch.stack(holes, -1)
        if hole.any():
            self.holes[name] = hole
        return _cast(values, request)

    def _present_values(self, name: str, columns: Sequence[Column]) -> list[np.ndarray]:
        request = self.requests[name]
        if request.dtype == "category":
            cure = f"Add it to {request.where}.levels."
            if self._further:
                cure = (
                    'To draw a new group from its population, use new_groups="draw". Or list it'
                    f" under {request.where}.levels, and fit again."
                )
            return [codes(column, self.levels[name], cure) for column in columns]
        if request.calendar is not None:
            calendar = self.calendars.get(name, request.calendar)
            self.calendars[name], found = calendar.fitted(list(columns), request.where)
            return found
        return [column.numbers(request.where) for column in columns]


def _cast(values: Tensor, request: Request) -> Any:
    if request.dtype is None:
        whole = (
            values.dim() == 0 and values == values.double().round() and abs(values.item()) < 2**53
        )
        return int(values) if whole else values  # a lone whole number is mostly a size
    cast = values.to(_DTYPES.get(request.dtype, values.dtype))
    if (changed := cast != values).any():
        position = int(changed.flatten().nonzero()[0])
        raise PMCError(
            f"{request.where}: entry {position + 1} is {values.flatten()[position]:g}, which is no"
            f" {request.dtype}. Mend it, or leave `dtype` out."
        )
    return cast


def prepare(files: Sequence[DataFile], requests: Mapping[str, Request]) -> None:
    """Tell the files what may be asked of them."""
    wanted = [column for request in requests.values() for column in request.columns]
    numeric = (r for r in requests.values() if r.dtype not in ("category", "date"))
    as_text = set(wanted) - {c for r in numeric if r.source != "present" for c in r.columns}
    for file in files:
        file.prepare(wanted, as_text)
