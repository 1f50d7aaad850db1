"""The log density of one site: NaN for invalid parameters, -inf for an impossible value."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from pyro.distributions import MaskedDistribution
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions import Categorical, Independent, Normal

from ...spaces.supports import unwrapped
from ...spaces.validity import compact, inside_support, parameter_checks
from ..batching.tape import varies
from ..tracing.program import Kind, Site
from . import families


def unmasked(site: Site) -> tuple[Any, Tensor | bool]:
    """The site's distribution without its masks, and all its masks as one."""
    fn, mask = site.fn, True if site.mask is None else site.mask
    while isinstance(fn, MaskedDistribution):
        if mask is not False and fn._mask is not True:
            mask = fn._mask if mask is True or fn._mask is False else mask & fn._mask
        fn = fn.base_dist
    return fn, mask


def elementwise(site: Site) -> tuple[Site, int]:
    """The site without wrappers, its masks as one, and how many dimensions `to_event` regrouped."""
    regrouped = 0
    while True:
        fn, mask = unmasked(site)
        if type(fn).log_prob is Independent.log_prob:
            added = (..., *[None] * fn.reinterpreted_batch_ndims)
            mask, scale = (p[added] if isinstance(p, Tensor) else p for p in (mask, site.scale))
            site = replace(site, fn=fn.base_dist, mask=mask, scale=scale)
            regrouped += fn.reinterpreted_batch_ndims
        elif type(fn) is ExpandedDistribution and site.value is not None:
            value = site_value(site)
            value = value.expand(families.full_shape(fn, value) + fn.event_shape)
            site = replace(site, fn=fn.base_dist, mask=mask, value=value)
        else:
            return replace(site, fn=fn, mask=mask), regrouped


def counts(site: Site) -> bool:
    """Whether the site adds anything to the log density."""
    return unmasked(site)[1] is not False


def site_total(site: Site) -> Tensor:
    """The site's log density, scaled, masked and summed."""
    site = elementwise(site)[0]
    fn, mask = site.fn, site.mask
    if mask is not True or isinstance(site.scale, Tensor):
        return site_terms(site).sum()
    value, flags = _checked(site, fn)
    total = families.total_log_prob(fn, value)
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
    terms = families.log_prob(fn, value)
    for valid, otherwise in flags:
        terms = terms.where(valid, otherwise)
    if isinstance(site.scale, Tensor) or site.scale != 1:
        terms = terms * site.scale
    if mask is not True:
        terms = terms.where(mask, 0)
    return torch.broadcast_tensors(terms, torch.empty(()).expand(families.full_shape(fn, value)))[0]


def site_value(site: Site) -> Tensor:
    """The value as a tensor; an observation may have been a plain number."""
    return site.value if isinstance(site.value, Tensor) else torch.as_tensor(site.value)


def _checked(site: Site, fn: Any) -> tuple[Tensor, list[tuple[Tensor, float]]]:
    """A value that is safe to score, and flags with the density to give where they fail."""
    value, flags = site_value(site), []
    inside = inside_support(fn, value, declared=site.kind is not Kind.CONTINUOUS)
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
