"""Giving up on a point at which an adaptive loop would not end.

A search tries rates of 1e10, where an explicit ODE solver needs as many steps. Steps are counted
and not timed, so that a seed repeats its run.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

from torch.overrides import TorchFunctionMode

from ...core.errors import warn
from ...core.internals import validator
from .lines import own_line

_T = TypeVar("_T")

_READS = ("__bool__", "item", "__float__")  # a loop that adapts must look at its numbers
_ADAPTIVE = 20  # reads in a first call, below which code is spared the cost of counting
_MULTIPLE = 50  # of the usual reads: far beyond what varies within one posterior
_ALWAYS_ALLOWED = 5000
_MEMORY = 20  # calls, so that the limit follows a search into mass that is costly


class Patience:
    """Fails the calls of some code that take far more steps than its recent ones."""

    def __init__(self) -> None:
        self._log_usual: float | None = None
        self._adaptive = True
        self._warned = False

    def run(self, work: Callable[[], _T], points: int = 1) -> _T:
        """`work()`, which raises an `ArithmeticError` once it is too long.

        A batch that fails so is split, and no point is lost until it fails alone.
        """
        if not self._adaptive:
            return work()
        usual = self._log_usual
        limit = math.inf if usual is None else max(_ALWAYS_ALLOWED, _MULTIPLE * math.exp(usual))
        try:
            with _Reads(limit) as reads:
                result = work()
        finally:
            if reads.line and points == 1 and not self._warned:
                self._warned = True
                warn(
                    f"At some points the loop under {reads.line} takes over {_MULTIPLE} times its"
                    " usual steps, as a solver does where an equation is stiff. They are given up"
                    " and count as failures. If they may hold mass, use an implicit solver."
                )
        latest = math.log(max(reads.count, 1))
        self._adaptive = usual is not None or reads.count >= _ADAPTIVE
        self._log_usual = latest if usual is None else usual + (latest - usual) / _MEMORY
        return result


class _Reads(TorchFunctionMode):
    def __init__(self, limit: float) -> None:
        super().__init__()
        self.count, self._limit = 0, limit
        self.line: str | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (name := getattr(func, "__name__", "")) in _READS and not validator(name):
            self.count += 1
            if self.count > self._limit:
                self.line = self.line or own_line()
                raise ArithmeticError("a loop takes far more steps than usual")
        return func(*args, **kwargs) if kwargs else func(*args)
