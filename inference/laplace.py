"""`laplace`: one Gaussian at one mode, the baseline that most users have today.

From an MDS start, a robust fit to the ranges comes first. The declared likelihood is then maximised as
least squares in the deviance residuals r = ±√(2 · (max ln p − ln p(readings | d))), which for Gaussian
noise are (d − range)/σ. The covariance is (JᵀJ)⁻¹, with J the sparse Jacobian of the residuals.
The detection model is not used.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse, special
from scipy.optimize import least_squares
from scipy.sparse.linalg import splu

from cooploc.inference.bound import distance_gradients
from cooploc.inference.cells import DEFAULT_DRAWS
from cooploc.inference.mds import anchored_nodes, mds_start, prior_moments
from cooploc.inference.options import Options
from cooploc.inference.peaks import zoom_to_peaks
from cooploc.models.arrays import Bools, Floats, Ints, distance_between
from cooploc.models.field import Field
from cooploc.models.posterior import Posterior

__all__ = ["laplace", "mds_start"]

MOST_EVALUATIONS = 300
# Up to this many coordinates, dense steps are quicker than sparse ones.
MOST_DENSE = 40
# Where a reading is impossible its residual starts from here, and grows to lead the fit back.
IMPOSSIBLE_RESIDUAL = 8.0
# A node is singular if the area, and not the readings, sets this share of its variance.
AREA_SHARE = 0.5
# A mirror image counts if it is within this many nats of the mode, and this many sd away from it.
MIRROR_NATS, MIRROR_SDS = 4.0, 4.0
# The chance that a correct fit is reported as a misfit.
FALSE_ALARM = 1e-4
_DRAWS_AT_ONCE = 250


def laplace(field: Field, options: Options, rng: np.random.Generator) -> Posterior:
    """Joint Gaussian draws about the mode that least squares reaches from the MDS start."""
    problem = _Problem(field)
    layout = mds_start(field)
    # A start in the plane of the anchors would sit on the saddle between two mirror images.
    nudge = np.median(field.spreads) if len(field.edges) else 0.0
    layout = layout + 0.1 * nudge * np.random.default_rng(0).standard_normal(layout.shape)
    layout, _ = problem.fit(problem.robust_residuals, layout, tolerance=1e-4)
    layout, finished = problem.fit(problem.deviance_residuals, layout, tolerance=1e-9)
    draws, singular = problem.draw(layout, options.draws or DEFAULT_DRAWS, rng)
    adrift = ~anchored_nodes(field)
    singular &= ~adrift
    for node in np.flatnonzero(adrift).tolist():
        draws[:, node] = field.priors[node].sample(len(draws), rng)
    squares = problem.deviance_residuals(_lengths(field, layout)) ** 2
    misfit = _misfit(field, squares) & ~adrift
    findings = {
        "have no path to an anchor, so their prior is returned": adrift,
        "are not pinned down by their links, and a Gaussian cannot follow a ring or a ridge": singular,
        "spread so far along a link's ring that the Gaussian leaves it": (
            _bent(field, layout, draws[:_DRAWS_AT_ONCE]) & ~adrift & ~singular
        ),
        "have a mirror image that fits about as well, which the Gaussian leaves out": (
            _mirrored(field, layout, draws) & ~adrift & ~singular
        ),
        "fit their readings badly: this is a local minimum, or the noise model is wrong": misfit,
    }
    warnings = [_listed(field, nodes, what) for what, nodes in findings.items() if nodes.any()]
    if not finished:
        warnings.append(f"least squares had not settled after {MOST_EVALUATIONS} steps")
    return Posterior(
        nodes=tuple(field.names[node] for node in field.variables),
        draws=draws[None, :, field.variables],
        joint=not adrift[field.edges].any(),
        converged=finished and not (singular | misfit).any(),
        warnings=tuple(warnings),
        diagnostics={
            "deviance": float(squares[field.is_variable[field.edges].any(axis=1)].sum()),
            "singular_nodes": [field.names[node] for node in np.flatnonzero(singular)],
            "unanchored_nodes": [field.names[node] for node in np.flatnonzero(adrift)],
            "uses_detection": False,
        },
    )


class _Problem:
    """The residuals of one field. A mixture prior enters as the Gaussian with its moments."""

    def __init__(self, field: Field) -> None:
        self.field, self.edges = field, np.arange(len(field.edges))
        self.peaks = zoom_to_peaks(
            lambda places: field.log_likelihood(self.edges[:, None], places), field.ranges, 4 * field.spreads
        )
        self.heights = field.log_likelihood(self.edges, self.peaks)
        means, covariances = zip(*map(prior_moments, field.priors.values()), strict=True)
        whiteners = sparse.block_diag(
            [sparse.coo_array(np.linalg.inv(np.linalg.cholesky(each))) for each in covariances]
        )
        uniform = np.repeat([prior.mixture is None for prior in field.priors.values()], list(map(len, means)))
        self.centres = np.concatenate(means)
        self.prior_rows, self.area_rows = (sparse.csr_array(whiteners)[rows] for rows in (~uniform, uniform))

    def robust_residuals(self, lengths: Floats) -> Floats:
        """Range errors whose squares grow only linearly beyond one sd."""
        errors = (lengths - self.field.ranges) / self.field.spreads
        return errors * np.sqrt(2 / (1 + np.hypot(1.0, errors)))

    def deviance_residuals(self, lengths: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            sizes = np.sqrt(2 * np.maximum(self.heights - self.field.log_likelihood(self.edges, lengths), 0))
        offsets = (lengths - self.peaks) / self.field.spreads
        return np.sign(offsets) * np.where(np.isfinite(sizes), sizes, IMPOSSIBLE_RESIDUAL + np.abs(offsets))

    def jacobian(
        self, residuals: Callable[[Floats], Floats], layout: Floats, step: float
    ) -> sparse.csr_array:
        """Slopes are taken over `step` sd of the noise on either side."""
        lengths, gap = _lengths(self.field, layout), step * self.field.spreads
        shorter, longer = np.maximum(lengths - gap, lengths / 2), lengths + gap
        slopes = sparse.diags_array((residuals(longer) - residuals(shorter)) / (longer - shorter))
        return sparse.vstack([slopes @ distance_gradients(self.field, layout), self.prior_rows], format="csr")

    def fit(
        self, residuals: Callable[[Floats], Floats], start: Floats, tolerance: float
    ) -> tuple[Floats, bool]:
        """The nearest minimum inside the boxes, and whether it was reached."""
        free, bounds = self.field.free, self.field.bounds
        start = np.clip(start, bounds[..., 0], bounds[..., 1])
        if not len(self.edges):
            return start, True

        # Steps are measured from the start, so that tolerances do not depend on where the origin is.
        def moved(step: Floats) -> Floats:
            layout = start.copy()
            layout[free] += step
            return layout

        def values(step: Floats) -> Floats:
            layout = moved(step)
            links = residuals(_lengths(self.field, layout))
            return np.concatenate([links, self.prior_rows @ (layout[free] - self.centres)])

        def slopes(step: Floats) -> Floats | sparse.csr_array:
            matrix = self.jacobian(residuals, moved(step), 0.01)
            return matrix.toarray() if len(step) <= MOST_DENSE else matrix

        low, high = (bounds[free] - start[free, None]).T
        # The first trust region is as large as the first point, which must therefore not be zero.
        first = np.where(high > -low, 1.0, -1.0) * np.minimum(
            0.1 * self.field.spreads.min(), (high - low) / 4
        )
        found = least_squares(
            values, first, slopes, (low, high), ftol=tolerance, gtol=1e-10, max_nfev=MOST_EVALUATIONS
        )
        return moved(found.x), bool(found.success)

    def draw(self, layout: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Bools]:
        """(draw, node, axis) draws, and the singular nodes. The area's variance caps theirs.

        With z standard normal, (JᵀJ)⁻¹ Jᵀz has the covariance (JᵀJ)⁻¹, so no dense matrix is needed.
        """
        free, area = self.field.free, self.area_rows
        rows = sparse.vstack([self.jacobian(self.deviance_residuals, layout, 0.25), area], format="csr")
        precision = sparse.csc_array(rows.T @ rows)
        factor = splu(precision + sparse.diags_array(1e-13 * precision.diagonal(), format="csc"))

        def respond(matrix: sparse.csr_array, columns: int) -> Floats:
            return factor.solve(matrix.T @ rng.standard_normal((matrix.shape[0], columns))).T

        draws = np.repeat(layout[None], count, axis=0)
        for start in range(0, count, _DRAWS_AT_ONCE):
            block = draws[start : start + _DRAWS_AT_ONCE]
            block[:, free] += respond(rows, len(block))
        variances = np.zeros((2, *free.shape))
        variances[:, free] = [(respond(matrix, _DRAWS_AT_ONCE) ** 2).mean(axis=0) for matrix in (area, rows)]
        return draws, (variances[0] > AREA_SHARE * variances[1]).any(axis=1)


def _lengths(field: Field, layout: Floats) -> Floats:
    return distance_between(*layout[field.edges.T])


def _misfit(field: Field, squares: Floats) -> Bools:
    """(node,) the variables whose links' deviance is too large for a χ² variable."""
    totals = np.bincount(field.edges.ravel(), np.repeat(squares, 2), len(field.names))
    degrees = np.maximum(np.diff(field.adjacency.indptr), 1)
    return field.is_variable & (totals > special.chdtri(degrees, FALSE_ALARM / len(field.variables)))


def _bent(field: Field, layout: Floats, draws: Floats) -> Bools:
    """(node,) the looser end of each link whose ring curves away from the typical draw by over an sd."""
    steps = draws - layout
    linear = _lengths(field, layout) + steps[:, field.free] @ distance_gradients(field, layout).T
    bends = distance_between(draws[:, field.edges[:, 0]], draws[:, field.edges[:, 1]]) - linear
    ends = field.edges[np.median(bends, axis=0) > field.spreads]
    looser = (steps**2).sum(axis=(0, 2))[ends].argmax(axis=1)
    return np.isin(np.arange(len(layout)), ends[np.arange(len(ends)), looser])


def _mirrored(field: Field, layout: Floats, draws: Floats) -> Bools:
    """(node,) those that fit about as well when reflected in the plane nearest to their neighbours."""
    found = np.zeros(len(layout), dtype=bool)
    for node, prior in field.priors.items():
        others, edges = field.neighbours(node)
        if len(others) < prior.free.sum():
            continue
        around = layout[others][:, prior.free]
        offsets = around - around.mean(axis=0)
        normal = np.linalg.eigh(offsets.T @ offsets)[1][:, 0]
        height = (layout[node, prior.free] - around.mean(axis=0)) @ normal
        both = layout[[node, node]]
        both[1, prior.free] -= 2 * height * normal
        fits = field.log_likelihood(edges, distance_between(both[:, None], layout[others])).sum(axis=1)
        here, there = fits + prior.log_density(both)
        apart = 2 * abs(height) > MIRROR_SDS * (draws[:, node, prior.free] @ normal).std()
        found[node] = apart and there > here - MIRROR_NATS
    return found


def _listed(field: Field, nodes: Bools, what: str, limit: int = 5) -> str:
    chosen: Ints = np.flatnonzero(nodes)
    names = ", ".join(field.names[node] for node in chosen[:limit]) + (", …" if len(chosen) > limit else "")
    return f"{len(chosen)} node(s) ({names}) {what}"
