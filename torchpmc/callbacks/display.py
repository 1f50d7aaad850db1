"""A status line that a thread keeps up to date: in a terminal, a notebook or a log.

It imports no torch, so that the command line can show it while torch loads.
"""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

TICK = 0.25  # seconds between looks at the status
FIRST_LINE = 1.0  # seconds before a log's first line, and the least between two
LONGEST_SILENCE = 30.0  # seconds; within a stage, the gap between a log's lines doubles up to this


class Status(NamedTuple):
    stage: str
    detail: str = ""
    share: float = 0.0  # of the work that is done


class Display:
    """Shows `status()` and the time from `start` to `stop`. `status` may be replaced meanwhile."""

    def __init__(self, status: Callable[[], Status]) -> None:
        self.status = status
        self._started = time.monotonic()
        self._outlet = _outlet()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._follow, name="torchpmc progress", daemon=True)

    @property
    def is_log(self) -> bool:
        return type(self._outlet) is _Log

    @property
    def clock(self) -> str:
        minutes, seconds = divmod(int(time.monotonic() - self._started), 60)
        hours = f"{minutes // 60}:{minutes % 60:02d}" if minutes >= 60 else minutes
        return f"{hours}:{seconds:02d}"

    def start(self) -> None:
        if self._thread.ident is None:
            self._show()
            self._thread.start()

    def say(self, message: str) -> None:
        """Print a message without tangling it with the line."""
        self._outlet.say(message)

    def stop(self, last: str | None = None, share: float = 1.0) -> None:
        """Leave the text `last` in the line's place, or else nothing."""
        if not self._stopping.is_set():
            self._stopping.set()
            if self._thread.is_alive():
                self._thread.join()
            with suppress(OSError, ValueError):
                self._outlet.close(last, share)

    def _follow(self) -> None:
        while not self._stopping.wait(TICK):
            self._show()

    def _show(self) -> None:
        status = self.status()
        with suppress(OSError, ValueError):  # a closed pipe or terminal must not end the run
            self._outlet.show(f"{self.clock}  {status.stage}  {status.detail}".rstrip(), status)


class _Log:
    """Plain lines: at each new stage, and ever more rarely within one."""

    def __init__(self) -> None:
        self._stream = sys.stderr
        self._stage, self._gap = "", FIRST_LINE
        self._last: float | None = None

    def show(self, text: str, status: Status) -> None:
        now = time.monotonic()
        self._last = self._last or now
        if now - self._last >= (self._gap if status.stage == self._stage else FIRST_LINE):
            self._gap = min(2 * self._gap, LONGEST_SILENCE)
            self._stage, self._last = status.stage, now
            self.say(text.replace("±", "+/-"))

    def say(self, message: str) -> None:
        if self._stream is not None:
            self._stream.write(message + "\n")
            self._stream.flush()

    def close(self, last: str | None, share: float) -> None:
        if last is not None:
            self.say(last.replace("±", "+/-"))


class _Notebook(_Log):
    """One output of the cell, rewritten in place."""

    _handle: Any = None
    _text = ""

    def show(self, text: str, status: Status) -> None:
        from IPython.display import display

        if self._handle is None:
            self._handle = display({"text/plain": text}, raw=True, display_id=True)
        elif text != self._text:
            self._handle.update({"text/plain": text}, raw=True)
        self._text = text

    def close(self, last: str | None, share: float) -> None:
        self.show(last or "", Status(""))


class _Terminal(_Log):
    """A live bar."""

    def __init__(self, console: Any) -> None:
        from rich.live import Live

        self._live = Live(
            console=console, auto_refresh=False, redirect_stdout=False, redirect_stderr=False
        )

    def show(self, text: str, status: Status) -> None:
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        room = self._live.console.width
        bar = ProgressBar(total=1.0, completed=status.share, width=20 if room > 110 else 4)
        words, line = Text(text, no_wrap=True), Table.grid(padding=(0, 1))
        words.truncate(room - (bar.width or 0) - 1, overflow="ellipsis")
        line.add_row(bar, words)
        if not self._live.is_started:
            self._live.start()
            self._live.console.show_cursor(True)  # a killed run could not bring it back
        self._live.update(line, refresh=True)

    def say(self, message: str) -> None:
        self._live.console.out(message, highlight=False)

    def close(self, last: str | None, share: float) -> None:
        if last is not None:
            self.show(last, Status("", share=share))
        self._live.transient = last is None
        self._live.stop()


def _outlet() -> _Log:
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return _Notebook()
    with suppress(AttributeError, ValueError):  # there is no standard error, or it is closed
        if sys.stderr.isatty():
            from rich.console import Console

            if (console := Console(file=sys.stderr, force_jupyter=False)).is_interactive:
                return _Terminal(console)
    return _Log()
