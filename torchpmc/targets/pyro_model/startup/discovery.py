"""The first runs of a model, which find its sites and how to sum the discrete ones out."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from ....core.errors import PMCError
from ...calling.failures import is_numerical
from ...calling.guards import Guard
from ..enumeration.parallel import Parallel
from ..enumeration.sequential import (
    MAX_ASSIGNMENTS,
    element_shape,
    first_option,
    last_option,
    options,
    random_option,
    too_many_assignments,
    total,
)
from ..joint import Joint
from ..scoring.layout import Latent
from ..scoring.sites import unmasked
from ..tracing.program import Kind, Program, Site, Sites
from . import diagnosis

_SPREADS = (1.0, 0.1, 2.0, 10.0) * 16  # of the trial points, until the model runs to its end


def discover(program: Program) -> Joint:
    """The model's joint density, on the plain path for particles. Draws random numbers."""
    joint, sites = lay_out(program, ())
    with program.conditions():
        first = diagnosis.scores(sites)
        for _ in range(2):
            again, _jacobian = joint.run(joint.example.clone(), first_option)
            diagnosis.refuse_changes(first, diagnosis.scores(again))
        padded = [name for name in joint.latents if _is_padded(joint, sites[name])]
    if padded:
        joint, sites = lay_out(program, padded)
    if joint.dim == 0:
        raise PMCError(
            "The model has no continuous latent site, so there is nothing to sample. Call"
            " pyro.sample without obs= for each parameter; pyro.param is held fixed."
        )
    if joint.named(Kind.DISCRETE):
        _choose_enumeration(joint, sites)
    return joint


def lay_out(program: Program, padded: Collection[str]) -> tuple[Joint, Sites]:
    """The masked entries of `padded` sites, and the observed ones under obs_mask, get no column."""
    latents: dict[str, Latent] = {}
    pieces: list[Tensor] = []

    def choose(spread: float, site: Site) -> Tensor:
        if site.kind is Kind.DISCRETE:
            return first_option(site)
        mask, used = unmasked(site)[1], None
        if isinstance(mask, Tensor) and (site.name in padded or site.name.endswith("_unobserved")):
            used = mask.expand(site.fn.batch_shape)
        latent = latents[site.name] = Latent.of(site, sum(map(len, pieces)), used)
        pieces.append(spread * (2 * torch.rand(latent.columns.stop - latent.columns.start) - 1))
        return latent.constrain(site, pieces[-1].clone())[0]

    program.strict = Distribution._validate_args
    errors = []
    for spread in _SPREADS:
        guard = Guard(program.like, checks=program.checks)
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
            return Joint(program, latents, torch.cat([torch.empty(0), *pieces]), sites), sites
    raise errors[0]


def _is_padded(joint: Joint, site: Site) -> bool:
    """Whether a site has masked entries that nothing uses, which would never settle down."""
    latent, mask = joint.latents[site.name], unmasked(site)[1]
    if latent.used is not None or not isinstance(mask, Tensor) or mask.all():
        return False
    hidden = torch.zeros(joint.dim)
    hidden[latent.columns] = latent.by_column(~mask.expand(site.fn.batch_shape))
    for discrete in (first_option, last_option) * 3:
        point = 4 * torch.rand(joint.dim) - 2
        moved = point + 3 * hidden * torch.randn(joint.dim)
        runs = [joint.run(each, discrete)[0] for each in (point, moved)]
        before, after = (total(sites, torch.zeros(())) for sites in runs)
        masks = [torch.as_tensor(unmasked(sites[site.name])[1]) for sites in runs]
        if not (before.isfinite() and before == after and all(map(mask.equal, masks))):
            return False
    return True


def _choose_enumeration(joint: Joint, sites: Sites) -> None:
    """Enumerate in parallel if that gives every assignment tried the density it has alone."""
    program = joint.program
    guard = Guard(program.like, checks=program.checks)
    with program.conditions(guard):
        for chooser in (last_option, random_option):
            other, jacobian = joint.run(joint.example.clone(), chooser)
            diagnosis.refuse_discrete_bounds(sites, other)
            total(other, jacobian)
    program.guarded = guard.needed  # the many runs below are faster without
    discrete = {name: sites[name] for name in joint.named(Kind.DISCRETE)}
    cause = None
    try:
        with program.conditions():
            points = joint.example, 2 * torch.rand(joint.dim) - 1
            runs = [partial(joint.run, point, enumerating=True) for point in points]
            plan = Parallel.plan(runs[0], sites)
            plan.log_sum(runs[0])
            if all(plan.agrees(run, _trial_choices(discrete)) for run in runs):
                joint.enumeration = plan
                return
    except Exception as error:  # a real bug comes back on the plain path
        cause = error
    bits = sum(element_shape(s).numel() * math.log2(len(options(s))) for s in discrete.values())
    if bits > math.log2(MAX_ASSIGNMENTS):
        raise too_many_assignments(list(discrete)) from cause


def _trial_choices(discrete: Sites) -> Iterator[dict[str, Tensor]]:
    """Constant and random assignments, and enough others to tell any two elements apart."""
    sizes = {name: (len(options(site)), element_shape(site)) for name, site in discrete.items()}
    yield {name: torch.full(shape, 0) for name, (_, shape) in sizes.items()}
    yield {name: torch.full(shape, count - 1) for name, (count, shape) in sizes.items()}
    for _ in range(3):
        yield {name: torch.randint(count, shape) for name, (count, shape) in sizes.items()}
    for bit in range(max((shape.numel() - 1).bit_length() for _, shape in sizes.values())):
        yield {
            name: (torch.randint(count, ()) + _bits(shape, bit)) % count
            for name, (count, shape) in sizes.items()
        }


def _bits(shape: torch.Size, bit: int) -> Tensor:
    return (torch.arange(shape.numel()).reshape(shape) >> bit) & 1
