"""Splitting the model, finding the modes of the globals, and trying the normal there."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from ...dynamics.gradient import CountedGradient
from ...effects.choice import DENSE, find_splits
from ...effects.kernel import Effects
from ...effects.predictor import Predictor
from ...effects.split import Split
from ...engine.state import Stream
from ...kernels.laws import Ellipse
from .. import tuning
from ..job import Job
from ..marginal import LaplaceMarginal
from ..mixture.components import Components, mixture_of, triangular
from ..mixture.search_stage import searched
from ..search.effort import Wishes
from ..state import State
from . import trials
from .newton import Modes, find_modes
from .starts import swept_points

FAR_FROM_NORMAL = "its effects are far from normal given its global parameters"


def search(job: Job, state: State) -> State:
    """Start the run on the globals, or say why the model does not suit this method."""
    with job.stream(Stream.SEARCH):
        found, seen = _prepared(job, job.gradient(), searched=state.rounds > 0)
    if isinstance(found, str):
        return replace(state, stalled=found, seen=seen)
    effects, optima = found
    modes = optima.rows(optima.log_masses > optima.log_masses[0] - tuning.HOPELESS_LOG_MASS)
    job.run.restart(mixture_of(_components(modes, job.like)), effects=effects)
    if len(optima.points) > 1 and not state.rounds:
        # A few starts do not do for a rugged landscape, and no full search has been made yet.
        evaluator = job.marginal_evaluator(tuning.SEARCH_SHARE, tuning.SEARCH_TOLERANCE)
        wishes = Wishes(job.goal, job.search_effort, frugal=False)
        state = searched(job, state, evaluator, optima.points, wishes)
        job.run.retune(effects=effects)
        return state
    known = {"mode_points": modes.points, "mode_heights": modes.heights}
    return state.anew(stage="fit", mode_masses=modes.log_masses, **known)


def _prepared(
    job: Job, gradient: CountedGradient, searched: bool
) -> tuple[tuple[Effects, Modes] | str, Tensor | None]:
    """The first split that works, or why none did; and whole points at any modes found."""
    target, given, tops = job.run.target, job.starting_points(1), None
    probed = [] if given is None else [given[0]]
    reason = "its couplings change from place to place"
    splits = find_splits(target, gradient, job.globals, probed)
    if not isinstance(splits, str) and _mixture_may_cost_less(job, splits[0], searched):
        return DENSE, None
    while not isinstance(splits, str) and splits:
        if job.method == "auto" and trials.is_hopeless(
            Effects.first(splits[0], job.like), gradient
        ):
            reason, splits = FAR_FROM_NORMAL, splits[1:]
            continue
        starts, split = swept_points(job, gradient, splits, searched), splits.pop(0)
        if (located := _located(job, split, gradient, starts)) is None:
            reason = "no mode of its global parameters was found"
            continue
        effects, modes, tops = located
        point = tops[0].index_add(0, split.effects, effects.scales)
        if len(probed) < tuning.MAX_SPLITS and not split.holds_at(gradient, point):
            probed.append(point)  # couplings that vanish around the origin show at the mode
            splits = find_splits(target, gradient, job.globals, probed)
        elif isinstance(tried := _tried(job, effects, gradient, modes), str):
            reason = tried
        else:
            return (tried, modes), tops
    return splits if isinstance(splits, str) else reason, tops


def _mixture_may_cost_less(job: Job, split: Split, searched: bool) -> bool:
    """A plain regression has a scale too, but is nearly normal without a Hessian for each draw."""
    colours, run = split.structure.num_colours, job.run
    if job.method != "auto" or run.target.dim > tuning.MAX_MIXTURE_DIM:
        return False
    if searched:
        return run.history[-1].ess * colours > run.history[-1].num_particles
    return 3 * colours > 2 * len(split.effects)


def _located(
    job: Job, split: Split, gradient: CountedGradient, starts: Tensor
) -> tuple[Effects, Modes, Tensor] | None:
    """A kernel that starts from the best optimum of the globals; all optima; their whole points."""
    if not len(starts):
        return None
    marginal = LaplaceMarginal(Effects.first(split, job.like), gradient, tuning.MARGINAL_TOLERANCE)
    marginal.remember(starts[:, split.columns], starts[:, split.effects])
    modes = find_modes(
        marginal, starts[:, split.columns].double(), job.evaluator(tuning.SEARCH_SHARE)
    )
    if modes is None:
        return None
    effects, points = marginal.effects, modes.points[: marginal.effects.chunk_size].to(job.like)
    means = effects.normal(gradient, points, marginal.start_for(points)).mean
    start = Predictor.constant(points[0], means[0])
    return replace(effects, predictor=start), modes, effects.joined(points, means)


def _tried(job: Job, effects: Effects, gradient: CountedGradient, modes: Modes) -> Effects | str:
    count = min(max(tuning.TRIAL_DRAWS, 3 * (2 * modes.points.shape[1] + 1)), effects.chunk_size)
    globals_ = trials.typical_globals(modes, count, job.like)
    if trials.has_other_modes(effects, gradient, effects.predictor.centre[None]):
        return "its effects have several modes given its global parameters"
    if (
        trials.mass_out_of_reach(effects, gradient, globals_[: tuning.SCANS])
        > tuning.MAX_OUT_OF_REACH
    ):
        return "its effects have long tails or several modes given its global parameters"
    best, good = trials.with_best_annealing(effects, gradient, globals_, job.evaluations_left / 4)
    return best if good or job.method == "conditional" else FAR_FROM_NORMAL


def _components(modes: Modes, like: Tensor) -> Components:
    shares, parts = (modes.log_masses / 2).softmax(0).tolist(), {}
    df, heavy = like.new_tensor(tuning.GLOBALS_DF), like.new_tensor(tuning.DEFENSIVE_DF)
    for index, share in enumerate(shares):
        loc, tril = modes.points[index].to(like), triangular(modes.frames[index]).to(like)
        parts[f"mode{index}"] = Ellipse(loc, tril, df), share
        wide = Ellipse(loc, 2 * tril, heavy)  # the curvature at the mode misses a scale's long tail
        parts[f"defensive{index}"] = wide, 2 * tuning.DEFENSIVE_SHARE * share
    return parts
