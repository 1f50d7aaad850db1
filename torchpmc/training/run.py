"""The loop. `Trainer.fit` and `sample` both run this one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch.distributions import Distribution

from ..core.diagnostics import Iteration
from ..core.errors import PMCError, UnreliableWarning, warn
from ..core.limits import require_memory
from ..core.ranks import Ranks
from ..engine import start
from ..engine.batch import Batch
from ..engine.step import Plan, State, describe_point, step
from ..kernels import KernelMixture
from ..results import Result
from ..targets import BaseTarget
from .callback import Callback
from .conclusion import conclude


class Run:
    """A run under way, from `Trainer.start`. Iterate over it, or call `step`; then `result`.

    Attributes:
        history: The record of each iteration so far.
        proposal: The mixture being adapted.
        target: The target, on the run's device.
        num_evaluations: Evaluations of the target so far.
        settings: The run's settings, as plain values by name.
        stage: What the run is doing, in a word.
        progress: A guess at the share of the work that is done.
    """

    def __init__(
        self,
        target: BaseTarget,
        proposal: KernelMixture,
        plan: Plan,
        max_iterations: int,
        callbacks: Sequence[Callback],
    ) -> None:
        self.target, self.proposal, self.plan = target, proposal, plan
        self.max_iterations, self.callbacks = max_iterations, callbacks
        self.state = State()
        self.history: list[Iteration] = []
        self.settings: dict[str, str | int | float] = {}
        self.seed_was_given = False
        self.progress = 0.0
        self.stage = "start"
        self.stop_reason: str | None = None
        self._open = ExitStack()
        self._finished = False
        self._room = 2**20  # numbers in an iteration that are known to fit

    @property
    def ranks(self) -> Ranks:
        return self.plan.ranks

    @property
    def num_evaluations(self) -> int:
        return self.state.num_evaluations

    @property
    def population(self) -> Batch:
        """This rank's latest `particles` and unnormalised `log_weights`."""
        return self.state.batches[-1]

    def set_seed(self, seed: int) -> None:
        self.plan = replace(self.plan, seed=seed)
        self.settings["seed"] = seed

    def stop(self, reason: str = "stopped") -> None:
        """End the loop before its next iteration. The first reason given is kept."""
        self.stop_reason = self.stop_reason or reason

    def begin(self, initial: Any) -> None:
        """Check the set-up, let a checkpoint resume, and draw the first parents."""
        self._check_proposal()
        self._check_memory()
        # Once it has freed a block this large, glibc stops returning smaller ones to the system
        # between iterations, which saves a tenth of their time in page faults.
        torch.empty(30_000_000, dtype=torch.uint8, device="cpu")
        with self._closing_on_error():
            for callback in self.callbacks:
                self._open.callback(callback.close)
                callback.prepare(self)
            if not self.history:
                self.state = self._first_state(start.without_guide(initial, self.target))
            for callback in self.callbacks:
                callback.on_start(self)

    def step(self) -> Iteration:
        """Run one iteration."""
        if self._finished:
            raise PMCError("This run has finished. Start another, with `initial=` its result.")
        with self._closing_on_error():
            self._check_memory()
            self.state, iteration = step(self.state, self.target, self.proposal, self.plan)
            self.history.append(iteration)
            self.progress = min(1.0, len(self.history) / self.max_iterations)
            for callback in sorted(self.callbacks, key=lambda each: each.saves_the_others):
                callback.on_iteration(self, iteration)
        return iteration

    def __iter__(self) -> Iterator[Iteration]:
        while self._goes_on():
            yield self.step()

    def complete(self) -> Result:
        """Run the remaining iterations and return the result."""
        for _ in self:
            pass
        return self.result()

    def result(self) -> Result:
        """The estimates so far. Once the run has stopped, this also closes the callbacks."""
        if not self.history:
            raise PMCError("There is no result before the first iteration. Call `step` first.")
        if len(self.history) >= self.max_iterations:
            self.stop("max_iterations")
        with self._closing_on_error():
            result = conclude(self)
            if self.stop_reason is not None and not self._finished:
                for callback in self.callbacks:
                    callback.on_end(self, result)
                self.close()
        if self.ranks.is_main:
            self._warn_about(result)
        return result

    def close(self) -> None:
        """Close the callbacks. A `with` block does this for a run that is left early."""
        self._finished = True
        self._open.close()

    def __enter__(self) -> Run:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def _closing_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.close()
            raise

    def _goes_on(self) -> bool:
        with self._closing_on_error():
            if len(self.history) >= self.max_iterations:
                self.stop("max_iterations")
            for callback in self.callbacks:
                callback.before_iteration(self)
            if not self.history or not self.ranks.any(self.stop_reason is not None):
                return True
            self.stop_reason = self.ranks.from_main(lambda: self.stop_reason or "interrupted")
            return False

    def _check_proposal(self) -> None:
        plan, dim = self.plan, self.target.dim
        if self.target.discrete and not self.proposal.is_discrete(dim):
            raise PMCError(
                "The target is discrete, but the kernels are continuous. Use discrete kernels,"
                " such as Categorical or Poisson."
            )
        self.proposal.is_discrete(dim)
        if plan.adaptation is not None:
            plan.adaptation.check(self.proposal, dim, plan.naive, plan.reuse is not None)
        if plan.reuse is not None and not self.proposal.is_independent:
            raise PMCError(
                "reuse needs independent kernels: a draw from RandomWalk or Conditional has no"
                " density under another iteration's proposal. Leave `reuse` out."
            )
        if plan.num_particles < self.ranks.size:
            raise PMCError(f"num_particles must be at least the {self.ranks.size} ranks.")

    def _check_memory(self) -> None:
        count, dim = self.plan.num_particles, self.target.dim
        numbers = count * (5 * dim + 2 * len(self.proposal)) // self.ranks.size
        if numbers <= self._room:
            return
        self._room = numbers
        require_memory(
            numbers * self.proposal.alpha.element_size() + 80 * count,
            self.ranks.device,
            f"An iteration of {count:,} particles in {dim} dimensions",
            "Use fewer particles, dtype=torch.float32, or more machines under torchrun.",
        )

    def _first_state(self, initial: Any) -> State:
        dim, like, needed = self.target.dim, self.proposal.alpha, not self.proposal.is_independent
        discrete = self.proposal.is_discrete(dim)
        if initial is None:
            if not needed:
                return State()
            with self.plan.stream(0, 2, shared=True):
                prior = self.target.draw_prior(1000)
            if discrete and prior is None:
                raise PMCError(
                    "Discrete kernels need `initial`: points or a discrete distribution."
                )
            initial = prior if discrete else start.broad_distribution(prior, dim, like)
        if isinstance(initial, (Distribution, KernelMixture)):
            mixture = start.initial_mixture(initial, dim, like)
            if discrete and not mixture.is_discrete(dim):
                raise PMCError("The kernels are discrete, so `initial` must be discrete too.")
            if needed:
                return start.start_from_distribution(mixture, self.target, self.plan)
            return State()
        if isinstance(initial, Result):
            alive = initial.log_weights.isfinite()
            points = start.initial_points(initial.particles[alive], dim, like)
            log_weights = initial.log_weights[alive].to(like)
        else:
            points = start.initial_points(initial, dim, like)
            log_weights = like.new_zeros(len(points))
        return start.start_from_points(points, log_weights, self.plan) if needed else State()

    def _warn_about(self, result: Result) -> None:
        counted = self.history[-self.state.num_frozen :]  # all of them, if none is frozen
        if self.state.num_failures and (
            not self.state.num_frozen or any(each.num_failures for each in counted)
        ):
            warn(
                f"The log density was NaN or failed at {self.state.num_failures:,} points, such as"
                f" {describe_point(self.state.failed_point)}. They were given zero weight, which is"
                ' right only if the target is zero there. on_nan="raise" makes this an error.'
            )
        for note in self.state.notes:
            warn(note)
        if result.reasons:
            warn("The result is not reliable. " + " ".join(result.reasons), UnreliableWarning)
