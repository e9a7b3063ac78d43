"""Maximum-likelihood fits of the textbook noise models to readings at known distances.

Families are compared by the Bayesian information criterion, k · ln n − 2 · ln L, on their own likelihoods.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from cooploc.models.arrays import Bools, Floats, Ints
from cooploc.models.errors import InputError
from cooploc.models.limits import SMALLEST_EXPONENT, SMALLEST_LENGTH, SMALLEST_SIGMA_DB
from cooploc.models.readings.noise import Noise
from cooploc.models.readings.range import GaussianRange, LogNormalRange, NlosRange
from cooploc.models.readings.rss import PathLoss, mean_power

# An optimiser sees at most this many links, which fix a few parameters to about a per cent.
_MOST_LINKS = 20_000
# The gain in ln L that shows a receiver's floor. Without one, the weakest reading alone gains about 1.
_FLOOR_EVIDENCE = 5.0


@dataclass(frozen=True, eq=False)
class Sample:
    """Readings and the true distances at which they were taken."""

    distances: Floats
    values: Floats

    def take(self, rows: Ints | Bools | slice) -> "Sample":
        return Sample(self.distances[rows], self.values[rows])

    def thinned(self) -> "Sample":
        return self.take(slice(None, None, math.ceil(len(self.values) / _MOST_LINKS)))


def rounded(value: float) -> float:
    """Four significant digits, which is more than any survey supports."""
    return float(f"{value:.4g}")


def _scale(value: float) -> float:
    return rounded(max(value, SMALLEST_LENGTH))


def _gaussian(sample: Sample) -> tuple[Noise, int]:
    errors = sample.values - sample.distances
    count, around_zero, around_mean = len(errors), np.mean(errors**2), errors.var()
    # The offset is kept where it pays for itself in the criterion.
    if around_zero > around_mean * count ** (1 / count):
        return GaussianRange(_scale(errors.std(ddof=1)), rounded(errors.mean())), 2
    return GaussianRange(_scale(math.sqrt(around_zero))), 1


def _lognormal(sample: Sample) -> tuple[Noise, int]:
    if (sample.values <= 0).any():
        raise InputError("log-normal noise cannot give a range of zero or less; choose another noise")
    return LogNormalRange(_scale(math.sqrt(np.mean(np.log(sample.values / sample.distances) ** 2)))), 1


def _nlos(sample: Sample) -> tuple[Noise, int]:
    sample = sample.thinned()
    errors = sample.values - sample.distances
    low, middle, high = np.quantile(errors, [0.1, 0.4, 0.97])
    unit, typical = max(middle - low, SMALLEST_LENGTH), float(np.median(sample.distances))

    def noise(raw: Floats) -> list[float]:
        sigma, slope, mean = unit * np.exp(raw[[0, 2, 4]])
        return [sigma, middle + unit * raw[1], min(slope / typical, 1.0), special.expit(raw[3]), mean]

    def cost(raw: Floats) -> float:
        return -NlosRange(*noise(raw)).log_likelihood(sample.values, sample.distances).mean()

    # The bounds keep the clear component from collapsing onto one link.
    bounds = [(-3, 5), (-50, 50), (-8, 5), (-7, 3), (-3, 10)]
    tail = math.log(max((high - middle) / unit / 2, 1.0))
    fits = (optimize.minimize(cost, [0, 0, -2, share, tail], bounds=bounds) for share in (-2.5, 0.0))
    sigma, offset, slope, share, mean = noise(min(fits, key=lambda fit: fit.fun).x)
    return NlosRange(_scale(sigma), rounded(offset), rounded(slope), rounded(share), _scale(mean)), 5


RANGE_FITS: dict[str, Callable[[Sample], tuple[Noise, int]]] = {
    "gaussian": _gaussian,
    "lognormal": _lognormal,
    "nlos": _nlos,
}


def fit_range(links: Sample, family: str, notes: list[str]) -> Noise:
    """The named family's fit, or with "auto" the best family's."""
    count = len(links.values)
    names = list(RANGE_FITS) if family == "auto" else [family]
    if family == "auto" and (links.values <= 0).any():
        names.remove("lognormal")
    if family == "auto" and count < 20:  # five parameters would fit a handful of links too well
        names.remove("nlos")
    scores = {}
    for name in names:
        noise, parameters = RANGE_FITS[name](links)
        scores[noise] = (
            parameters * math.log(count) - 2 * noise.log_likelihood(links.values, links.distances).sum()
        )
    errors = links.values - links.distances
    notes.append(
        f"range: {_extent(links)}; errors have mean {errors.mean():.3g} m and sd {errors.std(ddof=1):.3g} m."
    )
    if len(scores) > 1:
        notes.append(
            "  BIC, lowest wins: " + ", ".join(f"{noise.name} {score:.1f}" for noise, score in scores.items())
        )
    return min(scores, key=scores.__getitem__)


def fit_path_loss(links: Sample, notes: list[str]) -> PathLoss:
    """Least squares of power on log distance, corrected if the receiver misses the weakest readings."""
    if links.distances.max() < 1.2 * links.distances.min():
        raise InputError("the surveyed RSS links all have about one length, which cannot tell a path loss")
    design = np.column_stack([np.ones(len(links.values)), mean_power(np, links.distances, 0.0, 1.0, 1.0)])
    p0, exponent = np.linalg.lstsq(design, links.values)[0]
    residuals = links.values - design @ (p0, exponent)
    sigma = max(math.sqrt(residuals @ residuals / (len(residuals) - 2)), SMALLEST_SIGMA_DB)
    errors = sigma * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    notes.append(f"rss: {_extent(links)}.")
    if (corrected := _above_floor(links.thinned(), p0, exponent, sigma)) is not None:
        notes.append(
            f"  Readings stop at {links.values.min():.4g} dBm. The fit allows for those too weak to hear."
        )
        p0, exponent, sigma = corrected
    else:
        notes.append(
            f"  Standard errors, were links independent: p0_dbm {errors[0]:.2g}, exponent {errors[1]:.2g}."
        )
    if exponent < SMALLEST_EXPONENT:
        raise InputError(
            f"the surveyed RSS hardly falls with distance (exponent {exponent:.2g}); check ids and positions"
        )
    return PathLoss(rounded(p0), rounded(exponent), rounded(sigma))


def _above_floor(
    links: Sample, p0: float, exponent: float, sigma: float
) -> tuple[float, float, float] | None:
    """The fit of a normal distribution cut off at the weakest reading, if it is clearly the better one.

    Far links are heard only when fading favours them, which would flatten a plain fit.
    """
    levels = np.unique(links.values)
    floor = levels[0] - (np.diff(levels).min() / 2 if len(levels) > 1 else 0.0)

    def cost(raw: Floats) -> float:
        channel = PathLoss(raw[0], raw[1], math.exp(raw[2]))
        audible = special.log_ndtr(
            (mean_power(np, links.distances, raw[0], raw[1], 1.0) - floor) / channel.sigma_db
        )
        return (audible - channel.log_likelihood(links.values, links.distances)).mean()

    fit = optimize.minimize(
        cost, [p0, exponent, math.log(sigma)], bounds=[(-200, 100), (0, 20), (math.log(SMALLEST_SIGMA_DB), 4)]
    )
    plain = -PathLoss(p0, exponent, sigma).log_likelihood(links.values, links.distances).mean()
    if (plain - fit.fun) * len(links.values) < _FLOOR_EVIDENCE:
        return None
    return fit.x[0], fit.x[1], math.exp(fit.x[2])


def _extent(links: Sample) -> str:
    return f"{len(links.values)} links of {links.distances.min():.3g} to {links.distances.max():.3g} m"
