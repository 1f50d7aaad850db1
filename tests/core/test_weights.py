import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchpmc.core import resampling
from torchpmc.core.diagnostics import pareto_k, weight_statistics
from torchpmc.core.randomness import seeded, standard_normal

F64 = torch.float64
log_weight_lists = st.lists(
    st.floats(-50, 50) | st.just(-math.inf), min_size=1, max_size=40
).filter(lambda logs: max(logs) > -math.inf)
every_scheme = pytest.mark.parametrize("scheme", resampling.SCHEMES.values())


def test_extreme_log_weights_give_no_nan(device):
    logs = torch.tensor([0, -900, -math.inf], device=device)
    ess, kl, log_evidence, se = weight_statistics(logs).tolist()
    assert (ess, math.exp(-kl), log_evidence) == pytest.approx((1, 1 / 3, -math.log(3)))
    assert se == pytest.approx(math.sqrt(2 / 3))


@given(log_weight_lists, st.floats(-5000, 5000))
def test_statistics_match_the_plain_formulas_at_any_shift(logs, shift):
    raw = np.exp(logs)
    weights = raw[raw > 0] / raw.sum()
    expected = [
        1 / (weights**2).sum(),
        (weights * np.log(len(logs) * weights)).sum(),
        math.log(raw.mean()) + shift,
    ]
    found = weight_statistics(torch.tensor(logs, dtype=F64) + shift)[:3].tolist()
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("shape", [0.2, 0.5, 0.9])
def test_pareto_k_recovers_a_known_tail(shape):
    count = 200_000
    logs = torch.from_numpy(np.log(stats.genpareto(shape).rvs(count, random_state=1)))
    error = (1 + shape) / math.sqrt(3 * math.sqrt(count))
    assert pareto_k(logs) == pytest.approx(shape, abs=4 * error)
    assert pareto_k(logs - 5000) == pytest.approx(pareto_k(logs), abs=1e-6)


def test_pareto_k_ignores_rounding_noise_but_not_a_few_huge_weights():
    noise = torch.from_numpy(stats.cauchy.rvs(size=5000, random_state=0)) * 1e-12
    assert pareto_k(noise) <= 0
    assert pareto_k(torch.cat([torch.zeros(5000), torch.tensor([20.0, 21.0])])) > 0.7
    assert pareto_k(-1e4 * torch.arange(5000.0)) > 0.7
    assert pareto_k(torch.zeros(10)) == math.inf


@every_scheme
@given(logs=log_weight_lists, count=st.integers(1, 100))
def test_indices_are_sorted_and_never_of_zero_weight(scheme, logs, count):
    weights = torch.tensor(logs, dtype=F64).exp()
    with seeded(0):
        indices = scheme(weights, count)
    assert len(indices) == count and (indices.diff() >= 0).all()
    assert (weights[indices] > 0).all()


@every_scheme
def test_resampling_is_unbiased(scheme, device):
    weights = torch.tensor([0.05, 0.32, 0.0, 0.5, 0.13], dtype=F64, device=device)
    with seeded(0, device=device):
        counts = torch.cat([scheme(weights, 7) for _ in range(1000)]).bincount(minlength=5)
    assert ((counts / 7000 - weights).abs() <= 4 * (weights * (1 - weights) / 7000).sqrt()).all()


@every_scheme
def test_more_float32_weights_than_float32_can_count(scheme, device):
    size, count = 2**24 + 1, 100_000
    weights = torch.full((size,), 0.9 / 3, device=device)
    weights[3 * size // 4 :] = 0.1
    with seeded(0, device=device):
        share = (scheme(weights / weights.sum(), count) >= 3 * size // 4).double().mean()
    assert share == pytest.approx(0.1, abs=4 * math.sqrt(0.09 / count))


@every_scheme
def test_weights_short_of_one_never_pick_the_last_zero(scheme):
    with seeded(0):
        assert scheme(torch.tensor([0.5, 0.5 - 1e-6, 0.0]), 5_000_000).max() == 1


def test_equal_weight_draws_are_shuffled():
    with seeded(0):
        indices = resampling.shuffled_indices(torch.zeros(10_000), 10_000) / 10_000
    assert indices[:1000].mean() == pytest.approx(0.5, abs=4 / math.sqrt(12 * 1000))


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_fast_normals_are_normal(dtype, device):
    with seeded(0, device=device):
        draws = standard_normal((20_001, 7), torch.zeros((), dtype=dtype, device=device))
    assert draws.dtype == dtype and draws.shape == (20_001, 7)
    assert stats.kstest(draws.flatten().cpu(), "norm").pvalue > 0.001
    assert (draws.T.corrcoef().cpu() - torch.eye(7)).abs().max() < 4.5 / math.sqrt(20_001)
