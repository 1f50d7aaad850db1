"""What independent chains say about each other. Draws are `[transitions, chains, dim]`."""

from __future__ import annotations

import math

import torch
from torch import Tensor

BLOCK = 2**22  # numbers handled at once


def chain_ess(draws: Tensor) -> float:
    """The least effective sample size of any coordinate or of its distance from its mean.

    ESS = chains × Var(draws) / Var(the chains' means), which needs no model of autocorrelation.
    Chains that disagree give about one effective draw each.
    """
    length, count, _ = draws.shape
    least = float(length * count)
    for block in draws.split(max(1, BLOCK // (length * count)), 2):
        offsets = block.double() - block.mean((0, 1), dtype=torch.float64)
        for values in (offsets, offsets.abs()):
            values = values - values.mean((0, 1))  # `var` takes several times as long
            variances = values.square().sum((0, 1)) / (length * count - 1)
            ratios = variances / values.mean(0).var(0)
            least = min(least, count * float(ratios.nan_to_num(1.0).min()))
    return least


def drift(draws: Tensor) -> float:
    """The largest shift between the chains' first and second halves, as a normal score.

    The score is Student's t over the chains, less what the largest of so many reaches by chance.
    """
    length, count, dim = draws.shape
    shifts = (draws[length // 2 :].mean(0) - draws[: length // 2].mean(0)).double()
    scores = (shifts.mean(0).abs() / shifts.std(0) * math.sqrt(count)).nan_to_num(0.0)
    normal = float((count * torch.log1p(scores.max() ** 2 / count)).sqrt())
    return math.sqrt(max(0.0, normal**2 - 2 * math.log(dim)))
