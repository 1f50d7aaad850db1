"""The log density of one site: NaN for invalid parameters, -inf for an impossible value."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from pyro.distributions import MaskedDistribution, MaskedMixture
from torch import Tensor
from torch.distributions import Categorical, Independent, MixtureSameFamily, Normal, constraints

from ....core.densities import declared_support, innermost, is_circular, log_density, unwrapped
from ....core.internals import mask_of, varies
from ...spaces.large_shapes import accurate
from ...spaces.sparse import free_log_prob
from ...spaces.validity import compact, inside_support, parameter_checks
from ..tracing.program import Kind, Site
from . import families


def unmasked(site: Site) -> tuple[Any, Tensor | bool]:
    """The site's distribution without its masks, and all its masks as one."""
    fn, mask = site.fn, True if site.mask is None else site.mask
    while isinstance(fn, MaskedDistribution):
        if mask is not False and (own := mask_of(fn)) is not True:
            mask = own if mask is True or own is False else mask & own
        fn = fn.base_dist
    return fn, mask


def elementwise(site: Site) -> tuple[Site, int]:
    """The site without wrappers, its masks as one, and how many dimensions `to_event` regrouped."""
    regrouped = 0
    while True:
        fn, mask = unmasked(site)
        if type(fn).log_prob is Independent.log_prob and families.is_stock(fn.base_dist):
            added = (..., *[None] * fn.reinterpreted_batch_ndims)
            mask = mask[added] if isinstance(mask, Tensor) else mask
            scale = site.scale[added] if isinstance(site.scale, Tensor) else site.scale
            site = replace(site, fn=fn.base_dist, mask=mask, scale=scale)
            regrouped += fn.reinterpreted_batch_ndims
        else:
            unchanged = fn is site.fn and mask is site.mask
            return site if unchanged else replace(site, fn=fn, mask=mask), regrouped


def counts(site: Site) -> bool:
    """Whether the site adds anything to the log density."""
    return elementwise(site)[0].mask is not False


def site_total(site: Site) -> Tensor:
    """The site's log density, scaled, masked and summed."""
    site = elementwise(site)[0]
    fn, mask = site.fn, site.mask
    if mask is not True or isinstance(site.scale, Tensor):
        return site_terms(site).sum()
    value, flags = _checked(site, fn)
    terms = _without_formula(site, value)
    total = families.total_log_prob(accurate(fn), value) if terms is None else terms.sum()
    for valid, otherwise in flags:
        total = total.where(valid.all(), otherwise)
    return total if site.scale == 1 else total * site.scale


def site_terms(site: Site) -> Tensor:
    """The site's log density for each element of its batch, scaled and masked."""
    site, regrouped = elementwise(site)
    if regrouped:
        return site_terms(site).sum(tuple(range(-regrouped, 0)))
    fn, mask = site.fn, site.mask
    value, flags = _checked(site, fn)
    if mask is False:
        return torch.zeros(()).expand(families.full_shape(fn, value))
    if mask is not True and value.is_floating_point():
        # A masked NaN would still spoil the gradient.
        counted = mask[(..., *[None] * len(fn.event_shape))]
        value = value.where(counted | ~value.isnan(), 0.5)
    if (terms := _without_formula(site, value)) is None:
        terms = families.log_prob(accurate(fn), value)
    shape = families.full_shape(fn, value)
    as_returned = terms.shape != shape and not families.is_stock(fn)
    for valid, otherwise in flags:
        terms = terms.where(valid.all() if as_returned else valid, otherwise)
    if isinstance(site.scale, Tensor) or site.scale != 1:
        terms = terms * site.scale
    if mask is not True:
        terms = terms.where(mask, 0)
    return (
        terms if as_returned else torch.broadcast_tensors(terms, torch.empty(()).expand(shape))[0]
    )


def is_misscored(site: Site) -> bool:
    """Whether the distribution's own `log_prob` may be finite, or NaN, where it cannot draw."""
    inner = unwrapped(site.fn)
    if isinstance(inner, MixtureSameFamily):
        support = innermost(declared_support(inner.component_distribution))
        if any(isinstance(end, Tensor) for end in vars(support).values()):
            return True
        transformed = hasattr(unwrapped(inner.component_distribution), "transforms")
        if transformed and support is constraints.real:
            return True
    return isinstance(inner, MaskedMixture) or (site.kind is Kind.CONTINUOUS and is_circular(inner))


def _without_formula(site: Site, value: Tensor) -> Tensor | None:
    """The terms of a site that `families` is not to score."""
    if site.free is not None:
        return free_log_prob(site.fn, site.free)
    if is_misscored(site):
        return log_density(accurate(site.fn), value, one_turn=site.kind is Kind.CONTINUOUS)
    return accurate(site.fn).log_prob(value) if site.plain else None


def site_value(site: Site) -> Tensor:
    """The value as a tensor; an observation may have been a plain number."""
    return site.value if isinstance(site.value, Tensor) else torch.as_tensor(site.value)


def _checked(site: Site, fn: Any) -> tuple[Tensor, list[tuple[Tensor, float]]]:
    """A value that is safe to score, and flags with the density to give where they fail."""
    value, flags = site_value(site), []
    declared = site.kind is not Kind.CONTINUOUS
    inside = inside_support(fn, value, declared=declared) if site.free is None else None
    if inside is not None and _may_fail(inside):
        flags.append((compact(inside), -math.inf))
        if site.kind is Kind.OBSERVED and value.is_floating_point() and not fn.event_shape:
            flags.append((~value.isnan(), math.nan))
        if isinstance(unwrapped(fn), Categorical):  # its table look-up would raise
            value = value.where(inside[(..., *[None] * len(fn.event_shape))], 0)
    if type(fn).log_prob is not Normal.log_prob:  # which takes the logarithm of its scale anyway
        flags += [(valid, math.nan) for _, _, valid in parameter_checks(fn)]
    return value, [flag for flag in flags if _may_fail(flag[0])]


def _may_fail(valid: Tensor) -> bool:
    return varies(valid) or not valid.all()
