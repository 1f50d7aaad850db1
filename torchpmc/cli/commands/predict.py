"""`torchpmc predict`."""

from __future__ import annotations

import csv
import re
from argparse import Namespace
from pathlib import Path

import numpy as np
from torch import Tensor

from ...core.errors import PMCError, UnreliableWarning, warn, whole_number
from ...core.files import atomic_path
from ...results import Result, spreadsheet
from ...results.entries import entries
from ...results.formatting import listing, number, shortened, text_table
from ...targets.description import Annotations
from ..arguments import Arguments
from ..data.numbers import number as as_number
from ..prediction import NewTable, warn_if_rows_interact
from ..saved import SavedRun
from ..session import Session
from .read import require_new

_STATISTICS = ("mean", "sd", "5%", "50%", "95%")
_MAX_PRINTED = 60  # rows


def predict(options: Namespace, session: Session) -> None:
    if options.out is not None:
        require_new(options.out)
    elif options.raw:
        raise PMCError("--raw writes every draw. Name a file for them with --out.")
    count, run = whole_number("--draws", options.draws, 2), SavedRun(options.dir)
    seed = run.result.seed if options.seed is None else whole_number("--seed", options.seed, 0)
    session.section = run.section
    result, training = run.with_model(session)
    table = NewTable(options.table, training)
    for note in table.notes:
        session.say(note)
    draws = table.draws(result, count, seed)
    warn_if_rows_interact(result, training, table)
    if not result.reliable:
        warn("The run is not reliable. " + " ".join(result.reasons), UnreliableWarning)
    if options.raw:
        spreadsheet.write(options.out, draws, Annotations())
        return
    # A site with one entry for each group is no prediction, though it may have as many by chance.
    rows_before = table.size_before
    by_row = {
        site: each
        for site, each in draws.items()
        if each.shape[1:2] == (table.size,)
        and (site not in result.values or result.values[site].shape[1:2] == (rows_before,))
    }
    if not by_row:
        raise PMCError(
            f"None of the sites {listing(list(draws))} has an entry for each row of {table.path}."
            " --raw writes their draws as they are."
        )
    given = {
        column.name: [str(cell) for cell in column.cells.tolist()]
        for column in table.own.values()
        if column.cells.shape == (table.size,) and not column.missing.all()
    }
    statistics = _statistics(_by_label(by_row, result, training))
    if options.out is None:
        session.show(_as_text(given, statistics))
    else:
        _write(options.out, given, statistics)


def _by_label(draws: dict[str, Tensor], result: Result, training: Arguments) -> dict[str, Tensor]:
    """An outcome that is a category has no mean, so each of its labels gets an indicator."""
    assert result.target is not None
    found, observed = dict[str, Tensor](), result.target.observations()
    for site, each in draws.items():
        for name, labels in training.data.levels.items():
            codes, seen = training.data.values[name], observed.get(site)
            if (
                seen is not None
                and seen.shape == codes.shape
                and ((seen == codes) | seen.isnan()).all()
            ):
                found |= {f"{site}={label}": each == code for code, label in enumerate(labels)}
                break
        else:
            found[site] = each
    return found


def _statistics(draws: dict[str, Tensor]) -> dict[str, np.ndarray]:
    """`_STATISTICS` by row, `[rows, 5]`, for each entry of one row's sites."""
    found = {}
    for entry in entries({site: each[:, 0] for site, each in draws.items()}):
        values = draws[entry.name].movedim((0, 1), (-2, -1))[entry.position].double().numpy()
        quantiles = np.quantile(values, [0.05, 0.5, 0.95], axis=0, method="inverted_cdf")
        found[entry.label] = np.stack([values.mean(0), values.std(0, ddof=1), *quantiles], 1)
    return found


def _as_text(given: dict[str, list[str]], statistics: dict[str, np.ndarray]) -> str:
    parts = []
    for label, rows in statistics.items():
        cells = [[*given, f"{label}: {_STATISTICS[0]}", *_STATISTICS[1:]]]
        for at, row in enumerate(rows[:_MAX_PRINTED].tolist()):
            own = [shortened(column[at], 24) for column in given.values()]
            cells.append([*own, *(number(value, row[1]) for value in row)])
        parts.append(text_table(cells))
    if len(rows) > _MAX_PRINTED:
        parts.append(f"Showing {_MAX_PRINTED} of {len(rows):,} rows. --out FILE writes them all.")
    return "\n\n".join(parts)


def _write(path: Path, given: dict[str, list[str]], statistics: dict[str, np.ndarray]) -> None:
    header = [*given, *(f"{label} {each}" for label in statistics for each in _STATISTICS)]
    texts = [list(map(_inert, column)) for column in given.values()]
    numbers = np.concatenate(list(statistics.values()), 1).T.tolist()
    # Without a byte-order mark, Excel reads UTF-8 as a legacy code page.
    plain = all(map(str.isascii, header)) and all("".join(column).isascii() for column in texts)
    with (
        atomic_path(path) as temporary,
        temporary.open("w", encoding="utf-8" if plain else "utf-8-sig", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(spreadsheet.as_text, header))
        writer.writerows(zip(*texts, *numbers, strict=True))


def _inert(cell: str) -> str:
    """A cell of the user's table, kept from running as a spreadsheet's formula."""
    is_number = any(as_number(cell, mark) is not None for mark in ".,")
    formula = re.search(r"(^|[;\t\n])[\s\"]*[=+@-]", cell) and not is_number
    return spreadsheet.as_text(cell) if formula else cell
