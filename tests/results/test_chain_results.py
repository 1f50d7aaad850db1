"""Results whose rows are Markov chains."""

import numpy as np
import pytest
import torch
from made import chains, made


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


def test_arviz_gets_the_real_chains():
    pytest.importorskip("arviz")
    result = chains()
    paths = result.values["x"].view(-1, 32).T
    posterior = result.to_arviz().posterior
    assert np.array_equal(posterior["x"], paths)
    assert posterior.attrs["method"] == "hamiltonian"
    assert np.array_equal(result.to_arviz(320).posterior["x"], paths[:, ::10])


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
def test_pictures_show_chains_in_place_of_weights(tmp_path):
    pytest.importorskip("matplotlib")
    result = chains()
    result.values["quick"] = chains(correlation=0, seed=1).values["x"]
    figures = result.plot(tmp_path)
    assert "weights" not in figures
    assert figures["chains"].axes[1].get_ylabel() == "x"
    assert len(figures["convergence"].axes) == 1
