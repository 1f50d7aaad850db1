"""A function that branches on its point, as one tape for each way through it.

Points that take the same way at every Python `if` are replayed together. A way is recorded when
the first point takes it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .recording import TAKEN
from .replay import Replay
from .tape import Tape

_MAX_WAYS = 64  # each is tested on every batch that has points left
_MAX_MISSES = 4  # recordings in one batch that serve a single point, before they stop paying


class Way:
    """A tape, split into the test of whether a point takes it and the rest."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self.results = Replay(tape.giving(name for name in tape.outputs if name != TAKEN))
        self.test = Replay(tape.giving([TAKEN])) if TAKEN in tape.outputs else None


class Branches:
    """Replays `first`, and whatever `record` gives at points that go another way."""

    def __init__(self, first: Tape, record: Callable[[Tensor], Tape | None]) -> None:
        self.ways = [Way(first)]
        self.forks = self.ways[0].test is not None
        self._record = record

    def sort(self, x: Tensor) -> Iterator[tuple[Tensor, Way | None]]:
        """The numbers of the rows that take each way. Those that have no tape come last."""
        left, misses = torch.arange(len(x), device=x.device), 0
        x, known = x.detach(), list(self.ways)
        unserved = []
        while len(left) and (known or misses < _MAX_MISSES):
            fresh = not known
            way = known.pop(0) if known else self._new_way(x[left[0]])
            taken = self._takes(way, x[left])
            if way is not None and taken.any():
                self.ways = [way, *(w for w in self.ways if w is not way)][:_MAX_WAYS]
                yield left[taken], way
            if fresh:
                misses += int(taken.sum() < 2)
                if not taken[0]:
                    unserved.append(left[:1])
                    taken[0] = True
            left = left[~taken]
        if unserved or len(left):
            yield torch.cat([*unserved, left]), None

    def _new_way(self, point: Tensor) -> Way | None:
        try:
            with torch.inference_mode(False), torch.no_grad():
                tape = self._record(point)
                return None if tape is None else Way(tape)
        except Exception:  # the model itself raises it again, with its own traceback
            return None

    def _takes(self, way: Way | None, x: Tensor) -> Tensor:
        if way is not None and way.test is not None:
            try:
                with torch.no_grad():
                    return way.test(x)[TAKEN].clone()
            except (RuntimeError, IndexError):  # a later test is safe only after an earlier one
                pass
        return x.new_zeros(len(x), dtype=torch.bool)
