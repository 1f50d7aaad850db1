"""Two real ranks on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import two_ranks
from benchmarks.hard_targets import CASES

import torchpmc as pmc

pytestmark = pytest.mark.xdist_group("ranks")


def launch(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    scripts = Path(__file__).parents[2] / "scripts"
    environment = os.environ | {"PYTHONPATH": f"{scripts}{os.pathsep}{scripts.parent}"}
    if sys.platform == "linux":
        environment["GLOO_SOCKET_IFNAME"] = "lo"
    options = f"--nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}".split()
    command = [sys.executable, "-m", "torch.distributed.run", *options, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    killed = launch(two_ranks.__file__, "killed", folder)
    assert killed.returncode != 0 and (folder / "checkpoint").exists()
    finished = launch(two_ranks.__file__, "whole", folder)
    assert finished.returncode == 0, finished.stderr
    return folder


def test_a_killed_job_resumes_to_the_same_bytes(folder):
    assert (folder / "resumed.0").read_bytes() == (folder / "walks.0").read_bytes()


def test_every_rank_gets_the_result_and_one_writes(folder):
    first, second = (torch.load(folder / f"rank{rank}.pt", weights_only=True) for rank in (0, 1))
    torch.testing.assert_close(first[0], second[0], rtol=0, atol=0)
    assert not list(folder.glob("*.1")) and len(list((folder / "board").rglob("events*"))) == 1


def test_resampling_when_one_rank_holds_all_the_weight(folder):
    for rows, indices in torch.load(folder / "rank0.pt", weights_only=True)[1].values():
        assert torch.equal(rows.long(), indices) and set(rows.tolist()) == {97, 98, 99, 100}


def test_the_answers_are_those_of_one_process(folder):
    shared, alone = pmc.Result.load(folder / "walks.0"), two_ranks.walks()
    assert len(shared.particles.unique(dim=0)) == 20_001
    assert abs(shared.log_evidence) < 4 * shared.log_evidence_se
    assert (shared.proposal.alpha - alone.proposal.alpha).abs().max() < 4 / alone.ess**0.5

    fitted = pmc.Result.load(folder / "em.0")
    assert len(fitted.particles.unique(dim=0)) == 10_001  # the streams differ
    assert (fitted.proposal[0].distribution.loc - 1).abs().max() < 5 * 0.5 / 10_000**0.5
    for name in ("four_modes", "skewed"):
        result = pmc.Result.load(folder / f"{name}.0")
        assert result.reliable and CASES[name]().worst_error(result) < 4


def test_the_conditional_and_hamiltonian_methods_share_their_work(folder):
    effects, chains = (pmc.Result.load(folder / f"{name}.0") for name in ("effects", "chains"))
    assert (effects.method, chains.method) == ("conditional", "hamiltonian")
    assert effects.reliable and two_ranks.skewed_effects(60).worst_error(effects) < 4
    assert chains.reliable and two_ranks.skewed(4).worst_error(chains) < 4


def test_one_process_resumes_the_checkpoint_of_two(folder):
    resumed = two_ranks.walks(pmc.Checkpoint(folder / "checkpoint"))
    assert torch.equal(resumed.particles, pmc.Result.load(folder / "walks.0").particles)


def test_the_command_line_under_torchrun(tmp_path):
    config = Path(__file__).parents[2] / "configs" / "eight_schools.yaml"
    finished = launch("-m", "torchpmc", "run", config, "--out", tmp_path)
    assert finished.returncode == 0, finished.stderr
    assert finished.stderr.count("Saved to") == 1 and len(list(tmp_path.rglob("events*"))) == 1
    result = pmc.Result.load(tmp_path)
    assert result.reliable and abs(result.log_evidence + 31.31135) < 4 * result.log_evidence_se
