"""The sizes of a result's regions, and its scores where the site has a truth."""

import math
from dataclasses import astuple
from typing import Any

import numpy as np
import scipy  # loads its submodules on first use, and most sites need no special function

from cooploc.datasets.sites.site import Site
from cooploc.inference.bound import cramer_rao
from cooploc.models.arrays import Bools, Floats, Ints, distance_between
from cooploc.models.field import Field
from cooploc.models.posterior import Posterior
from cooploc.reports.diagnosis.diagnose import MANY_ESTIMATES
from cooploc.reports.diagnosis.modes import Shape
from cooploc.reports.scores.draws import free_axes, is_markov
from cooploc.reports.scores.regions import NOMINAL, highest_density
from cooploc.reports.scores.truth import Scores, score_posterior
from cooploc.reports.studies.intervals import CONFIDENCE

# Among many estimates, Gaussian ones get their regions in closed form, and the rest from this many draws.
FITTED_DRAWS = 800
# The bound inverts a matrix with a row for each coordinate.
MAX_BOUNDED = 500


def truth_of(site: Site, posterior: Posterior) -> Floats:
    """([time,] node, axis) true positions at the posterior's times, with known heights filled in."""
    truth, given = site.true_positions(posterior.nodes), site.network.known[~site.network.is_anchor]
    owners, times = posterior.rows()
    if site.truth is not None and site.truth.times is not None:
        truth = _at_times(truth, site.truth.times, owners, times)
    else:
        truth = truth[owners]
    truth = np.where(np.isnan(truth), given[owners], truth)
    truth = np.where(np.isfinite(truth).all(axis=-1, keepdims=True), truth, np.nan)
    return truth.reshape(posterior.draws.shape[2:])


def _at_times(truth: Floats, known: Floats, owners: Ints, wanted: Floats | None) -> Floats:
    """Interpolated between the times that a node has. A static result is scored against the mean place."""
    found = np.full((len(owners), truth.shape[2]), np.nan)
    for node, axis in np.ndindex(truth.shape[1:]):
        values, rows = truth[:, node, axis], owners == node
        present = np.isfinite(values)
        if present.any() and wanted is None:
            found[rows, axis] = values[present].mean()
        elif present.any() and wanted is not None:
            found[rows, axis] = np.interp(wanted[rows], known[present], values[present], np.nan, np.nan)
    return found


def measure(posterior: Posterior, shapes: list[Shape], truth: Floats, field: Field) -> Scores:
    """Scores with one entry for each row of the estimates."""
    if len(shapes) <= MANY_ESTIMATES:
        return Scores(*(values.ravel() for values in astuple(score_posterior(posterior, truth, field))))
    dim = truth.shape[-1]
    free = np.broadcast_to(free_axes(field, posterior), truth.shape).reshape(-1, dim)
    truth, mean = truth.reshape(-1, dim), posterior.mean.reshape(-1, dim)
    measured = _gaussian_regions(posterior.covariance.reshape(-1, dim, dim), truth - mean, free)
    others = np.flatnonzero([not shape.gaussian for shape in shapes])
    if len(others):
        draws, markov = posterior.samples.reshape(-1, *truth.shape)[:, others], is_markov(posterior)
        measured[:, others] = highest_density(draws, truth[others], free[others], markov, FITTED_DRAWS)
    return Scores(distance_between(mean, truth), *measured)


def _gaussian_regions(covariances: Floats, errors: Floats, free: Bools) -> Floats:
    """(3, row): the level of the truth, the size of the 90% ellipsoid, and the log density at the truth."""
    padding = np.eye(free.shape[1]) * np.where(free, 1e-18, 1.0)[:, None]
    covariances = covariances * free[:, None] * free[:, :, None] + padding
    errors, half = errors * free, free.sum(axis=1) / 2
    squared = np.einsum("ri,rij,rj->r", errors, np.linalg.pinv(covariances, 1e-30, hermitian=True), errors)
    volume = np.sqrt(np.abs(np.linalg.det(covariances))) + 1e-300
    sizes = (
        volume
        * (2 * math.pi * scipy.special.gammaincinv(half, NOMINAL)) ** half
        / scipy.special.gamma(half + 1)
    )
    log_densities = -squared / 2 - np.log(volume) - half * math.log(2 * math.pi)
    return np.array([scipy.special.gammainc(half, squared / 2), sizes, log_densities])


def coverage_interval(coverage: float, nodes: int) -> tuple[float, float]:
    """Clopper and Pearson's 95% interval. Nodes of one network share errors, so it is on the narrow side."""
    inside, tail = coverage * nodes, (1 - CONFIDENCE) / 2
    low = scipy.special.betaincinv(inside, nodes - inside + 1, tail) if inside > 0 else 0.0
    high = scipy.special.betaincinv(inside + 1, nodes - inside, 1 - tail) if inside < nodes else 1.0
    return float(low), float(high)


def cramer_rao_rmse(field: Field, truth: Floats, mean: Floats) -> float:
    """Over the nodes that the RMSE counts. Where the truth is missing, the posterior's mean stands in."""
    layout = field.known.copy()
    layout[field.unknowns] = np.where(np.isnan(truth), mean, truth)
    counted = np.isfinite(truth).any(axis=1) | np.isnan(truth).all()
    return float(np.sqrt(np.mean(cramer_rao(field, layout)[counted] ** 2)))


def score_summary(field: Field, scores: Scores, truth: Floats, posterior: Posterior) -> dict[str, Any] | None:
    """The scores of all nodes together; None without a truth."""
    if not scores.count:
        return None
    known = np.isfinite(truth).all(axis=-1)
    nodes, mean = len(np.unique(posterior.rows()[0][known.ravel()])), posterior.mean
    low, high = coverage_interval(scores.coverage(), nodes)
    is_bounded = posterior.times is None and len(field.variables) <= MAX_BOUNDED
    bound = cramer_rao_rmse(field, truth, mean) if is_bounded else math.nan
    return {
        "nodes": nodes,
        **scores.summary(),
        "coverage_low": low,
        "coverage_high": high,
        "cramer_rao_rmse": bound,
    }
