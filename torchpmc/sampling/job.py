"""What every stage is given: the run, the goal, and what is left of the budgets."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..core.diagnostics import Iteration
from ..core.ranks import Ranks
from ..dynamics.gradient import CountedGradient
from ..engine.batch import Reuse
from ..engine.markov import moves_of
from ..engine.start import points_from, without_guide
from ..engine.state import Stream
from ..results import Result
from ..training.run import Run
from . import tuning
from .evaluator import Budget, Evaluator
from .marginal import LaplaceMarginal
from .search.rounding import RoundingScreen
from .state import State


@dataclass
class Job:
    """One call of `sample`. Time aside, a stage's decisions follow from this and the state."""

    run: Run
    ess: float | None  # as the user gave it
    budget: Budget
    initial: Any
    search_effort: float = 1.0
    reuse: bool | None = None  # None leaves it to the search
    method: str = "auto"
    globals: Sequence[str | int] | None = None
    evidence: bool = True  # whether to spend on log Z where that costs extra

    def __post_init__(self) -> None:
        self._screen: RoundingScreen | None = None
        self._cost = 0
        self._pace = math.inf  # evaluations a second, in the last iteration
        self._deadline = math.inf  # the count of evaluations at which the time should run out
        self._chain_cost = 0.0  # evaluations of any kind for each effective draw of Markov chains

    @property
    def like(self) -> Tensor:
        """A tensor of the run's device and dtype."""
        return torch.empty(0, device=self.run.target.device, dtype=self.run.target.dtype)

    @property
    def dim(self) -> int:
        """The number of coordinates that the mixture draws."""
        effects = self.run.state.effects
        return self.run.target.dim if effects is None else len(effects.split.columns)

    @property
    def work(self) -> int:
        """The numbers computed for each evaluation, by the target and around it."""
        return max(self._cost, self.run.target.cost) + tuning.WORK_PER_DIM * self.run.target.dim

    @property
    def draw_cost(self) -> float:
        """The evaluations that one draw takes."""
        effects = self.run.state.effects
        return 1.0 if effects is None else effects.cost

    @property
    def goal(self) -> float:
        """The ESS to reach: the user's, or else the default as far as its cost is bearable."""
        if self.ess is not None:
            return self.ess
        cost = (
            self._chain_cost if self.run.state.chains else self.draw_cost / tuning.USUAL_EFFICIENCY
        )
        bearable = tuning.BEARABLE_WORK / max(self.work, tuning.MIN_WORK) / max(cost, 1)
        bearable = min(bearable, tuning.BEARABLE_NUMBERS / self.run.target.dim)
        return min(max(bearable, tuning.COSTLY_ESS), tuning.DEFAULT_ESS)

    @property
    def evaluations_left(self) -> float:
        """What both budgets still allow."""
        reserve = min(2 * self.run.target.check_reserve, self.budget.evaluations // 2)
        return min(self.budget.evaluations - reserve, self._deadline) - self.run.num_evaluations

    @property
    def allowance(self) -> float:
        """The same in draws."""
        return self.evaluations_left / self.draw_cost

    @property
    def spent(self) -> float:
        """The evaluations so far, in draws."""
        return self.run.num_evaluations / self.draw_cost

    def expect(self, chain_cost: float) -> None:
        self._chain_cost = chain_cost

    def evaluator(self, share: float) -> Evaluator:
        """The target for work between iterations, which may use this share of what is left."""
        budget = Budget(int(share * self.evaluations_left), share * self.budget.seconds_left)
        evaluator = Evaluator(self.run.target, self.like, self.run.ranks, budget, self.run.spend)
        evaluator.screen = self._screen
        return evaluator

    def heed(self, state: State) -> None:
        """Apply to the run what the search found out about the target's evaluations."""
        plan, self._cost = self.run.plan, state.cost
        if state.costly and self.reuse is None:
            plan = replace(plan, reuse=Reuse(tuning.POOLED_ROUNDS, estimates=True))
        if state.prior_box is not None:
            self._screen = RoundingScreen(state.prior_box.to(self.like.device), state.ceiling)
            plan = replace(plan, screen=self._screen.__call__)
        self.run.plan = plan

    def marginal_evaluator(
        self, share: float, tolerance: float = tuning.CHECK_TOLERANCE
    ) -> Evaluator:
        """The same for what the mixture draws, to this `tolerance` of Newton's method."""
        if (effects := self.run.state.effects) is None:
            return self.evaluator(share)
        budget = Budget(int(share * self.allowance / 2), share * self.budget.seconds_left)
        marginal = LaplaceMarginal(effects, self.gradient(), tolerance)
        evaluator = Evaluator(marginal, self.like, Ranks(), budget)
        evaluator.peers = self.run.ranks
        return evaluator

    def gradient(self) -> CountedGradient:
        """The target's gradient for work between iterations, at points that all ranks hold."""
        return CountedGradient(self.run.target, self.run.ranks, self.run.spend)

    def starting_points(self, count: int) -> Tensor | None:
        """Points from the latest draws, or else from `initial`, if there are any."""
        run = self.run
        if run.state.batches:
            batch = run.population
            # Their weights are uneven, or the method would not be starting, so rank them instead.
            rows = batch.all_log_weights.topk(min(count, (len(batch) + 1) // 2)).indices
            return run.ranks.gather(batch.particles, len(batch))[rows].double()
        if self.initial is None:
            return None
        initial = without_guide(self.initial, run.target)
        return points_from(initial, count, run.target.dim, self.like).double()

    def stream(self, use: Stream, shared: bool = True) -> AbstractContextManager[None]:
        return self.run.plan.stream(self.run.state.index, use, shared)

    def iterate(self, wanted: float, **changes: Any) -> Iteration:
        """One iteration with the `wanted` number of draws, as far as budgets and memory allow."""
        largest = tuning.MAX_BATCH_NUMBERS // self.run.target.dim
        count = max(
            tuning.MIN_BATCH, self.run.ranks.size, int(min(wanted, self.allowance, largest))
        )
        return self.advance(num_particles=count, **changes)

    def advance(self, **changes: Any) -> Iteration:
        """One iteration under the run's plan with these changes."""
        started, before = self.budget.elapsed, self.run.num_evaluations
        iteration = self.run.advance(max_evaluations=self.evaluations_left, **changes)
        self._pace = (self.run.num_evaluations - before) / max(self.budget.elapsed - started, 1e-6)
        return iteration

    def stop_at_goal(self, ess: float) -> None:
        self.run.stop("ess" if self.ess is not None or ess >= tuning.DEFAULT_ESS else "costly")

    def shortfall(self, result: Result) -> tuple[str, ...]:
        """The doubt about a result that a budget or a callback stopped short of the goal."""
        if result.ess >= self.goal or result.stop_reason in ("costly", "not_mixing", "interrupted"):
            return ()
        return (
            f"The ESS is {result.ess:,.0f}, short of the goal of {self.goal:,.0f} (stopped by"
            f" {result.stop_reason}). Raise the budget, lower `ess`, or reparameterise the model.",
        )

    def stop_if_spent(self) -> None:
        """Stop the run if a budget has no room for another batch."""
        run, budget = self.run, self.budget
        if budget.seconds < math.inf:
            left = budget.seconds_left
            more = run.ranks.from_main(lambda: self._pace * left if left > 0 else 0)
            self._deadline = run.num_evaluations + more
        least = tuning.MIN_BATCH * self.draw_cost
        if (chains := run.state.chains) is not None:  # two of the longest transitions in use
            pairs = zip(moves_of(run.proposal), run.proposal.alpha.tolist(), strict=True)
            least = len(chains.points) * (1 + 2 * max(m.num_steps for m, a in pairs if a > 0))
        if run.state.batches and self.evaluations_left < least:
            spent = self._deadline - run.num_evaluations >= least
            run.stop("max_evaluations" if spent else "max_seconds")
