"""Reweighting against closed forms, from each of the three methods."""

import math
from dataclasses import replace
from functools import cache

import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from made import chains, made, normals
from pyro import plate, sample
from scipy import stats

import torchpmc as pmc
from torchpmc.targets.transport import transported

pytestmark = pytest.mark.filterwarnings("error::torchpmc.PMCWarning")

GROUP = torch.arange(27) % 6
Y = 1 + normals(6, seed=1)[GROUP] + normals(27)


def model(width, group, y):
    mu = sample("mu", dist.Normal(0.0, width))
    with plate("groups", 6):
        a = sample("a", dist.Normal(mu, 1.0))
    with plate("rows", len(y)):
        sample("y", dist.Normal(a[group], 1.0), obs=y)


def target(width, rows):
    return pmc.PyroTarget(model, width, GROUP[:rows], Y[:rows])


def exact(width, rows):
    """The log evidence, and the posterior mean of mu."""
    group, y = GROUP[:rows], Y[:rows]
    covariance = width**2 + (group[:, None] == group).double() + torch.eye(rows)
    mean = width**2 * torch.linalg.solve(covariance, y).sum()
    return stats.multivariate_normal(cov=covariance).logpdf(y), float(mean)


@cache
def fitted(method):
    return pmc.sample(target(2.0, 24), method=method, ess=3000, seed=0)


@pytest.mark.parametrize("method", ["mixture", "conditional", "hamiltonian"])
@pytest.mark.parametrize(("width", "rows"), [(0.5, 24), (20.0, 24), (2.0, 27)])
def test_another_prior_or_more_rows(method, width, rows):
    old = fitted(method)
    new = old.reweight(target(width, rows))
    (log_evidence, mean), row = exact(width, rows), new.summary().table["mu"]
    assert new.reliable and new.method == old.method == method
    assert abs(new.log_evidence - log_evidence) < 4 * new.log_evidence_se
    assert abs(row.mean - mean) < 4 * row.se < 4 * row.sd / 10
    draws = new.resample(4000, seed=0)["mu"]
    assert abs(draws.mean() - mean) < 4 * math.hypot(row.se, row.sd / 4000**0.5)


@pytest.mark.parametrize("method", ["mixture", "hamiltonian"])
def test_a_reweighted_result_is_a_result(method, tmp_path):
    arviz = pytest.importorskip("arviz")
    new = fitted(method).reweight(target(0.5, 24))
    new.save(tmp_path / "new")
    assert pmc.Result.load(tmp_path / "new").summary() == new.summary()
    assert "weights" in new.plot(names="mu")
    data = new.to_arviz()
    gap = float(data.posterior["mu"].mean()) - exact(0.5, 24)[1]
    assert abs(gap) < 4 * float(arviz.mcse(data)["mu"])
    back = new.reweight(target(2.0, 24))
    assert back.log_evidence == pytest.approx(fitted(method).log_evidence, abs=1e-9)
    with pytest.raises(pmc.PMCError, match="need the model"):
        replace(new, target=None).reweight(target(1.0, 24))


def normal(mean, sd=1.0):
    return pmc.Target(lambda x: -((x[:, 0] - mean) / sd).square() / 2, 1)


def from_draws(kind, seed):
    if kind == "chains":
        result = chains(64, 100, 0.8, seed, log_evidence=0.0, log_evidence_se=0.0)
        return replace(result, particles=result.values["x"][:, None], target=normal(0.0))
    x = 1.5 * normals(2000, 1, seed=seed)
    logs = stats.norm.logpdf(x[:, 0]) - stats.norm(0, 1.5).logpdf(x[:, 0])
    return made({"x": x}, torch.tensor(logs), particles=x, target=normal(0.0))


@pytest.mark.parametrize("kind", ["chains", "weights"])
def test_errors_hold_over_many_runs(kind):
    new = normal(0.5, 0.7)
    results = [from_draws(kind, seed).reweight(new) for seed in range(60)]
    scores = torch.tensor([(r.log_evidence - math.log(0.7)) / r.log_evidence_se for r in results])
    assert abs(scores.square().mean().sqrt() - 1) < 3.5 / 120**0.5


def test_without_evidence_the_bayes_factor_is_still_given():
    old = replace(from_draws("chains", 0), log_evidence=math.nan, log_evidence_se=math.nan)
    new = old.reweight(normal(0.0, 0.5))
    value, _, error = new.notes[0].rstrip(".").split()[-3:]
    assert new.reliable and "not estimated" in new.summary()
    assert abs(float(value) - math.log(0.5)) < 4 * float(error)


@pytest.mark.parametrize(
    ("other", "message"), [(normal(6.0, 0.3), "ESS"), (normal(0.0, 3.0), "Pareto k")]
)
def test_weights_that_fail_point_to_a_refit(other, message):
    x = normals(40_000, 1)
    with pytest.warns(pmc.UnreliableWarning, match=rf"{message}.*sample\(target, initial=result\)"):
        assert not made({"x": x}, particles=x, target=normal(0.0)).reweight(other).reliable


def with_prior(prior, in_pyro):
    def model():
        sample("y", dist.Normal(sample("s", prior), 0.5), obs=torch.tensor(2.0))

    def likelihood(values):
        return dist.Normal(values["s"], 0.5).log_prob(torch.tensor(2.0))

    return pmc.PyroTarget(model) if in_pyro else pmc.Posterior({"s": prior}, likelihood)


@pytest.mark.parametrize("in_pyro", [True, False])
def test_a_prior_with_another_support(in_pyro):
    old = pmc.sample(with_prior(dist.HalfNormal(5.0), in_pyro), seed=0)
    narrow = old.reweight(with_prior(dist.Uniform(1.0, 2.5), in_pyro))
    mass = stats.norm(2, 0.5).cdf(2.5) - stats.norm(2, 0.5).cdf(1)
    assert abs(narrow.log_evidence - math.log(mass / 1.5)) < 4 * narrow.log_evidence_se
    row = narrow.summary().table["s"]
    assert abs(row.mean - stats.truncnorm(-2, 1, 2, 0.5).mean()) < 4 * row.se
    assert narrow.ess > 0.7 * old.ess
    with pytest.warns(pmc.UnreliableWarning, match="mass where the old one is zero"):
        narrow.reweight(with_prior(dist.Uniform(1.0, 9.0), in_pyro))


@settings(max_examples=15)
@given(st.floats(-50, 0), st.floats(1, 500))
def test_points_are_carried_over_as_the_closed_form_has_it(low, high):
    x, bounds = normals(20, 1), torch.tensor([low, high], dtype=torch.float64)
    source, other = (with_prior(p, False) for p in (dist.Exponential(1.0), dist.Uniform(*bounds)))
    y, log_jacobian = transported(x, source, other)
    value = x[:, 0].exp()
    share, inside = (value - low) / (high - low), value < high
    assert torch.equal(log_jacobian > -math.inf, inside)
    assert torch.allclose(y[inside, 0], share.logit()[inside])
    slopes = value / ((high - low) * share * (1 - share))
    assert torch.allclose(log_jacobian[inside], slopes.log()[inside], atol=1e-6)


def test_sites_are_matched_by_name():
    def pair(names):
        return pmc.PyroTarget(
            lambda: [sample(k, dist.Normal(10.0 * (k == "b"), 1.0)) for k in names]
        )

    x = normals(500, 2) + torch.tensor([0, 10])
    old = made(pair("ab").values(x), particles=x, target=pair("ab"))
    assert old.reweight(pair("ba")).ess == pytest.approx(500)
    with pytest.raises(pmc.PMCError, match="same parameters"):
        old.reweight(pair("ac"))
