"""One command's dealings with its user: output, warnings, the status line and Ctrl-C."""

from __future__ import annotations

import _thread
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ..callbacks.display import Display, Status
from .wording import for_command_line

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Session(ExitStack):
    """Inside it, SIGINT and SIGTERM raise `KeyboardInterrupt`. A command fills in the attributes.

    Attributes:
        signal: The signal that came, if one did.
        after_interrupt: Gives the one line to print then.
        is_stopping: Tells whether a run is winding down after a signal, which silences warnings.
        section: The config's section, "sample" or "trainer", whose keys the hints name.
        one_based: The highest code of each argument whose codes start at 1.
    """

    def __init__(self, owns_process: bool) -> None:
        super().__init__()
        self.signal: int | None = None
        self.after_interrupt: Callable[[], str] = lambda: "Interrupted."
        self.is_stopping: Callable[[], bool] = lambda: False
        self.section, self.one_based = "sample", dict[str, int]()
        self.display = Display(lambda: Status("loading"))
        self._owns_process, self._importing, self._pid = owns_process, False, os.getpid()

    @property
    def is_main(self) -> bool:
        """Whether this process prints. Until torch is there, `torchrun`'s variable must do."""
        ask = getattr(sys.modules.get("torchpmc.core.ranks"), "is_main_process", None)
        return os.environ.get("RANK", "0") == "0" if ask is None or self._importing else ask()

    def __enter__(self) -> Session:
        if threading.current_thread() is threading.main_thread():
            self.callback(setattr, sys, "unraisablehook", sys.unraisablehook)
            self._report_unraisable, sys.unraisablehook = sys.unraisablehook, self._unraisable
            for number in _SIGNALS:
                previous = signal.signal(number, self._handle) or signal.SIG_DFL
                # Once the work is over, a signal could only break into torch's clean-up.
                self.callback(
                    signal.signal, number, signal.SIG_IGN if self._owns_process else previous
                )
        self.callback(self.display.stop)
        return self

    @contextmanager
    def importing(self, show_progress: bool) -> Iterator[None]:
        """An exception inside torch's import can abort Python, so a signal ends the process."""
        self._importing = self._owns_process
        show_progress &= self.is_main
        if show_progress and not self.display.is_log:
            self.display.start()
        yield
        self._importing = False
        if show_progress:
            self.display.start()

    def show(self, text: str) -> None:
        """Print on standard output, also on a console that lacks some of the characters."""
        encoding = sys.stdout.encoding or "utf-8"
        if self.is_main:
            print(text.encode(encoding, "replace").decode(encoding), flush=True)

    def say(self, message: str) -> None:
        """Print on standard error."""
        if self.is_main:
            self.display.say(message)

    def warn(self, message: str) -> None:
        if self.signal is None and not self.is_stopping():
            self.say(f"warning: {for_command_line(message, self.section)}")

    def interrupted(self) -> int:
        """Say what became of the work, and return the exit code."""
        self.display.stop()
        self.say(self.after_interrupt())
        return 128 + (self.signal or signal.SIGINT)

    def _handle(self, number: int, frame: object) -> None:
        if os.getpid() != self._pid:  # a forked worker: Ctrl-C is for its parent to handle
            if number != signal.SIGINT:
                os._exit(128 + number)
            return
        self.signal = self.signal or number
        if self._importing:
            # The display's thread may be waiting for an import, so it is not stopped.
            clear = "" if self.display.is_log else "\r\x1b[K"
            os.write(2, f"{clear}Interrupted before any work.\n".encode() * self.is_main)
            os._exit(128 + number)
        raise KeyboardInterrupt

    def _unraisable(self, report: Any) -> None:
        """An interruption that lands in a finaliser is lost, so send it again."""
        if report.exc_type is KeyboardInterrupt:
            threading.Timer(0.01, _thread.interrupt_main).start()
        else:
            self._report_unraisable(report)
