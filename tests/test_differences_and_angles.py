"""Time differences and angles, against densities that are restated here in complex numbers."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc_density import density_gaps
from scipy import special, stats

import cooploc
from cooploc.inference.bound import cramer_rao
from cooploc.inference.sampler.chain import Chain
from cooploc.inference.sampler.start import prior_layout
from cooploc.inference.sampler.target import build_target
from cooploc.models.arrivals import fit_arrivals
from cooploc.models.graph import FactorGraph
from cooploc.models.network import Network, Readings
from cooploc.models.offsets import Group
from cooploc.models.readings import KINDS
from cooploc.models.readings.angle import GaussianAngle, WildAngle
from cooploc.models.readings.tdoa import GaussianArrival, NlosArrival

AREA = {"x": (-4.0, 12.0), "y": (-6.0, 12.0)}
AROUND = np.array([[0.0, 0.0], [10.0, 1.0], [9.0, 10.0], [-1.0, 8.0], [4.0, 11.0]])
CELLS = np.add.outer(np.linspace(-4, 12, 321)[1::2], 1j * np.linspace(-6, 12, 361)[1::2]).ravel()
# Draws that pass the gates are worth at least this many independent ones.
ESS = 400


def simulated(tags, anchors=AROUND, pairs=None, headings=None, seed=0, **noises):
    model = cooploc.Model(AREA).with_noises(noises)
    pairs = None if pairs is None else np.array(pairs)
    return cooploc.simulate_site(np.array(tags), anchors, model, np.random.default_rng(seed), pairs, headings)


def with_readings(site, **readings):
    return replace(site, network=replace(site.network, readings=readings))


def assert_matches(draws, log_density):
    """One node's (draw, axis) draws against its density on CELLS, by the largest gap between their CDFs."""
    mass = special.softmax(log_density).reshape(160, 180)
    for axis, (low, high) in enumerate(AREA.values()):
        edges = np.linspace(low, high, mass.shape[axis] + 1)
        gaps = np.cumsum(np.histogram(draws[:, axis], edges)[0] / len(draws) - mass.sum(axis=1 - axis))
        assert np.abs(gaps).max() < 1.6 / ESS**0.5


def plain_differences(site, tag):
    """(..., reading) the errors of the first node's time differences, with it at `tag`."""
    places, readings = site.network.known @ [1, 1j], site.network.readings["tdoa"]
    tag = np.asarray(tag)[..., None]
    return readings.values - abs(places[readings.pairs[:, 1]] - tag) + abs(places[readings.pairs[:, 2]] - tag)


@given(st.integers(0, 2**32), st.integers(3, 6), st.integers(1, 5), st.booleans())
@settings(max_examples=25, deadline=None)
def test_arrivals_do_not_depend_on_the_reference(seed, receivers, bursts, robust):
    rng = np.random.default_rng(seed)
    arrivals = rng.uniform(0, 9, receivers) + 0.1 * rng.standard_cauchy((bursts, receivers))

    def fitted(references):
        rows = [(at, b, ref) for at, ref in enumerate(references) for b in range(receivers) if b != ref]
        at, b, ref = np.transpose(rows)
        values = arrivals[at, b] - arrivals[at, ref]
        return fit_arrivals(Readings(np.c_[0 * at + 9, b, ref], values, 1.0 * at), robust)[1]

    np.testing.assert_allclose(fitted([0] * bursts), fitted(rng.integers(receivers, size=bursts)), atol=1e-6)


def test_all_pairs_count_once_and_pairs_apart_stay_apart():
    paths, pairs = np.array([3.0, 1.0, 4.0, 2.0]), np.array(list(combinations(range(4), 2)))
    for chosen, wanted, groups in ((pairs, paths - 1, [0] * 4), (pairs[[0, 5]], [2, 0, 2, 0], [0, 0, 1, 1])):
        found = fit_arrivals(Readings(np.insert(chosen, 0, 7, axis=1), paths[chosen] @ [1, -1]), True)
        assert found[1].tolist() == pytest.approx(wanted) and found[2].tolist() == groups


@pytest.mark.parametrize(
    ("kind", "noise"),
    [("tdoa", GaussianArrival(0.1)), ("tdoa", NlosArrival(0.02, 0.3)), ("azimuth", WildAngle(0.01))],
)
def test_an_offset_is_integrated_out_and_its_bound_holds(kind, noise):
    rng, offsets = np.random.default_rng(0), np.linspace(-np.pi, np.pi, 4001)[1:] * (1 + (kind == "tdoa"))
    geometry = rng.uniform(-3, 3, (20, 4))
    values = noise.sample(geometry, rng) + 2.5
    logs = noise.log_likelihood(values[:, None] - offsets[:, None], geometry[:, None]).sum(axis=2)
    found = Group(KINDS[kind], noise, values, geometry).log_likelihood()
    np.testing.assert_allclose(found, special.logsumexp(logs, axis=1, b=offsets[1] - offsets[0]), atol=0.01)
    nearby = Group(KINDS[kind], noise, values, geometry + rng.uniform(-0.3, 0.3, geometry.shape))
    assert (nearby.log_likelihood(np.full(4, 0.3)) > found - 0.01).all()


@pytest.mark.parametrize("method", ["auto", "exact", "laplace"])
def test_differences_share_their_references_error(method):
    site = simulated([[7.0, -1.0]], tdoa=GaussianArrival(0.3))
    result = cooploc.solve(site, method)
    shared = stats.multivariate_normal(cov=0.3**2 * (1 + np.eye(4)))
    draws, log_density = result.posterior.samples[:, 0], shared.logpdf(plain_differences(site, CELLS))
    if method == "laplace":
        assert abs(draws.mean(axis=0) @ [1, 1j] - CELLS[log_density.argmax()]) < 0.1
    else:
        assert_matches(draws, log_density)
    slopes = (
        plain_differences(site, 7 - 1j + np.array([1e-6, 1e-6j])) - plain_differences(site, 7 - 1j)
    ) / 1e-6
    bound = np.trace(np.linalg.inv(slopes @ np.linalg.solve(shared.cov, slopes.T))) ** 0.5
    assert cramer_rao(site.field(), site.truth.positions) == pytest.approx([bound], rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_both_crossings_of_two_hyperbolas_are_modes(method):
    site = simulated(
        [[-2.0, -3.0]], np.array([[0.0, 0.0], [4.0, 2.0], [0.0, 5.0]]), tdoa=GaussianArrival(0.02)
    )
    # Both crossings are in the area for these readings, and no mirror relates them.
    errors = plain_differences(site, -1.5 - 4j)
    site.network.readings["tdoa"].values[:] -= errors
    fine = CELLS[:, None] + np.add.outer(*np.outer([1, 1j], np.linspace(-0.04, 0.04, 5))).ravel()
    shared = stats.multivariate_normal(cov=0.02**2 * (1 + np.eye(2)))
    result = cooploc.solve(site, method)
    log_density = special.logsumexp(shared.logpdf(plain_differences(site, fine)), axis=1)
    assert_matches(result.posterior.samples[:, 0], log_density)
    assert result.summary["flags"]["ambiguous"] == ["1"]


def test_a_blocked_reference_is_named():
    anchors = np.concatenate([AROUND, [[5.0, -4.0], [11.0, 6.0]]])
    site = simulated([[3.0, 4.0]], anchors, tdoa=NlosArrival(0.05, 0.02))
    site.network.readings["tdoa"].values[:] -= 2.0
    result = cooploc.solve(site)
    assert [(link["a"], link["b"]) for link in result.summary["suspect_links"]] == [("1", "2")]
    np.testing.assert_allclose(result.posterior.mean[0], [3, 4], atol=0.15)


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_an_observer_of_unknown_heading_is_found_and_its_heading_too(method):
    noise, pairs = WildAngle(0.08), [[0, b] for b in range(1, 5)]
    site = simulated([[5.0, 8.0]], AROUND[:4], pairs, np.full(5, np.nan), azimuth=noise)
    result, turns = cooploc.solve(site, method), np.linspace(0, 2 * np.pi, 120, endpoint=False)
    seen = np.angle(AROUND[:4] @ [1, 1j] - CELLS[:, None])
    readings = site.network.readings["azimuth"].values
    joint = np.array([noise.log_likelihood(readings + turn, seen).sum(axis=1) for turn in turns])
    assert_matches(result.posterior.samples[:, 0], special.logsumexp(joint, axis=0))
    mean = np.degrees(np.angle(special.softmax(joint).sum(axis=1) @ np.exp(1j * turns))) % 360
    (found,) = result.summary["headings"]
    assert found["heading"] == pytest.approx(mean, abs=4 * found["sd"] / ESS**0.5) and found["given"] is None


def test_a_heading_that_is_off_is_corrected_and_reported(tmp_path):
    site = simulated(np.random.default_rng(1).uniform(1, 9, (8, 2)), azimuth=GaussianAngle(0.01))
    site.network.headings[[8, 9]] = np.radians(20), np.nan
    result = cooploc.solve(replace(site, model=cooploc.Model(AREA)), out=tmp_path)
    assert any("contradict the heading of 9 " in each for each in result.summary["warnings"])
    for each in result.summary["headings"]:
        assert abs((each["heading"] + 180) % 360 - 180) < 4 * each["sd"] < 6
    assert [each["given"] for each in result.summary["headings"][:2]] == [pytest.approx(20), None]
    assert 0.3 < result.summary["learned"]["azimuth"]["sigma"]["value"] < 1.0
    assert "Headings" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("heading", [0.0, np.nan])
def test_moves_of_groups_respect_the_angles_inside_them(heading):
    """Ranges alone would let the two tags flip about their anchors. Vague angles make one side likelier."""
    anchors, pairs = np.array([[0.0, 0.0], [8.0, 0.0]]), [[0, 1], [0, 2], [0, 3], [1, 2], [1, 3]]
    site = simulated([[2.0, 3.0], [5.0, 4.5]], anchors, pairs, range=cooploc.GaussianRange(0.2))
    angles = Readings(np.array([[0, 1], [0, 2]]), np.array([0.5, -2.1]))
    network = replace(site.network, headings=np.full(4, heading))
    model = replace(site.model, others={"azimuth": GaussianAngle(1.0 if np.isnan(heading) else 1.3)})
    site = with_readings(replace(site, network=network, model=model), **network.readings, azimuth=angles)
    sampled, summed = (cooploc.solve(site, method).posterior.samples for method in ("auto", "exact"))
    above = (summed[:, 0, 1] > 0).mean()
    assert 0.55 < above < 0.95
    assert (sampled[:, 0, 1] > 0).mean() == pytest.approx(above, abs=4 * (above * (1 - above) / ESS) ** 0.5)


def test_pymc_has_the_same_density_with_every_kind_at_once():
    noises = {kind: cooploc.Learn(KINDS[kind].families[0]) for kind in ("range", "tdoa", "azimuth")}
    site = simulated([[3.0, 4.0], [6.0, 5.0]], headings=np.array([0, 0, 1, 2, np.nan, 0, 0.0]), **noises)
    assert np.ptp(density_gaps(site)) < 1e-5


@pytest.mark.parametrize("heading", [0.3, np.nan])
def test_the_compiled_density_is_the_graphs_in_every_direction(heading):
    noises = {"tdoa": NlosArrival(3.0), "azimuth": WildAngle(1.0)}
    pairs = [[a, b] for a in range(4) for b in range(7) if a != b]
    field = simulated([[3.0, 4.0], [6.0, 5.0]], AROUND, pairs, np.full(7, heading), **noises).field()
    target, rng = build_target(field), np.random.default_rng(0)
    chain = Chain(target, prior_layout(field, rng), rng)
    for _ in range(20):
        (point,), density = chain.run(1, 5)
        assert density == pytest.approx(target.graph.log_density(target.values(point)), abs=1e-7)


def test_a_survey_gives_the_noise_of_arrivals_and_of_angles():
    tags, headings = np.random.default_rng(0).uniform(0, 10, (30, 2)), np.r_[np.zeros(33), np.nan, 2.0]
    site = simulated(tags, headings=headings, tdoa=GaussianArrival(0.2), azimuth=GaussianAngle(0.05))
    fitted = cooploc.fit_channel(site, noise="gaussian").model.noises
    assert [fitted[kind].sigma for kind in ("tdoa", "azimuth")] == pytest.approx(
        [0.2, 0.05], rel=4 / 240**0.5
    )


@pytest.mark.parametrize(("receivers", "bias", "learned"), [(4, 0.0, False), (4, 0.5, True), (5, 0.0, True)])
def test_biases_are_learned_where_they_can_be_told_from_a_shift(receivers, bias, learned):
    site = simulated(
        np.random.default_rng(0).uniform(0, 9, (30, 2)), AROUND[:receivers], tdoa=GaussianArrival(0.05)
    )
    readings = site.network.readings["tdoa"]
    readings.values[readings.pairs[:, 1] == 31] += bias
    assert ("tdoa" in FactorGraph(replace(site, model=cooploc.Model(AREA)).field()).biased) == learned


def test_two_azimuths_are_enough_and_two_differences_are_not():
    for kind, noise in (("azimuth", GaussianAngle(0.01)), ("tdoa", GaussianArrival(0.1))):
        site = simulated([[5.0, 6.0]], AROUND[: 2 + (kind == "tdoa")], **{kind: noise})
        assert ("few_links" in cooploc.solve(site, "laplace").summary["flags"]) == (kind == "tdoa")


def test_clockwise_azimuths_are_suspected():
    site = simulated(np.random.default_rng(1).uniform(1, 9, (4, 2)), azimuth=WildAngle())
    site.network.readings["azimuth"].values[:] *= -1
    assert any("counter-clockwise" in each for each in cooploc.solve(site, "exact").summary["warnings"])


def test_a_refusal_names_the_methods_that_can():
    network = Network(
        ("a", "b"), np.array([[0, 0], [np.nan] * 2]), {"azimuth": Readings(np.array([[0, 1]]), np.ones(1))}
    )
    with pytest.raises(cooploc.InputError, match=r"pbp cannot take azimuth readings: use auto.*exact"):
        cooploc.solve(cooploc.Site("one", network, cooploc.Model(AREA)), "pbp")
