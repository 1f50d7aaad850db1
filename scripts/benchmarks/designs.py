"""Synthetic hierarchical models of the usual designs. The normal ones have exact answers."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import torchpmc as pmc

NOISE = 0.7


class Design(NamedTuple):
    target: pmc.PyroTarget
    exact: Callable[[], tuple[float, float]] | None = None  # log Z and the mean of log scale[0]


def effects(
    name: str, scale: Tensor, size: int, centred: bool, mean: Tensor | float = 0.0
) -> Tensor:
    with pyro.plate(f"{name}_plate", size):
        if centred:
            return pyro.sample(name, dist.Normal(mean, scale))
        return mean + scale * pyro.sample(name, dist.Normal(0.0, 1.0))


def scales(count: int) -> Tensor:
    return pyro.sample("scale", dist.HalfNormal(1.0).expand([count]).to_event(1))


def observe(link: str, mean: Tensor, y: Tensor) -> None:
    with pyro.plate("rows", len(y)):
        if link == "normal":
            pyro.sample("y", dist.Normal(mean, NOISE), obs=y)
        else:
            law = dist.Poisson(mean.exp()) if link == "poisson" else dist.Bernoulli(logits=mean)
            pyro.sample("y", law, obs=y)


def simulated(link: str, mean: np.ndarray, generator: np.random.Generator) -> Tensor:
    if link == "normal":
        return torch.tensor(generator.normal(mean, NOISE))
    if link == "poisson":
        return torch.tensor(generator.poisson(np.exp(mean)).astype(float))
    return torch.tensor((generator.logistic(size=len(mean)) < mean).astype(float))


def by_quadrature(y: Tensor, designs: list[np.ndarray]) -> tuple[float, float]:
    """For y = intercept + Σ_k scale_k Z_k u_k + noise, with the effects u integrated out."""
    whole = torch.tensor(np.concatenate([np.ones((len(y), 1)), *designs], 1))
    gram, moment = whole.T @ whole / NOISE**2, whole.T @ y / NOISE**2
    sizes = torch.tensor([1, *(design.shape[1] for design in designs)])
    line = torch.linspace(-9, 1.6, 107, dtype=torch.float64)
    grid = torch.cartesian_prod(*[line] * len(designs)).view(-1, len(designs))
    logs = []
    for chunk in grid.split(200):
        sds = torch.nn.functional.pad(chunk.exp(), (1, 0), value=2.0).repeat_interleave(sizes, 1)
        root = torch.linalg.cholesky(gram * sds[:, None] * sds[..., None] + torch.eye(len(gram)))
        white = torch.linalg.solve_triangular(root, (moment * sds)[..., None], upper=False)
        fit = white.square().sum((1, 2)) / 2 - root.diagonal(0, 1, 2).log().sum(1)
        logs.append(fit + (dist.HalfNormal(1.0).log_prob(chunk.exp()) + chunk).sum(1))
    total = torch.cat(logs) + dist.Normal(0.0, NOISE).log_prob(y).sum()
    log_evidence = float(total.logsumexp(0)) + len(designs) * math.log(line[1] - line[0])
    return log_evidence, float(total.softmax(0) @ grid[:, 0])


def _two_factors(first: np.ndarray, second: np.ndarray, centred: bool, link: str) -> Design:
    generator, sizes = np.random.default_rng(0), (int(first.max()) + 1, int(second.max()) + 1)
    mean = generator.normal(0.5, 0.6, sizes[0])[first] + generator.normal(0, 0.3, sizes[1])[second]
    y = simulated(link, mean, generator)

    def model(first, second, y):
        intercept, scale = pyro.sample("intercept", dist.Normal(0.0, 2.0)), scales(2)
        a = effects("a", scale[0], sizes[0], centred, intercept)
        observe(link, a[first] + effects("b", scale[1], sizes[1], centred)[second], y)

    exact = partial(by_quadrature, y, [np.eye(sizes[0])[first], np.eye(sizes[1])[second]])
    target = pmc.PyroTarget(model, torch.tensor(first), torch.tensor(second), y)
    return Design(target, exact if link == "normal" else None)


def crossed(
    centred: bool = False, link: str = "normal", subjects: int = 30, items: int = 16
) -> Design:
    rows = np.arange(subjects * items)
    return _two_factors(rows // items, rows % items, centred, link)


def nested(centred: bool = True, link: str = "normal", districts: int = 15) -> Design:
    school = np.arange(districts * 4 * 3) // 3
    return _two_factors(school // 4, school, centred, link)


def random_walk(centred: bool = True, link: str = "normal", length: int = 100) -> Design:
    generator = np.random.default_rng(0)
    y = simulated(link, 1 + generator.normal(0, 0.15, length).cumsum(), generator)

    def model(y):
        intercept, scale = pyro.sample("intercept", dist.Normal(0.0, 2.0)), scales(1)
        if centred:
            walk = pyro.sample(
                "walk", dist.Normal(0.0, 1.0).expand([length]).to_event(1).mask(False)
            )
            steps = walk.diff(prepend=torch.zeros(1))
            pyro.sample("steps", dist.Normal(0.0, scale).expand([length]).to_event(1), obs=steps)
        else:
            walk = effects("steps", scale[0], length, False).cumsum(-1)
        observe(link, intercept + walk, y)

    exact = partial(by_quadrature, y, [np.tri(length)])
    return Design(pmc.PyroTarget(model, y), exact if link == "normal" else None)


def correlated_slopes(centred: bool = False, link: str = "normal", groups: int = 40) -> Design:
    generator, group = np.random.default_rng(0), np.arange(groups * 8) // 8
    x = generator.normal(size=len(group))
    truth = generator.multivariate_normal([1, 0.5], [[0.5, 0.15], [0.15, 0.2]], groups)[group]
    y = simulated(link, truth[:, 0] + truth[:, 1] * x, generator)

    def model(group, x, y):
        mean = pyro.sample("mean", dist.Normal(0.0, 2.0).expand([2]).to_event(1))
        tril = scales(2)[:, None] * pyro.sample("correlation", dist.LKJCholesky(2, 2.0))
        with pyro.plate("groups", groups):
            if centred:
                pairs = pyro.sample("pairs", dist.MultivariateNormal(mean, scale_tril=tril))
            else:
                z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
                pairs = mean + z @ tril.T
        observe(link, pairs[group, 0] + pairs[group, 1] * x, y)

    return Design(pmc.PyroTarget(model, torch.tensor(group), torch.tensor(x), y))


def basis_gp(link: str = "poisson", size: int = 40) -> Design:
    """A Gaussian process in the sine basis of Solin and Särkkä (2020)."""
    x = np.linspace(-1, 1, 200)
    y = simulated(link, 1 + np.sin(5 * x), np.random.default_rng(0))
    frequencies = torch.arange(1.0, size + 1).double() * math.pi / 3
    basis = (torch.tensor(x + 1.5)[:, None] * frequencies).sin() / math.sqrt(1.5)

    def model(basis, y):
        length = pyro.sample("length", dist.LogNormal(-1.0, 0.5))
        sds = scales(1) * (2.5 * length).sqrt() * (-((length * frequencies) ** 2) / 4).exp()
        intercept = pyro.sample("intercept", dist.Normal(0.0, 2.0))
        observe(link, intercept + basis @ effects("z", sds, size, False), y)

    return Design(pmc.PyroTarget(model, basis, y))


def stochastic_volatility(length: int = 200) -> Design:
    generator, levels = np.random.default_rng(0), np.zeros(length)
    for time in range(1, length):
        levels[time] = 0.95 * levels[time - 1] + generator.normal(0, 0.3)

    def model(y):
        mean, scale = pyro.sample("mean", dist.Normal(0.0, 2.0)), scales(1)
        memory = pyro.sample("memory", dist.Beta(20.0, 1.5))
        h = pyro.sample("h", dist.Normal(0.0, 1.0).expand([length]).to_event(1).mask(False))
        pyro.sample("first", dist.Normal(mean, scale[0] / (1 - memory**2).sqrt()), obs=h[0])
        pyro.sample(
            "rest", dist.Normal(mean + memory * (h[:-1] - mean), scale).to_event(1), obs=h[1:]
        )
        pyro.sample("y", dist.Normal(0.0, (h / 2).exp()).to_event(1), obs=y)

    return Design(pmc.PyroTarget(model, torch.tensor(generator.normal(0, np.exp(levels / 2)))))


DESIGNS: dict[str, Callable[[], Design]] = {
    f"{make.__name__}, {link}, {'centred' if centred else 'non-centred'}": partial(
        make, centred, link
    )
    for make in (crossed, nested, random_walk, correlated_slopes)
    for link in ("normal", "poisson", "logit")
    for centred in (True, False)
} | {"basis_gp": basis_gp, "stochastic_volatility": stochastic_volatility}
