"""Text as an index: each label's place among the levels."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..core.errors import PMCError, warn
from .base import normalized
from .column import Column
from .keys import nearest
from .numbers import cleaned, numbers


def label(cell: str) -> str:
    """A cell without what no reader can see. pandas writes the group 3 as 3.0 if any is missing."""
    text = " ".join(unicodedata.normalize("NFC", cleaned(cell)).split())
    return re.sub(r"^(-?\d+)\.0$", r"\1", text)


def find_levels(columns: Sequence[Column]) -> tuple[str, ...]:
    """The distinct labels: in numerical order if all are numbers, or else in alphabetical order."""
    found = sorted({label(cell) for column in columns for cell in set(column.present())})
    values = numbers(found, ".")
    if np.isnan(values).any():
        found.sort(key=lambda text: unicodedata.normalize("NFD", text.casefold()))
    else:
        found = [found[at] for at in values.argsort(kind="stable")]
    name, seen = columns[0].name, dict[str, str]()
    for text in found:
        # A spreadsheet puts a commented-out row's "# Bern" in quotes, which makes it a label.
        if (twin := seen.setdefault(normalized(text.lstrip("#").rstrip(".")), text)) != text:
            warn(
                f"Column {name!r} holds both {twin!r} and {text!r}, which count as two groups. If"
                " they are one, spell them alike."
            )
            break
    for column in columns:
        _check_code_page(column)
    return tuple(found)


def codes(column: Column, levels: Sequence[str], cure: str) -> np.ndarray:
    """The index of each cell that is not missing. `cure` is the advice for an unknown label."""
    cells, places = column.present(), {level: at for at, level in enumerate(levels)}
    known = {cell: places.get(label(cell), -1) for cell in set(cells)}
    found = np.fromiter(map(known.__getitem__, cells), np.int64, len(cells))
    if (found < 0).any():
        position = int(found.argmin())
        hint = nearest(cells[position], levels)
        raise column.problem(position, f"which is none of the {len(levels)} groups. {hint} {cure}")
    return found


def _check_code_page(column: Column) -> None:
    """A wrong guess garbles labels, and can split or merge their groups."""
    accented = (
        [cell for cell in set(column.present()) if not cell.isascii()] if column.guessed else []
    )
    cure = "Set target.data.encoding, or save the file as UTF-8."
    for cell in accented:
        garbled = "\ufffd" in cell
        with suppress(UnicodeError):  # it was UTF-8 after all, in a file with a stray byte
            garbled = garbled or bool(cell.encode("cp1252").decode())
        if garbled:
            raise PMCError(f"{column.path}: the label {cell!r:.40} is garbled. {cure}")
    if accented:
        warn(
            f"{column.path} is not UTF-8, so its labels were read as Western European, as in"
            f" {min(accented)!r:.40}. If that is wrong: {cure[0].lower()}{cure[1:]}"
        )
