"""Graph constructions for the particle methods: forests, thin graphs, edge weights and regions.

Anchors only send, so they form no loops and are left out. What remains is often disconnected, and
every construction here works on each component by itself.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from cooploc.models.arrays import Bools, Floats, Ints, distance_between
from cooploc.models.field import Field

Pair = tuple[int, int]
Clique = tuple[int, ...]  # nodes in ascending order

# Consensus ends when no node's estimate of the degree moves by this much, or after so many rounds.
CONSENSUS_STEP, CONSENSUS_ROUNDS = 1e-3, 200


def heard_graph(field: Field, nodes: Ints) -> nx.Graph:
    """The given nodes and the heard pairs among them."""
    graph = nx.Graph()
    graph.add_nodes_from(nodes.tolist())
    graph.add_edges_from(field.edges[np.isin(field.edges, nodes).all(axis=1)].tolist())
    return graph


def components(graph: nx.Graph) -> Iterator[list[int]]:
    return (sorted(nodes) for nodes in nx.connected_components(graph))


def edges_kept(field: Field, pairs: Iterable[Pair]) -> Bools:
    """(edge,) which of the field's edges are among `pairs` or end at an anchor."""
    code = np.array([len(field.names), 1])
    chosen = np.sort(np.array(list(pairs), dtype=np.int64).reshape(-1, 2), axis=1)
    return np.isin(field.edges @ code, chosen @ code) | field.is_anchor[field.edges].any(axis=1)


def describe_kept(kept: list[Bools]) -> dict[str, Any]:
    """Diagnostics of graphs that each keep some of the edges."""
    return {
        "edges_dropped": int((~np.any(kept, axis=0)).sum()),
        "kept_edges": [np.flatnonzero(keep).tolist() for keep in kept],
    }


def edge_appearance(graph: nx.Graph) -> dict[tuple[Any, Any], float]:
    """Each edge's probability of being in a uniformly drawn spanning forest, keyed as in `graph.edges`.

    By Kirchhoff's theorem it is the effective resistance between the edge's ends.
    """
    found = {}
    for nodes in map(list, nx.connected_components(graph)):
        place = {node: index for index, node in enumerate(nodes)}
        heard = nx.to_numpy_array(graph, nodes, weight=None)
        # The constant makes the Laplacian invertible, and cancels in every difference.
        inverse = np.linalg.inv(np.diag(heard.sum(axis=1)) - heard + 1 / len(nodes))
        for first, second in graph.edges(nodes):
            a, b = place[first], place[second]
            resistance = float(inverse[a, a] + inverse[b, b] - 2 * inverse[a, b])
            found[first, second] = found[second, first] = min(resistance, 1.0)
    return {edge: found[edge] for edge in graph.edges}


def spread_out(graph: nx.Graph, chosen: list[int], count: int) -> list[int]:
    """Extend `chosen` to `count` nodes of its component, each the most hops from all before it."""
    chosen = list(chosen)
    while len(chosen) < count:
        *_, farthest = nx.bfs_layers(graph, list(dict.fromkeys(chosen)))
        chosen.append(min(farthest))
    return chosen


def random_roots(graph: nx.Graph, nodes: list[int], count: int, rng: np.random.Generator) -> list[int]:
    """Root rule (i) of the spanning-tree paper, §3.2: a random node, then the farthest in hops."""
    return spread_out(graph, [nodes[rng.integers(len(nodes))]], count)


def anchor_roots(field: Field, graph: nx.Graph, nodes: list[int], count: int) -> list[int]:
    """Root rule (ii): the unknown nodes closest to anchors that are far from each other.

    Where a component hears too few anchors, the remaining roots are the farthest in hops.
    """
    ends = np.concatenate([field.edges, field.edges[:, ::-1]])
    links = np.flatnonzero(field.is_anchor[ends[:, 0]] & np.isin(ends[:, 1], nodes))
    if not len(links):
        return spread_out(graph, nodes[:1], count)
    links = links[np.argsort(np.tile(field.ranges, 2)[links], kind="stable")]
    anchors, shortest = np.unique(ends[links, 0], return_index=True)
    places, closest = field.known[anchors], ends[links[shortest], 1]
    chosen = [int(distance_between(places, places.mean(axis=0)).argmax())]
    while len(chosen) < min(count, len(anchors)):
        chosen.append(int(distance_between(places[:, None], places[chosen]).min(axis=1).argmax()))
    return spread_out(graph, list(dict.fromkeys(closest[chosen].tolist())), count)


def spanning_forest(graph: nx.Graph, roots: Iterable[int]) -> list[Pair]:
    """The breadth-first tree (Algorithm 1 of the spanning-tree paper) of each root's component."""
    return [edge for root in roots for edge in nx.bfs_edges(graph, root)]


def thin_graph(graph: nx.Graph, root: int) -> tuple[list[Pair], list[Clique]]:
    """NGBP-PJT's Algorithm 1 on the root's component: the edges of the thin graph, and its cliques.

    It is a breadth-first search in which each root also makes one visit to a node already found.
    """
    thin: dict[int, set[int]] = {root: set()}
    waiting, previous = [root], set[int]()
    triangles: list[Clique] = []
    for current in waiting:
        revisits = [node for node in graph[current] if node in thin and node not in thin[current]]
        found = [node for node in graph[current] if node not in thin]
        waiting += found
        if revisits:
            # Line 11 takes the first in the list of neighbours, whether or not it closes a triangle.
            second = min(revisits)
            thirds = sorted(thin[current] & thin[second] & previous)
            triangles += [tuple(sorted((current, second, third))) for third in thirds]
            found = [*found, second]
        for node in found:
            thin[current].add(node)
            thin.setdefault(node, set()).add(current)
        previous.add(current)
    edges = sorted((first, second) for first in thin for second in thin[first] if first < second)
    covered = {pair for triangle in triangles for pair in combinations(triangle, 2)}
    cliques = [*triangles, *(edge for edge in edges if edge not in covered)]
    return edges, cliques or [(root,)]


def formation_scalars(nodes: int, searches: Iterable[Pair]) -> int:
    """What each of `nodes` nodes sends to form trees, by the spanning-tree paper's protocol (§3.2).

    Every id is flooded once. Then, in a search over (items, edges), a node hands on the list of items
    and the edges so far, half of them on average, and relays the result. An edge is two ids.
    """
    return nodes + sum(items + 3 * edges for items, edges in searches if edges) if nodes > 1 else 0


def flooding_scalars(graph: nx.Graph, nodes: list[int]) -> int:
    """What each node of a component sends so that all learn its every edge."""
    return sum(degree for _, degree in graph.degree(nodes))


def degree_by_consensus(graph: nx.Graph) -> tuple[Floats, int]:
    """Each node's estimate of its component's mean degree, in the graph's order, and the rounds taken.

    In a round each node broadcasts its estimate and averages with Metropolis weights, which keep the sum.
    """
    heard = nx.to_scipy_sparse_array(graph, weight=None, format="coo")
    estimate = heard.sum(axis=1).astype(float)
    weights = 1 / (1 + np.maximum(estimate[heard.row], estimate[heard.col]))
    mixing = sparse.csr_array((weights, (heard.row, heard.col)), shape=heard.shape)
    given = mixing.sum(axis=1)
    rounds, change = 0, np.inf
    while change >= CONSENSUS_STEP and rounds < CONSENSUS_ROUNDS:
        step = mixing @ estimate - given * estimate
        estimate, change, rounds = estimate + step, np.abs(step).max(), rounds + 1
    return estimate, rounds


def split_regions(graph: nx.Graph, count: int) -> list[list[int]]:
    """Connected sets of nodes around spread-out seeds. Components share `count` by size, one at least."""
    regions = []
    for nodes in components(graph):
        share = min(max(round(count * len(nodes) / len(graph)), 1), len(nodes))
        if share == 1:
            regions.append(nodes)
            continue
        owner = {seed: seed for seed in spread_out(graph, nodes[:1], share)}
        members = {seed: [seed] for seed in owner}
        waiting = list(owner)
        for node in waiting:
            for other in graph[node]:
                if other not in owner:
                    owner[other] = owner[node]
                    members[owner[node]].append(other)
                    waiting.append(other)
        regions.extend(sorted(region) for region in members.values())
    return regions
