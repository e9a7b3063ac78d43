"""NBP and its published variants. Each chooses a graph and edge weights, and runs the same NBP."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cooploc.inference.options import Bandwidth, Options
from cooploc.inference.propagation import graphs
from cooploc.inference.propagation.nbp.iterations import check_memory, run_to_posterior
from cooploc.inference.propagation.nbp.message_graph import MessageGraph, message_graph
from cooploc.inference.propagation.nbp.messages import NodeParticles
from cooploc.inference.propagation.nbp.run_setup import Setup
from cooploc.models.arrays import Floats
from cooploc.models.field import Field
from cooploc.models.posterior import Posterior

# The fit (12) of the reweighting paper on random layouts: ρ = RHO_SCALE · exp(−RHO_DECAY · degree).
RHO_SCALE, RHO_DECAY = 2.656, 0.161
# That paper names no kernel width. This rule has the least KLD from `exact` in benchmarks/bandwidth.py.
TRW_BANDWIDTH: Bandwidth = "sender"


def nbp(field: Field, options: Options, rng: np.random.Generator) -> Posterior:
    """NBP on the whole graph, with the 100 particles and 3 iterations of NGBP-PJT, §5.1."""
    setup = Setup(field, options, rng, count=100)
    return _solve(setup, [message_graph(field, setup.unheard)], iterations=3, details={})


def nbp_st(field: Field, options: Options, rng: np.random.Generator) -> Posterior:
    """Independent runs on breadth-first spanning trees, pooled (the spanning-tree paper's Algorithm 2).

    A tree drops links only: each run keeps NBP's negative messages (15).
    """
    setup = Setup(field, options, rng, count=50)
    trees, rule = int(options.trees or 2), options.roots or "anchors"
    graph = graphs.heard_graph(field, field.unknowns)
    roots = []
    for nodes in graphs.components(graph):
        if len(nodes) == 1:
            continue
        if rule == "anchors":
            roots.append(graphs.anchor_roots(field, graph, nodes, trees))
        else:
            roots.append(graphs.random_roots(graph, nodes, trees, rng))
        searches = [(len(nodes), len(nodes) - 1)] * trees
        setup.ledger.setup_scalars[nodes] += graphs.formation_scalars(len(nodes), searches)
    forests = [graphs.spanning_forest(graph, (each[tree] for each in roots)) for tree in range(trees)]
    kept = [graphs.edges_kept(field, forest) for forest in forests]
    details = {"trees": trees, "roots": rule, **graphs.describe_kept(kept)}
    return _solve(setup, [message_graph(field, setup.unheard, keep) for keep in kept], 3, details)


def trw_nbp(field: Field, options: Options, rng: np.random.Generator) -> Posterior:
    """Tree-reweighted NBP, with the 200 particles and 8 iterations of the reweighting paper, §3."""
    setup = Setup(field, options, rng, count=200, bandwidth=TRW_BANDWIDTH)
    rho, details = _edge_weights(field, options, setup.ledger.setup_scalars)
    return _solve(setup, [message_graph(field, setup.unheard, rho=rho)], iterations=8, details=details)


def nbp_tg(field: Field, options: Options, rng: np.random.Generator) -> Posterior:
    """NBP on the thin graph, with the 290 particles and 3 iterations of NGBP-PJT, §5.1."""
    setup = Setup(field, options, rng, count=290)
    graph = graphs.heard_graph(field, field.unknowns)
    thin = []
    for nodes in graphs.components(graph):
        edges, _ = graphs.thin_graph(graph, nodes[rng.integers(len(nodes))])
        setup.ledger.setup_scalars[nodes] += graphs.formation_scalars(len(nodes), [(len(nodes), len(edges))])
        thin += edges
    keep = graphs.edges_kept(field, thin)
    # It runs on the same graph as NGBP-PJT, whose cliques hold no unheard pair.
    links = message_graph(field, setup.unheard, keep, anchors_only=True)
    return _solve(setup, [links], iterations=3, details=graphs.describe_kept([keep]))


def _edge_weights(field: Field, options: Options, setup_scalars: Floats) -> tuple[Floats, dict[str, Any]]:
    """(edge,) ρ, which is 1 on links to anchors. What finding it costs is added to `setup_scalars`."""
    graph = graphs.heard_graph(field, field.unknowns)
    between = ~field.is_anchor[field.edges].any(axis=1)
    rho, details = np.ones(len(field.edges)), dict[str, Any]()
    if options.rho == "valid":
        valid = {frozenset(edge): value for edge, value in graphs.edge_appearance(graph).items()}
        rho[between] = [valid[frozenset(edge)] for edge in field.edges[between].tolist()]
        for nodes in graphs.components(graph):
            # Every node must learn its whole component, so every edge is flooded.
            setup_scalars[nodes] += graphs.flooding_scalars(graph, nodes)
    elif options.rho is not None:
        rho[between] = options.rho
    else:
        degree = np.zeros(len(field.names))
        degree[field.unknowns], rounds = graphs.degree_by_consensus(graph)
        setup_scalars[field.unknowns] += rounds
        agreed = degree[field.edges[between]].mean(axis=1)
        rho[between] = np.minimum(RHO_SCALE * np.exp(-RHO_DECAY * agreed), 1.0)
        details = {"mean_degree": float(degree[field.unknowns].mean()), "consensus_rounds": rounds}
    return rho, {**details, "rho": float(rho[between].mean()) if between.any() else 1.0}


def _solve(
    setup: Setup, message_graphs: Sequence[MessageGraph], iterations: int, details: dict[str, Any]
) -> Posterior:
    check_memory(setup, sum(len(links.edge) + len(setup.field.variables) for links in message_graphs))
    runs = [NodeParticles(setup, links) for links in message_graphs]

    def fused(count: int) -> Floats:
        pooled = np.concatenate([run.draw(-(-count // len(runs))) for run in runs], axis=1)
        return pooled[:, setup.rng.permutation(pooled.shape[1])[:count]]

    return run_to_posterior(setup, runs, fused, setup.count * len(runs), iterations, details)
