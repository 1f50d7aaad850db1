"""Log weights and the weighted sums built on them. Sums are always taken in float64."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Estimate(NamedTuple):
    """A Monte Carlo estimate and its standard error."""

    value: Tensor
    se: Tensor


def exp_(logs: Tensor) -> Tensor:
    """Exponentiate in place, flushing tiny results to zero: denormals slow a CPU many times."""
    floor = -200.0 if logs.dtype == torch.float64 else -36.0
    return torch.threshold_(logs.clamp_min_(floor - 1).exp_(), math.exp(floor), 0.0)


def log_total(log_weights: Tensor) -> Tensor:
    """The log of the sum of the weights, in float64."""
    logs = log_weights.double()
    top = logs.max().nan_to_num(neginf=0.0)
    return exp_(logs - top).sum().log() + top


def normalized(log_weights: Tensor) -> Tensor:
    """Weights that sum to one, in float64."""
    logs = log_weights.double()
    weights = exp_(logs - logs.max())
    return weights.div_(weights.sum())
