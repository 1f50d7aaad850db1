"""Predictive draws for new rows, and their table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from ..core.errors import PMCError
from ..core.files import PathLike
from . import spreadsheet
from .entries import entries
from .extras import require_extra
from .formatting import Cells, html_lines, html_table, listing, number, shortened, text_table

if TYPE_CHECKING:
    from pandas import DataFrame

STATISTICS = ("mean", "sd", "5%", "50%", "95%")
_MAX_PRINTED = 60  # rows


@dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """What `Result.predict` returns. It prints as a table with a line for each new row.

    Attributes:
        draws: Equal-weight draws `[n, rows, ...]` of each site that has an entry for each row.
        other_draws: Those of the other observed, discrete and deterministic sites.
        labels: For an outcome that is a category, the labels of its codes.
        columns: The columns that were given, used or not.
        row_names: The index of the data frame that was given, or None.
        notes: What was drawn afresh, or left out.
    """

    draws: dict[str, Tensor]
    other_draws: dict[str, Tensor]
    labels: dict[str, tuple[str, ...]]
    columns: dict[str, Any]
    row_names: Any
    notes: list[str]

    def to_dataframe(self) -> DataFrame:
        """The given columns, and then "y mean", "y sd", "y 5%", "y 50%" and "y 95%" by site."""
        pandas = require_extra("pandas", "arviz", "to_dataframe")
        given = {name: getattr(each, "array", each) for name, each in self.columns.items()}
        given = {k: v if hasattr(v, "isna") else np.asarray(v) for k, v in given.items()}
        return pandas.DataFrame(given | self._summaries(), self.row_names)

    def to_csv(self, path: PathLike) -> None:
        """Write the table of `to_dataframe`, without its index."""
        spreadsheet.write_columns(path, self._texts(None), self._summaries())

    def __repr__(self) -> str:
        tables, remarks = self._printed()
        return "\n\n".join([*map(text_table, tables), *filter(None, ["\n".join(remarks)])])

    def _repr_html_(self) -> str:
        tables, remarks = self._printed()
        return f"<div>{''.join(map(html_table, tables))}{html_lines(remarks)}</div>"

    @cached_property
    def _statistics(self) -> dict[str, np.ndarray]:
        """`STATISTICS` by row, `[rows, 5]`, for each entry of one row's sites."""
        draws: dict[str, Tensor] = {}
        for site, each in self.draws.items():
            # A category has no mean, so each of its labels gets an indicator.
            labels = enumerate(self.labels.get(site, ()))
            draws |= {f"{site}={label}": each == code for code, label in labels} or {site: each}
        return {
            entry.label: statistics(draws[entry.name].movedim((0, 1), (-2, -1))[entry.position])
            for entry in entries({site: each[:, 0] for site, each in draws.items()})
        }

    def _summaries(self) -> dict[str, np.ndarray]:
        if not self.draws:
            raise PMCError(self._no_rows())
        return {
            f"{label} {name}": column
            for label, rows in self._statistics.items()
            for name, column in zip(STATISTICS, rows.T, strict=True)
        }

    def _no_rows(self) -> str:
        sites = listing(list(self.other_draws))
        return (
            f"None of the sites {sites} has an entry for each row. Their draws are in other_draws."
        )

    def _texts(self, limit: int | None) -> dict[str, list[str]]:
        return {
            name: list(map(str, np.asarray(each[:limit], dtype=object).tolist()))
            for name, each in ((k, getattr(v, "array", v)) for k, v in self.columns.items())
        }

    def _printed(self) -> tuple[list[Cells], list[str]]:
        tables: list[Cells] = []
        given, remarks = self._texts(_MAX_PRINTED), [f"Note: {note}" for note in self.notes]
        for label, rows in self._statistics.items():
            cells = [[*given, f"{label}: {STATISTICS[0]}", *STATISTICS[1:]]]
            for at, row in enumerate(rows[:_MAX_PRINTED].tolist()):
                own = [column[at].removesuffix(" 00:00:00") for column in given.values()]
                cells.append([*(shortened(_brief(text), 24) for text in own), *cells_of(row)])
            tables.append(cells)
        if not tables:
            remarks.insert(0, self._no_rows())
        elif len(rows) > _MAX_PRINTED:
            remarks.insert(
                0, f"Showing {_MAX_PRINTED} of {len(rows):,} rows. to_dataframe() has all."
            )
        return tables, remarks


def statistics(draws: Tensor) -> np.ndarray:
    """`STATISTICS` of equal-weight `draws [n, k]`, as `[k, 5]`."""
    values = draws.double().cpu().numpy()
    with np.errstate(all="ignore"):
        quantiles = np.quantile(values, [0.05, 0.5, 0.95], axis=0, method="inverted_cdf")
        return np.stack([values.mean(0), values.std(0, ddof=1), *quantiles], 1)


def cells_of(row: list[float]) -> list[str]:
    """`STATISTICS` as text. A heavy tail inflates the sd, which would round the quantiles away."""
    bulk = min(row[1], row[4] - row[2]) or row[1]
    return [*(number(value, row[1]) for value in row[:2]), *(number(q, bulk) for q in row[2:])]


def prior_table(draws: Mapping[str, Tensor]) -> str:
    """A line for each site, with its entries pooled."""
    cells = [["", "entries", *STATISTICS]]
    for name, each in draws.items():
        if (usable := each[~each.isnan()]).numel():
            row = statistics(usable[:, None])[0].tolist()
            cells.append([shortened(name, 40), f"{each[0].numel():,}", *cells_of(row)])
    rest = [f"{len(cells) - 1 - _MAX_PRINTED:,} more sites are left out."]
    return "\n".join(
        [text_table(cells[: _MAX_PRINTED + 1]), *rest * (len(cells) > _MAX_PRINTED + 1)]
    )


def _brief(text: str) -> str:
    """A computed number, without the digits that no one reads."""
    whole, _, decimals = text.lstrip("-").partition(".")
    return f"{float(text):.6g}" if len(decimals) > 9 and (whole + decimals).isdecimal() else text
