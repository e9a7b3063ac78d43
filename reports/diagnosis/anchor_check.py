"""Whether the regions can be trusted here: hide each anchor in turn, and see if its region finds it."""

import math

import numpy as np
import pandas as pd

from cooploc.inference.methods import Run
from cooploc.inference.sampler.held_out import locate_anchors
from cooploc.models.field import Field
from cooploc.reports.text import listing

MAX_ANCHORS = 6
# The squared Mahalanobis distance that holds 90% of a Gaussian, by its axes.
NINETY = {1: 2.706, 2: 4.605, 3: 6.251}
# A warning needs so many misses that right regions give them this seldom, or one by this many sd.
FALSE_ALARM, FAR_MISS = 0.02, 6.0
COLUMNS = ["anchor", "error", "sd", "found"]


def check_anchors(field: Field, run: Run, rng: np.random.Generator) -> tuple[pd.DataFrame, list[str]]:
    """A row for each anchor that was hidden, and any warning. The others must be enough to fix a frame."""
    axes = field.free[field.unknowns].any(axis=0)
    links = np.bincount(field.edges.ravel(), minlength=len(field.names))
    anchors = np.flatnonzero(field.is_anchor & (links > 0))
    # Unknown offsets use up one more anchor, and learned noise would have nothing left to go by.
    grouped = all(each.groups is not None and each.groups.min() >= 0 for each in field.channels)
    needed = axes.sum() + 2 + (grouped and field.is_learning)
    chosen = anchors[links[anchors] > axes.sum()] if len(anchors) >= needed else anchors[:0]
    chosen = np.sort(rng.permutation(chosen)[:MAX_ANCHORS])
    layout = field.known.copy()
    layout[field.unknowns] = run.posterior.samples[-1]
    # The listed place has an error of its own.
    learned = sum(each.centre**2 for key, each in run.field.beliefs.items() if key.endswith(".anchor_sigma"))
    rows, worst = [], 0.0
    for anchor, draws in zip(chosen, locate_anchors(field, layout, chosen, rng), strict=True):
        survey = field.priors[anchor].mixture if anchor in field.priors else None
        own = learned if survey is None else survey.covariances[0].diagonal().mean()
        error = (draws.mean(axis=0) - field.known[anchor])[axes]
        covariance = np.atleast_2d(np.cov(draws[:, axes].T)) + (own + 1e-18) * np.eye(len(error))
        squared = float(error @ np.linalg.solve(covariance, error))
        worst = max(worst, squared)
        found = squared <= NINETY[len(error)]
        rows.append((field.names[anchor], math.hypot(*error), math.sqrt(np.trace(covariance)), found))
    table, count = pd.DataFrame(rows, columns=COLUMNS), len(rows)
    missed = [name for name, *_, found in rows if not found]
    chance = sum(math.comb(count, k) * 0.1**k * 0.9 ** (count - k) for k in range(len(missed), count + 1))
    warning = (
        f"solved as if unknown, {len(missed)} of {count} anchors ({listing(missed)}) lie outside their 90% "
        "regions: either they are not where nodes.csv says, or all regions here are too small"
    )
    return table, [warning] * (chance < FALSE_ALARM or worst > FAR_MISS**2)
