"""How each node is tied to the anchors, and the groups that can swing about a single node.

Around the loops of such a group, messages confirm one another's guess at its angle until all are sure of an
arbitrary one. So the group keeps only a spanning tree of its links, and those to that node. Its beliefs are
then honest ones from fewer readings.

That node is an articulation point, or dominator: every path from the anchors passes through it. A node's
dominators are itself and those that all its neighbours share, so talk between neighbours finds them.
"""

from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cooploc.models.arrays import Floats, Ints
from cooploc.models.field import Field

_ROOT = -1
# A node names its fragment, and passes the shortest link out of it up the tree and down.
MERGE_SCALARS = 7


class Articulation(NamedTuple):
    hops: Floats  # (node,) to the nearest anchor or informative prior; infinite where there is no path
    group: Ints  # (node,) a label for each swinging group that lost links; −1 on all other nodes
    dropped: Ints  # the edges that those groups leave out
    scalars: Floats  # (node,) what it sends to learn all this


def find_articulation(field: Field) -> Articulation:
    size = len(field.names)
    known = [n for n in range(size) if n not in field.priors or field.priors[n].mixture is not None]
    graph = nx.from_edgelist([*field.edges.tolist(), *((_ROOT, node) for node in known)])
    graph.add_node(_ROOT)
    hops, swings = np.full(size, np.inf), np.zeros(size, dtype=bool)
    for node, length in nx.single_source_shortest_path_length(graph, _ROOT).items():
        if node != _ROOT:
            hops[node] = length - 1
    # On a line a group can only flip, which `modes` deals with.
    if field.dim > 1:
        # Nodes outside the root's biconnected components are just those that another node dominates.
        tied = set().union(*(block for block in nx.biconnected_components(graph) if _ROOT in block))
        swings = np.isfinite(hops) & ~np.isin(np.arange(size), list(tied))
    inner = np.flatnonzero(swings[field.edges].all(axis=1))
    # Links are weighted by their rank in length, which both prefers short ones and names the edge.
    inner = inner[np.argsort(field.ranges[inner], kind="stable")]
    ranks = sparse.csr_matrix((np.arange(1.0, len(inner) + 1), field.edges[inner].T), shape=(size, size))
    dropped = np.delete(inner, csgraph.minimum_spanning_tree(ranks).data.astype(int) - 1)
    group = csgraph.connected_components(ranks, directed=False)[1]
    # Hop counts, the greatest of them and dominators are repeated until they have spread. A spanning tree is
    # grown by merging fragments, each round of which at least halves their number.
    merges = np.ceil(np.log2(np.bincount(group)))[group]
    scalars = 3 * (hops[np.isfinite(hops)].max(initial=0) + 1) + MERGE_SCALARS * merges
    thinned = np.isin(group, group[field.edges[dropped, 0]])
    return Articulation(hops, np.where(thinned, group, -1), dropped, scalars)
