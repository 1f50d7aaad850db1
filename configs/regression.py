"""A linear regression with an intercept for each plot."""

import pyro
import pyro.distributions as dist


def model(X, plot, growth, num_plots):
    slopes = pyro.sample("slopes", dist.Normal(0.0, 5.0).expand([X.shape[1]]).to_event(1))
    intercepts = pyro.sample("intercepts", dist.Normal(0.0, 10.0).expand([num_plots]).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfNormal(2.0))
    with pyro.plate("rows", len(growth)):
        pyro.sample("growth", dist.Normal(intercepts[plot] + X @ slopes, sigma), obs=growth)
