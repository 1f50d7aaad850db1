"""Finding out how a model can be run, and checking the answer against Pyro's own."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable, Iterator
from functools import partial

import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import Distribution

from ...core.errors import PMCError
from ..failures import Quarantine, is_numerical
from ..modes import Guard, Meter, validation
from . import diagnosis
from .enumeration import (
    MAX_ASSIGNMENTS,
    Parallel,
    Sequential,
    element_shape,
    options,
    pick,
    too_many_assignments,
    total,
)
from .joint import Joint
from .layout import Latent
from .program import Chooser, Kind, Program, Site, Sites
from .scoring import unmasked

_PROBES = 16
_CHECKED_POINTS = 2
_ELEMENTS_PER_OPERATION = 12_000  # enough to hide Python's overhead, few enough to stay in cache
_CHUNK_ELEMENTS = 2**25  # all the intermediate values of a chunk, which autograd keeps
_LIBRARIES = ("torch", "pyro", "torchpmc", "numpy", "scipy", "contextlib", "functools")


def start(program: Program, chunk_limit: int | None) -> tuple[Joint, str | None]:
    """A checked joint density, and a warning if it will be slow. Draws random numbers."""
    validating = Distribution._validate_args
    joint, sites = _discover(program)
    point = joint.example
    if joint.dim == 0:
        raise PMCError(
            "The model has no continuous latent site, so there is nothing to sample. Call"
            " pyro.sample without obs= for each parameter; pyro.param is held fixed."
        )
    with program.conditions():
        _check_repeatable(joint, point, sites)
        if joint.named(Kind.DISCRETE):
            _choose_enumeration(joint, point, sites)
    _measure(joint, point)
    joint.chunk_size = chunk_limit or joint.chunk_size
    obstacle = _try_batching(joint, point)
    if obstacle is None:
        points, log_prob = _possible_points(joint, point)
        obstacle = _compare_with_loop(joint, points, log_prob)
    if obstacle is not None:
        # Branches that start-up has not seen may need what the others did not.
        joint.batched, program.guarded, program.strict = False, True, validating
        points, _ = _possible_points(joint, point)
    for row in points:
        _compare_with_pyro(joint, row, _ends_and_random()[-1])
    if obstacle is None:
        return joint, None
    return joint, (
        f"The model cannot be evaluated in batches, so it runs one particle at a time, which is"
        f" right but some hundred times slower. {obstacle} Use torch.where instead of a Python"
        " `if`, torch.stack instead of writing into a tensor, and torch functions instead of"
        " NumPy, math or .item()."
    )


def _discover(program: Program) -> tuple[Joint, Sites]:
    """Lay the sites out during the first run that does not fail numerically."""
    latents: dict[str, Latent] = {}
    pieces: list[Tensor] = []

    def choose(site: Site) -> Tensor:
        if site.kind is Kind.DISCRETE:
            return _ends_and_random()[0](site)
        mask, used = unmasked(site)[1], None
        if site.name.endswith("_unobserved") and isinstance(mask, Tensor):
            used = mask.expand(site.fn.batch_shape)  # obs_mask samples the observed entries too
        latent = latents[site.name] = Latent.of(site, sum(map(len, pieces)), used)
        pieces.append(spread * (2 * torch.rand(latent.columns.stop - latent.columns.start) - 1))
        return latent.constrain(site, pieces[-1].clone())[0]

    program.strict = Distribution._validate_args
    spreads = [1.0, 0.1, 2.0, 10.0] * 16
    while True:
        spread = spreads.pop(0)
        guard = Guard(program.like, checks=program.checks)
        try:
            with program.conditions(guard):
                sites = program.run(choose)
        except Exception as error:
            if not spreads or not is_numerical(error):
                raise
            latents.clear()
            pieces.clear()
        else:
            program.strict &= guard.checked_a_value
            return Joint(program, latents, torch.cat([torch.empty(0), *pieces]), sites), sites


def _ends_and_random() -> list[Chooser]:
    """Choosers of every element's first option, of its last, and of options at random."""

    def constant(option: int, site: Site) -> Tensor:
        return pick(site, torch.full(element_shape(site), option % len(options(site))))

    def random(site: Site) -> Tensor:
        return pick(site, torch.randint(len(options(site)), element_shape(site)))

    return [partial(constant, 0), partial(constant, -1), random]


def _check_repeatable(joint: Joint, point: Tensor, first: Sites) -> None:
    for _ in range(2):
        diagnosis.refuse_changes(first, joint.run(point.clone(), _ends_and_random()[0])[0])


def _choose_enumeration(joint: Joint, point: Tensor, sites: Sites) -> None:
    """Enumerate in parallel if that gives every assignment tried the density it has alone."""
    run = partial(joint.run, point)
    discrete = {name: sites[name] for name in joint.named(Kind.DISCRETE)}
    joint.enumeration = Parallel(0, {}, {})
    try:
        plan = joint.enumeration = Parallel.plan(run, sites)
        plan.log_sum(run)
        if plan.agrees(run, _trial_choices(discrete)):
            return
    except Exception:  # whatever is a real bug comes back on the plain path
        pass
    joint.enumeration = Sequential()
    bits = sum(element_shape(s).numel() * math.log2(len(options(s))) for s in discrete.values())
    if bits > math.log2(MAX_ASSIGNMENTS):
        raise too_many_assignments(list(discrete))
    for chooser in _ends_and_random():
        diagnosis.refuse_discrete_bounds(sites, joint.run(point, chooser)[0])


def _trial_choices(discrete: Sites) -> Iterator[dict[str, Tensor]]:
    sizes = {name: (len(options(site)), element_shape(site)) for name, site in discrete.items()}
    yield {name: torch.full(shape, 0) for name, (_, shape) in sizes.items()}
    yield {name: torch.full(shape, count - 1) for name, (count, shape) in sizes.items()}
    for _ in range(4):
        yield {name: torch.randint(count, shape) for name, (count, shape) in sizes.items()}


def _measure(joint: Joint, point: Tensor) -> None:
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
    budget = min(_ELEMENTS_PER_OPERATION * meter.operations, _CHUNK_ELEMENTS)
    joint.chunk_size = max(1, min(budget // max(meter.elements, 1), 16_384))


def _try_batching(joint: Joint, point: Tensor) -> str | None:
    """Switch to the batched path, or say what stands in its way."""
    joint.batched = True
    try:
        joint.log_prob(point[None])
    except PMCError:
        raise
    except Exception as error:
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
        points, log_prob = torch.cat([points, wider]), torch.cat([log_prob, evaluate(wider)])
    finite = log_prob.isfinite()
    if not finite.any():
        diagnosis.refuse_bad_data(joint, points[:_PROBES], _ends_and_random()[-1])
    best = log_prob[finite].argsort(descending=True)[:_CHECKED_POINTS]
    return points[finite][best], log_prob[finite][best]


def _compare_with_loop(joint: Joint, points: Tensor, batched: Tensor) -> str | None:
    with joint.program.conditions():
        looped = [joint.at_point(point.clone()) for point in points]
    if all(map(_close, looped, batched)):
        return None
    return "In a batch it gives other densities than it does for one point at a time."


def _compare_with_pyro(joint: Joint, point: Tensor, discrete: Callable[[Site], Tensor]) -> None:
    program = joint.program
    with program.conditions():
        sites, _ = joint.run(point.clone(), discrete)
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
