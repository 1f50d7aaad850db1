"""What every stage is given: the run, the goal, and what is left of the budgets."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..core.diagnostics import Iteration
from ..engine.batch import Reuse
from ..engine.state import Stream
from ..training.run import Run
from . import tuning
from .evaluator import Budget, Evaluator
from .rounding import RoundingScreen
from .state import State


@dataclass
class Job:
    """One call of `sample`. Time aside, a stage's decisions follow from this and the state."""

    run: Run
    goal: float  # the effective sample size
    budget: Budget
    initial: Any
    search_effort: float = 1.0
    reuse: bool | None = None  # None leaves it to the search

    def __post_init__(self) -> None:
        self._screen: RoundingScreen | None = None
        self._pace = math.inf  # evaluations a second, in the last iteration
        self._deadline = math.inf  # the count of evaluations at which the time should run out

    @property
    def like(self) -> Tensor:
        """A tensor of the run's device and dtype."""
        return torch.empty(0, device=self.run.target.device, dtype=self.run.target.dtype)

    @property
    def allowance(self) -> float:
        """The evaluations that both budgets still allow."""
        return min(self.budget.evaluations, self._deadline) - self.run.num_evaluations

    def evaluator(self, share: float) -> Evaluator:
        """The target for work between iterations, which may use this share of what is left."""
        seconds = share * (self.budget.seconds - self.budget.elapsed)
        budget = Budget(int(share * self.allowance), seconds)
        evaluator = Evaluator(self.run.target, self.like, self.run.ranks, budget, self.run.spend)
        evaluator.screen = self._screen
        return evaluator

    def heed(self, state: State) -> None:
        """Apply to the run what the search found out about the target's evaluations."""
        plan = self.run.plan
        if state.costly and self.reuse is None:
            plan = replace(plan, reuse=Reuse(tuning.POOLED_ROUNDS, estimates=True))
        if state.prior_box is not None:
            self._screen = RoundingScreen(state.prior_box.to(self.like.device), state.ceiling)
            plan = replace(plan, screen=self._screen)
        self.run.plan = plan

    def stream(self, use: Stream, shared: bool = True) -> AbstractContextManager[None]:
        return self.run.plan.stream(self.run.state.index, use, shared)

    def iterate(self, wanted: float, **changes: Any) -> Iteration:
        """One iteration with the `wanted` number of draws, as far as budgets and memory allow."""
        run = self.run
        largest = max(tuning.MIN_BATCH, tuning.MAX_BATCH_NUMBERS // run.target.dim)
        count = max(tuning.MIN_BATCH, run.ranks.size, int(min(wanted, self.allowance, largest)))
        started, before = self.budget.elapsed, run.num_evaluations
        iteration = run.advance(num_particles=count, **changes)
        self._pace = (run.num_evaluations - before) / max(self.budget.elapsed - started, 1e-6)
        return iteration

    def stop_if_spent(self) -> None:
        """Stop the run if a budget has no room for another batch."""
        run, budget = self.run, self.budget
        if budget.seconds < math.inf:
            left = budget.seconds - budget.elapsed
            more = run.ranks.from_main(lambda: self._pace * left if left > 0 else 0)
            self._deadline = run.num_evaluations + more
        if run.state.batches and self.allowance < tuning.MIN_BATCH:
            spent = budget.evaluations - run.num_evaluations < tuning.MIN_BATCH
            run.stop("max_evaluations" if spent else "max_seconds")
