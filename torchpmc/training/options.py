"""The options that every run has, checked before any work."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch

from ..core.devices import available_device
from ..core.errors import PMCError, whole_number
from ..core.randomness import fresh_seed
from ..core.ranks import Ranks
from ..engine.state import Plan, Stream
from ..kernels import KernelMixture
from ..targets import BaseTarget
from ..targets.pyro_model.batching.compiling import Compiler
from .callback import Callback
from .run import Run


class RunOptions:
    """Where and how a run computes, and who watches it. `Trainer` describes each option."""

    def __init__(
        self,
        callbacks: Iterable[Callback],
        seed: int | None,
        device: str | torch.device,
        dtype: torch.dtype,
        chunk_size: int | None,
        on_nan: str,
        compile: bool | None = None,
    ) -> None:
        self.compile = compile
        self.callbacks = checked_callbacks(callbacks)
        self.seed = None if seed is None else whole_number("seed", seed, minimum=0)
        self.device = available_device(device)
        self.dtype = one_of("dtype", dtype, (torch.float64, torch.float32))
        self.chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size)
        self.on_nan = one_of("on_nan", on_nan, ("warn", "raise"))

    def open_run(
        self,
        target: BaseTarget,
        proposal: KernelMixture | None,
        settings: dict[str, Any],
        check: Callable[[Run], None],
        max_iterations: float = math.inf,
        **planned: Any,
    ) -> Run:
        """A run on the bound target that has passed `check`, resumed if it has a checkpoint."""
        ranks = Ranks.join(self.device)
        seed = ranks.from_main(lambda: fresh_seed() if self.seed is None else self.seed)
        plan = Plan(seed, ranks, raise_on_nan=self.on_nan == "raise", **planned)
        _require_same_streams(plan)
        run = Run(target, proposal, plan, self.callbacks, max_iterations)
        run.seed_was_given = self.seed is not None
        run.settings |= settings | {"device": str(self.device), "dtype": str(self.dtype)}
        run.set_seed(seed)
        with run.closing_on_error():
            run.prepare(saving=False)  # first, so that a slow start-up shows its progress
            run.target = target.bind(self.device, self.dtype, self.chunk_size)
            run.target.compile_by(Compiler(self.compile, settings.get("max_seconds", math.inf)))
            check(run)
            run.prepare(saving=True)
        return run


def _require_same_streams(plan: Plan) -> None:
    """Ranks take their common decisions from one seed, which GPUs of two sizes read differently."""
    if (ranks := plan.ranks).size > 1:
        with plan.stream(0, Stream.START, shared=True):
            numbers = torch.rand(2**22, device=ranks.device)[-64:]  # more than a GPU has threads
        if ranks.any(not torch.equal(numbers, ranks.agreed(numbers))):
            raise PMCError(
                "The ranks turn one seed into different random numbers. Give them all the same"
                " model of GPU and the same version of torch."
            )


def require_target(target: object) -> None:
    """Refuse a bare function or model where a target is needed."""
    wanted = "Target(log_prob, dim), Posterior(prior, log_likelihood) or PyroTarget(model, ...)"
    require_kind(target, BaseTarget, "target", wanted)


def checked_callbacks(callbacks: Iterable[Callback] | Callback) -> tuple[Callback, ...]:
    """The callbacks as a tuple; a lone one needs no list."""
    given = tuple(callbacks) if isinstance(callbacks, Iterable) else (callbacks,)
    for callback in given:
        require_kind(callback, Callback, "Each callback", "a Callback object such as ProgressBar()")
    return given


def require_kind(value: object, kind: type, name: str, wanted: str) -> None:
    if not isinstance(value, kind):
        raise PMCError(f"{name} must be {wanted}, not {value!r:.80}.")


def one_of(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    if value not in choices:
        raise PMCError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return value
