"""Trying the conditional normal before a run relies on it."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...core.diagnostics import effective_sample_size
from ...core.randomness import standard_normal
from ...core.ranks import Ranks
from ...dynamics.gradient import CountedGradient
from ...effects.kernel import Effects
from .. import tuning
from .newton import Modes


def is_hopeless(effects: Effects, gradient: CountedGradient) -> bool:
    """Where Hessians are costly, try the normal at three values of the scales before any search."""
    if effects.split.structure.num_colours < tuning.COSTLY_COLOURS:
        return False
    values = effects.scales.new_tensor([[-1.0], [0.0], [1.0]])
    globals_ = values.expand(3, len(effects.split.columns))
    starts = tuning.EFFECT_JITTER * standard_normal((3, len(effects.scales)), values)
    found = effects.normal(gradient, globals_, starts, tuning.FAR_NEWTON_STEPS)
    draws = (effects.draw(gradient, globals_, found) for _ in range(tuning.EFFECT_STARTS))
    log_weights = torch.stack([each.log_target - each.log_effects for each in draws])
    return not (log_weights.var(0) < tuning.HOPELESS_VARIANCE).any()


def typical_globals(modes: Modes, count: int, like: Tensor) -> Tensor:
    """Draws from the normal at the heaviest mode."""
    noise = standard_normal((count, modes.points.shape[1]), modes.points)
    return (modes.points[0] + noise @ modes.frames[0].T).to(like)


def mass_out_of_reach(effects: Effects, gradient: CountedGradient, globals_: Tensor) -> float:
    """The share of the mass in which some effect lies where its normal all but never draws.

    Effects of one colour are uncoupled, so they move out along their axes together, and each one's
    own gradient integrates to its own density. That shows heavy tails and further modes alike.
    """
    found = effects.normal(gradient, globals_, effects.predictor(globals_))
    columns, colours = effects.split.effects, effects.split.structure.colours
    distances = globals_.new_tensor(tuning.SCAN)  # in conditional sds
    widths, shares = distances.diff()[:, None], []
    for row in found.converged.nonzero()[:, 0].tolist():
        centre = effects.joined(globals_[row, None], found.mean[row, None])
        sds, masses = found.curvatures[row].rsqrt(), []
        for sign in (1, -1):
            slopes = centre.new_empty(len(distances), len(columns))
            for own in (colours == colour for colour in range(effects.split.structure.num_colours)):
                points = centre.repeat(len(distances), 1)
                points[:, columns[own]] += sign * distances[:, None] * sds[own]
                levels, whole = gradient(points)
                scaled = sign * sds[own] * whole[:, columns[own]]
                slopes[:, own] = scaled.where(
                    levels[:, None] > levels[0] - tuning.SCAN_DEPTH, -math.inf
                )
            heights = (widths * (slopes[1:] + slopes[:-1]) / 2).cumsum(0)
            if ((slopes[1:] > 0) & (heights > -tuning.VALLEY_DEPTH)).any():
                return 1.0  # it rises again, to a peak that may be too narrow for these steps
            masses.append((heights + widths.log()).nan_to_num(-math.inf, neginf=-math.inf))
        weights = torch.stack(masses).flatten(0, 1).softmax(0).view(2, len(widths), -1)
        far = weights[:, distances[:-1] >= tuning.REACH].sum((0, 1))
        shares.append(1 - float((1 - far).prod()))
    return sum(shares) / len(shares) if shares else 1.0


def has_other_modes(effects: Effects, gradient: CountedGradient, top: Tensor) -> bool:
    """Whether Newton's method from scattered effects ends elsewhere: modes off the axes."""
    mode = effects.predictor(top)
    noise = standard_normal((tuning.EFFECT_STARTS, mode.shape[1]), mode)
    reach = torch.logspace(0.5, 1.5, len(noise) - 2, dtype=mode.dtype, device=mode.device)
    starts = torch.cat([mode + reach[:, None] * effects.scales * noise[2:], 2 * noise[:1], -mode])
    found = effects.normal(gradient, top.expand(len(starts), -1), starts, tuning.FAR_NEWTON_STEPS)
    distances = ((found.mean - mode) / effects.scales).abs().amax(1)
    return bool((found.converged & (distances > 1)).any())


def with_best_annealing(
    effects: Effects, gradient: CountedGradient, globals_: Tensor, limit: float
) -> tuple[Effects, bool]:
    """The kernel that costs least for each ESS, fitted to trial draws; and whether any was good."""
    effects = replace(effects, tolerance=tuning.CHECK_TOLERANCE)
    normal = effects.normal(gradient, globals_, effects.predictor(globals_))
    newton = tuning.USUAL_NEWTON_STEPS * (effects.split.structure.num_colours + 1)
    best, least = replace(effects, cost=newton + 1), math.inf
    for steps in tuning.ANNEALING_STEPS:
        if newton + steps > min(least, tuning.MAX_COST) or len(globals_) * steps > limit:
            break
        trial = replace(effects, annealing_steps=steps, cost=newton + steps + 1)
        drawn = trial.draw(gradient, globals_, normal)
        misfits = (drawn.log_target - drawn.log_effects - drawn.log_mass)[normal.converged]
        efficiency = _efficiency(misfits.double().nan_to_num(-math.inf, -math.inf, -math.inf))
        # Uneven weights also cost in the fit of the globals and in the error of log Z.
        cost = (
            trial.cost / efficiency**2 if efficiency > tuning.MIN_EFFECTS_EFFICIENCY else math.inf
        )
        if cost < least or least == math.inf:
            best, least = trial.adapted(drawn, -math.inf, Ranks()), cost
    return best, least < math.inf


def _efficiency(log_weights: Tensor) -> float:
    """ESS per draw. Few draws flatter uneven weights, so their spread is consulted too."""
    if log_weights.isfinite().sum() < tuning.TRIAL_DRAWS / 2:
        return 0.0
    low, high = log_weights.clamp_min(-1e300).quantile(log_weights.new_tensor([0.25, 0.75]))
    log_normal = math.exp(-(min(float(high - low) / 1.35, 5) ** 2))
    return min(log_normal, effective_sample_size(log_weights) / len(log_weights))
