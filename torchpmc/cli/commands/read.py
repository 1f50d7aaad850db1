"""`torchpmc summary`, `plot`, `compare` and `export`."""

from __future__ import annotations

import os
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from ...core.errors import PMCError, PMCWarning
from ...results import Result, comparison
from ...results.entries import Names
from .. import folder
from ..saved import SavedRun
from ..session import Session
from ..wording import for_command_line

_ROWS = 30
_HINTS = {
    "rows": "For others use torchpmc summary with --names or --all.",
    "draws": "For more, give a goal, as in --sample.ess 1e4.",
    "notes": f"They are in {folder.SUMMARY}.",
}
_NETCDF = (".nc", ".nc4", ".netcdf", ".cdf")


def summary(options: Namespace, session: Session) -> None:
    run = _open(options.dir, session)
    session.show(summary_text(run.result, run.section, options.names, options.all))


def plot(options: Namespace, session: Session) -> None:
    run = _open(options.dir, session)
    result, place = run.result, run.folder / folder.PLOTS
    if run.may_have_model and not options.no_model:
        try:
            result = run.with_model(session)
        except Exception as error:  # the user's code may fail in any way
            if options.debug or session.signal is not None:
                raise
            session.warn(f"The predictive check is left out, as it needs the model. {error}")
    for name in result.plot(place, options.names):
        session.show(str(place / f"{name}.png"))


def compare(options: Namespace, session: Session) -> None:
    paths = options.dirs
    if len({os.path.realpath(path) for path in paths}) < max(2, len(paths)):
        raise PMCError("compare needs two or more different runs, each named once.")
    names = [Path(os.path.abspath(path)).name for path in paths]
    names = names if len(set(names)) == len(names) else list(map(str, paths))
    runs = {name: SavedRun(path) for name, path in zip(names, paths, strict=True)}
    results = {
        name: _reworded(run.with_model(session) if options.loo else run.result, run.section)
        for name, run in runs.items()
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PMCWarning)  # the table ends with them
        table = comparison.compare(results, options.prior, loo=options.loo)
    session.show(for_command_line(repr(table), "sample", phrases_only=True))


def export(options: Namespace, session: Session) -> None:
    require_new(options.file)
    netcdf = options.file.suffix.lower() in _NETCDF
    if options.weighted if netcdf else options.predictive:
        flag, kind = ("--weighted", "a .csv") if netcdf else ("--predictive", "a .nc")
        raise PMCError(f"{flag} needs {kind} file. Leave it out, or name one.")
    run = _open(options.dir, session)
    if not netcdf:
        run.result.to_csv(options.file, options.draws, weighted=options.weighted)
        return
    result = run.result
    if options.predictive and options.no_model:
        raise PMCError("--predictive needs the model. Leave it or --no-model out.")
    if options.predictive or (run.may_have_model and not options.no_model):
        try:
            result = run.with_model(session)
        except PMCError as error:
            other = "" if options.predictive else " --no-model exports the posterior alone."
            raise PMCError(f"{error}{other}") from error
    wanted = None if result.target else False
    result.to_netcdf(
        options.file, options.draws, log_likelihood=wanted, posterior_predictive=options.predictive
    )


def summary_text(result: Result, section: str, names: Names = None, every: bool = False) -> str:
    return _reworded(result, section).summary(
        names, max_rows=None if every else _ROWS, hints=_HINTS
    )


def require_new(path: Path) -> None:
    if path.exists():
        raise PMCError(f"{path} exists already. Remove it, or name another file.")


def _open(path: Path, session: Session) -> SavedRun:
    run = SavedRun(path)
    session.section = run.section
    return run


def _reworded(result: Result, section: str) -> Result:
    reasons, notes = (
        tuple(for_command_line(text, section) for text in texts)
        for texts in (result.reasons, result.notes)
    )
    return replace(result, reasons=reasons, notes=notes)
