"""Naming the site at fault when a model cannot have a right answer."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from pyro.distributions import Unit
from pyro.distributions.util import scale_and_mask
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import TransformedDistribution

from ....core.densities import declared_support
from ....core.errors import PMCError
from ...calling.failures import is_numerical
from ...spaces.large_shapes import accurate
from ...spaces.supports import innermost, unwrapped
from ...spaces.validity import (
    compact,
    inside_support,
    parameter_checks,
    tensors_of,
)
from ..enumeration.sequential import last_option, random_option
from ..joint import Joint
from ..scoring.sites import (
    counts,
    elementwise,
    is_misscored,
    site_terms,
    site_total,
    site_value,
    unmasked,
)
from ..tracing.program import Kind, Site, Sites


def trace_log_prob(trace: Any, sites: Sites) -> Tensor:
    """Pyro's log joint. Masked labels, mixtures and shapes that it cannot score are left to us."""
    result = torch.zeros(())
    for name, node in trace.nodes.items():
        if node["type"] == "sample" and not site_is_subsample(node):
            ours = sites.get(name)
            if ours is not None and (is_misscored(ours) or _hides_impossible_values(ours)):
                result = result + site_total(ours)
            else:
                log_prob = node["fn"].log_prob(node["value"])  # which validates it
                if (twin := accurate(node["fn"])) is not node["fn"]:
                    log_prob = twin.log_prob(node["value"])
                result = result + scale_and_mask(log_prob, node["scale"], node["mask"]).sum()
    return result


def scores(sites: Sites) -> dict[str, Tensor]:
    """The log density of each site that has one."""
    return {name: site_total(site) for name, site in sites.items() if counts(site)}


def data_seen(joint: Joint) -> Any:
    """The values and parameters of the sites at one point, which change if any of the data do."""
    try:
        with joint.program.conditions():
            sites = joint.run(joint.example.clone(), last_option)[0]
    except Exception as error:  # starting again gives it its traceback
        return repr(error)
    return [
        [compact(part) if isinstance(part, Tensor) else part for part in parts]
        for site in sites.values()
        if counts(site) or not joint.foreign_noise
        for parts in ([site.value, site.scale, site.mask], tensors_of(site.fn))
    ]


def refuse_changes(first: dict[str, Tensor], second: dict[str, Tensor]) -> None:
    """The `scores` of two runs at one point must be alike."""
    for name in first | second:
        if name in first and name in second and same(first[name], second[name]):
            continue
        raise PMCError(
            f"Site {name!r} differs between two runs of the model at the same point, so the model"
            " has no fixed density. Draw every random number with pyro.sample (not torch.randn,"
            " NumPy, dropout or under poutine.block), keep no state between calls, and do not"
            " change the arguments in place."
        )


def refuse_discrete_bounds(first: Sites, second: Sites) -> None:
    """A point must stand for the same continuous values whatever the discrete ones are."""
    for name, site in first.items():
        if site.kind is Kind.CONTINUOUS and not same(site.value, second[name].value):
            raise PMCError(
                f"The support of site {name!r} depends on a discrete site that is summed out."
                " Sample it on a fixed support, such as Uniform(0, 1), and rescale it in a"
                " pyro.deterministic site."
            )


def refuse_bad_data(joint: Joint, points: Tensor, never_a_number: bool) -> None:
    """Raise if a fault is the same at all these points; one that varies is just a bad start."""
    with joint.program.conditions():
        runs = list(_runs(joint, points))
        for name in runs[0] if len(runs) > 1 else ():
            versions = [sites[name] for sites in runs if name in sites]
            fault = _fault(versions) if len(versions) == len(runs) and counts(versions[0]) else None
            if fault is not None:
                raise PMCError(
                    f"Site {name!r} {fault}. Mend or drop those data; for missing observations"
                    " use obs_mask= or poutine.mask."
                )
        if never_a_number:
            names = [n for sites in runs[:1] for n, score in scores(sites).items() if score.isnan()]
            culprit = f"site {names[0]!r}" if names else "a distribution that it scores by hand"
            raise PMCError(
                f"The model's log density is NaN at every point tried, starting with {culprit}."
                " Look for NaN in the data, and for a parameter or a value out of its range."
            )


def _runs(joint: Joint, points: Tensor) -> Iterator[Sites]:
    for point in points:
        try:
            yield joint.run(point.clone(), random_option, free_form=False)[0]
        except Exception as error:
            if not is_numerical(error):
                raise


def _fault(versions: list[Site]) -> str | None:
    versions = [elementwise(version)[0] for version in versions]
    site = versions[0]
    fn, mask = unmasked(site)
    family, value = type(unwrapped(fn)).__name__, site_value(site)
    fns = [unmasked(version)[0] for version in versions]
    is_data = site.kind is Kind.OBSERVED and _constant([site_value(v) for v in versions])
    if is_data and not isinstance(fn, Unit):
        bad = ~value.isfinite()
        if (where := _first(bad, mask, len(fn.event_shape))) is not None:
            return f"observes {value[bad].flatten()[0].item()}{where}"
        inside = inside_support(fn, value)
        fixed = all(map(_constant, zip(*map(_bounds, fns), strict=True)))
        if inside is not None and fixed and (where := _first(~inside, mask)) is not None:
            return f"observes a value{where} outside the support of its {family}, {fn.support}"
    for checks in zip(*map(parameter_checks, fns), strict=False):
        name, _, valid = checks[0]
        where = _first(~valid, mask)
        if where is not None and _constant([parameter for _, parameter, _ in checks]):
            return f"gives its {family} an invalid `{name}`{where}"
    terms = [site_terms(version) for version in versions]
    if len({term.shape for term in terms}) > 1:
        return None
    stacked = torch.stack(terms)
    if is_data and (where := _first((stacked == torch.inf).all(0), True)) is not None:
        return f"has an infinite density{where}, as for a value on the edge of the support"
    # Entries that are always NaN among others that never are, in a parameter, come from data.
    for parts in zip(*map(tensors_of, fns), strict=False):
        if len({part.shape for part in parts}) == 1:
            lost = ~torch.stack(parts).isfinite()
            from_data = _constant(list(lost)) and lost.any() and not lost.all()
            if from_data and (where := _first((~stacked.isfinite()).all(0), True)) is not None:
                return f"has a parameter that is NaN or infinite{where} at every point tried"
    return None


def _hides_impossible_values(site: Site) -> bool:
    fn, mask = unmasked(elementwise(site)[0])
    if mask is True or site.kind is not Kind.OBSERVED:
        return False
    inside = inside_support(fn, site_value(site))
    return inside is not None and not inside.all()


def _first(bad: Tensor, mask: Tensor | bool, event_dim: int = 0) -> str | None:
    """Words for the place of the first flag that the mask lets through; None if there is none."""
    if isinstance(mask, Tensor):
        bad = bad & mask[(..., *[None] * event_dim)]
    if not bad.any():
        return None
    return f" at index {bad.nonzero()[0].tolist()}" if bad.dim() else ""


def _bounds(fn: Any) -> list[Tensor]:
    """Everything that the support's edges may depend on."""
    inner = unwrapped(fn)
    parts = list(getattr(innermost(declared_support(inner)), "__dict__", {}).values())
    if type(inner).support is TransformedDistribution.support:
        parts += [part for transform in inner.transforms for part in vars(transform).values()]
        parts += _bounds(inner.base_dist)
    return [part for part in parts if isinstance(part, Tensor)]


def _constant(tensors: Any) -> bool:
    return all(same(tensors[0], other) for other in tensors[1:])


def same(first: Tensor, second: Tensor) -> bool:
    if first.shape != second.shape or not first.is_floating_point():
        return torch.equal(first, second)
    # Not exact, as some devices sum in no fixed order.
    return torch.allclose(first, second, 100 * torch.finfo(first.dtype).eps, 0, equal_nan=True)
