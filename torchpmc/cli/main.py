"""The `torchpmc` command."""

from __future__ import annotations

import argparse
import os
import signal
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import torch

from torchpmc import __version__

from ..callbacks.checkpoint import Checkpoint
from ..callbacks.progress import ProgressBar
from ..callbacks.signals import StopOnSignal
from ..callbacks.tensorboard import TensorBoardLogger
from ..core.errors import PMCError
from ..core.ranks import Ranks, is_main_process
from ..results import Result
from . import folder
from .config import apply_overrides, read_config
from .job import Job
from .objects import Builder


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    parser = _parser()
    options, overrides = parser.parse_known_args(argv)
    if overrides and options.command is not _run:
        parser.error(f"unrecognized arguments: {' '.join(overrides)}")
    options.overrides = overrides
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            return options.command(options) or 0
    except KeyboardInterrupt:
        _say("Interrupted. Repeat the command with --resume to continue.")
        return 128 + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # as after `| head`
        return 0
    except Exception as error:
        message = None if getattr(options, "debug", False) else _explanation(error)
        if message is None:
            raise
        print(f"error: {message}", file=sys.stderr)
        return 2


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("torchpmc", description="Population Monte Carlo on PyTorch.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    run = commands.add_parser(
        "run",
        help="run a config",
        allow_abbrev=False,
        epilog="Override any key of the config, as in --trainer.max_iterations 60 or --sample.ess"
        " 2e4. A config runs the code that it names: trust it like a script.",
    )
    run.add_argument("config", type=Path, help="a YAML file")
    run.add_argument("--out", type=Path, required=True, metavar="DIR", help="the run's folder")
    run.add_argument("--seed", type=int, help="replaces the config's seed")
    earlier = run.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="continue the run in DIR")
    earlier.add_argument("--overwrite", action="store_true", help="replace the run in DIR")
    run.add_argument("--debug", action="store_true", help="show the traceback of an error")
    run.set_defaults(command=_run)
    readers = {}
    for command, purpose in (
        (_summary, "print a run's summary"),
        (_plot, "draw a run's pictures into DIR/plots"),
        (_export, "write a run's equal-weight draws as CSV"),
    ):
        readers[command] = commands.add_parser(command.__name__[1:], help=purpose)
        readers[command].add_argument(
            "dir", type=Path, metavar="DIR", help="a run or a result file"
        )
        readers[command].set_defaults(command=command)
    for command in (_summary, _plot):
        readers[command].add_argument("--names", nargs="+", help="parameters, or entries like z[0]")
    readers[_summary].add_argument("--all", action="store_true", help="show every entry")
    readers[_export].add_argument("file", type=Path, metavar="FILE", help="a new CSV file")
    readers[_export].add_argument("--draws", type=int, help="how many; the default is the ESS")
    readers[_export].add_argument("--weighted", action="store_true", help="all weighted particles")
    return parser


def _run(options: argparse.Namespace) -> int:
    out, config = options.out, read_config(options.config)
    original = folder.original_config(config, options.config)
    apply_overrides(config, options.overrides)
    job, stopper = Job(config), StopOnSignal()
    ranks = Ranks.join(torch.device("cpu"))
    with Builder(original.parent) as builder, ExitStack() as held:
        ranks.from_main(lambda: held.enter_context(folder.locked(out)))
        earlier = ranks.from_main(
            lambda: folder.earlier_config(out, options.resume, options.overwrite)
        )
        seeds = [options.seed, job.config.get("seed")]
        if options.resume and earlier is not None:
            seeds.insert(1, earlier.get("seed"))
        job.load(builder)
        result = job.run(
            next((seed for seed in seeds if seed is not None), None),
            [
                stopper,
                folder.RunFolder(out, job.config, original, job.digests),
                Checkpoint(out / folder.CHECKPOINT, resume=options.resume),
                TensorBoardLogger(out / folder.TENSORBOARD),
                ProgressBar(),
            ],
        )
    if ranks.is_main:
        _show(result.summary())
    if stopper.received is None or result.stop_reason != "interrupted":
        _say(f"Saved to {out}.")
        return 0
    _say(f"Interrupted; the work so far is in {out}. Repeat the command with --resume to continue.")
    return 128 + stopper.received


def _summary(options: argparse.Namespace) -> None:
    _show(_load(options.dir).summary(options.names, max_rows=None if options.all else 30))


def _plot(options: argparse.Namespace) -> None:
    place = (options.dir if options.dir.is_dir() else options.dir.parent) / folder.PLOTS
    for name in _load(options.dir).plot(place, options.names):
        _show(str(place / f"{name}.png"))


def _export(options: argparse.Namespace) -> None:
    if options.file.exists():
        raise PMCError(f"{options.file} exists already. Remove it, or name another file.")
    _load(options.dir).to_csv(options.file, options.draws, weighted=options.weighted)


def _load(path: Path) -> Result:
    if (path / folder.CONFIG).exists() and not (path / folder.RESULT).exists():
        raise PMCError(f"The run in {path} has not finished. Wait, or continue it with --resume.")
    return Result.load(path)


def _show(text: str) -> None:
    """Print, also on a console that lacks some of the characters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), flush=True)


def _say(message: str) -> None:
    if is_main_process():
        print(message, file=sys.stderr)


def _explanation(error: Exception) -> str | None:
    """A message for a user's mistake, or None for what must be a bug of this package."""
    if isinstance(error, PMCError):
        return str(error)
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {error.msg}."
    libraries = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    ours = (str(Path(__file__).parents[1] / "_")[:-1], "<", *libraries)
    frames = [
        f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(ours)
    ]
    if not frames:
        return f"{error}. Check that path." if isinstance(error, OSError) else None
    cause, last = str(error).partition("\n")[0], frames[-1]
    hint = "Add --debug for the full trace."
    if "indices" in cause:
        hint = "Data used as an index needs `dtype: int` under target.args. " + hint
    place = f"{last.filename}, line {last.lineno}"
    return f"{place}: {type(error).__name__}: {cause}\n    {last.line}\n{hint}"
