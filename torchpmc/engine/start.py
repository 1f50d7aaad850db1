"""The state before the first step: the particles that the kernels first move."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core.errors import PMCError
from ..core.resampling import shuffled_indices
from ..kernels import KernelMixture, MultivariateStudentT
from ..targets import BaseTarget, PyroTarget
from .batch import Batch
from .state import Plan, State
from .step import step


def start_from_distribution(initial: KernelMixture, target: BaseTarget, plan: Plan) -> State:
    """The paper's time 0: plain importance sampling from `initial`."""
    once = replace(plan, adaptation=None, reuse=None, naive=False, seed=plan.seed + 2**63)
    state, _ = step(State(), target, initial, once)
    return replace(state, index=0, num_frozen=0)


def start_from_points(points: Tensor, log_weights: Tensor, plan: Plan) -> State:
    """Take the parents as given. Later weights are right whatever the parents are."""
    own = plan.ranks.share(len(points))
    unknown = torch.zeros_like(log_weights[own])
    return State(batches=(Batch(points[own], unknown, log_weights[own], log_weights),))


def without_guide(initial: Any, target: BaseTarget) -> Any:
    """`initial`, with a Pyro guide turned into a distribution over the unconstrained space."""
    is_guide = callable(initial) and not isinstance(initial, (Distribution, KernelMixture))
    return target.from_guide(initial) if is_guide and isinstance(target, PyroTarget) else initial


def initial_mixture(initial: Distribution | KernelMixture, dim: int, like: Tensor) -> KernelMixture:
    """A user's initial distribution as a checked mixture on the run's device."""
    if isinstance(initial, Distribution):
        initial = KernelMixture({"initial": initial})
    if not initial.is_independent:
        raise PMCError("A mixture given as `initial` must have independent kernels only.")
    mixture = initial.snapshot().to(like)
    mixture.batched(dim)
    return mixture


def initial_points(initial: Any, dim: int, like: Tensor) -> Tensor:
    """A user's starting points as a checked `[n, dim]` tensor on the run's device."""
    try:
        points = torch.as_tensor(initial, dtype=like.dtype, device=like.device).detach()
    except (TypeError, ValueError, RuntimeError) as error:
        raise PMCError(
            f"initial must be a distribution, points [n, {dim}] or a Result, not {initial!r:.80}."
        ) from error
    if points.dim() < 2 and (dim == 1 or points.numel() == dim):
        points = points.reshape(-1, dim)
    if points.dim() != 2 or points.shape[1] != dim or len(points) == 0:
        raise PMCError(
            f"initial has shape {list(points.shape)}, but the target has {dim} unconstrained"
            f" dimensions. Give points of shape [n, {dim}]."
        )
    if not points.isfinite().all():
        raise PMCError("initial holds NaN or infinity. Give finite points.")
    return points


def points_from(initial: Any, count: int, dim: int, like: Tensor) -> Tensor:
    """`count` draws from a user's distribution, points or result."""
    if isinstance(initial, (Distribution, KernelMixture)):
        mixture = initial_mixture(initial, dim, like)
        return mixture.batched(dim).draw(mixture.alpha, count, None)[0].points
    if hasattr(initial, "log_weights"):
        rows = shuffled_indices(initial.log_weights, count)
        return initial_points(initial.particles[rows], dim, like)
    points = initial_points(initial, dim, like)
    return points[shuffled_indices(like.new_zeros(len(points)), count)]


def scattered(count: int, dim: int, like: Tensor) -> Tensor:
    """Where chains start if nothing is known: uniform on (-2, 2), as in Stan and Pyro."""
    return 4 * torch.rand(count, dim, dtype=like.dtype, device=like.device) - 2


def broad_distribution(points: Tensor | None, dim: int, like: Tensor) -> MultivariateStudentT:
    """A heavy-tailed distribution around `points`, or around the origin if they tell nothing."""
    loc, scale = like.new_zeros(dim), like.new_full((dim,), 2.0)
    if points is not None and len(points := points[points.isfinite().all(1)]):
        low, loc, high = points.quantile(like.new_tensor([0.16, 0.5, 0.84]), dim=0)
        spread = (high - low) / 2
        scale = torch.where((spread > 0) & (spread < math.inf), spread, scale)
    return MultivariateStudentT(3.0, loc, scale_tril=scale.diag(), validate_args=False)
