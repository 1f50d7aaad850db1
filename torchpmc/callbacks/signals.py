"""Ending a run in good order on Ctrl-C or SIGTERM."""

from __future__ import annotations

import os
import signal
import threading
from types import FrameType
from typing import Any

from ..training.callback import Callback
from ..training.run import Run


class StopOnSignal(Callback):
    """On SIGINT or SIGTERM, finish the iteration and return the result so far, flagged.

    A second signal, or one before the first iteration, raises `KeyboardInterrupt`. `received` is
    the number of the signal, or None.
    """

    def __init__(self) -> None:
        self.received: int | None = None
        self._run: Run | None = None
        self._previous: dict[int, Any] = {}

    def prepare(self, run: Run) -> None:
        self.received, self._owner = None, os.getpid()
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._previous[number] = signal.signal(number, self._handle)

    def before_iteration(self, run: Run) -> None:
        self._run = run

    def close(self) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        self._previous, self._run = {}, None

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if os.getpid() != self._owner:  # a forked worker: Ctrl-C is for its parent to handle
            if number != signal.SIGINT:
                os._exit(128 + number)
            return
        repeated, self.received = self.received is not None, number
        if repeated or self._run is None:
            raise KeyboardInterrupt
        self._run.stop("interrupted")
