"""Values that a log density returns beside itself, which nested samplers call blobs."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.errors import PMCError

Arrays = dict[str, np.ndarray]

_CAPACITY = 2**29  # bytes. The oldest values go first, and are computed again if they are wanted.


def split_outputs(result: Any, batched: bool) -> tuple[Any, Arrays]:
    """The log density and the derived values by name, from `log_prob` or `(log_prob, ...)`."""
    if not isinstance(result, tuple) or len(result) < 2:
        return result, {}
    if batched and not isinstance(result[0], Tensor) and np.ndim(result[0]) == 0:
        return result, {}  # a tuple of log densities
    log_prob, *blobs = result
    if len(blobs) > 1:
        return log_prob, as_arrays({f"blob_{i}": blob for i, blob in enumerate(blobs)})
    return log_prob, {} if blobs[0] is None else as_arrays(by_name(blobs[0], "blob"))


def by_name(values: Any, default: str) -> Mapping[Any, Any]:
    """The entries of a dict or the fields of a structured array; else all under one name."""
    if fields := getattr(getattr(values, "dtype", None), "names", None):
        return {name: values[name] for name in fields}
    return values if isinstance(values, Mapping) else {default: values}


def as_arrays(values: Mapping[Any, Any]) -> Arrays:
    """Copies in float64."""
    arrays = {}
    for name, value in values.items():
        try:
            plain = value.detach().cpu() if isinstance(value, Tensor) else value
            arrays[str(name)] = np.asarray(plain).astype(np.float64, casting="same_kind")
        except (TypeError, ValueError):
            raise PMCError(
                f"The value {name!r} must be a number or an array of real numbers, not"
                f" {value!r:.80}. Return values of different shapes in a dict."
            ) from None
    return arrays


def require_rows(values: Arrays, count: int) -> None:
    """Refuse values of a batch that have no row for each point."""
    for name, value in values.items():
        if value.shape[:1] != (count,):
            raise PMCError(
                f"The derived value {name!r} must have a row for each point, but for"
                f" N = {count} points it has shape {list(value.shape)}."
            )


def fill(table: Arrays, count: int, rows: Any, values: Arrays, batched: bool = True) -> None:
    """Write `values` into `rows` of a table of `count` rows, whose other rows are NaN."""
    for name, value in values.items():
        shape = value.shape[1:] if batched else value.shape
        if name not in table:
            table[name] = np.full((count, *shape), math.nan)
        if table[name].shape[1:] != shape:
            raise PMCError(
                f"The value {name!r} has shape {list(table[name].shape[1:])} at one point and"
                f" {list(shape)} at another. Return the same shape everywhere; where the density"
                " is zero, -inf alone will do."
            )
        table[name][rows] = value


class DerivedStore:
    """The derived values of the points evaluated so far, so that none is evaluated twice."""

    def __init__(self) -> None:
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.settled = False
        """Whether a point of positive density has shown which values there are, if any."""
        self.forget()

    def forget(self) -> None:
        """Drop the values, but keep their names."""
        self._batches: deque[tuple[np.ndarray, Arrays]] = deque()
        self._bytes = 0

    def record(self, x: Tensor, log_prob: Tensor, values: Arrays) -> None:
        """Keep the `values` that came with the log densities at `x`."""
        self.settled = self.settled or bool(values) or bool(log_prob.isfinite().any())
        require_rows(values, len(x))
        for name, value in values.items():
            self.shapes.setdefault(name, value.shape[1:])
        if self.shapes:
            self._batches.append((_keys(x), values))
            self._bytes += _size(*self._batches[-1])
        while self._bytes > _CAPACITY and len(self._batches) > 1:
            self._bytes -= _size(*self._batches.popleft())

    def recall(self, x: Tensor) -> tuple[Arrays, np.ndarray]:
        """The latest values at `x`, and which rows have none and hold NaN."""
        wanted, places = np.unique(_keys(x), return_inverse=True)
        count = len(wanted)
        table = {name: np.full((count, *shape), math.nan) for name, shape in self.shapes.items()}
        missing = np.ones(count, dtype=bool)
        for keys, values in reversed(self._batches):
            if not missing.any():
                break
            rows = np.searchsorted(wanted, keys).clip(max=count - 1)
            hits = (wanted[rows] == keys) & missing[rows]
            fill(table, count, rows[hits], {name: value[hits] for name, value in values.items()})
            missing[rows[hits]] = False
        return {name: column[places] for name, column in table.items()}, missing[places]


def _size(keys: np.ndarray, values: Arrays) -> int:
    return keys.nbytes + sum(value.nbytes for value in values.values())


def _keys(x: Tensor) -> np.ndarray:
    """A 64-bit hash of each row, by the finaliser of SplitMix64 (Steele, Lea and Flood 2014)."""
    bits = x.detach().to("cpu", torch.float64).contiguous().numpy().view(np.uint64)
    bits = bits + np.arange(1, x.shape[1] + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits ^ (bits >> np.uint64(31))).sum(1)
