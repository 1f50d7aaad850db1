"""Data simulated from a model's prior."""

import math

import pyro.distributions as dist
import pytest
import torch
from pyro import factor, plate, sample
from scipy import stats

import torchpmc as pmc

pytestmark = pytest.mark.filterwarnings("error::torchpmc.PMCWarning", "error::RuntimeWarning")


def counts(size, y=None):
    rate = sample("rate", dist.Gamma(3.0, 1.0))
    with plate("rows", size):
        sample("y", dist.Poisson(rate), obs=y)


@pytest.mark.parametrize("y", [torch.full([4], 50.0), None, torch.full([4], math.nan), [-1] * 4])
def test_the_data_do_not_matter(y):
    target = pmc.PyroTarget(counts, 4, y)
    draws = target.prior_predictive(1000, seed=0)
    assert {k: v.shape for k, v in draws.items()} == {"rate": (1000,), "y": (1000, 4)}
    assert stats.kstest(draws["rate"], stats.gamma(3).cdf).pvalue > 1e-3
    zeros = int((draws["y"][:, 0] == 0).sum())
    assert stats.binomtest(zeros, 1000, stats.nbinom(3, 0.5).pmf(0)).pvalue > 1e-3
    assert torch.equal(target.prior_predictive(5, 1)["y"], target.prior_predictive(5, 1)["y"])


def test_a_series_goes_on_from_its_simulated_past():
    def walk(y):
        last = sample("start", dist.Normal(0.0, 1.0))
        for t, value in enumerate(y):
            last = sample(f"y{t}", dist.Normal(last, 1.0), obs=value)

    draws = pmc.PyroTarget(walk, torch.full([3], 99.0)).prior_predictive(2000, seed=0)
    assert stats.kstest(draws["y2"], stats.norm(0, 2).cdf).pvalue > 1e-3


def test_draws_that_depend_on_the_real_outcome_say_so():
    def lagged(y):
        sample("y", dist.Normal(sample("a", dist.Normal(0.0, 1.0)) * y[:-1], 1.0), obs=y[1:])

    with pytest.warns(pmc.PMCWarning, match="uses its outcome 'y' outside"):
        pmc.PyroTarget(lagged, torch.arange(5.0)).prior_predictive(5)


LIKELIHOODS = {
    "vague_poisson": lambda a: dist.Poisson((100 * a).exp()),
    "bernoulli": lambda a: dist.Bernoulli(logits=a),
    "ordered": lambda a: dist.OrderedLogistic(a, torch.tensor([-1.0, 1.0])),
    "zero_inflated": lambda a: dist.ZeroInflatedNegativeBinomial(
        2.0, logits=a, gate=torch.tensor(0.3)
    ),
    "beta": lambda a: dist.Beta(a.exp(), 1.0),
    "angle": lambda a: dist.VonMises(a, 1.0),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_any_likelihood_is_drawn_and_pictured(name, tmp_path):
    def model(y):
        a = sample("a", dist.Normal(0.0, 1.0))
        with plate("rows", len(y)):
            sample("y", LIKELIHOODS[name](a), obs=y)

    y = torch.tensor([0.2, 0.5, 0.7] if name == "beta" else [0, 1, 1])
    target = pmc.PyroTarget(model, y)
    draws = target.prior_predictive(100, seed=0)
    assert LIKELIHOODS[name](torch.zeros(())).support.check(draws["y"]).all()
    assert draws["y"].double().std(1).max() > 0
    figure = pmc.plot_prior(target, tmp_path if name == "vague_poisson" else None, draws=draws)
    assert figure.axes[0].patches[0].get_data()[0].sum() > 0.9


def test_what_cannot_be_drawn_is_named():
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    with pytest.raises(pmc.PMCError, match="'a' is improper"):
        pmc.PyroTarget(lambda: sample("a", flat)).prior_predictive(5)
    target = pmc.PyroTarget(lambda: factor("fit", -(sample("a", dist.Normal(0.0, 1.0)) ** 2)))
    with pytest.warns(pmc.PMCWarning, match=r"\['fit'\] are factors"):
        assert list(target.prior_predictive(5)) == ["a"]
