"""The maximum-likelihood fit of any noise family that has `priors`, to readings of known geometry.

The priors say only which parameters there are, on what scale to search, and where to start. Families, and
their optional parameters, are chosen by the Bayesian information criterion, k · ln n − 2 · ln L.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize

from cooploc.models.arrays import Bools, Floats, Ints
from cooploc.models.errors import InputError
from cooploc.models.model import Learn
from cooploc.models.offsets import Group, by_size
from cooploc.models.parameter import log_student
from cooploc.models.readings.columns import DEGREE
from cooploc.models.readings.kind import Kind
from cooploc.models.readings.noise import Noise

# The optimiser sees at most this many links, which fix a few parameters to about a per cent.
_MAX_LINKS = 20_000
# And this many whose offset must be integrated out, which takes a hundred times as long.
_MAX_GROUPED_LINKS = 800
# A family of more than two parameters competes only with this many links for each, or it would overfit.
_LINKS_A_PARAMETER = 4
# The gain in ln L that shows a receiver's floor. Without one, the weakest reading alone gains about 1.
_FLOOR_EVIDENCE = 5.0
# A mixture's likelihood is endless where it collapses onto one link. So the noise's spread must be this
# share of that of the lower errors, between their 10% and 40% points.
_NARROWEST = 0.05
# Simulated readings, for the standard errors.
_REPLICAS = 5000
# The log odds that stand for a share of 0 or 1.
_FAR = 37.0

Values = dict[str, float]


@dataclass(frozen=True, eq=False)
class Sample:
    """Readings and their true geometry, which is usually a distance."""

    distances: Floats
    values: Floats
    groups: Ints | None = None  # the links that share an unknown offset, which is roughly taken off; or −1

    def take(self, rows: Ints | Bools | slice) -> "Sample":
        return Sample(
            self.distances[rows], self.values[rows], None if self.groups is None else self.groups[rows]
        )

    def thinned(self) -> "Sample":
        """Evenly spread links, or whole groups, as few as the optimiser can afford."""
        if self.groups is None:
            return self.take(slice(None, None, math.ceil(len(self.values) / _MAX_LINKS)))
        chosen = np.where(self.groups < 0, np.arange(len(self.groups)), self.groups)
        return self.take(chosen % math.ceil((self.groups >= 0).sum() / _MAX_GROUPED_LINKS) == 0)

    @cached_property
    def grouped(self) -> list[Ints]:
        return [] if self.groups is None else by_size(self.groups)

    @property
    def count(self) -> int:
        """Of independent errors. Each unknown offset uses one up."""
        return len(self.values) - sum(map(len, self.grouped))


def rounded(value: float) -> float:
    """Four significant digits, which is more than any survey supports."""
    return float(f"{value:.4g}")


def fit_noise(kind: Kind, families: Sequence[type[Noise]], links: Sample, notes: list[str]) -> Noise:
    """The fit of whichever family suits the links best."""
    count, shortest, longest = links.count, links.distances.min(), links.distances.max()
    if kind.calibration and longest < 1.2 * shortest:
        raise InputError(
            f"the surveyed {kind.name} links all have about one length, which cannot tell "
            f"{' from '.join(kind.calibration)}"
        )
    guesses = [Learn(family).first_guess() for family in families if family.priors]
    if not (guesses := [each for each in guesses if not kind.impossible(each, links.values).any()]):
        raise InputError(f"{families[0].name} noise cannot give some of these readings; choose another noise")
    few = [each for each in guesses if len(each.priors) <= max(count / _LINKS_A_PARAMETER, 2)]
    thinned = links.thinned()
    fits = [_Likelihood(kind, type(each), thinned) for each in few or guesses]
    scored = [(each, *each.sparest_fit()) for each in fits]
    likelihood, values, _ = min(scored, key=lambda each: each[2])

    note = f"{kind.name}: {count} links" + f" of {shortest:.3g} to {longest:.3g} m" * kind.is_radial
    if not kind.calibration:
        unit, size = kind.shown
        errors = kind.difference(links.values, links.distances) / size
        sd = math.sqrt(errors.var() * len(errors) / (count - 1))
        note += f"; errors have mean {errors.mean():.3g} {unit} and sd {sd:.3g} {unit}"
    notes.append(f"{note}.")
    if len(scored) > 1:
        notes.append(
            f"  BIC, lowest wins: {', '.join(f'{fit.family.name} {bic:.1f}' for fit, _, bic in scored)}"
        )
    if "missed" in likelihood.family.effects:
        likelihood, values = _above_floor(likelihood, values, notes)
    for name in set(kind.calibration) & set(values):
        if not kind.key(name).low < values[name] < kind.key(name).high:
            raise InputError(
                f"the surveyed {kind.name} hardly follows distance ({name} ends at its limit of "
                f"{values[name]:g}); check ids and positions"
            )
    # Residuals are smaller than errors by one degree of freedom for each other parameter.
    widening = math.sqrt(count / max(count - len(values) + 1, 1))
    values = {name: value * (widening if kind.key(name).is_width else 1) for name, value in values.items()}
    units = {name: DEGREE if name in likelihood.family.angles else 1.0 for name in values}
    listed = ", ".join(
        f"{name} {error / units[name]:.2g}" for name, error in likelihood.standard_errors(values).items()
    )
    notes.append(f"  Standard errors, were links independent: {listed}.")
    return likelihood.family(
        **{name: rounded(value / units[name]) * units[name] for name, value in values.items()}
    )


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """Of one family, in some of its parameters. The others keep their defaults."""

    kind: Kind
    family: Any
    links: Sample
    floor: float | None = None  # readings below it were not heard

    def by_link(self, values: Values, links: Sample) -> Floats:
        noise = self.family(**values)
        heard = 1.0 if self.floor is None else 1 - noise.chance_below(self.floor, links.distances)
        return noise.log_likelihood(links.values, links.distances) - np.log(np.maximum(heard, 1e-12))

    def total(self, values: Values) -> float:
        links, noise = self.links, self.family(**values)
        groups = (
            Group(self.kind, noise, links.values[each], links.distances[each]) for each in links.grouped
        )
        alone = links if links.groups is None else links.take(links.groups < 0)
        return float(self.by_link(values, alone).sum() + sum(each.log_likelihood().sum() for each in groups))

    def maximised(self, start: Values, names: Sequence[str] = (), guided: bool = False) -> Values:
        """Over the named parameters or all, with their priors if `guided`. Powell's method needs no scale."""
        priors, links = {name: self.family.priors[name] for name in names or start}, self.links
        errors = self.kind.difference(self.family(**start).nominal_value(links.values), links.distances)
        # Readings in another unit have no errors to compare with until they are calibrated.
        least = 0.0 if self.kind.calibration else _NARROWEST * np.ptp(np.quantile(errors, [0.1, 0.4]))
        student = np.transpose([(prior.location, prior.spread) for prior in priors.values()])
        typical = np.quantile(links.distances, [0.5])

        def values(raw: Floats) -> Values:
            found = dict(start)
            for (name, prior), at in zip(priors.items(), raw, strict=True):
                key = self.kind.key(name)
                found[name] = min(max(float(prior.constrain(at)), key.low), key.high)
            return found

        def unconstrained(found: Values) -> Floats:
            raw = [prior.unconstrain(np.float64(found[name])) for name, prior in priors.items()]
            return np.nan_to_num(raw, posinf=_FAR, neginf=-_FAR)

        def cost(raw: Floats) -> float:
            found = values(raw)
            collapse = (
                max(np.log(least / self.kind.spread(self.family(**found), typical)[0]), 0.0) if least else 0.0
            )
            # Beyond a limit the likelihood is flat, and a line search would never find its way back.
            strayed = np.abs(raw - unconstrained(found)).sum()
            total = self.total(found) + guided * log_student(np, raw, *student).sum()
            return float(np.nan_to_num(-total / len(errors) + strayed + collapse, nan=np.inf))

        with np.errstate(all="ignore"):
            return values(
                optimize.minimize(cost, unconstrained(start), method="Powell", options={"ftol": 1e-8}).x
            )

    def sparest_fit(self) -> tuple[Values, float]:
        """The fit without the optional parameters that do not pay for themselves, and its criterion."""

        def criterion(values: Values) -> float:
            return len(values) * math.log(self.links.count) - 2 * self.total(values)

        priors = self.family.priors
        centres = {name: prior.centre for name, prior in priors.items()}
        # Started far from the readings, a mixture could take them all for outliers.
        located = self.maximised(centres, [name for name in priors if priors[name].support == "real"])
        # The likelihood is flat in the logarithm of a parameter near 0. Priors keep a first search off that.
        best = min(
            (self.maximised(self.maximised(each, guided=True)) for each in (centres, located)), key=criterion
        )
        for name in (name for name in priors if self.kind.key(name).optional):
            best = min(best, self.maximised({key: best[key] for key in best if key != name}), key=criterion)
        return best, criterion(best)

    def standard_errors(self, values: Values) -> Values:
        """From the Fisher information, as the covariance of the scores of simulated readings."""
        distances = np.resize(self.links.distances, max(_REPLICAS, len(self.links.values)))
        drawn = Sample(distances, self.family(**values).sample(distances, np.random.default_rng(0)))
        drawn = drawn if self.floor is None else drawn.take(drawn.values > self.floor)
        scores = optimize.approx_fprime(
            list(values.values()), lambda at: self.by_link(dict(zip(values, at, strict=True)), drawn)
        )
        variances = np.diag(np.linalg.pinv(scores.T @ scores)) * len(scores) / self.links.count
        return dict(zip(values, np.sqrt(variances), strict=True))


def _above_floor(plain: _Likelihood, values: Values, notes: list[str]) -> tuple[_Likelihood, Values]:
    """The fit that is cut off at the weakest reading, if it is clearly the better one.

    Far links are heard only when fading favours them, which would flatten a plain fit.
    """
    levels = np.unique(plain.links.values)
    cut = replace(plain, floor=levels[0] - (np.diff(levels).min() / 2 if len(levels) > 1 else 0.0))
    corrected = cut.maximised(values)
    if cut.total(corrected) - plain.total(values) < _FLOOR_EVIDENCE:
        return plain, values
    notes.append(
        f"  Readings stop at {levels[0]:.4g} {plain.kind.unit}. The fit allows for those too weak to hear."
    )
    return cut, corrected
