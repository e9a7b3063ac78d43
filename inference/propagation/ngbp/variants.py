"""NGBP on a pseudo-junction tree and on a true junction tree."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import networkx as nx
import numpy as np

from cooploc.inference.options import Options
from cooploc.inference.propagation import graphs
from cooploc.inference.propagation.nbp.iterations import check_memory, run_to_posterior
from cooploc.inference.propagation.nbp.run_setup import Setup
from cooploc.inference.propagation.ngbp.cliques import CliqueParticles
from cooploc.inference.propagation.ngbp.joint import JointMessages
from cooploc.inference.propagation.ngbp.trees import CliqueTree, join_cliques, triangulated_cliques
from cooploc.models.arrays import Floats
from cooploc.models.errors import TooLargeError
from cooploc.models.field import Field
from cooploc.models.posterior import Posterior

# Default particles by the size of the largest clique, whose work grows as particles^size. The 400 is
# from the junction-tree paper, §4. Larger cliques could afford too few particles to be of use.
PARTICLES_BY_CLIQUE = {1: 400, 2: 400, 3: 400, 4: 100}
LARGEST_CLIQUE = max(PARTICLES_BY_CLIQUE)
MEMORY_GB = 2.0
# Combinations of particles in all cliques together: minutes of work.
MAX_COMBINATIONS = 1e11


def ngbp_pjt(field: Field, options: Options, rng: np.random.Generator) -> Posterior:
    """Algorithm 3 of NGBP-PJT, with the 210 particles and 3 iterations of §5.1."""
    setup = Setup(field, options, rng, count=210)
    graph = graphs.heard_graph(field, field.unknowns)
    regions = graphs.split_regions(graph, options.regions or 1)
    edges, cliques = [], []
    for nodes in regions:
        region = graph if len(nodes) == len(graph) else graphs.heard_graph(field, np.array(nodes))
        thin, found = graphs.thin_graph(region, nodes[rng.integers(len(nodes))])
        setup.ledger.setup_scalars[nodes] += graphs.formation_scalars(
            len(nodes), [(len(nodes), len(thin)), (len(found), len(found) - 1)]
        )
        edges += thin
        cliques += found
    tree = join_cliques(cliques, rng)
    details = {
        "regions": len(regions),
        "cliques": len(cliques),
        "running_intersection_share": tree.running_intersection_share,
        **graphs.describe_kept([graphs.edges_kept(field, edges)]),
    }
    tree = _with_uncertain_anchors(field, tree)
    if options.corrected:
        _check_size("ngbp-pjt", field, tree, setup.count, options)
        return _solve(setup, [JointMessages(setup, tree)], 3, details)
    check_memory(setup, sum(map(len, tree.cliques)) + 2 * len(tree.links))
    # The paper has no clique for a node on its own. Its belief is the product of the anchors' messages.
    parts = (
        (CliqueParticles, tree.where(lambda c: len(c) > 1)),
        (JointMessages, tree.where(lambda c: len(c) == 1)),
    )
    return _solve(setup, [run(setup, part) for run, part in parts if part.cliques], 3, details)


def ngbp_jt(field: Field, options: Options, rng: np.random.Generator) -> Posterior:
    """Joint messages on a true junction tree, for networks whose cliques are small."""
    graph = graphs.heard_graph(field, field.variables)
    cliques = triangulated_cliques(graph, LARGEST_CLIQUE)
    if cliques is None:
        raise TooLargeError(
            f"ngbp-jt takes cliques of at most {LARGEST_CLIQUE} nodes, and this network's junction tree has "
            "larger ones: use ngbp-pjt, pbp or auto"
        )
    pairs = field.unheard_pairs()
    unheard = frozenset((a, b) for a, b in pairs[field.is_variable[pairs].all(axis=1)].tolist())
    if unheard:
        # Unheard pairs join the graph if they fit. Otherwise those that share a clique still count.
        cliques = (
            triangulated_cliques(nx.compose(graph, nx.Graph(sorted(unheard))), LARGEST_CLIQUE) or cliques
        )
    largest = max(map(len, cliques))
    tree, count = join_cliques(cliques, rng), options.particles or PARTICLES_BY_CLIQUE[largest]
    _check_size("ngbp-jt", field, tree, count, options)

    setup = Setup(field, options, rng, count, bandwidth=None)
    for nodes in graphs.components(graph):
        # Every node triangulates for itself, so every edge is flooded.
        setup.ledger.setup_scalars[nodes] += graphs.flooding_scalars(graph, nodes)
    dropped = len(unheard.difference(pair for clique in cliques for pair in combinations(clique, 2)))
    details = {"cliques": len(cliques), "largest_clique": largest, "unheard_pairs_dropped": dropped}
    posterior = _solve(setup, [JointMessages(setup, tree, unheard)], 6, details)
    if not dropped:
        return posterior
    note = f"{dropped} unheard pair(s) share no clique and were left out, so the beliefs lack their evidence"
    return replace(posterior, warnings=(*posterior.warnings, note))


def _with_uncertain_anchors(field: Field, tree: CliqueTree) -> CliqueTree:
    """Hang each link to an uncertain anchor on the tree as a leaf, which sends like any clique (§4.2)."""
    cliques, links = list(tree.cliques), list(tree.links)
    holder = {node: index for index, clique in enumerate(cliques) for node in clique}
    uncertain = field.is_anchor & field.is_variable
    for first, second in field.edges[uncertain[field.edges].any(axis=1)].tolist():
        node = second if uncertain[first] else first
        if field.is_anchor[node]:
            continue
        if len(cliques[holder[node]]) == 1:
            cliques[holder[node]] = (first, second)
        else:
            links.append((holder[node], len(cliques)))
            cliques.append((first, second))
    placed = {node for clique in cliques for node in clique}
    return CliqueTree(cliques + [(node,) for node in field.variables.tolist() if node not in placed], links)


def _check_size(method: str, field: Field, tree: CliqueTree, count: int, options: Options) -> None:
    """Refuse joint messages whose tables would not fit in memory, or would take hours to sum."""
    largest, limit = max(tree.cliques, key=len), options.memory_gb or MEMORY_GB
    pairs = sum(len(clique) * (len(clique) - 1) // 2 for clique in tree.cliques)
    messages = sum(2 * float(count) ** len(tree.separator(*link)) for link in tree.links)
    working = 4 * float(count) ** max(len(largest) - 1, min(len(largest), 2))
    needed = 8 * (pairs * float(count) ** 2 + messages + working) / 1e9
    work = sum(float(count) ** len(clique) for clique in tree.cliques)
    if needed > limit or work > MAX_COMBINATIONS:
        raise TooLargeError(
            f"{method} with {count} particles would sum over {work:.1g} combinations in {needed:.2g} GB, "
            f"where the limits are {MAX_COMBINATIONS:.0g} and {limit:g} GB; its largest clique is "
            f"{{{', '.join(field.names[node] for node in largest)}}}: use fewer particles, or pbp or auto"
        )


def _solve(
    setup: Setup,
    runs: Sequence[CliqueParticles | JointMessages],
    iterations: int,
    details: dict[str, Any],
) -> Posterior:
    order = np.argsort(np.concatenate([run.nodes for run in runs]))

    def draw(count: int) -> Floats:
        return np.concatenate([run.draw(count) for run in runs])[order]

    return run_to_posterior(setup, runs, draw, setup.count, iterations, details)
