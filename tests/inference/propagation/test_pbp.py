from dataclasses import replace

import ihler
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.spatial.distance import pdist

from cooploc.datasets.scenarios import cube, draw_scenario, simulate_site
from cooploc.inference.options import Options
from cooploc.inference.propagation.pbp.cuts import find_groups
from cooploc.inference.propagation.pbp.mirrors import restore_mirrors
from cooploc.inference.propagation.pbp.network import RadioNetwork
from cooploc.inference.threads import THREADS_VARIABLE
from cooploc.models.detection import Disk, Exponential
from cooploc.models.model import Model
from cooploc.models.readings.range import GaussianRange, LogNormalRange

from ..particle_fields import (
    LaplaceRange,
    brute_force,
    chain,
    make_field,
    moment_error,
    solve,
    with_mixture,
)

# In standard deviations: four Monte Carlo errors of a mean, at the 1,600 effective draws of four runs.
MONTE_CARLO = 0.1
CORNERS = [[2, 2], [38, 2], [2, 38], [38, 38]]


def runs(field, count=4, **options):
    return [solve("pbp", field, 1000 + run, **options) for run in range(count)]


def all_pairs(count):
    return np.column_stack(np.triu_indices(count, k=1))


def warned(posterior, words):
    return any(words in warning for warning in posterior.warnings)


def linearised(field, layout):
    """(variable, axis) the sds under Gaussian range noise that is small beside the ranges."""
    jacobian = np.zeros((len(field.edges), *layout.shape))
    for row, (a, b) in zip(jacobian, field.edges, strict=True):
        row[a] = (layout[a] - layout[b]) / np.linalg.norm(layout[a] - layout[b])
        row[b] = -row[a]
    jacobian = jacobian[:, field.variables].reshape(len(field.edges), -1) / field.spreads[:, None]
    priors = [
        0.0 if each.mixture is None else 1 / each.mixture.covariances[0, 0, 0]
        for each in field.priors.values()
    ]
    precision = jacobian.T @ jacobian + np.diag(np.repeat(priors, field.dim))
    return np.sqrt(np.diag(np.linalg.inv(precision))).reshape(-1, field.dim)


def test_approaches_exact_on_a_tree_as_particles_grow():
    field = chain()
    grids = solve("exact", field, grid=48).grids
    exact = (
        np.array([grid.mean for grid in grids]),
        np.array([np.sqrt(grid.mass @ (grid.centres - grid.mean) ** 2) for grid in grids]),
    )
    few, some, many = (
        np.mean([moment_error([run], exact) for run in runs(field, particles=size, draws=4 * size)])
        for size in (16, 128, 2048)
    )
    assert many < some < few
    assert many < 3 / np.sqrt(2048)


@pytest.mark.parametrize(
    ("field", "cells"),
    [
        pytest.param(chain(1), 300, id="1-D"),
        pytest.param(chain(3, noise=GaussianRange(0.6)), 12, id="3-D"),
        pytest.param(chain(3, known_axes=(2,)), 40, id="known heights"),
        pytest.param(chain(3, known_axes=(0, 2)), 300, id="one free axis"),
        pytest.param(chain(noise=LogNormalRange(0.2)), 40, id="log-normal"),
        pytest.param(chain(noise=LaplaceRange(0.3)), 40, id="a new noise class"),
        pytest.param(chain(1, sigma=np.array([0, 0, 0, 0.4, 0.4, 0.4, 0.4])), 300, id="uncertain anchors"),
        pytest.param(
            with_mixture(chain(), 1, [0.3, 0.7], [[3, 3.3], [3.2, 1.9]], 0.3), 40, id="mixture prior"
        ),
    ],
)
def test_matches_enumeration_on_trees(field, cells):
    posteriors = runs(field)
    assert all(posterior.converged for posterior in posteriors)
    assert moment_error(posteriors, brute_force(field, cells)) < MONTE_CARLO


@pytest.mark.parametrize("detection", [Disk(2.5), Exponential(1.5)], ids=["disk", "exponential"])
def test_counts_an_unheard_pair_two_hops_apart(detection):
    field = make_field([[2, 3], [4.5, 3.5], [3, 3]], 2, [[0, 2], [1, 2]], detection=detection)
    field = with_mixture(field, 0, [1.0], [[2, 3]], 0.4)
    wanted = brute_force(field, 48)
    assert moment_error(runs(field), wanted) < MONTE_CARLO
    assert moment_error(runs(replace(field, negative="none"), 1), wanted) > 3 * MONTE_CARLO


@pytest.mark.parametrize("dim", [2, 3])
def test_keeps_a_thin_ring_whole(dim):
    field = make_field([[30] + [20] * (dim - 1), [20] * dim], 1, [[0, 1]], GaussianRange(0.02), side=40)
    offsets = np.concatenate([run.samples[:, 0] for run in runs(field)]) - 20
    radii = np.linalg.norm(offsets, axis=1)
    assert radii.mean() == pytest.approx(10, abs=0.02 * MONTE_CARLO)
    assert radii.std() == pytest.approx(0.02, rel=MONTE_CARLO)
    sectors = np.histogram(np.arctan2(offsets[:, 1], offsets[:, 0]), 8, (-np.pi, np.pi))[0] / len(offsets)
    assert sectors == pytest.approx(1 / 8, abs=MONTE_CARLO / 3)


@pytest.mark.parametrize("weight", [0.5, 0.2, 0.03])
def test_weighs_sharp_mirror_images_and_passes_them_on(weight):
    places = [[20, 30], [20, 36], [10, 20], [30, 20], [5, 20]]
    field = make_field(places, 2, [[0, 2], [0, 3], [0, 1], [1, 4]], GaussianRange(0.03), side=40)
    field = with_mixture(field, 0, [weight, 1 - weight], [[20, 30], [20, 10]], 2.0)
    above = np.mean([(run.samples[..., 1] > 20).mean(axis=0) for run in runs(field)], axis=0)
    assert above == pytest.approx(weight, abs=MONTE_CARLO * np.sqrt(weight * (1 - weight)))


@pytest.mark.parametrize("variant", ihler.VARIANTS)
def test_weighs_the_modes_of_ihler6(variant):
    # A pair that shares no neighbour is beyond its reach.
    field = replace(ihler.ihler_field(variant), negative="two-hop")
    wanted = ihler.importance_sample(field, 10**5, np.random.default_rng(1000))
    found = ihler.summarise(np.concatenate([run.samples for run in runs(field)]))
    assert found.weights == pytest.approx(wanted.weights, abs=0.05)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_centimetre_noise_over_tens_of_metres(dim):
    anchors = {1: [[2], [38]], 2: CORNERS, 3: [[2, 2, 2], [38, 38, 2], [2, 38, 38], [38, 2, 38]]}[dim]
    places = np.concatenate([np.random.default_rng(1000).uniform(5, 35, (8, dim)), anchors])
    field = make_field(places, 8, all_pairs(len(places)), GaussianRange(0.02), side=40)
    posteriors = runs(field)
    assert all(posterior.converged for posterior in posteriors)
    assert moment_error(posteriors, (places[:8], linearised(field, places))) < 1.5 * MONTE_CARLO


def test_the_whole_network_moves_with_its_uncertain_anchors():
    rng = np.random.default_rng(1000)
    places = np.concatenate([rng.uniform(8, 32, (10, 2)), CORNERS])
    stated = np.concatenate([places[:10], CORNERS + rng.normal(0, 0.5, (4, 2))])
    sigma = np.repeat([0.0, 0.5], [10, 4])
    field = make_field(stated, 10, all_pairs(14), GaussianRange(0.05), pdist(places), sigma=sigma, side=40)

    def residuals(flat):
        layout = flat.reshape(-1, 2)
        return np.append((pdist(layout) - pdist(places)) / 0.05, (layout - stated)[10:] / 0.5)

    best = least_squares(residuals, places.ravel()).x.reshape(-1, 2)
    posteriors = runs(field)
    assert all(posterior.converged and posterior.diagnostics["moves"] for posterior in posteriors)
    # The shared covariance rests on 64 samples a run.
    assert moment_error(posteriors, (best[:10], linearised(field, best)[:10])) < 4 / np.sqrt(2 * 4 * 64)
    unmoved = solve("pbp", field, iterations=9)
    assert not unmoved.converged and warned(unmoved, "still drifting")


def test_a_dense_network_agrees_with_the_sampler():
    field = draw_scenario("toa60", 1000, nodes=20, anchors=4, side=11.0).field()
    reference = solve("auto", field)
    assert reference.converged
    wanted = reference.mean, reference.samples.std(axis=0)
    # The reference's own 400 effective draws allow two of these.
    assert moment_error(runs(field), wanted) < 3 * MONTE_CARLO


def test_restores_the_mirror_image_of_a_group_with_loops():
    group = [[6, 13], [9, 15], [12, 14], [8, 19], [13, 17], [10, 12], [9.5, 17.5], [5.5, 16.5]]
    places = np.array([*group, [8, 10], [11, 10]]) + 5
    field = make_field(places, 8, all_pairs(10)[pdist(places) < 5.5], GaussianRange(0.1), side=30)
    # The images are equally likely. Echoes around the loops favour one, and in some runs make it certain.
    for posterior in runs(field, iterations=25):
        assert (posterior.samples[..., 1] > 15).mean() == pytest.approx(0.5, abs=4 * 0.5 / 1000**0.5)
        assert not posterior.converged and warned(posterior, "may flip")


def test_doubts_a_network_whose_anchors_lie_on_a_line():
    unknowns = np.random.default_rng(1000).uniform(3, 17, (8, 2))
    for offset, doubted in ((0.0, True), (3.0, False)):
        places = [*unknowns, [2, 10], [8, 10 + offset], [13, 10], [18, 10]]
        posterior = solve("pbp", make_field(places, 8, all_pairs(12), GaussianRange(0.1), side=20))
        assert warned(posterior, "may flip") == doubted != posterior.converged


def test_doubts_a_rigid_group_that_hangs_on_three_links():
    places = [[8, 9], [12, 8], [10, 12], [11, 10], [4, 6], [16, 7], [9, 17]]
    pairs = [*all_pairs(4), [0, 4], [1, 5], [2, 6]]
    posterior = solve("pbp", make_field(places, 4, pairs, GaussianRange(0.1), side=20))
    assert not posterior.converged and warned(posterior, "may flip or swing")


def test_a_group_that_swings_about_one_anchor_stays_a_ring():
    places = [[12, 10], [13, 12], [11, 13], [13, 9], [10, 10]]
    posterior = solve("pbp", make_field(places, 4, all_pairs(5), GaussianRange(0.1), side=20))
    radii = np.linalg.norm(np.subtract(places[:4], 10), axis=1)
    assert posterior.samples.std(axis=0) == pytest.approx(np.tile(radii / np.sqrt(2), (2, 1)).T, rel=0.15)
    assert warned(posterior, "swing about one node")


def test_nodes_cut_off_from_the_anchors_keep_their_prior_and_are_named():
    places = [[2, 2], [5, 5], [4, 1], [5, 1], [1, 1], [1, 3], [3, 3]]
    posterior = solve("pbp", make_field(places, 4, [[0, 4], [0, 5], [0, 6], [2, 3]]))
    assert posterior.mean[0] == pytest.approx([2, 2], abs=0.1)
    assert posterior.samples[:, 1:].std(axis=0) == pytest.approx(6 / np.sqrt(12), rel=MONTE_CARLO)
    assert warned(posterior, "anchors' silence count: node(s) 1, 2, 3")


def test_a_far_anchors_silence_cuts_a_ring():
    field = make_field([[2, 3], [3, 3], [5.9, 3]], 1, [[0, 1]], detection=Disk(2.5))
    for negative in ("all", "anchors", "two-hop"):
        each = replace(field, negative=negative)
        assert moment_error(runs(each), brute_force(each, 96)) < MONTE_CARLO


def test_an_unlinked_node_keeps_clear_of_the_anchors():
    field = make_field([[5, 5], [1, 1], [1, 3], [4, 1]], 1, [[1, 2]], detection=Disk(2.5))
    assert moment_error(runs(field), brute_force(field, 96)) < MONTE_CARLO


@pytest.mark.parametrize("joined", [True, False])
def test_silence_is_relayed_over_many_hops_if_there_is_a_route(joined):
    """Node 0 is on a ring about anchor 2, part of which is too near node 1. Anchors may join the two."""
    places = [[2, 5], [7, 5], [4, 5], [4.5, 7.2], [6.5, 7.3], [9, 5.5], [8.5, 3.2]]
    pairs = [[0, 2], [1, 4], [1, 5], [1, 6], [2, 3], [3, 4]][: 6 if joined else 5]
    field = make_field(places, 2, pairs, GaussianRange(0.2), side=10, detection=Disk(2.5))
    posteriors, near = runs(field), solve("pbp", replace(field, negative="anchors"))
    assert (moment_error(posteriors, brute_force(field, 64)) < MONTE_CARLO) == joined
    assert warned(posteriors[0], "no route reaches") != joined
    sent = [each.diagnostics["scalars_per_node"] for each in (posteriors[0], near)]
    assert not joined or sent[0] > 2 * sent[1]


def test_far_silence_rules_out_the_mirror_image_of_a_group():
    group = np.array([[6, 13], [9, 14], [12, 13], [10, 12], [8, 10], [11, 10]]) + 5
    pairs = all_pairs(6)[pdist(group) < 5.5]
    field = make_field([*group, [15, 7.5]], 4, pairs, GaussianRange(0.1), side=30, detection=Disk(5.5))
    rng, collapsed = np.random.default_rng(1000), np.tile(group[:4] * 1.0, (100, 1, 1))
    for negative, restored in (("all", False), ("two-hop", True)):
        network = RadioNetwork(replace(field, negative=negative), 64, rng)
        groups = find_groups(field, network.links, network.articulation.hops, np.ones(7, bool), np.zeros(7))
        draws, doubtful = restore_mirrors(network, groups, collapsed, rng)
        assert (draws[..., 1] < 15).any() == doubtful.any() == restored


def test_contradictory_readings_are_not_called_converged():
    field = make_field([[3, 3], [0, 0], [6, 6]], 1, [[0, 1], [0, 2]], GaussianRange(0.05), ranges=[1, 1])
    posterior = solve("pbp", field)
    assert np.isfinite(posterior.draws).all()
    assert not posterior.converged and warned(posterior, "contradict")


def test_too_few_iterations_are_not_called_converged():
    posterior = solve("pbp", chain(), iterations=1)
    assert not posterior.converged and warned(posterior, "before the anchors' news arrived: node(s) 1")


def test_one_seed_gives_one_result_with_any_number_of_threads(monkeypatch):
    field, results = draw_scenario("sparse30", 1001).field(), []
    for threads in (1, 1, 2, 5):
        monkeypatch.setenv(THREADS_VARIABLE, str(threads))
        results.append(solve("pbp", field))
    for other in results[1:]:
        np.testing.assert_array_equal(other.draws, results[0].draws)
        assert other.diagnostics == results[0].diagnostics
    assert (solve("pbp", field, seed=1001).draws != results[0].draws).any()


def test_news_of_a_reading_travels_only_from_neighbour_to_neighbour():
    count = 40
    places = np.array([[x, y] for y in (1.0, 0.0) for x in range(count)]) + 1
    pairs = all_pairs(2 * count)[pdist(places) < 1.5]
    ranges = pdist(places)[pdist(places) < 1.5]

    def beliefs(ranges, iterations):
        field = make_field(places, count, pairs, ranges=ranges, side=count + 1, detection=Disk(1.5))
        network = RadioNetwork(field, 64, np.random.default_rng(1000))
        network.run(Options(iterations=iterations))
        return np.array([node.gaussian for node in network.nodes.values()])

    altered = ranges - 0.3 * (pairs == [0, count]).all(axis=1)
    for iterations in (1, 3):
        moved = np.flatnonzero((beliefs(ranges, iterations) != beliefs(altered, iterations)).any(axis=1))
        # News goes two hops in each of an iteration's four turns.
        assert 2 * iterations <= moved.max() <= 8 * iterations


def test_what_anchors_relay_is_charged_to_the_unknown_nodes():
    field = make_field([[2, 3], [4.5, 3.5], [3, 3]], 2, [[0, 2], [1, 2]], detection=Disk(2.5))
    network = RadioNetwork(field, 64, np.random.default_rng(1000))
    network.run(Options(iterations=3))
    sent = network.ledger.scalars.copy()
    network.close_ledger()
    assert sent[2] > 0
    assert network.ledger.scalars == pytest.approx([*(sent[:2] + sent[2] / 2), 0])


@settings(max_examples=30)
@given(
    seed=st.integers(1000, 10**6),
    dim=st.integers(1, 3),
    unknowns=st.integers(1, 7),
    anchors=st.integers(1, 4),
    noise=st.sampled_from([GaussianRange(0.02), GaussianRange(1.0), LogNormalRange(0.3)]),
    detection=st.sampled_from([None, Disk(6.0), Exponential(4.0)]),
    particles=st.sampled_from([2, 9, 64]),
)
def test_any_network_gives_draws_in_the_area(seed, dim, unknowns, anchors, noise, detection, particles):
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 10, (unknowns + anchors, dim))
    places[0] = places[-1] + 1e-3  # so that there is a reading, and a very short one
    site = simulate_site(
        places[:unknowns], places[unknowns:], Model(cube(0, 10, dim), noise, detection=detection), rng
    )
    posterior = solve("pbp", site.field(), particles=particles, draws=50)
    assert ((posterior.draws >= 0) & (posterior.draws <= 10)).all()
    assert posterior.converged or posterior.warnings
    assert np.isfinite(posterior.diagnostics["scalars_per_node"])
