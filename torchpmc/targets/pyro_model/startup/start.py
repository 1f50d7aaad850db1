"""Finding out how a model can be run, and checking the answer against Pyro's own."""

from __future__ import annotations

import copy
from functools import partial

import torch
from pyro import poutine
from torch import Tensor

from ....core.errors import PMCError
from ....core.internals import validates
from ...calling import gradients
from ...calling.failures import is_numerical
from ...calling.guards import Guard, Meter, validation
from ..enumeration.parallel import Parallel
from ..enumeration.sequential import random_option, total
from ..joint import Joint
from ..outputs import draws
from ..tracing.program import Kind, Program
from . import diagnosis
from .discovery import discover
from .shortcuts import arrange
from .verification import (
    differ,
    fast_log_prob,
    mend_enumeration,
    mend_failures,
    mend_shortcuts,
    plainly,
)

_PROBES = 16
_CHECKED_POINTS = 2


def start(program: Program, chunk_limit: int | None) -> Joint:
    """A checked joint density. Draws random numbers."""
    validating = validates()
    joint = discover(program)
    joint.chunk_limit = chunk_limit
    program.with_stand_ins = program.weights.written and _takes_stand_ins(joint)
    casts = _measure(joint)
    obstacle = arrange(joint)
    if obstacle is not None or joint.forks:
        # Branches that start-up has not seen may need what the others did not.
        program.guarded, program.strict = True, validating
    if obstacle is not None and not (casts or program.with_stand_ins):
        # For one point, an exception is as good as a NaN, and a guard would double the time.
        program.guarded, program.guard_on_demand = False, True
    points = _possible_points(joint)
    if joint.forks and joint.tape is not None and len(joint.tape.ways) > 2:
        probes = 4 * torch.rand(4 * _PROBES, joint.dim) - 2
        if sum(len(rows) for rows, way in joint.tape.sort(probes) if way is None) > 3 * _PROBES:
            joint.warnings.append(
                "The model has so many ways through its Python branches that few particles share"
                " one, so it is right but slow. Use torch.where instead of `if`."
            )
    if isinstance(joint.enumeration, Parallel):
        # A discrete site may matter only where the prior has its mass, far from these points.
        from_prior = draws.prior(joint, _CHECKED_POINTS)
        mend_enumeration(joint, from_prior[from_prior.isfinite().all(1)], thorough=False)
    # So far from the mass, an ill-conditioned factorisation done in another order loses digits.
    relative = torch.finfo(points.dtype).eps ** 0.3
    if len(points):
        _compare_with_pyro(joint, points[0], relative)
        mend_shortcuts(joint, points, relative)
        _check_gradient(joint, points)
    mend_failures(joint)
    if not joint.batched:
        joint.warnings.append(slow_warning(joint, obstacle))
    return joint


def slow_warning(joint: Joint, obstacle: str | None = None) -> str:
    """What to tell the user of a model that runs one point at a time."""
    cause = obstacle or "In a batch it gives other densities than for one point at a time."
    if joint.program.validating:
        cause = "It catches the error of an invalid distribution; test for that with `if` instead."
    return (
        "The model cannot be evaluated in batches, so it runs one particle at a time, which is"
        f" right but some hundred times slower. {cause} Use torch.stack instead of writing into a"
        " tensor, and torch functions instead of NumPy, math or .item()."
    )


def _takes_stand_ins(joint: Joint) -> bool:
    """Whether a model that writes into modules has the same density if it writes to stand-ins."""
    trial = copy.copy(joint)
    trial.program = copy.copy(joint.program)
    trial.program.with_stand_ins = True
    try:
        return not differ(
            trial.run_batch(joint.example[None]), joint.run_batch(joint.example[None])
        )
    except Exception:
        return False


def _check_gradient(joint: Joint, points: Tensor) -> None:
    fast, plain = partial(fast_log_prob, joint), plainly(joint).run_batch
    if fault := gradients.fault(
        "The model", joint.log_prob, fast, points, joint.program.weights, plain
    ):
        joint.differentiable = False
        joint.warnings.append(fault)


def _measure(joint: Joint) -> bool:
    """See whether the model needs a guard and has gradients, and size chunks from its work.

    Returns whether it needs the guard's casts.
    """
    meter = Meter(joint.program.like, forgive=joint.program.forgiving, checks=joint.program.checks)
    try:
        with torch.enable_grad(), joint.program.conditions(meter):
            joint.at_point(joint.example.clone().requires_grad_().clone())
    except PMCError:
        raise
    except Exception:  # only gradients are at stake here; a real bug comes back without them
        meter.needed = meter.has_cast = meter.leaves_torch = True
    joint.program.guarded = meter.needed or joint.whole_observations
    joint.differentiable = not meter.leaves_torch
    # Without a tape, the work on data alone is done again at every call.
    joint.model_cost, joint.model_operations = meter.all_elements, meter.operations
    per_point = meter.elements if joint.differentiable else meter.all_elements
    joint.model_chunk_size = joint.fitting(meter.operations, per_point)
    return meter.has_cast or joint.whole_observations


def _possible_points(joint: Joint) -> Tensor:
    """The best few of some trial points. If none is possible, look for bad data."""
    points = torch.cat([joint.example[None], 4 * torch.rand(_PROBES - 1, joint.dim) - 2])
    if not joint.batched:  # each costs a run of the model, so the first that will do is taken
        for point in points.split(1):
            if fast_log_prob(joint, point).isfinite():
                return point
    log_prob = fast_log_prob(joint, points)
    if not log_prob.isfinite().any():
        spreads = torch.logspace(-2, 3, 16 * _PROBES)[:, None]
        wider = spreads * torch.randn(len(spreads), joint.dim)
        wider[::2] = spreads[::2] * torch.randn(len(spreads) // 2, 1)  # all large or all small
        from_prior = draws.prior(joint, 4 * _PROBES)
        wider = torch.cat([wider, from_prior[from_prior.isfinite().all(1)]])
        points, log_prob = (
            torch.cat([points, wider]),
            torch.cat([log_prob, fast_log_prob(joint, wider)]),
        )
    finite = log_prob.isfinite()
    if not finite.any():
        diagnosis.refuse_bad_data(
            joint, points[:_PROBES], never_a_number=bool(log_prob.isnan().all())
        )
    best = log_prob[finite].argsort(descending=True)[:_CHECKED_POINTS]
    return points[finite][best]


def _compare_with_pyro(joint: Joint, point: Tensor, relative: float) -> None:
    program = joint.program
    program.plain, plain = True, program.plain
    with program.conditions():
        sites, _ = joint.run(point.clone(), random_option, free_form=False)
        ours = total(sites, point.new_zeros(()))
    program.plain = plain
    if not ours.isfinite():  # an impossible choice of the discrete sites
        return
    latent = (Kind.CONTINUOUS, Kind.DISCRETE)
    values = {name: site.value for name, site in sites.items() if site.kind in latent}
    model = poutine.trace(poutine.condition(program.fixed_params()(program.model), values))

    def pyro_log_prob(validate: bool) -> Tensor:
        checks: list[Tensor] | None = None if validate else []
        with (
            program.conditions(Guard(program.like, forgive=program.forgiving, checks=checks)),
            validation(validate),
        ):
            trace = model.get_trace(*program.args, **program.kwargs)
            return diagnosis.trace_log_prob(trace, sites)

    try:
        theirs = pyro_log_prob(validate=True)
    except (ValueError, RuntimeError) as error:
        # Pyro also checks masked entries and every component of a mixture. We have checked what
        # counts, so only complaints of another kind, such as shapes, stand.
        if not is_numerical(error):
            raise
        theirs = pyro_log_prob(validate=False)
    if theirs.isfinite() and differ(ours[None], theirs[None], relative):
        raise PMCError(
            f"At one point the model's log density is {float(ours):.8g}, but Pyro's own trace"
            f" gives {float(theirs):.8g}. The model must depend only on its arguments and its"
            " pyro.sample sites, and must not write into their values."
        )
