"""`pbp`: particle belief propagation in which each node hears only its one- and two-hop neighbours.

    belief_i(x) ∝ prior_i(x) · ∏_j m_ji(x),      m_ji(x) = ∫ ψ_ij(|x − y|) · belief_j(y) / m_ij(y) dy

As in the particle belief propagation of Ihler and McAllester (2009), messages are evaluated at the receiver's
own importance-weighted particles, so no kernel density blurs them. As in SPAWN (see Lien and others, 2012),
the nodes of the radio network run the updates. Cavities travel as a few Gaussian `blobs`. Loops make belief
propagation overconfident, which `shared`, `modes`, `mirrors` and `hinges` counter.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cooploc.inference.options import Options
from cooploc.inference.propagation.passing import beliefs_to_posterior
from cooploc.inference.propagation.pbp.cuts import find_groups
from cooploc.inference.propagation.pbp.mirrors import restore_mirrors
from cooploc.inference.propagation.pbp.shared import measure_shared_error
from cooploc.inference.propagation.pbp.swarm import Swarm
from cooploc.inference.threads import thread_map
from cooploc.models.arrays import Bools, Floats
from cooploc.models.field import Field
from cooploc.models.posterior import Posterior

PARTICLES, DRAWS = 256, 1000
# For each particle: the particles of the final belief, and the tugs that measure the shared error.
FINAL_PARTICLES, TUGS = 4, 0.25
FEWEST_TUGS = 16
# Springs are trusted with a shift of this many standard deviations. After a longer one messages start again
# from there, at most so many times.
MOST_LAG, MOST_MOVES = 1.0, 5


class Beliefs(NamedTuple):
    draws: Floats  # (draw, variable, axis)
    effective: Floats  # (variable,) particles
    collapsed: Bools
    contradicted: Bools


def pbp(field: Field, options: Options, rng: np.random.Generator) -> Posterior:
    size, count = options.particles or PARTICLES, options.draws or DRAWS
    swarm = Swarm(field, size, rng)
    ledger, hinges, variables = swarm.ledger, swarm.hinges, field.variables
    for moves in range(MOST_MOVES + 1):
        swarm.run(options)
        beliefs = _beliefs(swarm, max(FINAL_PARTICLES * size, count), count)
        shared = measure_shared_error(swarm, beliefs.draws, max(int(TUGS * size), FEWEST_TUGS), rng)
        if options.iterations or moves == MOST_MOVES or shared.lag.max() < MOST_LAG:
            break
        swarm.move(shared.shift)
    groups = find_groups(field, swarm.links, hinges.hops, swarm.located, ledger.setup_scalars)
    draws, doubtful = restore_mirrors(
        field, groups, shared.add_to(beliefs.draws, field, rng), swarm.from_outside, ledger.scalars, rng
    )
    swarm.close_ledger()

    hops, thinned = hinges.hops[variables], hinges.group[variables] >= 0
    vague = (swarm.links.out_of_reach(field) & ~swarm.located)[variables] & np.isfinite(hops)
    faults = {
        "too few particles carry the final belief; try more particles": beliefs.collapsed,
        "messages contradict each other: a reading, the model or the answer is wrong": beliefs.contradicted,
        "the iterations ended before the anchors' news arrived": np.isfinite(hops) & (hops > len(ledger.kl)),
        "the network was still drifting as a whole": shared.lag[variables] >= MOST_LAG,
        "a group may flip or swing about the few nodes that hold it, which auto weighs better": doubtful,
    }
    notes = {
        "links were left out of a group that can swing about one node, so its regions are rough": thinned,
        "silence beyond two hops is ignored, and might rule out parts of these wide beliefs": vague,
        "no chain of links leads to an anchor, so the belief is just the prior": np.isinf(hops),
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
        "edges_dropped": len(hinges.dropped),
    }
    posterior = beliefs_to_posterior(
        field, draws, ledger, details, particles=round(float(np.median(beliefs.effective)))
    )
    converged = posterior.converged and shared.settled and not any(which.any() for which in faults.values())
    return replace(posterior, converged=converged, warnings=(*posterior.warnings, *warnings))


def _beliefs(swarm: Swarm, size: int, count: int) -> Beliefs:
    """`count` draws of each belief, from `size` fresh particles."""

    def answer(index: int) -> tuple[Floats, float, bool, bool]:
        node = swarm.nodes[index]
        particles = node.answer(swarm.inbox(index), size)
        return node.draw(particles, count), particles.effective, particles.collapsed, particles.contradicted

    clouds, *findings = map(np.array, zip(*thread_map(answer, swarm.nodes), strict=True))
    return Beliefs(clouds.swapaxes(0, 1), *findings)


def _naming(field: Field, text: str, which: Bools, limit: int = 8) -> str:
    names = [field.names[node] for node in field.variables[which]]
    return f"{text}: node(s) {', '.join(names[:limit])}{', …' if len(names) > limit else ''}"
