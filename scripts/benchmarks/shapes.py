"""Hierarchical models whose effects are far from normal. Each gives its target and exact log Z."""

from __future__ import annotations

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import special, stats
from torch import Tensor

import torchpmc as pmc

from .black_boxes import midpoints

Problem = tuple[pmc.PyroTarget, float]


def _half_cauchy_of_log(logs: np.ndarray) -> np.ndarray:
    return stats.halfcauchy.logpdf(np.exp(logs)) + logs


def lasso() -> Problem:
    """Forty means with a kink at zero."""
    y = 1.6 * stats.norm.ppf(midpoints(0, 1, 40))

    def model(y: Tensor) -> None:
        tau = pyro.sample("tau", dist.HalfCauchy(1.0))
        with pyro.plate("groups", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("mean", dist.Laplace(0.0, tau)), 1.0), obs=y)

    logs = midpoints(-10, 3, 260)
    rate = np.exp(-logs)[:, None]
    halves = [side * rate * y + special.log_ndtr(-side * y - rate) for side in (1, -1)]
    fit = (np.logaddexp(*halves) + rate**2 / 2 + np.log(rate / 2)).sum(1)
    return pmc.PyroTarget(model, torch.tensor(y)), special.logsumexp(
        fit + _half_cauchy_of_log(logs), b=0.05
    )


def shifted_times() -> Problem:
    """Each person's shift is skewed against the wall of their quickest time."""
    generator = np.random.default_rng(0)
    shifts = np.exp(-1.2 + 0.2 * generator.normal(size=(20, 1)))
    times = shifts + np.exp(-1 + 0.6 * generator.normal(size=(20, 30)))

    def model(times: Tensor) -> None:
        mu, sigma = (
            pyro.sample("mu", dist.Normal(-1.0, 1.0)),
            pyro.sample("sigma", dist.HalfNormal(1.0)),
        )
        centre = pyro.sample("centre", dist.Normal(-1.0, 1.0))
        spread = pyro.sample("spread", dist.HalfNormal(0.5))
        with pyro.plate("people", 20, dim=-2):
            moved = dist.transforms.AffineTransform(
                pyro.sample("shift", dist.LogNormal(centre, spread)), 1.0
            )
            with pyro.plate("trials", 30, dim=-1):
                law = dist.TransformedDistribution(dist.LogNormal(mu, sigma), moved)
                pyro.sample("times", law, obs=times)

    return pmc.PyroTarget(model, torch.tensor(times)), 36.098  # by nested quadrature


def horseshoe_means() -> Problem:
    """A local scale and its coefficient make a thin, bent ridge."""
    y = np.r_[6, -4, 3, np.random.default_rng(0).normal(size=20)[3:]]

    def model(y: Tensor) -> None:
        tau = pyro.sample("tau", dist.HalfCauchy(1.0))
        with pyro.plate("rows", len(y)):
            local, z = (
                pyro.sample("local", dist.HalfCauchy(1.0)),
                pyro.sample("z", dist.Normal(0.0, 1.0)),
            )
            pyro.sample("y", dist.Normal(tau * local * z, 1.0), obs=y)

    outer, inner = midpoints(-10, 5, 150), midpoints(-14, 18, 320)
    each = stats.norm.logpdf(y[:, None, None], 0, np.hypot(1, np.exp(outer[:, None] + inner)))
    fit = special.logsumexp(each + _half_cauchy_of_log(inner), -1, b=0.1).sum(0)
    return pmc.PyroTarget(model, torch.tensor(y)), special.logsumexp(
        fit + _half_cauchy_of_log(outer), b=0.1
    )


PROBLEMS = {each.__name__: each for each in (lasso, shifted_times, horseshoe_means)}
