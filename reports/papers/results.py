"""An experiment's runs, read as one value for each network.

A ratio or a root of means is not itself a mean over networks. `ratio` and `root` therefore return its
first-order expansion (the delta method): values whose mean is the statistic and whose spread gives its
error. They compose, and values from the same networks stay paired.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cooploc.models.arrays import Floats
from cooploc.reports.studies.intervals import CONFIDENCE, Interval, mean_interval

# A statistic, as the function from a confidence level to its interval.
Measure = Callable[[float], Interval]

RESAMPLES = 2000


@dataclass(frozen=True, eq=False)
class Results:
    table: pd.DataFrame  # only networks on which every run finished, so that all comparisons are paired
    others: Mapping[str, "Results"] = field(default_factory=dict)  # under the other readings

    @property
    def networks(self) -> int:
        return self.table["network"].nunique() if len(self.table) else 0

    def rows(self, **where: Any) -> pd.DataFrame:
        matches = [self.table[name] == value for name, value in where.items()]
        chosen = self.table[np.all(matches, axis=0)] if where else self.table
        if chosen.empty:
            raise KeyError(f"no run has {where}")
        return chosen

    def values(self, column: str, **where: Any) -> list[Any]:
        """The settings that were run, in order."""
        return sorted(self.rows(**where)[column].unique().tolist())

    def of(self, column: str, **where: Any) -> Floats:
        """(network,) the mean of a column over the rows chosen. `rmse` is pooled as the papers pool it."""
        rows = self.rows(**where)
        if column == "rmse":
            return root((rows[column] ** 2).groupby(rows["network"]).mean().to_numpy())
        return rows.groupby("network")[column].mean().to_numpy(dtype=float)

    def ratio(self, column: str, first: str, second: str, **where: Any) -> Floats:
        """(network,) a column for the method `first` over the same for `second`."""
        return ratio(self.of(column, method=first, **where), self.of(column, method=second, **where))

    def curve(self, column: str, along: str, **where: Any) -> dict[float, Interval]:
        places = self.values(along, **where)
        return {x: mean_interval(self.of(column, **where, **{along: x})) for x in places}

    def curves(self, column: str, along: str, **where: Any) -> dict[str, dict[float, Interval]]:
        methods = self.values("method", **where)
        return {method: self.curve(column, along, method=method, **where) for method in methods}


def ratio(above: Floats, below: Floats) -> Floats:
    value = above.mean() / below.mean()
    return value + (above - value * below) / below.mean()


def root(squares: Floats) -> Floats:
    value = np.sqrt(squares.mean())
    return value + (squares - squares.mean()) / (2 * value)


def mean_of(values: Floats) -> Measure:
    return partial(mean_interval, values)


def resampled(statistic: Callable[[Floats], Floats], values: Floats) -> Measure:
    """For a statistic that is not smooth, such as the place of a minimum: a bootstrap over networks.

    `values` is (network, ...), and `statistic` takes a (sample, ...) stack of their means to (sample,).
    """
    count = len(values)
    weights = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), RESAMPLES) / count
    found = statistic(np.tensordot(weights, values, 1))
    value = float(statistic(values.mean(axis=0)[None])[0])

    def interval(confidence: float = CONFIDENCE) -> Interval:
        if count < 2:
            return Interval(value, np.nan, np.nan, count)
        # Plain percentiles are too narrow for few networks. These match Student's interval for a mean.
        tail = special.ndtr(np.sqrt(count / (count - 1)) * special.stdtrit(count - 1, (1 - confidence) / 2))
        low, high = np.quantile(found, tail, method="lower"), np.quantile(found, 1 - tail, method="higher")
        return Interval(value, min(float(low), value), max(float(high), value), count)

    return interval
