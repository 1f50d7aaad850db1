"""The recorded backward pass against autograd, and the compiled tapes against the replayed."""

import math

import pyro.distributions as dist
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from idioms import X, Y, normal, positive
from pyro import factor, sample
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

import torchpmc as pmc
from torchpmc.core.randomness import seeded
from torchpmc.targets.calling.guards import run_defaults
from torchpmc.targets.pyro_model.batching import compiling, derivatives, inductor
from torchpmc.targets.pyro_model.batching.backward import with_gradient
from torchpmc.targets.pyro_model.batching.compiling import Compiler
from torchpmc.targets.pyro_model.batching.recording import record
from torchpmc.targets.pyro_model.batching.replay import Replay

F64 = torch.float64
DATA = torch.linspace(0.2, 2.0, 36, dtype=F64).sin().view(6, 6) + torch.eye(6, dtype=F64)
ROWS = torch.tensor([0, 5, 5, 2, 0, 1])


def filled_in(m):
    buffer = m.new_zeros(6, 6)
    buffer[DATA > 0.9] = m.flatten()[: int((DATA > 0.9).sum())]
    return buffer


def solved(m):
    factor = torch.linalg.cholesky_ex(m @ m.mT + torch.eye(6))[0]
    return torch.linalg.solve_triangular(factor, m, upper=False) + factor.diagonal().log()


# Each takes a 6 × 6 matrix to something that broadcasts to one.
STEPS = [
    lambda m: 2 - m[0] * m / 3 + (m[:, :1] - 1).neg() - DATA / (2 + m.cos()) + 1 / m.exp(),
    lambda m: torch.addcmul(m[1], m, DATA).clone() + (1 + m.square()).reciprocal(),
    lambda m: m.exp() ** m[0, 0] + 2**m + m**3 + (m**2 + 1).sqrt() + m.exp().rsqrt() + m**0,
    lambda m: (
        m.abs().log1p() + m.expm1() + m.exp().log10() + (m.exp() + 1).log() + m.remainder(0.3)
    ),
    lambda m: torch.logaddexp(m, m[2]) + torch.xlogy(m, m[3].exp()) + DATA.xlogy(m.sigmoid()),
    lambda m: m.exp().lgamma() + F.logsigmoid(m) + F.softplus(m, 2) + m.relu() + m.tanh(),
    lambda m: m.erf() * m.sin() - m.erfc() + m.maximum(m.T) - 2 * m.minimum(m[0]) + m.sign(),
    lambda m: m.clamp(-0.2, 0.4) + m.clamp_min(0.1) + m.clamp_max(0.3) + m.clamp(min=DATA - 1),
    lambda m: m.where(m[0] > 0, m[1]) + torch.where(DATA > 1, 1.0, m).masked_fill(m < 0, 2),
    lambda m: F.binary_cross_entropy_with_logits(m, m.T.sigmoid(), reduction="none"),
    lambda m: m.cumsum(0) + m.relu().cumprod(-1) + m.softmax(0) + m.log_softmax(dim=-1),
    lambda m: m.sum() + m.mean(0) + m.logsumexp(1, keepdim=True) + m.sum((0, 1), True),
    lambda m: m @ m + DATA @ m + m @ DATA + m[0] @ m + m @ m[1] + DATA @ m[2] + m[3] @ m[4],
    lambda m: (m.view(3, 2, 6) @ m).reshape(6, 6) + m[:, :2] @ m[:2] + F.linear(DATA, m, m[0]),
    lambda m: m[ROWS] + m[ROWS, ROWS] + m.gather(1, ROWS.expand(6, 6)) + m.flip(0).roll(1, 1),
    lambda m: F.pad(m[:, 1:], (1, 0), value=1.0) * m.tril() + m.diagonal().diag_embed(),
    lambda m: torch.cat([m[:2], DATA[:1], m[:2], m[5:]]) + torch.stack(m.unbind(1)[::-1]),
    lambda m: m[0, 0].expand(6, 6) * 1e-20 * 1e20 + m[:1].expand(6, 6).sum(0) + 0 * m,
    filled_in,
    solved,
]


def assert_as_autograd(steps):
    def function(point):
        m = point.view(6, 6)
        for step in steps:
            m = (step(m) / 4).sin().expand(6, 6)
        return (m * DATA).sum()

    with run_defaults(torch.device("cpu"), F64), seeded(0):
        x = torch.randn(9, 36)
        tape = record(lambda point: {"log_prob": function(point)}, x[0], torch.enable_grad())
        tape = with_gradient(tape, x[0])
        points = x.clone().requires_grad_()
        expected = torch.stack([function(point) for point in points])
        for found in (Replay(tape)(x), tape(x)):
            assert_close(found["log_prob"], expected)
            slopes = torch.autograd.grad(expected.sum(), points, retain_graph=True)[0]
            assert_close(found["gradient"], slopes)


@pytest.mark.parametrize("step", STEPS)
def test_each_rule_gives_autograds_gradient(step):
    assert_as_autograd([step])


@settings(max_examples=15)
@given(st.lists(st.sampled_from(STEPS), min_size=2, max_size=3))
def test_chains_of_rules_give_autograds_gradient(steps):
    assert_as_autograd(steps)


def logistic(design=X):
    scale = positive("scale")
    logits = design @ (scale * normal("b", 3)) + (1e-12 * scale).expm1() * 1e12
    sample("y", dist.Bernoulli(logits=logits.tanh()).to_event(1), obs=(Y > 0).double())


def bound(model, *args, compile=False):
    target = pmc.PyroTarget(model, *args).bind("cpu", F64)
    target.compile_by(Compiler(compile))
    return target


def points(count):
    with seeded(0):
        return torch.randn(count, 4, dtype=F64)


def test_a_wrong_rule_is_found_and_autograd_serves(monkeypatch):
    expected = bound(logistic).log_prob_and_grad(points(5))
    monkeypatch.setitem(derivatives.ELEMENTWISE, "tanh", (lambda g, y, x: g,))
    assert_close(bound(logistic).log_prob_and_grad(points(5)), expected)


def test_a_call_with_no_rule_is_left_to_autograd():
    target, x = bound(lambda: factor("f", normal("a", 4).atan().sum())), points(3)
    assert_close(target.force(x), 1 / (1 + x * x) - x)


def test_odd_points_get_the_densities_and_gradients_of_the_plain_path():
    def model():
        a = normal("a", 4)
        factor("f", torch.where(a[0] > 1, -1e30, a[1].log()).where(a[2] < 1, -math.inf))

    target, x = bound(model), points(200)
    found = target.log_prob_and_grad(x)
    assert found[0].isnan().any() and (found[0] == -math.inf).any()
    target._joint.tape = None
    assert_close(found, target.log_prob_and_grad(x), equal_nan=True)


def test_the_force_reads_nothing_back():
    class Watch(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            assert func.__name__ not in ("item", "tolist", "__bool__", "__float__", "nonzero")
            return func(*args, **(kwargs or {}))

    target, x = bound(logistic), points(50)
    expected = target.log_prob_and_grad(x)[1]
    with Watch():
        found = target.force(x)
    assert_close(found, expected)


def test_a_compiled_gradient_agrees_and_serves_other_data(recwarn):
    for design in (X, X.flip(0) + 1):
        target, plain = bound(logistic, design, compile=True), bound(logistic, design)
        for count in (1, 64, 150):
            assert_close(target.force(points(count)), plain.force(points(count)))
        if any("no C++ compiler" in str(each.message) for each in recwarn):
            pytest.skip("there is no C++ compiler")
        assert target.compiler._kernels
        known = set(inductor._KERNELS) if design is X else known  # noqa: F821
    assert set(inductor._KERNELS) == known


@pytest.fixture
def compilations(monkeypatch):
    """The calls of a compiler that changes nothing."""
    calls = []
    monkeypatch.setattr(inductor, "compiled", lambda function, _: calls.append(None) or function)
    return calls


@pytest.mark.parametrize(("seconds", "expected"), [(math.inf, 1), (10.0, 0)])
def test_only_a_long_run_waits_for_the_compiler(seconds, expected, compilations):
    target = bound(logistic)
    target.compile_by(Compiler(None, seconds))
    for _ in range(20):
        target.force(points(64))
    target.compiler.foreseen = 5000  # which a call for few points must not multiply
    target.force(points(1))
    assert not compilations
    target.compiler.foreseen = 1e9
    target.force(points(64))
    assert len(compilations) == expected


def test_work_done_counts_as_work_foreseen_does(compilations, monkeypatch):
    monkeypatch.setattr(compiling, "_SAVED_BY_CALL", 0.01)
    target = bound(logistic, compile=None)
    seen = [target.log_prob(points(8)) is None or len(compilations) for _ in range(100)]
    assert seen[0] == 0 and seen[-1] == 1


def test_progress_says_when_it_compiles(monkeypatch):
    bar, stages = pmc.ProgressBar(), []
    monkeypatch.setattr(inductor, "compiled", lambda f, _: stages.append(bar._status().stage) or f)
    pmc.sample(pmc.PyroTarget(logistic), ess=200, compile=True, seed=0, callbacks=[bar])
    assert set(stages) == {"compiling"}


def missing(function, example):
    raise RuntimeError("InvalidCxxCompiler: No working C++ compiler found")


def wrong_far_out(function, example):
    return lambda x: function(x) + (x[1] > 20)


@pytest.mark.parametrize(
    ("compiler", "note"),
    [
        (missing, r"no C\+\+ compiler"),
        (lambda function, example: 1 / 0, "compiler failed"),
        (lambda function, example: lambda x: 1.001 * function(x), "other values"),
        (wrong_far_out, "differs from the model's own"),
    ],
)
def test_a_run_goes_on_uncompiled_with_one_note(compiler, note, monkeypatch):
    def model():
        sample("a", dist.Normal(torch.tensor([0.0, 30.0]), 1.0).to_event(1))

    monkeypatch.setattr(inductor, "compiled", compiler)
    with pytest.warns(pmc.PMCWarning, match=note) as notes:
        result = pmc.sample(pmc.PyroTarget(model), ess=1000, compile=True, seed=0)
    assert len(notes) == 1 and result.reliable
    assert abs(result.log_evidence) < 4 * result.log_evidence_se


def test_the_gradient_survives_a_density_that_fails_to_compile(monkeypatch):
    monkeypatch.setattr(inductor, "compiled", lambda f, x: f if f(x).dim() == 2 else 1 / 0)
    with pytest.warns(pmc.PMCWarning, match="compiler failed"):
        found = bound(logistic, compile=True).log_prob_and_grad(points(5))
    assert_close(found, bound(logistic).log_prob_and_grad(points(5)))


def test_a_target_that_cannot_be_compiled_says_so():
    with pytest.warns(pmc.PMCWarning, match="only a Pyro model"):
        pmc.sample(pmc.Target(lambda x: -x.square().sum(1), 2), ess=200, compile=True, seed=0)
