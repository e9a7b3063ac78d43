"""Kinds of reading that the package has never heard of work everywhere, from their declaration alone."""

import base64
import re
from dataclasses import dataclass, replace
from itertools import product
from typing import ClassVar

import numpy as np
import pytest
from pymc_density import density_gaps
from scipy import special, stats

import cooploc
from cooploc.inference.bound import cramer_rao
from cooploc.inference.methods import GENERAL_METHODS, METHODS
from cooploc.models.factors import distance
from cooploc.models.network import Readings
from cooploc.models.readings import KINDS
from cooploc.models.readings.kind import Key, Kind

# ---- All that a user writes ----


@dataclass(frozen=True)
class Jitter(cooploc.Noise):
    name = "jitter"
    priors: ClassVar = {"sigma": cooploc.Parameter(0.2, 0.5)}
    sigma: float = 0.2

    def log_likelihood(self, measured, distance, xp=np):
        return -0.5 * ((measured - distance) / self.sigma) ** 2 - xp.log(self.sigma * (2 * np.pi) ** 0.5)

    def sample(self, distance, rng):
        return rng.normal(distance, self.sigma)


@dataclass(frozen=True)
class Compass(cooploc.Noise):
    name = "compass"
    priors: ClassVar = {"sigma": cooploc.Parameter(0.05, 0.5)}
    sigma: float = 0.05

    def log_likelihood(self, measured, distance, xp=np):
        error = (measured - distance + np.pi) % (2 * np.pi) - np.pi
        return Jitter(self.sigma).log_likelihood(error, 0.0, xp)

    def sample(self, distance, rng):
        return (rng.normal(distance, self.sigma) + np.pi) % (2 * np.pi) - np.pi


def range_difference(xp, node, other, reference):
    return distance(xp, node, other) - distance(xp, node, reference)


def bearing(xp, node, other):
    return xp.arctan2(other[1] - node[1], other[0] - node[0])


SIGMA = {"sigma": Key(1e-6, 10, "the reading's sd", is_width=True)}
DIFFERENCE = Kind("difference", (Jitter,), range_difference, bias_signs=(0.0, 1.0, -1.0), keys=SIGMA)
BEARING = Kind("bearing", (Compass,), bearing, period=2 * np.pi, unit="rad", keys=SIGMA)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    for kind in (DIFFERENCE, BEARING):
        monkeypatch.setitem(KINDS, kind.name, kind)


# ---- The checks, which restate each geometry in complex numbers ----

AREA = {"x": (-2.0, 12.0), "y": (-6.0, 12.0)}
AROUND = np.array([[0.0, 0.0], [10.0, 1.0], [9.0, 10.0], [-1.0, 8.0], [4.0, 11.0]])
IN_LINE = np.array([[0.0, 0.0], [5.0, 0.0], [10.0, 0.0]])
PLAIN = {
    "difference": lambda a, b, reference: abs(b - a) - abs(reference - a),
    "bearing": lambda a, b: np.angle(b - a),
}
NOISES = {"difference": Jitter(0.15), "bearing": Compass(0.03)}
# This tag sees the fourth anchor where angles wrap round.
TAG = np.array([[5.0, 8.0]])


def simulated(kind, tags=TAG, anchors=AROUND, learned=False):
    model = cooploc.Model(AREA, others={kind: NOISES[kind]})
    site = cooploc.simulate_site(tags, anchors, model, np.random.default_rng(1000))
    return replace(site, model=cooploc.Model(AREA)) if learned else site


def plain_geometry(site, kind, tags):
    """(place, link) with the one tag at each of (place, axis) `tags`."""
    places = np.tile(site.truth.positions @ [1, 1j], (len(tags), 1))
    places[:, 0] = tags @ [1, 1j]
    return PLAIN[kind](*(places[:, end] for end in site.network.readings[kind].pairs.T))


def on_a_grid(site, kind, sigmas):
    """The tag's mean and sd, and the mass of each of `sigmas`, which are even in their logarithm."""
    cells = np.array(list(product(*(np.linspace(*ends, 300) for ends in AREA.values()))))
    errors = site.network.readings[kind].values - plain_geometry(site, kind, cells)
    squares = ((np.angle(np.exp(1j * errors)) if kind == "bearing" else errors) ** 2).sum(axis=1)
    prior = stats.t.logpdf(np.log(sigmas), 4, np.log(type(NOISES[kind])().sigma), 0.5)
    joint = special.softmax(-0.5 * squares[:, None] / sigmas**2 - errors.shape[1] * np.log(sigmas) + prior)
    mean = joint.sum(axis=1) @ cells
    return mean, np.sqrt(joint.sum(axis=1) @ (cells - mean) ** 2), joint.sum(axis=0)


@pytest.mark.parametrize("kind", PLAIN)
@pytest.mark.parametrize(("method", "learned"), list(product(("auto", "laplace"), (False, True))))
def test_a_solve_matches_a_grid_and_draws_its_report(kind, method, learned, tmp_path):
    site = simulated(kind, learned=learned)
    result = cooploc.solve(site, method, out=tmp_path, draws=1000 if method == "auto" else 4000)
    sigmas = np.geomspace(0.5, 2, 25) * NOISES[kind].sigma if learned else np.array([NOISES[kind].sigma])
    mean, sd, masses = on_a_grid(site, kind, sigmas)
    draws, summary = result.posterior.samples[:, 0], result.summary
    assert summary["converged"] and not summary["flags"] and not summary["suspect_links"]
    # The draws are worth at least 1,000 independent ones.
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=4 / 1000**0.5)
    np.testing.assert_allclose(draws.std(axis=0) / sd, 1, atol=4 / 2000**0.5)
    page = (tmp_path / "report.html").read_text()
    figures = b"".join(map(base64.b64decode, re.findall(r'svg\+xml;base64,([^"]+)', page))).decode()
    assert f"{kind} − value ({KINDS[kind].unit})" in figures
    if learned:
        median = np.interp(0.5, np.cumsum(masses) - masses / 2, sigmas)
        assert summary["learned"][kind]["sigma"]["value"] == pytest.approx(median, rel=0.03)
        assert f"{kind}.sigma" in page


@pytest.mark.parametrize("kind", PLAIN)
def test_the_bound_is_that_of_linearised_least_squares(kind):
    site, steps = simulated(kind), 1e-6 * np.eye(2)
    slopes = np.sin(plain_geometry(site, kind, TAG + steps) - plain_geometry(site, kind, TAG - steps)) / 2e-6
    wanted = NOISES[kind].sigma * np.trace(np.linalg.inv(slopes @ slopes.T)) ** 0.5
    assert cramer_rao(site.field(), site.truth.positions) == pytest.approx([wanted], rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "laplace"])
def test_anchors_in_a_line_leave_a_mirror_image_unless_readings_are_directed(method):
    tags = np.array([[3.0, 3.0], [7.0, 4.0]])
    directed, undirected = (
        cooploc.solve(simulated(kind, tags, IN_LINE), method) for kind in ("bearing", "difference")
    )
    assert (directed.posterior.samples[..., 1] > 0).all() and not directed.summary["warnings"]
    assert undirected.summary["flags"]["ambiguous"] == ["1", "2"]
    if method == "auto":
        assert (undirected.posterior.samples[:, 0, 1] > 0).mean() == pytest.approx(0.5, abs=0.1)


def test_repeats_of_an_angle_average_across_the_wrap_and_directions_stay_apart():
    site = simulated("bearing")
    readings = Readings(np.array([[0, 4], [0, 4], [4, 0]]), np.array([np.pi - 0.01, 0.03 - np.pi, 0.0]))
    (channel,) = replace(site, network=replace(site.network, readings={"bearing": readings})).field().channels
    assert channel.values == pytest.approx([np.pi + 0.01, 0.0])


@pytest.mark.parametrize("kind", PLAIN)
def test_a_wrong_reading_is_named(kind):
    site = simulated(kind)
    site.network.readings[kind].values[1] += 12 * NOISES[kind].sigma
    worst = cooploc.solve(site, "laplace").summary["suspect_links"][0]
    assert worst["reading"] == pytest.approx(site.network.readings[kind].values[1])


@pytest.mark.parametrize("kind", PLAIN)
def test_a_survey_gives_the_noise(kind):
    site = simulated(kind, np.random.default_rng(0).uniform(0, 10, (15, 2)))
    links = len(site.network.readings[kind].values)
    fit = cooploc.fit_channel(site)
    assert fit.model.noises[kind].sigma == pytest.approx(NOISES[kind].sigma, rel=4 / (2 * links) ** 0.5)
    assert f"[{kind}]" in fit.to_toml()


@pytest.mark.parametrize("kind", PLAIN)
def test_pymc_has_the_same_density(kind):
    assert np.ptp(density_gaps(simulated(kind, learned=True))) < 1e-5


@pytest.mark.parametrize("method", sorted(set(METHODS) - set(GENERAL_METHODS)))
def test_methods_that_need_distances_refuse_by_name(method):
    with pytest.raises(cooploc.InputError, match=f"{method} cannot take difference readings"):
        cooploc.solve(simulated("difference"), method)


def test_a_kind_must_be_registered_and_its_keys_within_their_limits():
    site = simulated("bearing")
    with pytest.raises(cooploc.InputError, match=r"\[bearing\] sigma cannot be"):
        cooploc.solve(replace(site, model=cooploc.Model(AREA, others={"bearing": Compass(-1.0)})))
    del KINDS["bearing"]
    with pytest.raises(cooploc.InputError, match="'bearing' is no kind of reading"):
        cooploc.solve(site)
