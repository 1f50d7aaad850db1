"""Files that earlier releases wrote open whole, and their checkpoints resume to a right answer."""

import shutil
from pathlib import Path

import pyro
import pytest
import torch
from benchmarks.hard_targets import funnel, normal, skewed
from pyro import distributions as dist

import torchpmc as pmc
from torchpmc.core.files import read_tensors

HERE = Path(__file__).parent
COIN_EVIDENCE = -2.52672  # log C(10, 7) + log B(9, 6) - log B(2, 3)


def coin(heads):
    p = pyro.sample("p", dist.Beta(2.0, 3.0))
    pyro.sample("heads", dist.Binomial(10, p), obs=heads)


def resumed(name, folder, run, exact):
    path = shutil.copy(HERE / f"{name}.safetensors", folder)
    stored = read_tensors(path, "checkpoint", 2)[1]
    result = run([pmc.Checkpoint(path)])
    assert result.seed == stored["seed"] and len(result.history) > len(stored["history"])
    for now, before in zip(result.history, stored["history"], strict=False):
        assert (now.ess, list(now.kernel_weights)) == (before["ess"], before["kernel_weights"])
    assert result.reliable and abs(result.log_evidence - exact) < 4 * result.log_evidence_se
    return result


def test_a_result_opens_whole():
    target = pmc.PyroTarget(coin, torch.tensor(7.0))
    result = pmc.Result.load(HERE / "result.safetensors", target)
    assert (result.log_evidence, result.ess) == (-2.5258559366380644, 692.7144749971873)
    assert (result.seed, result.num_evaluations, len(result.history)) == (1, 3192, 3)
    assert result.reliable and result.method == "mixture" and len(result.proposal) == 5
    torch.testing.assert_close(result.values["p"], result.particles[:, 0].sigmoid())
    assert result.mean()["p"] == pytest.approx(0.6018, abs=1e-4)
    again = pmc.sample(target, initial=result, seed=0)
    assert abs(again.log_evidence - COIN_EVIDENCE) < 4 * again.log_evidence_se


def test_sample_resumes_while_drawing(tmp_path):
    def run(callbacks):
        return pmc.sample(pmc.PyroTarget(coin, torch.tensor(7.0)), callbacks=callbacks)

    resumed("sample_drawing", tmp_path, run, COIN_EVIDENCE)


def test_sample_resumes_while_fitting(tmp_path):
    def run(callbacks):
        return pmc.sample(skewed(6).target(), ess=3000, callbacks=callbacks)

    result = resumed("sample_fitting", tmp_path, run, 0.0)
    assert "defensive0" in result.proposal.names


def test_a_trainer_resumes(tmp_path):
    def run(callbacks):
        proposal = pmc.KernelMixture([*pmc.ladder(1.0, [2, 8], df=4), dist.Laplace(0.0, 2.0)])
        return pmc.Trainer(300, 10, callbacks=callbacks).fit(pmc.Target(normal, 2), proposal)

    resumed("trainer", tmp_path, run, 0.0)


RELEASE_2 = {"mixture": skewed(3), "conditional": funnel(6), "hamiltonian": skewed(2)}


@pytest.mark.parametrize("method", RELEASE_2)
def test_a_result_of_format_2_opens_whole(method):
    path = HERE / f"result2_{method}.safetensors"
    tensors, stored = read_tensors(path, "result", 2)
    result = pmc.Result.load(path, RELEASE_2[method].target())
    assert (result.method, result.reliable, result.ess) == (method, True, stored["ess"])
    assert result.log_evidence == stored["log_evidence"] and len(result.proposal)
    assert torch.equal(result.particles, tensors["particles"])
    assert len(result.history) == len(stored["history"])
    assert RELEASE_2[method].worst_error(result) < 4


@pytest.mark.parametrize("method", RELEASE_2)
def test_a_checkpoint_of_format_2_resumes(method, tmp_path):
    def run(callbacks):
        return pmc.sample(RELEASE_2[method].target(), method=method, ess=1500, callbacks=callbacks)

    assert resumed(f"checkpoint2_{method}", tmp_path, run, 0.0).method == method
