"""The `torchpmc` command. Nothing here imports torch, so `--help` answers at once."""

from __future__ import annotations

import importlib
import os
import sys
import warnings
from collections.abc import Sequence

MISTAKE, INTERRUPTED = 2, 130  # exit codes


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. Without `argv`, the process is the command's own."""
    try:  # even these imports take long enough for a Ctrl-C
        from .parser import parse_options
        from .session import Session
        from .wording import explanation

        options, session = parse_options(argv), Session(owns_process=argv is None)
    except KeyboardInterrupt:
        print("Interrupted before any work.", file=sys.stderr)
        return INTERRUPTED
    try:
        with session, warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: session.warn(str(message))
            with session.importing(show_progress=options.command == "run"):
                module = importlib.import_module(f".commands.{options.module}", __package__)
            return getattr(module, options.command)(options, session) or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # as after `| head`
        return 0
    except (Exception, KeyboardInterrupt) as error:
        # A library may turn an interruption into an error of its own.
        if session.signal is not None or isinstance(error, KeyboardInterrupt):
            return session.interrupted()
        message = None if options.debug else explanation(error, session.section, session.one_based)
        if message is None:
            raise
        print(f"error: {message}", file=sys.stderr)
        return MISTAKE
