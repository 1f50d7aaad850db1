"""Dates as numbers: the time since an origin, in a stated unit."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone

import numpy as np

from ..core.errors import PMCError
from .column import Column
from .numbers import numbers

_DAY = 86_400
UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": _DAY, "weeks": 7 * _DAY}
UNITS["years"] = 36_525 * _DAY // 100
# One of these must fit a whole column. Two-digit years fit none, as their place is unknown.
_LAYOUTS = (
    *(mark.join(("%Y", "%m", "%d")) for mark in ("-", "/", ".", "")),
    *(mark.join(order) for mark in "/.-" for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))),
    *(
        layout.replace("%b", month)
        for layout in ("%d %b %Y", "%d-%b-%Y", "%d%b%Y", "%b %d, %Y", "%b %d %Y", "%b %Y")
        for month in ("%b", "%B")
    ),
    "%Y-%m",
)
_TIME = re.compile(
    r"(?:T|,? +)([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?([AP]M)?"
    r" ?(Z|UTC|([-+])(\d\d):?(\d\d)?)?$",
    re.I,
)
_EPOCH = datetime(1970, 1, 1)
# Day 0, and the first day that is right: Excel counts a 29 February 1900, which never was.
_SERIAL_ORIGINS = {"excel": (datetime(1899, 12, 30), 61), "excel1904": (datetime(1904, 1, 1), 0)}
_LAST_SERIAL = 2_958_465  # the last day of the year 9999


@dataclass(frozen=True)
class Calendar:
    """How dates become numbers. `origin` is in seconds since 1970; None is the earliest date."""

    unit: str = "days"
    origin: float | None = None
    format: str | None = None  # for `datetime.strptime`
    layout: str | None = None  # what an earlier table showed, which settles a later one
    zoned: bool | None = None

    def fitted(self, columns: list[Column], where: str) -> tuple[Calendar, list[np.ndarray]]:
        """This calendar with its blanks filled in, and each column's dates as numbers."""
        calendar, seconds = self, []
        for column in columns:
            calendar, found = calendar._seconds(column, where)
            seconds.append(found)
        if calendar.origin is None:
            calendar = replace(calendar, origin=min(float(each.min()) for each in seconds))
        return calendar, [(each - calendar.origin) / UNITS[self.unit] for each in seconds]

    def __str__(self) -> str:
        origin = str(_EPOCH + timedelta(seconds=self.origin or 0)).removesuffix(" 00:00:00")
        return f"{self.unit} since {origin}{' UTC' * bool(self.zoned)}"

    def _seconds(self, column: Column, where: str) -> tuple[Calendar, np.ndarray]:
        if self.format in _SERIAL_ORIGINS:
            return self, self._from_serials(column, where)
        cells = column.present()
        if not column.is_text:
            cells = [text.removesuffix(".0") for text in cells]
        if not (texts := list(dict.fromkeys(cells))):
            return self, np.empty(0)
        parts = [(text, 0.0, False) if self.format else _without_time(text) for text in texts]

        def place(day: str) -> int:
            return cells.index(texts[[each for each, _, _ in parts].index(day)])

        days = list(dict.fromkeys(day for day, _, _ in parts))
        readings = {
            each: _read(days, each) for each in ([self.format] if self.format else _LAYOUTS)
        }
        fitting = {each: found for each, found in readings.items() if len(found) == len(days)}
        if not fitting:
            odd = days[max(map(len, readings.values()))]
            cure = f"in the format {self.format!r}" if self.format else "in a layout that fits all"
            example = ', as in "%d/%m/%y"'
            if re.fullmatch(r"\d{5}([.,]\d+)?", odd):
                example = " to excel if it is a spreadsheet's serial date"
            raise column.problem(
                place(odd),
                f"which is no date {cure}. Write dates as 2024-01-31, or set"
                f" {where}.format{example}.",
            )
        layout = self.layout if self.layout in fitting else next(iter(fitting))
        for other, found in fitting.items():
            if layout != self.layout and found != fitting[layout]:
                odd = next(day for day in days if found[day] != fitting[layout][day])
                clock = " %H:%M" * any(
                    day != text for (day, _, _), text in zip(parts, texts, strict=True)
                )
                raise column.problem(
                    place(odd),
                    "in which day and month are ambiguous, and no other cell settles them. Set"
                    f' {where}.format to "{layout}{clock}" or "{other}{clock}".',
                )
        zones = [zoned or "%z" in layout for _, _, zoned in parts]
        zoned = zones[0] if self.zoned is None else self.zoned
        if (not zoned) in zones:
            has = "has no time zone, unlike" if zoned else "has a time zone, unlike"
            position = cells.index(texts[zones.index(not zoned)])
            raise column.problem(position, f"which {has} the other dates. Mend it.")
        moments = (fitting[layout][day] + time for day, time, _ in parts)
        known = dict(zip(texts, moments, strict=True))
        seconds = np.fromiter(map(known.__getitem__, cells), float, len(cells))
        settled = len(fitting) == 1 or layout == self.layout
        return replace(self, layout=layout if settled else None, zoned=zoned), seconds

    def _from_serials(self, column: Column, where: str) -> np.ndarray:
        """From days since a spreadsheet's origin, among which written dates may stand."""
        days = numbers(column.present(), column.decimal)
        origin, first = _SERIAL_ORIGINS[self.format or ""]
        if (odd := (days < first) | (days > _LAST_SERIAL)).any():
            raise column.problem(int(odd.argmax()), "which is no serial date. Write it as a date.")
        seconds = ((days + (origin - _EPOCH).days) * _DAY).round(3)
        if (written := np.isnan(days)).any():
            rest = column.missing.copy()
            rest[~column.missing] = ~written
            seconds[written] = Calendar()._seconds(replace(column, missing=rest), where)[1]
        return seconds


def origin_seconds(text: object, where: str) -> float:
    day, time, _ = _without_time(str(text))
    if not (found := _read([day], "%Y-%m-%d")):
        raise PMCError(f"{where} must be a date such as 2024-01-31, not {text!r}.")
    return found[day] + time


def _without_time(text: str) -> tuple[str, float, bool]:
    """The date, the seconds to add to it, and whether a time zone was given."""
    if (match := _TIME.search(text)) is None:
        return text, 0.0, False
    hour, minute, second, half, zone, sign, zone_hours, zone_minutes = match.groups()
    hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
    offset = int(f"{sign}1") * (60 * int(zone_hours) + int(zone_minutes or 0)) if sign else 0
    seconds = 3600 * hours + 60 * (int(minute) - offset) + float(second or 0)
    return text[: match.start()], seconds, zone is not None


def _read(texts: list[str], layout: str) -> dict[str, float]:
    """Seconds since 1970 for the texts, up to the first that does not fit."""
    found = {}
    with suppress(ValueError, re.error):
        for text in texts:
            if layout == "%Y%m%d" and len(text) != len("20240131"):
                break
            moment = datetime.strptime(text, layout)
            found[text] = moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp()
    return found
