"""Effects of any shape: the lattice against quadrature, and whole runs against exact evidences."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from benchmarks import shapes
from benchmarks.hard_targets import normal
from hypothesis import given, settings
from hypothesis import strategies as st

import torchpmc as pmc
from torchpmc.core.randomness import seeded
from torchpmc.core.ranks import Ranks
from torchpmc.dynamics.gradient import CountedGradient
from torchpmc.effects.blocks import blocks_of
from torchpmc.effects.kernel import Effects
from torchpmc.effects.split import Split

F64 = torch.float64


def kernel(log_prob, dim, pairs, nodes):
    target = pmc.Target(log_prob, dim).bind("cpu", F64)
    split = Split.of(dim, torch.tensor([0]), torch.tensor(pairs, dtype=torch.long).view(-1, 2).T)
    return Effects.first(split, torch.empty(0, dtype=F64), nodes=nodes), CountedGradient(target)


@settings(max_examples=10, deadline=None)
@given(st.floats(-30, 30), st.floats(-6, 4), st.sampled_from([8, 16]))
def test_the_weights_are_unbiased_and_the_draws_follow_the_shape(loc, log_sd, nodes):
    def log_prob(x):  # logs of exponentials, normalised
        z = (x[:, 1:] - loc) / math.exp(log_sd)
        return (z - z.exp() - log_sd).sum(1)

    effects, gradient = kernel(log_prob, 4, [], nodes)
    with seeded(0), torch.no_grad():
        globals_ = torch.zeros(4000, 1, dtype=F64)
        drawn = effects.adapted(
            effects.complete(gradient, globals_[:9], math.inf), -math.inf, Ranks()
        )
        drawn = drawn.complete(gradient, globals_, math.inf)
    weights = (drawn.log_target - drawn.log_effects).exp()
    assert weights.std() < 0.1 and abs(weights.mean() - 1) < 4 * weights.std() / 4000**0.5 + 1e-9
    z = (drawn.points[:, 1:] - loc) / math.exp(log_sd)
    assert abs(weights @ z.mean(1) / weights.sum() + np.euler_gamma) < 4 * 1.283 / 12_000**0.5


def test_blocks_of_unlike_sizes_get_their_own_terms():
    def log_prob(x):
        pair, triple = x[:, 1] - x[:, 4].sin(), x[:, 2] + x[:, 3] * x[:, 6] / 2
        return normal(
            torch.stack([x[:, 0], pair, triple, x[:, 3], x[:, 4], x[:, 5] - x[:, 0], x[:, 6]], 1)
        )

    effects, gradient = kernel(log_prob, 7, [(1, 4), (2, 3), (2, 6), (3, 6)], 256)
    with seeded(0), torch.no_grad():
        blocks = blocks_of(gradient.target, effects.split)
        assert blocks.real.sum(1).tolist() == [2, 3, 1]
        points = torch.randn(5, 7, dtype=F64)
        heights, rest = blocks.heights(points)
        torch.testing.assert_close(heights.sum(1) + rest, log_prob(points))
        drawn = effects.complete(gradient, points[:, :1], math.inf)
    exact = normal(points[:, :1])
    assert (drawn.log_target - drawn.log_effects - exact).abs().max() < 0.05


def test_a_term_that_joins_many_effects_rules_the_lattice_out():
    effects, gradient = kernel(lambda x: normal(x) + x.sum(1).cos(), 9, [], 8)
    assert blocks_of(gradient.target, effects.split) is None


@pytest.mark.parametrize("name", shapes.PROBLEMS)
def test_effects_that_are_far_from_normal(name):
    target, exact = shapes.PROBLEMS[name]()
    result = pmc.sample(target, ess=1500, seed=1, compile=False)
    assert (result.method, result.reasons) == ("conditional", ())
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_se


def test_a_change_point_beside_group_effects_is_found():
    generator = np.random.default_rng(0)
    times = np.arange(12.0)
    y = generator.normal(size=(30, 1)) + 0.5 * (times > 6.5) + generator.normal(size=(30, 12))

    def model(y):
        tau = pyro.sample("tau", dist.HalfNormal(1.0))
        late = torch.arange(12.0) > pyro.sample("when", dist.Uniform(0.0, 11.0))
        units = pyro.sample("u", dist.Normal(0.0, tau).expand([30]).to_event(1))
        pyro.sample("y", dist.Normal(units[:, None] + 0.5 * late, 1.0).to_event(2), obs=y)

    tau = torch.linspace(0.005, 3.995, 400, dtype=F64)
    law = dist.MultivariateNormal(torch.zeros(12).double(), torch.eye(12) + tau[:, None, None] ** 2)
    shifted = torch.tensor(y - 0.5 * (times > times[:11, None])[:, None])
    logs = law.log_prob(shifted[:, :, None]).sum(1) + dist.HalfNormal(1.0).log_prob(tau)
    result = pmc.sample(pmc.PyroTarget(model, torch.tensor(y)), ess=2000, seed=0)
    exact = float(logs.logsumexp((0, 1))) + math.log(0.01 / 11)
    assert (result.method, result.reasons) == ("conditional", ())
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_se
