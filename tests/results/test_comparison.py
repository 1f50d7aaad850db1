import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from made import made, normals
from scipy import special
from torch.distributions import Beta

import torchpmc as pmc


def evidence(log_z, se=0.01, **fields):
    return made({"x": normals(5)}, log_evidence=log_z, log_evidence_se=se, **fields)


def test_two_priors_for_a_coin_against_the_exact_answer():
    def fit(a, seed):
        target = pmc.Posterior(Beta(a, a), lambda p: (7 * p.log() + 3 * (-p).log1p()).flatten())
        proposal = pmc.KernelMixture([torch.distributions.Normal(0.0, 2.0)])
        return pmc.Trainer(20_000, 1, seed=seed).fit(target, proposal)

    comparison = pmc.compare({"flat": fit(1.0, 0), "fair": fit(10.0, 1)})
    exact = special.betaln(17, 13) - special.betaln(10, 10) - special.betaln(8, 4)
    value, se = comparison.log_bayes_factor("fair", "flat")
    assert abs(value - exact) < 4 * se
    fair = comparison["fair"]
    assert abs(fair.probability - special.expit(exact)) < 4 * fair.probability_se
    assert (comparison.best, comparison.warnings) == ("fair", ())


def test_errors_match_a_simulation():
    logs, errors, prior = np.array([-5000, -5001, -5000.5]), [0.02, 0.05, 0.01], [1, 4, 2]
    comparison = pmc.compare(dict(zip("abc", map(evidence, logs, errors), strict=True)), prior)
    noisy = np.random.default_rng(0).normal(logs, errors, (100_000, 3))
    simulated = special.softmax(noisy + np.log(prior), axis=1)
    assert [comparison[k].probability for k in "abc"] == pytest.approx(simulated.mean(0), rel=0.002)
    assert [comparison[k].probability_se for k in "abc"] == pytest.approx(
        simulated.std(0), rel=0.02
    )
    assert comparison.log_bayes_factor("a", "b") == pytest.approx((1, math.hypot(0.02, 0.05)))


@given(st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=5))
def test_probabilities_are_sorted_and_sum_to_one(logs):
    comparison = pmc.compare({f"<{at}>": evidence(log) for at, log in enumerate(logs)})
    shares = [model.probability for model in comparison.table.values()]
    assert shares == sorted(shares, reverse=True)
    assert sum(shares) == pytest.approx(1)
    assert "nan" not in str(comparison)
    assert "&lt;0&gt;" in comparison._repr_html_()


def test_a_prior_by_name_may_rule_a_model_out():
    comparison = pmc.compare({"a": evidence(0.0), "b": evidence(-9.0)}, {"b": 2, "a": 0})
    assert (comparison.best, comparison["a"].probability, comparison["b"].prior) == ("b", 0, 1)


@pytest.mark.parametrize(
    ("fields", "category", "message"),
    [
        ({"improper_priors": ("mu",)}, pmc.PMCWarning, "'b' has an improper prior on 'mu'"),
        ({"reasons": ("Heavy tail.",)}, pmc.UnreliableWarning, "'b' is not reliable. Heavy tail"),
    ],
)
def test_doubts_are_warned_of_and_printed(fields, category, message):
    with pytest.warns(category, match=message):
        comparison = pmc.compare({"a": evidence(0.0), "b": evidence(1.0, **fields)})
    assert message in str(comparison)


@pytest.mark.parametrize(
    "prior", [[1], [0, 0], [1, -1], [1, math.nan], {"a": 1, "c": 1}, 0.5, "ab"]
)
def test_bad_priors(prior):
    with pytest.raises(pmc.PMCError, match="prior must give each of 'a', 'b'"):
        pmc.compare({"a": evidence(0.0), "b": evidence(1.0)}, prior)


def test_bad_results():
    good = evidence(0.0)
    for results in ([good, good], {"a": good}, {"a": good, "b": "path"}):
        with pytest.raises(pmc.PMCError, match=r"two or more|must be a Result"):
            pmc.compare(results)
