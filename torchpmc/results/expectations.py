"""The mean of a user's own function, with errors that say how it should be written."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..core.errors import PMCError, warn
from ..core.weights import Estimate
from .estimates import blocks_of
from .formatting import listing
from .record import Record


def expectation(f: Callable[[dict[str, Tensor]], Any], result: Record) -> Estimate:
    """The weighted mean of `f(values)`."""
    values, log_weights = result.values, result.log_weights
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
    output = _checked_output(output, log_weights)
    parts = [
        torch.stack([block.mean, block.se, block.rests_on_few(1).double()])
        for block in blocks_of(output, result)
    ]
    value, se, few = torch.cat(parts, 1).reshape(3, *output.shape[1:])
    if output.dtype == torch.bool:
        few = few + (se == 0)  # an event that no draw shows need not be impossible
    if not value.isfinite().all():
        warn("f is NaN or infinite at particles of positive weight, so its mean is not finite.")
    elif count := int(few.count_nonzero()):
        where = f" in {count:,} of its {few.numel():,} entries" if few.dim() else ""
        warn(
            f"The mean of f rests on a few draws or none{where}, so its error may be too small. For"
            " a rare event, ask for a higher `ess`. If f has a heavy tail, its mean may not exist:"
            " use quantiles."
        )
    return Estimate(value, se)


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
