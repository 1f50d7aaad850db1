"""Recognising a model's scales: the coordinates that govern the curvature of others."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from ..core.randomness import standard_normal
from ..dynamics.gradient import Gradient
from ..targets import BaseTarget
from .graph import Graph

MAX_SCALE_SITE = 10  # a site with more entries is a group of effects
MIN_GOVERNED = 3  # effects that a scale must govern to count as one
NUM_SUSPECTS = 16  # tried as scales, by each of four signs
REACH = 6.0  # conditional sds, and at most units: a prior variance then outweighs any data
STEP = 1e-4  # of the finite differences
MAX_PROBED = 256  # coordinates whose curvatures are all measured; beyond, most are estimated


def neighbours(pairs: Tensor, node: int) -> Tensor:
    return pairs.flip(0)[pairs == node]


def find_scales(target: BaseTarget, gradient: Gradient, pairs: Tensor, point: Tensor) -> Graph:
    """Each scale, with the coordinates that it governs.

    A small constrained site is taken to govern all its neighbours. Other coordinates are tested.
    """
    dim, degrees = len(point), pairs.flatten().bincount(minlength=len(point))
    sites = [(range(span.start, span.stop), narrow) for span, narrow in target.columns().values()]
    small = [
        node for nodes, narrow in sites if narrow and len(nodes) <= MAX_SCALE_SITE for node in nodes
    ]
    groups = {node for nodes, _ in sites if MAX_SCALE_SITE < len(nodes) < dim for node in nodes}
    by_size = sorted((nodes for nodes, _ in sites if len(nodes) <= MAX_SCALE_SITE), key=len)
    few = [node for nodes in by_size for node in nodes][:NUM_SUSPECTS] + small[:NUM_SUSPECTS]
    tested = _tested(gradient, degrees, point, few)
    beside = {node: set(neighbours(pairs, node).tolist()) for node in {*tested, *small}}
    tested = {node: others & beside[node] for node, others in tested.items()}
    # Where all govern each other, as in a mixture of densities, none is a scale.
    bosses = {node for node, others in tested.items() if len(others) >= MIN_GOVERNED}
    governed = {
        node: others
        for node, others in tested.items()
        if node not in groups and 2 * len(others & bosses) <= len(others & tested.keys())
    }
    governed |= {node: beside[node] for node in small}
    scales: Graph = {}
    for node in sorted(governed, key=lambda node: -len(governed[node])):
        others, degree = governed[node] - scales.keys(), len(beside[node])
        # An entry of a nonlinear group governs the others, but has no more neighbours than they do.
        alike = others.intersection(small) if node in small else others
        peers = int((degrees[list(alike)] == degree).sum())
        if len(others) >= MIN_GOVERNED and (2 * peers <= len(others) or 2 * degree > dim):
            scales[node] = tested.get(node) or others
    loose = [node for node in dict.fromkeys(few) if degrees[node] < MIN_GOVERNED]
    scales |= _jumps(target, gradient, point, loose) if loose else {}
    return {node: others - scales.keys() for node, others in scales.items()}


def _jumps(target: BaseTarget, gradient: Gradient, point: Tensor, loose: list[int]) -> Graph:
    """Coordinates such as a change point, which no derivative couples but a long move does."""
    prior = target.draw_prior(2)
    places = point[loose, None] + point.new_tensor([-1.0, 1.0])
    if prior is not None:
        places = torch.cat([places, prior[:, loose].T.to(point).nan_to_num(0.0, 0.0, 0.0)], 1)
    axes = one_hot(torch.tensor(loose, device=point.device), len(point)).bool()[:, None]
    probes = torch.where(axes, places[..., None], point)
    levels, slopes = gradient(torch.cat([point[None], probes.flatten(0, 1)]))
    changed = ~slopes[1:].isclose(slopes[0], STEP) & levels[1:, None].isfinite()
    reacting = changed.view(probes.shape).any(1) & ~axes[:, 0]
    found = {
        node: set(row.nonzero()[:, 0].tolist()) for node, row in zip(loose, reacting, strict=True)
    }
    return {node: others for node, others in found.items() if len(others) >= MIN_GOVERNED}


def _curvatures(gradient: Gradient, points: Tensor, moves: Tensor) -> Tensor:
    """The Hessian's diagonal at each point: exact along axes, Hutchinson's along random signs."""
    probes = points[:, None] + STEP * pad(moves, (0, 0, 1, 0))
    slopes = gradient(probes.flatten(0, 1))[1].view(probes.shape)
    sums = ((slopes[:, :1] - slopes[:, 1:]) * moves).sum(1) / STEP
    return (sums / moves.square().sum(0).clamp_min(1)).abs().clamp_min(1e-8)


def _tested(gradient: Gradient, degrees: Tensor, point: Tensor, small: list[int]) -> Graph:
    """For each suspect, the coordinates whose row of the Hessian it changes much.

    The test is at the origin, where the effects equal their prior mean. There a scale of effects
    feels no data, so a few conditional sds are a long move, which changes their curvature tenfold,
    while a location cannot move far. A scale of the noise changes most rows at every unit move.
    """
    dim, origin = len(point), torch.zeros_like(point)
    busiest = degrees.topk(dim if dim <= MAX_PROBED else MAX_PROBED // 4).indices
    probed = torch.cat([busiest, busiest.new_tensor(small)]).unique()
    moves = one_hot(probed, dim).to(point)
    if len(probed) < dim:
        signs = standard_normal((NUM_SUSPECTS, dim), point).sign()
        moves = torch.cat([moves, signs.index_fill(1, probed, 0)])
    curvatures = _curvatures(gradient, torch.stack([origin, point]), moves)
    change = (curvatures[1] / curvatures[0]).log().abs()[probed]
    count = min(dim, NUM_SUSPECTS)
    changing, busy = change.topk(count).indices, (degrees[probed] + change.tanh()).topk(count)[1]
    suspects = torch.cat([probed[changing], probed[busy], busy.new_tensor(small)]).unique()
    reach = REACH / curvatures[0, suspects].sqrt().clamp_min(1.0)
    shifts = torch.stack([reach, -reach, torch.ones_like(reach), -torch.ones_like(reach)], 1)
    bases = shifts[..., None] * one_hot(suspects, dim)[:, None]
    bases = torch.cat([origin[None], bases.flatten(0, 1)])
    # Two products with random vectors give each row's norm well enough for factors of ten.
    directions = STEP * standard_normal((2, dim), point).sign() / curvatures.amax(0).sqrt()
    probes = bases[:, None] + pad(directions, (0, 0, 1, 0))
    levels, slopes = gradient(probes.flatten(0, 1))
    slopes = slopes.view(probes.shape)
    norms = (slopes[:, 1:] - slopes[:, :1]).norm(dim=1).log()
    ratios = (norms[1:] - norms[0]).abs().exp().nan_to_num(1.0, 1.0)
    ratios = ratios.where(levels.view(-1, 3)[1:, :1].isfinite(), 1.0).view(len(suspects), 4, dim)
    largest, everywhere = ratios[:, :2].amax(1), ratios[:, 2:].amin(1) > 1.5
    # The rows of effects that are only crossed with a scale's own change by the square root.
    own = largest.topk(min(dim, MIN_GOVERNED)).values[:, -1:] ** 0.75
    near = largest > own.clamp_min(10)
    wide = everywhere.sum(1, keepdim=True) > dim / 2
    # Under a log link, every location does that too.
    changed = near | (everywhere & wide & (wide.sum() <= NUM_SUSPECTS / 2))
    return {
        node: set(row.nonzero()[:, 0].tolist())
        for node, row in zip(suspects.tolist(), changed, strict=True)
    }
