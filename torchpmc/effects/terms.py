"""The log density as a sum of terms, most of which involve few effects."""

from __future__ import annotations

import torch
from torch import Tensor

from ..targets import BaseTarget
from ..targets.calling.guards import run_defaults
from ..targets.pyro_model.batching.replay import Replay
from ..targets.terms import TermTape, term_tape

CHUNK_ELEMENTS = 2**18  # in the largest tensor of a chunk, which should stay in the cache
MIN_CHUNK = 16  # points side by side, to fill the processor's vector registers


class Terms:
    """From points `[N, dim]` to terms `[N, size]`, whose row sums lack `constant` of log_prob.

    A term that is invalid is NaN or -inf, and leaves the others alone. A point costs one
    evaluation, which the caller counts.
    """

    def __init__(self, source: TermTape) -> None:
        self.constant, self._dtype = source.constant, source.example.dtype
        self._sizes = [slot.shape.numel() for slot in source.tape.outputs.values()]
        self.size = sum(self._sizes)
        with run_defaults(source.example.device, self._dtype):
            self._replay = Replay(source.tape)
        self._chunk = max(MIN_CHUNK, CHUNK_ELEMENTS // max(1, *source.tape.elements))

    def __call__(self, points: Tensor) -> Tensor:
        terms = points.new_empty(self.size, len(points))
        with torch.no_grad(), run_defaults(points.device, self._dtype):
            for at in range(0, len(points), self._chunk):
                parts = self._replay(points[at : at + self._chunk].to(self._dtype)).values()
                for part, rows in zip(parts, terms.split(self._sizes), strict=True):
                    rows[:, at : at + self._chunk] = part.T
        return terms.T


def terms_of(target: BaseTarget) -> Terms | None:
    """The terms of a bound target, or None if they cannot be had. They are for proposals only."""
    if (source := term_tape(target)) is None:
        return None
    if Terms not in source.derived:
        source.derived[Terms] = Terms(source)
    return source.derived[Terms]
