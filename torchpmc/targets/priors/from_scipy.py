"""Frozen `scipy.stats` distributions as torch's. SciPy itself is never imported here."""

from __future__ import annotations

import math
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution, constraints

from ...core.errors import PMCError
from ...core.internals import construct
from ...core.randomness import host_generator
from ...core.special import log_student_density

_LEVELS = (0.01, 0.25, 0.5, 0.75, 0.99)  # the quantiles that identify a distribution
_STEP = 1e-5  # of a central difference, about the cube root of the rounding error


def from_scipy(law: Any, role: str) -> Distribution | None:
    """The same distribution for torch, or None if `law` is not one of SciPy's."""
    if not any(kind.__module__.startswith("scipy.stats") for kind in type(law).__mro__):
        return None
    if hasattr(law, "numargs") and not law.numargs and not _is_stock(law):
        law = law.freeze()  # a histogram, or the user's own class without parameters
    kind = type(law).__name__
    if kind.endswith("_gen"):
        name = kind.removesuffix("_gen")
        raise PMCError(f"Give {role} its parameters, as in scipy.stats.{name}(...).")
    try:
        if hasattr(law, "ppf") or hasattr(law, "icdf"):
            general = ScipyDistribution(law, role)
            return _univariate(law) or general
        if (multivariate := _multivariate(law)) is not None:
            return multivariate
    except PMCError:
        raise
    except (ValueError, TypeError, RuntimeError) as error:
        raise PMCError(f"The parameters of {role} cannot be used: {error}") from error
    raise PMCError(
        f"SciPy's {kind.removesuffix('_frozen')} cannot be {role}. Of the multivariate ones,"
        " multivariate_normal, multivariate_t, dirichlet and wishart can; otherwise use a"
        " distribution from torch or Pyro, or Posterior.from_unit_cube."
    )


class ScipyDistribution(Distribution):
    """Any univariate distribution of SciPy's, with its slope from central differences."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012

    def __init__(self, law: Any, role: str) -> None:
        self._law = law
        quantile = law.ppf if hasattr(law, "ppf") else law.icdf
        with np.errstate(all="ignore"):
            quantiles = np.array([quantile(level) for level in _LEVELS], dtype=np.float64)
        if np.isnan(quantiles).any():
            raise PMCError(
                f"The parameters of {role} are not valid. Note that SciPy's `scale` must be"
                " positive, and that uniform(loc, scale) runs from loc to loc + scale."
            )
        # A fingerprint reads these digits and skips the namespace, whose last bits vary by machine.
        self._identity = [f"{number:.11g}" for number in quantiles.flat]
        self._is_discrete = hasattr(getattr(law, "dist", None), "pmf") or any(
            kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__
        )
        median, spread = _tensors(quantiles[2], quantiles[3] - quantiles[1])
        self._bulk = SimpleNamespace(median=median, spread=spread)
        self._low, self._high = _tensors(*law.support())
        bounded = [end.isfinite().unique().tolist() for end in (self._low, self._high)]
        if len(bounded[0]) > 1 or len(bounded[1]) > 1:
            raise PMCError(f"Only some entries of {role} are bounded. Make them separate priors.")
        self._bounded = bounded[0][0], bounded[1][0]
        super().__init__(torch.Size(quantiles.shape[1:]), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        if self._is_discrete:
            return constraints.integer_interval(self._low, self._high)
        if all(self._bounded):
            return constraints.interval(self._low, self._high)
        if self._bounded[0]:
            return constraints.greater_than(self._low)
        return constraints.less_than(self._high) if self._bounded[1] else constraints.real

    def shifted_form(self) -> Distribution | None:
        """Torch's form of a Gamma, a Beta or one of their kin that has been moved off zero."""
        name, loc, scale, a = _parameters(self._law)
        if name == "beta":
            return dist.TransformedDistribution(
                dist.Beta(a[0], a[1]), dist.AffineTransform(loc, scale)
            )
        base = _positive(name, scale, a)
        return base and dist.TransformedDistribution(base, dist.AffineTransform(loc, 1.0))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape, generator = (*sample_shape, *self.batch_shape), host_generator()
        if hasattr(self._law, "rvs"):
            draws = self._law.rvs(size=shape, random_state=generator)
        else:
            draws = self._law.sample(tuple(sample_shape), rng=generator)
        return _tensors(draws)[0].to(self._low)

    def log_prob(self, value: Tensor) -> Tensor:
        x = value.detach().double()
        if not (value.requires_grad and torch.is_grad_enabled()):
            return self._log_density(x).to(value)
        room = torch.minimum(x - self._low, self._high - x)
        scale = self._bulk.spread.to(x) + (x - self._bulk.median.to(x)).abs()
        step = _STEP * torch.minimum(scale, room)
        points = torch.stack([x, x + step, x - step])
        here, ahead, behind = self._log_density(points)
        slope = ((ahead - behind) / (points[1] - points[2])).nan_to_num(0.0, 0.0, 0.0)
        return here.to(value) + slope.to(value) * (value - value.detach())

    def _log_density(self, x: Tensor) -> Tensor:
        function = self._law.logpmf if self._is_discrete else self._law.logpdf
        with np.errstate(all="ignore"):
            return _tensors(function(x.cpu().numpy()))[0].to(x)


def _tensors(*arrays: Any) -> list[Tensor]:
    return [torch.from_numpy(np.array(array, dtype=np.float64)) for array in arrays]


def _is_stock(family: Any) -> bool:
    return type(family).__module__.startswith("scipy.") and type(family).__name__.endswith("_gen")


def _parameters(law: Any) -> tuple[str, Any, Any, list[Tensor]]:
    """The name, location, scale and shapes of a continuous family of SciPy's own; else no name."""
    if not _is_stock(getattr(law, "dist", None)) or not hasattr(law.dist, "pdf"):
        return "", None, None, []
    shapes = (law.dist.shapes or "").replace(",", " ").split()
    given = {"loc": 0, "scale": 1} | dict(zip([*shapes, "loc", "scale"], law.args, strict=False))
    given |= law.kwds
    loc, scale, *a = torch.broadcast_tensors(*_tensors(*map(given.get, ["loc", "scale", *shapes])))
    return law.dist.name, loc, scale, a


def _univariate(law: Any) -> Distribution | None:
    """Torch's own form, for the families where it is much faster or safer near a bound."""
    name, loc, scale, a = _parameters(law)
    if not name:
        return None
    unshifted, unscaled = not loc.any(), bool((scale == 1).all())
    if name == "norm":
        return dist.Normal(loc, scale)
    if name == "uniform":
        return dist.Uniform(loc, loc + scale)
    if name == "vonmises":  # SciPy's repeats for ever
        turn = dist.VonMises(loc / scale, a[0])
        stretch = dist.AffineTransform(0.0, scale)
        return turn if unscaled else dist.TransformedDistribution(turn, stretch)
    if name == "beta" and unshifted and unscaled:
        return dist.Beta(a[0], a[1])
    return _positive(name, scale, a) if unshifted else None


def _positive(name: str, scale: Tensor, a: list[Tensor]) -> Distribution | None:
    if name == "gamma":
        return dist.Gamma(a[0], 1 / scale)
    if name == "chi2":
        return dist.Gamma(a[0] / 2, 0.5 / scale)
    if name == "invgamma":
        return dist.InverseGamma(a[0], scale)
    return dist.LogNormal(scale.log(), a[0]) if name == "lognorm" else None


def _multivariate(law: Any) -> Distribution | None:
    name = type(law).__name__.removesuffix("_frozen")
    if name == "multivariate_normal":
        mean, covariance = _tensors(law.mean, law.cov)
        return construct(dist.MultivariateNormal, mean, covariance)
    if name == "multivariate_t":
        return _MultivariateT(law)
    if name == "dirichlet":
        return dist.Dirichlet(_tensors(law.alpha)[0])
    if name == "wishart":
        df, scale = _tensors(law.df, law.scale)
        return construct(dist.Wishart, df, scale)
    return None


class _MultivariateT(Distribution):
    """SciPy's multivariate Student-t, which torch lacks."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(self, law: Any) -> None:
        self._law, self._df = law, float(law.df)
        self._loc, self._shape = _tensors(law.loc, law.shape)
        super().__init__(event_shape=self._loc.shape, validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        draws = self._law.rvs(size=math.prod(sample_shape), random_state=host_generator())
        return _tensors(draws)[0].to(self._loc).reshape(*sample_shape, len(self._loc))

    def log_prob(self, value: Tensor) -> Tensor:
        offsets = value - self._loc
        norms = (offsets @ self._shape.inverse() * offsets).sum(-1)
        height = log_student_density(norms, norms.new_tensor(self._df), len(self._loc))
        return height - self._shape.logdet() / 2
