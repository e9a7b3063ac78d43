"""Pseudo-junction trees and junction trees (Savic and Zazo, NGBP-PJT, §2.3 and §3)."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import networkx as nx
import numpy as np
from networkx.algorithms.approximation import treewidth_min_fill_in

from cooploc.inference.propagation.graphs import Clique, Pair
from cooploc.models.arrays import Ints
from cooploc.models.field import Field


@dataclass(frozen=True)
class CliqueTree:
    """Cliques, and the pairs of them that exchange messages. It may be a forest."""

    cliques: list[Clique]
    links: list[Pair]  # (parent, child); a clique's link to its parent comes before those to its children

    def separator(self, first: int, second: int) -> Clique:
        return tuple(node for node in self.cliques[first] if node in self.cliques[second])

    @property
    def running_intersection_share(self) -> float:
        """The share of nodes whose cliques are connected in the tree."""
        # Within a forest, k cliques are connected exactly when k − 1 links join them.
        pieces = Counter(node for clique in self.cliques for node in clique)
        pieces.subtract(node for link in self.links for node in self.separator(*link))
        return sum(count == 1 for count in pieces.values()) / len(pieces)

    def where(self, wanted: Callable[[Clique], bool]) -> "CliqueTree":
        """The wanted cliques and the links among them."""
        kept = [index for index, clique in enumerate(self.cliques) if wanted(clique)]
        place = {index: rank for rank, index in enumerate(kept)}
        links = [(place[a], place[b]) for a, b in self.links if a in place and b in place]
        return CliqueTree([self.cliques[index] for index in kept], links)

    def with_running_intersection(self) -> tuple["CliqueTree", Ints]:
        """A junction tree over pieces, and each piece's node.

        A piece is a node within cliques that the tree connects. Messages cannot tell that two pieces
        are one node.
        """
        piece = {(index, node): (index, node) for index, clique in enumerate(self.cliques) for node in clique}
        for parent, child in self.links:
            for node in self.separator(parent, child):
                piece[child, node] = piece[parent, node]
        number = {key: rank for rank, key in enumerate(sorted(set(piece.values())))}
        cliques = [
            tuple(sorted(number[piece[index, node]] for node in clique))
            for index, clique in enumerate(self.cliques)
        ]
        return CliqueTree(cliques, self.links), np.array([node for _, node in number], dtype=np.int64)


def edge_numbers(field: Field) -> dict[Pair, int]:
    """Each heard pair's place among the field's edges, lower node first."""
    return {(first, second): edge for edge, (first, second) in enumerate(field.edges.tolist())}


def join_cliques(cliques: list[Clique], rng: np.random.Generator) -> CliqueTree:
    """Algorithm 2: Prim's maximum spanning forest, weighted by the number of shared nodes.

    Ties go to the clique that joined first, which keeps the tree shallow.
    """
    holders = defaultdict(list)
    for index, clique in enumerate(cliques):
        for node in clique:
            holders[node].append(index)
    joined: set[int] = set()
    links = []
    for root in rng.permutation(len(cliques)).tolist():
        offers = [(0, 0, root, root)]
        while offers:
            _, _, parent, index = heapq.heappop(offers)
            if index in joined:
                continue
            joined.add(index)
            if index != root:
                links.append((parent, index))
            shared = Counter(other for node in cliques[index] for other in holders[node])
            for other, weight in shared.items():
                if other not in joined:
                    heapq.heappush(offers, (-weight, len(joined), index, other))
    return CliqueTree(cliques, links)


def triangulated_cliques(graph: nx.Graph, most: int) -> list[Clique] | None:
    """The maximal cliques after min-fill triangulation, or None if one has more than `most` nodes."""
    # Triangulation is slow, and a graph with a core this dense cannot have small cliques.
    if max(nx.core_number(graph).values()) >= most:
        return None
    width, decomposition = treewidth_min_fill_in(graph)
    if width >= most:
        return None
    chordal = nx.Graph()
    chordal.add_nodes_from(graph)
    chordal.add_edges_from(pair for bag in decomposition for pair in combinations(bag, 2))
    return sorted(tuple(sorted(clique)) for clique in nx.find_cliques(chordal))
