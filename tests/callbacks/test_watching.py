import errno
import io
import math
import re
import shutil
import subprocess
import sys
import threading
import time
from collections import defaultdict

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from torch.distributions import Normal

import torchpmc as pmc
from torchpmc.callbacks import charts, display, progress
from torchpmc.callbacks.event_file import EventFile
from torchpmc.core.diagnostics import Iteration

pytestmark = pytest.mark.filterwarnings("ignore::torchpmc.UnreliableWarning")


def log_prob(x):
    """N(2, 1), cut off far in its tail so that some log weights are -inf."""
    return torch.where(x[:, 0] > -2, -0.5 * (x[:, 0] - 2) ** 2, -math.inf)


def fit(*callbacks, iterations=8, kernels=2, seed=0, device="cpu"):
    proposal = pmc.KernelMixture({f"k{at}": Normal(0.0, 2.0 + at) for at in range(kernels)})
    trainer = pmc.Trainer(2000, iterations, seed=seed, callbacks=callbacks, device=device)
    return trainer.fit(pmc.Target(log_prob, 1), proposal)


def resumable(folder, *others, **settings):
    logger, checkpoint = pmc.TensorBoardLogger(folder / "tb"), pmc.Checkpoint(folder / "checkpoint")
    return fit(logger, checkpoint, *others, **settings)


def event_file(folder):
    (path,) = folder.rglob("*tfevents*")
    return path


def logged(folder):
    """Every (step, value) by tag, as a reader that knows nothing of purging sees them."""
    found = defaultdict(list)
    for event in LegacyEventFileLoader(str(event_file(folder))).Load():
        for value in event.summary.value:
            found[value.tag].append((event.step, value))
    return found


def assert_one_value_a_step(folder, result):
    found = logged(folder)
    for tag in ("ess", "perplexity", "kl", "log_evidence"):
        assert [step for step, _ in found[tag]] == list(range(len(result.history)))
        expected = [getattr(each, tag) for each in result.history]
        assert [value.simple_value for _, value in found[tag]] == pytest.approx(expected)
    assert all(len(dict(pairs)) == len(pairs) for pairs in found.values())
    assert found["custom_scalars__config__"]


class Crash(pmc.Callback):
    """Fails after the logger has written an iteration and before the checkpoint has."""

    def __init__(self, index):
        self.index = index

    def on_iteration(self, run, iteration):
        if iteration.index == self.index:
            raise KeyboardInterrupt


def test_fifty_kernels_and_zero_weights_in_one_file(tmp_path, device):
    result = fit(pmc.TensorBoardLogger(tmp_path), kernels=50, iterations=3, device=device)
    assert_one_value_a_step(tmp_path, result)
    events = EventAccumulator(str(tmp_path)).Reload()
    alpha = [events.Scalars(f"alpha/k{at}")[-1].value for at in range(50)]
    assert alpha == pytest.approx(result.history[-1].kernel_weights)
    assert b"| num_particles | `2000` |" in events.Tensors("settings")[0].tensor_proto.string_val[0]
    weights = events.Histograms("log_weights")[-1].histogram_value
    assert sum(weights.bucket) == result.log_weights.isfinite().sum() < 2000
    x = events.Histograms("parameters/x[0]")[-1].histogram_value
    assert x.sum / x.num == pytest.approx(2, abs=5 / result.ess**0.5)


def test_watching_changes_nothing_and_needs_no_default_device(tmp_path):
    target = pmc.Target(log_prob, 1)
    proposals = [pmc.KernelMixture([Normal(0.0, 2.0), Normal(1.0, 1.0)]) for _ in range(2)]
    plain, state = pmc.Trainer(500, 3, seed=0).fit(target, proposals[0]), torch.get_rng_state()
    callbacks = [pmc.TensorBoardLogger(tmp_path), pmc.ProgressBar()]
    with torch.device("meta"):
        watched = pmc.Trainer(500, 3, seed=0, callbacks=callbacks).fit(target, proposals[1])
    assert torch.equal(plain.particles, watched.particles)
    assert torch.equal(state, torch.get_rng_state())


def test_a_changing_kernel_set(tmp_path):
    class Replace(pmc.Callback):
        def on_iteration(self, run, iteration):
            run.proposal.set_kernels({f"new{iteration.index}": run.proposal[run.proposal.names[0]]})

    fit(pmc.TensorBoardLogger(tmp_path), Replace(), iterations=3)
    steps = {tag: list(dict(pairs)) for tag, pairs in logged(tmp_path).items() if "alpha" in tag}
    assert steps == {"alpha/k0": [0], "alpha/k1": [0], "alpha/new0": [1], "alpha/new1": [2]}


def test_a_resume_from_iteration_5_of_8_in_a_moved_folder(tmp_path):
    resumable(tmp_path / "a", iterations=5)
    shutil.copy(tmp_path / "a/checkpoint", tmp_path / "five")
    resumable(tmp_path / "a")
    folder = (tmp_path / "a").rename(tmp_path / "b")
    shutil.copy(tmp_path / "five", folder / "checkpoint")
    assert_one_value_a_step(folder, resumable(folder))
    assert len(logged(folder)["log_weights"]) == 8
    assert_one_value_a_step(folder, resumable(folder))


@pytest.mark.parametrize("index", [0, 1, 5])
@pytest.mark.parametrize("kept", [1.0, 0.99, 0.5, 0.001, 0.0])
def test_a_resume_after_events_were_lost_or_torn(tmp_path, index, kept):
    with pytest.raises(KeyboardInterrupt):
        resumable(tmp_path, Crash(index))
    content = event_file(tmp_path).read_bytes()
    event_file(tmp_path).write_bytes(content[: int(kept * len(content))] + bytes(40 * (index == 1)))
    assert_one_value_a_step(tmp_path, resumable(tmp_path))


def test_a_logger_added_on_resuming_fills_in_the_past(tmp_path):
    fit(pmc.Checkpoint(tmp_path / "checkpoint"), iterations=3)
    assert_one_value_a_step(tmp_path, resumable(tmp_path))


@pytest.mark.parametrize("seed", [0, 1])
def test_a_new_run_keeps_apart_from_an_old_one(tmp_path, seed):
    fit(pmc.TensorBoardLogger(tmp_path / "tb"), iterations=3)
    old = event_file(tmp_path)
    content = old.read_bytes()
    with pytest.warns(pmc.PMCWarning, match="logs to .*run-2"):
        resumable(tmp_path, iterations=3, seed=seed)
    assert_one_value_a_step(tmp_path / "tb/run-2", resumable(tmp_path, seed=seed))
    assert old.read_bytes() == content


def test_a_bad_folder_is_refused_and_a_full_disk_spares_the_run(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.raises(pmc.PMCError, match="cannot use"):
        fit(pmc.TensorBoardLogger(tmp_path / "file"))

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(EventFile, "append", full)
    with pytest.warns(pmc.PMCWarning, match="No space") as caught:
        assert len(fit(pmc.TensorBoardLogger(tmp_path)).history) == 8
    assert len(caught) == 1


def test_tensorboard_starts():
    command = [sys.executable, "-m", "tensorboard.main", "--help"]
    assert "--logdir" in subprocess.run(command, capture_output=True, text=True).stdout


def test_progress_is_plain_outside_a_terminal(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    result = fit(pmc.ProgressBar())
    out, err = capsys.readouterr()
    assert not out
    assert err.splitlines()[-1].startswith(f"iteration 8  ESS {result.ess:,.0f}")
    assert "\x1b" not in err


def test_progress_on_a_terminal_ends_with_its_run(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with pytest.raises(KeyboardInterrupt):
        fit(pmc.ProgressBar(), Crash(2))
    assert "━" in terminal.getvalue()
    assert "iteration 3" in terminal.getvalue().splitlines()[-2]
    assert sys.stderr is terminal


def test_tensorboard_opens_on_the_estimates(tmp_path):
    fit(pmc.TensorBoardLogger(tmp_path), kernels=12, iterations=2)
    opened = sorted({tag.partition("/")[0] for tag in logged(tmp_path)})[:2]
    tags = [tag for tag in logged(tmp_path) if tag.partition("/")[0] in opened]
    assert {"Estimates/ess", "Estimates/log_evidence"} <= set(tags) and len(tags) < 6


def test_what_markov_chains_lack_is_left_out():
    nan = math.nan
    iteration = Iteration(0, ("short",), (1.0,), 128, 50.0, nan, nan, nan, nan)
    values = {value.tag: value.simple_value for value in charts.scalars(iteration)}
    assert values["ess"] == 50 and not any(map(math.isnan, values.values()))
    assert progress._estimates(1, iteration) == "iteration 1  ESS 50"


class Notebook:
    """Stands in for IPython, and for the handle of one output."""

    kernel = None

    def __init__(self):
        self.outputs, self.texts = 0, []

    def get_ipython(self):
        return self

    def display(self, data, raw, display_id):
        self.outputs += 1
        self.update(data, raw)
        return self

    def update(self, data, raw):
        self.texts.append(data["text/plain"])


@pytest.mark.parametrize("in_notebook", [False, True])
def test_progress_shows_while_the_search_is_busy(in_notebook, monkeypatch):
    monkeypatch.setattr(display, "TICK", 0.001)
    monkeypatch.setattr(display, "FIRST_LINE", 0.0)
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    notebook, threads = Notebook(), threading.active_count()
    for name in ("IPython", "IPython.display") * in_notebook:
        monkeypatch.setitem(sys.modules, name, notebook)

    def shown():
        return "\n".join(notebook.texts) if in_notebook else log.getvalue()

    class Waiting(pmc.Callback):
        def prepare(self, run):
            self.run = run

        def log_prob(self, x):
            if self.run.stage == "search" and self.run.num_evaluations:
                for _ in range(5000):
                    if f"search  {self.run.num_evaluations:,} evaluations" in shown():
                        break
                    time.sleep(0.001)
            return -x.square().sum(1)

    waiting = Waiting()
    target = pmc.Target(waiting.log_prob, 1)
    result = pmc.sample(target, ess=100, seed=0, callbacks=[waiting, pmc.ProgressBar()])
    assert re.search(r"\d:\d\d  search  [1-9][\d,]* evaluations", shown())
    assert f"{result.num_evaluations:,} evaluations" in shown().splitlines()[-1]
    assert notebook.outputs == in_notebook and threading.active_count() == threads
