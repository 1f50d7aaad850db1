"""Log densities of common families in fewer passes over memory than their own `log_prob`.

A plate expands every parameter to the size of the data, so `log_prob` takes the logarithm of one
scale thousands of times. Everything here equals `log_prob` up to rounding.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from pyro.distributions import DiscreteHMM
from torch import Tensor, distributions
from torch.nn.functional import softplus

from ....core import densities
from ....core.copies import altered
from ....core.internals import given_as_logits
from ...spaces.large_shapes import LINEAR_FROM
from ...spaces.shapes import full_shape
from ...spaces.validity import compact

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
_CATEGORICALS = ("torch.distributions.categorical", "pyro.distributions.torch")

_FOLDED = (distributions.HalfNormal.log_prob, distributions.HalfCauchy.log_prob)

# Their formulas broadcast their parameters, so they can be given unexpanded ones.
_ELEMENTWISE = {
    family.log_prob
    for family in (
        distributions.Bernoulli,
        distributions.Binomial,
        distributions.Cauchy,
        distributions.Exponential,
        distributions.Gamma,
        distributions.Laplace,
        distributions.NegativeBinomial,
        distributions.StudentT,
    )
}


def log_prob(fn: Any, value: Tensor) -> Tensor:
    """`fn.log_prob(value)`, in a shape that broadcasts to it."""
    method = type(fn).log_prob
    if method is distributions.Normal.log_prob:
        scale = compact(fn.scale)
        standard = (value - compact(fn.loc)) / (math.sqrt(2) * scale)
        return -(scale.log() + _HALF_LOG_2PI) - standard.square()
    if method in _FOLDED:  # the support is checked elsewhere
        return log_prob(fn.base_dist, value) + math.log(2)
    if isinstance(fn, distributions.Categorical) and type(fn).__module__ in _CATEGORICALS:
        return distributions.Categorical.log_prob(_unexpanded(fn, 1), value)
    is_mixture = method is distributions.MixtureSameFamily.log_prob
    if is_mixture and not fn.event_shape and is_stock(fn.component_distribution):
        components = log_prob(fn.component_distribution, value.unsqueeze(-1))
        weights = _unexpanded(fn.mixture_distribution, 1).logits.log_softmax(-1)
        return log_sum_exp(components + weights, -1)
    if method is DiscreteHMM.log_prob:
        return _hidden_markov(fn, value)
    if method in _ELEMENTWISE:
        return _unexpanded(fn).log_prob(value)
    return fn.log_prob(value)


def total_log_prob(fn: Any, value: Tensor) -> Tensor:
    """`fn.log_prob(value).sum()`."""
    method = type(fn).log_prob
    if method is distributions.Independent.log_prob:
        return total_log_prob(fn.base_dist, value)
    shape = full_shape(fn, value)
    if method in _FOLDED:
        return total_log_prob(fn.base_dist, value) + shape.numel() * math.log(2)
    if method is distributions.Normal.log_prob:
        scale, residuals = compact(fn.scale), value - compact(fn.loc)
        constant = _total(scale.log(), shape) + shape.numel() * _HALF_LOG_2PI
        # Dividing after the sum saves a pass, but float32 could not hold the square of every unit.
        if scale.numel() == 1 < residuals.numel() and residuals.dtype == torch.float64:
            precision = -0.5 / scale.reshape(()).square()
            return _total(residuals.square(), shape) * precision - constant
        return -0.5 * _total((residuals / scale).square(), shape) - constant
    if method is distributions.Bernoulli.log_prob and given_as_logits(fn):
        return -_total(softplus((1 - 2 * value) * fn.logits, 1, LINEAR_FROM), shape)
    terms = log_prob(fn, value)
    return _total(terms, shape) if is_stock(fn) else terms.sum()


def is_stock(fn: Any) -> bool:
    """Whether `log_prob` is torch's or Pyro's own. A user's may return any shape, such as a sum."""
    return densities.is_stock(type(fn).log_prob)


def log_sum_exp(table: Tensor, dim: int) -> Tensor:
    """`torch.logsumexp`, which is slow along a dimension of two."""
    return torch.logaddexp(*table.unbind(dim)) if table.shape[dim] == 2 else table.logsumexp(dim)


def _hidden_markov(fn: DiscreteHMM, value: Tensor) -> Tensor:
    """The forward algorithm, multiplying steps in pairs. Pyro's own cannot run under vmap."""
    emissions = fn.observation_dist.log_prob(value.unsqueeze(-1 - fn.observation_dist.event_dim))
    steps = fn.transition_logits + emissions.unsqueeze(-2)  # [..., time, from, to]
    while (count := steps.shape[-3]) > 1:
        even, odd = steps[..., : count - 1 : 2, :, :], steps[..., 1::2, :, :]
        pairs = log_sum_exp(even.unsqueeze(-1) + odd.unsqueeze(-3), -2)
        steps = torch.cat([pairs, steps[..., count - count % 2 :, :, :]], -3)
    return (fn.initial_logits + steps.squeeze(-3).logsumexp(-1)).logsumexp(-1)


def _unexpanded(fn: Any, event_dim: int = 0) -> Any:
    tensors = {name: part for name, part in vars(fn).items() if isinstance(part, Tensor)}
    return altered(fn, **{name: compact(part, event_dim) for name, part in tensors.items()})


def _total(terms: Tensor, shape: torch.Size) -> Tensor:
    """The sum of `terms` once broadcast to `shape`."""
    if terms.numel() == shape.numel():
        return terms.sum()
    return terms.sum() * (shape.numel() // terms.numel()) if shape.numel() else terms.new_zeros(())
