"""The speed and the memory of PyroTarget.

python scripts/benchmarks/pyro_speed.py          # both
python scripts/benchmarks/pyro_speed.py speed    # eight schools, against a loop over Pyro's trace
python scripts/benchmarks/pyro_speed.py memory   # 100,000 particles on 5,000 rows
"""

from __future__ import annotations

import argparse
import resource
import sys
import timeit
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine

from torchpmc.targets import PyroTarget


def eight_schools(y, sigma):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(y)):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mu + tau * z, sigma), obs=y)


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


def memory() -> None:
    X = torch.randn(5000, 10, dtype=torch.float64)
    target = PyroTarget(robust_regression, X, X.sum(1)).bind("cpu", torch.float64)
    x = target.draw_prior(100_000)
    assert target.log_prob(x).isfinite().all()
    target.values(x)
    print(f"100,000 particles on 5,000 rows, peak memory: {peak_bytes() / 1e9:.2f} GB")


def peak_bytes() -> int:
    """On Linux, getrusage would count the peak of the process that started this one too."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="The speed and the memory of PyroTarget.")
    parser.add_argument("part", nargs="?", choices=["speed", "memory"])
    part = parser.parse_args().part
    torch.manual_seed(0)
    if part != "memory":
        speed()
    if part != "speed":
        memory()
