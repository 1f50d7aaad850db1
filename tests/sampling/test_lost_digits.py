"""Arithmetic that fails far from the mass, written by hand so that no exact family steps in."""

import math
import time
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from benchmarks import quadrature
from benchmarks.hard_targets import normal
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import torchpmc as pmc
from torchpmc.core.rounding import MAX_WOBBLE, wobble

COUNTS = np.random.default_rng(0).poisson(12.0, 60).astype(float)


def by_hand(log_mean, log_shape):
    """The negative binomial as textbooks write it."""
    y, shape, mean = torch.tensor(COUNTS), log_shape[:, None].exp(), log_mean[:, None].exp()
    gammas = (y + shape).lgamma() - shape.lgamma() - (y + 1).lgamma()
    return (gammas + shape * shape.log() + y * mean.log() - (shape + y) * (shape + mean).log()).sum(
        1
    )


def counts(log_prior):
    def log_density(log_shape, log_mean):
        fit = quadrature.negative_binomial(COUNTS, np.exp(log_mean), np.exp(log_shape))
        return fit + stats.norm.logpdf(log_mean, 2) + log_prior(torch.tensor(log_shape)).numpy()

    target = pmc.Target(lambda x: by_hand(*x.T) + normal(x[:, :1], 2.0) + log_prior(x[:, 1]), 2)
    return target, quadrature.integrate(log_density, 2)[0]


@pytest.mark.parametrize("seed", range(3))
def test_noise_and_the_plateau_behind_it_are_no_modes(seed):
    target, exact = counts(lambda s: -s / 2 - (-s).exp() / 2)
    result = pmc.sample(target, ess=2000, seed=seed)
    assert result.reliable and abs(result.log_evidence - exact) < 4 * result.log_evidence_se


def test_mass_that_lies_in_the_noise_is_flagged():
    target = pmc.Target(lambda x: by_hand(*x.T) + normal(x, x.new_tensor([2.0, 25.0]), 3.0), 2)
    with pytest.warns(pmc.UnreliableWarning, match="lost its digits"):
        pmc.sample(target, ess=1000, seed=0, max_evaluations=200_000)


def test_a_trainer_is_told_too():
    target = pmc.Target(lambda x: normal(x) + 0.2 * (1e15 * x[:, 0]).sin(), 1)
    with pytest.warns(pmc.UnreliableWarning, match="lost its digits"):
        pmc.Trainer(2000, 2, seed=0).fit(target, pmc.KernelMixture([dist.Normal(0.0, 1.5)]))


@given(st.floats(-1e6, 1e6), st.floats(-4, 4), st.floats(-1e3, 1e3))
def test_no_normal_is_noise_however_steep(loc, log_sd, distance):
    point = torch.full((1, 2), loc + distance * 10**log_sd, dtype=torch.float64)
    assert wobble(lambda x: normal(x, loc, 10**log_sd), point) <= MAX_WOBBLE


def test_an_underflow_where_there_is_no_mass_is_passed_over_in_silence():
    y = stats.truncnorm.rvs(-0.5, 2.0, 0.2, 0.4, size=60, random_state=1)

    def model(y):
        mu, sigma = (
            pyro.sample("mu", dist.Normal(0.0, 2.0)),
            pyro.sample("sigma", dist.HalfNormal(1.0)),
        )
        law = dist.Normal(mu, sigma)
        pyro.sample("y", law.expand([60]).to_event(1), obs=y)
        pyro.factor("kept", -60 * (law.cdf(y.new_ones(())) - law.cdf(y.new_zeros(()))).log())

    def log_density(mu, log_sigma):
        sigma, gap = np.exp(log_sigma), np.abs(mu - 0.5)
        high, low = special.log_ndtr((0.5 - gap) / sigma), special.log_ndtr((-0.5 - gap) / sigma)
        fit = stats.norm.logpdf(y.mean(), mu, sigma) - y.var() / (2 * sigma**2)
        fit = np.where(log_sigma > -6, fit - high - np.log1p(-np.exp(low - high)), -np.inf)
        prior = stats.norm.logpdf(mu, 0, 2) + stats.halfnorm.logpdf(sigma) + log_sigma
        return np.where(log_sigma < 5, 60 * fit + prior, -np.inf)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = pmc.sample(pmc.PyroTarget(model, torch.tensor(y)), seed=0)
    exact = quadrature.integrate(log_density, 2)[0]
    assert result.num_failures and abs(result.log_evidence - exact) < 4 * result.log_evidence_se


def test_a_true_pole_is_reported():
    with pytest.raises(pmc.PMCError, match=r"\+inf at"):
        pmc.sample(
            pmc.Target(lambda x: normal(x) - (x[:, 0] - 1).abs().sub(0.01).relu().log(), 1), seed=0
        )


@pytest.mark.parametrize(("edge", "warns"), [(2.5, True), (8.0, False)])
def test_failures_are_warned_of_only_if_they_may_hold_mass(edge, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = pmc.sample(
            pmc.Target(lambda x: normal(x).where(x[:, 0] < edge, math.nan), 2), seed=0
        )
    assert result.reliable and result.num_failures and len(caught) == warns


def test_the_time_budget_holds_for_a_slow_target(monkeypatch):
    clock = [time.monotonic()]

    def log_prob(x):
        clock[0] += 0.2 * len(x)
        return normal(x)

    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    started = clock[0]
    with pytest.warns(pmc.UnreliableWarning, match="max_seconds"):
        pmc.sample(pmc.Target(log_prob, 2), max_seconds=45, seed=0)
    assert clock[0] - started < 55


def test_a_shelf_that_runs_on_into_the_noise_is_flagged():
    with pytest.warns(pmc.UnreliableWarning, match="lost its digits"):
        pmc.sample(counts(lambda s: -0.1 * s - 0.1 * (-s).exp())[0], ess=2000, seed=0)
