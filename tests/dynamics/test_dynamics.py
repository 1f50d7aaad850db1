import math

import pytest
import torch
from benchmarks.hard_targets import correlated_normal, normal, skewed
from hypothesis import given, settings
from hypothesis import strategies as st

import torchpmc as pmc
from torchpmc.core.diagnostics import weight_statistics
from torchpmc.core.randomness import seeded
from torchpmc.dynamics import chains
from torchpmc.dynamics.annealing import acceptance_ratio, anneal
from torchpmc.dynamics.diagnostics import chain_ess, drift
from torchpmc.dynamics.gradient import CountedGradient
from torchpmc.dynamics.leapfrog import Position, rewards, transition
from torchpmc.dynamics.metric import Metric

F64 = torch.float64
SKEWED = CountedGradient(pmc.Target(lambda x: (3 * x - x.exp()).sum(1), 4))
SKEWED_EVIDENCE = 4 * math.lgamma(3)


def skewed_draws(count):
    return torch.distributions.Gamma(torch.tensor(3.0, dtype=F64), 1.0).sample((count, 4)).log()


@settings(max_examples=8)
@given(st.integers(4, 40), st.sampled_from([8, 16]))
def test_annealing_is_unbiased_in_both_directions(num_steps, turn):
    with seeded(num_steps):
        forward = anneal(SKEWED, torch.randn(4000, 4, dtype=F64), num_steps, turn).log_weights
        reverse = anneal(SKEWED, skewed_draws(4000), num_steps, turn, reverse=True).log_weights
    # An eighth of a turn is unstable on this target's steep side, which only one direction hides.
    _, _, log_evidence, se = weight_statistics(forward).tolist()
    assert turn == 8 or abs(log_evidence - SKEWED_EVIDENCE) < 4 * se
    log_evidence, se = acceptance_ratio(forward.view(10, -1), reverse.view(10, -1))
    assert abs(log_evidence - SKEWED_EVIDENCE) < 4 * se < 0.25


def test_long_paths_take_finer_steps_so_that_their_errors_do_not_add_up(monkeypatch):
    gradient = CountedGradient(pmc.Target(lambda x: (x / 2 - x.exp()).sum(1), 200))
    ones = torch.ones(200, dtype=F64)

    def last_gap():
        with seeded(0):
            points = torch.distributions.Gamma(ones / 2, 1.0).sample((16,)).log()
            state = chains.Chains(
                points, Metric(-2 * ones, 1.8 * ones), annealing_steps=40, steps_per_turn=20
            )
            for _ in range(3):
                state = state.annealed(gradient)
        return float(state.works[1, -1].median() - state.works[0, -1].median())

    gap = last_gap()
    monkeypatch.setattr(chains, "FINER_TURNS", 0.0)
    assert 0 < gap < last_gap() / 2


def test_one_turn_of_annealing_cancels_most_of_a_skew():
    nearly = CountedGradient(pmc.Target(lambda x: (100 * (x / 10 - (x / 10).exp())).sum(1), 300))
    with seeded(0):
        white = torch.randn(500, 300, dtype=F64)
        plain = nearly(white)[0] - normal(white)
        assert anneal(nearly, white, 8, 8).log_weights.var() < plain.var() / 5


def test_paths_that_never_meet_give_a_wide_error():
    with seeded(0):
        noise = torch.randn(2, 1, 64, dtype=F64)
    assert acceptance_ratio(noise[0] - 20, noise[1] + 20)[1] > 10


def test_a_transition_leaves_the_target_as_it_is():
    with seeded(0):
        points = skewed_draws(20_000)
        position = Position(points, *SKEWED(points))
        for _ in range(5):  # steps so long that half are refused
            position, errors = transition(SKEWED, position, torch.full((20_000,), 0.9).double(), 3)
    assert (errors > 1).double().mean() > 0.1
    assert (position.points.exp().mean() - 3).abs() < 4 * math.sqrt(3 / 80_000)


def test_the_reward_peaks_at_a_quarter_turn():
    gradient = CountedGradient(pmc.Target(normal, 20))
    with seeded(0):
        points = torch.randn(256, 20, dtype=F64)
        steps = torch.full((256,), 0.25, dtype=F64)
        found = rewards(gradient, Position(points, *gradient(points)), steps, [2, 4, 8, 16, 32])
    assert max(found, key=found.get) == 8 and found[32] == 0


def test_the_metric_of_a_normal_is_found_from_draws_anywhere():
    gradient = CountedGradient(correlated_normal(10).target())
    metric = Metric(torch.zeros(10, dtype=F64), torch.ones(10, dtype=F64))
    with seeded(0):
        for _ in range(5):
            white = 7 + 3 * torch.rand(500, 10, dtype=F64)
            metric, _ = metric.refitted(white, metric.whitened(gradient)(white)[1], dense=True)
    slopes = metric.whitened(gradient)(torch.eye(11, 10, dtype=F64))[1]
    torch.testing.assert_close(slopes[-1] - slopes[:-1], torch.eye(10).double(), atol=0.05, rtol=0)


def test_the_ess_of_chains_follows_their_autocorrelation():
    with seeded(0):
        draws = torch.randn(400, 2000, 1, dtype=F64)
    for time in range(1, 400):
        draws[time] = 0.8 * draws[time - 1] + 0.6 * draws[time]
    assert chain_ess(draws) == pytest.approx(800_000 / 9, rel=4 * math.sqrt(2 / 2000))
    assert drift(draws) < 4 < drift(draws + torch.linspace(0, 0.2, 400)[:, None, None])
    draws[:, :20] += 100
    assert chain_ess(draws) < 2100


@pytest.mark.parametrize("depth", [0.0, 300.0])
def test_warm_up_drops_low_chains_only_if_their_mode_has_no_mass(depth):
    def log_prob(x):
        broad, narrow = normal(x - 10) - depth, normal(x / 0.2) - 100 * math.log(0.2)
        return torch.logaddexp(broad, narrow)

    gradient, moves = CountedGradient(pmc.Target(log_prob, 100)), [chains.Move(4, 1.0)] * 8
    with seeded(0):
        points = 0.2 * torch.randn(64, 100, dtype=F64)
        points[:10] = 10 + 5 * points[:10]
        state = chains.Chains.at(points, gradient)
        for _ in range(2):
            state = state.warmed(gradient, moves, moves[:1], 100)[0]
    assert int((state.points.mean(1) > 5).sum()) == (0 if depth else 10)
    state = chains.Chains.unpacked(state.packed())
    assert state.dropped.mean(1).round().tolist() == [10] * 10 if depth else state.dropped is None


def test_a_trainer_runs_hamiltonian_kernels(device):
    case, moves = skewed(20), {str(n): pmc.Hamiltonian(n) for n in (1, 8, 64)}
    trainer = pmc.Trainer(64, 16, seed=0, device=device)
    result = trainer.fit(case.target(), pmc.KernelMixture(moves))
    assert (result.method, result.num_chains, len(result.particles)) == ("hamiltonian", 64, 8192)
    assert result.reliable and case.worst_error(result) < 4
    assert result.proposal.alpha.argmax() == 1


@pytest.mark.parametrize(
    ("kernels", "options", "message"),
    [
        ([torch.distributions.Normal(0, 1)], {}, "Use them alone"),
        ([], {"adaptation": pmc.MixtureEM()}, "adapt with MixtureWeights"),
        ([], {"num_particles": 4}, "at least 16 chains"),
    ],
)
def test_mistakes_with_hamiltonian_kernels_are_named(kernels, options, message):
    trainer = pmc.Trainer(**{"num_particles": 64, "max_iterations": 4} | options)
    with pytest.raises(pmc.PMCError, match=message):
        trainer.fit(pmc.Target(normal, 2), pmc.KernelMixture([pmc.Hamiltonian(4), *kernels]))
