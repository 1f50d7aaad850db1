"""Pyro models with a Python loop or a branch, written the plain way, beside a regression."""

from __future__ import annotations

import statistics

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import torchpmc as pmc

from .accuracy import timed_sample
from .report import isolated, print_table

LENGTH = 200


def regression(y):
    a, b = pyro.sample("a", dist.Normal(0.0, 1.0)), pyro.sample("b", dist.Normal(0.0, 1.0))
    sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
    pyro.sample("y", dist.Normal(a + b * y[:-1], sigma).to_event(1), obs=y[1:])


def garch(y):
    mu, omega = pyro.sample("mu", dist.Normal(0.0, 1.0)), pyro.sample("omega", dist.HalfNormal(1.0))
    a = pyro.sample("a", dist.Uniform(0.0, 1.0))
    b = pyro.sample("b", dist.Uniform(0.0, 1 - a))
    variances = [torch.tensor(1.0)]
    for t in range(1, len(y)):
        variances.append(omega + a * (y[t - 1] - mu) ** 2 + b * variances[-1])
    pyro.sample("y", dist.Normal(mu, torch.stack(variances).sqrt()).to_event(1), obs=y)


def arma(y):
    mu, sigma = pyro.sample("mu", dist.Normal(0.0, 1.0)), pyro.sample("sigma", dist.HalfNormal(1.0))
    phi, theta = (pyro.sample(name, dist.Uniform(-1.0, 1.0)) for name in ("phi", "theta"))
    means = [mu]
    for t in range(1, len(y)):
        means.append(mu + phi * y[t - 1] + theta * (y[t - 1] - means[-1]))
    pyro.sample("y", dist.Normal(torch.stack(means), sigma).to_event(1), obs=y)


def hidden_markov(y):
    low, gap = pyro.sample("low", dist.Normal(-1.0, 0.5)), pyro.sample("gap", dist.Gamma(8.0, 4.0))
    stay, sigma = (
        pyro.sample("stay", dist.Beta(8.0, 2.0)),
        pyro.sample("sigma", dist.HalfNormal(1.0)),
    )
    moves = torch.stack([stay, 1 - stay, 1 - stay, stay]).reshape(2, 2).log()
    emissions, forward = (
        dist.Normal(torch.stack([low, low + gap]), sigma),
        torch.full((2,), 0.5).log(),
    )
    for value in y:
        forward = (forward[:, None] + moves).logsumexp(0) + emissions.log_prob(value)
    pyro.factor("y", forward.logsumexp(0))


def logistic_growth(y):
    rate, top = (
        pyro.sample("rate", dist.LogNormal(0.0, 0.5)),
        pyro.sample("top", dist.LogNormal(1.0, 0.5)),
    )
    sigma, sizes = pyro.sample("sigma", dist.HalfNormal(1.0)), [torch.tensor(0.1)]
    for _ in range(len(y) - 1):
        sizes.append(sizes[-1] + 0.05 * rate * sizes[-1] * (1 - sizes[-1] / top))
    curve = 3 / (1 + 29 * torch.exp(-0.05 * torch.arange(len(y))))
    pyro.sample("y", dist.Normal(torch.stack(sizes), sigma).to_event(1), obs=curve + 0.2 * y)


def branch(y):
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    scale = 1.0 if x > 0 else 1.1
    pyro.sample("y", dist.Normal(x, scale).expand([10]).to_event(1), obs=y[:10])


MODELS = (regression, garch, arma, hidden_markov, logistic_growth, branch)


def _timed(model, seed: int) -> tuple[float, bool]:
    noise = np.random.default_rng(0).normal(size=LENGTH + 1)
    y = torch.from_numpy(noise[1:] + 0.6 * noise[:-1])
    result, seconds = timed_sample(pmc.PyroTarget(model, y), seed)
    return seconds, result.reliable


def loops_and_branches(seeds: range = range(3)) -> None:
    medians: list[float] = []

    def row(model) -> dict[str, str]:
        times, reliable = zip(*(isolated(_timed, model, seed) for seed in seeds), strict=True)
        medians.append(statistics.median(times))
        return {
            "Model": model.__name__,
            "Seconds": f"{medians[-1]:.2f}",
            "Ratio": f"{medians[-1] / medians[0]:.1f}",
            "Reliable": f"{sum(reliable)}/{len(seeds)}",
        }

    print_table(map(row, MODELS))
