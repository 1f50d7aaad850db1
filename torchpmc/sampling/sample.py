"""The entry point that needs no tuning."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from typing import Any

import torch

from ..core.errors import PMCError, whole_number
from ..core.limits import require_memory
from ..engine.batch import Reuse
from ..kernels import Independent, KernelMixture
from ..kernels.laws import Ellipse
from ..results import Result
from ..targets import BaseTarget
from ..training.callback import Callback
from ..training.trainer import Trainer, checked_callbacks, require_target
from .growth import GrowingEM
from .policy import Policy
from .surface import Budget

MAX_DIM = 1000


def sample(
    target: BaseTarget,
    *,
    ess: float = 10_000,
    initial: Any = None,
    seed: int | None = None,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    reuse: bool = False,
    callbacks: Iterable[Callback] = (),
    device: str | torch.device = "cpu",
    dtype: torch.dtype = torch.float64,
    chunk_size: int | None = None,
    on_nan: str = "warn",
) -> Result:
    """The posterior and the evidence of `target`, with no tuning. Check `result.reliable`.

    Searches for modes, adapts a Student-t mixture, then freezes it and draws until the effective
    sample size reaches `ess` or a budget runs out; `result.stop_reason` says which.

    Args:
        target: A `Target`, `Posterior` or `PyroTarget`.
        ess: The effective sample size to reach.
        initial: Where else to look: a distribution, points `[n, dim]` or an earlier `Result`, all
            in the unconstrained space.
        max_evaluations: The most evaluations of the target. The default is 200 for each
            effective draw wanted, and at least 2 million.
        max_seconds: The time to aim for. It is checked between batches.
        reuse: Also count recent adaptation draws in the estimates, for an expensive target.
        seed, callbacks, device, dtype, chunk_size, on_nan: As in `Trainer`.

    >>> from torchpmc import Target
    >>> result = sample(Target(lambda x: -0.5 * x.square().sum(1), dim=2), seed=0)
    >>> result.reliable, round(result.log_evidence, 1)  # log 2π = 1.84
    (True, 1.8)
    """
    require_target(target)
    _require_positive("ess", ess)
    if max_seconds is not None:
        _require_positive("max_seconds", max_seconds)
    if not isinstance(reuse, bool):
        raise PMCError(f"reuse must be True or False, not {reuse!r}.")
    budget = Budget(
        int(max(2e6, 200 * ess))
        if max_evaluations is None
        else whole_number("max_evaluations", max_evaluations, minimum=100),
        math.inf if max_seconds is None else max_seconds,
    )
    trainer = Trainer(
        num_particles=2000,
        max_iterations=1_000_000,
        adaptation=GrowingEM(),
        reuse=Reuse(window=5, estimates=reuse),
        callbacks=[Policy(float(ess), budget, initial), *checked_callbacks(callbacks)],
        seed=seed,
        device=device,
        dtype=dtype,
        chunk_size=chunk_size,
        on_nan=on_nan,
    )
    target = target.bind(trainer.device, dtype, trainer.chunk_size)
    _require_feasible(target, min(ess, budget.evaluations), trainer)
    one = torch.ones((), device=trainer.device, dtype=dtype)
    # The policy replaces this proposal with what its search finds.
    return trainer.fit(target, KernelMixture([Independent(Ellipse(0 * one, one))]))


def _require_positive(name: str, value: object) -> None:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not 0 < float(value) < math.inf:  # type: ignore[arg-type]
        raise PMCError(f"{name} must be a positive number, not {value!r}.")


def _require_feasible(target: BaseTarget, draws: float, trainer: Trainer) -> None:
    if target.discrete:
        raise PMCError("sample needs a continuous target. Use Trainer with discrete kernels.")
    if target.dim > MAX_DIM:
        raise PMCError(
            f"The target has {target.dim:,} dimensions, and sample fits full covariances in at most"
            f" {MAX_DIM:,}. Use NUTS, or sum out some of the latents."
        )
    require_memory(
        int(draws * (4 * target.dim + 10) * trainer.dtype.itemsize),
        trainer.device,
        f"An ESS of {draws:,.0f} in {target.dim} dimensions",
        "Lower `ess`.",
    )
