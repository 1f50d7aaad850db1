"""Choosing the global coordinates: few, and such that the rest are nearly normal given them."""

from __future__ import annotations

import difflib
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.errors import PMCError
from ..core.randomness import standard_normal
from ..dynamics.gradient import Gradient
from ..targets import BaseTarget
from .graph import Graph, graph_of, hubs, without
from .sparsity import coupled_pairs
from .structure import Structure

MAX_GLOBALS = 20  # the mixture fits this many well
SHARED_BY = 1 / 5  # of the effects: a coordinate coupled to so many is a fixed effect
MAX_SHARED = 12  # fixed effects that join the globals; more stay among the effects
MAX_COLOURS = 100  # gradients for a Hessian; with more, Hamiltonian moves cost less
MAX_DENSE = 256  # coordinates whose factor is dense, at size³ / 3 operations a draw
MAX_SCALE_SITE = 10  # a constrained site with more entries is a group of effects
MIN_GOVERNED = 3  # effects that a scale must govern to count as one
NUM_SUSPECTS = 16  # tried as scales, by each of two signs
REACH = 6.0  # conditional sds, and at most units: a prior variance then outweighs any data
SIDE_STEP = 1.5  # a factor of 4.5 in a scale
USUAL_RANGE = 1e3  # a log density so many times that at the origin would drown small entries
STEP = 1e-4  # of the finite differences


class Split(NamedTuple):
    """The global coordinates, the others, and the pattern of the Hessian among those."""

    columns: Tensor
    effects: Tensor
    structure: Structure

    @classmethod
    def of(cls, dim: int, columns: Tensor, pairs: Tensor) -> Split:
        """`pairs` count among all `dim` coordinates."""
        is_effect = torch.ones(dim, dtype=torch.bool, device=columns.device)
        is_effect[columns] = False
        among = (is_effect.cumsum(0) - 1)[pairs[:, is_effect[pairs].all(0)]]
        return cls(columns, is_effect.nonzero()[:, 0], Structure(dim - len(columns), among))

    @property
    def pairs(self) -> Tensor:
        return self.effects[self.structure.pairs]

    def holds_at(self, gradient: Gradient, point: Tensor) -> bool:
        """Whether the Hessian at `point` couples no further effects."""
        if (pairs := coupled_pairs(gradient, point.double())) is None:
            return False
        new, known = pairs[:, ~torch.isin(pairs, self.columns).any(0)], self.pairs
        return bool(
            torch.isin(new[0] * len(point) + new[1], known[0] * len(point) + known[1]).all()
        )


def find_split(
    target: BaseTarget,
    gradient: Gradient,
    named: Sequence[str | int] | None = None,
    seen: Sequence[Tensor] = (),
) -> Split | str:
    """The split, or why there is none.

    Unless they are `named`, the globals are the scales, and then the few coordinates that are
    coupled to most others, if that leaves the Hessian sparse. Its pattern is read near the origin
    and at the points `seen`.
    """
    dim, given = target.dim, None if named is None else named_columns(target, named)
    origin = torch.zeros(dim, dtype=torch.float64, device=target.device)
    points = [*_ordinary_points(gradient, origin), *(each.double() for each in seen)]
    if not points:
        return "its density is not finite around the origin of the unconstrained space"
    found = [each for point in points if (each := coupled_pairs(gradient, point)) is not None]
    if len(found) < len(points):
        return "nearly all of its many coordinates are coupled"
    pairs, point = torch.cat(found, 1).unique(dim=1), points[0]
    if given is None:
        graph = graph_of(dim, pairs)
        given = _scales(target, gradient, graph, Structure(dim, pairs), point)
        rest = without(graph, given)
        shared = hubs(rest, SHARED_BY)
        if len(shared) <= min(MAX_SHARED, MAX_GLOBALS - len(given), len(rest) / 3):
            given += shared
        if not 0 < len(given) <= min(MAX_GLOBALS, dim / 2):
            return f"{'more than a few' if given else 'none'} of its parameters govern the others"
    split = Split.of(dim, torch.tensor(sorted(given), device=target.device), pairs)
    size = len(split.structure.dense)
    if named is None and (split.structure.num_colours > MAX_COLOURS or size > MAX_DENSE):
        return f"{size:,} of its effects are all coupled"
    return split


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


def _scales(
    target: BaseTarget, gradient: Gradient, graph: Graph, structure: Structure, point: Tensor
) -> list[int]:
    """Coordinates that govern the curvature of several others, most influential first.

    A small constrained site is taken to govern all its neighbours. Other coordinates are tested.
    """
    governed = _tested(gradient, graph, structure, point)
    for span, constrained in target.columns().values():
        nodes = range(span.start, span.stop)
        if len(nodes) > MAX_SCALE_SITE and len(target.columns()) > 1:
            governed = {node: others for node, others in governed.items() if node not in nodes}
        elif constrained and len(nodes) <= MAX_SCALE_SITE:
            governed |= {node: graph[node] for node in nodes}
    scales: list[int] = []
    for node in sorted(governed, key=lambda node: -len(governed[node])):
        others, degree = governed[node] - set(scales), len(graph[node])
        # An entry of a nonlinear group governs the others, but has no more neighbours than they do.
        peers = sum(len(graph[other]) == degree for other in others)
        if len(others) >= MIN_GOVERNED and (2 * peers <= len(others) or 2 * degree > len(graph)):
            scales.append(node)
    return scales


def _tested(gradient: Gradient, graph: Graph, structure: Structure, point: Tensor) -> Graph:
    """For each suspect, the coordinates whose row of the Hessian it changes much.

    The test is at the origin, where the effects equal their prior mean. There a scale of effects
    feels no data, so a few conditional sds are a long move, which changes their curvature tenfold,
    while a location cannot move far. A scale of the noise changes most rows at every unit move.
    """
    dim, origin = len(point), torch.zeros_like(point)
    moves = STEP * torch.nn.functional.one_hot(structure.colours).T.to(point)
    probes = torch.stack([origin, point])[:, None] + torch.nn.functional.pad(moves, (0, 0, 1, 0))
    slopes = gradient(probes.flatten(0, 1))[1].view(probes.shape)
    curvatures = structure.diagonal((slopes[:, :1] - slopes[:, 1:]) / STEP).abs().clamp_min(1e-8)
    change = (curvatures[1] / curvatures[0]).log().abs()
    degrees = point.new_tensor([len(graph[node]) for node in range(dim)])
    count = min(dim, NUM_SUSPECTS)
    suspects = torch.cat([change.topk(count)[1], (degrees + change.tanh()).topk(count)[1]]).unique()
    reach = REACH / curvatures[0, suspects].sqrt().clamp_min(1.0)
    shifts = torch.stack([reach, -reach, torch.ones_like(reach), -torch.ones_like(reach)], 1)
    bases = shifts[..., None] * torch.nn.functional.one_hot(suspects, dim)[:, None]
    bases = torch.cat([origin[None], bases.flatten(0, 1)])
    # Two products with random vectors give each row's norm well enough for factors of ten.
    directions = STEP * standard_normal((2, dim), point).sign() / curvatures.amax(0).sqrt()
    probes = bases[:, None] + torch.nn.functional.pad(directions, (0, 0, 1, 0))
    levels, slopes = gradient(probes.flatten(0, 1))
    slopes = slopes.view(probes.shape)
    norms = (slopes[:, 1:] - slopes[:, :1]).norm(dim=1).log()
    ratios = (norms[1:] - norms[0]).abs().exp().nan_to_num(1.0, 1.0)
    ratios = ratios.where(levels.view(-1, 3)[1:, :1].isfinite(), 1.0).view(len(suspects), 4, dim)
    near, everywhere = ratios[:, :2].amax(1) > 10, ratios[:, 2:].amin(1) > 1.5
    wide = everywhere.sum(1, keepdim=True) > dim / 2
    # Under a log link, every location does that too.
    changed = near | (everywhere & wide & (wide.sum() <= NUM_SUSPECTS / 2))
    return {
        node: set(row.nonzero()[:, 0].tolist()) & graph[node]
        for node, row in zip(suspects.tolist(), changed, strict=True)
    }
