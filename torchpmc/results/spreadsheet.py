"""Draws as a CSV file whose header a spreadsheet reads as text."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Mapping

import numpy as np
from torch import Tensor

from ..core.files import PathLike, atomic_path
from ..core.ranks import is_main_process
from ..core.weights import normalized
from ..data.numbers import number
from ..targets.description import Annotations
from .entries import entries

_MONTHS = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    "|oct(ober)?|nov(ember)?|dec(ember)?"
)
# Names that start with a letter and still become a boolean or a date, as SEPT2 does.
_CONVERTED = re.compile(rf"(true|false|({_MONTHS})[\s./-]*\d[\d\s,./:-]*)\s*", re.IGNORECASE)
# Where the separator is not the comma, these start a new cell even inside quotes.
_INNER_FORMULA = re.compile(r"([;\t\r\n])(?=[\s\"]*[=+@-])")
_CELLS_AT_ONCE = 2**18


def write(
    path: PathLike,
    values: Mapping[str, Tensor],
    annotations: Annotations,
    log_weights: Tensor | None = None,
) -> None:
    """Write a row for each draw. Weights come first; under `torchrun`, only rank 0 writes."""
    if not is_main_process():
        return
    header = [as_text(entry.label) for entry in entries(values, None, annotations)]
    blocks = [value.reshape(len(value), value[0].numel()) for value in values.values()]
    blocks = [block if block.is_floating_point() else block.long() for block in blocks]
    if log_weights is not None:
        own = ["importance_weight", "log_importance_weight"]
        while not set(own).isdisjoint(header):
            own = [f"_{name}" for name in own]
        header = own + header
        blocks = [normalized(log_weights)[:, None], log_weights[:, None], *blocks]
        blocks = [block[log_weights > -math.inf] for block in blocks]
    # Without a byte-order mark, Excel reads UTF-8 as a legacy code page.
    encoding = "utf-8" if all(map(str.isascii, header)) else "utf-8-sig"
    step = max(1, _CELLS_AT_ONCE // len(header))
    with atomic_path(path) as temporary, temporary.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, quoting=csv.QUOTE_ALL).writerow(header)
        writer = csv.writer(file)
        for start in range(0, len(blocks[0]), step):
            parts = [block[start : start + step].tolist() for block in blocks]
            writer.writerows(
                [cell for part in row for cell in part] for row in zip(*parts, strict=True)
            )


def write_columns(
    path: PathLike, texts: Mapping[str, list[str]], numbers: Mapping[str, np.ndarray]
) -> None:
    """Write a user's own columns as they were, but inert, and then columns of numbers."""
    if not is_main_process():
        return
    header, columns = [*texts, *numbers], [list(map(_inert, each)) for each in texts.values()]
    plain = all("".join(each).isascii() for each in (header, *columns))
    with (
        atomic_path(path) as temporary,
        temporary.open("w", encoding="utf-8" if plain else "utf-8-sig", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(as_text, header))
        writer.writerows(zip(*columns, *(each.tolist() for each in numbers.values()), strict=True))


def _inert(cell: str) -> str:
    """A cell of the user's table, kept from running as a spreadsheet's formula."""
    formula = re.search(r"(^|[;\t\n])[\s\"]*[=+@-]", cell)
    return as_text(cell) if formula and all(number(cell, mark) is None for mark in ".,") else cell


def as_text(name: str) -> str:
    """`name`, after an apostrophe if it could be read as a formula, a number or a date."""
    plain = (name[:1].isalpha() or name[:1] == "_") and not _CONVERTED.fullmatch(name)
    return _INNER_FORMULA.sub(r"\1'", name if plain else f"'{name}")
