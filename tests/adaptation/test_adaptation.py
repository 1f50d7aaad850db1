import math

import pytest
import torch
from benchmarks.hard_targets import normal, two_scales
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as dist

import torchpmc as pmc

F64 = torch.float64
COV = torch.tensor([[2.0, 0.6], [0.6, 1.0]], dtype=F64)
ONE = torch.ones(2, dtype=F64)
pytestmark = pytest.mark.filterwarnings("ignore::torchpmc.UnreliableWarning")


def fit(log_prob, proposal, rule, iterations=15, count=20_000, dim=2, seed=0, **options):
    trainer = pmc.Trainer(count, iterations, adaptation=rule, seed=seed, **options)
    return trainer.fit(pmc.Target(log_prob, dim), proposal)


def two_bumps(x):
    return torch.logaddexp(normal(x, -2.0) + math.log(0.3), normal(x, 2.0, 0.5) + math.log(0.7))


def test_both_alpha_updates_agree_and_responsibilities_are_quieter():
    def alphas(update):
        proposals = [pmc.KernelMixture([dist.Normal(0, 1), dist.Normal(0, 1.3)]) for _ in range(40)]
        for seed, proposal in enumerate(proposals):
            fit(normal, proposal, pmc.MixtureWeights(update), 1, 500, seed=seed)
        return torch.stack([proposal.alpha[0] for proposal in proposals])

    noisy, quiet = alphas("indicator"), alphas("responsibility")
    assert abs(noisy.mean() - quiet.mean()) < 4 * noisy.std() / math.sqrt(40)
    assert quiet.std() < noisy.std() / 2


@given(st.lists(st.just(0.0) | st.floats(1e-9, 1), min_size=1, max_size=8), st.floats(0, 0.125))
def test_the_floor_lifts_only_the_weights_below_it(sums, floor):
    proposal = pmc.KernelMixture([dist.Normal(0, 1)] * len(sums)).double()
    sums = torch.tensor(sums, dtype=F64)
    pmc.MixtureWeights(floor=floor).set_alpha(proposal, sums)
    alpha = proposal.alpha
    assert alpha.sum() == pytest.approx(1) and alpha.min() >= floor - 1e-7
    if sums.sum() > 0 and (free := alpha > floor + 1e-9).any():
        factors = (alpha / sums)[free]
        assert factors.max() == pytest.approx(factors.min())
        assert (factors[0] * sums[~free] <= floor + 1e-8).all()


def test_a_named_floor_keeps_a_defensive_kernel_alive():
    proposal = pmc.KernelMixture({"good": dist.Normal(0, 1), "guard": dist.Cauchy(0, 30)})
    fit(normal, proposal, pmc.MixtureWeights(floor={"guard": 0.05}), 5)
    assert proposal.alpha.tolist() == pytest.approx([0.95, 0.05])


@pytest.mark.parametrize("df", [None, 5.0])
def test_an_em_step_equals_the_textbook_formulas(df):
    parts = [
        dist.MultivariateNormal(loc, COV) if df is None else pmc.MultivariateStudentT(df, loc, COV)
        for loc in (-ONE, ONE)
    ]
    proposal, count = pmc.KernelMixture(parts), 200_000
    result = fit(two_bumps, proposal, pmc.MixtureEM(shrink=False), 1, count)
    x = result.particles
    shares = torch.stack([part.log_prob(x) for part in parts]).softmax(0) * result.log_weights.exp()
    torch.testing.assert_close(proposal.alpha, shares.sum(1))
    for index, (part, share) in enumerate(zip(parts, shares, strict=True)):
        if df is not None:
            share = share / (df + ((x - part.loc) @ COV.inverse() * (x - part.loc)).sum(1))
        law = proposal[index].distribution
        torch.testing.assert_close(law.loc, share @ x / share.sum())
        # What remains of the last covariance is a few points' worth.
        expected = x.T.cov(correction=0, aweights=share)
        torch.testing.assert_close(law.scale_tril @ law.scale_tril.T, expected, atol=3e-3, rtol=0)


def test_em_recovers_a_mixture_and_leaves_other_kernels_alone(device):
    others = {"walk": pmc.RandomWalk(dist.Normal(0, 1)), "guard": dist.Normal(0, 9)}
    proposal = pmc.KernelMixture({"a": dist.Normal(-1, 2), "b": dist.Normal(1, 2)} | others)
    with torch.device("meta"):
        fit(two_bumps, proposal, pmc.MixtureEM(fixed=["guard"]), 30, device=device)
    error = 4 / math.sqrt(0.3 * 20_000)
    assert proposal.alpha.tolist() == pytest.approx([0.3, 0.7, 0, 0], abs=error)
    for name, loc, scale in (("a", -2, 1), ("b", 2, 0.5), ("guard", 0, 9), ("walk", 0, 1)):
        law = proposal[name].distribution
        assert (law.loc - loc).abs().max() < error and (law.stddev - scale).abs().max() < error


def test_em_learns_the_degrees_of_freedom():
    proposal = pmc.KernelMixture([pmc.MultivariateStudentT(20.0, 0 * ONE, 9 * COV)])
    result = fit(pmc.MultivariateStudentT(4.0, ONE, COV).log_prob, proposal, pmc.MixtureEM())
    assert proposal[0].distribution.df == pytest.approx(4, abs=0.35)  # 4 errors at N = 20,000
    assert result.history[-1].perplexity > 0.999


def test_em_finds_scales_ten_orders_apart():
    case, proposal = two_scales(), pmc.KernelMixture([pmc.MultivariateStudentT(5.0, ONE, COV)])
    result = fit(case.log_prob, proposal, pmc.MixtureEM(), 40, 5000)
    assert case.worst_error(result) < 4 and result.reliable and result.ess > 4000


def test_em_with_fewer_particles_than_dimensions_reports_its_repair():
    with pytest.warns(pmc.PMCWarning, match="Too few effective particles"):
        result = fit(normal, pmc.KernelMixture([dist.Normal(0, 2)]), pmc.MixtureEM(), 30, 10, 20)
    assert result.notes and not result.reliable and math.isfinite(result.log_evidence)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_far_components_die_without_nan(dtype):
    proposal = pmc.KernelMixture([dist.Normal(loc, 1.0) for loc in (-0.5, 0.5, 100, -100, 200)])
    result = fit(normal, proposal, pmc.MixtureEM(), 5, dtype=dtype)
    assert all(tensor.isfinite().all() for tensor in proposal.state_dict().values())
    assert proposal.alpha[2:].sum() == 0 and result.reliable


def test_minimum_variance_saves_variance_on_a_tail_probability():
    def tail(values):
        return values["x"][:, 0] > 3.5

    def estimate(rule):
        proposal = pmc.KernelMixture([dist.Normal(loc, 1.0) for loc in (0.0, 2.0, 4.0)])
        value, se = fit(normal, proposal, rule, dim=1, count=50_000).expectation(tail)
        assert abs(value - stats.norm.sf(3.5)) < 4 * se
        return se

    assert (estimate(pmc.MixtureWeights()) / estimate(pmc.MinimumVariance(tail))) ** 2 > 20


def test_reused_draws_carry_deterministic_mixture_weights():
    proposal = pmc.KernelMixture([dist.Normal(-1, 2), dist.Normal(1, 2)])
    trainer = pmc.Trainer(3000, 4, adaptation=pmc.MixtureEM(), reuse=pmc.Reuse(3, True), seed=0)
    run, used = trainer.start(pmc.Target(two_bumps, 2), proposal), []
    for _ in range(4):
        used.append(proposal.snapshot())
        run.step()
    result = run.result()
    pool = torch.stack([each.log_prob(result.particles) for each in used[1:]]).exp().mean(0)
    expected = two_bumps(result.particles) - pool.log()
    torch.testing.assert_close(result.log_weights.exp(), expected.softmax(0))
    assert len(result.particles) == 9000 and abs(result.log_evidence) < 4 * result.log_evidence_se


@pytest.mark.filterwarnings("ignore:The log density was NaN")
def test_draws_that_overflow_do_not_stall_adaptation():
    wild = pmc.MultivariateStudentT(0.05, torch.zeros(2), torch.eye(2))
    proposal = pmc.KernelMixture({"fitted": dist.Normal(1.0, 2.0), "wild": wild})
    rule = pmc.MixtureEM(fixed=["wild"], floor=0.1)
    result = fit(normal, proposal, rule, 6, dtype=torch.float32)
    assert result.num_failures > 0
    assert all(abs(each.log_evidence) < 4 * each.log_evidence_se for each in result.history)
    assert proposal["fitted"].distribution.loc.abs().max() < 4 / math.sqrt(18_000)
