"""Digests of data that do not depend on the process, the device or where the files are."""

from __future__ import annotations

import dataclasses
import hashlib
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform, constraints

from ...core.internals import is_cache

_MAX_DEPTH = 8


def digest(value: Any) -> str:
    """A short hash of the numbers and text in `value`. Other objects count by their type."""
    state = hashlib.sha256()
    for piece in _pieces(value, 0):
        state.update(len(piece).to_bytes(8, "little") + piece)
    return state.hexdigest()[:16]


def _pieces(value: Any, depth: int) -> Iterator[bytes]:
    if isinstance(value, Tensor):
        dense = value.detach().to_dense().cpu()
        value = (dense.to(torch.float64) if dense.is_floating_point() else dense).numpy()
    elif hasattr(value, "to_numpy"):
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.dtype != object:
        yield from (f"{value.dtype}{value.shape}".encode(), value.tobytes())
    elif value is None or isinstance(value, (numbers.Number, str, bytes, range)):
        yield str(value).encode()
    else:
        yield type(value).__name__.encode()
        for part in _parts(value) if depth < _MAX_DEPTH else ():
            yield from _pieces(part, depth + 1)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        return value.ravel().tolist()
    if isinstance(value, (list, tuple)):
        return list(value)
    if isinstance(value, nn.Module):
        return list(value.state_dict().items())
    if isinstance(value, Mapping):
        return list(value.items())
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    if isinstance(value, (Distribution, Transform, constraints.Constraint)):
        return [item for item in sorted(vars(value).items()) if not is_cache(value, item[0])]
    return []
