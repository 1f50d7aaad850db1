"""The common families at huge shapes, where their own `log_prob` is rounding noise.

A negative binomial with a dispersion of 1e17 is a Poisson, and a vague prior has mass there.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import logsigmoid, softplus

from ...core import special
from ...core.copies import altered
from ...core.densities import is_stock
from ...core.internals import given_as_logits
from .shapes import full_shape
from .validity import compact

LINEAR_FROM = 40.0  # beyond it, log(1 + exp(z)) is z to double precision


def accurate(distribution: Any) -> Any:
    """The distribution itself, unless a shape in it may be large: then a copy with our formula.

    Parts are replaced too, which covers zero-inflated, transformed, folded and mixed forms.
    """
    changes: dict[str, Any] = {}
    if (family := _family(distribution)) is not None:
        parameters = family.parameters(distribution)
        if special.may_be_large(*parameters[: family.shapes]):
            changes["log_prob"] = partial(_log_prob, distribution, family.formula, parameters)
    else:
        for name, part in vars(distribution).items():
            if isinstance(part, Distribution) and (twin := accurate(part)) is not part:
                changes[name] = twin
    return altered(distribution, **changes) if changes else distribution


def log_beta_density_of_logit(u: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The log density of u = logit x, for x from Beta(a, b)."""
    log_x, log_rest = logsigmoid(u), logsigmoid(-u)
    if not special.may_be_large(a, b):
        return a * log_x + b * log_rest - (a.lgamma() + b.lgamma() - (a + b).lgamma())
    return special.log_dirichlet_density_of_logs(_pair(log_x, log_rest), _pair(a, b))


def _log_prob(
    distribution: Any, formula: Callable[..., Tensor], parameters: list[Any], value: Tensor
) -> Tensor:
    value = torch.as_tensor(value)
    return formula(value, *parameters).expand(full_shape(distribution, value))


def _pair(first: Tensor, second: Tensor) -> Tensor:
    return torch.stack(torch.broadcast_tensors(first, second), -1)


def _log_multisets(a: Tensor, k: Tensor) -> Tensor:
    """log [Γ(a + k) / Γ(a) k!], which is 0 at k = 0 even if a is."""
    return special.log_rising(a, k).where(k != 0, 0.0) - (k + 1).lgamma()


def _negative_binomial(k: Tensor, count: Tensor, logits: Tensor) -> Tensor:
    return _log_multisets(count, k) + k * logits - (count + k) * softplus(logits, 1, LINEAR_FROM)


def _negative_binomial_by_probs(k: Tensor, count: Tensor, _: Tensor, probs: Tensor) -> Tensor:
    return _log_multisets(count, k) + k.xlogy(probs) + count * (-probs).log1p()


def _gamma_poisson(k: Tensor, concentration: Tensor, rate: Tensor) -> Tensor:
    return _negative_binomial(k, concentration, -rate.log())


def _beta_binomial(k: Tensor, a: Tensor, b: Tensor, n: Tensor) -> Tensor:
    ways = (n + 1).lgamma() - (k + 1).lgamma() - (n - k + 1).lgamma()
    return (
        special.log_rising(a, k)
        + special.log_rising(b, n - k)
        - special.log_rising(a + b, n)
        + ways
    )


def _extended_beta_binomial(k: Tensor, a: Tensor, b: Tensor, n: Tensor) -> Tensor:
    possible = (k >= 0) & (k <= n)
    return _beta_binomial(k.where(possible, 0), a, b, n.clamp(min=0)).where(possible, -torch.inf)


def _dirichlet_multinomial(k: Tensor, alpha: Tensor) -> Tensor:
    return _log_multisets(alpha, k).sum(-1) - _log_multisets(alpha.sum(-1), k.sum(-1))


def _beta(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return special.log_dirichlet_density(_pair(x, 1 - x), _pair(a, b))


def _dirichlet(x: Tensor, alpha: Tensor) -> Tensor:
    # Data may miss the simplex by their rounding, and at small shapes torch's formula decides.
    weight = alpha.clamp(max=special.large_from(alpha)).sum(-1)
    return special.log_dirichlet_density(x, alpha) + weight * (x.sum(-1) - 1)


def _fisher_snedecor(x: Tensor, df1: Tensor, df2: Tensor) -> Tensor:
    return log_beta_density_of_logit(x.log() + (df1 / df2).log(), df1 / 2, df2 / 2) - x.log()


def _student(x: Tensor, df: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
    return special.log_student_density(((x - loc) / scale).square(), df, 1) - scale.log()


def _multivariate_student(x: Tensor, df: Tensor, loc: Tensor, tril: Tensor) -> Tensor:
    white = torch.linalg.solve_triangular(tril, (x - loc)[..., None], upper=False)[..., 0]
    log_volume = tril.diagonal(0, -2, -1).log().sum(-1)
    return special.log_student_density(white.square().sum(-1), df, loc.shape[-1]) - log_volume


class _Family(NamedTuple):
    formula: Callable[..., Tensor]
    parameters: Callable[[Any], list[Tensor]]
    shapes: int = 1
    """How many of the first parameters cost the family's own formula its digits, when large."""


def _read(*names: str) -> Callable[[Any], list[Tensor]]:
    """These attributes, without the repeats that a plate has added."""

    def parameters(distribution: Any) -> list[Tensor]:
        batch_dim = len(distribution.batch_shape)
        parts = [getattr(distribution, name) for name in names]
        return [compact(part, max(0, part.dim() - batch_dim)) for part in parts]

    return parameters


def _count_and_probs(distribution: Any) -> list[Tensor]:
    """Torch rounds a tiny probability up, so its reciprocal counts as a shape."""
    count, probs = _read("total_count", "probs")(distribution)
    return [count, probs.reciprocal(), probs]


_BY_PROBS = _Family(_negative_binomial_by_probs, _count_and_probs, 2)
_TRIALS = _read("concentration1", "concentration0", "total_count")
_FAMILIES = {
    "NegativeBinomial": _Family(_negative_binomial, _read("total_count", "logits")),
    "GammaPoisson": _Family(_gamma_poisson, _read("concentration", "rate")),
    "BetaBinomial": _Family(_beta_binomial, _TRIALS, 2),
    "ExtendedBetaBinomial": _Family(_extended_beta_binomial, _TRIALS, 2),
    "DirichletMultinomial": _Family(_dirichlet_multinomial, _read("concentration")),
    "Gamma": _Family(special.log_gamma_density, _read("concentration", "rate")),
    "Beta": _Family(_beta, _read("concentration1", "concentration0"), 2),
    "Dirichlet": _Family(_dirichlet, _read("concentration")),
    "FisherSnedecor": _Family(_fisher_snedecor, _read("df1", "df2"), 2),
    "StudentT": _Family(_student, _read("df", "loc", "scale")),
    "MultivariateStudentT": _Family(_multivariate_student, _read("df", "loc", "scale_tril")),
}


def _family(distribution: Any) -> _Family | None:
    """By the class that defines `log_prob`, so a user's subclass counts unless it has its own."""
    method = type(distribution).log_prob
    if not is_stock(method) or getattr(distribution, "approx_log_prob_tol", None):
        return None
    name = getattr(method, "__qualname__", "").partition(".")[0]
    if name == "NegativeBinomial" and not given_as_logits(distribution):
        return _BY_PROBS
    return _FAMILIES.get(name)
