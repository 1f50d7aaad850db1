"""Other libraries inside a model, their errors, and what the slow path costs."""

import copy
import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from idioms import normal, observe
from pyro import factor, plate, sample
from scipy import special, stats
from torch.testing import assert_close

import torchpmc as pmc
from torchpmc import PyroTarget
from torchpmc.targets.calling.failures import is_numerical
from torchpmc.targets.calling.guards import Guard

F64 = torch.float64
pytestmark = pytest.mark.filterwarnings("ignore:The model cannot be evaluated in batches")


class ConvergenceError(Exception):
    pass


@pytest.mark.parametrize(
    ("error", "numerical"),
    [
        (ConvergenceError("no luck"), True),
        (AssertionError("underflow in dt 0.0"), True),
        (RuntimeError("Failed to converge after 100 iterations"), True),
        (ValueError("Input X contains NaN."), True),
        (RuntimeError("Factor is exactly singular"), True),
        (AssertionError(), False),
        (KeyError("nan"), False),
        (ValueError("no column 'finance'"), False),
        (NotImplementedError("singular values of sparse tensors"), False),
        (RuntimeError("mat1 and mat2 shapes cannot be multiplied"), False),
    ],
)
def test_a_numerical_error_is_told_from_a_bug(error, numerical):
    assert is_numerical(error) == numerical


def test_a_copy_made_under_the_guard_is_of_the_tensor_itself():
    tensors = [torch.tensor(float(at)) for at in range(50)]
    with Guard(torch.empty(0, dtype=F64)):
        copies = copy.deepcopy(tensors)
    assert_close(copies, tensors)


def test_the_slow_path_takes_few_runs_to_start_and_no_guard_until_it_needs_one():
    runs, narrow = [], torch.ones(2, 2)

    def model():
        runs.append(x := normal("x", 2))
        scale = sample("scale", dist.Gamma(2.0, 1.0))
        factor("f", (narrow @ x).sum() * scale if x[0].item() > 50 else torch.zeros(()))

    target = PyroTarget(model).bind("cpu", F64)
    assert len(runs) <= 12 and not target._joint.program.guarded
    x = torch.tensor([[60.0, 1.0, 0.5], [0.0, 1.0, 0.5], [70.0, 0.0, 0.0]], dtype=F64)
    expected = stats.norm.logpdf(x[:, :2]).sum(1) + stats.loggamma.logpdf(x[:, 2], 2)
    assert_close(
        target.log_prob(x), torch.from_numpy(expected) + x.new_tensor([122 * math.exp(0.5), 0, 140])
    )


def test_invalid_parameters_cost_one_point_on_the_slow_path():
    target = PyroTarget(lambda: observe(dist.Laplace(0.0, normal("scale").item())))
    assert target.log_prob(torch.tensor([[1.0], [-1.0]])).isnan().tolist() == [False, True]


def assert_density(target, x, exact, tolerance):
    """Twice, with a point between that fails and must leave nothing behind."""
    bound = target.bind("cpu", F64)
    for _ in range(2):
        found = bound.log_prob(torch.cat([torch.full_like(x[:1], 800.0), x]))
        assert not found[0].isfinite()
        assert_close(found[1:], torch.as_tensor(exact), rtol=tolerance, atol=tolerance)
    assert bound.verify(x) and bound.log_prob_and_grad(x[:1]) is not None


@pytest.mark.filterwarnings("ignore:A not p.d.")
@pytest.mark.parametrize("idiom", ["priors", "setters"])
def test_a_fully_bayesian_gaussian_process(idiom):
    gpytorch = pytest.importorskip("gpytorch")
    t = torch.linspace(0, 1, 8, dtype=F64)
    y = (5 * t).sin()

    class Process(gpytorch.models.ExactGP):
        def __init__(self):
            noise = gpytorch.constraints.Positive()
            super().__init__(t, y, gpytorch.likelihoods.GaussianLikelihood(noise_constraint=noise))
            self.kernel = gpytorch.kernels.RBFKernel()

        def forward(self, t):
            return gpytorch.distributions.MultivariateNormal(0 * t[:, 0], self.kernel(t))

    process = Process().double()
    process.likelihood.register_prior("b", gpytorch.priors.LogNormalPrior(-3.0, 1.0), "noise")
    process.kernel.register_prior("a", gpytorch.priors.LogNormalPrior(-1.0, 1.0), "lengthscale")
    before = copy.deepcopy(process.state_dict())

    def model():
        drawn = process.pyro_sample_from_prior() if idiom == "priors" else process
        if idiom == "setters":
            drawn.likelihood.noise = sample("b", dist.LogNormal(-3.0, 1.0))
            drawn.kernel.lengthscale = sample("a", dist.LogNormal(-1.0, 1.0))
        sample("y", drawn.likelihood(drawn(t)), obs=y)

    def exact(noise, length):
        cov = np.exp(-0.5 * (t[:, None] - t).numpy() ** 2 / np.exp(2 * length))
        fit = stats.multivariate_normal.logpdf(y, cov=cov + np.exp(noise) * np.eye(8))
        return fit + stats.norm.logpdf(noise, -3) + stats.norm.logpdf(length, -1)

    x = torch.tensor([[-3.0, -1.0], [0.5, 0.3]], dtype=F64)
    for _ in range(2):
        assert_density(PyroTarget(model), x, [exact(*point) for point in x.tolist()], 1e-6)
    failing = PyroTarget(model).log_prob(torch.tensor([[-3.0, -740.0]], dtype=F64))
    assert not failing.isfinite()
    assert_close(process.state_dict(), before, rtol=0, atol=0)


TIMES = torch.tensor([0.0, 0.5, 1.0], dtype=F64)
LEFT = torch.tensor([0.6, 0.4], dtype=F64)


def decay(**options):
    odeint = pytest.importorskip("torchdiffeq").odeint

    def model():
        rate = sample("rate", dist.LogNormal(0.0, 0.5))
        path = odeint(lambda _, amount: -rate * amount, torch.ones(()), TIMES, **options)
        with plate("times", 2):
            sample("y", dist.Normal(path[1:], 0.1), obs=LEFT)

    return PyroTarget(model)


def exact_decay(u):
    fit = stats.norm.logpdf(LEFT, np.exp(-np.exp(u) * TIMES[1:].numpy()), 0.1).sum(1)
    return fit + stats.norm.logpdf(u[:, 0], 0, 0.5)


def test_an_adaptive_solver_fails_one_point_at_a_time():
    target = decay(rtol=1e-6, atol=1e-8, options={"max_num_steps": 30})
    x = torch.tensor([[0.0], [0.7]], dtype=F64)
    assert_density(target, x, exact_decay(x.numpy()), 1e-3)
    assert target.log_prob(x.new_tensor([[9.0]])).isnan()  # too stiff


@pytest.mark.parametrize("in_pyro", [False, True])
def test_a_point_at_which_a_solver_would_never_finish_is_given_up(in_pyro):
    odeint = pytest.importorskip("torchdiffeq").odeint

    def log_likelihood(rate):
        path = odeint(lambda _, y: -rate * y, torch.ones_like(rate), TIMES, rtol=1e-4, atol=1e-6)
        return dist.Normal(path[1:, :, 0].T, 0.1).log_prob(LEFT).sum(1)

    target = pmc.Posterior(dist.LogNormal(0.0, 0.5), log_likelihood)
    target = (decay(rtol=1e-4, atol=1e-6) if in_pyro else target).bind("cpu", F64)
    x = torch.tensor([[0.3], [25.0]], dtype=F64)
    assert target.log_prob(x[:1]).isfinite()
    with pytest.warns(pmc.PMCWarning, match=r"test_libraries.py:\d+, `path = odeint.*stiff"):
        found = target.log_prob(x)
    assert found[1].isnan() and found[0] == pytest.approx(exact_decay(x[:1].numpy())[0], abs=0.01)
    assert torch.is_grad_enabled()


def test_the_limit_on_a_loop_follows_the_points_that_are_asked_for():
    def counting(x):
        steps, longest = 0, x.exp().max()
        while longest > steps:
            steps += 1
        return -x[:, 0]

    target = pmc.Target(counting, 1).bind("cpu", F64)
    for steps in [30] + [2000] * 15 + [6000]:
        assert target.log_prob(torch.full((1, 1), math.log(steps), dtype=F64)).isfinite()


def test_a_loop_over_many_rows_loses_none(recwarn):
    target = pmc.Target(lambda x: torch.stack([-v if v > 0 else v for v in x[:, 0]]), 1)
    target, x = target.bind("cpu", F64, 6000), torch.randn(6000, 1, dtype=F64)
    for rows in (x[:30], x):
        assert_close(target.log_prob(rows), -rows[:, 0].abs())
    assert not recwarn


def test_a_solver_with_fixed_steps_is_batched():
    result = pmc.sample(decay(method="rk4", options={"step_size": 0.1}), ess=1000, seed=0)
    grid, step = np.linspace(-3, 3, 600, retstep=True)
    exact = special.logsumexp(exact_decay(grid[:, None])) + math.log(step)
    assert result.target.batched and result.reliable
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_se + 1e-3
