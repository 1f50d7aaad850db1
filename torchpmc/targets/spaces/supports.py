"""Bijections from unconstrained coordinates onto supports."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, VonMises, biject_to, constraints
from torch.distributions.transforms import ComposeTransform, ExpTransform, IndependentTransform


class _LowerCholesky(Transform):
    """Fills a lower triangle row by row, with the exponential on the diagonal."""

    domain = constraints.real_vector
    codomain = constraints.lower_cholesky
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        steps = torch.arange(self.forward_shape(x.shape)[-1], device=x.device)
        square = x[..., (steps * (steps + 1) // 2)[:, None] + steps]
        return square.tril(-1) + square.diagonal(0, -2, -1).exp().diag_embed()

    def _inverse(self, y: Tensor) -> Tensor:
        rows, columns = torch.tril_indices(y.shape[-1], y.shape[-1], device=y.device)
        return (y.tril(-1) + y.diagonal(0, -2, -1).log().diag_embed())[..., rows, columns]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return y.diagonal(0, -2, -1).log().sum(-1)

    def forward_shape(self, shape: Any) -> tuple[int, ...]:
        size = math.isqrt(2 * shape[-1])
        return (*shape[:-1], size, size)

    def inverse_shape(self, shape: Any) -> tuple[int, ...]:
        return (*shape[:-2], shape[-1] * (shape[-1] + 1) // 2)


class _OuterProduct(Transform):
    """L -> L Lᵀ, with the Jacobian taken on the lower triangles."""

    domain = constraints.lower_cholesky
    codomain = constraints.positive_definite
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        return x @ x.mT

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.linalg.cholesky(y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        size = x.shape[-1]
        powers = torch.arange(size, 0, -1, device=x.device)
        return size * math.log(2) + (powers * x.diagonal(0, -2, -1).log()).sum(-1)


def innermost(support: Any) -> Any:
    """The constraint under any wrappers that only regroup dimensions."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def bijection(support: Any) -> Transform:
    """`biject_to`, extended to covariance matrices and their factors.

    Raises NotImplementedError for a support that has none.
    """
    if isinstance(support, constraints.independent):
        inner = bijection(support.base_constraint)
        return IndependentTransform(inner, support.reinterpreted_batch_ndims)
    if hasattr(support, "base_constraint"):  # a mixture's
        return bijection(support.base_constraint)
    if support in (constraints.positive, constraints.nonnegative):
        return ExpTransform()  # what biject_to gives, without a shift by zero
    if isinstance(support, type(constraints.lower_cholesky)):
        return _LowerCholesky()
    if support in (constraints.positive_definite, constraints.positive_semidefinite):
        return ComposeTransform([_LowerCholesky(), _OuterProduct()])
    return biject_to(support)


def unwrapped(distribution: Any) -> Any:
    """The distribution under any wrappers that only mask, expand or regroup it."""
    while type(distribution).__name__ in _WRAPPERS:
        distribution = distribution.base_dist
    return distribution


_WRAPPERS = ("Independent", "MaskedDistribution", "ExpandedDistribution")


def prior_support(prior: Distribution) -> Any:
    """The set over which a prior integrates to one."""
    if isinstance(unwrapped(prior), VonMises):  # declared on the reals, where it repeats for ever
        return constraints.interval(-math.pi, math.pi)
    return prior.support


def is_flat(prior: Distribution) -> bool:
    """Whether a prior is Pyro's `ImproperUniform`, or has had its whole density masked out."""
    layer: Any = prior
    while type(layer).__name__ in _WRAPPERS:
        if getattr(layer, "_mask", None) is False:
            return True
        layer = layer.base_dist
    return type(layer).__name__ == "ImproperUniform"
