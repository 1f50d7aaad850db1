"""Ctrl-C at any moment gives one true line."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import torchpmc as pmc

CODE = """
import os
import signal

import torchpmc as pmc

def interrupt(moment):
    if os.environ["MOMENT"] == moment:
        signal.raise_signal(signal.SIGINT)

class Finalised:
    def __del__(self):
        interrupt("finaliser")

interrupt("loading")
try:
    interrupt("disguised")
except KeyboardInterrupt:
    raise ImportError("a library's own error") from None
Finalised()
if os.environ["MOMENT"] == "finaliser":
    __import__("time").sleep(0.2)

def log_prob(x):
    interrupt("search")
    return -x.square().sum(1)

class Later(pmc.Callback):
    def on_start(self, run):
        interrupt("start")

    def on_iteration(self, run, iteration):
        interrupt("iteration")
        if iteration.index == 1:
            interrupt("twice")
            interrupt("twice")

    def on_end(self, run, result):
        interrupt("saving")
        interrupt("saved")
        interrupt("saved")
"""
RUN = "run c.yaml --out run"


@pytest.fixture
def interrupted(cli, monkeypatch):
    Path("own.py").write_text(CODE)
    Path("c.yaml").write_text(
        "seed: 0\ntarget: {log_prob: own.py:log_prob, dim: 2}\n"
        "sample: {ess: 3000, callbacks: [{class_path: own.py:Later}]}"
    )

    def run(moment, flags="", code=130):
        monkeypatch.setenv("MOMENT", moment)
        before = signal.getsignal(signal.SIGINT)
        lines = cli(f"{RUN} {flags}", code).splitlines()
        assert signal.getsignal(signal.SIGINT) is before
        return [line for line in lines if not line[:1].isdigit() and "log Z" not in line]

    return run


@pytest.mark.parametrize("moment", ["loading", "disguised", "finaliser", "search", "start"])
def test_nothing_is_offered_that_was_not_saved(moment, interrupted):
    assert interrupted(moment) == ["Interrupted before anything was saved."]
    assert interrupted("never", code=0)[-1] == "Saved to run."


@pytest.mark.parametrize("moment", ["iteration", "twice"])
def test_saved_work_is_offered_and_resumes(moment, interrupted):
    (line,) = interrupted(moment, "--overwrite")
    assert line.endswith("with --resume in place of --overwrite to continue.")
    interrupted("never", "--resume", code=0)
    assert pmc.Result.load("run").reliable


def test_an_earlier_run_is_not_passed_off_as_the_new_one(interrupted):
    assert interrupted("saving", code=0)[-1] == "Saved to run."
    before = Path("run/result.safetensors").read_bytes()
    (line,) = interrupted("search", "--overwrite")
    assert "as it was" in line and Path("run/result.safetensors").read_bytes() == before
    (line,) = interrupted("saved", "--overwrite")
    assert "had finished" in line and pmc.Result.load("run").reliable


def test_an_interrupted_import(tmp_path):
    (tmp_path / "torch.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)")
    done = subprocess.run(
        [sys.executable, "-m", "torchpmc", *RUN.split()],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(Path(pmc.__file__).parents[1])},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout, done.stderr) == (
        130,
        "",
        "Interrupted before any work.\n",
    )
