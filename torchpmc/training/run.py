"""The one loop, which `Trainer` and `sample` both drive."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import torch

from ..core.diagnostics import Iteration
from ..core.errors import PMCError
from ..core.limits import require_memory
from ..core.ranks import Ranks
from ..core.resampling import shuffled_indices
from ..engine.batch import Batch
from ..engine.markov import markov_step
from ..engine.state import Plan, State, Stream
from ..engine.step import step
from ..kernels import KernelMixture
from ..results import Result
from ..results.checks import Circumstances, reasons_for_doubt
from ..targets import BaseTarget
from .conclusion import conclude, warn_about

VERIFIED_DRAWS = 8  # each costs a run of the plain model; a faulty short cut shows at most of them


class Run:
    """A run under way, from `Trainer.start`. Iterate over it, or call `step`; then `result`.

    A driver with plans of its own, such as `sample`, calls `goes_on`, `advance` and `save`.

    Attributes:
        history: The record of each iteration so far.
        proposal: The mixture being adapted.
        target: The target, on the run's device.
        settings: The run's settings, as plain values by name.
        stage: What the run is doing, in a word.
        progress: A guess at the share of the work that is done.
        memory: The driver's own state, as tensors and JSON values. A checkpoint keeps it.
    """

    def __init__(
        self,
        target: BaseTarget,
        proposal: KernelMixture | None,
        plan: Plan,
        callbacks: Sequence[Any],
        max_iterations: float,
    ) -> None:
        self.target, self.plan, self.max_iterations = target, plan, max_iterations
        self.proposal: KernelMixture = proposal  # type: ignore[assignment]  # None until `restart`
        self.callbacks = callbacks
        self.state = State()
        self.history: list[Iteration] = []
        self.settings: dict[str, str | int | float] = {}
        self.memory: dict[str, Any] = {}
        self.seed_was_given = False
        self.stage, self.progress = "start", 0.0
        self.stop_reason: str | None = None
        self._open = ExitStack()
        self._started = self._unsaved = self._finished = False
        self._room = 2**20  # numbers in an iteration that are known to fit

    @property
    def ranks(self) -> Ranks:
        return self.plan.ranks

    @property
    def num_evaluations(self) -> int:
        """Evaluations of the target so far."""
        return self.state.num_evaluations

    @property
    def population(self) -> Batch:
        """This rank's latest `particles` and unnormalised `log_weights`."""
        return self.state.batches[-1]

    def set_seed(self, seed: int) -> None:
        self.plan = replace(self.plan, seed=seed)
        self.settings["seed"] = seed

    def prepare(self, saving: bool) -> None:
        """Open the callbacks that watch, or those that save and so may restore the run."""
        for callback in self._callbacks(saving):
            self._open.callback(callback.close)
            callback.prepare(self)

    def start(self) -> None:
        """Tell the callbacks, once, that the first iteration comes next."""
        for callback in () if self._started else self.callbacks:
            callback.on_start(self)
        self._started = True

    def restart(self, proposal: KernelMixture, **parts: Any) -> None:
        """Go on from another proposal, with no draws yet. `parts` are as for `retune`."""
        self.proposal = proposal
        self.state = replace(self.state, batches=(), num_frozen=0, effects=None, chains=None)
        self.retune(**parts)

    def retune(self, **parts: Any) -> None:
        """Set the `effects` or the `chains` that go with the proposal."""
        self.state = replace(self.state, **parts)

    def spend(self, count: int) -> None:
        """Count evaluations that were made between iterations."""
        self.state = replace(self.state, num_evaluations=self.num_evaluations + count)

    def stop(self, reason: str = "stopped") -> None:
        """End the loop before its next iteration. The first reason given is kept."""
        self.stop_reason = self.stop_reason or reason

    def goes_on(self) -> bool:
        """Whether to take another iteration. There is no stopping without draws."""
        with self.closing_on_error():
            self.start()
            if len(self.history) >= self.max_iterations:
                self.stop("max_iterations")
            for callback in self.callbacks:
                callback.before_iteration(self)
            stopped = self.ranks.any(self.stop_reason is not None)
            if not (stopped and self.history and self.state.batches):
                return True
            self.stop_reason = self.ranks.from_main(lambda: self.stop_reason or "interrupted")
            return False

    def advance(self, afresh: bool = False, **changes: Any) -> Iteration:
        """One iteration under the plan with these changes. `afresh` starts the estimates anew."""
        plan = replace(self.plan, **changes)
        self.require_room(plan.num_particles)
        state = replace(self.state, num_frozen=0) if afresh else self.state
        take = step if state.chains is None else markov_step
        self.state, iteration = take(state, self.target, self.proposal, plan)
        self.history.append(iteration)
        self.progress = max(self.progress, min(1.0, len(self.history) / self.max_iterations))
        for callback in self._callbacks(saving=False):
            callback.on_iteration(self, iteration)
        self._unsaved = True
        return iteration

    def save(self, memory: dict[str, Any]) -> None:
        """Let a checkpoint store the last iteration together with the driver's `memory`."""
        self.memory = memory
        for callback in self._callbacks(saving=True) if self._unsaved else ():
            callback.on_iteration(self, self.history[-1])
        self._unsaved = False

    def verify(self) -> bool:
        """Whether the target's fast density holds at the latest draws. If not, they are void."""
        if self.state.verified == len(self.history):
            return True
        batch, before = self.population, self._checks_spent
        with self.plan.stream(self.state.index, Stream.VERIFY, shared=True), torch.no_grad():
            rows = self.ranks.agreed(shuffled_indices(batch.all_log_weights, VERIFIED_DRAWS))
            holds = self.target.verify(self.ranks.gather(batch.particles, len(batch))[rows])
        self.spend(self._checks_spent - before)
        if holds:
            self.state = replace(self.state, verified=len(self.history))
        else:
            self.state = replace(self.state, valid_from=len(self.history))
        return holds

    def step(self) -> Iteration:
        """Run one iteration."""
        if self._finished:
            raise PMCError("This run has finished. Start another, with `initial=` its result.")
        with self.closing_on_error():
            iteration = self.advance(**self._warm_up())
            while len(self.history) >= self.max_iterations and not self.verify():
                # New weights are right whatever the parents are, so one more iteration mends it.
                self.state = replace(self.state, batches=self.state.batches[-1:])
                iteration = self.advance(afresh=True, reuse=None, **self._warm_up())
            self.save(self.memory)
        return iteration

    def __iter__(self) -> Iterator[Iteration]:
        while self.goes_on():
            yield self.step()

    def complete(self) -> Result:
        """Run the remaining iterations and return the result."""
        for _ in self:
            pass
        return self.result()

    def result(self, review: Callable[[Result], Result] = lambda result: result) -> Result:
        """The estimates so far. Once the run has stopped, this also closes the callbacks.

        `review` lets the driver add what only it knows, such as further reasons for doubt.
        """
        if not self.history:
            raise PMCError("There is no result before the first iteration. Call `step` first.")
        if len(self.history) >= self.max_iterations:
            self.stop("max_iterations")
        with self.closing_on_error():
            result = self._checked_result(review)
            if self.stop_reason is not None and not self._finished:
                for callback in self.callbacks:
                    callback.on_end(self, result)
                self.close()
        if self.ranks.is_main:
            warn_about(result, self.state)
        return result

    def require_room(self, count: int) -> None:
        """Refuse an iteration of `count` particles if it cannot fit in memory."""
        numbers = count * (5 * self.target.dim + 2 * len(self.proposal)) // self.ranks.size
        if numbers > self._room:
            self._room = numbers
            require_memory(
                numbers * self.proposal.alpha.element_size() + 80 * count,
                self.ranks.device,
                f"An iteration of {count:,} particles in {self.target.dim} dimensions",
                "Use fewer particles, dtype=torch.float32, or more machines under torchrun.",
            )

    def close(self) -> None:
        """Close the callbacks. A `with` block does this for a run that is left early."""
        self._finished = True
        self._open.close()

    def __enter__(self) -> Run:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def closing_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.close()
            raise

    def _warm_up(self) -> dict[str, Any]:
        """Markov chains adapt for half of the iterations, as only frozen ones keep the target."""
        over = self.state.num_frozen or 2 * len(self.history) >= self.max_iterations
        return {"adaptation": None} if self.state.chains is not None and over else {}

    @property
    def _checks_spent(self) -> int:
        """The evaluations of the target's own checks, which count where there is a budget."""
        return self.target.num_check_evaluations if self._automatic else 0

    @property
    def _automatic(self) -> bool:
        return "max_evaluations" in self.settings

    def _callbacks(self, saving: bool) -> list[Any]:
        return [each for each in self.callbacks if each.saves_the_others == saving]

    @torch.no_grad()
    def _checked_result(self, review: Callable[[Result], Result]) -> Result:
        self.verify()
        state, plan, before = self.state, self.plan, self._checks_spent
        pooled = plan.reuse is not None and plan.reuse.estimates
        valid = self.history[state.valid_from :]
        frozen = 0 if pooled and state.chains is None else state.num_frozen
        divergences = 0 if state.chains is None else state.chains.divergences
        facts = Circumstances(
            *(self.target, valid, frozen, plan.naive, divergences, self._automatic),
            evidence="evidence" not in self.settings,
            noisy=self._automatic and not plan.screen,
        )
        with plan.stream(state.index, Stream.CONCLUDE, shared=True):
            stop_reason = self.stop_reason or "running"
            result = conclude(state, self.target, self.proposal, plan, self.history, stop_reason)
            result = review(result)
            reasons = [doubt for each in self.callbacks for doubt in each.doubts(self, result)]
            reasons += reasons_for_doubt(facts, result)
        spent = result.num_evaluations + self._checks_spent - before
        return replace(result, reasons=(*result.reasons, *reasons), num_evaluations=spent)
