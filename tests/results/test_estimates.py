import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from made import made, normals, shifted
from scipy import stats

import torchpmc as pmc
from torchpmc.results import estimates


def test_expectation_has_the_error_of_theorem_5_2():
    h, w = np.array([1.0, 2.0, 6.0]), np.array([0.5, 0.25, 0.25])
    value, se = made({"h": torch.tensor(h)}, torch.tensor(w).log()).expectation(lambda v: v["h"])
    assert value == pytest.approx(2.5)
    assert se == pytest.approx(math.sqrt((w**2 * (h - 2.5) ** 2).sum()))


def test_errors_match_the_spread_over_seeds():
    found = [shifted(2000, seed).expectation(lambda v: v["x"] ** 2) for seed in range(200)]
    scores = np.array([float((value - 5) / se) for value, se in found])
    assert abs(scores.mean()) < 4 / 200**0.5
    assert abs(scores.std() - 1) < 4 / 400**0.5


def test_moments_quantiles_and_probabilities_are_weighted(device):
    result = shifted(device=device)
    tolerance = 4 / result.ess**0.5
    assert float(result.mean()["x"]) == pytest.approx(2, abs=tolerance)
    assert float(result.sd()["x"]) == pytest.approx(1, abs=tolerance)
    exact = stats.norm(2).ppf([0.1, 0.9])
    assert result.quantile([0.1, 0.9])["x"].tolist() == pytest.approx(exact, abs=2 * tolerance)
    assert result.quantile(0.5)["x"].shape == ()
    value, se = result.expectation(lambda v: v["x"].cpu().numpy() > 3)
    assert abs(value - stats.norm.sf(1)) < 4 * se


@given(st.integers(0, 1000), st.integers(1, 40), st.integers(1, 60))
def test_blocked_statistics_equal_plain_ones(seed, count, block):
    x, logs = normals(count, 2, 3, seed=seed), 3 * normals(count, seed=seed + 1)
    w, result = logs.softmax(0).numpy(), made({"x": x}, logs)
    mean = np.average(x, 0, w)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(estimates, "_BLOCK", block)
        assert np.allclose(result.mean()["x"], mean)
        assert np.allclose(result.sd()["x"], np.average((x.numpy() - mean) ** 2, 0, w) ** 0.5)
        median = result.quantile(0.5)["x"]
    assert (np.average(x <= median, 0, w) >= 0.5).all()
    assert (np.average(x < median, 0, w) <= 0.5).all()


def test_rows_of_zero_weight_may_hold_nan():
    result = made({"x": torch.tensor([1, math.nan, 3])}, torch.tensor([0, -math.inf, 0]))
    assert (result.mean()["x"], result.sd()["x"], result.quantile(1)["x"]) == (2, 1, 3)
    assert result.resample(100)["x"].mean() == 2
    validating = result.expectation(lambda v: dist.Normal(v["x"], 1.0, validate_args=True).mean)
    assert validating.value == 2


def test_nan_of_positive_weight_is_not_hidden():
    result = made({"x": torch.tensor([1, math.nan, 3])})
    assert result.quantile(0.1)["x"].isnan()
    with pytest.warns(pmc.PMCWarning, match="NaN or infinite"):
        result.expectation(lambda v: v["x"])


def test_f_cannot_change_the_result():
    result = shifted(100)
    result.expectation(lambda v: v["x"].zero_())
    assert torch.equal(result.values["x"], shifted(100).values["x"])


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: x[:, 0], "as a tensor.*'x'"),
        (lambda x: x[0], "as a tensor"),
        (lambda x: x**2, "as a tensor"),
        (lambda x: x.sum(1), "as a tensor"),
        (torch.exp, "as a tensor"),
        (np.exp, "as a tensor"),
        (lambda x: x, "one real tensor.*not a dict"),
        (lambda v: v["y"], "no parameter 'y'"),
        (lambda v: v["x"].mean(), r"not shape \[\]"),
        (lambda v: v["x"][None], r"not shape \[1, 100\]"),
        (lambda v: v["x"] * 1j, "complex"),
        (lambda v: None, "NoneType"),
        ("x", "must be a function"),
    ],
)
def test_a_misused_f_is_explained(f, message):
    with pytest.raises(pmc.PMCError, match=message):
        shifted(100).expectation(f)


@pytest.mark.parametrize("levels", [50, [0.5, -1], math.nan, "median", []])
def test_bad_levels(levels):
    with pytest.raises(pmc.PMCError, match="from 0 to 1"):
        shifted(100).quantile(levels)


def test_draws_from_a_sorted_set_are_shuffled_and_keep_their_rows(device):
    x = torch.linspace(0, 1, 10_000, device=device)
    draws = made({"x": x, "twice": 2 * x}, x.log()).resample(10_000)
    assert torch.equal(draws["twice"], 2 * draws["x"])
    assert stats.kstest(draws["x"][:1000].cpu(), stats.beta(2, 1).cdf).pvalue > 0.001


def test_draws_repeat_with_the_run_and_leave_the_global_generator_alone():
    one, two, state = shifted(100), shifted(100), torch.get_rng_state()
    first = one.resample(50)["x"]
    assert torch.equal(first, two.resample(50)["x"])
    assert not torch.equal(first, one.resample(50)["x"])
    assert torch.equal(one.resample(50, seed=3)["x"], two.resample(50, seed=3)["x"])
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(("n", "message"), [(0, "whole"), (2.5, "whole"), (1e14, "memory")])
def test_bad_numbers_of_draws(n, message):
    with pytest.raises(pmc.PMCError, match=message):
        shifted(100).resample(n)


def test_predictive_draws_also_after_loading(tmp_path, device):
    def model(shift, y=None):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mu + shift, 1.0), obs=y)

    target = pmc.PyroTarget(model, 0.0, torch.tensor(2.0))
    proposal = pmc.KernelMixture([dist.Normal(0.0, 2.0)])
    result = pmc.Trainer(20_000, 1, seed=0, device=device).fit(target, proposal)
    y = result.predictive(4000, seed=1)["y"]
    assert stats.kstest(y.cpu(), stats.norm(1, 1.5**0.5).cdf).pvalue > 0.001
    result.save(path := tmp_path / "r.safetensors")
    with pytest.raises(pmc.PMCError, match="need the model"):
        pmc.Result.load(path).predictive(10)
    moved = pmc.Result.load(path, target).predictive(4000, shift=10.0)["y"]
    assert float(moved.mean()) == pytest.approx(11, abs=0.1)
    for other in (pmc.Target(lambda x: -x.square().sum(1), dim) for dim in (1, 2)):
        with pytest.raises(pmc.PMCError, match="target of the run that was saved"):
            pmc.Result.load(path, other)


def test_no_tensor_strays_to_the_default_device(tmp_path):
    result = shifted(500)
    with torch.device("meta"):
        result.save(tmp_path / "r")
        loaded = pmc.Result.load(tmp_path / "r")
        assert loaded.to_dict() == result.to_dict()
        assert loaded.expectation(lambda v: v["x"]).se > 0
        assert loaded.quantile(0.5)["x"] > 1
        loaded.to_csv(tmp_path / "a.csv")
        loaded.to_csv(tmp_path / "b.csv", weighted=True)
