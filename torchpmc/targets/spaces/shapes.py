"""Broadcasting shapes without waiting for SymPy.

`torch.broadcast_shapes` imports SymPy on its first call, which takes longer than most runs, and
every `MultivariateNormal` calls it.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

_TORCHS_OWN = torch.broadcast_shapes


def broadcast_shapes(*shapes: Any) -> torch.Size:
    """`torch.broadcast_shapes`, which is left to deal with whatever NumPy refuses."""
    try:
        return torch.Size(np.broadcast_shapes(*shapes))
    except (TypeError, ValueError, RuntimeError):
        return _TORCHS_OWN(*shapes)


@contextmanager
def quick_broadcasting() -> Iterator[None]:
    """Stand in for `torch.broadcast_shapes` for the length of the block, if that saves the wait."""
    if "sympy" in sys.modules or torch.broadcast_shapes is not _TORCHS_OWN:
        yield
        return
    torch.broadcast_shapes = broadcast_shapes
    try:
        yield
    finally:
        torch.broadcast_shapes = _TORCHS_OWN
