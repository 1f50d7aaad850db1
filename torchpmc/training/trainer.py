"""The `Trainer`: a run's settings, checked before any work."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

import torch

from ..adaptation import Adaptation, MixtureWeights
from ..core.errors import PMCError, whole_number
from ..core.randomness import fresh_seed
from ..core.ranks import Ranks
from ..core.resampling import scheme_named
from ..engine.batch import Reuse
from ..engine.step import Plan
from ..kernels import KernelMixture
from ..results import Result
from ..targets import BaseTarget
from .callback import Callback
from .run import Run


class Trainer:
    """Runs D-kernel Population Monte Carlo (Douc, Guillin, Marin and Robert 2007).

    Args:
        num_particles: Draws in each iteration, over all ranks.
        max_iterations: Iterations to run, unless a callback stops the run.
        weighting: "rao_blackwell" divides by the whole mixture; "naive" by the drawing kernel.
        adaptation: The rule that updates the proposal. The default is `MixtureWeights()`.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        reuse: Whether to pool the draws of recent iterations; see `Reuse`.
        callbacks: Whatever watches, saves or stops the run.
        seed: Fixes every draw. The default is a fresh one, which `Result.seed` reports.
        device: Where the work is done.
        dtype: `torch.float64` or `torch.float32`. Weights are summed in float64 either way.
        chunk_size: The most particles that the target is given at once. The default is automatic.
        on_nan: "warn" gives a NaN log density zero weight; "raise" makes it an error.

    >>> from torch.distributions import Normal
    >>> from torchpmc import Target
    >>> target = Target(lambda x: Normal(0.0, 1.0).log_prob(x).sum(1), dim=1)
    >>> proposal = KernelMixture([Normal(0.0, 1.0), Normal(9.0, 1.0)])
    >>> round(abs(Trainer(1000, 3, seed=0).fit(target, proposal).log_evidence), 3)
    0.0
    """

    def __init__(
        self,
        num_particles: int,
        max_iterations: int,
        *,
        weighting: str = "rao_blackwell",
        adaptation: Adaptation | None = None,
        resampling: str = "systematic",
        reuse: Reuse | None = None,
        callbacks: Iterable[Callback] = (),
        seed: int | None = None,
        device: str | torch.device = "cpu",
        dtype: torch.dtype = torch.float64,
        chunk_size: int | None = None,
        on_nan: str = "warn",
    ) -> None:
        self.num_particles = whole_number("num_particles", num_particles, minimum=2)
        self.max_iterations = whole_number("max_iterations", max_iterations)
        self.weighting = _one_of("weighting", weighting, ("rao_blackwell", "naive"))
        self.adaptation = MixtureWeights() if adaptation is None else adaptation
        self.resampling = scheme_named(resampling).__name__
        self.reuse = reuse
        self.callbacks = checked_callbacks(callbacks)
        self.seed = None if seed is None else whole_number("seed", seed, minimum=0)
        self.device = _available(device)
        self.dtype = _one_of("dtype", dtype, (torch.float64, torch.float32))
        self.chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size)
        self.on_nan = _one_of("on_nan", on_nan, ("warn", "raise"))
        _require(self.adaptation, Adaptation, "adaptation", "a rule such as MixtureEM()")
        if reuse is not None:
            _require(reuse, Reuse, "reuse", "None or Reuse(window=...)")
            if weighting == "naive":
                raise PMCError('reuse needs weighting="rao_blackwell", not "naive".')

    def fit(self, target: BaseTarget, proposal: KernelMixture, initial: Any = None) -> Result:
        """Run all iterations, adapting `proposal` in place.

        `initial` gives the particles that the kernels first move: a distribution, points
        `[n, dim]` or a `Result`, all in the unconstrained space. The default is a broad
        distribution around the prior. Independent kernels need none.
        """
        return self.start(target, proposal, initial).complete()

    def start(self, target: BaseTarget, proposal: KernelMixture, initial: Any = None) -> Run:
        """Begin a run that you step through yourself: `for iteration in run`, or `run.step()`."""
        require_target(target)
        _require(proposal, KernelMixture, "proposal", "a KernelMixture([...])")
        plan = Plan(
            num_particles=self.num_particles,
            adaptation=self.adaptation,
            seed=0,
            ranks=Ranks.join(self.device),
            naive=self.weighting == "naive",
            resampling=self.resampling,
            reuse=self.reuse,
            raise_on_nan=self.on_nan == "raise",
        )
        seed = plan.ranks.from_main(lambda: fresh_seed() if self.seed is None else self.seed)
        proposal.to(self.device, self.dtype)
        bound = target.bind(self.device, self.dtype, self.chunk_size)
        run = Run(bound, proposal, plan, self.max_iterations, self.callbacks)
        run.seed_was_given = self.seed is not None
        run.settings |= {
            "num_particles": self.num_particles,
            "max_iterations": self.max_iterations,
            "weighting": self.weighting,
            "adaptation": repr(self.adaptation),
            "resampling": self.resampling,
            "reuse": repr(self.reuse),
            "device": str(self.device),
            "dtype": str(self.dtype),
        }
        run.set_seed(seed)
        run.begin(initial)
        return run


def require_target(target: object) -> None:
    """Refuse a bare function or model where a target is needed."""
    wanted = "Target(log_prob, dim), Posterior(prior, log_likelihood) or PyroTarget(model, ...)"
    _require(target, BaseTarget, "target", wanted)


def checked_callbacks(callbacks: Iterable[Callback] | Callback) -> tuple[Callback, ...]:
    """The callbacks as a tuple; a lone one needs no list."""
    given = tuple(callbacks) if isinstance(callbacks, Iterable) else (callbacks,)
    for callback in given:
        _require(callback, Callback, "Each callback", "a Callback object such as ProgressBar()")
    return given


def _require(value: object, kind: type, name: str, wanted: str) -> None:
    if not isinstance(value, kind):
        raise PMCError(f"{name} must be {wanted}, not {value!r:.80}.")


def _one_of(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    if value not in choices:
        raise PMCError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return value


def _available(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError) as error:
        raise PMCError(f'device {name!r} is not a device. Use "cpu" or "cuda".') from error
    if device.type == "cpu":
        return torch.device("cpu")
    if device.type != "cuda":
        raise PMCError(f'device {str(device)!r} is not supported. Use "cpu" or "cuda".')
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    index = device.index
    if index is None:
        index = int(os.environ.get("LOCAL_RANK", torch.cuda.current_device() if count else 0))
    if index >= count:
        raise PMCError(
            f"device {str(device)!r} is not available: torch sees {count} CUDA devices here."
            ' Use device="cpu", or install a CUDA build of torch on a machine with a GPU.'
        )
    return torch.device("cuda", index)
