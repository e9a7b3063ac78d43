"""The graph constructions keep their invariants on random graphs, disconnected ones included."""

from collections import Counter
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cooploc.inference.propagation import graphs
from cooploc.inference.propagation.ngbp.trees import CliqueTree, join_cliques, triangulated_cliques

from ..particle_fields import make_field


def random_graphs(most=24):
    return st.builds(
        nx.gnp_random_graph, st.integers(1, most), st.sampled_from([0, 0.1, 0.2, 0.4, 1]), st.integers(0, 999)
    )


def thin_out(graph):
    parts = [graphs.thin_graph(graph, nodes[0]) for nodes in graphs.components(graph)]
    return [edge for edges, _ in parts for edge in edges], [each for _, found in parts for each in found]


def on_nodes(nodes, edges):
    graph = nx.empty_graph(nodes)
    graph.add_edges_from(edges)
    return graph


def keeps_running_intersection(tree, node):
    holders = [index for index, clique in enumerate(tree.cliques) if node in clique]
    return nx.is_connected(on_nodes(len(tree.cliques), tree.links).subgraph(holders))


@given(random_graphs())
def test_a_spanning_forest_keeps_every_distance_from_its_root(graph):
    roots = [nodes[-1] for nodes in graphs.components(graph)]
    forest = on_nodes(graph, graphs.spanning_forest(graph, roots))
    assert nx.is_forest(forest)
    assert all(graph.has_edge(*edge) for edge in forest.edges)
    for root in roots:
        assert nx.shortest_path_length(forest, root) == nx.shortest_path_length(graph, root)


@given(random_graphs())
def test_each_further_root_is_the_most_hops_from_those_before(graph):
    for nodes in graphs.components(graph):
        roots = graphs.random_roots(graph, nodes, 3, np.random.default_rng(1000))
        assert len(roots) == 3
        for rank in (1, 2):
            hops = nx.multi_source_dijkstra_path_length(graph, set(roots[:rank]))
            assert hops[roots[rank]] == max(hops.values())


def test_anchor_roots_are_the_nodes_closest_to_distant_anchors():
    places = [[1], [2], [3], [4], [5], [0], [3.2], [6]]
    pairs = [[0, 1], [1, 2], [2, 3], [3, 4], [0, 5], [1, 5], [2, 6], [3, 6], [3, 7], [4, 7]]
    field = make_field(places, 5, pairs)
    graph = graphs.heard_graph(field, field.unknowns)
    assert graphs.anchor_roots(field, graph, list(range(5)), 4) == [0, 4, 2, 1]


@given(random_graphs())
def test_the_thin_graph_spans_each_component_with_one_second_visit_a_node(graph):
    edges, cliques = thin_out(graph)
    thin = on_nodes(graph, edges)
    assert all(graph.has_edge(*edge) for edge in edges)
    assert sorted(graphs.components(thin)) == sorted(graphs.components(graph))
    assert len(edges) <= 2 * (len(graph) - nx.number_connected_components(graph))
    assert {pair for clique in cliques for pair in combinations(clique, 2)} == set(edges)
    assert {node for clique in cliques for node in clique} == set(graph)
    assert max(map(len, cliques)) <= 3
    assert not any(set(first) <= set(second) for first, second in combinations(sorted(cliques, key=len), 2))


def test_the_thin_graph_by_hand():
    # Root 0 finds 1 to 4. Then 1 revisits 2, 2 revisits 3, 3 revisits 1, and 4 revisits 1.
    edges, cliques = graphs.thin_graph(nx.complete_graph(5), 0)
    assert edges == [(0, 1), (0, 2), (0, 3), (0, 4), (1, 2), (1, 3), (1, 4), (2, 3)]
    assert cliques == [(0, 1, 2), (0, 2, 3), (0, 1, 3), (1, 2, 3), (0, 1, 4)]
    # Node 4 revisits 3, its first neighbour, although 5 would close a triangle. 5 and 3 revisit others.
    links = [(0, 1), (0, 2), (1, 4), (1, 5), (2, 3), (2, 6), (3, 4), (4, 5), (3, 5), (3, 6)]
    assert set(links) - set(graphs.thin_graph(nx.Graph(links), 0)[0]) == {(4, 5)}
    # A longer loop is not triangulated: each edge is a clique.
    edges, cliques = graphs.thin_graph(nx.cycle_graph(5), 0)
    assert cliques == edges and len(edges) == 5


@given(random_graphs())
def test_cliques_are_joined_by_a_maximum_spanning_forest(graph):
    _, cliques = thin_out(graph)
    tree = join_cliques(cliques, np.random.default_rng(1000))
    clusters = nx.empty_graph(len(cliques))
    for a, b in combinations(range(len(cliques)), 2):
        if shared := len(set(cliques[a]) & set(cliques[b])):
            clusters.add_edge(a, b, weight=shared)
    best = nx.maximum_spanning_tree(clusters)
    assert nx.is_forest(on_nodes(len(cliques), tree.links))
    assert len(tree.links) == best.number_of_edges()
    assert sum(len(tree.separator(*link)) for link in tree.links) == best.size("weight")
    kept = [keeps_running_intersection(tree, node) for node in graph]
    assert tree.running_intersection_share == pytest.approx(np.mean(kept))

    split, nodes = tree.with_running_intersection()
    assert all(keeps_running_intersection(split, piece) for piece in range(len(nodes)))
    assert [tuple(sorted(nodes[list(clique)])) for clique in split.cliques] == cliques


def test_the_papers_clique_tree_breaks_the_running_intersection():
    # Figure 1c of NGBP-PJT: nodes 2, 3 and 5 stay connected, and node 6 does not.
    cliques = [(1, 2, 6), (2, 5, 6), (2, 3, 5), (3, 4)]
    assert CliqueTree(cliques, [(0, 2), (2, 1), (2, 3)]).running_intersection_share == pytest.approx(5 / 6)
    assert join_cliques(cliques, np.random.default_rng(1000)).running_intersection_share == 1


@given(random_graphs(12))
def test_triangulated_cliques_form_a_true_junction_tree(graph):
    cliques = triangulated_cliques(graph, len(graph))
    tree = join_cliques(cliques, np.random.default_rng(1000))
    assert all(any(set(edge) <= set(clique) for clique in cliques) for edge in graph.edges)
    assert all(keeps_running_intersection(tree, node) for node in graph)
    assert triangulated_cliques(graph, max(map(len, cliques)) - 1) is None


def test_every_edge_of_a_four_clique_is_in_half_its_trees():
    assert list(graphs.edge_appearance(nx.complete_graph(4)).values()) == pytest.approx([0.5] * 6)


@given(random_graphs(6))
def test_edge_appearance_equals_a_count_of_all_spanning_forests(graph):
    size = len(graph) - nx.number_connected_components(graph)
    forests = [edges for edges in combinations(graph.edges, size) if nx.is_forest(on_nodes(graph, edges))]
    counts = Counter(edge for edges in forests for edge in edges)
    assert graphs.edge_appearance(graph) == pytest.approx({e: counts[e] / len(forests) for e in graph.edges})


@given(random_graphs())
def test_consensus_finds_each_components_mean_degree(graph):
    estimates, rounds = graphs.degree_by_consensus(graph)
    assert 1 <= rounds <= graphs.CONSENSUS_ROUNDS
    for nodes in graphs.components(graph):
        mean = 2 * graph.subgraph(nodes).number_of_edges() / len(nodes)
        assert estimates[nodes].mean() == pytest.approx(mean)
        # A tenth of a neighbour moves ρ by under 2%.
        assert estimates[nodes] == pytest.approx(mean, abs=0.1)


@given(random_graphs(), st.integers(1, 30))
def test_regions_are_connected_and_hold_each_node_once(graph, count):
    regions = graphs.split_regions(graph, count)
    assert sorted(node for region in regions for node in region) == list(graph)
    assert all(nx.is_connected(graph.subgraph(region)) for region in regions)
    if nx.is_connected(graph):
        assert len(regions) == min(count, len(graph))
