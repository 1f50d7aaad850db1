"""The `Trainer`: Population Monte Carlo with kernels and a rule of your own choice."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import torch

from ..adaptation import Adaptation, MixtureWeights
from ..core.errors import PMCError, whole_number
from ..core.resampling import scheme_named
from ..effects.settings import ConditionalNormal
from ..engine import start
from ..engine.batch import Reuse
from ..kernels import KernelMixture
from ..results import Result
from ..targets import BaseTarget
from .callback import Callback
from .options import RunOptions, one_of, require_kind, require_target
from .run import Run
from .setup import first_state, set_up

TRANSITIONS = 16  # of each Markov chain in an iteration: enough draws to refit their metric


class Trainer(RunOptions):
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
        effects: Draws a hierarchical model's effects, which leaves the kernels only its globals.

    If the kernels are `Hamiltonian`, the particles are Markov chains. They adapt for the first half
    of the iterations, and the result holds the second half.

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
        effects: ConditionalNormal | None = None,
    ) -> None:
        super().__init__(callbacks, seed, device, dtype, chunk_size, on_nan)
        self.num_particles = whole_number("num_particles", num_particles, minimum=2)
        self.max_iterations = whole_number("max_iterations", max_iterations)
        self.weighting = one_of("weighting", weighting, ("rao_blackwell", "naive"))
        self.adaptation = MixtureWeights() if adaptation is None else adaptation
        self.resampling = scheme_named(resampling).__name__
        self.reuse, self.effects = reuse, effects
        if effects is not None:
            require_kind(effects, ConditionalNormal, "effects", "None or ConditionalNormal(...)")
        require_kind(self.adaptation, Adaptation, "adaptation", "a rule such as MixtureEM()")
        if reuse is not None:
            require_kind(reuse, Reuse, "reuse", "None or Reuse(window=...)")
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
        require_kind(proposal, KernelMixture, "proposal", "a KernelMixture([...])")
        settings = {
            "num_particles": self.num_particles,
            "max_iterations": self.max_iterations,
            "weighting": self.weighting,
            "adaptation": repr(self.adaptation),
            "resampling": self.resampling,
            "reuse": repr(self.reuse),
        }
        settings |= {} if self.effects is None else {"effects": repr(self.effects)}
        run = self.open_run(
            target,
            proposal.to(self.device, self.dtype),
            settings,
            partial(set_up, self.effects),
            self.max_iterations,
            num_particles=self.num_particles,
            adaptation=self.adaptation,
            naive=self.weighting == "naive",
            resampling=self.resampling,
            reuse=self.reuse,
            transitions=TRANSITIONS,
        )
        with run.closing_on_error():
            if not run.history:
                run.state = first_state(run, start.without_guide(initial, run.target))
            run.stage = "fit"
            run.start()
        return run
