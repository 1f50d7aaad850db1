"""When to adapt, when to freeze the proposal, how much to draw, and when to stop."""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from ..core.diagnostics import PARETO_K_LIMIT, Iteration, pareto_k, weight_statistics
from ..engine.start import without_guide
from ..engine.step import pooled_population
from ..results import Result
from ..training.callback import Callback
from ..training.checks import disagreeing
from ..training.conclusion import estimating_batches
from ..training.run import Run
from .components import first_mixture, set_components
from .growth import GrowingEM
from .scouts import Report, scout
from .search.modes import given_points, search
from .surface import Budget, Surface
from .verdict import MISSED_LIMIT, Memory, sample_doubts

GOOD_EFFICIENCY = 0.45  # ESS per draw
MAX_ROUNDS = 40
MAX_REFITS = 12
# Scouts see too little of a tail that has never been explored, so at first any find counts.
MISSED_ALARM, ALARM_GROWTH = 1e-4, 1.5


class Policy(Callback):
    """Steers a run toward an ESS goal. Time aside, each decision follows from the saved state."""

    def __init__(self, goal: float, budget: Budget, initial: Any) -> None:
        self.goal, self.budget, self.initial = goal, budget, initial
        self.memory = Memory()
        self.modes: dict[str, Tensor] = {}
        self._clock = (0.0, 0)  # seconds and evaluations at the last decision
        self._allowance = 0.0  # evaluations that the budgets still allow

    def prepare(self, run: Run) -> None:
        del run.settings["max_iterations"], run.settings["num_particles"]
        run.settings |= {
            "ess": self.goal,
            "max_evaluations": self.budget.evaluations,
            "max_seconds": self.budget.seconds,
        }

    def on_start(self, run: Run) -> None:
        if run.history:
            self._clock = (0.0, run.num_evaluations - run.history[-1].num_particles)
            return
        like, budget = run.proposal.alpha, self.budget
        half = replace(budget, evaluations=budget.evaluations // 2, seconds=budget.seconds / 2)
        surface = Surface(run.target, like, run.ranks, half)
        initial = without_guide(self.initial, run.target)
        with run.plan.stream(0, 4, shared=True), torch.no_grad():
            findings = search(surface, given_points(initial, run.target.dim, like), self.goal)
        earlier = None
        if isinstance(self.initial, Result):
            earlier = self.initial.proposal.snapshot().to(like)
        set_components(run.proposal, first_mixture(findings, earlier, like))
        seen = findings.seen
        self.modes = {"points": seen.points, "heights": seen.heights, "masses": seen.log_masses}
        self.memory = Memory(improper=findings.improper, search_cut_short=surface.cut_short)
        self._charge(run, surface)

    @torch.no_grad()
    def before_iteration(self, run: Run) -> None:
        if run.history and run.ranks.any(run.stop_reason is not None):
            return
        self._measure_allowance(run)
        if run.state.num_frozen:
            wanted = self._after_frozen_batch(run)
        elif run.history and self._adapted_enough(run):
            wanted = self._freeze(run)
        else:
            wanted = self._adapt(run)
        left = self.budget.evaluations - run.num_evaluations
        allowance = min(self._allowance, left)
        if wanted is None:
            run.stop("improper" if self.memory.improper else "ess")
        elif run.history and allowance < 20:
            run.stop("max_evaluations" if left < 20 else "max_seconds")
        else:
            largest = max(10_000, 4_000_000 // run.target.dim)  # bounds the memory
            count = max(20, run.ranks.size, int(min(wanted, allowance, largest)))
            run.plan = replace(run.plan, num_particles=count)

    def on_iteration(self, run: Run, iteration: Iteration) -> None:
        if run.plan.adaptation is not None:
            self.memory.rounds += 1
        elif run.state.num_frozen == 1:
            self.memory.audits = 0
        frozen = run.history[len(run.history) - run.state.num_frozen :]
        run.progress = min(1.0, 0.1 + 0.9 * sum(each.ess for each in frozen) / self.goal)

    def doubts(self, run: Run, result: Result) -> list[str]:
        return sample_doubts(result, self.goal, self.modes, self.memory)

    def state_dict(self) -> dict[str, Any]:
        return {"memory": asdict(self.memory), **self.modes}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.memory = Memory(**state.pop("memory"))
        self.modes = state

    def _adapt(self, run: Run) -> float:
        """Plan a round of adaptation. The population grows while the fit stays poor."""
        rounds = self.memory.rounds
        run.plan = replace(run.plan, adaptation=GrowingEM(str(len(run.history)), grow=rounds > 0))
        first = max(min(2000, 500 + self.goal / 2), 60 * run.target.dim, 30 * len(run.proposal))
        return min(first * min(1.25**rounds, 4), self._allowance / 3)

    def _adapted_enough(self, run: Run) -> bool:
        """Whether more adaptation would cost more than it saves."""
        memory, last = self.memory, run.history[-1]
        efficiency = last.ess / last.num_particles
        if efficiency >= GOOD_EFFICIENCY or memory.rounds >= (2 if memory.improper else MAX_ROUNDS):
            return True
        if self._allowance < run.num_evaluations / 2:
            return True
        if last.ess < 100 or pareto_k(run.population.all_log_weights) > PARETO_K_LIMIT:
            return False
        to_go, divergences = self.goal / efficiency, [each.kl for each in run.history]
        stalled = len(divergences) > 3 and min(divergences[-2:]) > min(divergences[:-2]) - 0.05
        return to_go < 6 * last.num_particles or (stalled and to_go < 2 * run.num_evaluations)

    def _freeze(self, run: Run) -> float:
        """Plan the first batch of a frozen proposal: enough to audit, and about half the need."""
        run.plan = replace(run.plan, adaptation=None)
        run.state = replace(run.state, num_frozen=0)
        efficiency = max(each.ess / each.num_particles for each in run.history[-3:])
        half = min(self.goal, 10_000) / 2 / max(efficiency, 0.45)
        return min(max(500, half), self._allowance / 2)

    def _after_frozen_batch(self, run: Run) -> float | None:
        """Plan to draw more, or to refit and start the estimates anew. None ends the run."""
        run.plan = replace(run.plan, adaptation=None)
        memory = self.memory
        if memory.improper:
            return None
        # After one failed audit, a single clean one may be luck.
        report = self._scout(run) if memory.audits < (2 if memory.refits else 1) else None
        batches = estimating_batches(run)
        logs = torch.cat([batch.all_log_weights for batch in batches])
        ess, _, log_evidence, se = weight_statistics(logs).tolist()
        efficiency = ess / len(logs)
        to_go = (self.goal - ess) / efficiency
        suspect = (
            memory.missed > min(MISSED_ALARM * ALARM_GROWTH**memory.refits, MISSED_LIMIT)
            or pareto_k(logs) > PARETO_K_LIMIT - 0.05
            or disagreeing(run.history, run.state.num_frozen, log_evidence, se) is not None
            or (efficiency < 0.1 and to_go > 2 * run.num_evaluations)
        )
        affordable = self._allowance > min(2 * self.goal / efficiency, 10 * len(logs))
        if suspect and affordable and memory.refits < MAX_REFITS:
            memory.refits += 1
            with run.plan.stream(run.state.index, 6):
                pool = pooled_population(run.state, run.target, run.plan)
                GrowingEM(f"{len(run.history)}r", True, report).update(run.proposal, pool)
            return self._freeze(run)
        if to_go <= 0 and (len(batches) > 1 or self._allowance < 200):
            return None
        return min(max(1.03 * to_go, 200), 4 * len(logs))

    def _scout(self, run: Run) -> Report:
        batch, ranks = run.population, run.ranks
        points = ranks.gather(batch.particles, len(batch))
        last = run.history[-1]
        # Log-normal weights have an efficiency of perplexity², which one draw cannot spoil.
        efficiency = min(max(last.ess / last.num_particles, last.perplexity**2, 0.01), 0.8)
        # One draw of this weight would move the final estimates by about their standard error.
        limit = math.sqrt(max(self.goal, 1e4) * (1 - efficiency)) / efficiency
        log_limit = last.log_evidence + math.log(limit)
        surface = Surface(run.target, points, ranks, Budget(int(self._allowance / 2)))
        with run.plan.stream(run.state.index, 5, shared=True):
            report = scout(surface, run.proposal, points, batch.all_log_weights, log_limit)
        self._charge(run, surface)
        if surface.num_evaluations:  # if none could be afforded, the last finding stands
            self.memory.audits += 1
            self.memory.missed += (report.missed - self.memory.missed) / self.memory.audits
        return report

    def _charge(self, run: Run, surface: Surface) -> None:
        spent = run.num_evaluations + surface.num_evaluations
        run.state = replace(run.state, num_evaluations=spent)
        self._allowance -= surface.num_evaluations

    def _measure_allowance(self, run: Run) -> None:
        self._allowance = self.budget.evaluations - run.num_evaluations
        if self.budget.seconds < math.inf:
            elapsed = run.ranks.from_main(lambda: self.budget.elapsed)
            (since, before), self._clock = self._clock, (elapsed, run.num_evaluations)
            pace = (run.num_evaluations - before) / max(elapsed - since, 1e-6)
            self._allowance = min(self._allowance, pace * (self.budget.seconds - elapsed))
