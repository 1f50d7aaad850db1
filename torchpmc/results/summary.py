"""A result's verdict and parameter table, for people and for programs."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from ..core.errors import PMCError, whole_number
from . import estimates
from .entries import Entry, Names, entries, spread, uncrowded
from .extras import require_extra
from .formatting import (
    evidence_text,
    html_lines,
    html_table,
    listing,
    number,
    shortened,
    text_table,
)
from .record import Record, row_sites

if TYPE_CHECKING:
    from pandas import DataFrame

_STOPS = {
    "ess": "reached the ESS goal",
    "max_iterations": "reached max_iterations",
    "max_evaluations": "reached max_evaluations",
    "max_seconds": "reached max_seconds",
    "costly": "stopped early, as the model is costly",
    "not_mixing": "gave up, as the chains do not mix",
    "reweighted": "reweighted from the draws for another target",
    "running": "still running",
}
_METHODS = {
    "mixture": "importance sampling from an adapted mixture",
    "conditional": "a mixture for the global parameters, and the effects given those",
    "hamiltonian": "Markov chains with Hamiltonian moves",
}
_HINTS = {
    "rows": "For others use summary(names=[...]) or summary(max_rows=None).",
    "draws": "For more, give a goal, as in sample(target, ess=10_000).",
    "notes": "They are in result.notes.",
}
_FACTS = (
    *("log_evidence", "log_evidence_se", "ess", "reliable", "reasons", "pareto_k"),
    *("num_evaluations", "num_failures", "stop_reason", "seed", "notes", "improper_priors"),
    *("method", "num_chains", "search_resolution"),
)
_MAX_NOTES = 5


class Row(NamedTuple):
    """One entry's weighted statistics. `se` is the Monte Carlo error of the mean."""

    mean: float
    se: float
    sd: float
    q5: float
    q50: float
    q95: float


class Summary(str):
    """The text of `Result.summary()`. Its numbers are in `table` and `to_dict()`."""

    _result: Record
    _entries: list[Entry]
    _html: str

    @property
    def table(self) -> dict[str, Row]:
        """A row for each entry by label, also for those that the text leaves out."""
        return self._statistics[0]

    @property
    def few_draws(self) -> dict[str, list[str]]:
        """The labels of the entries whose "mean", and whose "sd", rests on a few draws."""
        return self._statistics[1]

    @cached_property
    def _statistics(self) -> tuple[dict[str, Row], dict[str, list[str]]]:
        return _statistics(self._result, self._entries)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON data, in which None stands for infinity and NaN."""
        result = self._result
        return {name: _json(getattr(result, name)) for name in _FACTS} | {
            "num_particles": len(result.log_weights),
            "num_iterations": len(result.history),
            "few_draws": self.few_draws,
            "parameters": {
                label: {key: _json(value) for key, value in row._asdict().items()}
                for label, row in self.table.items()
            },
        }

    def to_dataframe(self) -> DataFrame:
        """`table` as a pandas `DataFrame`, with the labels as its index."""
        pandas = require_extra("pandas", "arviz", "to_dataframe")
        return pandas.DataFrame(list(self.table.values()), list(self.table), list(Row._fields))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarize(
    result: Record, names: Names, max_rows: int | None, hints: Mapping[str, str]
) -> Summary:
    """Only the rows that are shown are computed here, so printing a wide result is quick."""
    if not set(hints) <= set(_HINTS):
        raise PMCError(f"hints can reword {listing(list(_HINTS))}, not {listing(list(hints))}.")
    hints = {**_HINTS, **hints}
    found = entries(result.values, names, result.annotations)
    shown = found
    if max_rows is not None:
        limit = whole_number("max_rows", max_rows)
        shown = spread(uncrowded(found, row_sites(result) if names is None else (), limit), limit)
    rows, few = _statistics(result, shown)
    cells = [["", "mean", "se", "sd", "5%", "50%", "95%"]]
    cells += [[shortened(label, 40), *_cells(row)] for label, row in rows.items()]
    above, below = _verdict(result), [*_about_rows(shown, few), *_remarks(result, hints)]
    if len(shown) < len(found):
        hidden = {entry.name for entry in found} - {entry.name for entry in shown}
        per_row = [name for name in result.row_sites or () if name in hidden]
        without = f", without the values for each row in {listing(per_row)}" * bool(per_row)
        below.insert(0, f"Showing {len(shown)} of {len(found):,} entries{without}. {hints['rows']}")
    parts = [_wrapped(above), text_table(cells), _wrapped(below)]
    summary = Summary("\n\n".join(filter(None, parts)))
    summary._result, summary._entries = result, found
    summary._html = f"<div>{html_lines(above)}{html_table(cells)}{html_lines(below)}</div>"
    return summary


def _statistics(
    result: Record, chosen: Sequence[Entry]
) -> tuple[dict[str, Row], dict[str, list[str]]]:
    labels, found = [entry.label for entry in chosen], []
    for block in estimates.blocks(result, chosen):
        numbers = [block.mean, block.se, block.sd, *block.quantiles((0.05, 0.5, 0.95))]
        found += torch.stack([*numbers, block.rests_on_few(1), block.rests_on_few(2)], 1).tolist()
    rows = dict(zip(labels, found, strict=True))
    few = {
        statistic: [label for label, row in rows.items() if row[at]]
        for statistic, at in (("mean", -2), ("sd", -1))
    }
    return {label: Row(*row[:-2]) for label, row in rows.items()}, few


def _about_rows(shown: Sequence[Entry], few: Mapping[str, list[str]]) -> list[str]:
    lines = []
    if turning := [entry.label for entry in shown if entry.period]:
        lines.append(f"Circular statistics for {listing(turning)}: an interval may wrap around.")
    if parts := [f"the {name} of {listing(labels)}" for name, labels in few.items() if labels]:
        lines.append(
            f"A few draws decide {' and '.join(parts)}, as under a heavy tail or for a rare event."
            " Go by the quantiles."
        )
    return lines


def _cells(row: Row) -> list[str]:
    """Digits follow the spread, so that 1e6 ± 0.01 and 0 ± 1e-6 both read well."""
    # A heavy tail inflates the sd, which would round the quantiles away.
    bulk = min(row.sd, (row.q95 - row.q5) / 2) if row.q95 > row.q5 else row.sd
    one_sign = row.q5 > 0 or row.q95 < 0  # then a small quantile keeps its leading digits
    quantiles = [number(q, min(bulk, 10 * abs(q)) if one_sign else bulk) for q in row[3:]]
    mean = number(row.mean, min(row.sd, 100 * row.se))  # at least to the first digit of its error
    return [mean, number(row.se, row.se, 2), number(row.sd, row.sd), *quantiles]


def _verdict(result: Record) -> list[str]:
    lines = ["Reliable: every check passed."]
    if not result.reliable:
        lines = ["NOT RELIABLE:", *(f"- {reason}" for reason in result.reasons)]
    count, size = len(result.history), len(result.log_weights)
    draws = f"particles, Pareto k {result.pareto_k:.2f}"
    if result.num_chains:
        draws = f"draws in {result.num_chains:,} chains"
        draws += f", Pareto k {result.pareto_k:.2f}" * (not math.isnan(result.pareto_k))
    method = f"method {result.method}"
    if result.method in _METHODS:
        method += f": {_METHODS[result.method]}"
    return [
        *lines,
        f"log evidence {evidence_text(result.log_evidence, result.log_evidence_se)}",
        f"ESS {result.ess:,.0f} of {size:,} {draws}",
        method,
        f"{count:,} iteration{'s' * (count != 1)}, {result.num_evaluations:,} evaluations, seed"
        f" {result.seed}: {_STOPS.get(result.stop_reason, result.stop_reason)}",
    ]


def _remarks(result: Record, hints: Mapping[str, str]) -> list[str]:
    lines = []
    if result.stop_reason == "costly":
        lines.append(
            f"The model is costly, so the run stopped at {result.ess:,.0f} effective draws."
            f" {hints['draws']}"
        )
    if result.improper_priors and not math.isnan(result.log_evidence):
        lines.append(
            f"Improper prior on {listing(result.improper_priors)}: the evidence holds an arbitrary"
            " constant, so do not use it to compare models."
        )
    if result.num_failures:
        lines.append(
            f"The log density was NaN or failed at {result.num_failures:,} points, which were given"
            " zero weight."
        )
    lines += [f"Note: {note}" for note in result.notes[:_MAX_NOTES]]
    if len(result.notes) > _MAX_NOTES:
        lines.append(
            f"{len(result.notes) - _MAX_NOTES:,} more notes are left out. {hints['notes']}"
        )
    return lines


def _wrapped(lines: Sequence[str]) -> str:
    return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)


def _json(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
