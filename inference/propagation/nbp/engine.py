"""Nonparametric belief propagation (Savic and Zazo, NBP over spanning trees, §2.2), with reweighting.

    belief   M_t ∝ prior_t · ∏_u m_ut^ρ                    (9)
    message  m_tu(x_u) ∝ ∫ ψ_tu^(1/ρ) · M_t / m_ut dx_t    (10)

As published, a message is the sender's particles shifted onto a ring (11), weighted by (12) and
smoothed by (13), and beliefs stay inside bounding boxes. Corrected, there are no boxes, and the
ring around each particle is the potential itself, which needs neither a Jacobian nor a bandwidth.
"""

import numpy as np

from cooploc.inference.options import Bandwidth
from cooploc.inference.profiles import IMPOSSIBLE
from cooploc.inference.propagation.nbp import particles
from cooploc.inference.propagation.nbp.drawing import shift_particles
from cooploc.inference.propagation.nbp.evidence import Engine, Evidence
from cooploc.inference.propagation.nbp.mixtures import Kernels, Rings, log_unheard
from cooploc.inference.propagation.nbp.product import Term
from cooploc.inference.propagation.nbp.wiring import Wiring, two_hop_broadcasts
from cooploc.models.arrays import Floats

# k in (17): candidates drawn for each particle kept. The paper asks only for k ≥ 1.
OVERSAMPLING = 3


class Propagation:
    """One run of NBP on one wiring. Its rows are the field's variables."""

    def __init__(self, engine: Engine, wiring: Wiring) -> None:
        self.engine, self.wiring = engine, wiring
        self.evidence = evidence = Evidence(engine, engine.field.variables)
        self.candidates = OVERSAMPLING * engine.count
        self.scalars = self._scalars_per_iteration()
        self.depth = evidence.depth(np.arange(len(evidence.nodes)), wiring.sender, wiring.receiver)
        # ln of each link's message at its receiver's candidates. Messages start at 1.
        self.incoming = np.zeros((len(wiring.edge), self.candidates))
        messages = np.bincount(wiring.receiver, minlength=len(evidence.nodes))
        anchors = np.bincount(evidence.anchors.receiver, minlength=len(evidence.nodes))
        # (17) draws only from the messages of unknown neighbours. A node may have none, and unsmoothed
        # rings seldom cross. Then the anchors and the prior supply candidates too, and the last belief half.
        self.own_share = 1.0 * (engine.corrected | (messages == 0))
        self.guide_share = self.own_share * (1 + messages + anchors)
        if engine.corrected:
            points, logs, _ = evidence.multiply([], self.candidates)
        else:
            self.radii, self.log_ring_weights = self._draw_radii()
            points = evidence.prior_draws(self.candidates)
            logs = np.zeros(points.shape[:2])
        self.beliefs = evidence.beliefs(points, logs, engine.ledger)

    def iterate(self) -> Floats:
        """Send every message and update every belief (17). Returns each one's KL from the last (18)."""
        engine, wiring, evidence, old = self.engine, self.wiring, self.evidence, self.beliefs
        messages = self._smoothed_messages(engine.bandwidth) if engine.bandwidth else self._ring_messages()
        terms = [Term(messages, exponent=wiring.rho), evidence.guide(old, self.guide_share)]
        points, logs, (incoming, _) = evidence.multiply(terms, self.candidates, self.own_share)
        logs += log_unheard(engine.profiles, points, old.smoothed.centres, wiring.unheard)
        self.beliefs = evidence.beliefs(points, logs, engine.ledger)
        incoming *= self.beliefs.power[wiring.receiver]
        self.incoming = incoming
        engine.ledger.scalars += self.scalars
        engine.ledger.operations += len(wiring.unheard) * engine.count * self.candidates
        return particles.divergence(self.beliefs.smoothed, old.smoothed, engine.rng)

    def draw(self, count: int) -> Floats:
        """(variable, count, axis) equally weighted draws."""
        return self.beliefs.draw(count, self.engine.rng)

    def effective(self) -> Floats:
        return self.beliefs.effective

    def _draw_radii(self) -> tuple[Floats, Floats]:
        """d + v in (11), and the ln P_d of (12) times what raises the potential to 1/ρ."""
        field, wiring = self.engine.field, self.wiring
        half = slice(len(wiring.edge) // 2)
        edges, power = wiring.edge[half, None], 1 / wiring.rho[half, None]
        radii = field.perturbed_ranges(np.repeat(edges, self.engine.count, axis=1), self.engine.rng)
        logs = np.zeros_like(radii)
        if field.detection is not None:
            logs += power * np.maximum(field.detection.log_heard(radii), -IMPOSSIBLE)
        if (power != 1).any():
            likelihood = np.maximum(field.log_likelihood(edges, radii), -1e30)
            logs += (power - 1) * np.maximum(likelihood - likelihood.max(axis=1, keepdims=True), -IMPOSSIBLE)
        return np.tile(radii, (2, 1)), np.tile(logs, (2, 1))

    def _smoothed_messages(self, rule: Bandwidth) -> Kernels:
        """Equations (11) to (13)."""
        engine, wiring, evidence, beliefs = self.engine, self.wiring, self.evidence, self.beliefs
        clouds = beliefs.smoothed.centres[wiring.sender]
        centres = shift_particles(clouds, self.radii, evidence.boxes[wiring.receiver], engine.rng)
        returned = self.incoming[wiring.reverse[:, None], beliefs.picks[wiring.sender]]
        weights = particles.normalise(self.log_ring_weights - returned)
        sent, free = (
            particles.variance(beliefs.smoothed.centres)[wiring.sender],
            evidence.free[wiring.receiver],
        )
        widths = particles.message_widths(rule, centres, sent, engine.field.spreads[wiring.edge], free)
        return Kernels(wiring.receiver, centres, weights, widths, free)

    def _ring_messages(self) -> Rings:
        """Equation (10) as a sum over the sender's particles."""
        engine, wiring, beliefs = self.engine, self.wiring, self.beliefs
        belief = particles.normalise(beliefs.log_weights)[wiring.sender]
        returned, rho = self.incoming[wiring.reverse], wiring.rho[:, None]
        # The belief holds only m^ρ, so dividing by m blows up the tails, where a sum over particles falls
        # too fast. That excess is capped at N times its typical value, a cap that lifts as N grows.
        floor = (belief * returned).sum(axis=1, keepdims=True) - np.log(engine.count)
        divisor = rho * returned + (1 - rho) * np.maximum(returned, floor)
        cavity = particles.normalise(beliefs.log_weights[wiring.sender] - divisor)
        picks, weights = particles.thin_cavity(belief, cavity, engine.count, engine.rng)
        centres = beliefs.points[wiring.sender[:, None], picks]
        edges = engine.table[wiring.edge]
        return Rings(wiring.receiver, centres, weights, edges, 1 / wiring.rho, engine.profiles)

    def _scalars_per_iteration(self) -> Floats:
        """A message is its weighted particles and a bandwidth. Negative messages need the belief itself."""
        field, count = self.engine.field, self.engine.count
        messages = np.bincount(field.variables[self.wiring.sender], minlength=len(field.names))
        beliefs = two_hop_broadcasts(field, field.variables[self.wiring.unheard])
        return (
            messages * (count * (field.dim + 1) + (not self.engine.corrected)) + beliefs * count * field.dim
        )
