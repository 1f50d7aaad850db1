"""Log weights and the weighted sums built on them. Sums are always taken in float64."""

from __future__ import annotations

import math
from collections.abc import Sequence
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


def weighted_mean(values: Tensor, log_weights: Tensor) -> Estimate:
    """The self-normalised mean of `values [N, ...]`, with error sqrt(Σ w² (h - ĥ)²).

    Rows of zero weight are left out, so they may hold NaN.
    """
    weights = normalized(log_weights)
    kept = weights > 0
    weights, values = weights[kept], values[kept].double()
    mean = torch.tensordot(weights, values, dims=1)
    return Estimate(mean, torch.tensordot(weights.square(), (values - mean).square(), 1).sqrt())


def weighted_quantiles(values: Tensor, log_weights: Tensor, levels: Sequence[float]) -> Tensor:
    """Quantiles `[len(levels), ...]` of `values [N, ...]`: the inverse of the weighted CDF."""
    weights = normalized(log_weights)
    kept = weights > 0
    weights, values = weights[kept], values[kept].double()
    ordered, order = values.reshape(len(weights), -1).T.contiguous().sort(dim=1)
    cumulative = weights[order].cumsum(1)
    wanted = weights.new_tensor(list(levels)) * cumulative[:, -1:]
    index = torch.searchsorted(cumulative, wanted).clamp_max(len(weights) - 1)
    return ordered.gather(1, index).T.reshape(len(levels), *values.shape[1:])
