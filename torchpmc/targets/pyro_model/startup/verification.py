"""Comparing the fast density with the plain one, and dropping short cuts until they agree.

The plain density runs the model for one point, and scores each site by its own `log_prob`.
"""

from __future__ import annotations

import copy
import itertools
import math
from functools import partial

import torch
from torch import Tensor

from ....core.errors import PMCError
from ...calling.failures import Quarantine, is_numerical
from ..enumeration.parallel import Parallel
from ..enumeration.sequential import Sequential, first_option
from ..joint import Joint, Shortcut
from ..tracing.program import Kind
from .discrete import refuse_many_assignments, trial_choices
from .shortcuts import arrange

TOLERANCE = 0.01
"""In the log density, so 1% of a weight. An ill-conditioned factorisation stays well inside it."""

_ROUNDINGS = 16  # of the log density itself, which no path can avoid
_MAX_OPERATIONS = 5000  # for the plain density, so that a long model is checked at fewer points
_MIN_POINTS = 2
_ENUMERATED_POINTS = 3
_BITS_SUMMED_PLAINLY = 5  # up to so many switches, every assignment is run


def plain_log_prob(joint: Joint, x: Tensor) -> Tensor:
    """The plain density at the first rows of `x`: all, unless each takes very long."""
    x = x[: max(_MIN_POINTS, _MAX_OPERATIONS // max(joint.model_operations, 1))]
    return plainly(joint).run_batch(x)


def plainly(joint: Joint) -> Joint:
    """The same density, one point at a time and with no formulas of ours."""
    plain = copy.copy(joint)
    plain.program = copy.copy(joint.program)
    plain.program.plain, plain.batched = True, False
    return plain


def differ(fast: Tensor, plain: Tensor, relative: float = 0.0) -> bool:
    """Whether two log densities differ anywhere, or only one of them is finite."""
    allowed = TOLERANCE + (relative + _ROUNDINGS * torch.finfo(fast.dtype).eps) * plain.abs()
    fast = fast[: len(plain)]
    both = fast.isfinite() & plain.isfinite()
    same = torch.where(both, (fast - plain).abs() <= allowed, fast.isfinite() == plain.isfinite())
    return not bool(same.all())


def fast_log_prob(joint: Joint, x: Tensor) -> Tensor:
    """The density by the path that a run takes."""
    quarantine = Quarantine(has_worked=True)
    return torch.cat(
        [quarantine.evaluate(joint.log_prob, part) for part in x.split(joint.chunk_size)]
    )


def mend_enumeration(joint: Joint, x: Tensor, thorough: bool = True) -> bool:
    """Whether parallel enumeration is wrong at these points, and has been given up.

    Each point is tried with a random assignment; if `thorough`, the first with many more.
    """
    plan = joint.enumeration
    if not isinstance(plan, Parallel):
        return False
    with joint.program.conditions():
        sites = joint.run(joint.example.clone(), first_option)[0]
        discrete = {name: sites[name] for name in joint.named(Kind.DISCRETE)}
        for row, point in enumerate(x[:_ENUMERATED_POINTS]):
            trials = itertools.islice(trial_choices(discrete), None if thorough and not row else 1)
            try:
                if not plan.agrees(joint.runner(point.clone()), trials):
                    break
                if thorough and not row and joint.discrete_bits <= _BITS_SUMMED_PLAINLY:
                    one_by_one = Sequential().log_sum(partial(joint.run, point.clone()))
                    if differ(joint.at_point(point.clone())[None], one_by_one[None]):
                        break
            except Exception as error:
                if not is_numerical(error):
                    raise
        else:
            return False
    refuse_many_assignments(joint)
    joint.enumeration = Sequential()
    runs = math.ceil(2**joint.discrete_bits)
    joint.model_cost, joint.model_operations = (
        runs * joint.model_cost,
        runs * joint.model_operations,
    )
    arrange(joint)
    return True


def mend_failures(joint: Joint) -> bool:
    """Whether the model has its own `except` for points that gave NaN, which now gets to run."""
    if not joint.failures or joint.program.validating:
        return False
    raising = plainly(joint)
    program = raising.program
    program.validating, program.guarded, program.forgiving = True, True, False
    points = torch.stack(list(joint.failures))
    joint.failures.clear()
    if not (raising.run_batch(points).isfinite() & plainly(joint).run_batch(points).isnan()).any():
        return False
    joint.program, joint.shortcuts = program, joint.shortcuts - {Shortcut.BATCHING}
    arrange(joint)
    return True


def mend_shortcuts(joint: Joint, x: Tensor, relative: float = 0.0) -> bool:
    """Whether the fast density is wrong at these points, and a plainer path has been taken."""
    plain = plain_log_prob(joint, x)
    if not differ(fast_log_prob(joint, x), plain, relative):
        return False
    allowed = joint.shortcuts
    singly = [allowed - {shortcut} for shortcut in Shortcut if shortcut in allowed]
    for joint.shortcuts in [*singly, frozenset()]:
        arrange(joint)
        if not differ(fast_log_prob(joint, x), plain, relative):
            return True
    raise PMCError(
        "Two runs of the model at the same point give different densities. Draw every random"
        " number with pyro.sample, keep no state between calls, and leave the data alone while"
        " the run lasts."
    )
