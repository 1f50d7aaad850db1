"""Choosing how to sum a model's discrete sites out."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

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
from ..scoring.sites import elementwise
from ..tracing.program import Chooser, Kind, Site, Sites
from . import diagnosis


def choose_enumeration(joint: Joint, sites: Sites) -> None:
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
