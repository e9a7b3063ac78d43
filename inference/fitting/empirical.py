"""The empirical indoor model of Savic and Zazo, NBP over spanning trees, §4.2.

Readings are grouped by true distance. Power is reliable as far as the groups' means keep falling; the
exponent minimises the RMS error (19) of the distances (20) that the reliable means give; and the errors
of (20) in each group are the model.
"""

import numpy as np
from scipy import optimize

from cooploc.inference.fitting.noise import Sample, rounded
from cooploc.models.arrays import Floats
from cooploc.models.errors import InputError
from cooploc.models.readings.empirical import EmpiricalRange
from cooploc.models.readings.rss import RSS, EmpiricalRss, PathLoss

# A survey at up to this many distances keeps them. Any other is cut into groups of equal size.
MAX_DISTANCES = 12
GROUP_SIZE = 50
FEWEST_SAMPLES = 5
# Larger sets are stored as this many quantiles.
STORED_SAMPLES = 100


def _fit_range(sample: Sample, readings: Floats, threshold: float | None, notes: list[str]) -> EmpiricalRange:
    groups = _groups(sample)
    notes.append(f"range: {len(sample.values)} error samples at {len(groups)} distance(s).")
    return EmpiricalRange(
        tuple(map(_distance, groups)), tuple(_stored(group.values - group.distances) for group in groups)
    )


def _fit_rss(sample: Sample, readings: Floats, threshold: float | None, notes: list[str]) -> EmpiricalRss:
    """`readings` are the raw values, which show the radio's granularity."""
    groups = _groups(sample)
    distances = np.array([_distance(group) for group in groups])
    means = np.array([group.values.mean() for group in groups])
    notes.append(
        "rss: mean dBm by distance: "
        + ", ".join(f"{p:.1f} at {d:.3g} m" for p, d in zip(means, distances, strict=True))
    )
    if threshold is None:
        threshold = _threshold(
            means, np.array([group.values.std() / len(group.values) ** 0.5 for group in groups])
        )
    reliable = np.flatnonzero(means >= (-np.inf if threshold is None else threshold))
    if len(reliable) < 2:
        raise InputError(
            "empirical RSS noise needs two surveyed distances above the reliability threshold, with the "
            "power falling between them; survey more links, or lower the threshold"
        )
    # As in the paper, the reference point is the middle one of the reliable distances.
    reference = reliable[(len(reliable) - 1) // 2]
    p0, d0 = rounded(means[reference]), float(distances[reference])

    def squared_error(exponent: float) -> float:
        return np.mean(
            (PathLoss(p0, exponent, d0=d0).nominal_range(means[reliable]) - distances[reliable]) ** 2
        )

    exponent = rounded(optimize.minimize_scalar(squared_error, bounds=(RSS.keys["exponent"].low, 10)).x)
    law = PathLoss(p0, exponent, d0=d0)
    errors = tuple(_stored(law.nominal_range(groups[k].values) - groups[k].distances) for k in reliable)
    return EmpiricalRss(
        p0, exponent, tuple(distances[reliable].tolist()), errors, d0, _granularity(readings), threshold
    )


# A family of samples has no parameters to maximise a likelihood over, so each has its own recipe.
EMPIRICAL_FITS = {EmpiricalRange: _fit_range, EmpiricalRss: _fit_rss}


def _groups(sample: Sample) -> list[Sample]:
    distinct, group, counts = np.unique(
        np.round(sample.distances, 2), return_inverse=True, return_counts=True
    )
    if len(distinct) <= MAX_DISTANCES and counts.min() >= FEWEST_SAMPLES:
        return [sample.take(group == index) for index in range(len(distinct))]
    if len(group) < FEWEST_SAMPLES:
        raise InputError(f"empirical noise needs at least {FEWEST_SAMPLES} surveyed readings")
    # Readings at one distance stay together, so that the groups' distances ascend.
    wanted = np.clip(len(group) // GROUP_SIZE, 1, MAX_DISTANCES)
    group = ((np.cumsum(counts) - counts) * wanted // len(group))[group]
    return [sample.take(group == index) for index in np.unique(group)]


def _distance(group: Sample) -> float:
    """The geometric mean, at which a path loss has the group's mean power."""
    return round(float(np.exp(np.log(group.distances).mean())), 4)


def _stored(errors: Floats) -> tuple[float, ...]:
    if len(errors) > STORED_SAMPLES:
        errors = np.quantile(errors, (np.arange(STORED_SAMPLES) + 0.5) / STORED_SAMPLES)
    return tuple((np.round(np.sort(errors), 4) + 0.0).tolist())


def _threshold(means: Floats, standard_errors: Floats) -> float | None:
    """Halfway between the last power that names one distance and the strongest one that does not."""
    # Power has stopped falling where a farther group is stronger by more than chance.
    margins = 2 * np.hypot.outer(standard_errors, standard_errors)
    overtaken = np.triu(means - means[:, None] >= margins, k=1).any(axis=1)
    if not overtaken.any():
        return None
    doubtful = means[overtaken.argmax() :].max()
    clear = means[means > doubtful]
    return rounded((clear.min() + doubtful) / 2) if len(clear) else np.inf


def _granularity(readings: Floats) -> float:
    """The step of the radio's scale; 0 if the readings lie on none."""
    hundredths = np.unique(np.round(readings * 100, 6))
    if len(hundredths) < 2 or (hundredths != np.round(hundredths)).any():
        return 0.0
    step = np.gcd.reduce(np.diff(hundredths).astype(np.int64)) / 100
    return float(step) if 0.1 <= step <= 20 else 0.0
