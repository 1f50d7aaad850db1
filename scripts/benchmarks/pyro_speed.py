"""The speed and the memory of a Pyro model, and the wait for a whole command."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import timeit
from functools import partial
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine

from torchpmc import PyroTarget
from torchpmc.targets.pyro_model.batching.compiling import Compiler

from . import hierarchical
from .posteriordb import eight_schools
from .report import median_seconds, peak_gigabytes, print_table


def robust_regression(X, y):
    """Its errors are not normal, so every row is visited for every particle."""
    beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([X.shape[1]]).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Laplace(X @ beta, 1.0), obs=y)


def speed() -> None:
    y = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12], dtype=torch.float64)
    sigma = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18], dtype=torch.float64)
    target = PyroTarget(eight_schools, y, sigma).bind("cpu", torch.float64)
    x = target.draw_prior(100_000)
    few = target.values(x[:500])
    del few["theta"]

    def loop() -> torch.Tensor:
        rows = (dict(zip(few, row, strict=True)) for row in zip(*few.values(), strict=True))
        models = (poutine.trace(poutine.condition(eight_schools, row)) for row in rows)
        with pyro.validation_enabled(False):
            return torch.stack([model.get_trace(y, sigma).log_prob_sum() for model in models])

    jacobian = few["tau"].log()
    torch.testing.assert_close(target.log_prob(x[:500]), loop() + jacobian, rtol=1e-6, atol=0)
    looped = 500 / min(timeit.repeat(loop, number=1, repeat=3))
    batched = len(x) / min(timeit.repeat(lambda: target.log_prob(x), number=1, repeat=3))
    print(f"Eight schools, loop over Pyro's trace: {looped:12,.0f} evaluations a second")
    print(
        f"Eight schools, PyroTarget:             {batched:12,.0f} ({batched / looped:,.0f} times)"
    )


def gradients(folder: str) -> None:
    """Microseconds for one gradient of a batch of 64: by autograd, from the tape, and compiled."""

    def row(name: str) -> dict[str, str]:
        plain, taped, compiled = (
            hierarchical.target(folder, name).bind("cpu", torch.float64) for _ in range(3)
        )
        plain._joint.taped = None
        compiled.compile_by(Compiler(True))
        x = 0.1 * torch.randn(64, plain.dim, dtype=torch.float64)
        wait = timeit.timeit(partial(compiled.force, x), number=1)
        cells = {"Posterior": name}
        for column, target in (("Autograd", plain), ("Tape", taped), ("Compiled", compiled)):
            torch.testing.assert_close(target.force(x), plain.force(x))
            seconds = min(timeit.repeat(partial(target.force, x), number=20, repeat=5))
            cells[column] = f"{1e6 * seconds / 20 / len(x):.1f}"
        return cells | {"Seconds to compile": f"{wait:.1f}"}

    print_table(map(row, hierarchical.MODELS))


def memory() -> None:
    X = torch.randn(5000, 10, dtype=torch.float64)
    target = PyroTarget(robust_regression, X, X.sum(1)).bind("cpu", torch.float64)
    x = target.draw_prior(100_000)
    assert target.log_prob(x).isfinite().all()
    target.values(x)
    print(f"100,000 particles on 5,000 rows, peak memory: {peak_gigabytes():.2f} GB")


def whole_wait() -> None:
    config = Path(__file__).parents[2] / "configs" / "eight_schools.yaml"
    with tempfile.TemporaryDirectory() as out:
        commands = {
            "`import torch, pyro`": ["-c", "import torch, pyro"],
            "`import torchpmc, pyro`": ["-c", "import torchpmc, pyro"],
            "`torchpmc run`": ["-m", "torchpmc", "run", str(config), "--out", out, "--overwrite"],
        }
        run = partial(subprocess.run, check=True, capture_output=True)
        works = [partial(run, [sys.executable, *words]) for words in commands.values()]
        times = median_seconds(*works, repeats=5)
    print_table(
        {"Process": name, "Seconds": f"{seconds:.2f}", "Ratio": f"{seconds / times[0]:.2f}"}
        for name, seconds in zip(commands, times, strict=True)
    )
