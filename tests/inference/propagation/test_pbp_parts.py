"""The compiled kernels and the graph protocols of `pbp`, against plain versions."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cooploc.inference.propagation.passing import UNHEARD
from cooploc.inference.propagation.pbp.articulation import find_articulation
from cooploc.inference.propagation.pbp.cuts import find_groups
from cooploc.inference.propagation.pbp.gaussian import GaussianField
from cooploc.inference.propagation.pbp.links import Links
from cooploc.inference.propagation.pbp.messages import Inbox, cavities, multiply_messages
from cooploc.inference.propagation.pbp.mixtures import (
    MEAN,
    WEIGHT,
    covariances,
    decay,
    m_step,
    mixture_density,
    moment_match,
    pack,
)
from cooploc.inference.propagation.pbp.modes import mode_weights
from cooploc.inference.propagation.pbp.potentials import tabulate_blurred
from cooploc.inference.propagation.pbp.proposals import propose
from cooploc.inference.propagation.pbp.traffic import HEADER, Traffic
from cooploc.models.detection import Disk, Exponential
from cooploc.models.readings.range import GaussianRange, LogNormalRange, NlosRange

from ..particle_fields import LaplaceRange, make_field

SEEDS = st.integers(1000, 10**6)
EVERY_AXIS = np.ones(3, dtype=bool)


def random_covariances(rng, count, dim=3):
    factors = rng.normal(size=(count, dim, dim))
    return factors @ factors.swapaxes(1, 2) / dim + 0.2 * np.eye(dim)


def random_graph(seed, dim=2):
    """A field of 9 unknown nodes and 3 anchors with links at random, its articulation and its links."""
    rng = np.random.default_rng(seed)
    pairs = np.column_stack(np.triu_indices(12, k=1))
    pairs = pairs[rng.permutation(len(pairs))[: rng.integers(6, 36)]]
    field = make_field(rng.uniform(0, 6, (12, dim)), 9, pairs, detection=Disk(12.0))
    articulation = find_articulation(field)
    return field, articulation, Links.of(field, articulation)


def test_decay_is_the_exponential():
    values = np.linspace(-30, 30, 61)
    assert [decay.py_func(value) for value in values] == pytest.approx(np.exp(-values), rel=1e-6, abs=0)


@given(SEEDS)
def test_a_mixture_has_the_density_of_its_gaussians(seed):
    rng = np.random.default_rng(seed)
    parts = [0.3, 0.5], rng.normal(size=(2, 3)), random_covariances(rng, 2)
    points = rng.normal(size=(3, 20))
    wanted = sum(
        weight * stats.multivariate_normal(*rest).pdf(points.T) for weight, *rest in zip(*parts, strict=True)
    )
    assert mixture_density(pack(*parts), EVERY_AXIS, points) == pytest.approx(wanted)


@given(SEEDS)
def test_a_chain_of_near_components_is_one_mode(seed):
    rng = np.random.default_rng(seed)
    steps, weights, order = (
        rng.choice([4.0, 5.0], 16, p=[0.8, 0.2]),
        rng.uniform(1, 2, 16),
        rng.permutation(16),
    )
    mixture = pack(weights, np.outer(steps.cumsum(), [0.6, 0, 0.8]), np.tile(np.eye(3), (16, 1, 1)))
    mode = (steps == 5).cumsum()
    assert mode_weights(mixture[order]) == pytest.approx(np.bincount(mode, weights)[mode][order])


@given(SEEDS)
def test_mixtures_keep_the_moments_of_their_particles(seed):
    rng = np.random.default_rng(seed)
    points, weights = rng.normal(1e4, 1, (3, 50)), rng.dirichlet(np.ones(50))
    shares = np.ascontiguousarray(rng.dirichlet(np.ones(4), 50).T)
    whole = moment_match(m_step(points, weights[None], shares, np.zeros(50), EVERY_AXIS)[0])
    assert whole[WEIGHT] == pytest.approx(1)
    assert whole[MEAN] == pytest.approx(points @ weights, abs=1e-9)
    assert covariances(whole[None])[0] == pytest.approx(np.cov(points, aweights=weights, ddof=0), abs=1e-9)


@given(SEEDS)
def test_a_cavity_is_the_product_of_the_other_messages(seed):
    messages = np.random.default_rng(seed).uniform(1e-9, 1, (4, 30))
    products = np.array([messages.prod(axis=0), *(np.delete(messages, n, 0).prod(axis=0) for n in range(4))])
    products /= products.sum(axis=1, keepdims=True)
    assert cavities(products[0], messages, 0.0)[0] == pytest.approx(products)


@pytest.mark.parametrize(
    "noise", [GaussianRange(0.05), LogNormalRange(0.2), NlosRange(0.1), LaplaceRange()], ids=repr
)
@pytest.mark.parametrize("detection", [None, Disk(4.2), Exponential(3.0)], ids=repr)
@pytest.mark.parametrize("sd", [1e-9, 0.15])
def test_a_message_is_the_potential_averaged_over_the_senders_particles(noise, detection, sd):
    rng = np.random.default_rng(1000)
    field = make_field([[1, 1, 1], [5, 1, 1]], 1, [[0, 1]], noise, detection=detection)
    means, spreads = np.array([[0, 0, 0], [0.3, 0.1, 0]]), sd**2 * random_covariances(rng, 2)
    senders = np.concatenate(
        [
            rng.multivariate_normal(*each, count)
            for *each, count in zip(means, spreads, (6000, 14000), strict=True)
        ]
    )
    points = np.outer([0.8, 0.6, 0], np.linspace(3, 5.5, 40))
    distance = np.linalg.norm(points.T[:, None] - senders, axis=2)
    plain = {0: field.log_heard(0, distance)} | ({UNHEARD: field.log_unheard(distance)} if detection else {})
    for edge, log_potential in plain.items():
        found, wanted = np.zeros(40), np.exp(log_potential).mean(axis=1)
        inbox = Inbox(pack([0.3, 0.7], means, spreads), np.array([[0, 2]]), np.array([edge]))
        multiply_messages(points, found, inbox, tabulate_blurred(field), 0.0)
        assert np.exp(found - found.max()) == pytest.approx(wanted / wanted.max(), abs=0.05)


@pytest.mark.parametrize("free", [(1, 0, 0), (1, 1, 0), (0, 1, 1), (1, 1, 1)])
def test_proposed_points_have_the_density_that_is_claimed(free):
    rng, free, size = np.random.default_rng(1000), np.array(free, dtype=bool), 20_000
    bounds = np.array([-4.0, 4.0]) * free[:, None]
    gaussians = pack(
        [0.3, 0.2], rng.normal(size=(2, 3)) * free, random_covariances(rng, 2) * np.outer(free, free)
    )
    rings = np.pad([[0.2, *(0.5 * free), 2.0, 0.3], [0.15, 0, 0, 0, 0.3, 0.4]], [(0, 0), (0, 4)])
    points, density, _ = propose(gaussians, rings, bounds, free, size, rng.random(4))
    assert not points[~free].any()
    # Any density integrates to one, wherever it lies among the parts.
    for centre in (0.0, 1.2, -1.5):
        ratios = stats.norm(centre, 0.6).pdf(points[free]).prod(axis=0) / density
        assert ratios.mean() == pytest.approx(1, abs=4 * ratios.std() / np.sqrt(size))


def test_a_gaussian_field_is_solved_by_talk_between_neighbours():
    rng, nodes, samples = np.random.default_rng(1000), 8, 4000
    ends = np.array(nx.circular_ladder_graph(nodes // 2).edges).T
    model = GaussianField(
        ends, 5 * random_covariances(rng, ends.shape[1], 2), random_covariances(rng, nodes, 2)
    )
    precision = np.zeros((nodes, nodes, 2, 2))
    precision[range(nodes), range(nodes)] = model.unary
    for (a, b), coupling in zip(ends.T, model.coupling, strict=True):
        precision[[a, b], [a, b]] += coupling
        precision[[a, b], [b, a]] -= coupling
    inverse = np.linalg.inv(precision.swapaxes(1, 2).reshape(2 * nodes, -1)).reshape(nodes, 2, nodes, 2)
    wanted = np.einsum("ninj->nij", inverse)
    solution = model.solve(np.zeros((nodes, 2)), samples, rng)
    assert solution.settled
    assert solution.covariance == pytest.approx(wanted, abs=4 * np.sqrt(2 / samples) * wanted.max())
    assert model.propagated_covariance().trace(axis1=1, axis2=2).sum() < 0.8 * np.einsum("nii", wanted).sum()


@given(SEEDS)
def test_links_join_only_neighbours_or_nodes_with_a_common_one(seed):
    field, _, links = random_graph(seed)
    graph = nx.from_edgelist(field.edges.tolist())
    relays = dict(links.relays.tolist())
    for link, (sender, receiver, edge) in enumerate(
        zip(links.sender, links.receiver, links.edge, strict=True)
    ):
        route = [sender, relays[link // 2], receiver] if edge == UNHEARD else [sender, receiver]
        assert nx.is_path(graph, route) and graph.has_edge(sender, receiver) == (edge != UNHEARD)
        assert link in links.into[receiver] and link ^ 1 in links.into[sender]


@given(SEEDS)
def test_every_transmission_is_counted_once(seed):
    (field, _, links), rng = random_graph(seed), np.random.default_rng(seed)
    traffic, said = Traffic(field, links), set()
    traffic.add_routes([[0, 5, 9, 7, 1], [2, 9, 7, 0]])
    links = traffic.links
    for node in field.variables:
        into = links.into[node]
        spans = np.array([[0, 1], [1, 3], [3, 6]])[rng.integers(3, size=len(into))]
        traffic.post(node, np.ones((6, 10)), spans, 1)
        for link, (start, stop) in zip(into, spans, strict=True):
            if field.is_variable[links.sender[link]]:
                relays = [relay for pair, relay in links.relays if pair == link // 2]
                said |= {(radio, node, stop - start) for radio in (node, *relays)}
    wanted = [sum(HEADER + 6 * size for radio, _, size in said if radio == node) for node in range(12)]
    assert traffic.cost(links.between(field.is_variable, field.is_variable)).tolist() == wanted
    relayed = {(radio, node) for radio, node, _ in said}
    wanted = [sum(radio == node for radio, _ in relayed) for node in range(12)]
    assert links.cost(links.between(field.is_variable, field.is_variable)).tolist() == wanted


@given(SEEDS, st.integers(1, 3))
def test_groups_hang_on_their_cuts_and_the_smallest_cuts_are_found(seed, dim):
    field, articulation, links = random_graph(seed, dim)
    groups = find_groups(field, links, articulation.hops, np.ones(12, dtype=bool), np.zeros(12))
    graph = nx.from_edgelist(
        [*np.delete(field.edges, articulation.dropped, 0).tolist(), *(("root", n) for n in (9, 10, 11))]
    )
    for nodes, cut, _ in groups:
        assert set(nodes) == nx.node_connected_component(graph.subgraph(set(graph) - set(cut)), nodes[0])
        assert "root" not in nodes.tolist() and nx.cycle_basis(graph.subgraph(nodes))
    loose = {node for nodes, cut, _ in groups if len(cut) <= dim for node in nodes}
    for node in np.flatnonzero(np.isfinite(articulation.hops[:9])):
        # The nodes that the nearest smallest cut leaves with this one.
        split = nx.DiGraph([((a, "out"), (b, "in")) for a, b in graph.to_directed().edges])
        split.add_edges_from((((n, "in"), (n, "out")) for n in graph), capacity=1)
        paths, (_, near) = nx.minimum_cut(split.reverse(), ("root", "in"), (node, "out"))
        enclosed = [n for n, side in near if side == "out" and n != "root"]
        if paths > dim:
            assert node not in loose
        elif nx.cycle_basis(graph.subgraph(enclosed)):
            assert node in loose
