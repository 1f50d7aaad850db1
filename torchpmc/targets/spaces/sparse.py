"""Priors scored from the unconstrained point, without passing through their own space.

Beta(0.01, 0.01) has a third of its mass where p rounds to 1, and Gamma(0.001, 0.001) half of its
mass where x rounds to 0. Their densities in u = logit p and u = log x have no such trouble.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Gamma, MixtureSameFamily, TransformedDistribution, transforms
from torch.nn.functional import logsigmoid, pad

from ...core.densities import WRAPPERS, is_stock, log_density, mixed, through_wrapper, unwrapped
from ...core.special import log_dirichlet_density_of_logs, log_gamma_density_of_log
from .large_shapes import accurate, log_beta_density_of_logit
from .validity import compact


def has_free_form(prior: Any) -> bool:
    """Whether `free_log_prob` knows this prior. It depends on classes alone, not on numbers."""
    inner = unwrapped(prior)
    if type(inner).log_prob is MixtureSameFamily.log_prob:
        parts = unwrapped(inner.component_distribution)
        return has_free_form(parts) and not (_family(parts) in _MOVING_SUPPORTS or is_moved(parts))
    return _formula(inner) is not None


def is_moved(prior: Any) -> bool:
    """Whether it shifts or scales a prior that has a free form, whose coordinates it then keeps."""
    if _family(prior) != TransformedDistribution.__name__:
        return False
    steps = prior.transforms
    return (
        any(isinstance(step, transforms.AffineTransform) for step in steps)
        and all(
            step.bijective and step.domain.event_dim == step.codomain.event_dim for step in steps
        )
        and has_free_form(prior.base_dist)
    )


def free_log_prob(prior: Any, free: Tensor) -> Tensor:
    """log p(T(u)) + log |det T'(u)| by batch entry, for T = `bijection(prior_support(prior))`.

    `free` is u, in the shape that T takes. Masked entries give 0, without their Jacobian.
    Parameters are not validated. Runs under `torch.vmap`.
    """
    if type(prior).__name__ in WRAPPERS:
        return through_wrapper(prior, lambda base: free_log_prob(base, free))
    if isinstance(prior, MixtureSameFamily):
        padded = free.unsqueeze(-1 - len(prior.event_shape))
        return mixed(prior, free_log_prob(prior.component_distribution, padded))
    formula = _formula(prior)
    assert formula is not None
    return formula(prior, free)


def free_draws(prior: Any, count: int) -> Tensor | None:
    """Draws of u for the families made of gamma variates, whose own draws round to a bound."""
    inner, shape = unwrapped(prior), (count, *prior.batch_shape, *prior.event_shape)
    formula = _formula(inner)

    def log_gamma(concentration: Tensor) -> Tensor:
        # G(a) = G(a + 1) U^(1/a) (Marsaglia and Tsang 2000)
        a = concentration.expand(shape)
        boosted = Gamma(a + 1, 1.0, validate_args=False).sample()
        return boosted.log() - torch.empty_like(boosted).exponential_() / a

    if formula is _moved:
        base = inner.base_dist
        return free_draws(base.expand(shape[1 : len(shape) - len(base.event_shape)]), count)
    if formula is _beta:
        return log_gamma(inner.concentration1) - log_gamma(inner.concentration0)
    if formula in (_gamma, _inverse_gamma):
        u = log_gamma(inner.concentration) - inner.rate.log()
        return u if formula is _gamma else -u
    if formula is _dirichlet:
        logs = log_gamma(inner.concentration)
        later = logs.flip(-1).logcumsumexp(-1).flip(-1)[..., 1:]
        return logs[..., :-1] - later + _stick_offsets(later)
    return None


def _stick_offsets(u: Tensor) -> Tensor:
    return torch.arange(u.shape[-1], 0, -1, dtype=u.dtype, device=u.device).log()


def _beta(prior: Any, u: Tensor) -> Tensor:
    return log_beta_density_of_logit(
        u, compact(prior.concentration1), compact(prior.concentration0)
    )


def _kumaraswamy(prior: Any, u: Tensor) -> Tensor:
    a, b = prior.concentration1, prior.concentration0
    # Beyond u = 40, log(1 - p^a) is log a - u to double precision.
    near = u.clamp(max=40.0)
    log_rest = (-(a * logsigmoid(near)).expm1()).log() - (u - near)
    return (a * b).log() + a * logsigmoid(u) + (b - 1) * log_rest + logsigmoid(-u)


def _dirichlet(prior: Any, u: Tensor) -> Tensor:
    """Stick breaking has the Jacobian Π p_k, which cancels the -1 in each exponent."""
    u = u - _stick_offsets(u)
    log_p = pad(logsigmoid(u), [0, 1]) + pad(logsigmoid(-u).cumsum(-1), [1, 0])
    return log_dirichlet_density_of_logs(log_p, compact(prior.concentration, 1))


def _gamma(prior: Any, u: Tensor) -> Tensor:
    return log_gamma_density_of_log(u, compact(prior.concentration), compact(prior.rate))


def _inverse_gamma(prior: Any, u: Tensor) -> Tensor:
    return _gamma(prior, -u)


def _weibull(prior: Any, u: Tensor) -> Tensor:
    scaled = prior.concentration * (u - prior.scale.log())
    return prior.concentration.log() + scaled - scaled.exp()


def _pareto(prior: Any, u: Tensor) -> Tensor:
    scaled = u - prior.scale.log()
    return prior.alpha.log() + logsigmoid(scaled) + prior.alpha * logsigmoid(-scaled)


def _fisher_snedecor(prior: Any, u: Tensor) -> Tensor:
    a, b = prior.df1 / 2, prior.df2 / 2
    return log_beta_density_of_logit(u + (a / b).log(), a, b)


def _moved(prior: Any, u: Tensor) -> Tensor:
    """The Jacobians of its transforms cancel those in T."""
    return through_wrapper(prior, lambda base: free_log_prob(base, u))


def _base(prior: Any, u: Tensor) -> Tensor:
    """A distribution that is itself defined through T."""
    return log_density(accurate(prior.base_dist), u)


_FORMULAS: dict[str, Callable[[Any, Tensor], Tensor]] = {
    "Beta": _beta,
    "AffineBeta": _beta,
    "Kumaraswamy": _kumaraswamy,
    "Dirichlet": _dirichlet,
    "Gamma": _gamma,
    "Chi2": _gamma,
    "InverseGamma": _inverse_gamma,
    "Weibull": _weibull,
    "Pareto": _pareto,
    "FisherSnedecor": _fisher_snedecor,
    "LogNormal": _base,
    "LogisticNormal": _base,
    "RelaxedBernoulli": _base,
}
_MOVING_SUPPORTS = ("AffineBeta", "Pareto")  # each component of a mixture has its own T


def _family(prior: Any) -> str | None:
    """The class name, unless it is a user's class, which may have changed the density."""
    return type(prior).__name__ if is_stock(type(prior)) else None


def _formula(prior: Any) -> Callable[[Any, Tensor], Tensor] | None:
    family = _family(prior)
    if is_moved(prior):
        return _moved
    if family == TransformedDistribution.__name__:
        kinds = [type(transform) for transform in prior.transforms]
        return (
            _base if kinds in ([transforms.ExpTransform], [transforms.SigmoidTransform]) else None
        )
    return _FORMULAS.get(family or "")
