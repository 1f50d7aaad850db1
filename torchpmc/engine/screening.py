"""Draws whose density is an accident of floating point: rounding noise, +inf and NaN."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..core.rounding import (
    MAX_SUSPECTS,
    MAX_WOBBLE,
    NUM_PAIRS,
    LogProb,
    is_far,
    noise_above,
    wobble,
)
from ..core.weights import normalized

HEAVY = 3.0  # log weight above the median, from which a draw is tested for noise
BULK_SHARE, BULK_MARGIN = 1e-3, 10.0  # a log density this far below that share of the mass has none
SCREENING_ROOM = 200  # evaluations, without which the final check must do
EDGE_STOPS = 16  # twice over, on the line to a point of +inf
NEIGHBOURS = 16  # draws of a like proposal density, which stand in for a failed one


def without_noise(
    log_prob: LogProb, points: Tensor, heights: Tensor, log_q: Tensor, room: float
) -> Tensor:
    """The `heights`, with -inf for heavy draws that are rounding noise, in `room` evaluations."""
    logs = heights - log_q
    if not len(finite := logs[logs.isfinite()]):
        return heights
    noise = noise_above(log_prob, points, logs, float(finite.median()) + HEAVY)
    if noise.any() and len(rows := torch.nonzero(is_far(points) & logs.isfinite() & ~noise)[:, 0]):
        # A proposal that has been drawn to the noise gives it ordinary weights.
        rows = rows[: 1 + int(min(room // (2 * NUM_PAIRS), len(rows)))]
        noise[rows] = wobble(log_prob, points[rows], NUM_PAIRS // 3) > MAX_WOBBLE
    return heights.masked_fill(noise, -math.inf)


def without_overflow(log_prob: LogProb, points: Tensor, heights: Tensor, log_q: Tensor) -> Tensor:
    """The `heights`, with NaN for +inf if the density dies away before it gets there.

    So it does when a normaliser underflows far from the mass. Toward a true pole it rises.
    """
    infinite = heights == math.inf
    if not infinite.any() or not (sound := (heights - log_q).isfinite()).any():
        return heights
    levels, order = heights[sound].sort()
    masses = normalized((heights - log_q)[sound][order]).cumsum(0)
    lowest, middle = torch.searchsorted(masses, masses.new_tensor([BULK_SHARE, 0.5]))
    outer = points[infinite][:MAX_SUSPECTS]
    inner, rows = points[sound][order[middle]].expand_as(outer), range(len(outer))
    shares = torch.linspace(0, 1, EDGE_STOPS + 1, device=points.device, dtype=points.dtype)
    for _ in range(2):
        line = torch.lerp(inner[:, None], outer[:, None], shares[:, None])
        along = log_prob(line.flatten(0, 1)).view(len(outer), -1)
        last = ((along < math.inf).cumprod(1).sum(1) - 1).clamp(0, EDGE_STOPS - 1)
        inner, outer = line[rows, last], line[rows, last + 1]
    harmless = bool((along[rows, last] < levels[lowest] - BULK_MARGIN).all())
    return heights.masked_fill(infinite, math.nan) if harmless else heights


def failed_mass(log_weights: Tensor, log_q: Tensor) -> float:
    """The share of the mass that the NaN draws would hold if they weighed like their neighbours."""
    ordered = log_weights[log_q.nan_to_num(-math.inf).argsort()]
    failed = ordered.isnan()
    totals = torch.nn.functional.pad(normalized(ordered[~failed]).cumsum(0), (1, 0))
    count = min(NEIGHBOURS, len(totals) - 1)
    first = ((~failed).cumsum(0)[failed] - count // 2).clamp(0, len(totals) - 1 - count)
    return float((totals[first + count] - totals[first]).sum()) / count
