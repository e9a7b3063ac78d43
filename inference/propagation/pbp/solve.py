"""`pbp`: particle belief propagation in which each node knows only what the radio brings it.

    belief_i(x) ∝ prior_i(x) · ∏_j m_ji(x),      m_ji(x) = ∫ ψ_ij(|x − y|) · belief_j(y) / m_ij(y) dy

As in the particle belief propagation of Ihler and McAllester (2009), messages are evaluated at the receiver's
own importance-weighted particles, so no kernel density blurs them. As in SPAWN (see Lien and others, 2012),
the nodes of the radio network run the updates. Cavities travel as small Gaussian `mixtures`. Loops make
belief propagation overconfident, which `correction`, `modes`, `mirrors` and `articulation` counter.
"""

import numpy as np

from cooploc.inference.options import Options
from cooploc.inference.propagation.passing import beliefs_to_posterior, naming_nodes
from cooploc.inference.propagation.pbp.correction import measure_shared_error
from cooploc.inference.propagation.pbp.cuts import find_groups
from cooploc.inference.propagation.pbp.mirrors import restore_mirrors
from cooploc.inference.propagation.pbp.network import RadioNetwork
from cooploc.inference.threads import thread_map
from cooploc.models.arrays import Floats
from cooploc.models.field import Field
from cooploc.models.posterior import Posterior

PARTICLES, DRAWS = 256, 1000
# For each particle: the particles of the final belief, and the samples that measure the shared error.
FINAL_PARTICLES, SAMPLES = 4, 0.25
MIN_SAMPLES = 16
# The Gaussian model is trusted with a shift of this many standard deviations. After a longer one messages
# start again from there, at most so many times.
MAX_LAG, MAX_MOVES = 1.0, 5


def pbp(field: Field, options: Options, rng: np.random.Generator) -> Posterior:
    size, count = options.particles or PARTICLES, options.draws or DRAWS
    network = RadioNetwork(field, size, rng)
    ledger, articulation, router = network.ledger, network.articulation, network.router
    for moves in range(MAX_MOVES + 1):
        network.run(options)
        draws, effective, collapsed, contradicted = _beliefs(
            network, max(FINAL_PARTICLES * size, count), count
        )
        shared = measure_shared_error(network, draws, max(int(SAMPLES * size), MIN_SAMPLES), rng)
        if options.iterations or moves == MAX_MOVES or shared.lag.max() < MAX_LAG:
            break
        network.move(shared.shift)
    groups = find_groups(field, network.links, articulation.hops, network.located, ledger.setup_scalars)
    draws, doubtful = restore_mirrors(network, groups, shared.add_to(draws, field, rng), rng)
    network.close_ledger()

    variables = field.variables
    hops, thinned = articulation.hops[variables], articulation.group[variables] >= 0
    cut_off = np.isinf(hops)
    unreached = [node for node, box in router.wide_boxes().items() if len(router.unlinked(node, box))]
    vague = np.isin(variables, unreached) & ~cut_off
    faults = {
        "too few particles carry the final belief; try more particles": collapsed,
        "messages contradict each other: a reading, the model or the answer is wrong": contradicted,
        "the iterations ended before the anchors' news arrived": ~cut_off & (hops > len(ledger.kl)),
        "the network was still drifting as a whole": shared.lag[variables] >= MAX_LAG,
        "a group may flip or swing about the few nodes that hold it, which auto weighs better": doubtful,
    }
    notes = {
        "links were left out of a group that can swing about one node, so its regions are rough": thinned,
        "the silence of nodes that no route reaches might rule out parts of these wide beliefs": vague,
        "no chain of links leads to an anchor, so only the prior and anchors' silence count": cut_off,
    }
    failures = naming_nodes(field, faults)
    if not shared.settled:
        failures.append("the error that nodes share was still growing, so regions may be too small")
    shared_variance = np.maximum(np.trace(shared.covariance[variables], axis1=1, axis2=2), 0.0)
    details = {
        "particles": size,
        "iterations": len(ledger.kl),
        "moves": moves,
        "fewest_effective_particles": float(effective.min()),
        "median_shared_error": float(np.sqrt(np.median(shared_variance))),
        "edges_dropped": len(articulation.dropped),
    }
    particles, warnings = round(float(np.median(effective))), naming_nodes(field, notes)
    return beliefs_to_posterior(field, draws, ledger, details, particles, faults=failures, notes=warnings)


def _beliefs(network: RadioNetwork, size: int, count: int) -> tuple[np.ndarray, ...]:
    """(count, variable, axis) draws from `size` fresh particles, and what `answer` finds of each node."""

    def answer(index: int) -> tuple[Floats, float, bool, bool]:
        node = network.nodes[index]
        particles = node.answer(network.inbox(index), size)
        return node.draw(particles, count), particles.effective, particles.collapsed, particles.contradicted

    clouds, *findings = map(np.array, zip(*thread_map(answer, network.nodes), strict=True))
    return clouds.swapaxes(0, 1), *findings
