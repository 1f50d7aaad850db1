"""Raters score wines. Both have effects, which cross, and each kind has an unknown spread."""

import pyro
import pyro.distributions as dist


def model(rater, wine, score, num_raters, num_wines):
    mean = pyro.sample("mean", dist.Normal(5.0, 2.0))
    rater_sd = pyro.sample("rater_sd", dist.HalfNormal(1.0))
    wine_sd = pyro.sample("wine_sd", dist.HalfNormal(1.0))
    noise = pyro.sample("noise", dist.HalfNormal(1.0))
    with pyro.plate("raters", num_raters):
        leniency = pyro.sample("leniency", dist.Normal(0.0, rater_sd))
    with pyro.plate("wines", num_wines):
        quality = pyro.sample("quality", dist.Normal(mean, wine_sd))
    with pyro.plate("rows", len(score)):
        pyro.sample("score", dist.Normal(quality[wine] + leniency[rater], noise), obs=score)
