import math

import pyro
import pyro.distributions as dist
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
from torchpmc.dynamics.leapfrog import Position, launched, rewards, transition
from torchpmc.dynamics.metric import Metric
from torchpmc.dynamics.necks import refined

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
            launch = launched(position, torch.full((20_000,), 0.9).double())
            position, (_, errors, _) = transition(SKEWED, launch, 3)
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


@given(st.integers(0, 8))
@settings(max_examples=9)
def test_a_dense_metric_of_an_older_checkpoint_keeps_its_covariance(seed):
    with seeded(seed):
        centre, scales, *rows = torch.randn(8, 6, dtype=F64)
    matrix, eye = torch.stack(rows), torch.eye(6, dtype=F64)
    parts = {"points": eye, "centre": centre, "scales": scales.exp(), "rotation": matrix}
    metric = chains.Chains.unpacked(parts).metric
    root, expected = metric.points(eye) - centre, matrix.T * scales.exp()
    torch.testing.assert_close(root.T @ root, expected.T @ expected)
    torch.testing.assert_close(metric.white(metric.points(eye)), eye)
    assert metric.log_volume == pytest.approx(float(expected.slogdet()[1]))


def test_a_metric_keeps_only_the_axes_that_need_stretching():
    target = pmc.Target(lambda x: normal(x) - 50 * x.sum(1).square(), 40)
    gradient = CountedGradient(target)
    metric = Metric(torch.zeros(40, dtype=F64), torch.ones(40, dtype=F64))
    with seeded(0):
        for _ in range(6):
            points = torch.randn(2000, 40, dtype=F64)
            points -= (1 - 4001**-0.5) * points.mean(1, keepdim=True)
            white = metric.white(points)
            metric, change = metric.refitted(white, metric.whitened(gradient)(white)[1], True)
    assert metric.axes.shape == (40, 1) and change < 0.3


def frozen(log_prob, points, depth, step_size):
    metric = Metric(torch.zeros_like(points[0]), torch.ones_like(points[0]))
    state = chains.Chains(points, metric, step_size, depth=depth)
    moves = refined([chains.Move(4, 1.0)] * chains.CYCLE, depth, 0)
    return state.moved(CountedGradient(pmc.Target(log_prob, points.shape[1])), moves)


def test_only_divergences_that_no_finer_move_cures_are_counted():
    def counts(wall):
        with seeded(0):
            points = -torch.randn(256, 1, dtype=F64).abs()
            return [frozen(lambda x: normal(x) + wall(x[:, 0]), points, d, 0.5)[0] for d in (0, 3)]

    plain, deep = counts(lambda x: -400 * (x - 1).relu().square())
    assert plain.divergences > 50 and deep.divergences < 5
    plain, deep = counts(lambda x: torch.where(x > 1, -math.inf, 0.0))
    assert deep.divergences > plain.divergences / 2 > 50


def test_chains_that_wait_in_a_neck_count_although_a_finer_move_frees_them():
    with seeded(0):
        state, window = frozen(normal, torch.randn(64, 20, dtype=F64), 2, 5.0)
    assert (window.points[-1] != window.points[0]).double().mean() > 0.9 and state.divergences >= 60


def test_horseshoe_means_are_right_and_reliable():
    y = torch.tensor([6.0, -4.0, 3.0, 0.1, -0.5, 0.4, 1.3, 0.9, -0.7, -1.3], dtype=F64)

    def model():
        tau = pyro.sample("tau", dist.HalfCauchy(1.0))
        with pyro.plate("rows", len(y)):
            scale = tau * pyro.sample("local", dist.HalfCauchy(1.0))
            pyro.sample("y", dist.Normal(scale * pyro.sample("z", dist.Normal(0.0, 1.0)), 1), obs=y)

    logs = torch.linspace(-14, 14, 281, dtype=F64)
    cells = -(math.pi * logs.cosh()).log() + math.log(0.1)  # a half-Cauchy's mass by its log
    noise = dist.Normal(0.0, (1 + (2 * (logs[:, None] + logs)).exp()).sqrt())
    exact = ((noise.log_prob(y[:, None, None]) + cells).logsumexp(2).sum(0) + cells).logsumexp(0)
    options = {"ess": 1000, "max_evaluations": 4e6, "compile": False}
    result = pmc.sample(pmc.PyroTarget(model), method="hamiltonian", seed=0, **options)
    assert result.reliable and abs(result.log_evidence - exact) < 4 * result.log_evidence_se


@pytest.mark.filterwarnings("ignore::torchpmc.UnreliableWarning")
def test_a_nan_beside_the_mass_is_reported_and_an_overflow_is_not():
    holed = pmc.Target(lambda x: normal(x) + 0 * (3 - x[:, 0]).sqrt(), 5)
    options = {"method": "hamiltonian", "ess": 1000, "max_evaluations": 1e5, "seed": 0}
    with pytest.raises(pmc.PMCError, match=r"NaN at the unconstrained point \[[3-9]"):
        pmc.sample(holed, on_nan="raise", **options)
    with pytest.warns(pmc.PMCWarning, match="NaN or failed"):
        assert pmc.sample(holed, **options).num_failures
    with seeded(0):
        points = torch.randn(64, 2, dtype=F64)
        state, window = frozen(lambda x: normal(x) + 0 * x.exp().sum(1), points, 0, 8.0)
    assert state.divergences > 500 and not len(window.failures)


@pytest.mark.filterwarnings("ignore::torchpmc.UnreliableWarning")
def test_without_the_evidence_nothing_is_annealed(monkeypatch):
    monkeypatch.setattr(chains, "anneal", None)
    case = skewed(20)
    result = pmc.sample(case.target(), method="hamiltonian", ess=1500, evidence=False, seed=0)
    assert math.isnan(result.log_evidence) and math.isnan(result.log_evidence_se)
    value, se = result.expectation(lambda values: case.statistic(values["x"]))
    assert (
        result.stop_reason == "ess"
        and ((value - value.new_tensor(case.expected)).abs() < 4 * se).all()
    )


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
