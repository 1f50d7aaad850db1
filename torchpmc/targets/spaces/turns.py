"""Periodic parameters: which coordinates they are, and whether both sides of the seam were found.

One turn is mapped onto the line as any interval is. A peak across the seam then becomes two modes,
one far out at each end of the coordinate.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from ...core.densities import bounds_of, innermost
from ...core.errors import PMCError

MIRRORED_DRAWS = 16  # the draws nearest the seam, which are compared with their mirror images
_CHANCE_SHORTFALL = 3  # a side may get this many draws fewer than half of its due by chance


class Entry(NamedTuple):
    """One number of a parameter, with its own unconstrained coordinate."""

    name: str
    label: str
    column: int
    low: float
    high: float


def entries(name: str, support: Any, shape: Sequence[int], start: int) -> list[Entry]:
    """The entries of a parameter whose coordinates begin at `start`."""
    lows, highs = (end.flatten().tolist() for end in _ends(support, tuple(shape)))
    positions = itertools.product(*map(range, shape))
    labels = [f"{name}[{','.join(map(str, at))}]" if at else name for at in positions]
    return [Entry(name, labels[i], start + i, lows[i], highs[i]) for i in range(len(labels))]


def listed(periodic: Any) -> list[Any]:
    """The argument `periodic` as a list."""
    if periodic is None:
        return []
    single = isinstance(periodic, str) or not isinstance(periodic, Iterable)
    return [periodic] if single else list(periodic)


def turns_named(periodic: Iterable[Any], candidates: Sequence[Entry], cure: str) -> list[Entry]:
    """The entries that `periodic` asks for by name, by label or by coordinate."""
    turns: list[Entry] = []
    for wanted in periodic:
        found = [entry for entry in candidates if wanted in (entry.name, entry.label, entry.column)]
        if not found or isinstance(wanted, bool):
            names = list(dict.fromkeys(entry.name for entry in candidates))
            raise PMCError(
                f"periodic has {wanted!r}, which is no free parameter. Choose from {names!r:.200},"
                ' or name one entry, as in "x[0]".'
            )
        if not all(math.isfinite(entry.high - entry.low) for entry in found):
            raise PMCError(f"{wanted!r} is periodic but not bounded, so it has no period. {cure}")
        turns += found
    return sorted(set(turns), key=lambda entry: entry.column)


def periods(turns: Sequence[Entry], candidates: Sequence[Entry]) -> dict[str, tuple[float, float]]:
    """The ends of each turn, under its parameter's name where all the entries share them."""
    found = {turn.label: (turn.low, turn.high) for turn in turns}
    for name in dict.fromkeys(turn.name for turn in turns):
        labels = [entry.label for entry in candidates if entry.name == name]
        if len({found.get(label) for label in labels}) == 1:
            ends = found[labels[0]]
            found = {label: each for label, each in found.items() if label not in labels}
            found[name] = ends
    return found


def seam_doubts(
    x: Tensor, turns: Sequence[Entry], log_prob: Callable[[Tensor], Tensor]
) -> list[str]:
    """Name the turns with far fewer draws on one side of the seam than the other side implies.

    Negating a coordinate mirrors a draw in the seam and keeps volumes. So the other side is due at
    least Σ min(1, p(mirror image) / p(draw)) of the equal-weight draws `x`.
    """
    doubts = []
    for turn in turns:
        side = x[:, turn.column] * (1 if (x[:, turn.column] > 0).double().mean() > 0.5 else -1)
        allowed = 2 * (int((side <= 0).sum()) + _CHANCE_SHORTFALL)
        if allowed >= min(MIRRORED_DRAWS, len(x)):
            continue
        near = x[side.topk(min(MIRRORED_DRAWS, len(x))).indices]
        mirrored = near.clone()
        mirrored[:, turn.column] *= -1
        if (log_prob(mirrored) - log_prob(near)).exp().clamp(max=1).nansum() > allowed:
            doubts.append(
                f"The posterior of {turn.label!r} crosses the seam at {turn.low:.6g} ="
                f" {turn.high:.6g}, but the draws miss one side. Shift its range by half a turn,"
                " or give a point on each side in `initial`."
            )
    return doubts


def _ends(support: Any, shape: tuple[int, ...]) -> list[Tensor]:
    inner = innermost(support)
    if isinstance(inner, (constraints.cat, constraints.stack)) and len(shape) == 1:
        lengths = getattr(inner, "lengths", [1] * len(inner.cseq))
        parts = [_ends(part, (size,)) for part, size in zip(inner.cseq, lengths, strict=True)]
        return [torch.cat(ends) for ends in zip(*parts, strict=True)]
    return [
        torch.as_tensor(absent if end is None else end, dtype=torch.float64, device="cpu").expand(
            shape
        )
        for end, absent in zip(bounds_of(inner), (-math.inf, math.inf), strict=True)
    ]
