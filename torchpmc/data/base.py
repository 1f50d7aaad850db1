"""What all data files share: finding a column by a loosely typed name."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from ..core.errors import PMCError
from .column import Column
from .keys import nearest

NA = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "."})


def normalized(name: str) -> str:
    """A name without regard to case, stray spaces, or spaces for underscores."""
    plain = unicodedata.normalize("NFKC", name).replace("\u200b", "").replace("\ufeff", "")
    return re.sub(r"[\s_]+", "_", plain.strip().casefold())


def matching(name: str, names: Sequence[str]) -> list[int]:
    """Where `name` stands: in its own spelling if it does, or else in any."""
    exact = [i for i, each in enumerate(names) if each.strip() == name]
    return exact or [i for i, each in enumerate(names) if normalized(each) == normalized(name)]


class DataFile:
    """A file of named arrays.

    Attributes:
        missing: What to do about missing cells: "refuse", "drop" or "mask".
        na: The texts that stand for a missing cell, in lower case.
        notes: What was left out of the file, in sentences.
        verbatim: Whether to keep the text of every column, to be written out again.
        may_have_units: Whether to leave out, without asking, what looks like a row of units.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.names, self.guessed = path, list[str](), False
        self.missing, self.na, self.notes = "refuse", NA, list[str]()
        self.verbatim = self.may_have_units = False
        self._wanted: Sequence[str] = ()

    def prepare(self, wanted: Sequence[str], as_text: Collection[str] = ()) -> None:
        """Learn which names will be asked for, and which of those are not to be numbers."""
        self._wanted = wanted

    def column(self, name: str) -> Column:
        raise NotImplementedError

    def kind(self, name: str) -> dict[str, Any]:
        """How to read a column of which nothing else is said, where the source knows its kind."""
        return {}

    def has(self, name: str) -> bool:
        # A column spelt exactly like one wanted name is not also taken for its twin, as X for x.
        spellings = [self.names[i].strip() for i in matching(name, self.names)]
        return any(each == name or each not in self._wanted for each in spellings)

    def position(self, name: str) -> int:
        found = matching(name, self.names)
        if len(found) > 1:
            raise PMCError(f"{self.path} has {len(found)} columns called {name!r}. Rename one.")
        return found[0]

    def describe_absence(self, name: str) -> str:
        hint = " Its code page is unknown: set target.data.encoding." if self.guessed else ""
        return f"{self.path} has no such column. {nearest(name, self.names)}{hint}"
