"""A user's function keeps its meaning, and is doubted where it cannot be trusted."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as dist
from torch.distributions import constraints
from torch.testing import assert_close

from torchpmc import PMCWarning, Posterior, Target, blackbox

F32, F64 = torch.float32, torch.float64


def draws(dim=1, count=500):
    return torch.randn(count, dim, dtype=F64)


def all_or_nothing(x):
    return -(x[:, 0] ** 2) - (1e3 if x.abs().max() > 4 else 0)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: -(x[:, 0] ** 2) - (x[:, 1] ** 2).sum(),
        lambda x: -(x[:, 0] ** 2) - (x[:, 1] ** 2).mean() - 1e9,
        blackbox(lambda x: -(x[:, 0] ** 2) - np.max(x[:, 1] ** 2), vectorized=True),
        all_or_nothing,
    ],
)
def test_a_function_that_mixes_rows_gets_one_at_a_time(function):
    target, x = Target(function, 2).bind("cpu", F64), draws(2, 8)
    alone = torch.cat([target.log_prob(point) for point in x.split(1)])
    with pytest.warns(PMCWarning, match="one point at a time"):
        assert not target.verify(x)
    assert target.verify(x)
    assert torch.equal(target.log_prob(torch.cat([x, 9 * x]))[:8], alone)


def test_noise_is_legitimate_unless_the_rows_share_it():
    x = draws(1, 8)
    assert Target(lambda x: x[:, 0] + torch.randn(len(x)), 1).verify(x)
    assert Target(lambda x: x[:, 0].log(), 1).verify(x)
    with pytest.warns(PMCWarning, match="noise that all rows share"):
        assert not Target(lambda x: x[:, 0] + torch.randn(()), 1).verify(x)


def test_a_function_of_one_point_is_not_called_to_be_verified():
    assert Target(blackbox(lambda x: 1 / 0), 1).verify(draws(1, 8))


def sparse_logits(a):
    return Posterior(stats.beta(a, a), torch.sum).draw_prior(500)


def test_mass_that_rounds_to_a_bound_is_doubted():
    law = dist.Beta(*torch.full((2,), 0.05, dtype=F64))
    by_hand = Target(lambda p: law.log_prob(p[:, 0]), 1, support=constraints.unit_interval)
    by_scipy = Posterior({"p": stats.rdist(0.1)}, lambda v: 0 * v["p"])
    likelihood = Posterior({"p": law}, lambda v: 0.02 * (-v["p"]).log1p())
    for target in (by_hand, by_scipy, likelihood):
        assert "rounds to the bound" in target.doubts(sparse_logits(0.05))[0]
        assert target.doubts(sparse_logits(1.0)) == []
    assert Posterior({"p": law}, lambda v: v["p"]).doubts(sparse_logits(0.05)) == []


def test_a_large_positive_parameter_is_not_doubted():
    assert Posterior(dist.LogNormal(69.0, 1.0), lambda x: 0 * x).doubts(69 + draws()) == []


@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_prior_too_coarse_for_its_width_is_doubted(dtype):
    t0 = torch.tensor(2459000.3, dtype=dtype)
    for prior, x in (
        (dist.Normal(t0, 0.01), 2459000.3 + draws() / 1000),
        (dist.Uniform(t0, t0 + 1), draws() / 100),
    ):
        doubts = Posterior({"t": prior}, lambda v: 0 * v["t"]).doubts(x)
        assert ["float32" in doubt for doubt in doubts] == [True] * (dtype == F32)


@pytest.mark.parametrize(
    "prior",
    [
        dist.Normal(1000.3, 1.0),
        dist.Normal(2459000.3, 100.0),
        dist.Uniform(0.1, 0.3),
        dist.Beta(0.01, 0.01),
        dist.Dirichlet(torch.full((50,), 0.3)),
        dist.Normal(torch.full((500,), 10.1), 1.0),
    ],
)
def test_ordinary_float32_priors_are_not_doubted(prior):
    target = Posterior(prior, lambda x: 0 * x.sum(1))
    assert target.doubts(target.draw_prior(500)) == []


def test_a_float32_run_too_coarse_for_the_posterior_is_doubted():
    def of(low):
        prior = {"t": stats.uniform(low, 1000)}
        return Posterior(prior, lambda v: -(((v["t"].double() - low - 500) / 25) ** 2) / 2)

    x = draws().float() / 10
    assert "dtype=torch.float64" in of(1.7e9).doubts(x)[0]
    assert of(0.0).doubts(x) == []


def test_the_functions_own_double_stands_in_a_float32_run():
    times = 1.7e9 + torch.arange(3, dtype=F64)
    mixing = torch.eye(1, dtype=F64)

    def log_prob(x):
        return ((x @ mixing).double() + 1.7e9 - times).square().sum(1).neg()

    assert Target(log_prob, 1).log_prob(torch.ones(2, 1)).tolist() == [-2, -2]


def test_writes_in_place_reach_a_matrix_of_another_precision():
    held = torch.eye(2, dtype=F32)

    def log_prob(x):
        matrix = held.repeat(len(x), 1, 1)
        matrix.diagonal(0, 1, 2).add_(x @ held)
        return matrix.sum((1, 2))

    assert Target(log_prob, 2).log_prob(torch.ones(3, 2, dtype=F64)).tolist() == [4] * 3


def test_the_functions_own_except_runs_beside_a_failure_that_it_lets_out():
    held = torch.eye(2, dtype=F32)

    def log_prob(x):
        x = x @ held
        try:
            first = torch.linalg.cholesky(-torch.ones(1, 1))[0, 0]
        except torch.linalg.LinAlgError:
            first = 7.0
        return first + torch.linalg.cholesky(x[:, :1, None])[:, 0, 0]

    log_probs = Target(log_prob, 2).log_prob(torch.tensor([[4.0, 0], [-1, 0]], dtype=F64))
    assert_close(log_probs, torch.tensor([9, math.nan], dtype=F64), equal_nan=True)


@pytest.mark.parametrize("dtype", [F32, F64])
def test_checks_count_their_evaluations_and_keep_to_their_reserve(dtype):
    sizes = []

    def noisy(x):
        sizes.append(len(x))
        return -200 * (x[:, 0] - 0.5) ** 2 + torch.randn(len(x))

    target = Posterior(stats.uniform(0, 6), noisy, periodic=["x"]).bind("cpu", dtype)
    x = ((0.5 + draws() / 20) / 6).logit().to(dtype)
    assert target.verify(x[:8]) and target.doubts(x) == []
    assert sum(sizes) == target.num_check_evaluations <= target.check_reserve < sum(sizes) + 9
