"""Everyday models drawn at random, each with an exact evidence by quadrature.

A problem's number fixes its family, size, priors, units and data, and whether it is centred.
"""

from __future__ import annotations

import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from numpy.random import Generator
from scipy import special, stats
from torch import Tensor

import torchpmc as pmc

from . import quadrature
from .accuracy import timed_sample
from .designs import effects
from .report import print_table

MEAN_SD = 10.0
QUADRATURE_ERROR = 0.002
SCALE_PRIORS = {
    "half-normal": (dist.HalfNormal, (1.0,), stats.halfnorm()),
    "half-Cauchy": (dist.HalfCauchy, (2.5,), stats.halfcauchy(0, 2.5)),
    "exponential": (dist.Exponential, (1.0,), stats.expon()),
    "log-normal": (dist.LogNormal, (0.0, 1.0), stats.lognorm(1.0)),
    "gamma": (dist.Gamma, (2.0, 0.5), stats.gamma(2.0, scale=2.0)),
    "uniform": (dist.Uniform, (0.0, 500.0), stats.uniform(0, 500)),
    "vague precision": (dist.Gamma, (0.001, 0.001), stats.gamma(0.001, scale=1000.0)),
}


class Scale(NamedTuple):
    """A scale's site, under one of the priors that people write."""

    name: str
    prior: str

    def sample(self) -> Tensor:
        family, arguments, _ = SCALE_PRIORS[self.prior]
        value = pyro.sample(self.name, family(*arguments))
        return value**-0.5 if self.prior == "vague precision" else value

    def at(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scale at an unconstrained coordinate, and that coordinate's log prior."""
        if self.prior == "uniform":
            return 500 * special.expit(free), special.log_expit(free) + special.log_expit(-free)
        log_prior = SCALE_PRIORS[self.prior][2].logpdf(np.exp(free)) + free
        return np.exp(-free / 2 if self.prior == "vague precision" else free), log_prior


class Problem(NamedTuple):
    """The first coordinate of its target is a scale's, whose mean is checked."""

    family: str
    description: str
    target: pmc.PyroTarget
    exact: Callable[[], tuple[float, float]]  # log Z and that mean


def _scales(generator: Generator, *names: str) -> list[Scale]:
    priors = generator.choice(list(SCALE_PRIORS), len(names))
    same = generator.random() < 0.6
    return [Scale(name, str(priors[0 if same else k])) for k, name in enumerate(names)]


def _true_scale(generator: Generator) -> float:
    return float(generator.choice([0.0, 0.1, 0.5, 1.0, 3.0]))


def _one_hot(codes: np.ndarray) -> np.ndarray:
    return np.eye(codes.max() + 1)[codes]


def _linear(
    family: str, generator: Generator, designs: list[np.ndarray], predictor: Callable[..., Tensor]
) -> Problem:
    """y = predictor(mean, scales, centred) + noise, whose scale is known one time in five."""
    unit = float(generator.choice([1.0, 1.0, 100.0, 0.01]))
    centred, known = bool(generator.random() < 0.5), bool(generator.random() < 0.2)
    truths, rows = [_true_scale(generator) for _ in designs], len(designs[0])
    y = generator.normal(3 * generator.normal(), 1.0, rows)
    y += sum(
        s * Z @ generator.normal(size=Z.shape[1]) for s, Z in zip(truths, designs, strict=True)
    )
    y *= unit
    scales = _scales(generator, *(f"tau{k}" for k in range(len(designs))), *["sigma"] * (not known))
    if family == "factor":  # a loading has either sign
        scales[0] = Scale("loading", "half-normal")

    def model(y: Tensor) -> None:
        drawn = [
            pyro.sample("loading", dist.Normal(0.0, 1.0)) if s.name == "loading" else s.sample()
            for s in scales
        ]
        mean = pyro.sample("mean", dist.Normal(0.0, MEAN_SD))
        fitted = predictor(mean, drawn, centred)
        with pyro.plate("rows", rows):
            pyro.sample("y", dist.Normal(fitted, unit if known else drawn[-1]), obs=y)

    def exact() -> tuple[float, float]:
        likelihood = quadrature.mixed_model(y, [*designs, np.eye(rows)], MEAN_SD)

        def log_density(*free: np.ndarray) -> np.ndarray:
            values, priors = zip(*map(Scale.at, scales, free), strict=True)
            return likelihood(*values, *[unit] * known) + sum(priors)

        log_evidence, mean = quadrature.integrate(log_density, len(scales))
        return log_evidence, 0.0 if family == "factor" else mean

    sizes, priors = [Z.shape[1] for Z in designs], [scale.prior for scale in scales]
    description = f"{rows} rows, {sizes}, {centred=}, {unit=}, {truths=}, {priors}"
    return Problem(family, description, pmc.PyroTarget(model, torch.tensor(y)), exact)


def groups(generator: Generator) -> Problem:
    count = int(generator.choice([4, 8, 15, 40, 100]))
    codes = np.repeat(np.arange(count), generator.integers(1, generator.choice([3, 12]), count))
    index = torch.tensor(codes)

    def predictor(mean: Tensor, scales: list[Tensor], centred: bool) -> Tensor:
        return effects("group", scales[0], count, centred, mean)[index]

    return _linear("groups", generator, [_one_hot(codes)], predictor)


def crossed(generator: Generator) -> Problem:
    shape = int(generator.choice([5, 12, 30])), int(generator.choice([4, 8, 15]))
    codes = np.indices(shape).reshape(2, -1)
    first, second = torch.tensor(codes)

    def predictor(mean: Tensor, scales: list[Tensor], centred: bool) -> Tensor:
        subject = effects("subject", scales[0], shape[0], centred)
        return mean + subject[first] + effects("item", scales[1], shape[1], centred)[second]

    return _linear("crossed", generator, [*map(_one_hot, codes)], predictor)


def ridge(generator: Generator) -> Problem:
    shape = int(generator.choice([30, 100, 200])), int(generator.choice([5, 12, 25, 50]))
    design = generator.normal(size=shape)
    X = torch.tensor(design)

    def predictor(mean: Tensor, scales: list[Tensor], centred: bool) -> Tensor:
        return mean + X @ effects("beta", scales[0], shape[1], centred)

    return _linear("ridge", generator, [design], predictor)


def random_walk(generator: Generator) -> Problem:
    length = int(generator.choice([12, 25, 60, 100]))

    def predictor(mean: Tensor, scales: list[Tensor], centred: bool) -> Tensor:
        if not centred:
            return mean + effects("step", scales[0], length, False).cumsum(0)
        level = pyro.sample("level", dist.ImproperUniform(dist.constraints.real, (), (length,)))
        steps = level.diff(prepend=mean[None])
        pyro.factor("walk", dist.Normal(0.0, scales[0]).log_prob(steps).sum())
        return level

    return _linear("random walk", generator, [np.tri(length)], predictor)


def factor(generator: Generator) -> Problem:
    people, items = int(generator.choice([10, 30, 80])), int(generator.choice([3, 6]))
    codes = np.repeat(np.arange(people), items)
    index = torch.tensor(codes)

    def predictor(mean: Tensor, scales: list[Tensor], centred: bool) -> Tensor:
        return effects("score", scales[0], people, False, mean)[index]

    return _linear("factor", generator, [_one_hot(codes)], predictor)


def counts(generator: Generator) -> Problem:
    """Log-normal rates, centred or not; or Gamma rates, sampled or summed out."""
    rows, rate = int(generator.choice([10, 25, 60, 150])), float(generator.choice([0.7, 4, 30]))
    truth, (scale,) = min(_true_scale(generator), 1.2), _scales(generator, "tau")
    form = str(generator.choice(["centred", "non-centred", "gamma", "negative binomial"]))
    y = generator.poisson(rate * np.exp(truth * generator.normal(size=rows))).astype(float)

    def model(y: Tensor) -> None:
        tau, mean = scale.sample(), pyro.sample("mean", dist.Normal(0.0, MEAN_SD))
        if "centred" in form:
            law = dist.Poisson(effects("log_rate", tau, rows, form == "centred", mean).exp())
        elif form == "gamma":
            with pyro.plate("rates", rows):
                law = dist.Poisson(pyro.sample("rate", dist.Gamma(tau**-2, tau**-2 / mean.exp())))
        else:
            law = dist.GammaPoisson(tau**-2, tau**-2 / mean.exp())
        with pyro.plate("rows", rows):
            pyro.sample("y", law, obs=y)

    def log_density(free: np.ndarray, mean: np.ndarray) -> np.ndarray:
        tau, log_prior = scale.at(free)
        if "centred" in form:
            fit = quadrature.poisson_log_normal(y, *np.broadcast_arrays(mean, tau))
        else:
            fit = quadrature.negative_binomial(y, np.exp(mean), tau**-2)
        return fit + log_prior + stats.norm.logpdf(mean, 0, MEAN_SD)

    description = f"{rows} rows, {form}, {rate=}, {truth=}, {scale.prior}"
    target = pmc.PyroTarget(model, torch.tensor(y))
    return Problem("counts", description, target, lambda: quadrature.integrate(log_density, 2))


FAMILIES = (groups, crossed, ridge, random_walk, factor, counts)


def problem(number: int) -> Problem:
    return FAMILIES[number % len(FAMILIES)](np.random.default_rng(number))


def worst_error(result: pmc.Result, exact: tuple[float, float]) -> float:
    """Of log Z and the first coordinate's mean, in stated standard errors."""
    mean, se = result.expectation(lambda _: result.particles[:, 0])
    return max(
        abs(result.log_evidence - exact[0]) / math.hypot(result.log_evidence_se, QUADRATURE_ERROR),
        abs(float(mean) - exact[1]) / math.hypot(float(se), QUADRATURE_ERROR),
    )


def random_problems(numbers: Iterable[int] = range(20_000, 20_300)) -> None:
    """A run is right if both of its errors are under four."""
    runs = defaultdict(list)
    for number in numbers:
        drawn = problem(number)
        result, seconds = timed_sample(drawn.target, number)
        right = worst_error(result, drawn.exact()) < 4
        for name in (drawn.family, "all"):
            runs[name].append((right, result.reliable, seconds))

    def row(name: str) -> dict[str, str]:
        right, reliable, seconds = map(np.array, zip(*runs[name], strict=True))
        return {
            "Family": name,
            "Right and reliable": f"{(right & reliable).sum()}/{len(right)}",
            "Wrong and reliable": f"{(~right & reliable).sum()}",
            "Flagged": f"{(~reliable).sum()}",
            "Median seconds": f"{statistics.median(seconds):.1f}",
            "Most": f"{seconds.max():.1f}",
        }

    print_table(map(row, sorted(runs, key="all".__eq__)))
