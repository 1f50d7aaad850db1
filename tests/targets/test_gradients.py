"""Cut graphs, and weights written into modules."""

import warnings

import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from idioms import X, Y, normal, observe
from pyro import factor, sample
from scipy import stats
from torch import nn
from torch.nn.utils import vector_to_parameters
from torch.testing import assert_close

import torchpmc as pmc
from torchpmc import PMCWarning, Posterior, PyroTarget, Target
from torchpmc.targets.calling.guards import Meter

F64 = torch.float64


def bowl(x):
    return -(x - 1).square().sum(-1)


def one_of_many(x):
    return -1e3 * (x[..., 1:] + 3).square().sum(-1) - 1e5 * (x[..., 0].detach() - 1).square()


def without_grad(x):
    with torch.no_grad():
        hidden = x.tanh()
    return bowl(x) + hidden.sum(-1)


class Halved(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.clone())
    backward = staticmethod(lambda ctx, grad: grad / 2)


CUT = {  # with what the named line holds
    "detach": (lambda x: bowl(x) + x.detach().sin().sum(-1), "detach"),
    "data": (lambda x: bowl(x) + 3 * x.data[..., 1], "x.data"),
    "one_of_many": (one_of_many, "detach"),
    "no_grad": (without_grad, "hidden = "),
    "flat_at_the_origin": (lambda x: bowl(x) - 30 * x.detach().square().sum(-1), "detach"),
    "own_backward": (lambda x: bowl(Halved.apply(x)), ""),
}
SOUND = {
    "kinks": lambda x: -(1e3 * x).abs().sum(-1) + (50 * x).clamp(min=0).sum(-1),
    "steps": lambda x: bowl(x) + (300 * x).floor().sum(-1) / 300 * (x[..., 0] > 50),
    "ripples": lambda x: bowl(x) + 1e-5 * (1e5 * x).sin().sum(-1),
    "float32_inside": lambda x: bowl(x) + (bowl(x.float()) - 1e6),
    "noise": lambda x: bowl(x) + 0.01 * torch.randn(x.shape[:-1]),
    "narrow": lambda x: 1e14 * bowl(x),
    "harmless_detach": lambda x: (x - x.amax().detach()).logsumexp(-1) + x.amax().detach(),
    "edge": lambda x: bowl(x).where(x.abs().amax(-1) < 1e-3, -torch.inf),
}


def as_target(function, in_pyro):
    model = lambda: factor("f", function(normal("x", 12)))  # noqa: E731
    return PyroTarget(model) if in_pyro else Target(function, 12)


@pytest.mark.parametrize("in_pyro", [False, True])
@pytest.mark.parametrize("name", CUT)
def test_a_cut_graph_is_found_and_its_line_named(name, in_pyro):
    function, line = CUT[name]
    x = torch.zeros(1, 12, dtype=F64)
    with pytest.warns(PMCWarning) as caught:
        target = as_target(function, in_pyro).bind("cpu", F64)
        assert target.log_prob_and_grad(x) is None and target.log_prob_and_grad(x) is None
    (message,) = [str(each.message) for each in caught if "slope" in str(each.message)]
    assert "torch.func.functional_call" in message
    assert not line or ("test_gradients.py:" in message and line in message.split("`")[1])


@pytest.mark.parametrize("name", SOUND)
@given(st.integers(0, 1000), st.sampled_from([torch.float32, F64]))
@settings(max_examples=15, deadline=None, derandomize=True)
def test_a_right_gradient_is_kept_however_awkward_the_density(name, seed, dtype):
    x = seed / 100 * torch.randn(1, 12, generator=torch.Generator().manual_seed(seed), dtype=dtype)
    assert Target(SOUND[name], 12).log_prob_and_grad(x) is not None


def test_the_check_is_made_once_and_not_counted_as_the_functions_work():
    target, x = Target(bowl, 12).bind("cpu", F64), torch.zeros(1, 12, dtype=F64)
    meters = [Meter(x), Meter(x)]
    for meter in meters:
        with meter:
            target.log_prob_and_grad(x)
    assert meters[0].elements == meters[1].elements > 0
    assert target.doubts(x) == [] and target.num_check_evaluations == 9


def by_vector(net, w):
    vector_to_parameters(w, net.parameters())


def by_data(net, w):
    net.weight.data, net.bias.data = w[:3].reshape(1, 3), w[3:]


def by_copy(net, w):
    with torch.no_grad():
        net.weight.copy_(w[:3].reshape(1, 3))
    net.bias.data.copy_(w[3:])


def by_entry(net, w):
    net.weight.data[0] = w[:3]
    net.bias.data.zero_().add_(w[3])


def by_state_dict(net, w):
    net.load_state_dict({"weight": w[None, :3], "bias": w[3:]})


def by_parameter(net, w):
    net.weight, net.bias = nn.Parameter(w[None, :3]), nn.Parameter(w[3:])


def by_view(net, w):
    net.weight.data.view(-1).copy_(w[:3])
    net.bias.data.copy_(w[3:])


WRITES = [by_vector, by_data, by_copy, by_entry, by_state_dict, by_parameter, by_view]
DESIGN = torch.cat([X, torch.ones(40, 1)], 1).double()


@pytest.fixture(params=[torch.float32, F64])
def net(request):
    """A module that must be left as it was found."""
    net = nn.Linear(3, 1, dtype=request.param)
    before = [(p, p.data_ptr(), p.detach().clone()) for p in net.parameters()]
    yield net
    for now, (parameter, address, values) in zip(net.parameters(), before, strict=True):
        assert now is parameter and now.data_ptr() == address and now.requires_grad
        assert_close(now.detach(), values, rtol=0, atol=0)


def regression(net, write):
    def model():
        write(net, normal("w", 4))
        observe(dist.Normal(net(X).squeeze(-1), 1.0))

    return PyroTarget(model)


@pytest.mark.parametrize("write", WRITES)
def test_weights_written_into_a_module_are_batched_and_differentiated(net, write):
    x = torch.randn(5, 4, dtype=F64)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        target = regression(net, write).bind("cpu", F64)
    residuals = Y - x @ DESIGN.T
    expected = stats.norm.logpdf(residuals).sum(1) + stats.norm.logpdf(x).sum(1)
    assert_close(target.log_prob(x), torch.from_numpy(expected))
    assert target.verify(x) and target.predictive(x)["y"].shape == (5, 40)
    if write is by_parameter:  # torch makes a Parameter out of anyone's sight
        assert target.log_prob_and_grad(x) is None
        assert any("functional_call" in str(each.message) for each in caught)
    else:
        assert_close(target.log_prob_and_grad(x)[1], residuals @ DESIGN - x)
        assert (target.batched and not caught) or write is by_view


@pytest.mark.filterwarnings("ignore", category=PMCWarning)
@pytest.mark.parametrize("write", [by_vector, by_parameter])
def test_the_evidence_with_weights_in_a_module(write):
    result = pmc.sample(regression(nn.Linear(3, 1), write), ess=300, seed=0)
    exact = stats.multivariate_normal.logpdf(Y, cov=DESIGN @ DESIGN.T + torch.eye(40))
    assert result.reliable and abs(result.log_evidence - exact) < 4 * result.log_evidence_se + 1e-3


@pytest.mark.parametrize("write", [by_vector, by_copy, by_parameter])
def test_a_likelihood_that_writes_into_a_module_does_without_gradients(net, write):
    def log_likelihood(ws):
        means = [write(net, w) or net(X.to(net.weight)).squeeze(-1).detach() for w in ws]
        return dist.Normal(torch.stack(means), 1.0).log_prob(Y).sum(1)

    target = Posterior(dist.Normal(torch.zeros(4), 1.0), log_likelihood).bind("cpu", F64)
    with pytest.warns(PMCWarning, match="functional_call"):
        assert target.log_prob_and_grad(torch.zeros(1, 4, dtype=F64)) is None
    assert target.log_prob(torch.randn(3, 4, dtype=F64)).isfinite().all()


@pytest.mark.parametrize("in_pyro", [False, True])
def test_weights_that_are_loaded_once_stay_loaded(in_pyro):
    net, loaded = nn.Linear(12, 1, bias=False), []

    def function(x):
        if not loaded:
            loaded.append(net.load_state_dict({"weight": torch.ones(1, 12)}))
        return net(x)[..., 0]

    target, x = as_target(function, in_pyro), torch.eye(12, dtype=F64)[:1]
    for _ in range(3):
        slope = target.log_prob_and_grad(x)[1] + in_pyro * x
        assert_close(slope, torch.ones_like(x))
    assert (net.weight == 1).all()


@pytest.mark.filterwarnings("ignore", category=PMCWarning)
def test_a_model_that_trains_a_module_is_run_as_written():
    def model():
        net = nn.Linear(1, 1, bias=False)
        nn.init.zeros_(net.weight)
        with torch.enable_grad():
            (net.weight - 1).square().sum().backward()
        with torch.no_grad():
            net.weight -= net.weight.grad
        sample("x", dist.Normal(net.weight.item(), 1.0))

    found = PyroTarget(model).log_prob(torch.zeros(1, 1, dtype=F64))
    assert found.item() == pytest.approx(stats.norm.logpdf(2))
