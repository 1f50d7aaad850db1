"""The log likelihood of binary data, Σ log(1 + exp(z)), with one logarithm for many terms."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

LINEAR_FROM = 40.0
"""Beyond this, log(1 + exp(z)) is z to double precision."""

_BLOCK = 16  # factors of at most 1 + exp(40), whose product a float64 can hold


def softplus_sum(z: Tensor) -> Tensor:
    """The plain form, for one point."""
    return softplus(z, 1, LINEAR_FROM).sum()


def softplus_sums(z: Tensor) -> Tensor:
    """`softplus_sum` for the points along the last dimension."""
    z = z.reshape(-1, z.shape[-1])
    if z.dtype != torch.float64:
        return softplus(z, 1, LINEAR_FROM).sum(0)
    return _LogOfProducts.apply(z)


class _LogOfProducts(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor) -> Tensor:
        factors = (z - LINEAR_FROM).relu_()
        excess = factors.sum(0)
        torch.clamp(z, max=LINEAR_FROM, out=factors).exp_().add_(1)
        ctx.save_for_backward(factors)
        whole = len(z) - len(z) % _BLOCK
        products = factors[:whole].reshape(_BLOCK, -1, z.shape[1]).prod(0)
        return excess + products.log_().sum(0) + factors[whole:].prod(0).log_()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:  # type: ignore[override]
        return torch.addcdiv(grad, grad, ctx.saved_tensors[0], value=-1)
