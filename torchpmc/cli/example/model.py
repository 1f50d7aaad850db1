"""Two models of a field's harvest, in tonnes a hectare. The data are synthetic."""

import pyro
import pyro.distributions as dist
from torch import Tensor


def by_farm(farm: Tensor, num_farms: int, sown: Tensor, irrigated: Tensor, tonnes: Tensor) -> None:
    """Each farm has a level of its own, drawn from one population."""
    mean = pyro.sample("mean", dist.Normal(7.0, 3.0))
    spread = pyro.sample("spread", dist.LogNormal(0.0, 0.7))
    with pyro.plate("farms", num_farms):
        level = pyro.sample("level", dist.Normal(mean, spread))
    observe(level[farm], sown, irrigated, tonnes)


def pooled(farm: Tensor, num_farms: int, sown: Tensor, irrigated: Tensor, tonnes: Tensor) -> None:
    """All farms are alike."""
    observe(pyro.sample("mean", dist.Normal(7.0, 3.0)), sown, irrigated, tonnes)


def observe(level: Tensor, sown: Tensor, irrigated: Tensor, tonnes: Tensor) -> None:
    per_week = pyro.sample("per_week", dist.Normal(0.0, 0.5))
    water = pyro.sample("water", dist.Normal(0.0, 2.0))
    noise = pyro.sample("noise", dist.LogNormal(0.0, 0.7))
    with pyro.plate("fields", len(tonnes)):
        expected = level + per_week * sown + water * irrigated
        pyro.sample("tonnes", dist.Normal(expected, noise), obs=tonnes)
