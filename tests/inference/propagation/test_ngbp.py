"""NGBP on junction trees and pseudo-junction trees. test_nbp.py holds what it shares with NBP."""

from itertools import combinations

import numpy as np
import pytest

from cooploc.datasets.scenarios import draw_scenario
from cooploc.inference.options import Options
from cooploc.inference.propagation.nbp.boxes import inside
from cooploc.inference.propagation.nbp.particles import normalise
from cooploc.inference.propagation.nbp.run_setup import Setup
from cooploc.inference.propagation.ngbp.cliques import CliqueParticles
from cooploc.inference.propagation.ngbp.trees import CliqueTree
from cooploc.models.detection import Disk, Exponential
from cooploc.models.errors import TooLargeError
from cooploc.models.readings.range import GaussianRange

from ..particle_fields import brute_force, make_field, moment_error, solve

SEEDS = range(1000, 1004)


def two_triangles(**settings):
    """Cliques {0, 1, 2} and {1, 2, 3} on a line. Only their shared nodes hear anchors."""
    pairs = [[0, 1], [0, 2], [1, 2], [1, 3], [2, 3], [1, 4], [2, 5]]
    return make_field([[1.2], [2.4], [3.6], [4.8], [0], [6]], 4, pairs, **settings)


def triangle(sigma):
    pairs = [[0, 1], [1, 2], [0, 2], [0, 3], [1, 4], [2, 5]]
    return make_field([[2, 2], [4, 2], [3, 4], [0, 0], [6, 0], [3, 6]], 3, pairs, GaussianRange(sigma))


@pytest.mark.parametrize("method", ["ngbp-jt", "ngbp-pjt"])
def test_corrected_cliques_are_exact_around_loops(method):
    field = two_triangles()
    runs = [solve(method, field, seed, corrected=True, particles=200, iterations=3) for seed in SEEDS]
    assert all(run.diagnostics.get("edges_dropped", 0) == 0 for run in runs)
    assert moment_error(runs, brute_force(field, 60)) < 0.12


def test_by_default_shared_edges_and_anchors_count_in_every_clique():
    field = two_triangles()
    runs = [solve("ngbp-jt", field, seed, particles=200, iterations=3) for seed in SEEDS]
    repeated = brute_force(field, 60, power=lambda a, b: 2 if (a, b) in [(1, 2), (1, 4), (2, 5)] else 1)
    assert moment_error(runs, repeated) < 0.12
    assert moment_error(runs, brute_force(field, 60)) > 0.2


def test_fill_in_edges_carry_joint_messages_on_the_papers_loop():
    field = draw_scenario("loop10", 1000).field()
    exact = solve("exact", field, grid=24, engine="contraction")
    runs = [solve("ngbp-jt", field, seed, corrected=True, particles=250, iterations=4) for seed in SEEDS]
    assert runs[0].diagnostics["cliques"] == runs[0].diagnostics["largest_clique"] == 3
    assert moment_error(runs, (exact.mean, exact.samples.std(axis=0))) < 0.25


def test_unheard_pairs_join_the_junction_tree():
    # Node 2 is 1.5 from node 1, on the side where it cannot hear node 0.
    field = make_field([[1.5], [3], [4.5], [0]], 3, [[0, 1], [1, 2], [0, 3]], detection=Disk(2.0))
    runs = [solve("ngbp-jt", field, seed, corrected=True, particles=200, iterations=3) for seed in SEEDS]
    assert runs[0].diagnostics["unheard_pairs_dropped"] == 0
    assert moment_error(runs, brute_force(field, 150)) < 0.15


def test_unheard_pairs_that_do_not_fit_are_reported():
    pairs = [[0, 6], *([node, node + 1] for node in range(5))]
    field = make_field([[1], [2], [3], [4], [5], [6], [0]], 6, pairs, detection=Exponential(1.0))
    posterior = solve("ngbp-jt", field, particles=40)
    assert posterior.diagnostics["unheard_pairs_dropped"] == 10
    assert any("10 unheard pair(s)" in each for each in posterior.warnings)


def test_large_cliques_are_refused_with_an_alternative():
    with pytest.raises(TooLargeError, match="use ngbp-pjt"):
        solve("ngbp-jt", draw_scenario("rss60", 1000).field())


@pytest.mark.parametrize("sigma", [0.02, 0.5])
def test_first_clique_particles_keep_to_the_boxes_and_within_delta(sigma):
    field = triangle(sigma)
    setup = Setup(field, Options(), np.random.default_rng(1000), 200)
    run = CliqueParticles(setup, CliqueTree([(0, 1, 2)], []))
    points = run.points
    assert np.isfinite(run.log_weights).all()
    assert inside(points, setup.boxes[:3]).all()
    for a, b in combinations(range(3), 2):
        measured = field.ranges[field.adjacency[a, b] - 1]
        assert np.abs(np.linalg.norm(points[a] - points[b], axis=1) - measured).max() < 3 * sigma


def test_a_lone_cliques_weighted_particles_follow_its_posterior():
    field = triangle(0.5)
    runs = [solve("ngbp-pjt", field, seed, particles=10_000, iterations=1, draws=2000) for seed in SEEDS[:2]]
    assert moment_error(runs, brute_force(field, 18)) < 0.2


def test_few_effective_particles_are_reported():
    posterior = solve("ngbp-pjt", triangle(0.1), particles=50)
    assert posterior.diagnostics["effective_particles"] < 5
    assert any("3 of 3 beliefs rest on fewer than 5" in each for each in posterior.warnings)


def test_reduced_messages_carry_the_anchors_evidence_to_the_next_clique():
    # Only node 0 hears an anchor. Nodes 3 and 4 are too far from it for a box.
    pairs = [[0, 1], [0, 2], [1, 2], [2, 3], [3, 4], [0, 5]]
    field = make_field([[1], [2], [3], [4], [5], [0]], 5, pairs, GaussianRange(0.1), side=30)
    means = np.mean([solve("ngbp-pjt", field, seed, iterations=4).mean for seed in SEEDS], axis=0)
    assert means == pytest.approx(brute_force(field, 300)[0], abs=0.5)


def test_the_radius_limits_links_after_the_jitter():
    # Most of the noise around the last range lies beyond the radius, and no box can tell.
    pairs, settings = [[0, 3], [0, 1], [1, 2]], {"detection": Disk(2.0), "negative": "none"}
    field = make_field([[1], [2], [4], [0]], 3, pairs, GaussianRange(0.5), ranges=[1, 1, 2.3], **settings)
    setup = Setup(field, Options(), np.random.default_rng(1000), 200)
    run = CliqueParticles(setup, CliqueTree([(0, 1), (1, 2)], [(0, 1)]))
    run.iterate()
    beyond = np.abs(run.points[2] - run.points[3])[:, 0] > 2
    assert beyond.mean() > 0.2 and normalise(run.log_weights)[1, beyond].sum() < 1e-9


def test_a_reduced_message_costs_one_nodes_particles():
    found = solve("ngbp-pjt", two_triangles(), particles=20, iterations=3).diagnostics
    assert (found["cliques"], found["running_intersection_share"]) == (2, 1)
    # Two directions, three iterations, and 20 coordinates with weights and a bandwidth, over four nodes.
    assert found["scalars_per_node"] - found["setup_scalars_per_node"] == pytest.approx(2 * 3 * 41 / 4)


def test_a_clique_that_cannot_be_placed_is_a_reported_recovery():
    pairs = [[0, 1], [1, 2], [0, 2], [0, 3]]
    field = make_field([[1, 1], [2, 2], [3, 1], [0, 0]], 3, pairs, GaussianRange(0.01), ranges=[1, 1, 5, 1])
    posterior = solve("ngbp-pjt", field)
    assert posterior.diagnostics["recoveries"]["a clique whose ranges do not fit its boxes"] == 1
    assert np.isfinite(posterior.draws).all()


def test_regions_make_tree_formation_cheaper():
    field = draw_scenario("toa60", 1000).field()
    one, four = (solve("ngbp-pjt", field, regions=n, particles=20, iterations=1).diagnostics for n in (1, 4))
    assert (one["regions"], four["regions"]) == (1, 4)
    assert four["setup_scalars_per_node"] < 0.5 * one["setup_scalars_per_node"]
