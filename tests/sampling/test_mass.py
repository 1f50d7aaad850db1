"""Ordinary models that hide mass from a search, against exact answers."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from benchmarks import black_boxes, everyday
from benchmarks.black_boxes import Problem, cube, midpoints
from benchmarks.hard_targets import normal
from scipy import special, stats

import torchpmc as pmc
from torchpmc.sampling import coverage, exploring
from torchpmc.sampling.hamiltonian import search_stage as chain_starts

FLAT = dist.ImproperUniform(dist.constraints.real, (), ())


def scores(count):
    return stats.norm.ppf((np.arange(count) + 0.5) / count)


def right(target, exact, seed=0, **options):
    result = pmc.sample(target, seed=seed, **{"ess": 2000} | options)
    assert result.reasons == ()
    assert abs(result.log_evidence - exact) < 4 * math.hypot(result.log_evidence_se, 0.002)
    return result


def flagged(target, reason, seed=0, **options):
    with pytest.warns(pmc.UnreliableWarning, match=reason):
        return pmc.sample(target, seed=seed, **options)


def assert_mean(result, statistic, exact):
    value, se = result.expectation(statistic)
    assert abs(value - exact) < 4 * se + 1e-3


@pytest.mark.parametrize("number", [0, 1, 4, 5, 6, 8, 9, 11, 12, 14, 16, 17, 10_099])
def test_everyday_problems(number):
    problem = everyday.problem(number)
    result = pmc.sample(problem.target, ess=2000, seed=0)
    assert result.reliable and everyday.worst_error(result, problem.exact()) < 4


def signal_or_noise():
    """The coefficients outgrow their prior, so that calling them all noise is a second mode."""
    generator = np.random.default_rng(1)
    X = generator.normal(size=(300, 100))
    y = X @ (3.8 * scores(100)) + generator.normal(size=300)

    def model(X, y):
        sigma = pyro.sample("sigma", dist.HalfCauchy(2.5))
        beta = pyro.sample("beta", dist.Normal(torch.zeros(100), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(X @ beta, sigma).to_event(1), obs=y)

    values, axes = np.linalg.eigh(X @ X.T)
    sigma = np.exp(midpoints(-5, 6, 1100))
    logs = stats.norm.logpdf(axes.T @ y, 0, np.sqrt(values.clip(0) + sigma[:, None] ** 2)).sum(1)
    exact = special.logsumexp(logs + stats.halfcauchy.logpdf(sigma, 0, 2.5), b=0.01 * sigma)
    return pmc.PyroTarget(model, torch.tensor(X), torch.tensor(y)), exact


@pytest.mark.parametrize("seed", [0, 3])
def test_a_scale_is_followed_to_its_second_mode(seed):
    assert_mean(right(*signal_or_noise(), seed), lambda v: v["sigma"].log(), 0.0956)


def test_chains_in_the_lighter_mode_of_a_scale_are_flagged(monkeypatch):
    noise = torch.zeros(64, 101).index_fill(1, torch.tensor(0), 3.2)
    monkeypatch.setattr(
        chain_starts,
        "scattered",
        lambda count, *_: noise[:1].double().repeat(count, 1) + 0.01 * torch.randn(count, 101),
    )
    options = {"method": "hamiltonian", "ess": 1000, "evidence": False, "compile": False}
    flagged(signal_or_noise()[0], "mode was seen", **options)


def test_a_poorly_measured_unit_keeps_both_of_its_classes():
    y, se = 8.0 * (np.arange(40) % 2) + 0.4 * scores(40), np.full(40, 0.3)
    y[-1], se[-1] = 3.0, 4.0

    def model(y, se):
        tau = pyro.sample("tau", dist.LogNormal(math.log(0.3), 0.3))
        with pyro.plate("units", 40):
            centre = 8.0 * pyro.sample("class", dist.Bernoulli(0.5))
            pyro.sample("y", dist.Normal(pyro.sample("theta", dist.Normal(centre, tau)), se), obs=y)

    logs = midpoints(-4, 1, 500)[:, None]
    sds = np.hypot(np.exp(logs), se)
    fit = np.logaddexp(stats.norm.logpdf(y, 0, sds), stats.norm.logpdf(y, 8, sds)) - math.log(2)
    exact = special.logsumexp(
        fit.sum(1) + stats.norm.logpdf(logs[:, 0], math.log(0.3), 0.3), b=0.01
    )
    result = right(pmc.PyroTarget(model, torch.tensor(y), torch.tensor(se)), exact, seed=2)
    assert_mean(result, lambda v: v["theta"][:, -1], 3.0242)


@pytest.mark.parametrize(
    ("centred", "spread", "method"),
    [(False, 1.5, "auto"), (False, 6.0, "auto"), (True, 1.5, "auto"), (False, 6.0, "hamiltonian")],
)
def test_a_flat_prior_on_a_log_scale_is_improper_however_low_its_shelf(centred, spread, method):
    def model(y):
        mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("log_tau", FLAT).exp()
        with pyro.plate("groups", 40):
            drawn = pyro.sample("u", dist.Normal(mu, tau) if centred else dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(drawn if centred else mu + tau * drawn, 1.0), obs=y)

    target = pmc.PyroTarget(model, torch.tensor(spread * scores(40)))
    flagged(target, "looks improper", method=method, ess=1000, max_evaluations=150_000)


def test_a_factor_keeps_both_signs():
    generator = np.random.default_rng(0)
    y = generator.normal(size=(200, 1)) * np.linspace(0.6, 1.2, 12) + generator.normal(
        size=(200, 12)
    )

    def model(y):
        loadings = pyro.sample("loadings", dist.Normal(torch.zeros(12), 1.0).to_event(1))
        with pyro.plate("people", 200):
            score = pyro.sample("score", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(score[:, None] * loadings, 1.0).to_event(1), obs=y)

    # With the scores integrated out, by importance sampling on one sign to 0.005.
    result = right(pmc.PyroTarget(model, torch.tensor(y)), -3661.614, seed=5)
    assert_mean(result, lambda v: v["loadings"][:, 0], 0.0)


@pytest.mark.parametrize(("dim", "seed"), [(10, 0), (20, 0), (20, 1)])
def test_a_spike_inside_a_broad_mode(dim, seed):
    def log_likelihood(x):
        broad, spike = black_boxes.normal(x, 0, 0.1), black_boxes.normal(x, 0.031, 0.01)
        return np.logaddexp(broad, math.log(100) + spike)

    problem = Problem(log_likelihood, cube(-0.5, 0.5, dim), math.log(101))
    right(problem.posterior(), problem.log_evidence, seed, ess=None)


def test_peaks_of_very_different_widths_get_a_note():
    target = pmc.Target(lambda x: torch.logaddexp(normal(x), normal(x, 2.0, 0.6)), 11)
    with pytest.warns(pmc.PMCWarning, match="very different widths"):
        right(target, math.log(2), max_evaluations=600_000, initial=torch.full((11,), 2.0))


def skirted(x):
    return torch.logaddexp(normal(x), normal(x, 0.5, 0.3))


@pytest.mark.parametrize("seed", range(3))
def test_a_mixture_of_densities_is_no_hierarchy(seed):
    assert right(pmc.Target(skirted, 9), math.log(2), seed).method == "mixture"


def test_effects_with_a_skirt_are_not_taken_for_normal():
    def log_prob(x):
        effects = x[:, 1:] - x[:, :1]
        return normal(x[:, :1]) + torch.logaddexp(normal(effects), normal(effects, 0.0, 1.8))

    with pytest.raises(pmc.PMCError, match="long tails"):
        pmc.sample(pmc.Target(log_prob, 60), globals=[0], seed=0)


def test_modes_of_unlike_widths_in_many_dimensions_are_flagged_unless_they_are_given():
    centres = np.random.default_rng(0).uniform(-5, 5, (2, 16))

    def log_likelihood(x):
        return np.logaddexp(*map(black_boxes.normal, (x, x), centres, (1.0, 0.8)))

    target = Problem(log_likelihood, cube(-10, 10, 16), math.nan).posterior()
    first = flagged(target, "peaks of unlike widths", ess=1000, max_evaluations=300_000)
    right(target, math.log(2 / 20**16), initial=first, ess=1000, max_evaluations=300_000)


def two_normals(x):
    return torch.logaddexp(normal(x, 10.0), normal(x, 0.0, 0.3)) - math.log(2)


def test_a_place_that_no_chain_keeps_is_named(monkeypatch):
    both = torch.tensor([[10.0] * 40, [0.0] * 40])
    monkeypatch.setattr(chain_starts, "_known_places", lambda *_: both[1:])
    options = {"method": "hamiltonian", "ess": 1000, "initial": both, "max_evaluations": 150_000}
    monkeypatch.setattr(
        chain_starts, "scattered", lambda count, *_: torch.randn(count, 40).double() / 9
    )
    flagged(
        pmc.Target(two_normals, 40), r"mode was seen at the unconstrained point \[10", **options
    )


def test_a_light_place_is_shown_to_be_negligible():
    def log_prob(x):
        return torch.logaddexp(normal(x, 10.0) - 30, normal(x))

    far = torch.full((1, 40), 10.0)
    result = right(pmc.Target(log_prob, 40), 0.0, method="hamiltonian", initial=far)
    assert result.particles.max() < 7


def test_the_record_outlives_a_change_of_method_and_a_checkpoint(tmp_path, monkeypatch):
    known, search = [], exploring.search
    monkeypatch.setattr(exploring, "search", lambda *a: known.append(a[1].size) or search(*a))
    seen, uncovered = [], coverage._heaviest
    monkeypatch.setattr(coverage, "_heaviest", lambda *a: seen.append(a) or uncovered(*a))

    class Sizes(pmc.Callback):
        def on_end(self, run, result):
            seen.append(len(run.memory["record.points"]))

    def run():
        callbacks = [pmc.Checkpoint(tmp_path / "run"), Sizes()]
        return pmc.sample(everyday.problem(11).target, ess=500, seed=0, callbacks=callbacks)

    assert run().method == run().method == "conditional"
    assert known[0] == 0 < known[1] < seen[1] == seen[3] and len(known) == 2


def test_advice_is_for_the_caller():
    target = pmc.Target(lambda x: normal(x, 0.0, 1e-3) + (1e4 * x).sin().sum(1), 6)
    advice = " ".join(flagged(target, "The ESS is", max_evaluations=100).reasons)
    assert "max_evaluations" in advice and "particles" not in advice and "kernel" not in advice
    options = {"method": "hamiltonian", "max_evaluations": 5000}
    advice = " ".join(
        flagged(pmc.Target(lambda x: normal(x.cumsum(1)), 50), "chains", **options).reasons
    )
    assert "labels" not in advice


@pytest.mark.parametrize("others", [0, 8])
def test_a_location_may_side_with_data_far_from_its_heavy_tailed_prior(others):
    y = torch.tensor(1000 + scores(5))

    def log_prob(x):
        sigma = x[:, 1:2].exp()
        fit = dist.StudentT(4.0, x[:, :1], sigma, validate_args=False).log_prob(y).sum(1)
        prior = (
            dist.StudentT(3.0, 0.0, 2.5).log_prob(x[:, 0]) - (sigma[:, 0] ** 2).log1p() + x[:, 1]
        )
        return fit + prior + normal(x[:, 2:])

    grid = torch.cartesian_prod(
        *(torch.linspace(*ends, 601).double() for ends in ((970, 1030), (-3, 3)))
    )
    exact = float(log_prob(grid).logsumexp(0)) + math.log(0.1 * 0.01)
    right(pmc.Target(log_prob, 2 + others), exact)


@pytest.mark.parametrize("method", ["auto", "hamiltonian"])
def test_an_effect_that_may_follow_a_gross_outlier_is_flagged(method):
    y = torch.tensor(scores(40)).index_fill(0, torch.tensor(0), 1e5)

    def model():
        tau = pyro.sample("tau", dist.LogNormal(0.0, 0.3))
        with pyro.plate("groups", 40):
            pyro.sample(
                "y", dist.StudentT(4.0, pyro.sample("a", dist.StudentT(4.0, 0.0, tau)), 1.0), obs=y
            )

    flagged(
        pmc.PyroTarget(model),
        "mode was seen|chains",
        method=method,
        ess=500,
        max_evaluations=150_000,
    )


def test_chains_that_were_not_asked_for_the_evidence_are_reliable():
    result = pmc.sample(
        pmc.Target(normal, 15), method="hamiltonian", evidence=False, ess=2000, seed=0
    )
    assert (
        result.reliable and math.isnan(result.log_evidence) and "not estimated" in result.summary()
    )
