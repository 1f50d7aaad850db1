"""Results whose rows are Markov chains."""

import math

import numpy as np
import pytest
import torch
from made import chains, made

import torchpmc as pmc


def test_errors_come_from_the_chains_means():
    result = chains()
    plain = result.values["x"].view(-1, 32).mean(0).std() / 32**0.5
    assert result.summary().table["x"].se == pytest.approx(plain)
    assert result.expectation(lambda v: v["x"]).se == pytest.approx(plain)


def test_errors_of_correlated_draws_hold():
    found = [chains(seed=seed).expectation(lambda v: v["x"] ** 2) for seed in range(100)]
    assert sum(abs(value - 1) < 2 * se for value, se in found) >= 90


def test_the_summary_names_the_chains_and_no_pareto_k():
    result = chains()
    assert "3,200 draws in 32 chains" in result.summary()
    assert "hamiltonian" in result.summary() and "Pareto" not in result.summary()
    data = result.to_dict()
    assert (data["method"], data["num_chains"], data["pareto_k"]) == ("hamiltonian", 32, None)


def test_few_draws_come_from_many_chains():
    result = made({"chain": torch.arange(3200) % 32}, num_chains=32)
    assert len(result.resample(100)["chain"].unique()) > 24


def test_chains_that_agree_are_joined_for_arviz():
    arviz = pytest.importorskip("arviz")
    result = chains(count=128, length=40, correlation=0.7)
    result.target = pmc.Target(lambda x: -x.square().sum(1) / 2, 1)
    result.particles = result.values["x"][:, None]
    paths, data = result.values["x"].view(-1, 128).T, result.to_arviz()
    assert np.array_equal(data.posterior["x"], paths.reshape(4, -1))
    assert np.array_equal(data.sample_stats["markov_chain"].values.flat[::40], range(128))
    assert np.allclose(data.sample_stats["lp"], -(data.posterior["x"] ** 2) / 2)
    assert arviz.rhat(paths.numpy()) > 1.05 and arviz.rhat(data)["x"] < 1.01
    assert float(arviz.mcse(data)["x"]) == pytest.approx(result.summary().table["x"].se, rel=0.25)
    assert np.array_equal(result.to_arviz(512).posterior["x"], paths[:, ::10].reshape(4, -1))
    result.reasons = ("The chains disagree.",)
    with pytest.warns(pmc.UnreliableWarning):
        assert np.array_equal(result.to_arviz().posterior["x"], paths)


def test_chains_without_evidence_say_so(tmp_path):
    result = chains(log_evidence=math.nan, log_evidence_se=math.nan)
    result.save(tmp_path / "chains.safetensors")
    result = pmc.Result.load(tmp_path / "chains.safetensors")
    assert "not estimated" in result.summary() and "nan" not in result.summary() + repr(result)
    assert result.to_dict()["log_evidence"] is None
    with pytest.raises(pmc.PMCError, match=r"'a' was not estimated.*evidence=True.*loo=True"):
        pmc.compare({"a": result, "b": chains()})


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
def test_pictures_show_chains_in_place_of_weights(tmp_path):
    pytest.importorskip("matplotlib")
    result = chains()
    result.values["quick"] = chains(correlation=0, seed=1).values["x"]
    figures = result.plot(tmp_path)
    assert "weights" not in figures
    assert figures["chains"].axes[1].get_ylabel() == "x"
    assert len(figures["convergence"].axes) == 1
