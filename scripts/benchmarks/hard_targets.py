"""Awkward targets with known answers, for the benchmarks and the tests.

Each case knows its evidence, and the posterior mean of a few statistics of the particles.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchpmc as pmc

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
F64 = torch.float64


@dataclass
class Case:
    log_prob: Callable[[Tensor], Tensor]
    dim: int
    statistic: Callable[[Tensor], Tensor]  # [N, dim] -> [N, k]
    expected: list[float]
    log_evidence: float = 0.0
    options: dict[str, Any] = field(default_factory=dict)

    def target(self, gradients: bool = True) -> pmc.Target:
        if gradients:
            return pmc.Target(self.log_prob, self.dim)

        def in_numpy(x: np.ndarray) -> np.ndarray:
            return self.log_prob(torch.from_numpy(x)).numpy()

        return pmc.Target(pmc.blackbox(in_numpy, vectorized=True), self.dim)

    def worst_error(self, result: pmc.Result) -> float:
        """The largest error of log Z and the statistics, in their own standard errors."""
        value, se = result.expectation(lambda values: self.statistic(values["x"]).double())
        errors = (value - value.new_tensor(self.expected)).abs() / se.clamp_min(1e-9)
        evidence = abs(result.log_evidence - self.log_evidence) / max(result.log_evidence_se, 1e-9)
        return max(evidence, float(errors.max()))


def normal(x: Tensor, loc: Any = 0.0, scale: Any = 1.0) -> Tensor:
    """The log density of independent normals, summed over the last axis."""
    scale = torch.as_tensor(scale, dtype=x.dtype, device=x.device)
    return (-0.5 * ((x - loc) / scale).square() - scale.log() - LOG_ROOT_2PI).sum(-1)


def student(x: Tensor, df: float) -> Tensor:
    height = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - 0.5 * math.log(df * math.pi)
    return (height - (df + 1) / 2 * (x.square() / df).log1p()).sum(-1)


def moments(standard: Callable[[Tensor], Tensor]) -> dict[str, Any]:
    """Statistics for a map to one standard normal: its mean, its square and a tail."""

    def statistic(x: Tensor) -> Tensor:
        z = standard(x)
        return torch.stack([z, z.square(), (z < -1.6448536).to(z.dtype)], 1)

    return {"statistic": statistic, "expected": [0.0, 1.0, 0.05]}


def mixture(locs: Tensor, scales: list[float], masses: list[float], **options: Any) -> Case:
    def terms(x: Tensor) -> Tensor:
        logs = normal(x[:, None], locs.to(x), x.new_tensor(scales)[:, None])
        return logs + x.new_tensor(masses).log()

    return Case(
        lambda x: terms(x).logsumexp(1), locs.shape[1], lambda x: terms(x).softmax(1), masses,
        options=options,
    )  # fmt: skip


def rotation(dim: int) -> Tensor:
    generator = torch.Generator().manual_seed(dim)
    return torch.linalg.qr(torch.randn(dim, dim, dtype=F64, generator=generator, device="cpu"))[0]


def four_modes() -> Case:
    axes = 4 * torch.eye(10, dtype=F64)[:2]
    wide = torch.distributions.Normal(torch.zeros(10), 5.0)
    return mixture(torch.cat([axes, -axes]), [0.5] * 4, [0.4, 0.3, 0.2, 0.1], initial=wide)


def banana() -> Case:
    def log_prob(x: Tensor) -> Tensor:
        bent = x[:, 1:2] + 0.03 * (x[:, :1].square() - 100)
        return normal(x[:, :1], 0, 10) + normal(bent) + normal(x[:, 2:])

    return Case(log_prob, 10, **moments(lambda x: x[:, 0] / 10))


def funnel(dim: int = 10) -> Case:
    def log_prob(x: Tensor) -> Tensor:
        return normal(x[:, :1], 0, 3) + normal(x[:, 1:], 0, (x[:, :1] / 2).exp())

    return Case(log_prob, dim, **moments(lambda x: x[:, 0] / 3))


def centred_schools() -> Case:
    def log_prob(x: Tensor) -> Tensor:
        y = x.new_tensor([28, 8, -3, 7, -1, 1, 18, 12])
        sigma = x.new_tensor([15, 10, 16, 11, 9, 11, 10, 18])
        mu, log_tau, theta = x[:, :1], x[:, 1:2], x[:, 2:]
        prior = normal(mu, 0, 5) + student(log_tau.exp() / 5, 1) + math.log(2 / 5) + log_tau[:, 0]
        return prior + normal(theta, mu, log_tau.exp()) + normal(theta, y, sigma)

    # P(τ < 1), by quadrature over τ with μ and θ integrated out.
    tau = torch.linspace(-12, 8, 20_001, dtype=F64).exp()
    y = torch.tensor([28, 8, -3, 7, -1, 1, 18, 12], dtype=F64)
    variance = torch.tensor([15, 10, 16, 11, 9, 11, 10, 18]).square() + tau[:, None].square()
    marginal = torch.distributions.MultivariateNormal(0 * y, variance.diag_embed() + 25)
    mass = (marginal.log_prob(y) + student(tau[:, None] / 5, 1) + tau.log()).softmax(0)
    return Case(log_prob, 10, lambda x: x[:, 1:2] < 0, [float(mass[tau < 1].sum())], -31.31135)


def correlated_normal(dim: int = 100, decades: float = 2.0) -> Case:
    turn = rotation(dim)
    scales = torch.logspace(-decades / 2, decades / 2, dim, dtype=F64)

    def log_prob(x: Tensor) -> Tensor:
        return normal((x - 3) @ turn.to(x), 0, scales.to(x))

    return Case(log_prob, dim, **moments(lambda x: (x - 3) @ turn.to(x)[:, -1] / scales[-1]))


def logistic_regression(dim: int = 100, rows: int = 1000) -> pmc.Posterior:
    """Synthetic data; it has no exact answer."""
    generator = torch.Generator().manual_seed(0)
    design = torch.randn(rows, dim, dtype=F64, generator=generator)
    truth = torch.randn(dim, dtype=F64, generator=generator) * 1.5 / math.sqrt(dim)
    signs = 2 * torch.bernoulli((design @ truth).sigmoid(), generator=generator) - 1
    signed = (design * signs[:, None]).T.contiguous()
    prior = torch.distributions.Normal(torch.zeros(dim, dtype=F64), 1.0)
    return pmc.Posterior(prior, lambda x: torch.nn.functional.logsigmoid(x @ signed).sum(1))


def decoy() -> Case:
    """The highest peak, at the origin, holds 2% of the mass."""
    return mixture(torch.tensor([[0.0] * 6, [6.0] * 6], dtype=F64), [0.3, 1.5], [0.02, 0.98])


def spike_on_slab() -> Case:
    """One peak, with half of the mass in a skirt a hundred times as wide."""
    return mixture(torch.zeros(2, 8, dtype=F64), [0.02, 2.0], [0.5, 0.5])


def distant_twins() -> Case:
    return mixture(torch.tensor([[0.0] * 3, [60.0, -40, 0]], dtype=F64), [1.0, 1.0], [0.7, 0.3])


def narrow_neighbour() -> Case:
    """One of ten parameters has a second mode, a twentieth as wide and twelve sds away."""
    line = mixture(torch.tensor([[0.0], [12.0]], dtype=F64), [1.0, 0.05], [0.7, 0.3])
    return Case(
        lambda x: line.log_prob(x[:, :1]) + normal(x[:, 1:]), 10,
        lambda x: line.statistic(x[:, :1]), line.expected,
    )  # fmt: skip


def grid_of_modes() -> Case:
    line = torch.linspace(-8, 8, 5, dtype=F64)
    return mixture(torch.cartesian_prod(line, line), [0.15] * 25, [0.04] * 25)


def skewed(dim: int = 8) -> Case:
    """Logs of Gamma(1/2) variables."""
    return Case(
        lambda x: (0.5 * x - x.exp() - math.lgamma(0.5)).sum(1), dim,
        lambda x: torch.stack([x[:, 0], x[:, 1].exp()], 1), [-1.96351003, 0.5],
    )  # fmt: skip


def skewed_effects(dim: int) -> Case:
    """Logs of Gamma(30) variables about a normal location: many small misfits."""

    def log_prob(x: Tensor) -> Tensor:
        effects = x[:, 1:] - x[:, :1]
        return normal(x[:, :1]) + (30 * effects - effects.exp() - math.lgamma(30)).sum(1)

    return Case(log_prob, dim, lambda x: (x[:, 1:2] - x[:, :1]).exp(), [30.0])


def cauchys() -> Case:
    return Case(lambda x: student(x, 1), 3, lambda x: x.abs() > 6.3137515, [0.1] * 3)


def heavy_tails() -> Case:
    return Case(lambda x: student(x, 3), 10, lambda x: x[:, :2].abs() > 2.3533634, [0.1] * 2)


def ring() -> Case:
    """A ridge of radius 5 and width 0.1."""

    def log_prob(x: Tensor) -> Tensor:
        return normal(x.norm(dim=1, keepdim=True), 5, 0.1) - math.log(2 * math.pi * 5)

    return Case(log_prob, 2, lambda x: x > 0, [0.5, 0.5])


def rosenbrock() -> Case:
    def log_prob(x: Tensor) -> Tensor:
        return normal(x[:, :1], 1, 1) + normal(x[:, 1:], x[:, :1].square(), 0.1)

    return Case(log_prob, 3, **moments(lambda x: x[:, 0] - 1))


def wave() -> Case:
    def log_prob(x: Tensor) -> Tensor:
        return normal(x[:, :1], 0, 2) + normal(x[:, 1:], (2 * x[:, :1]).sin(), 0.05)

    return Case(log_prob, 2, **moments(lambda x: x[:, 0] / 2))


def far_away() -> Case:
    return Case(
        lambda x: student((x - 1e6) / 0.01, 5) - 4 * math.log(0.01), 4,
        lambda x: x > 1e6 + 0.01 * 2.0150484, [0.05] * 4,
    )  # fmt: skip


def kinks() -> Case:
    return Case(
        lambda x: -(x - 1).abs().sum(1), 8, lambda x: (x[:, :2] - 1).abs(), [1.0, 1.0],
        8 * math.log(2),
    )  # fmt: skip


def box() -> Case:
    """Flat inside undeclared hard edges."""

    def log_prob(x: Tensor) -> Tensor:
        return torch.where(((x > 0) & (x < 2)).all(1), 0 * x[:, 0], -math.inf)

    return Case(log_prob, 5, lambda x: x.square(), [4 / 3] * 5, 5 * math.log(2))


def corner() -> Case:
    """Exponentials whose mode lies in the corner of an undeclared support."""

    def log_prob(x: Tensor) -> Tensor:
        return torch.where((x > 0).all(1), -x.sum(1), -math.inf)

    return Case(log_prob, 5, lambda x: x, [1.0] * 5)


def ripples() -> Case:
    """A wide normal with a local optimum every unit."""
    return Case(
        lambda x: normal(x, 0, 3) + (0.9 * (2 * math.pi * x).cos()).log1p().sum(1), 3,
        lambda x: x.square(), [9.0] * 3,
    )  # fmt: skip


def two_scales() -> Case:
    return Case(
        lambda x: normal(x, 1.0, x.new_tensor([1e-6, 1e4])), 2,
        lambda x: ((x - 1) / x.new_tensor([1e-6, 1e4])).square(), [1.0, 1.0],
    )  # fmt: skip


def needle() -> Case:
    """A Cauchy prior and an off-centre likelihood 1e-7 wide."""
    return Case(
        lambda x: student(x, 1) + normal(x, 3.0, 1e-7), 1,
        log_evidence=-math.log(10 * math.pi), **moments(lambda x: (x[:, 0] - 3) / 1e-7),
    )  # fmt: skip


CASES: dict[str, Callable[[], Case]] = {
    make.__name__: make
    for make in (
        four_modes, banana, funnel, centred_schools, correlated_normal, two_scales, needle, decoy,
        spike_on_slab, distant_twins, narrow_neighbour, grid_of_modes, skewed, cauchys,
        heavy_tails, ring, rosenbrock, wave, far_away, kinks, box, corner, ripples,
    )
}  # fmt: skip
