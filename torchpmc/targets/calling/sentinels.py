"""Code written for other samplers says "impossible" with -1e300, -1e100 or -1e30."""

from __future__ import annotations

import math

import torch
from torch import Tensor

_HUGE = -1e17  # from here on, adding a prior's log density changes at most the last digits
_BEYOND_USE = -1e250


def without_sentinels(log_prob: Tensor) -> Tensor:
    """Turn the huge negative numbers that stand for zero density into -inf.

    They are the round ones, and those near the end of a float's range. Other huge values are kept,
    since a density with a scale of 1e-20 has them, and its slope leads to its mass.

    >>> without_sentinels(torch.tensor([-1e30, -1.2345e30, -1e6]))
    tensor([       -inf, -1.2345e+30, -1.0000e+06])
    """
    huge = (log_prob <= _HUGE) & (log_prob > -math.inf)
    if not huge.any():
        return log_prob
    size = -log_prob.detach().double()
    digits = size / 10 ** (size.log10().floor() - 2)
    single = size.float().double() == size  # it may have passed through float32
    is_round = (digits - digits.round()).abs() <= digits * torch.where(single, 1e-7, 1e-14)
    at_end = (size >= -_BEYOND_USE) | (size == torch.finfo(torch.float32).max)
    return log_prob.masked_fill(huge & (is_round | at_end), -math.inf)
