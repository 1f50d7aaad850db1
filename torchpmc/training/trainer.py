"""The `Trainer`: Population Monte Carlo with kernels and a rule of your own choice."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch.distributions import Distribution

from ..adaptation import Adaptation, MixtureWeights
from ..core.errors import PMCError, whole_number
from ..core.resampling import scheme_named
from ..engine import start
from ..engine.batch import Reuse
from ..engine.state import State, Stream
from ..kernels import KernelMixture
from ..results import Result
from ..targets import BaseTarget
from .callback import Callback
from .options import RunOptions, one_of, require_kind, require_target
from .run import Run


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
        super().__init__(callbacks, seed, device, dtype, chunk_size, on_nan)
        self.num_particles = whole_number("num_particles", num_particles, minimum=2)
        self.max_iterations = whole_number("max_iterations", max_iterations)
        self.weighting = one_of("weighting", weighting, ("rao_blackwell", "naive"))
        self.adaptation = MixtureWeights() if adaptation is None else adaptation
        self.resampling = scheme_named(resampling).__name__
        self.reuse = reuse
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
        run = self.open_run(
            target,
            proposal.to(self.device, self.dtype),
            settings,
            _check_proposal,
            self.max_iterations,
            num_particles=self.num_particles,
            adaptation=self.adaptation,
            naive=self.weighting == "naive",
            resampling=self.resampling,
            reuse=self.reuse,
        )
        with run.closing_on_error():
            if not run.history:
                run.state = _first_state(run, start.without_guide(initial, run.target))
            run.stage = "fit"
            run.start()
        return run


def _check_proposal(run: Run) -> None:
    plan, dim = run.plan, run.target.dim
    if run.target.discrete and not run.proposal.is_discrete(dim):
        raise PMCError(
            "The target is discrete, but the kernels are continuous. Use discrete kernels,"
            " such as Categorical or Poisson."
        )
    run.proposal.is_discrete(dim)
    if plan.adaptation is not None:
        plan.adaptation.check(run.proposal, dim, plan.naive, plan.reuse is not None)
    if plan.reuse is not None and not run.proposal.is_independent:
        raise PMCError(
            "reuse needs independent kernels: a draw from RandomWalk or Conditional has no"
            " density under another iteration's proposal. Leave `reuse` out."
        )
    if plan.num_particles < run.ranks.size:
        raise PMCError(f"num_particles must be at least the {run.ranks.size} ranks.")
    run.require_room(plan.num_particles)


def _first_state(run: Run, initial: Any) -> State:
    dim, like, needed = run.target.dim, run.proposal.alpha, not run.proposal.is_independent
    discrete = run.proposal.is_discrete(dim)
    if initial is None:
        if not needed:
            return State()
        with run.plan.stream(0, Stream.START, shared=True):
            prior = run.target.draw_prior(1000)
        if discrete and prior is None:
            raise PMCError("Discrete kernels need `initial`: points or a discrete distribution.")
        initial = prior if discrete else start.broad_distribution(prior, dim, like)
    if isinstance(initial, (Distribution, KernelMixture)):
        mixture = start.initial_mixture(initial, dim, like)
        if discrete and not mixture.is_discrete(dim):
            raise PMCError("The kernels are discrete, so `initial` must be discrete too.")
        if needed:
            return start.start_from_distribution(mixture, run.target, run.plan)
        return State()
    if isinstance(initial, Result):
        alive = initial.log_weights.isfinite()
        points = start.initial_points(initial.particles[alive], dim, like)
        log_weights = initial.log_weights[alive].to(like)
    else:
        points = start.initial_points(initial, dim, like)
        log_weights = like.new_zeros(len(points))
    return start.start_from_points(points, log_weights, run.plan) if needed else State()
