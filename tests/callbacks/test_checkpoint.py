import os
import shutil
import signal
from pathlib import Path

import pytest
import torch
from benchmarks.hard_targets import normal, rosenbrock
from torch import distributions as dist

import torchpmc as pmc

pytestmark = pytest.mark.filterwarnings("ignore::torchpmc.UnreliableWarning")


class Crash(pmc.Callback):
    """Fails before iteration `index` is saved."""

    def __init__(self, index):
        self.index = index

    def on_iteration(self, run, iteration):
        if iteration.index == self.index:
            raise ZeroDivisionError


def walks(*callbacks, iterations=6, shift=0.0, scale=2.0, count=1000, seed=3):
    proposal = pmc.KernelMixture([*pmc.ladder(1.0, [scale, 8]), dist.Laplace(0, 2)])
    trainer = pmc.Trainer(count, iterations, seed=seed, callbacks=callbacks)
    return trainer.fit(pmc.Target(lambda x: normal(x, shift), 2), proposal)


def pooled_em(*callbacks):
    proposal = pmc.KernelMixture([dist.Normal(1, 2), dist.Normal(-1, 2), dist.Laplace(0, 2)])
    options = {"adaptation": pmc.MixtureEM(), "reuse": pmc.Reuse(3, estimates=True)}
    trainer = pmc.Trainer(1000, 6, seed=3, callbacks=callbacks, **options)
    return trainer.fit(pmc.Target(normal, 2), proposal)


def automatic(*callbacks, ess=3000):
    return pmc.sample(rosenbrock().target(), ess=ess, seed=3, callbacks=callbacks)


def assert_same(first, second):
    assert first.history == second.history and first.num_evaluations == second.num_evaluations
    assert torch.equal(first.particles, second.particles)
    assert torch.equal(first.log_weights, second.log_weights)
    assert (first.log_evidence_se, first.reasons) == (second.log_evidence_se, second.reasons)


@pytest.mark.parametrize("run", [walks, pooled_em, automatic])
def test_a_run_broken_at_every_iteration_gives_the_same_bits(run, tmp_path):
    unbroken, path = run(), tmp_path / "run.ckpt"
    for index in range(len(unbroken.history)):
        with pytest.raises(ZeroDivisionError):
            run(pmc.Checkpoint(path), Crash(index))
    assert_same(run(pmc.Checkpoint(path)), unbroken)
    assert_same(run(pmc.Checkpoint(path), Crash(0)), unbroken)


def test_a_finished_run_can_be_extended_after_a_move(tmp_path):
    walks(pmc.Checkpoint(tmp_path / "a"), iterations=3)
    moved = (tmp_path / "a").rename(tmp_path / "b")
    assert_same(walks(pmc.Checkpoint(moved), Crash(2), seed=None), walks())

    short = automatic(pmc.Checkpoint(tmp_path / "c"))
    longer = automatic(pmc.Checkpoint(tmp_path / "c"), ess=9000)
    assert longer.ess >= 9000 > short.ess and longer.history[: len(short.history)] == short.history


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"shift": 0.001}, "the target's"),
        ({"scale": 3.0}, "kernel '0'"),
        ({"count": 500}, r"num_particles \(was 1000, is 500\)"),
        ({"seed": 4}, "seed"),
    ],
)
def test_a_changed_run_is_refused_by_name(change, named, tmp_path):
    path = tmp_path / "run.ckpt"
    walks(pmc.Checkpoint(path), iterations=2)
    saved = path.read_bytes()
    with pytest.raises(pmc.PMCError, match=named):
        walks(pmc.Checkpoint(path), **change)
    assert path.read_bytes() == saved
    assert_same(walks(pmc.Checkpoint(path, resume=False), **change), walks(**change))


def test_a_callbacks_state_is_resumed(tmp_path):
    class Counter(pmc.Callback):
        calls = 0

        def on_iteration(self, run, iteration):
            self.calls += 1

        def state_dict(self):
            return {"calls": self.calls}

        def load_state_dict(self, state):
            self.calls = state["calls"]

    walks(pmc.Checkpoint(tmp_path / "a"), Counter(), iterations=2)
    walks(pmc.Checkpoint(tmp_path / "a"), counter := Counter())
    assert counter.calls == 6


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_keeps_the_work_so_far(number, tmp_path):
    class Sender(pmc.Callback):
        def on_iteration(self, run, iteration):
            if iteration.index == 1:
                os.kill(os.getpid(), number)

    handler, stopper = signal.getsignal(number), pmc.StopOnSignal()
    partial = walks(stopper, Sender(), pmc.Checkpoint(tmp_path / "a"))
    assert (partial.stop_reason, len(partial.history)) == ("interrupted", 2)
    assert not partial.reliable and stopper.received == number
    assert signal.getsignal(number) == handler
    assert_same(walks(pmc.Checkpoint(tmp_path / "a")), walks())


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    """The file is this run's, with `ess=150`."""
    path = shutil.copy(Path(__file__).with_name("checkpoint1.safetensors"), tmp_path)
    result = pmc.sample(pmc.Target(normal, 1), ess=3000, callbacks=[pmc.Checkpoint(path), Crash(0)])
    assert result.seed == 11 and result.reliable
    assert abs(result.log_evidence) < 4 * result.log_evidence_se
