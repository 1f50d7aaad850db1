"""Splitting the model, finding the modes of the globals, and trying the normal there."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...core.diagnostics import effective_sample_size
from ...core.randomness import standard_normal
from ...core.ranks import Ranks
from ...dynamics.gradient import CountedGradient
from ...effects.laplace import Effects
from ...effects.predictor import Predictor
from ...effects.split import Split, find_splits
from ...engine.state import Stream
from ...kernels.laws import Ellipse
from .. import tuning
from ..job import Job
from ..marginal import LaplaceMarginal
from ..mixture.components import Components, mixture_of, triangular
from ..mixture.search_stage import searched
from ..search.effort import Wishes
from ..state import State
from .newton import Modes, find_modes

FAR_FROM_NORMAL = "its effects are far from normal given its global parameters"


def search(job: Job, state: State) -> State:
    """Start the run on the globals, or say why the model does not suit this method."""
    with job.stream(Stream.SEARCH):
        found = _prepared(job, job.gradient())
    if isinstance(found, str):
        return replace(state, stalled=found)
    effects, optima = found
    modes = optima.rows(optima.log_masses > optima.log_masses[0] - tuning.HOPELESS_LOG_MASS)
    job.run.restart(mixture_of(_components(modes, job.like)), effects=effects)
    if len(optima.points) > 1 and not state.rounds:
        # A few starts do not do for a rugged landscape, and no full search has been made yet.
        evaluator = job.marginal_evaluator(tuning.SEARCH_SHARE, tuning.SEARCH_TOLERANCE)
        state = searched(
            job, state, evaluator, optima.points, Wishes(job.goal, job.search_effort, False)
        )
        job.run.retune(effects=effects)
        return state
    return state.anew(
        stage="fit",
        mode_points=modes.points,
        mode_heights=modes.heights,
        mode_masses=modes.log_masses,
    )


def _prepared(job: Job, gradient: CountedGradient) -> tuple[Effects, Modes] | str:
    """The first split that works, or why the last one did not."""
    given = job.starting_points(tuning.MAX_STARTS // 2)
    seen = [] if given is None else [given[0]]
    found: tuple[Effects, Modes] | str = "its couplings change from place to place"
    splits = find_splits(job.run.target, gradient, job.globals, seen)
    while not isinstance(splits, str) and splits:
        split = splits.pop(0)
        if isinstance(located := _located(job, split, gradient, given), str):
            found = located
            continue
        effects, modes = located
        top, mode = effects.predictor.centre[None], effects.predictor.coefficients
        point = effects.joined(top, mode + effects.scales)[0]
        if len(seen) < tuning.MAX_SPLITS and not split.holds_at(gradient, point):
            seen.append(point)  # couplings that vanish around the origin show at the mode
            splits = find_splits(job.run.target, gradient, job.globals, seen)
        elif _has_other_modes(effects, gradient, top, mode):
            found = "its effects have several modes given its global parameters"
        elif isinstance(tried := _tried(job, effects, gradient, modes), str):
            found = tried
        else:
            return tried, modes
    return splits if isinstance(splits, str) else found


def _located(
    job: Job, split: Split, gradient: CountedGradient, given: Tensor | None
) -> tuple[Effects, Modes] | str:
    """The optima of the globals, and a kernel that starts from the effects' mode at the best."""
    if job.method == "auto" and _is_hopeless(Effects.first(split, job.like), gradient):
        return FAR_FROM_NORMAL
    first = _first_effects(split, gradient, job.like)
    marginal = LaplaceMarginal(first, gradient, tuning.MARGINAL_TOLERANCE, remember=True)
    modes = find_modes(marginal, _starts(job, split, given), job.evaluations_left / 2)
    if modes is None:
        return "no mode of its global parameters was found"
    top = modes.points[:1].to(job.like)
    mode = marginal.effects.normal(gradient, top, marginal.start_for(top)).mean
    start = Predictor.constant(top[0], mode[0])
    return replace(marginal.effects, predictor=start, tolerance=tuning.MARGINAL_TOLERANCE), modes


def _is_hopeless(effects: Effects, gradient: CountedGradient) -> bool:
    """Where Hessians are costly, try the normal at three values of the scales first."""
    if effects.split.structure.num_colours < tuning.COSTLY_COLOURS:
        return False
    globals_ = effects.scales.new_tensor([[-1.0], [0.0], [1.0]]).expand(
        3, len(effects.split.columns)
    )
    found = effects.normal(gradient, globals_, effects.predictor(globals_), tuning.FAR_NEWTON_STEPS)
    draws = (effects.draw(gradient, globals_, found) for _ in range(tuning.EFFECT_STARTS))
    log_weights = torch.stack([each.log_target - each.log_effects for each in draws])
    return not (log_weights.var(0) < tuning.HOPELESS_VARIANCE).any()


def _first_effects(split: Split, gradient: CountedGradient, like: Tensor) -> Effects:
    """If the curvature is the same at any effects, one Newton step will always do."""
    effects = Effects.first(split, like)
    starts = standard_normal((3, len(split.effects)), like)
    globals_ = (standard_normal((1, len(split.columns)), like) / 3).expand(3, -1)
    found = effects.normal(gradient, globals_, starts, max_steps=1)
    same = torch.allclose(found.curvatures, found.curvatures[:1], rtol=1e-6, atol=0)
    linear = same and found.log_mass.isfinite().all()
    return replace(effects, tolerance=1e3 * tuning.LINEAR_TOLERANCE) if linear else effects


def _starts(job: Job, split: Split, given: Tensor | None) -> Tensor:
    """The origin, the user's points and scattered ones: as many as the model's cost allows."""
    dim = len(split.columns)
    work = (dim + 1) * (dim + 2) / 2 * (split.structure.num_colours + 1) * job.work
    count = int(
        min(max(tuning.START_WORK / work, 2), tuning.MAX_STARTS) * max(1, job.search_effort)
    )
    starts = standard_normal((count, dim), job.like.double()) * tuning.START_SPREAD
    starts[0] = 0
    return starts if given is None else torch.cat([given[: count // 2, split.columns], starts])


def _has_other_modes(
    effects: Effects, gradient: CountedGradient, top: Tensor, mode: Tensor
) -> bool:
    """Whether Newton's method from scattered effects ends anywhere but at the known mode."""
    noise = standard_normal((tuning.EFFECT_STARTS, mode.shape[1]), mode)
    reach = (
        torch.logspace(0.5, 1.5, len(noise) - 2, dtype=mode.dtype, device=mode.device)[:, None]
        * effects.scales
    )
    starts = torch.cat([mode + reach * noise[2:], 2 * noise[:1], -mode])
    found = effects.normal(gradient, top.expand(len(starts), -1), starts, tuning.FAR_NEWTON_STEPS)
    distances = ((found.mean - mode) / effects.scales).abs().amax(1)
    return bool((found.converged & (distances > 1)).any())


def _components(modes: Modes, like: Tensor) -> Components:
    shares, parts = (modes.log_masses / 2).softmax(0).tolist(), {}
    df, heavy = like.new_tensor(tuning.GLOBALS_DF), like.new_tensor(tuning.DEFENSIVE_DF)
    for index, share in enumerate(shares):
        loc, tril = modes.points[index].to(like), triangular(modes.frames[index]).to(like)
        parts[f"mode{index}"] = Ellipse(loc, tril, df), share
        wide = Ellipse(loc, 2 * tril, heavy)  # the curvature at the mode misses a scale's long tail
        parts[f"defensive{index}"] = wide, 2 * tuning.DEFENSIVE_SHARE * share
    return parts


def _tried(job: Job, effects: Effects, gradient: CountedGradient, modes: Modes) -> Effects | str:
    """Fit the predictor on trial draws, and take the annealing that costs least for each ESS."""
    count = min(max(tuning.TRIAL_DRAWS, 3 * (2 * len(modes.points[0]) + 1)), effects.chunk_size)
    noise = standard_normal((count, modes.points.shape[1]), modes.points)
    globals_ = (modes.points[0] + noise @ modes.frames[0].T).to(job.like)
    effects = replace(effects, tolerance=1.0)
    normal = effects.normal(gradient, globals_, effects.predictor(globals_))
    newton, best = 1.5 * (effects.split.structure.num_colours + 1), (math.inf, effects)
    trial = replace(effects, cost=newton + 1)
    for steps in tuning.ANNEALING_STEPS:
        if (
            newton + steps > min(best[0], tuning.MAX_COST)
            or count * steps > job.evaluations_left / 4
        ):
            break
        trial = replace(effects, annealing_steps=steps, cost=newton + steps + 1)
        drawn = trial.draw(gradient, globals_, normal)
        misfits = (drawn.log_target - drawn.log_effects - drawn.log_mass)[normal.converged]
        efficiency = _efficiency(misfits.double().nan_to_num(-math.inf, -math.inf, -math.inf))
        # Uneven weights also cost in the fit of the globals and in the error of log Z.
        if (cost := trial.cost / efficiency**2) < best[
            0
        ] and efficiency > tuning.MIN_EFFECTS_EFFICIENCY:
            best = cost, trial.adapted(drawn, -math.inf, Ranks())
    if best[0] < math.inf:
        return best[1]
    if job.method == "conditional":
        return trial
    return FAR_FROM_NORMAL


def _efficiency(log_weights: Tensor) -> float:
    """ESS per draw. Few draws flatter uneven weights, so their spread is consulted too."""
    if log_weights.isfinite().sum() < tuning.TRIAL_DRAWS / 2:
        return 1e-9
    low, high = (
        log_weights.clamp_min(-1e300).quantile(log_weights.new_tensor([0.25, 0.75])).tolist()
    )
    log_normal = math.exp(-(min((high - low) / 1.35, 5) ** 2))
    return min(log_normal, effective_sample_size(log_weights) / len(log_weights))
