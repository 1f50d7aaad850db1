"""Run by test_ranks.py under torchrun, as a user's script would be."""

import os
import signal
import sys
from pathlib import Path

import torch
from benchmarks.hard_targets import four_modes, normal, skewed, skewed_effects
from torch import distributions as dist

import torchpmc as pmc
from torchpmc.core.randomness import seeded
from torchpmc.core.ranks import Ranks
from torchpmc.core.resampling import SCHEMES


def walks(*callbacks):
    proposal = pmc.KernelMixture(pmc.ladder(1.0, [2, 8, 32], df=4))
    trainer = pmc.Trainer(20_001, 5, seed=0, callbacks=callbacks)
    return trainer.fit(pmc.Target(normal, 2), proposal, dist.Normal(0, 2))


def em():
    proposal = pmc.KernelMixture([dist.Normal(2, 3)])
    trainer = pmc.Trainer(10_001, 6, adaptation=pmc.MixtureEM(), reuse=pmc.Reuse(2))
    return trainer.fit(pmc.Target(lambda x: normal(x, 1.0, 0.5), 2), proposal)


def resampled_from_one_rank():
    """Only rows of the last rank have weight."""
    ranks, rows = Ranks.join(torch.device("cpu")), torch.arange(101.0)[:, None]
    drawn = {}
    for name, scheme in SCHEMES.items():
        with seeded(0):
            indices = scheme((rows[:, 0] >= 97).double(), 4001)
        own = ranks.fetch(rows[ranks.share(101)], 101, indices)
        drawn[name] = (ranks.gather(own, 4001)[:, 0].sort().values, indices)
    return drawn


class Killer(pmc.Callback):
    def on_iteration(self, run, iteration):
        if iteration.index == 3 and run.ranks.rank == 1:
            os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    folder, rank = Path(sys.argv[2]), os.environ["RANK"]
    checkpoint = pmc.Checkpoint(folder / "checkpoint")
    if sys.argv[1] == "killed":
        walks(checkpoint, Killer())
    results = {
        "resumed": walks(checkpoint, pmc.TensorBoardLogger(folder / "board")),
        "walks": walks(),
        "em": em(),
        "four_modes": pmc.sample(four_modes().target(), seed=0),
        "skewed": pmc.sample(skewed().target(), seed=0, max_seconds=1e4),
        "effects": pmc.sample(
            skewed_effects(60).target(),
            ess=1000,
            seed=0,
            callbacks=[pmc.Checkpoint(folder / "effects")],
        ),
        "chains": pmc.sample(skewed(4).target(), ess=1200, method="hamiltonian", seed=0),
    }
    for name, result in results.items():
        result.save(folder / f"{name}.{rank}")
    everyone = {name: result.log_weights for name, result in results.items()}
    torch.save((everyone, resampled_from_one_rank()), folder / f"rank{rank}.pt")
