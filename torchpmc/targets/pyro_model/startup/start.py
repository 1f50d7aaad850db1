"""Finding out how a model can be run, and checking the answer against Pyro's own."""

from __future__ import annotations

import traceback

import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import Distribution

from ....core.errors import PMCError
from ...calling.failures import Quarantine, is_numerical
from ...calling.guards import Guard, Meter, validation
from ..batching.squares import collapse
from ..batching.tape import record
from ..enumeration.sequential import random_option, total
from ..joint import Joint, chunk_size
from ..outputs import draws
from ..tracing.program import Kind, Program
from . import diagnosis
from .discovery import discover

_PROBES = 16
_CHECKED_POINTS = 2
_LIBRARIES = ("torch", "pyro", "torchpmc", "numpy", "scipy", "contextlib", "functools")


def start(program: Program, chunk_limit: int | None) -> tuple[Joint, str | None]:
    """A checked joint density, and a warning if it will be slow. Draws random numbers."""
    validating = Distribution._validate_args
    joint = discover(program)
    point = joint.example
    _measure(joint, point, chunk_limit)
    obstacle = _try_batching(joint, point, chunk_limit)
    if obstacle is None:
        points, log_prob = _possible_points(joint, point)
        if joint.tape is not None and not _agrees_with_loop(joint, points, log_prob):
            joint.tape, joint.chunk_size = None, joint.model_chunk_size
            points, log_prob = _possible_points(joint, point)
        if joint.tape is None and not _agrees_with_loop(joint, points, log_prob):
            obstacle = "In a batch it gives other densities than for one point at a time."
    if obstacle is not None:
        # Branches that start-up has not seen may need what the others did not.
        joint.batched, program.guarded, program.strict = False, True, validating
        points, _ = _possible_points(joint, point)
    for row in points:
        _compare_with_pyro(joint, row)
    if obstacle is None:
        return joint, None
    return joint, (
        f"The model cannot be evaluated in batches, so it runs one particle at a time, which is"
        f" right but some hundred times slower. {obstacle} Use torch.where instead of a Python"
        " `if`, torch.stack instead of writing into a tensor, and torch functions instead of"
        " NumPy, math or .item()."
    )


def _measure(joint: Joint, point: Tensor, chunk_limit: int | None) -> None:
    """See whether the model needs a guard and has gradients, and size chunks from its work."""
    meter = Meter(joint.program.like, checks=joint.program.checks)
    try:
        with torch.enable_grad(), joint.program.conditions(meter):
            joint.at_point(point.clone().requires_grad_().clone())
    except PMCError:
        raise
    except Exception:  # only gradients are at stake here; a real bug comes back without them
        meter.needed = meter.leaves_torch = True
    joint.program.guarded = meter.needed
    joint.differentiable = not meter.leaves_torch
    joint.cost = meter.elements
    size = chunk_size(meter.operations, meter.elements, chunk_limit)
    joint.chunk_size = joint.model_chunk_size = size


def _try_batching(joint: Joint, point: Tensor, chunk_limit: int | None) -> str | None:
    """Switch to the batched path, or say what stands in its way."""
    function = joint.for_vmap(lambda row: {"log_prob": joint.at_point(row)})
    try:
        tape = record(function, point, joint.program.conditions())
    except PMCError:
        raise
    except Exception as error:
        if not joint.needs_buffers:
            joint.needs_buffers = True
            return _try_batching(joint, point, chunk_limit)
        frames = [
            (frame.f_code.co_filename, line)
            for frame, line in traceback.walk_tb(error.__traceback__)
            if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES
        ]
        reason = str(error).split(". ")[0].strip()[:200]
        if not frames:
            return f"The cause is inside one of its distributions ({reason})."
        place = traceback.FrameSummary(*frames[-1], name="")
        return f"The cause is at {place.filename}:{place.lineno}, `{place.line}` ({reason})."
    joint.batched = True
    if tape is not None:
        joint.tape = collapse(tape)
        elements = joint.tape.elements
        joint.cost = sum(elements)
        joint.chunk_size = chunk_size(len(elements), sum(elements), chunk_limit)
    return None


def _possible_points(joint: Joint, known: Tensor) -> tuple[Tensor, Tensor]:
    """The best few of some trial points. If none is possible, look for bad data."""
    quarantine = Quarantine(has_worked=True)

    def evaluate(points: Tensor) -> Tensor:
        chunks = points.split(joint.chunk_size)
        return torch.cat([quarantine.evaluate(joint.log_prob, chunk) for chunk in chunks])

    points = torch.cat([known[None], 4 * torch.rand(_PROBES - 1, joint.dim) - 2])
    log_prob = evaluate(points)
    if not log_prob.isfinite().any():
        spreads = torch.logspace(-2, 3, 16 * _PROBES)[:, None]
        wider = spreads * torch.randn(len(spreads), joint.dim)
        wider[::2] = spreads[::2] * torch.randn(len(spreads) // 2, 1)  # all large or all small
        from_prior = draws.prior(joint, 4 * _PROBES)
        wider = torch.cat([wider, from_prior[from_prior.isfinite().all(1)]])
        points, log_prob = torch.cat([points, wider]), torch.cat([log_prob, evaluate(wider)])
    finite = log_prob.isfinite()
    if not finite.any():
        diagnosis.refuse_bad_data(
            joint, points[:_PROBES], never_a_number=bool(log_prob.isnan().all())
        )
    best = log_prob[finite].argsort(descending=True)[:_CHECKED_POINTS]
    return points[finite][best], log_prob[finite][best]


def _agrees_with_loop(joint: Joint, points: Tensor, batched: Tensor) -> bool:
    with joint.program.conditions():
        return all(map(_close, [joint.at_point(point.clone()) for point in points], batched))


def _compare_with_pyro(joint: Joint, point: Tensor) -> None:
    program = joint.program
    with program.conditions():
        sites, _ = joint.run(point.clone(), random_option)
        ours = total(sites, point.new_zeros(()))
    if not ours.isfinite():  # an impossible choice of the discrete sites
        return
    latent = (Kind.CONTINUOUS, Kind.DISCRETE)
    values = {name: site.value for name, site in sites.items() if site.kind in latent}
    model = poutine.trace(poutine.condition(program.fixed_params()(program.model), values))

    def pyro_log_prob(validate: bool) -> Tensor:
        checks: list[Tensor] | None = None if validate else []
        with program.conditions(Guard(program.like, checks=checks)), validation(validate):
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
    if theirs.isfinite() and not _close(ours, theirs):
        raise PMCError(
            f"At one point the model's log density is {float(ours):.8g}, but Pyro's own trace"
            f" gives {float(theirs):.8g}. The model must depend only on its arguments and its"
            " pyro.sample sites, and must not write into their values."
        )


def _close(first: Tensor, second: Tensor) -> bool:
    """Loose enough for an ill-conditioned factorisation done in another order."""
    tolerance = torch.finfo(first.dtype).eps ** 0.3
    return bool((first - second).abs() <= tolerance * (1 + first.abs()))
