"""Recognising a model's scales: the coordinates that govern the curvature of others."""

from __future__ import annotations

import torch
from torch import Tensor

from ..core.randomness import standard_normal
from ..dynamics.gradient import Gradient
from ..targets import BaseTarget
from .graph import Graph
from .structure import Structure

MAX_SCALE_SITE = 10  # a site with more entries is a group of effects
MIN_GOVERNED = 3  # effects that a scale must govern to count as one
NUM_SUSPECTS = 16  # tried as scales, by each of three signs
REACH = 6.0  # conditional sds, and at most units: a prior variance then outweighs any data
STEP = 1e-4  # of the finite differences


def find_scales(
    target: BaseTarget, gradient: Gradient, graph: Graph, structure: Structure, point: Tensor
) -> Graph:
    """Each scale, with the coordinates that it governs.

    A small constrained site is taken to govern all its neighbours. Other coordinates are tested.
    """
    sites = [(range(span.start, span.stop), narrow) for span, narrow in target.columns().values()]
    small = [
        node for nodes, narrow in sites if narrow and len(nodes) <= MAX_SCALE_SITE for node in nodes
    ]
    groups = {
        node for nodes, _ in sites if MAX_SCALE_SITE < len(nodes) < len(graph) for node in nodes
    }
    by_size = sorted((nodes for nodes, _ in sites if len(nodes) <= MAX_SCALE_SITE), key=len)
    few = [node for nodes in by_size for node in nodes][:NUM_SUSPECTS]
    tested = _tested(gradient, graph, structure, point, few + small[:NUM_SUSPECTS])
    governed = {node: others for node, others in tested.items() if node not in groups}
    governed |= {node: graph[node] for node in small}
    scales: Graph = {}
    for node in sorted(governed, key=lambda node: -len(governed[node])):
        others, degree = governed[node] - scales.keys(), len(graph[node])
        # An entry of a nonlinear group governs the others, but has no more neighbours than they do.
        peers = sum(len(graph[other]) == degree for other in others)
        if len(others) >= MIN_GOVERNED and (2 * peers <= len(others) or 2 * degree > len(graph)):
            scales[node] = tested.get(node) or others
    return {node: others - scales.keys() for node, others in scales.items()}


def _tested(
    gradient: Gradient, graph: Graph, structure: Structure, point: Tensor, small: list[int]
) -> Graph:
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
    changing, busy = change.topk(count).indices, (degrees + change.tanh()).topk(count).indices
    suspects = torch.cat([changing, busy, busy.new_tensor(small)]).unique()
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
    largest, everywhere = ratios[:, :2].amax(1), ratios[:, 2:].amin(1) > 1.5
    # The rows of effects that are only crossed with a scale's own change by the square root.
    own = largest.topk(min(dim, MIN_GOVERNED)).values[:, -1:] ** 0.75
    near = largest > own.clamp_min(10)
    wide = everywhere.sum(1, keepdim=True) > dim / 2
    # Under a log link, every location does that too.
    changed = near | (everywhere & wide & (wide.sum() <= NUM_SUSPECTS / 2))
    return {
        node: set(row.nonzero()[:, 0].tolist()) & graph[node]
        for node, row in zip(suspects.tolist(), changed, strict=True)
    }
