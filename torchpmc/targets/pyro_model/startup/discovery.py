"""The first runs of a model, which find its sites and how to sum the discrete ones out."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from ....core.errors import PMCError
from ....core.randomness import seeded
from ...calling.failures import is_numerical
from ...calling.guards import needs_double
from ..enumeration.parallel import Parallel
from ..enumeration.sequential import (
    MAX_ASSIGNMENTS,
    element_shape,
    first_option,
    last_option,
    options,
    pick,
    random_option,
    too_many_assignments,
    total,
)
from ..joint import Joint
from ..scoring.layout import Latent
from ..scoring.sites import elementwise, site_value
from ..tracing.program import Chooser, Kind, Program, Site, Sites
from . import diagnosis
from .probes import FailingFactorisation

_SPREADS = (1.0, 0.1, 2.0, 10.0) * 16  # of the trial points, until the model runs to its end
_FACTORISATIONS_TRIED = 4


def discover(program: Program) -> Joint:
    """The model's joint density, on the plain path for particles. Draws random numbers."""
    joint, sites = lay_out(program, ())
    with program.conditions():
        first = diagnosis.scores(sites)
        runs = [sites]
        for seed in (1, 1):
            with seeded(seed, device=program.like.device):
                runs.append(joint.run(joint.example.clone(), first_option, free_form=False)[0])
            diagnosis.refuse_changes(first, diagnosis.scores(runs[-1]))
        padded = [name for name in joint.latents if _is_padded(joint, sites[name])]
    if padded:
        joint, sites = lay_out(program, padded)
    joint.noisy, joint.foreign_noise = _differ(*runs[:2]), _differ(*runs[1:])
    if joint.dim == 0:
        raise PMCError(
            "The model has no continuous latent site, so there is nothing to sample. Call"
            " pyro.sample without obs= for each parameter; pyro.param is held fixed."
        )
    if joint.named(Kind.DISCRETE):
        _choose_enumeration(joint, sites)
    return joint


class NeedsDouble(Exception):
    """The model asks for float64, or has data that float32 would blur."""


def _differ(first: Sites, second: Sites) -> bool:
    return not all(
        name in second and diagnosis.same(site_value(site), site_value(second[name]))
        for name, site in first.items()
        if site.kind is Kind.DETERMINISTIC
    )


def _catches_failures(joint: Joint, factorisations: int) -> bool:
    """Whether the model has its own `except` around one of its first or last factorisations."""
    numbers = range(1, factorisations + 1)
    for number in {*numbers[:_FACTORISATIONS_TRIED], *numbers[-_FACTORISATIONS_TRIED:]}:
        guard = FailingFactorisation(joint.program.like, number)
        try:
            with joint.program.conditions(guard):
                joint.run(joint.example.clone(), first_option)
        except Exception as error:
            if error is guard.error:
                continue
        return True
    return False


def lay_out(program: Program, padded: Collection[str]) -> tuple[Joint, Sites]:
    """The masked entries of `padded` sites, and the observed ones under obs_mask, get no column."""
    latents: dict[str, Latent] = {}
    pieces: list[Tensor] = []

    def choose(spread: float, site: Site) -> Tensor:
        if site.kind is Kind.DISCRETE:
            return first_option(site)
        plain, used = elementwise(site)[0], None
        mask = plain.mask
        if isinstance(mask, Tensor) and (site.name in padded or site.name.endswith("_unobserved")):
            used = mask.expand(plain.fn.batch_shape)
        latent = latents[site.name] = Latent.of(site, sum(map(len, pieces)), used)
        pieces.append(spread * (2 * torch.rand(latent.columns.stop - latent.columns.start) - 1))
        return latent.constrain(site, pieces[-1].clone())[0]

    program.strict = Distribution._validate_args
    errors = []
    for spread in _SPREADS:
        guard = program.guard()
        try:
            with program.conditions(guard):
                sites = program.run(partial(choose, spread))
        except Exception as error:
            if not is_numerical(error):
                raise
            errors.append(error)
            latents.clear()
            pieces.clear()
        else:
            program.strict &= guard.checked_a_value
            if any(not isinstance(item, Tensor) or needs_double(item) for item in guard.narrowed):
                raise NeedsDouble
            joint = Joint(program, latents, torch.cat([torch.empty(0), *pieces]), sites)
            if program.forgiving and _catches_failures(joint, guard.factorisations):
                program.forgiving = False
                return lay_out(program, padded)
            return joint, sites
    raise errors[0]


def _is_padded(joint: Joint, site: Site) -> bool:
    """Whether a site has masked entries that nothing uses, which would never settle down."""
    latent, plain = joint.latents[site.name], elementwise(site)[0]
    mask = plain.mask
    if latent.used is not None or not isinstance(mask, Tensor) or mask.all():
        return False
    hidden = torch.zeros(joint.dim)
    hidden[latent.columns] = latent.by_column(~mask.expand(plain.fn.batch_shape))
    possible = False
    for discrete in (first_option, last_option) * 3:
        point = 4 * torch.rand(joint.dim) - 2
        moved = point + 3 * hidden * torch.randn(joint.dim)
        runs = [joint.run(each, discrete, free_form=False)[0] for each in (point, moved)]
        before, after = (total(sites, torch.zeros(())) for sites in runs)
        masks = [torch.as_tensor(elementwise(sites[site.name])[0].mask) for sites in runs]
        if not (before == after and all(map(mask.equal, masks))):
            return False
        possible |= bool(before.isfinite())
    return possible


def _choose_enumeration(joint: Joint, sites: Sites) -> None:
    """Enumerate in parallel if that gives every assignment tried the density it has alone."""
    program = joint.program
    guard = program.guard()
    with program.conditions(guard):
        for chooser in (last_option, random_option):
            other, jacobian = joint.run(joint.example.clone(), chooser)
            diagnosis.refuse_discrete_bounds(sites, other)
            total(other, jacobian)
    program.guarded = guard.needed  # the many runs below are faster without
    discrete = {name: sites[name] for name in joint.named(Kind.DISCRETE)}
    joint.discrete_bits = sum(
        element_shape(site).numel() * math.log2(len(options(site))) for site in discrete.values()
    )
    with program.conditions():
        ambiguous = [name for name, site in discrete.items() if _masked_but_used(joint, site)]
    if ambiguous:
        joint.warnings.append(
            f"The discrete sites {ambiguous[:5]} are masked, but sites that depend on them are not."
            " Here a masked element is averaged over its values with equal weights, which gives the"
            " posterior of Pyro's NUTS; TraceEnum_ELBO means something else by it. Put the sites"
            " that depend on it under the same mask."
        )
    cause = None
    try:
        with program.conditions():
            points = [joint.example, 2 * torch.rand(joint.dim) - 1]
            runs = [partial(joint.run, point, enumerating=True) for point in points]
            plan = Parallel.plan(runs[0], sites)
            plan.log_sum(runs[0])
            if all(plan.agrees(run, trial_choices(discrete)) for run in runs):
                joint.enumeration = plan
                return
    except Exception as error:  # a real bug comes back on the plain path
        cause = error
    refuse_many_assignments(joint, cause)


def refuse_many_assignments(joint: Joint, cause: Exception | None = None) -> None:
    """Raise if the discrete sites cannot be summed out one assignment at a time."""
    if joint.discrete_bits > math.log2(MAX_ASSIGNMENTS):
        raise too_many_assignments(joint.named(Kind.DISCRETE)) from cause


def _masked_but_used(joint: Joint, site: Site) -> bool:
    """Whether the density changes with the masked elements of a discrete site."""
    if (mask := torch.as_tensor(elementwise(site)[0].mask)).all():
        return False
    moved = (~mask * (len(options(site)) - 1)).expand(element_shape(site))
    for others in (first_option, last_option):
        totals = []
        for index in (0 * moved, moved):

            def choose(each: Site, index: Tensor = index, others: Chooser = others) -> Tensor:
                return pick(each, index) if each.name == site.name else others(each)

            totals.append(total(*joint.run(joint.example.clone(), choose)))
        if not diagnosis.same(*totals):
            return True
    return False


def trial_choices(discrete: Sites) -> Iterator[dict[str, Tensor]]:
    """Constant and random assignments, and enough others to tell any two elements apart."""
    sizes = {name: (len(options(site)), element_shape(site)) for name, site in discrete.items()}
    for _ in range(3):
        yield {name: torch.randint(count, shape) for name, (count, shape) in sizes.items()}
    yield {name: torch.full(shape, 0) for name, (_, shape) in sizes.items()}
    yield {name: torch.full(shape, count - 1) for name, (count, shape) in sizes.items()}
    for bit in range(max((shape.numel() - 1).bit_length() for _, shape in sizes.values())):
        yield {
            name: (torch.randint(count, ()) + _bits(shape, bit)) % count
            for name, (count, shape) in sizes.items()
        }


def _bits(shape: torch.Size, bit: int) -> Tensor:
    return (torch.arange(shape.numel()).reshape(shape) >> bit) & 1
