"""Finding the rows of a table that summarise other rows: totals, subtotals, means and the like.

Some labels give a row away. Others also name data (SD is a state, Max a person, "mean" a method),
and count only if the row's numbers are that statistic of the rows above it.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .cells import Cells

Statistic = Callable[[np.ndarray], Any]

_TOTAL = r"(?:grand |sub[- ]?)?totals?|(?:zwischen)?summe|gesamt(?:summe|ergebnis)?"
_MEAN = r"mean|average|avg|mittelwert|durchschnitt|moyenne"
_SPREAD = r"std|st(?:d|andard)?\.? ?dev(?:iation)?"
_STATISTICS: dict[str, tuple[Statistic, ...]] = {
    rf"{_TOTAL}|sum|ergebnis": (np.sum,),
    _MEAN: (np.mean,),
    "all|overall": (np.sum, np.mean),
    "median": (np.median,),
    rf"{_SPREAD}|s\.?d": (np.std, partial(np.std, ddof=1)),
    "var|variance": (np.var, partial(np.var, ddof=1)),
    r"sem?|st(?:d|andard)?\.? ?err(?:or)?": (lambda x: np.std(x, ddof=1) / len(x) ** 0.5,),
    "min|minimum": (np.min,),
    "max|maximum": (np.max,),
    "n|count": (len,),
}
_ANY = re.compile(rf"(?<!\w)(?=[a-z])(?a:{'|'.join(_STATISTICS)})(?![\w/])", re.I)
_TOTAL_LABEL = re.compile(rf"(?:{_TOTAL}):?|.*\b(?:sub[- ]?|grand )total\b.*", re.I)
_LONE_LABEL = re.compile(rf"(?:sum|median|{_MEAN}|{_SPREAD})[.:]?", re.I)
_LONGEST_LABEL = 60  # characters; longer cells are prose
_LONGEST_FOOTER = 8  # rows of statistics
_ROUNDING = 0.02  # the most that a displayed statistic may be off, as a share of it
_FEWEST_TERMS = 5  # of a total that has no label: shorter columns add up by chance
_MOST_CHECKS = 200  # of rows with one label, which bounds the time


def summary_rows(
    columns: Sequence[Cells], numeric: Sequence[int], decimal: str, bare_total: bool
) -> dict[int, str]:
    """Each summary row's label by its index. `numeric` are the columns that are read as numbers.

    With `bare_total`, a last row that is the sum of the others in all of them needs no label.
    """
    count = len(columns[0].codes)
    values = {at: columns[at].numbers(decimal) for at in numeric}
    suspects = [
        _Suspects(rows, word, at == 0)
        for at, cells in enumerate(columns)
        if at not in values or np.isnan(values[at]).any()
        for word, rows in _labelled(cells, blanks=at == 0 and at not in values).items()
        if len(rows) < count
    ]
    is_data = np.ones(count, bool)
    is_data[[row for each in suspects for row in each.rows]] = False

    def agrees(row: int, statistics: tuple[Statistic, ...]) -> bool:
        shown = [at for at in numeric if not np.isnan(values[at][row])]
        return bool(shown) and any(
            all(_matches(values[at], columns[at].text(row), row, block, statistics) for at in shown)
            for block in _blocks(is_data, row)
        )

    found: dict[int, str] = {}
    for each in suspects:
        checked = list(each.rows)[:_MOST_CHECKS]
        mostly = 2 * sum(agrees(row, each.statistics) for row in checked) > len(checked)
        found |= each.rows if mostly else each.given_away(count)
    # A block of statistics goes together, whichever of them could be checked.
    lone = {
        row: text for each in suspects if len(each.rows) == 1 for row, text in each.rows.items()
    }
    for row in (*sorted(lone), *sorted(lone, reverse=True)):
        if _ANY.fullmatch(lone[row].rstrip(".:")) and {row - 1, row + 1} & found.keys():
            found[row] = lone[row]
    if bare_total and values and all(map(_ends_in_total, values.values())):
        found.setdefault(count - 1, "")
    return found


class _Suspects(NamedTuple):
    """The rows of one column whose labels hold the same word for a statistic."""

    rows: dict[int, str]
    word: str
    in_first_column: bool

    @property
    def statistics(self) -> tuple[Statistic, ...]:
        return next(s for name, s in _STATISTICS.items() if re.fullmatch(name, self.word or "all"))

    def given_away(self, count: int) -> dict[int, str]:
        """Those that are summaries by their label alone, in a table of `count` rows."""
        rows = self.rows
        # Totals stand apart, but for the last two. A kind of surgery called "total" does not.
        apart = not any(row + 1 in rows for row in rows if row < count - 2)
        lone = len(rows) == 1 and (self.in_first_column or min(rows) >= count - _LONGEST_FOOTER)
        return {
            row: label
            for row, label in rows.items()
            if (apart and _TOTAL_LABEL.fullmatch(label)) or (lone and _LONE_LABEL.fullmatch(label))
        }


def summary_labels(cells: Collection[str]) -> set[str]:
    """Those of the cells that are blank, or name a statistic."""
    blank = set(filter(str.isspace, cells)) | ({""} if "" in cells else set())
    if not _ANY.search("\n".join(cells)):  # one pass clears a column of ids
        return blank
    return blank | {cell for cell in cells if len(cell) <= _LONGEST_LABEL and _ANY.search(cell)}


def _labelled(cells: Cells, blanks: bool) -> dict[str, dict[int, str]]:
    """The cells that name a statistic, by that name and their row. Blanks go under ""."""
    rows: dict[str, dict[int, str]] = defaultdict(dict)
    labels = summary_labels(cells.texts) - (set() if blanks else {""})
    for row in np.flatnonzero(cells.holding(labels.__contains__)).tolist() if labels else ():
        match = _ANY.search(text := cells.text(row))
        rows[match[0].lower() if match else ""][row] = text
    return rows


def _blocks(is_data: np.ndarray, row: int) -> Iterable[np.ndarray]:
    """What a row may summarise: the unbroken run of data above it, all above it, or all."""
    above = np.flatnonzero(is_data[:row])
    breaks = np.flatnonzero(np.diff(above) > 1)
    return above[breaks[-1] + 1 if len(breaks) else 0 :], above, np.flatnonzero(is_data)


def _matches(
    values: np.ndarray, text: str, row: int, block: np.ndarray, statistics: Iterable[Statistic]
) -> bool:
    terms = values[block][~np.isnan(values[block])]
    if len(terms) < 2 or not terms.any():
        return False
    decimals = re.search(r"[.,](\d+)$", text)
    slack = min(0.5 * 10.0 ** -len(decimals[1] if decimals else ""), _ROUNDING * abs(values[row]))
    return any(np.isclose(each(terms), values[row], 1e-9, slack) for each in statistics)


def _ends_in_total(values: np.ndarray) -> bool:
    terms, last = values[:-1], values[-1]
    enough = np.count_nonzero(np.nan_to_num(terms)) >= _FEWEST_TERMS
    return bool(enough and last != 0 and np.isclose(np.nansum(terms), last, 1e-9, 0))
