"""Broadcasting shapes without `torch.broadcast_shapes`, whose first call imports SymPy."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch


def broadcast_shapes(*shapes: Any) -> torch.Size:
    """`torch.broadcast_shapes`, which is left to deal with whatever NumPy refuses."""
    try:
        return torch.Size(np.broadcast_shapes(*shapes))
    except (TypeError, ValueError, RuntimeError):
        return torch.broadcast_shapes(*shapes)
