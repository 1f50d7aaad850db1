"""`torchpmc run`."""

from __future__ import annotations

from argparse import Namespace
from contextlib import ExitStack

import torch

from ...callbacks.checkpoint import Checkpoint
from ...callbacks.display import Display
from ...callbacks.progress import ProgressBar
from ...callbacks.signals import StopOnSignal
from ...callbacks.tensorboard import TensorBoardLogger
from ...core.ranks import Ranks
from ...results import Result
from ...training.run import Run
from .. import folder
from ..config import apply_overrides, read_config
from ..job import Job
from ..objects import Builder
from ..session import Session
from ..wording import one_based_hint
from .read import summary_text

UNRELIABLE = 3  # the exit code under --strict


def run(options: Namespace, session: Session) -> int:
    out, config = options.out, read_config(options.config)
    original = folder.original_config(config, options.config)
    apply_overrides(config, options.overrides)
    job, stopper = Job(config), StopOnSignal()
    files = folder.RunFolder(out, job, original)
    session.section, session.after_interrupt = job.name, lambda: _what_is_saved(files, options)
    session.is_stopping = lambda: stopper.received is not None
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
        session.one_based = job.arguments.data.one_based()
        callbacks = [
            stopper,
            files,
            Checkpoint(out / folder.CHECKPOINT, resume=options.resume),
            TensorBoardLogger(out / folder.TENSORBOARD),
            _Progress(session.display),
        ]
        try:
            result = job.run(next((seed for seed in seeds if seed is not None), None), callbacks)
        finally:
            session.signal = session.signal or stopper.received
    if session.signal is not None and result.stop_reason == "interrupted":
        return session.interrupted()
    session.signal, session.is_stopping = None, lambda: False  # it came too late to stop anything
    for name, highest in session.one_based.items():
        if _has_unused_first_entry(result, highest):
            session.warn(one_based_hint(name, highest))
    session.show(summary_text(job.noted(result), job.name))
    session.say(f"Saved to {out}.")
    return UNRELIABLE if options.strict and not result.reliable else 0


class _Progress(ProgressBar):
    """Takes over the line that the command began, and leaves the last word on Ctrl-C to it."""

    def __init__(self, display: Display) -> None:
        self._begun = display

    def _open(self) -> Display:
        self._begun.status = self._status
        return self._begun

    def on_end(self, run: Run, result: Result) -> None:
        if result.stop_reason != "interrupted":
            super().on_end(run, result)

    def close(self) -> None:
        self._begun.stop()


def _what_is_saved(files: folder.RunFolder, options: Namespace) -> str:
    out = options.out
    if files.finished:
        return f"Interrupted, but the run had finished and is saved in {out}."
    if (out / folder.CHECKPOINT).exists() and (files.started or options.resume):
        flag = "--resume in place of --overwrite" if options.overwrite else "--resume"
        return (
            f"Interrupted; the work so far is in {out}. Repeat the command with {flag} to continue."
        )
    if (out / folder.RESULT).exists() or (out / folder.CHECKPOINT).exists():
        return f"Interrupted before anything was saved. The earlier run in {out} is as it was."
    return "Interrupted before anything was saved."


def _has_unused_first_entry(result: Result, highest: int) -> bool:
    """Whether a parameter is as long as codes from 0 would need, and none fits codes from 1."""
    lengths = {length for value in result.values.values() for length in value.shape[1:]}
    return highest > 1 and highest + 1 in lengths and highest not in lengths
