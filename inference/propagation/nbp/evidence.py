"""What a node knows without its unknown neighbours: its prior, its box and the anchors' messages."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cooploc.inference.options import Bandwidth, Options
from cooploc.inference.profiles import IMPOSSIBLE, tabulate
from cooploc.inference.propagation.nbp import particles
from cooploc.inference.propagation.nbp.boxes import bounding_boxes
from cooploc.inference.propagation.nbp.drawing import uniform_points
from cooploc.inference.propagation.nbp.mixtures import Kernels, Rings, distances_from, sum_by_receiver
from cooploc.inference.propagation.nbp.product import Term, sample_product
from cooploc.inference.propagation.nbp.wiring import both_ways
from cooploc.inference.propagation.passing import Ledger
from cooploc.models.arrays import Floats, Ints
from cooploc.models.field import Field
from cooploc.models.prior import Prior


class Engine:
    """What every run on one field shares: settings, boxes, tables and the account of costs."""

    def __init__(
        self,
        field: Field,
        options: Options,
        rng: np.random.Generator,
        count: int,
        bandwidth: Bandwidth | None = "thumb",
    ) -> None:
        """`count` and `bandwidth` are the method's defaults. A method without kernels has no bandwidth."""
        self.field, self.options, self.rng = field, options, rng
        self.count, self.corrected = int(options.particles or count), options.corrected
        self.bandwidth = None if self.corrected or not bandwidth else options.bandwidth or bandwidth
        self.ledger = Ledger.open(field)
        self.boxes = field.bounds if self.corrected else bounding_boxes(field, self.ledger)
        self.noise = particles.sharpest_noise(field)
        # Where messages are smoothed, only the anchors' are evaluated from the potential.
        tabulated = (self.bandwidth is None) | ~np.all(field.is_variable[field.edges], axis=1)
        self.profiles = tabulate(field.keeping_edges(tabulated))
        self.table = np.cumsum(tabulated) - 1
        self.unheard = field.unheard_pairs("two-hop")


@dataclass(frozen=True, eq=False)
class Beliefs:
    """Weighted candidates, one set a row, and the particles that resampling kept."""

    points: Floats  # (row, candidate, axis)
    log_weights: Floats  # (row, candidate)
    power: Floats  # (row, 1) below 1 where collapsed weights were flattened
    picks: Ints  # (row, particle)
    smoothed: Kernels  # of the picked particles

    @property
    def effective(self) -> Floats:
        """(row,) how many equally weighted particles the candidates are worth."""
        return particles.effective_count(particles.normalise(self.log_weights))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """(row, count, axis) equally weighted draws."""
        weights = particles.normalise(self.log_weights)
        return particles.take(self.points, particles.resample(weights, count, rng))


class Evidence:
    """The single-node terms of `nodes`, one a row. A node may fill several rows.

    Heard anchors send their potential (14), and unheard ones 1 − P_d (16). Each row counts them
    `repeats` times.
    """

    def __init__(self, engine: Engine, nodes: Ints, repeats: Floats | None = None) -> None:
        field = engine.field
        self.engine, self.nodes = engine, nodes
        self.repeats = np.ones(len(nodes)) if repeats is None else repeats
        self.boxes, self.free = engine.boxes[nodes], field.free[nodes]
        self.priors = [field.priors[node] for node in nodes]
        heard = np.column_stack([both_ways(field.edges), np.tile(engine.table, 2)])
        row, anchor, edge = np.ascontiguousarray(self._from_anchors(heard).T)
        ones = np.ones(len(row))
        self.anchors = Rings(row, field.known[anchor, None], ones[:, None], edge, ones, engine.profiles)
        unheard = field.unheard_pairs("anchors") if engine.corrected else engine.unheard
        self._unheard = self._from_anchors(both_ways(unheard))

    def _from_anchors(self, links: Ints) -> Ints:
        """The (receiver, sender, …) links that exact anchors send, with rows in place of receivers."""
        links = links[~self.engine.field.is_variable[links[:, 1]]]
        links = links[np.argsort(links[:, 0], kind="stable")]
        start, stop = np.searchsorted(links[:, 0], [self.nodes, self.nodes + 1])
        rows = np.repeat(np.arange(len(self.nodes)), stop - start)
        chosen = np.arange(len(rows)) + (stop - np.cumsum(stop - start))[rows]
        return np.column_stack([rows, links[chosen, 1:]])

    def depth(self, holder: Ints, sender: Ints, receiver: Ints) -> int:
        """The iterations that anchors and informed priors need to reach every node that they can.

        Each row belongs to a `holder`, a node or a clique, and messages go one link an iteration.
        """
        field, size = self.engine.field, int(holder.max()) + 1
        placed = field.is_anchor.copy()
        placed[[node for node, prior in field.priors.items() if prior.mixture is not None]] = True
        first = placed | (field.adjacency @ placed > 0)
        if not first[self.nodes].any():
            return 1
        links = sparse.csr_matrix((np.ones(len(sender)), (sender, receiver)), shape=(size, size))
        hops = csgraph.dijkstra(links, indices=np.unique(holder[first[self.nodes]]), min_only=True)
        nearest = np.full(len(field.names), np.inf)
        np.minimum.at(nearest, self.nodes, hops[holder])
        return 1 + int(nearest[np.isfinite(nearest)].max())

    def prior_draws(self, count: int) -> Floats:
        """(row, count, axis) draws from each prior, within its box."""
        rng = self.engine.rng
        draws = uniform_points(self.boxes, count, rng)
        for row, prior in enumerate(self.priors):
            if prior.mixture is not None:
                draws[row] = Prior(self.boxes[row], prior.mixture).sample(count, rng)
        return draws

    def log_anchors(self, points: Floats) -> Floats:
        """(row, point) the log product of the anchors' messages at (row, point, axis) points."""
        rows = self.anchors.receiver
        self.engine.ledger.operations += len(rows) * points.shape[1]
        heard = sum_by_receiver(rows, self.repeats[rows], self.anchors.log_values(points), len(points))
        return heard + self._log_unheard(points)

    def _log_unheard(self, points: Floats) -> Floats:
        field, (rows, anchor) = self.engine.field, self._unheard.T
        self.engine.ledger.operations += len(rows) * points.shape[1]
        logs = np.maximum(field.log_unheard(distances_from(field.known[anchor], points, rows)), -IMPOSSIBLE)
        return sum_by_receiver(rows, self.repeats[rows], logs, len(points))

    def multiply(
        self, terms: Sequence[Term], count: int, own_share: Floats | float = 1.0
    ) -> tuple[Floats, Floats, list[Floats]]:
        """Sample the product of the evidence and `terms`, as `sample_product` does.

        `own_share` is the share of candidates that a uniform prior and each anchor supply.
        """
        engine, rows, own = self.engine, self.anchors.receiver, np.full(len(self.nodes), own_share)
        terms = [Term(self.anchors, own[rows], self.repeats[rows]), *terms]
        points, logs, values = sample_product(
            terms, self.priors, own, self.boxes, engine.profiles, count, engine.rng
        )
        engine.ledger.operations += count * sum(term.mixtures.weights.size for term in terms)
        return points, logs + self._log_unheard(points), values[1:]

    def guide(self, old: Beliefs, share: Floats) -> Term:
        """The last beliefs as a source of candidates that stays out of the product."""
        rows, smoothed = np.flatnonzero(share), old.smoothed
        kernels = Kernels(
            rows, smoothed.centres[rows], smoothed.weights[rows], smoothed.widths[rows], self.free[rows]
        )
        return Term(kernels, share[rows], exponent=0.0)

    def beliefs(self, points: Floats, log_weights: Floats, ledger: Ledger | None = None) -> Beliefs:
        """Resample weighted candidates. A recovery from collapse goes into `ledger`, if it is given."""
        engine = self.engine
        logs, power = particles.recover_weights(log_weights, ledger)
        picks = particles.resample(particles.normalise(logs), engine.count, engine.rng)
        smoothed = particles.smooth_beliefs(
            particles.take(points, picks), self.free, engine.noise[self.nodes]
        )
        return Beliefs(points, logs, power, picks, smoothed)
