"""The first runs of a model, which find its sites and how to sum the discrete ones out."""

from __future__ import annotations

import itertools
from collections.abc import Collection
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ....core.errors import PMCError
from ....core.internals import validates
from ....core.randomness import seeded
from ...calling.failures import is_numerical
from ...calling.guards import needs_double
from ...spaces.supports import centre
from ..enumeration.sequential import (
    first_option,
    last_option,
    total,
)
from ..joint import Joint
from ..scoring.layout import Latent
from ..scoring.sites import elementwise, site_value
from ..tracing.program import Kind, Program, Site, Sites
from . import diagnosis
from .discrete import choose_enumeration
from .excepts import catches_failures

_SPREADS = (1.0, 0.1, 2.0, 10.0) * 16  # of the trial points, until the model runs to its end


def discover(program: Program) -> Joint:
    """The model's joint density, on the plain path for particles. Draws random numbers."""
    joint, sites, needed_guard = lay_out(program, ())
    guard = program.guard()
    with program.conditions(guard):
        if program.weights.written:  # a lazy distribution reads them when it is scored
            sites = joint.run(joint.example.clone(), first_option, free_form=False)[0]
        first = diagnosis.scores(sites)
    # Runs at the same point take the same steps, and are quicker without a guard.
    program.guarded = needed_guard or guard.needed
    with program.conditions():
        runs = [sites]
        for seed in (1, 1):
            with seeded(seed, device=program.like.device):
                runs.append(joint.run(joint.example.clone(), first_option, free_form=False)[0])
            diagnosis.refuse_changes(first, diagnosis.scores(runs[-1]))
    program.guarded = True
    with program.conditions():
        padded = [name for name in joint.latents if _is_padded(joint, sites[name])]
        centred = _centred_on_latents(joint, sites)
    if padded or centred:
        joint, sites, _ = lay_out(program, padded, centred)
    joint.noisy, joint.foreign_noise = _differ(*runs[:2]), _differ(*runs[1:])
    if joint.dim == 0:
        raise PMCError(
            "The model has no continuous latent site, so there is nothing to sample. Call"
            " pyro.sample without obs= for each parameter; pyro.param is held fixed."
        )
    if joint.named(Kind.DISCRETE):
        choose_enumeration(joint, sites)
    return joint


class NeedsDouble(Exception):
    """The model asks for float64, or has data that float32 would blur."""


def _differ(first: Sites, second: Sites) -> bool:
    return not all(
        name in second and diagnosis.same(site_value(site), site_value(second[name]))
        for name, site in first.items()
        if site.kind is Kind.DETERMINISTIC
    )


def lay_out(
    program: Program, padded: Collection[str], centred: Collection[str] = ()
) -> tuple[Joint, Sites, bool]:
    """The masked entries of `padded` sites, and the observed ones under obs_mask, get no column.

    The last result says whether the run needed its guard.
    """
    latents: dict[str, Latent] = {}
    pieces: list[Tensor] = []

    def choose(spread: float, site: Site) -> Tensor:
        if site.kind is Kind.DISCRETE:
            return first_option(site)
        plain, used = elementwise(site)[0], None
        mask = plain.mask
        if isinstance(mask, Tensor) and (site.name in padded or site.name.endswith("_unobserved")):
            used = mask.expand(plain.fn.batch_shape)
        latent = Latent.of(site, sum(map(len, pieces)), used)
        latent = latents[site.name] = replace(latent, follows_centre=site.name in centred)
        pieces.append(spread * (2 * torch.rand(latent.columns.stop - latent.columns.start) - 1))
        return latent.constrain(site, pieces[-1].clone())[0]

    program.strict = validates()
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
            if not program.weights.settled:  # a second run shows which of its writes recur
                return lay_out(program, padded, centred)
            program.strict &= guard.checked_a_value
            if any(not isinstance(item, Tensor) or needs_double(item) for item in guard.narrowed):
                raise NeedsDouble
            joint = Joint(program, latents, torch.cat([torch.empty(0), *pieces]), sites)
            if program.forgiving and catches_failures(joint, guard.factorisations):
                program.forgiving = False
                return lay_out(program, padded, centred)
            return joint, sites, guard.needed
    raise errors[0]


def _centred_on_latents(joint: Joint, sites: Sites) -> list[str]:
    """The angles whose priors move with other continuous sites, and so across any fixed seam."""
    # After a discrete site the centre may depend on it, which a site's coordinates must not.
    early = itertools.takewhile(lambda site: site.kind is not Kind.DISCRETE, sites.values())
    centres = {site.name: centre(site.fn) for site in early if site.kind is Kind.CONTINUOUS}
    angles = {name: angle for name, angle in centres.items() if angle is not None}
    if not angles:
        return []
    try:
        other = joint.run(joint.example + 0.1 * torch.rand(joint.dim), first_option)[0]
    except Exception as error:
        if not is_numerical(error):
            raise
        return []
    moved = {name: centre(other[name].fn) for name in angles}
    return [name for name, now in moved.items() if now is not None and not now.equal(angles[name])]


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
