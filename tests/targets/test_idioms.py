"""Every idiom against Pyro's own log joint, one particle at a time."""

import itertools
import warnings

import idioms
import pyro
import pytest
import torch
from idioms import BATCHED, ENUMERATED, IN_TURN, SLOW
from pyro import poutine
from pyro.infer import Predictive, config_enumerate
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from torch.distributions import biject_to
from torch.testing import assert_close

from torchpmc.core.errors import PMCWarning
from torchpmc.targets import PyroTarget
from torchpmc.targets.calling.guards import run_defaults
from torchpmc.targets.pyro_model.enumeration.parallel import Parallel

FAST = BATCHED | ENUMERATED | IN_TURN
CPU = torch.device("cpu")


def bind(name, dtype=torch.float64, device=CPU):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if name in SLOW else "error")
        return PyroTarget((FAST | SLOW)[name]).bind(device, dtype)


def points(target, count=3):
    return 0.7 * torch.randn(count, target.dim, dtype=target.dtype, device=target.device)


def pyro_log_prob(name, values):
    model = poutine.condition((FAST | SLOW)[name], values)
    trace = poutine.trace(model).get_trace()
    jacobian = 0
    for site, value in values.items():
        transform = biject_to(trace.nodes[site]["fn"].support)
        jacobian += transform.log_abs_det_jacobian(transform.inv(value), value).sum()
    if name in ENUMERATED:
        trace = poutine.trace(poutine.enum(config_enumerate(model), -3)).get_trace()
        return jacobian + TraceEinsumEvaluator(trace, True, 2).log_prob(trace)
    if name in IN_TURN:
        shape = trace.nodes["z"]["value"].shape
        choices = itertools.product([0.0, 1.0], repeat=shape.numel())
        models = [poutine.condition(model, {"z": torch.tensor(z).reshape(shape)}) for z in choices]
        logs = [poutine.trace(each).get_trace().log_prob_sum() for each in models]
        return jacobian + torch.stack(logs).logsumexp(0)
    return jacobian + trace.log_prob_sum()


@pytest.mark.parametrize("name", FAST | SLOW)
def test_log_prob_is_pyros(name, device):
    target = bind(name, device=device)
    x = points(target)  # as many particles as coefficients, columns and lines
    values = target.values(x)
    with run_defaults(CPU, torch.float64), torch.no_grad():
        rows = [
            {site: values[site][i].cpu() for site in target._joint.latents} for i in range(len(x))
        ]
        expected = torch.stack([pyro_log_prob(name, row) for row in rows])
    assert_close(target.log_prob(x).cpu(), expected, rtol=1e-7, atol=1e-7)
    assert target.batched == (name not in SLOW)
    assert target.verify(x) and len(target._joint.shortcuts) == 4
    assert isinstance(target._joint.enumeration, Parallel) == (name in ENUMERATED)


@pytest.mark.parametrize("name", FAST)
def test_tape_gradients_and_wild_points(name, device):
    target = bind(name, device=device)
    assert target._joint.tape is not None
    x = points(target)
    step = 1e-6 * torch.randn_like(x)
    log_prob, grad = target.log_prob_and_grad(x)
    assert_close(log_prob, target.log_prob(x))
    change = (target.log_prob(x + step) - target.log_prob(x - step)) / 2
    assert_close((grad * step).sum(1), change, rtol=1e-4, atol=1e-10)

    wild = torch.cat([x, 1e3 * x, 1e8 * x, 1e300 * x, x * torch.nan])
    taped = target.log_prob_and_grad(wild)[0]
    assert not (taped == torch.inf).any()
    target._joint.tape = None
    plain = target.log_prob(wild)
    assert_close(taped[:3], plain[:3])
    assert torch.equal(taped.isfinite(), plain.isfinite())
    assert all(len(value) == len(wild) for value in target.values(wild).values())


@pytest.mark.parametrize("name", FAST | SLOW)
def test_draws_in_float32_under_another_default_device(name):
    with torch.device("meta"):
        target = bind(name, torch.float32)
        x = points(target, 4)
        prior, values, predicted = target.draw_prior(20), target.values(x), target.predictive(x)
        log_prob = target.log_prob(x)
    assert prior.shape == (20, target.dim)
    assert len(prior[:, -1].unique()) == 20
    for tensor in (prior, log_prob, *values.values(), *predicted.values()):
        assert tensor.device == CPU
        assert tensor.dtype in (torch.float32, torch.int64)
    assert_close(log_prob, bind(name).log_prob(x.double()).float(), rtol=2e-4, atol=2e-4)


@pytest.mark.parametrize("name", ["regression", "nested_plates", "decentred", "pyro_module"])
def test_pyros_predictive_accepts_the_values(name):
    target = bind(name)
    with run_defaults(CPU, torch.float64):  # the data are float64
        draws = Predictive(BATCHED[name], target.values(points(target, 5)))()
    assert len(draws["y"]) == 5


@pytest.mark.parametrize("name", SLOW)
def test_the_slow_path_warns_once_and_points_to_the_line(name):
    target = PyroTarget(SLOW[name])
    with pytest.warns(PMCWarning, match=r"idioms\.py:\d+, `.*mu") as caught:
        x = points(target)
        target.bind(CPU, torch.float64).log_prob(x)
    assert len(caught) == 1
    assert (target.log_prob_and_grad(x) is None) == (name in ("item", "numpy_call"))
    assert pyro.distributions.is_validation_enabled()


def test_a_chain_needs_no_markov_annotation():
    marked, plain = bind("hidden_markov_model"), PyroTarget(idioms.hidden_markov_model, steps=iter)
    x = points(marked)
    assert_close(plain.log_prob(x), marked.log_prob(x))


@pytest.mark.parametrize("name", FAST | SLOW)
def test_ordinary_float32_data_raise_no_doubt(name):
    target = bind(name)
    x = points(target, 8)
    assert target.doubts(x[target.log_prob(x).isfinite()]) == []
