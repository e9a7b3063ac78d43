"""A paper's claim as a range for a measured quantity, and the one rule that judges every claim."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

from cooploc.reports.papers.results import Measure, Results
from cooploc.reports.studies.intervals import CONFIDENCE, Interval
from cooploc.reports.text import format_value

HOLDS, FAILS, OPEN = "holds", "does not hold", "cannot tell"
CAUSES = ("holds as published", "holds under another fair reading", "fails even with exact messages", OPEN)
# Two readings that every experiment can have.
PUBLISHED, EXACT = "as published", "exact messages"
MIN_NETWORKS = 5
# Runs may fail on just the hard networks, so beyond this share of them the rest prove nothing.
MAX_LOST = 0.1
UNSTATED = "by our count; the paper does not state its own"
RULE = (
    "Brackets are 95% intervals with the network as the unit, and methods are compared on the same networks. "
    "A claim holds if the interval lies inside the claimed range, and does not hold if it lies outside; "
    "otherwise we cannot tell. A claim about several settings shows its lowest and highest. It holds if it "
    "holds at each, and does not hold if it fails at one after Bonferroni's correction. There is no verdict "
    f"from fewer than {MIN_NETWORKS} networks, or if more than {MAX_LOST:.0%} of them had a failed run."
)
SCOPE = (
    "The verdict is about the methods as published, biases included, on our geometry: we have neither the "
    "authors' code nor their networks. The cause also draws on the other readings, which are all shown: "
    "other kernel widths, other models, and exact messages on the same graphs. To hold under one of them, "
    "a claim must pass Bonferroni's correction for their number."
)


class Range(NamedTuple):
    """Both ends are excluded."""

    low: float = -math.inf
    high: float = math.inf

    def __str__(self) -> str:
        if math.isinf(self.low):
            return f"below {self.high:g}"
        return f"above {self.low:g}" if math.isinf(self.high) else f"{self.low:g} to {self.high:g}"


BELOW_ONE, ABOVE_ONE, POSITIVE = Range(high=1), Range(low=1), Range(low=0)
# How we read "nearly the same" of two errors, and of two costs.
SIMILAR_ERROR, SIMILAR_COST = Range(0.9, 1.1), Range(0.8, 1.25)


@dataclass(frozen=True, eq=False)
class Claim:
    text: str  # in our words, with its place in the paper
    quantity: str
    claimed: Range
    # One measure, or one for each setting that the claim covers.
    measure: Callable[[Results], Measure | Mapping[str, Measure]]
    # A cost is measured as published only, and gets no verdict if the paper does not say how it counts.
    about: Literal["accuracy", "cost", "unstated cost"] = "accuracy"


@dataclass(frozen=True, eq=False)
class Finding:
    claim: Claim
    verdict: str
    intervals: dict[str, Interval]  # by setting
    reason: str = ""  # why no verdict was possible

    @property
    def measured(self) -> str:
        ordered = sorted(self.intervals, key=lambda setting: self.intervals[setting].value)
        ends = dict.fromkeys(ordered[:1] + ordered[-1:])
        shown = (interval_text(self.intervals[name]) + f" ({name})" * bool(name) for name in ends)
        return "; ".join(filter(None, [" to ".join(shown), self.reason]))


def interval_text(interval: Interval) -> str:
    value, low, high = map(format_value, interval[:3])
    return value if math.isnan(interval.low) else f"{value} [{low}, {high}]"


def verdict(measures: Collection[Measure], claimed: Range, tries: int = 1) -> str:
    """Whether every measure is in the claimed range.

    To hold, all must pass, so the intervals are widened only for the number of readings that get a try.
    To fail, one measure is enough, so they are widened for the number of measures.
    """
    intervals = [measure(1 - (1 - CONFIDENCE) / tries) for measure in measures]
    if all(claimed.low < each.low and each.high < claimed.high for each in intervals):
        return HOLDS
    widened = [measure(1 - (1 - CONFIDENCE) / len(measures)) for measure in measures]
    return FAILS if any(each.high <= claimed.low or each.low >= claimed.high for each in widened) else OPEN


def judge(claim: Claim, results: Results, planned: int, unavailable: str = "", tries: int = 1) -> Finding:
    """`planned` networks were to be run, unless the experiment is `unavailable` for the reason given."""
    if not results.networks:
        return Finding(claim, OPEN, {}, unavailable or "a run failed on every network")
    found = claim.measure(results)
    measures = found if isinstance(found, Mapping) else {"": found}
    intervals = {setting: measure(CONFIDENCE) for setting, measure in measures.items()}
    if (lost := planned - results.networks) > MAX_LOST * planned:
        return Finding(claim, OPEN, intervals, f"runs failed on {lost} of {planned} networks")
    if results.networks < MIN_NETWORKS:
        return Finding(claim, OPEN, intervals, "too few networks")
    if claim.about == "unstated cost":
        return Finding(claim, OPEN, intervals, UNSTATED)
    plain, corrected = (verdict(list(measures.values()), claim.claimed, each) for each in (1, tries))
    return Finding(claim, corrected, intervals, f"too close for one of {tries} tries" * (plain != corrected))


def cause(verdicts: Mapping[str, str]) -> str:
    """One of `CAUSES`, from a claim's verdict under each reading."""
    as_published, otherwise, fails, unknown = CAUSES
    if HOLDS in verdicts.values():
        return as_published if verdicts[PUBLISHED] == HOLDS else otherwise
    return fails if verdicts[PUBLISHED] == verdicts.get(EXACT) == FAILS else unknown
