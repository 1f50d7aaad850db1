"""The graph of a sparse symmetric matrix: its hubs, its colouring and an elimination order."""

from __future__ import annotations

import functools
import operator
from collections.abc import Collection

from torch import Tensor

Graph = dict[int, set[int]]
Level = dict[int, list[int]]  # nodes that are eliminated together, each with its neighbours then

MIN_HUB_DEGREE = 4  # fewer neighbours may be the node's own group
MAX_SPARSE_DEGREE = 24  # above this, dense algebra is faster than indexing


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


def elimination(graph: Graph) -> tuple[list[Level], list[int]]:
    """Levels of uncoupled nodes of low degree, and the nodes that fill-in leaves too coupled.

    A diagonal takes one level, blocks of b take b, and a band about log₂ of its length for each
    diagonal, as in cyclic reduction.
    """
    graph, levels = without(graph, ()), []
    while graph and (least := min(map(len, graph.values()))) <= MAX_SPARSE_DEGREE:
        level: Level = {}
        touched: set[int] = set()
        for node in sorted(graph, key=lambda node: len(graph[node])):
            if node not in touched and len(graph[node]) <= min(2 * least + 1, MAX_SPARSE_DEGREE):
                others = graph.pop(node)
                level[node] = sorted(others)
                touched |= others
                for other in others:
                    graph[other] |= others
                    graph[other] -= {node, other}
        levels.append(level)
    return levels, list(graph)
