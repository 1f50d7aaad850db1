"""The graph of a sparse symmetric matrix: its hubs, its colouring and an elimination order."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

Graph = dict[int, set[int]]
Level = dict[int, list[int]]  # nodes that are eliminated together, each with its neighbours then

MIN_HUB_DEGREE = 4  # fewer neighbours may be the node's own group
MAX_SPARSE_DEGREE = 24  # above this, dense algebra is faster than indexing,
SPARSE_SHARE = 1 / 8  # unless it is less than this share of the nodes that are left


def graph_of(size: int, pairs: Tensor) -> Graph:
    graph: Graph = {node: set() for node in range(size)}
    for first, second in pairs.T.tolist():
        graph[first].add(second)
        graph[second].add(first)
    return graph


def without(graph: Graph, removed: Collection[int]) -> Graph:
    gone = set(removed)
    return {node: others - gone for node, others in graph.items() if node not in gone}


def by_degree(graph: Graph) -> list[int]:
    return sorted(graph, key=lambda node: -len(graph[node]))


def hubs(graph: Graph, share: float) -> list[int]:
    """Nodes coupled to this share of all, and to several, even without the hubs before them."""
    found: set[int] = set()
    least = max(share * len(graph), MIN_HUB_DEGREE)
    for node in by_degree(graph):
        if len(graph[node]) >= least and len(graph[node] - found) >= least:
            found.add(node)
    return sorted(found)


def colouring(graph: Graph) -> dict[int, int]:
    """Colours such that the matrix times each colour's indicator shows all of its entries.

    The dict runs from high degrees to low. Each node is the only one of its colour beside any
    later neighbour, so their entry is read in the later one's row (Powell and Toint 1979).
    """
    colours: dict[int, int] = {}
    earlier = dict.fromkeys(graph, 0)  # the colours of a node's earlier neighbours, as bits
    for node in by_degree(graph):
        taken = functools.reduce(operator.or_, map(earlier.get, graph[node]), earlier[node])
        colours[node] = (~taken & (taken + 1)).bit_length() - 1
        for other in graph[node]:
            if other not in colours:
                earlier[other] |= 1 << colours[node]
    return colours


def proper_colouring(graph: Graph) -> list[int]:
    """A colour for each node in turn that none of its neighbours has."""
    colours: dict[int, int] = {}
    for node, others in graph.items():
        taken = set(map(colours.get, others))
        colours[node] = next(colour for colour in itertools.count() if colour not in taken)
    return list(colours.values())


def elimination(
    graph: Graph, kept: Collection[int], first: Sequence[int] = ()
) -> tuple[list[Level], list[int]]:
    """Levels of uncoupled nodes of low degree, and the rest: those `kept` or left too coupled.

    A diagonal takes one level, blocks of b take b, and a band about log₂ of its length for each
    diagonal, as in cyclic reduction. The first level may be given its candidates.
    """
    inner = without(graph, kept)
    levels: list[Level] = []
    border = {node: graph[node] - others for node, others in inner.items()}
    while inner:
        left, order = len(inner) + len(kept), sorted(inner, key=lambda node: len(inner[node]))
        least, most = len(inner[order[0]]), max(MAX_SPARSE_DEGREE, SPARSE_SHARE * left)
        if least > most or (left > MIN_HUB_DEGREE and 2 * (least + len(border[order[0]])) > left):
            break
        if first and not levels:
            order = [node for node in first if node in inner]
        else:
            most = min(most, 2 * least + 1)
        level: Level = {}
        touched: set[int] = set()
        for node in order:
            if node not in touched and len(inner[node]) <= most:
                others = inner.pop(node)
                level[node] = [*others, *border[node]]
                touched |= others
                for other in others:
                    inner[other] |= others
                    inner[other] -= {node, other}
                    border[other] |= border[node]
        levels.append(level)
    return levels, [*kept, *inner]


def ranges(starts: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """The numbers of many ranges in a row, after the range to which each belongs."""
    owners = torch.repeat_interleave(counts)
    shifts = starts + counts - counts.cumsum(0)
    return owners, torch.arange(len(owners), device=starts.device) + shifts[owners]


class Colouring:
    """How to read a symmetric matrix with these `pairs` from its products with few vectors."""

    def __init__(self, size: int, pairs: Tensor) -> None:
        self.colours, self._ranks = pairs.new_zeros(2, size)
        if pairs.numel():
            found = colouring(graph_of(size, pairs))
            nodes = pairs.new_tensor(list(found))
            self.colours[nodes] = pairs.new_tensor(list(found.values()))
            self._ranks[nodes] = torch.arange(size, device=pairs.device)
        self.count = int(self.colours.max()) + 1

    def places(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """Where these entries are in the products `[colours · size]`, and in which columns."""
        columns = first.where(self._ranks[first] < self._ranks[second], second)
        return self.colours[columns] * len(self.colours) + first + second - columns, columns
