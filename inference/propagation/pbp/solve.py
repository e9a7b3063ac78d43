"""`pbp`: particle belief propagation in which each node hears only its one- and two-hop neighbours.

    belief_i(x) ∝ prior_i(x) · ∏_j m_ji(x),      m_ji(x) = ∫ ψ_ij(|x − y|) · belief_j(y) / m_ij(y) dy

As in the particle belief propagation of Ihler and McAllester (2009), messages are evaluated at the receiver's
own importance-weighted particles, so no kernel density blurs them. As in SPAWN (see Lien and others, 2012),
the nodes of the radio network run the updates. Cavities travel as small Gaussian `mixtures`. Loops make
belief propagation overconfident, which `correction`, `modes`, `mirrors` and `articulation` counter.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cooploc.inference.options import Options
from cooploc.inference.propagation.passing import beliefs_to_posterior
from cooploc.inference.propagation.pbp.correction import measure_shared_error
from cooploc.inference.propagation.pbp.cuts import find_groups
from cooploc.inference.propagation.pbp.mirrors import restore_mirrors
from cooploc.inference.propagation.pbp.network import RadioNetwork
from cooploc.inference.threads import thread_map
from cooploc.models.arrays import Bools, Floats
from cooploc.models.field import Field
from cooploc.models.posterior import Posterior

PARTICLES, DRAWS = 256, 1000
# For each particle: the particles of the final belief, and the samples that measure the shared error.
FINAL_PARTICLES, SAMPLES = 4, 0.25
MIN_SAMPLES = 16
# The Gaussian model is trusted with a shift of this many standard deviations. After a longer one messages
# start again from there, at most so many times.
MAX_LAG, MAX_MOVES = 1.0, 5


class Beliefs(NamedTuple):
    draws: Floats  # (draw, variable, axis)
    effective: Floats  # (variable,) particles
    collapsed: Bools
    contradicted: Bools


def pbp(field: Field, options: Options, rng: np.random.Generator) -> Posterior:
    size, count = options.particles or PARTICLES, options.draws or DRAWS
    network = RadioNetwork(field, size, rng)
    ledger, articulation, variables = network.ledger, network.articulation, field.variables
    for moves in range(MAX_MOVES + 1):
        network.run(options)
        beliefs = _beliefs(network, max(FINAL_PARTICLES * size, count), count)
        shared = measure_shared_error(network, beliefs.draws, max(int(SAMPLES * size), MIN_SAMPLES), rng)
        if options.iterations or moves == MAX_MOVES or shared.lag.max() < MAX_LAG:
            break
        network.move(shared.shift)
    groups = find_groups(field, network.links, articulation.hops, network.located, ledger.setup_scalars)
    draws, doubtful = restore_mirrors(network, groups, shared.add_to(beliefs.draws, field, rng), rng)
    network.close_ledger()

    hops, thinned = articulation.hops[variables], articulation.group[variables] >= 0
    vague = network.missing_silence()[variables] & np.isfinite(hops)
    faults = {
        "too few particles carry the final belief; try more particles": beliefs.collapsed,
        "messages contradict each other: a reading, the model or the answer is wrong": beliefs.contradicted,
        "the iterations ended before the anchors' news arrived": np.isfinite(hops) & (hops > len(ledger.kl)),
        "the network was still drifting as a whole": shared.lag[variables] >= MAX_LAG,
        "a group may flip or swing about the few nodes that hold it, which auto weighs better": doubtful,
    }
    notes = {
        "links were left out of a group that can swing about one node, so its regions are rough": thinned,
        "the silence of nodes that no route reaches might rule out parts of these wide beliefs": vague,
        "no chain of links leads to an anchor, so only the prior and anchors' silence count": np.isinf(hops),
    }
    warnings = [_naming(field, text, which) for text, which in (faults | notes).items() if which.any()]
    if not shared.settled:
        warnings.append("the error that nodes share was still growing, so regions may be too small")
    shared_variance = np.maximum(np.trace(shared.covariance[variables], axis1=1, axis2=2), 0.0)
    details = {
        "particles": size,
        "iterations": len(ledger.kl),
        "moves": moves,
        "fewest_effective_particles": float(beliefs.effective.min()),
        "median_shared_error": float(np.sqrt(np.median(shared_variance))),
        "edges_dropped": len(articulation.dropped),
    }
    posterior = beliefs_to_posterior(
        field, draws, ledger, details, particles=round(float(np.median(beliefs.effective)))
    )
    converged = posterior.converged and shared.settled and not any(which.any() for which in faults.values())
    return replace(posterior, converged=converged, warnings=(*posterior.warnings, *warnings))


def _beliefs(network: RadioNetwork, size: int, count: int) -> Beliefs:
    """`count` draws of each belief, from `size` fresh particles."""

    def answer(index: int) -> tuple[Floats, float, bool, bool]:
        node = network.nodes[index]
        particles = node.answer(network.inbox(index), size)
        return node.draw(particles, count), particles.effective, particles.collapsed, particles.contradicted

    clouds, *findings = map(np.array, zip(*thread_map(answer, network.nodes), strict=True))
    return Beliefs(clouds.swapaxes(0, 1), *findings)


def _naming(field: Field, text: str, which: Bools, limit: int = 8) -> str:
    names = [field.names[node] for node in field.variables[which]]
    return f"{text}: node(s) {', '.join(names[:limit])}{', …' if len(names) > limit else ''}"
