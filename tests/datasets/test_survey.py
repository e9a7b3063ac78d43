"""Fits recover the channel that made the readings, within four standard errors."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate
from typer.testing import CliRunner

from cooploc.cli import app
from cooploc.datasets.load import load_site
from cooploc.datasets.scenarios import cube, simulate_site
from cooploc.datasets.sites.frames import site_from_frames
from cooploc.models.detection import Disk, Exponential
from cooploc.models.errors import InputError
from cooploc.models.model import Model
from cooploc.models.readings.range import GaussianRange, LogNormalRange, NlosRange
from cooploc.models.readings.rss import EmpiricalRss, PathLoss
from cooploc.workflows.fit_channel import fit_channel
from cooploc.workflows.simulate import simulate


def survey(**model):
    rng = np.random.default_rng(1000)
    return simulate_site(
        rng.uniform(0, 20, (90, 2)), rng.uniform(0, 20, (10, 2)), Model(cube(0, 20), **model), rng
    )


@pytest.mark.parametrize("noise", [GaussianRange(0.3), GaussianRange(0.1, 0.6), LogNormalRange(0.25)])
def test_the_family_and_its_scale(noise):
    site = survey(range=noise, detection=Disk(8))
    fit, links = fit_channel(site).model, len(site.network.readings["range"].values)
    assert type(fit.range) is type(noise)
    assert fit.range.sigma == pytest.approx(noise.sigma, rel=4 / np.sqrt(2 * links))
    assert vars(fit.range) == pytest.approx(vars(noise), abs=4 * noise.sigma / np.sqrt(links))
    assert type(fit.detection) is Disk and fit.detection.radius == pytest.approx(8, abs=0.03)


def test_blocked_links():
    fit = fit_channel(survey(range=NlosRange(0.1, 0.2, 0.0, 0.2, 1.0))).model
    # About 1,000 of the 4,950 links are blocked.
    assert (fit.range.sigma, fit.range.offset, fit.range.nlos_share, fit.range.nlos_mean) == pytest.approx(
        (0.1, 0.2, 0.2, 1.0), rel=0.15
    )
    assert fit.detection is None


def test_path_loss_and_exponential_detection():
    fit = fit_channel(survey(rss=PathLoss(-40, 2.5, 4), detection=Exponential(6))).model
    assert fit.rss.p0_dbm == pytest.approx(-40, abs=1.2) and fit.rss.exponent == pytest.approx(2.5, abs=0.15)
    assert fit.rss.sigma_db == pytest.approx(4, abs=0.3)
    assert type(fit.detection) is Exponential and fit.detection.radius == pytest.approx(6, abs=0.3)


def keeping(site, kind, rows):
    return replace(
        site, network=replace(site.network, readings={kind: site.network.readings[kind].take(rows)})
    )


def test_a_receivers_floor_does_not_flatten_the_path_loss():
    site = survey(rss=PathLoss(-40, 3, 6))
    fit = fit_channel(keeping(site, "rss", site.network.readings["rss"].values > -70)).model.rss
    assert fit.exponent == pytest.approx(3, abs=0.25) and fit.sigma_db == pytest.approx(6, abs=0.5)


def test_links_lost_at_random_declare_no_detection():
    site = survey(range=GaussianRange(0.1), detection=Disk(8))
    rows = np.random.default_rng(1001).random(len(site.network.readings["range"].values)) < 0.6
    assert fit_channel(keeping(site, "range", rows)).model.detection is None


def test_tags_that_range_only_to_anchors():
    site = survey(range=GaussianRange(0.1), detection=Disk(8))
    to_anchor = site.network.is_anchor[site.network.readings["range"].pairs].sum(axis=1) == 1
    fit = fit_channel(keeping(site, "range", to_anchor)).model
    assert fit.negative == "anchors" and fit.detection.radius == pytest.approx(8, abs=0.15)


def test_moving_nodes_are_measured_where_they_were():
    assert fit_channel("walk20:1000").model.range.sigma == pytest.approx(0.5, rel=0.1)


def test_empirical_ranges_follow_distance():
    noise = fit_channel(survey(range=LogNormalRange(0.1)), "empirical").model.range
    assert [np.std(errors) for errors in noise.errors[1:]] == pytest.approx(
        0.1 * np.array(noise.distances[1:]), rel=0.2
    )


def test_the_papers_survey_of_eight_distances(read):
    """Exponent 1.2 up to 3.6 m, then a power that no longer falls, all in steps of 3 dB."""
    distances = 1.2 * np.arange(1, 9)
    means = np.array([*(-61 - 12 * np.log10(distances[:3] / 2.4)), -66, -70, -66, -72, -66])
    power = 3 * np.round(np.random.default_rng(1000).normal(means, 1.5, (1000, 8)) / 3)
    nodes = pd.DataFrame({"x": [0, *distances]})
    links = pd.DataFrame({"a": 0, "b": np.tile(np.arange(1, 9), 1000), "rss": power.ravel()})
    fit = fit_channel(site_from_frames(nodes, links), "empirical")
    noise = fit.model.rss
    assert (noise.distances, noise.d0, noise.granularity_db) == ((1.2, 2.4, 3.6), 2.4, 3)
    assert noise.exponent == pytest.approx(1.2, abs=0.15) and noise.p0_dbm == pytest.approx(-61, abs=0.25)
    assert -66 < noise.threshold_dbm < -63.1 and 3.6 < fit.model.detection.radius < 4.8
    site = read(model=fit.to_toml(), links="a,b,rss\nA,U,-60\nB,U,-69\n")
    assert site.model == fit.model and site.network.readings["rss"].values.tolist() == [-60]


def test_empirical_rss_is_the_density_of_its_samples():
    noise = EmpiricalRss(-60, 2, (2.0, 5.0), ((-0.3, 0.0, 0.4), (-1.0, 0.2, 0.5)), granularity_db=3)
    power = np.linspace(-85, -55, 6001)
    below = integrate.cumulative_trapezoid(
        np.exp(noise.log_likelihood(power, np.full_like(power, 4.0))), power
    )
    assert below[-1] == pytest.approx(1, abs=1e-3)
    draws = noise.sample(np.full(10_000, 4.0), np.random.default_rng(1000))
    assert np.interp(np.quantile(draws, [0.1, 0.5, 0.9]), power[1:], below) == pytest.approx(
        [0.1, 0.5, 0.9], abs=0.02
    )


@pytest.mark.parametrize("noise", ["auto", "nlos", "empirical"])
def test_the_command_prints_a_model_that_loads_back(tmp_path, noise):
    simulate("lab60", 1000, tmp_path)
    expected = fit_channel(tmp_path, noise).model
    result = CliRunner().invoke(app, ["fit-channel", str(tmp_path), "--noise", noise])
    (tmp_path / "model.toml").write_text(result.stdout)
    assert result.exit_code == 0 and load_site(tmp_path).model == expected


def test_a_site_without_a_survey_is_refused():
    with pytest.raises(InputError, match=r"truth\.csv"):
        fit_channel("ihler6")
