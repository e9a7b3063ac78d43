"""The peer for tracks: FilterPy's extended Kalman filter and smoother, with constant velocity.

Its two noise levels maximise the likelihood, with innovations gated at four sd. It starts from least squares
on each node's first readings, so its first positions use later readings, which cooploc's filter may not.
"""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, rts_smoother
from scipy import optimize

from cooploc import Site
from cooploc.models.arrays import Floats
from cooploc.models.readings import KINDS

GATE, FIRST_READINGS, TUNED_ON = 4.0, 24, 2500


class Peer:
    """The state holds the free coordinates, their velocities, and an offset and a scale of the readings."""

    def __init__(self, site: Site, calibrates: bool) -> None:
        ((name, readings),) = [each for each in site.network.readings.items() if len(each[1].values)]
        self.kind, self.known = KINDS[name], site.network.known
        self.readings = readings.take(np.argsort(readings.times, kind="stable"))
        self.free, self.area = np.isnan(self.known), np.array(list(site.model.area.values()))
        self.size, self.calibrates = int(self.free.sum()), calibrates
        self.slots = np.where(self.free, np.cumsum(self.free).reshape(self.free.shape) - 1, -1)
        self.start = self._first_layout()[self.free]

    def _first_layout(self) -> Floats:
        layout, rng, pairs = (
            np.where(self.free, self.area.mean(axis=1), self.known),
            np.random.default_rng(0),
            self.readings.pairs,
        )
        for node in np.flatnonzero(self.free.any(axis=1)):
            anchored = (pairs == node).any(axis=1) & (self.free.any(axis=1)[pairs].sum(axis=1) == 1)
            own, axes = self.readings.take(np.flatnonzero(anchored)[:FIRST_READINGS]), self.free[node]

            def residuals(place, node=node, axes=axes, own=own):
                layout[node, axes] = place
                return self.kind.measure(layout[own.pairs]) - own.values

            bounds = self.area[axes].T
            fits = [
                optimize.least_squares(
                    residuals, rng.uniform(*bounds), bounds=bounds, loss="cauchy", f_scale=0.3
                )
                for _ in range(8)
            ]
            residuals(min(fits, key=lambda fit: fit.cost).x)
        return layout

    def _filter(self, acceleration: float, sigma: float, count: int | None = None):
        size, readings = self.size, self.readings
        peer = ExtendedKalmanFilter(2 * size + 2, 1)
        peer.x, peer.R = np.r_[self.start, np.zeros(size), 0, 1][:, None], np.array([[sigma**2]])
        peer.P = np.diag(
            [1.0] * 2 * size + [0.3**2 * self.calibrates + 1e-12, 0.05**2 * self.calibrates + 1e-12]
        )
        layout, at, evidence, kept = self.known.copy(), np.arange(size), 0.0, []
        waits = np.diff(readings.times, prepend=readings.times[0])
        for nodes, value, wait in zip(readings.pairs[:count], readings.values, waits, strict=False):
            peer.F, peer.Q = np.eye(peer.dim_x), np.zeros_like(peer.P)
            peer.F[at, at + size] = wait
            peer.Q[at, at], peer.Q[at + size, at + size] = acceleration * wait**3 / 3, acceleration * wait
            peer.Q[at, at + size] = peer.Q[at + size, at] = acceleration * wait**2 / 2
            peer.predict()
            layout[self.free], (offset, scale) = peer.x[:size, 0], peer.x[-2:, 0]
            gaps = layout[nodes[0]] - layout[nodes[1:]]
            lengths, signs = np.linalg.norm(gaps, axis=1), np.array([1, -1])[: len(gaps)]
            units = signs[:, None] * gaps / lengths[:, None]
            slope, slots = np.zeros((1, peer.dim_x)), self.slots[nodes]
            slope[0, slots[slots >= 0]] = scale * np.vstack([units.sum(axis=0), -units])[slots >= 0]
            slope[0, -2:] = 1, signs @ lengths
            expected, variance = (
                scale * (signs @ lengths) + offset,
                (slope @ peer.P @ slope.T).item() + sigma**2,
            )
            squared = (value - expected) ** 2 / variance
            evidence -= (min(squared, GATE**2) + np.log(variance)) / 2
            if squared < GATE**2:
                peer.update(
                    np.array([[value]]),
                    lambda _, slope=slope: slope,
                    lambda _, expected=expected: np.array([[expected]]),
                )
            kept.append((peer.x.copy(), peer.P.copy(), peer.F, peer.Q))
        return evidence, kept

    def tracks(self) -> list[tuple[Floats, Floats]]:
        """Filtered, then smoothed: the (reading, coordinate) means and their covariances."""

        def cost(logs):
            return -self._filter(*np.exp(logs), TUNED_ON)[0]

        first = min(([np.log(q), np.log(r)] for q in (0.001, 0.03, 1) for r in (0.1, 0.5)), key=cost)
        options = {"maxfev": 25, "initial_simplex": first + np.array([[0, 0], [1.5, 0], [0, 0.6]])}
        best = optimize.minimize(cost, first, method="Nelder-Mead", options=options).x
        means, covs, factors, gains = map(np.array, zip(*self._filter(*np.exp(best))[1], strict=True))
        # FilterPy takes each transition as leading away from its step.
        smoothed = rts_smoother(means, covs, np.roll(factors, -1, 0), np.roll(gains, -1, 0))[:2]
        return [(mean[:, :, 0], cov) for mean, cov in ((means, covs), smoothed)]
