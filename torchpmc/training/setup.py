"""Checking a user's kernels against the target, and the state before their first iteration."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch.distributions import Distribution

from ..adaptation import MinimumVariance, MixtureWeights
from ..core.errors import PMCError
from ..dynamics.chains import Chains
from ..dynamics.gradient import CountedGradient
from ..effects.hierarchy import find_hierarchy
from ..effects.kernel import Effects
from ..effects.settings import ConditionalNormal
from ..engine import start
from ..engine.markov import moves_of
from ..engine.state import State, Stream
from ..kernels import KernelMixture
from ..kernels.kernel import LawKernel
from ..results import Result
from .run import Run

MIN_CHAINS = 16  # their errors come from the spread between them


def set_up(effects: ConditionalNormal | None, run: Run) -> None:
    """Refuse what cannot work, before any iteration. With `effects`, split the model."""
    plan, proposal = run.plan, run.proposal
    if plan.num_particles < run.ranks.size:
        raise PMCError(f"num_particles must be at least the {run.ranks.size} ranks.")
    run.require_room(plan.num_particles)
    if moves_of(proposal):
        return _check_chains(effects, run)
    dim = run.target.dim if effects is None else _split(effects, run)
    if not proposal.is_discrete(dim) and run.target.discrete:
        raise PMCError(
            "The target is discrete, but the kernels are continuous. Use discrete kernels,"
            " such as Categorical or Poisson."
        )
    if plan.adaptation is not None:
        plan.adaptation.check(proposal, dim, plan.naive, plan.reuse is not None)
    if plan.reuse is not None and not proposal.is_independent:
        raise PMCError(
            "reuse needs independent kernels: a draw from RandomWalk or Conditional has no"
            " density under another iteration's proposal. Leave `reuse` out."
        )


def _check_chains(effects: ConditionalNormal | None, run: Run) -> None:
    plan = run.plan
    if len(moves_of(run.proposal)) < len(run.proposal):
        raise PMCError("Hamiltonian kernels have no density to add to others'. Use them alone.")
    if effects or plan.reuse or plan.naive or not isinstance(plan.adaptation, MixtureWeights):
        raise PMCError(
            "Hamiltonian kernels make no weights. Leave out `effects`, `reuse` and `weighting`, and"
            " adapt with MixtureWeights."
        )
    if plan.num_particles < MIN_CHAINS:
        raise PMCError(f"Hamiltonian kernels need num_particles of at least {MIN_CHAINS} chains.")
    plan.adaptation.check(run.proposal, run.target.dim, naive=False, pooled=False)


def _split(effects: ConditionalNormal, run: Run) -> int:
    """Give the run its conditional kernel. Returns the number of global coordinates."""
    with run.plan.stream(0, Stream.START, shared=True), torch.no_grad():
        found = find_hierarchy(
            run.target, CountedGradient(run.target, run.ranks, run.spend), effects.globals
        )
    if isinstance(found, str):
        raise PMCError(f"ConditionalNormal cannot split this model: {found}. Name its `globals`.")
    split = found.split(run.target.dim, found.options[0])
    dim, kernels = len(split.columns), run.proposal.kernels
    laws = [kernel.law for kernel in kernels if isinstance(kernel, LawKernel)]
    fitting = all(law.shape in ((), (dim,)) for law in laws) and any(
        law.ellipse(dim) for law in laws
    )
    if not (fitting and run.proposal.is_independent) or isinstance(
        run.plan.adaptation, MinimumVariance
    ):
        raise PMCError(
            f"With `effects`, the kernels draw the global coordinates {split.columns.tolist()}."
            f" Give independent kernels of size {dim}, one of them normal or Student-t, and adapt"
            " with MixtureEM or MixtureWeights."
        )
    run.retune(effects=Effects.first(split, run.proposal.alpha, effects.annealing_steps))
    return dim


def _with_chains(run: Run, initial: Any) -> State:
    count, like = run.plan.num_particles, run.proposal.alpha
    with run.plan.stream(0, Stream.START, shared=True), torch.no_grad():
        points = start.scattered(count, run.target.dim, like)
        if initial is not None:
            points = start.points_from(initial, count, run.target.dim, like)
        chains = Chains.at(points, CountedGradient(run.target, run.ranks, run.spend))
    return replace(run.state, chains=chains)


def first_state(run: Run, initial: Any) -> State:
    """The parents or the chains that `initial` gives."""
    if moves_of(run.proposal):
        return _with_chains(run, initial)
    if run.state.effects is not None:
        return run.state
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
