"""What an entry of `target.args` asks of the data files."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..core.errors import PMCError
from .categories import label
from .dates import UNITS, Calendar, origin_seconds
from .keys import one_of, section, texts

_SOURCES = ("column", "columns", "value", "count", "present")
_ONLY_FOR = {"levels": "category", "unit": "date", "origin": "date", "format": "date"}


@dataclass(frozen=True)
class Request:
    """One argument's source, which is one of `_SOURCES`, and how to read it."""

    where: str
    source: str
    value: Any  # what the source's key holds
    dtype: str | None = None
    levels: tuple[str, ...] | str | None = None  # the labels, or the argument that shares them
    calendar: Calendar | None = None

    @property
    def columns(self) -> list[str]:
        if self.source in ("value", "count"):
            return []
        return [str(name) for name in (self.value if self.source == "columns" else [self.value])]


def request(name: str, entry: dict[str, Any], where: str) -> Request:
    entry = section(entry, where, (*_SOURCES, "dtype", *_ONLY_FOR))
    sources = [key for key in _SOURCES if key in entry] or ["column"]
    columns = entry.get("columns", [name])
    if len(sources) > 1 or not isinstance(columns, list) or not columns:
        raise PMCError(
            f"{where} takes one of `column: a`, `columns: [a, b]`, `value: [1, 2]`, `count: group`"
            " and `present: a`."
        )
    kinds = ("float", "int", "bool", "category", "date")
    dtype = one_of(f"{where}.dtype", entry.get("dtype"), kinds)
    if sources[0] in ("count", "present") and dtype in ("category", "date"):
        raise PMCError(f"{where} is no {dtype}. Leave its dtype out.")
    for key, kind in _ONLY_FOR.items():
        if key in entry and dtype != kind:
            raise PMCError(f"{where}.{key} goes with `dtype: {kind}`. Add that.")
    levels, calendar = entry.get("levels"), None
    if levels is not None and not isinstance(levels, str):
        levels = tuple(map(label, texts(levels, f"{where}.levels")))
        if len(set(levels)) < len(levels):
            raise PMCError(f"{where}.levels has {max(levels, key=levels.count)!r} twice. Keep one.")
    if dtype == "date":
        unit, origin = str(entry.get("unit", "days")), entry.get("origin")
        calendar = Calendar(
            one_of(f"{where}.unit", f"{unit}s" if f"{unit}s" in UNITS else unit, tuple(UNITS)),
            None if origin is None else origin_seconds(origin, f"{where}.origin"),
            None if entry.get("format") is None else str(entry["format"]),
        )
    return Request(where, sources[0], entry.get(sources[0], name), dtype, levels, calendar)
