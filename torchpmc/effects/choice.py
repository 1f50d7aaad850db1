"""Choosing the global coordinates: few, and such that the rest are nearly normal given them."""

from __future__ import annotations

import difflib
from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.errors import PMCError
from ..core.randomness import standard_normal
from ..dynamics.gradient import Gradient
from ..targets import BaseTarget
from .graph import Graph, graph_of, hubs, without
from .scales import MIN_GOVERNED, find_scales
from .sparsity import coupled_pairs
from .split import Split
from .structure import Structure

MAX_GLOBALS = 20  # the mixture fits this many well
SHARED_BY = 1 / 5  # of the effects: a coordinate coupled to so many is a fixed effect
MAX_SHARED = 12  # fixed effects that join the globals; more stay among the effects
MAX_COLOURS = 100  # gradients for a Hessian; with more, Hamiltonian moves cost less
MAX_DENSE = 256  # coordinates whose factor is dense, at size³ / 3 operations a draw
SIDE_STEP = 1.5  # a factor of 4.5 in a scale
USUAL_RANGE = 1e3  # a log density so many times that at the origin would drown small entries

NO_HIERARCHY = "none of its parameters govern the others"
DENSE = "most of its effects are coupled to each other"
TOO_MANY_SCALES = "more than a few of its parameters govern the others"


def find_splits(
    target: BaseTarget,
    gradient: Gradient,
    named: Sequence[str | int] | None = None,
    seen: Sequence[Tensor] = (),
) -> list[Split] | str:
    """The splits worth trying, the more promising first, or why there is none.

    Unless they are `named`, the globals are the scales, with or without the few coordinates that
    many effects share. The Hessian's pattern is read around the origin and at the points `seen`.
    """
    dim, given = target.dim, None if named is None else named_columns(target, named)
    origin = torch.zeros(dim, dtype=torch.float64, device=target.device)
    points = [*_ordinary_points(gradient, origin), *(each.double() for each in seen)]
    if not points:
        return "its density is not finite around the origin of the unconstrained space"
    found = [each for point in points if (each := coupled_pairs(gradient, point)) is not None]
    if len(found) < len(points):
        return DENSE
    pairs, point = torch.cat(found, 1).unique(dim=1), points[0]
    if given is not None:
        return [Split.of(dim, pairs.new_tensor(given), pairs)]
    graph = graph_of(dim, pairs)
    options = _options(graph, find_scales(target, gradient, graph, Structure(dim, pairs), point))
    if not (few := [each for each in options if 0 < len(each) <= min(MAX_GLOBALS, dim / 2)]):
        return TOO_MANY_SCALES if any(options) else NO_HIERARCHY
    splits = [Split.of(dim, pairs.new_tensor(sorted(each)), pairs) for each in few]
    affordable = [
        split
        for split in splits
        if split.structure.num_colours <= MAX_COLOURS and len(split.structure.dense) <= MAX_DENSE
    ]
    return affordable or DENSE


def _options(graph: Graph, scales: Graph) -> list[list[int]]:
    """Among the globals, shared coordinates make the Hessian cheap and the effects more normal.

    But if they are a small group with a scale of its own, they bring its funnel with them.
    """
    rest = without(graph, scales)
    shared = hubs(rest, SHARED_BY)
    if not 0 < len(shared) <= min(MAX_SHARED, len(rest) / 3):
        return [list(scales)]
    overlaps = [(len(others.intersection(shared)), len(others)) for others in scales.values()]
    grouped = any(count >= max(MIN_GOVERNED, total / 2) for count, total in overlaps)
    options = [[*scales, *shared], list(scales)]
    return options[::-1] if grouped else options


def named_columns(target: BaseTarget, named: Sequence[str | int]) -> list[int]:
    """The coordinates of the parameters with these names, and those given by number."""
    known, found = target.columns(), set()
    for name in named:
        if isinstance(name, int) and not isinstance(name, bool) and 0 <= name < target.dim:
            found.add(name)
        elif isinstance(name, str) and name in known:
            found.update(range(target.dim)[known[name].span])
        else:
            near = difflib.get_close_matches(str(name), known, n=3, cutoff=0)
            raise PMCError(
                f"`globals` has {name!r}, which is neither a latent parameter nor a coordinate from"
                f" 0 to {target.dim - 1}." + (f" The nearest names are {near}." if near else "")
            )
    if not 0 < len(found) < target.dim:
        raise PMCError("`globals` must name some of the parameters, and leave the effects out.")
    return sorted(found)


def _ordinary_points(gradient: Gradient, origin: Tensor) -> list[Tensor]:
    """A point near the origin, and two far enough to either side to switch on other couplings.

    A short length scale, say, uncouples the values of a Gaussian process.
    """
    spreads = origin.new_tensor([0.5, 0.05, 0.005, 0.0005])[:, None]
    near = spreads * standard_normal(origin.shape, origin)
    points = torch.cat([near, near[1:2] - SIDE_STEP, near[1:2] + SIDE_STEP])
    levels = gradient(points)[0]
    usual = levels.isfinite() & (levels.abs() < USUAL_RANGE * (1 + levels[len(near) - 1].abs()))
    return [*near[usual[:-2]][:1], *points[-2:][usual[-2:]]]
