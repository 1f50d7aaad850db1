import dataclasses
import math
import warnings

import pytest
import torch
from benchmarks.hard_targets import normal
from torch import distributions as dist

import torchpmc as pmc
from torchpmc.core.resampling import SCHEMES

WIDE = dist.Normal(0.0, 2.0)
pytestmark = pytest.mark.filterwarnings("ignore::torchpmc.UnreliableWarning")


def kernels():
    return pmc.KernelMixture(
        {
            "walk": pmc.ladder(1.0, [2.0, 8.0], df=4),
            "pull": pmc.Conditional(lambda x: dist.StudentT(3.0, 0.5 * x, 1.0)),
            "wide": WIDE,
            "laplace": dist.Laplace(0.0, 1.0),
        }
    )


def fit(log_prob=normal, proposal=None, initial=None, count=20_000, **options):
    trainer = pmc.Trainer(count, 3, **{"seed": 0} | options)
    return trainer.fit(pmc.Target(log_prob, 2), proposal or kernels(), initial)


def assert_standard_normal(result, log_evidence=0.0):
    assert result.log_evidence == pytest.approx(log_evidence, abs=4 * result.log_evidence_se)
    value, se = result.expectation(lambda values: values["x"].square())
    assert ((value - 1).abs() < 4 * se).all()


@pytest.mark.parametrize("resampling", SCHEMES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_tensor_follows_the_run(resampling, dtype, device):
    proposal = kernels()
    with torch.device("meta"):
        result = fit(proposal=proposal, resampling=resampling, device=device, dtype=dtype)
    for tensor in (result.particles, result.log_weights, result.values["x"], proposal.alpha):
        assert (tensor.device.type, tensor.dtype) == (device.type, dtype)
    assert_standard_normal(result)
    assert result.reliable and len(result.history) == 3 and result.num_evaluations == 80_000


def test_stated_errors_match_the_spread_over_seeds():
    scores = []
    for seed in range(100):
        result = fit(count=500, seed=seed)
        value, se = result.expectation(lambda values: values["x"][:, 0])
        scores.append([result.log_evidence / result.log_evidence_se, float(value / se)])
    assert torch.tensor(scores).square().mean(0).tolist() == pytest.approx(
        [1, 1], abs=4 * 0.02**0.5
    )


def test_a_seed_fixes_the_result_and_spares_the_global_generator():
    first = fit()
    torch.randn(3)
    before = torch.get_rng_state()
    second, unseeded = fit(), fit(seed=None)
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(first.particles, second.particles) and first.history == second.history
    assert not torch.equal(first.particles, unseeded.particles)
    assert torch.equal(fit(seed=unseeded.seed).particles, unseeded.particles)


def test_stepping_by_hand_is_the_same_loop():
    proposal = kernels()
    with pmc.Trainer(20_000, 3, seed=0).start(pmc.Target(normal, 2), proposal) as run:
        first = run.step()
        assert run.result().stop_reason == "running"
        assert [iteration.index for iteration in run] == [1, 2]
        assert torch.equal(run.result().log_weights, fit().log_weights)
    first.alpha[0] = 9
    assert first.alpha.tolist() == [0.2] * 5 != proposal.alpha.tolist()
    with pytest.raises(dataclasses.FrozenInstanceError):
        first.ess = 0


def test_callbacks_can_stop_a_run_and_are_always_closed():
    class Watcher(pmc.Callback):
        closed = 0

        def on_iteration(self, run, iteration):
            run.stop("enough")

        def close(self):
            self.closed += 1

    watcher = Watcher()
    result = fit(callbacks=[watcher])
    assert (result.stop_reason, len(result.history), watcher.closed) == ("enough", 1, 1)
    with pytest.raises(pmc.PMCError, match="All 20000 particles have zero weight"):
        fit(lambda x: normal(x) - math.inf, callbacks=[watcher])
    assert watcher.closed == 2


def test_a_shifted_density_shifts_only_the_evidence():
    plain, shifted = fit(), fit(lambda x: normal(x) - 5000)
    assert (shifted.ess, shifted.pareto_k, shifted.log_evidence + 5000) == pytest.approx(
        (plain.ess, plain.pareto_k, plain.log_evidence), abs=1e-4
    )


def test_a_perfect_proposal_raises_no_alarm():
    result = fit(proposal=pmc.KernelMixture([dist.Normal(0.0, 1.0)]))
    assert result.ess == pytest.approx(20_000) and result.pareto_k <= 0 and result.reliable


def test_nan_gets_zero_weight_and_one_warning():
    def holed(x):
        return torch.where(x[:, 0] > 2, math.nan, normal(x))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit(holed, count=200_000)
    assert len(caught) == 1 and "point [" in str(caught[0].message)
    assert result.num_failures > sum(each.num_failures for each in result.history) > 0
    assert result.log_evidence == pytest.approx(-0.023013, abs=4 * result.log_evidence_se)
    with pytest.raises(pmc.PMCError, match="NaN at"):
        fit(holed, on_nan="raise")
    with pytest.raises(pmc.PMCError, match=r"\+inf at"):
        fit(lambda x: holed(x).nan_to_num(math.inf))


def test_steps_too_small_to_move_a_particle_are_still_scored():
    proposal = pmc.KernelMixture([*pmc.ladder(1.0, [1e-40]), WIDE])
    result = fit(proposal=proposal)
    assert_standard_normal(result)
    assert result.history[1].alpha[0] < 1e-30


def test_any_kind_of_initial_works():
    for initial in (WIDE, torch.zeros(2), [[0.0, 1.0], [1.0, 0.0]], fit()):
        assert_standard_normal(fit(initial=initial))


def test_a_discrete_target():
    proposal = pmc.KernelMixture(
        [
            dist.Geometric(0.2),
            dist.Categorical(torch.ones(4)),
            pmc.Conditional(lambda x: dist.Poisson(x + 1)),
        ]
    )
    result = fit(lambda x: dist.Poisson(3.0).log_prob(x).sum(1), proposal, dist.Poisson(5.0))
    value, se = result.expectation(lambda values: values["x"])
    assert ((value - 3).abs() < 4 * se).all() and result.reliable
    assert abs(result.log_evidence) < 4 * result.log_evidence_se


@pytest.mark.parametrize("kernel", [dist.Uniform(-1, 1), pmc.RandomWalk(dist.Uniform(-1, 1))])
def test_kernels_that_cannot_reach_the_target_are_flagged(kernel):
    with pytest.warns(pmc.UnreliableWarning, match="cannot always reach"):
        assert not fit(proposal=pmc.KernelMixture([kernel])).reliable
    assert fit(proposal=pmc.KernelMixture([dist.Uniform(-8, 8)])).reliable


def test_a_thin_proposal_is_flagged():
    with pytest.warns(pmc.UnreliableWarning, match="Pareto k"):
        fit(proposal=pmc.KernelMixture([dist.Normal(0.0, 0.2)]))


def test_rounding_that_matters_is_flagged():
    with pytest.warns(pmc.UnreliableWarning, match="dtype=torch.float64"):
        fit(lambda x: normal(x) - 1e7, dtype=torch.float32)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_prob": lambda x: normal(x)[:, None]}, r"shape"),
        ({"log_prob": lambda x: normal(x).sum()}, r"shape|scalar"),
        ({"proposal": pmc.KernelMixture({"big": dist.Normal(torch.zeros(3), 1)})}, "'big'.*3"),
        (
            {"proposal": pmc.KernelMixture({"c": pmc.Conditional(lambda x: dist.Normal(x.T, 1))})},
            "'c'",
        ),
        ({"proposal": pmc.KernelMixture([WIDE, dist.Poisson(1.0)])}, "discrete"),
        ({"proposal": [WIDE]}, "KernelMixture"),
        ({"initial": dist.Normal(torch.zeros(3), 1)}, "'initial'"),
        ({"initial": torch.zeros(5, 3)}, "initial has shape"),
        ({"device": "cuda:99"}, "cuda:99.*not available"),
        ({"device": "gpu"}, "'gpu'"),
        ({"dtype": torch.float16}, "dtype"),
        ({"weighting": "rb"}, "rao_blackwell"),
        ({"resampling": "best"}, "systematic"),
        ({"count": 10.5}, "num_particles"),
        ({"count": 10**12}, "memory"),
        ({"callbacks": [print]}, "Callback"),
        ({"reuse": pmc.Reuse()}, "independent kernels"),
        ({"adaptation": pmc.MixtureWeights(floor=0.3)}, "floor"),
        ({"adaptation": pmc.MixtureEM(fixed=["wid"])}, "'wid'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(pmc.PMCError, match=message):
        fit(**options)
