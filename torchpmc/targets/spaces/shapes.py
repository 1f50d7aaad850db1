"""Shapes without `torch.broadcast_shapes`, whose import of SymPy takes longer than most runs."""

from __future__ import annotations

from typing import Any

import torch
from torch.distributions import AffineTransform, ComposeTransform, IndependentTransform, Transform

from ...core.internals import broadcast_shapes


def full_shape(fn: Any, value: torch.Tensor) -> torch.Size:
    """The shape of `fn.log_prob(value)`."""
    outer = value.shape[: max(0, value.dim() - len(fn.event_shape))]
    return broadcast_shapes(fn.batch_shape, outer)


def shape_after(transform: Transform, shape: Any, inverse: bool = False) -> torch.Size:
    """`transform.forward_shape`, or its `inverse_shape`."""
    if isinstance(transform, IndependentTransform):
        return shape_after(transform.base_transform, shape, inverse)
    if isinstance(transform, ComposeTransform):
        for part in transform.parts[:: -1 if inverse else 1]:
            shape = shape_after(part, shape, inverse)
        return torch.Size(shape)
    if isinstance(transform, AffineTransform):
        parts = (getattr(each, "shape", ()) for each in (transform.loc, transform.scale))
        return broadcast_shapes(shape, *parts)
    return torch.Size((transform.inverse_shape if inverse else transform.forward_shape)(shape))
