"""Differences of log gamma functions that keep their digits, however large the shape.

log Γ(a) is about a log a, so at a = 1e17 its rounding error is in the hundreds. Above a threshold
these functions use Stirling's series, log Γ(a) = (a - ½) log a - a + ½ log 2π + 1 / 12a, and cancel
the large terms on paper. Each side of a `where` gets arguments that are safe for it, so that
gradients hold too. All of it runs under `torch.vmap`.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .internals import varies

# This power of the threshold is 1 / eps². Beyond it, terms in 1 / a change no digit, and their
# gradients would underflow.
_AS_INFINITE = 10


def large_from(shape: Tensor) -> float:
    """Where the series' next term, 1 / 360a³, falls below the rounding of `lgamma`: about 1,000."""
    return torch.finfo(torch.promote_types(shape.dtype, torch.get_default_dtype())).eps ** -0.2


def may_be_large(*shapes: Tensor) -> bool:
    """Whether any entry is large, or could be at another point of a batch."""
    return any(varies(shape) or bool((shape > large_from(shape)).any()) for shape in shapes)


def log_rising(a: Tensor, k: Tensor | float) -> Tensor:
    """log Γ(a + k) - log Γ(a), for k ≥ 0."""
    limit = large_from(a)
    small, large = a.clamp(max=limit), a.clamp(limit, limit**_AS_INFINITE)
    top = large + k
    series = (top - 0.5) * (k / large).log1p() + k * (a.log() - 1 - (12 * large * top).reciprocal())
    return series.where(a > limit, (small + k).lgamma() - small.lgamma())


def gamma_parts(a: Tensor) -> tuple[Tensor, Tensor]:
    """A unit s for a Gamma(a, 1) variate, and a log s - s - log Γ(a).

    The unit is the mean if that is large, and otherwise 1.
    """
    is_large = a > large_from(a)
    unit = a.where(is_large, 1.0)
    series = 0.5 * (unit / (2 * math.pi)).log() - 1 / (12 * unit)
    return unit, series.where(is_large, -1 - a.where(~is_large, 1.0).lgamma())


def log_gamma_density(x: Tensor, a: Tensor, rate: Tensor) -> Tensor:
    """The log density of Gamma(a, rate), from the ratio t of `x` to its unit."""
    unit, height = gamma_parts(a)
    per_unit = rate / unit
    t = x * per_unit
    return (a - 1).xlogy(t) - unit * (t - 1) + (per_unit.log() + height)


def log_gamma_density_of_log(u: Tensor, a: Tensor, rate: Tensor) -> Tensor:
    """The log density of u = log x, for x from Gamma(a, rate)."""
    if not may_be_large(a):
        log_t = u + rate.log()
        return a * log_t - log_t.exp() - a.lgamma()
    unit, height = gamma_parts(a)
    log_t = u + (rate / unit).log()
    return a * log_t - unit * log_t.expm1() + height


def log_dirichlet_density(x: Tensor, alpha: Tensor) -> Tensor:
    """Π Gamma(x_k; α_k, A) / Gamma(1; A, A) with A = Σ α_k, which no rounding of Σ x_k upsets."""
    total = alpha.sum(-1)
    return log_gamma_density(x, alpha, total[..., None]).sum(-1) - _log_gamma_at_mean(total)


def log_dirichlet_density_of_logs(log_x: Tensor, alpha: Tensor) -> Tensor:
    """log(Π x_k · Dirichlet(x; α))."""
    total = alpha.sum(-1)
    if not may_be_large(alpha):
        return (alpha * log_x).sum(-1) + (total.lgamma() - alpha.lgamma().sum(-1))
    terms = log_gamma_density_of_log(log_x, alpha, total[..., None])
    return terms.sum(-1) - _log_gamma_at_mean(total)


def log_student_density(square: Tensor, df: Tensor, dim: int) -> Tensor:
    """The log density of a standard Student-t in `dim` dimensions, at this squared radius."""
    df = df.clamp(max=large_from(df) ** _AS_INFINITE)
    height = log_rising(df / 2, dim / 2) - dim / 2 * (math.pi * df).log()
    return height - (df + dim) / 2 * (square / df).log1p()


def _log_gamma_at_mean(a: Tensor) -> Tensor:
    """log Gamma(1; a, a)."""
    small = a.where(a <= large_from(a), 1.0)
    return small * small.log() + (1 - small) + gamma_parts(a)[1]
