"""The values of Douc, Guillin, Marin and Robert (2007), against exact draws."""

import math

import numpy as np
import pytest
import reproduce_paper
import torch
from benchmarks.hard_targets import normal
from reproduce_paper import COUNTS, PAPER
from torch import distributions as dist

import torchpmc as pmc
from torchpmc.core.randomness import seeded

pytestmark = pytest.mark.filterwarnings("ignore::torchpmc.PMCWarning")


def iterate_f(kernels, exact, alpha, steps):
    """The map F of section 4.2, on exact pairs from the target."""
    parents, points = exact.chunk(2)
    each = (kernel.distribution.log_prob(points - parents) for kernel in kernels.kernels)
    logs = torch.stack([part.reshape(len(points), -1).sum(1) for part in each])
    densities = logs.softmax(0)
    for _ in range(steps):
        alpha = alpha * (densities / (alpha @ densities)).mean(1)
    return alpha, (logs + alpha.log()[:, None]).logsumexp(0), points


@pytest.mark.parametrize("update", ["indicator", "responsibility"])
def test_rao_blackwell_weights_find_the_best_walk(update, device):
    trainer = pmc.Trainer(100_000, 25, adaptation=pmc.MixtureWeights(update), seed=0, device=device)
    proposal = pmc.KernelMixture(pmc.ladder(torch.eye(3), [2, 8, 32]))
    result = trainer.fit(pmc.Target(normal, 3), proposal, dist.Normal(0, 2))
    assert proposal.alpha.tolist() == pytest.approx([1, 0, 0], abs=0.01)
    log_weights = result.log_weights + math.log(100_000)
    _, se = result.expectation(lambda _: log_weights)
    assert abs(result.history[-1].kl - 1.5 * math.log(2)) < 4 * se


def test_naive_weights_learn_nothing(device):
    proposal = pmc.KernelMixture(pmc.ladder(torch.eye(3), [2, 8, 32]))
    trainer = pmc.Trainer(200_000, 6, weighting="naive", seed=0, device=device)
    history = trainer.fit(pmc.Target(normal, 3), proposal, dist.Normal(0, 2)).history
    drift = math.sqrt(sum(2 / 9 / each.ess for each in history))  # α takes a random walk
    assert (proposal.alpha - 1 / 3).abs().max() < 4 * drift < 0.1


def test_example_1_converges_in_under_ten_iterations():
    proposal = pmc.KernelMixture(PAPER["MIXTURE_COMPONENTS"], [0.6, 0.3, 0.1])
    result = pmc.Trainer(1000, 9, seed=0).fit(pmc.Target(PAPER["normal_mixture"], 5), proposal)
    assert (proposal.alpha - 1 / 3).abs().max() < 4 * math.sqrt(2 / 9 / 1000)
    assert result.history[-1].kl < result.history[0].kl / 20


def test_example_2_follows_the_map_f():
    proposal = pmc.KernelMixture(PAPER["WALKS"], [0.8, 0.1, 0.1])
    with seeded(0):
        exact = PAPER["NORMAL"].sample((400_000,))
    optimum, *_ = iterate_f(proposal, exact, proposal.alpha, 300)
    target = pmc.Target(PAPER["NORMAL"].log_prob, 3)
    result = pmc.Trainer(50_000, 60, seed=0).fit(target, proposal, dist.StudentT(3, 0, 5))
    assert optimum.min() > 0.01
    assert (proposal.alpha - optimum).abs().max() < 4 * math.sqrt(0.25 / result.ess)


def test_example_3_reaches_the_optimum_and_the_exact_posterior():
    assert PAPER["mle"](COUNTS).tolist() == pytest.approx([-0.4293, 4.0630, 5.9022], abs=1e-4)
    result = reproduce_paper.contingency_results(200_000)[-1]
    gammas = torch.from_numpy(
        np.random.default_rng(0).gamma([276, 424, 96, 604], size=(200_000, 4))
    )
    alpha1 = (gammas[:, :1] / gammas[:, 1:2]).log()
    exact = torch.cat([alpha1, gammas[:, 2:].log() - alpha1.exp().log1p()], 1)
    optimum, log_q, points = iterate_f(result.proposal, exact, result.history[0].alpha, 50)
    assert optimum[6:8].tolist() == pytest.approx([0.023, 0.977], abs=0.003)
    assert (result.proposal.alpha - optimum).abs().max() < 4 * math.sqrt(0.023 / result.ess)

    divergence = (result.target.log_prob(points) + 18.58022 - log_q).mean()
    assert divergence == pytest.approx(3.40, abs=0.02)
    assert result.history[-1].kl == pytest.approx(3.40, abs=4 * 1.5 / math.sqrt(result.ess))
    shares = result.log_weights.exp().sort(descending=True).values.cumsum(0)
    assert shares[2000] == pytest.approx(0.605, abs=0.02) and shares[40_000] > 0.995

    assert abs(result.log_evidence + 18.58022) < 4 * result.log_evidence_se
    means = {"alpha1": -0.42997, "beta0": 4.05732, "beta1": 5.90093}
    for (name, mean), sd in zip(means.items(), (0.07740, 0.10678, 0.05088), strict=True):
        value, se = result.expectation(
            lambda v, n=name, m=mean: torch.stack([v[n] - m, (v[n] - m) ** 2], 1)
        )
        assert ((value - torch.tensor([0, sd**2])).abs() < 4 * se).all()


def test_the_script_draws_every_figure(tmp_path):
    reproduce_paper.main(["--quick", "--out", str(tmp_path)])
    assert len([path for path in tmp_path.glob("*.png") if path.stat().st_size > 10_000]) == 5
