"""From the nodes of many trials to curves, verdicts and the split of a method's error.

If positions are drawn from the prior and a method returns the posterior, the credible level of the truth
and the rank of each true coordinate among the draws are both uniform. Every departure is judged against
the spread between networks.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from cooploc.reports.scores.regions import NOMINAL
from cooploc.reports.studies.intervals import CONFIDENCE, Interval, mean_interval, share_interval, summarise
from cooploc.reports.studies.trials import LOOPS_ONLY

CALIBRATED, OVERCONFIDENT, UNDERCONFIDENT = "calibrated", "overconfident", "underconfident"
BIASED, TOO_FEW = "biased", "too few networks to tell"

LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
RANK_BINS = 10
# A verdict rests on up to five tests, so each is stricter than the intervals that are shown.
TEST_CONFIDENCE = 0.99
# Departures below this are as small as the scores' own errors, however many networks prove them.
TOLERANCE = 0.01
# "Calibrated" needs the coverage pinned down to an interval no wider than this.
MAX_INTERVAL = 0.2
MIN_NETWORKS = 4


def _share(nodes: pd.DataFrame, hits: pd.Series, confidence: float = CONFIDENCE) -> Interval:
    networks = hits.groupby(nodes["network"])
    return share_interval(networks.mean(), networks.size().mean(), confidence)


def coverage(nodes: pd.DataFrame, level: float = NOMINAL, confidence: float = CONFIDENCE) -> Interval:
    """Of one method's nodes."""
    known = nodes[nodes["level"].notna()]
    return _share(known, known["level"] <= level, confidence)


def _side(interval: Interval, wanted: float) -> int:
    """1 if the interval is clearly above the wanted value, −1 if it is clearly below, else 0."""
    return int(interval.low > wanted + TOLERANCE) - int(interval.high < wanted - TOLERANCE)


def verdict(nodes: pd.DataFrame) -> str:
    """Of one method's nodes."""
    shown = coverage(nodes)
    if shown.networks < MIN_NETWORKS:
        return TOO_FEW
    means = nodes.filter(regex="^(level|rank_.)$").groupby(nodes["network"]).mean()
    sides = {name: _side(mean_interval(values, TEST_CONFIDENCE), 0.5) for name, values in means.items()}
    covered, depth = _side(coverage(nodes, NOMINAL, TEST_CONFIDENCE), NOMINAL), sides.pop("level")
    if covered < 0 or depth > 0:
        return OVERCONFIDENT
    if covered > 0 or depth < 0:
        return UNDERCONFIDENT
    if any(sides.values()):
        return BIASED
    # A departure that the table shows, but that the stricter test cannot confirm, is neither.
    return TOO_FEW if _side(shown, NOMINAL) or shown.high - shown.low > MAX_INTERVAL else CALIBRATED


def _named(name: str, interval: Interval) -> dict[str, float]:
    return {name: interval.value, f"{name}_low": interval.low, f"{name}_high": interval.high}


def _root(squares: Interval) -> Interval:
    """The margin is taken on the scale of logarithms, where a few large errors cannot push it below zero."""
    root = math.sqrt(squares.value)
    factor = math.exp((squares.high - squares.value) / (2 * squares.value)) if root else 1.0
    return Interval(root, root / factor, root * factor, squares.networks)


def method_table(nodes: pd.DataFrame) -> pd.DataFrame:
    """A row for each method. Spread and region size are each network's median, and the rest its mean."""
    rows = []
    for method, own in nodes.groupby("method", sort=False):
        networks = own.assign(square=own["error"] ** 2).groupby("network")
        row: dict[str, Any] = {"method": method, "verdict": verdict(own), "networks": networks.ngroups}
        row |= _named("coverage", coverage(own))
        row |= _named("rmse", _root(mean_interval(networks["square"].mean())))
        for name in ("spread", "region_size"):
            row |= _named(name, mean_interval(networks[name].median()))
        for name in ("log_score", "kl", "noise_floor"):
            row |= _named(name, mean_interval(networks[name].mean()))
        row |= {name: networks[name].first().median() for name in ("draws", "seconds")}
        row["unconverged"] = int((~networks["converged"].first()).sum())
        row["unconverged_references"] = int((~networks["reference_converged"].first()).sum())
        row["collapsed"] = int(networks["collapsed"].first().sum())
        rows.append(row)
    return pd.DataFrame(rows)


def coverage_table(nodes: pd.DataFrame) -> pd.DataFrame:
    methods = nodes.groupby("method", sort=False)
    return pd.DataFrame(
        {"method": method, "nominal": level, **_named("coverage", coverage(own, level))}
        for method, own in methods
        for level in LEVELS
    )


def rank_table(nodes: pd.DataFrame) -> pd.DataFrame:
    """The share of true coordinates in each bin of rank, for each axis."""
    rows = []
    for method, own in nodes.groupby("method", sort=False):
        for column in own.filter(regex="^rank_.$").dropna(axis=1, how="all"):
            known = own[own[column].notna()]
            bins = np.minimum(known[column] * RANK_BINS, RANK_BINS - 1).astype(int)
            for index in range(RANK_BINS):
                place = {"method": method, "axis": column[-1], "rank": (index + 0.5) / RANK_BINS}
                rows.append(place | _named("share", _share(known, bins == index)))
    return pd.DataFrame(rows)


def split_table(nodes: pd.DataFrame) -> pd.DataFrame:
    """Each particle message-passing method's KL above its noise floor, as a sum of three differences.

    loops: belief propagation on a grid, with all edges. dropped_edges: what it loses on the method's graph.
    particles: the rest. Where a method drops edges without saying which, their part is in that rest.
    """
    loops = nodes.loc[nodes["method"] == LOOPS_ONLY, ["network", "node", "kl", "noise_floor"]]
    pairs = nodes[nodes["passes_particles"]].merge(loops, on=["network", "node"], suffixes=("", "_loops"))
    pairs["total"] = pairs["kl"] - pairs["noise_floor"]
    pairs["loops"] = pairs["kl_loops"] - pairs["noise_floor_loops"]
    pairs["dropped_edges"] = (pairs["kl_kept_edges"] - pairs["kl_loops"]).where(pairs["drops_edges"], 0.0)
    pairs["particles"] = pairs["total"] - pairs["loops"] - pairs["dropped_edges"].fillna(0.0)
    return summarise(pairs, ["method"], ["total", "loops", "dropped_edges", "particles"])


def with_interval(table: pd.DataFrame, name: str, form: str = ".2f") -> list[str]:
    """A column and its interval as text."""
    return [
        "–"
        if math.isnan(x)
        else f"{x:{form}}" + ("" if math.isnan(low) else f" [{low:{form}}, {high:{form}}]")
        for x, low, high in table[[name, f"{name}_low", f"{name}_high"]].to_numpy(dtype=float)
    ]
