"""Ways people write Pyro models. Each function takes no arguments and closes over its data."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import deterministic, factor, plate, poutine, sample
from pyro.distributions import constraints, transforms
from pyro.infer.reparam import LocScaleReparam, TransformReparam
from pyro.nn import PyroModule, PyroParam, PyroSample
from pyro.ops.indexing import Vindex

_generator = torch.Generator().manual_seed(0)
X = torch.randn(40, 3, generator=_generator, dtype=torch.float64)
Y = X @ torch.tensor([1.0, -1.0, 0.5], dtype=torch.float64) + 0.3 * X[:, 0].cos()
GROUP = torch.arange(40) % 4
COUNTS = (Y.abs() * 2).floor()
BITS = (Y > 0).double()
SEEN = GROUP > 0

BATCHED, ENUMERATED, IN_TURN, SLOW = {}, {}, {}, {}


def among(table):
    return lambda model: table.setdefault(model.__name__, model)


def normal(name, *shape):
    return sample(name, dist.Normal(0.0, 1.0).expand(shape).to_event(len(shape)))


def positive(name):
    return sample(name, dist.HalfNormal(2.0))


def observe(distribution, data=Y, **options):
    with plate("rows", len(data)):
        return sample("y", distribution, obs=data, **options)


@among(BATCHED)
def regression():
    observe(dist.Normal(normal("a") + X @ normal("beta", 3), positive("sigma")))


@among(BATCHED)
def weighted_regression_without_a_plate():
    sample("y", dist.Normal(X[:, 0] * normal("b"), 1 + X[:, 1].abs()).to_event(1), obs=Y)


@among(BATCHED)
def logistic_regression():
    observe(dist.Bernoulli(logits=X @ normal("beta", 3)), BITS)


@among(BATCHED)
def softmax_regression():
    observe(dist.Categorical(logits=X @ normal("weights", 3, 4)), GROUP)


@among(BATCHED)
def ordinal_regression():
    cuts = sample("cuts", dist.ImproperUniform(constraints.ordered_vector, (), (3,)))
    observe(dist.OrderedLogistic(X[:, 0] * normal("b"), cuts), GROUP)


@among(BATCHED)
def robust_regression():
    observe(dist.StudentT(1 + positive("df"), X @ normal("beta", 3), positive("sigma")))


@among(BATCHED)
def counts_of_several_kinds():
    rate, p = positive("rate"), sample("p", dist.Beta(2.0, 2.0))
    with plate("rows", 40):
        sample("poisson", dist.Poisson(rate), obs=COUNTS)
        sample("binomial", dist.Binomial(20, p), obs=COUNTS)
        sample("negative", dist.NegativeBinomial(rate, p), obs=COUNTS)
        sample("inflated", dist.ZeroInflatedPoisson(rate, gate=p), obs=COUNTS)


@among(BATCHED)
def random_intercepts():
    tau = positive("tau")
    with plate("groups", 4):
        a = sample("a", dist.Normal(0.0, tau))
    observe(dist.Normal(a[GROUP], 1.0))


@among(BATCHED)
def nested_plates():
    with plate("columns", 3, dim=-1):
        mu = sample("mu", dist.Normal(0.0, 1.0))
        with plate("lines", 3, dim=-2):
            sample("y", dist.Normal(sample("z", dist.Normal(mu, 1.0)), 1.0), obs=X[:3])


@among(BATCHED)
def sequential_plate():
    mu = normal("mu")
    for i in plate("items", 3):
        sample(f"y_{i}", dist.Normal(sample(f"z_{i}", dist.Normal(mu, 1.0)), 1.0), obs=Y[i])


@among(BATCHED)
def plate_indices():
    mu = normal("mu")
    with plate("rows", 40, subsample_size=40) as rows:
        sample("y", dist.Normal(mu, 1.0), obs=Y[rows])


@among(BATCHED)
def dependent_bounds():
    a = sample("a", dist.Uniform(0.0, 1.0))
    b = sample("b", dist.Uniform(0.0, 1 - a))
    sample("c", dist.Pareto(1 + b, 3.0))


@among(BATCHED)
def simplex():
    observe(dist.Categorical(sample("p", dist.Dirichlet(torch.ones(4)))), GROUP)


@among(BATCHED)
def positive_ordered():
    rates = sample("rates", dist.ImproperUniform(constraints.positive_ordered_vector, (), (4,)))
    observe(dist.Poisson(rates[GROUP]), COUNTS)


@among(BATCHED)
def correlation_factor():
    scales = sample("scales", dist.LogNormal(torch.zeros(3), 1.0).to_event(1))
    tril = scales[:, None] * sample("L", dist.LKJCholesky(3, 2.0))
    observe(dist.MultivariateNormal(torch.zeros(3), scale_tril=tril), X)


@among(BATCHED)
def correlation_matrix():
    observe(dist.MultivariateNormal(torch.zeros(3), sample("C", dist.LKJ(3, 2.0))), X)


@among(BATCHED)
def gaussian_process():
    covariance = (-torch.cdist(X[:6], X[:6]) / positive("length")).exp() + 0.1 * torch.eye(6)
    sample("y", dist.MultivariateNormal(torch.zeros(6), covariance), obs=Y[:6])


@among(BATCHED)
def transformed_prior():
    prior = dist.TransformedDistribution(dist.Normal(0.0, 1.0), transforms.SigmoidTransform())
    observe(dist.Bernoulli(sample("p", prior)), BITS)


@among(BATCHED)
def mixture_distribution():
    weights = dist.Categorical(sample("w", dist.Dirichlet(torch.ones(3))))
    observe(dist.MixtureSameFamily(weights, dist.Normal(normal("mu", 3), positive("sigma"))))


@among(BATCHED)
def censoring_by_factor():
    law = dist.Normal(normal("mu"), positive("sigma"))
    factor("seen", law.log_prob(Y[Y < 1]).sum())
    factor("censored", (Y >= 1).sum() * law.cdf(torch.tensor(3.0)).log())


@among(BATCHED)
def covariance_scored_by_hand():
    law = dist.MultivariateNormal(torch.zeros(3), X.T @ X + positive("ridge") * torch.eye(3))
    factor("rows", law.log_prob(X).sum())


@among(BATCHED)
def masked():
    mu = normal("mu")
    with poutine.mask(mask=SEEN):
        observe(dist.Normal(mu, 1.0).mask(Y < 2))


@among(BATCHED)
def flat_by_mask():
    observe(dist.Normal(sample("mu", dist.Normal(0.0, 1.0).mask(False)), 1.0))


@among(BATCHED)
def scaled():
    with poutine.scale(scale=0.5):
        sigma = positive("sigma")
    with poutine.scale(scale=1 + GROUP.double()):
        observe(dist.Normal(0.0, sigma))


@among(BATCHED)
def missing_observations():
    observe(dist.Normal(normal("mu"), 1.0), obs_mask=SEEN)


@among(BATCHED)
def conditioned():
    poutine.condition(regression, {"sigma": torch.tensor(0.7)})()


@among(BATCHED)
def intervened():
    poutine.do(regression, {"a": torch.tensor(0.7)})()


@among(BATCHED)
def decentred():
    poutine.reparam(random_intercepts, {"a": LocScaleReparam(centered=0.0)})()


@among(BATCHED)
def transform_reparam():
    poutine.reparam(transformed_prior, {"p": TransformReparam()})()


@among(BATCHED)
def fixed_param():
    scale = pyro.param("scale", torch.tensor(2.0), constraint=constraints.positive)
    observe(dist.Normal(normal("mu"), scale))


class Network(PyroModule):
    def __init__(self):
        super().__init__()
        self.layer = PyroModule[torch.nn.Linear](3, 2, dtype=torch.float64)
        self.layer.weight = PyroSample(dist.Normal(0 * X[:2], 1.0).to_event(2))
        self.layer.bias = torch.nn.Parameter(torch.tensor([0.1, -0.2], dtype=torch.float64))
        self.noise = PyroParam(torch.tensor(0.5, dtype=torch.float64), constraints.positive)

    def forward(self):
        observe(dist.Normal(self.layer(X).tanh().sum(-1), self.noise))


BATCHED["pyro_module"] = Network()


@among(BATCHED)
def recursion():
    decay, level = sample("decay", dist.Uniform(-1.0, 1.0)), torch.tensor(0.0)
    for t in pyro.markov(range(5)):
        level = deterministic(f"level_{t}", decay * level + Y[t])
        sample(f"y_{t}", dist.Normal(level, 1.0), obs=Y[t + 1])


@among(BATCHED)
def kalman_filter():
    one = torch.ones(1, 1)
    start, step, noise = (
        dist.Normal(torch.zeros(1), scale).to_event(1)
        for scale in (1, positive("q"), positive("r"))
    )
    sample("y", dist.GaussianHMM(start, one, step, one, noise, duration=8), obs=Y[:8, None])


@among(BATCHED)
def discrete_hmm_distribution():
    emissions = dist.Normal(normal("mu", 3), 1.0)
    sample(
        "y",
        dist.DiscreteHMM(torch.zeros(3), normal("moves", 3, 3), emissions, duration=7),
        obs=Y[:7],
    )


@among(BATCHED)
def no_rows():
    sample("y", dist.Normal(normal("mu"), positive("sigma")), obs=Y[:0])


@among(BATCHED)
def multinomial():
    p = sample("p", dist.Dirichlet(torch.ones(3)))
    sample("y", dist.Multinomial(7, p), obs=torch.tensor([0.0, 2.0, 5.0]))


@among(BATCHED)
def writing_into_a_latent_sized_tensor():
    beta = normal("beta", 3)
    shifted = beta.clone()
    shifted[0] = beta[1] * 2
    shifted += 1
    observe(dist.Normal(X @ shifted, 1.0))


@among(ENUMERATED)
def mixture():
    weights, mu = sample("w", dist.Dirichlet(torch.ones(3))), normal("mu", 3)
    with plate("rows", 40):
        sample("y", dist.Normal(mu[sample("z", dist.Categorical(weights))], 1.0), obs=Y)


@among(ENUMERATED)
def marked_switch():
    on = sample("on", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
    observe(dist.Normal(on * normal("mu"), 1.0))


@among(ENUMERATED)
def change_point():
    before, after = positive("before"), positive("after")
    point = sample("point", dist.Categorical(torch.ones(40)))
    observe(dist.Poisson(torch.where(torch.arange(40) < point, before, after)), COUNTS)


@among(ENUMERATED)
def spike_and_slab_prior():
    wide = sample("wide", dist.Bernoulli(0.5))
    observe(dist.Normal(sample("mu", dist.Normal(0.0, 0.1 + wide)), 1.0))


@among(ENUMERATED)
def discrete_sites_in_nested_plates():
    mu = normal("mu", 2, 3)
    with plate("columns", 3, dim=-1):
        kind = sample("kind", dist.Categorical(torch.tensor([0.4, 0.6])))
        with plate("lines", 5, dim=-2):
            z = sample("z", dist.Categorical(logits=mu[kind]))
            sample("y", dist.Normal(Vindex(mu)[kind, z], 1.0), obs=X[:5])


@among(ENUMERATED)
def hidden_markov_model(steps=pyro.markov):
    moves, mu = sample("moves", dist.Dirichlet(torch.ones(2, 2)).to_event(1)), normal("mu", 2)
    state = 0
    for t in steps(range(30)):
        state = sample(f"state_{t}", dist.Categorical(moves[state]))
        sample(f"y_{t}", dist.Normal(mu[state], 1.0), obs=Y[t])


@among(ENUMERATED)
def unknown_count():
    present = sample("present", dist.Binomial(5, sample("p", dist.Beta(2.0, 2.0))))
    observe(dist.Poisson(0.5 + present), COUNTS)


@among(IN_TURN)
def python_if_on_a_switch():
    mu = normal("mu")
    observe(dist.Normal(mu, 1.0) if sample("z", dist.Bernoulli(0.3)) else dist.Laplace(mu, 1.0))


@among(IN_TURN)
def variable_selection():
    with plate("predictors", 3):
        included = sample("z", dist.Bernoulli(0.4))
    observe(dist.Normal((X * normal("beta", 3) * included).sum(-1), 1.0))


@among(IN_TURN)
def switches_as_one_event():
    included = sample("z", dist.Bernoulli(0.4).expand([3]).to_event(1))
    observe(dist.Normal(X @ (normal("beta", 3) * included), 1.0))


@among(IN_TURN)
def switches_read_out_of_order():
    mu = normal("mu")
    with plate("rows", 3):
        z = sample("z", dist.Bernoulli(torch.tensor([0.2, 0.5, 0.9])))
        sample("y", dist.Normal(mu * z.flip(-1), 1.0), obs=Y[:3])


@among(BATCHED)
def python_if():
    mu = normal("mu")
    observe(dist.Normal(mu, 1.0 if mu > 0 else 2.0))


@among(SLOW)
def item():
    observe(dist.Normal(math.sin(normal("mu").item()), 1.0))


@among(BATCHED)
def in_place_write():
    mean = torch.zeros(40)
    mean[:3] = normal("mu", 3)
    observe(dist.Normal(mean, 1.0))


@among(SLOW)
def numpy_call():
    observe(dist.Normal(torch.as_tensor(np.tanh(normal("mu").numpy())), 1.0))
