"""Weighted estimates of wide tensors, and of the user's own functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.errors import PMCError, warn
from ..core.weights import Estimate, normalized, weighted_mean, weighted_quantiles
from .formatting import listing

_BLOCK = 2**21  # numbers handled at once, which bounds the memory of the temporaries


def moments(values: Tensor, log_weights: Tensor) -> Tensor:
    """The mean, its standard error and the standard deviation `[3, ...]` of `values [N, ...]`."""
    weights = normalized(log_weights)
    kept = weights > 0
    weights = weights[kept]

    def of(block: Tensor) -> Tensor:
        block = block[kept].double()
        # Measured from one of its own values, a constant has exactly no spread.
        origin = block[weights.argmax()].nan_to_num(0.0, 0.0, 0.0)
        shift = weights @ block.sub_(origin)
        squares = block.sub_(shift).square_()
        error, sd = (weights.square() @ squares).sqrt(), (weights @ squares).sqrt()
        return torch.stack([origin + shift, error, sd])

    return _by_blocks(of, values)


def quantiles(values: Tensor, log_weights: Tensor, levels: Sequence[float]) -> Tensor:
    """Weighted quantiles `[len(levels), ...]`; NaN for an entry with a NaN of positive weight."""
    kept = normalized(log_weights) > 0

    def of(block: Tensor) -> Tensor:
        if block.numel() == 0:
            return block.new_empty(len(levels), 0, dtype=torch.float64)
        found = weighted_quantiles(block, log_weights, levels)
        return found.masked_fill(block.isnan()[kept].any(0), math.nan)

    return _by_blocks(of, values)


def checked_levels(levels: Any) -> list[float]:
    """One quantile level or several, as a list."""
    try:
        listed = torch.as_tensor(levels, dtype=torch.float64, device="cpu").reshape(-1).tolist()
    except (TypeError, ValueError, RuntimeError):
        listed = []
    if not listed or not all(0 <= level <= 1 for level in listed):
        raise PMCError(f"Quantile levels must be numbers from 0 to 1, not {levels!r:.80}.")
    return listed


def expectation(
    f: Callable[[dict[str, Tensor]], Any], values: Mapping[str, Tensor], log_weights: Tensor
) -> Estimate:
    """The weighted mean of `f(values)`, with errors that say how `f` should be written."""
    if not callable(f):
        raise PMCError(f"f must be a function, not {f!r:.80}. {_advice(values)}")
    count = len(log_weights)
    # Rows of zero weight may hold NaN, on which `f` could raise, so a good row stands in for them.
    rows = torch.arange(count, device=log_weights.device)
    rows = rows.where(log_weights > -math.inf, log_weights.argmax())
    try:
        output = f(_NamedValues({name: value[rows] for name, value in values.items()}))
    except (TypeError, AttributeError) as error:
        if _NamedValues.__name__ not in str(error):
            raise
        raise PMCError(f"f used its argument as a tensor. {_advice(values)}") from error
    estimate = weighted_mean(_checked_output(output, log_weights), log_weights)
    if not estimate.value.isfinite().all():
        warn("f is NaN or infinite at particles of positive weight, so its mean is not finite.")
    return estimate


class _NamedValues(dict[str, Tensor]):
    def __getitem__(self, key: str) -> Tensor:
        if not isinstance(key, str):
            raise PMCError(f"f indexed its argument as a tensor. {_advice(self)}")
        if key not in self:
            raise PMCError(f"There is no parameter {key!r}. {_advice(self)}")
        return super().__getitem__(key)


def _advice(values: Mapping[str, Tensor]) -> str:
    return (
        f"f is given a dict of tensors [N, ...] named {listing(list(values))}: write, for example,"
        f" lambda values: values[{next(iter(values), 'x')!r}] ** 2."
    )


def _checked_output(output: Any, log_weights: Tensor) -> Tensor:
    count = len(log_weights)
    wanted = f"f must return one real tensor [{count}, ...], with a row for each particle"
    if not hasattr(output, "shape"):
        kind = "dict" if isinstance(output, Mapping) else type(output).__name__
        raise PMCError(f"{wanted}, not a {kind}.")
    output = torch.as_tensor(output, device=log_weights.device)
    if output.is_complex():
        raise PMCError(f"{wanted}, not complex numbers. Use torch.view_as_real.")
    if output.dim() == 0 or len(output) != count:
        raise PMCError(
            f"{wanted}, not shape {list(output.shape)}. The first dimension holds the particles,"
            " so index with [:, i] and reduce with dim=-1."
        )
    return output


def _by_blocks(function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    count = len(values)
    blocks = values.reshape(count, values[0].numel()).split(max(1, _BLOCK // count), dim=1)
    found = torch.cat([function(block) for block in blocks], dim=1)
    return found.reshape(len(found), *values.shape[1:])
