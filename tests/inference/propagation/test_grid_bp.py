from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax
from small_fields import UNKNOWN, enumerate_joint, field_of, lattice, marginals_of, on_lattice

from cooploc.datasets.scenarios import cube, draw_scenario, random_network, simulate_site
from cooploc.inference.exact.solve import exact
from cooploc.inference.options import Options
from cooploc.inference.propagation.grid_bp import solve as schedule
from cooploc.models.arrays import distance_between
from cooploc.models.detection import Disk, Exponential
from cooploc.models.errors import TooLargeError
from cooploc.models.model import Model
from cooploc.models.readings.range import GaussianRange, LogNormalRange


def solve(field, **options):
    return schedule.grid_bp(field, Options(**options), np.random.default_rng(0))


def plain_bp(field, count, rho=1.0, iterations=60):
    """Equations (9) and (10) of the reweighting paper on whole grids. An anchor is a grid of one cell."""
    centres = [lattice(field, node, count) for node in range(len(field.names))]
    tables, weights = {}, {}
    pairs = [*enumerate(field.edges.tolist()), *((None, pair) for pair in field.unheard_pairs().tolist())]
    for edge, (first, second) in pairs:
        distance = distance_between(centres[first][:, None], centres[second])
        table = field.log_unheard(distance) if edge is None else field.log_heard(edge, distance)
        weight = rho if edge is not None and field.is_variable[[first, second]].all() else 1.0
        tables[first, second], tables[second, first] = np.maximum(table, -500), np.maximum(table.T, -500)
        weights[first, second] = weights[second, first] = weight
    messages = {(sender, node): np.zeros(len(centres[node])) for sender, node in tables}

    def belief(node):
        return sum(weights[pair] * message for pair, message in messages.items() if pair[1] == node)

    for _ in range(iterations):
        for sender, node in sorted(tables, key=lambda pair: field.is_variable[pair[0]]):
            cavity = belief(sender) - messages[node, sender]
            message = logsumexp(tables[sender, node] / weights[sender, node] + cavity[:, None], axis=0)
            messages[sender, node] = message - message.max()
    return [softmax(belief(node)) for node in field.variables]


def spreads(posterior):
    return np.array([np.sqrt(grid.mass @ (grid.centres - grid.mean) ** 2) for grid in posterior.grids])


@given(st.integers(0, 2**32))
def test_trees_equal_enumeration(seed):
    rng = np.random.default_rng(seed)
    dim, unknowns, count = [(1, 5, 7), (2, 3, 5)][rng.integers(2)]
    known = np.concatenate([np.full((unknowns, dim), UNKNOWN), rng.uniform(0, 4, (2, dim))])
    pairs = [(node, rng.integers(node)) for node in range(1, unknowns) if rng.random() < 0.8]
    pairs += [(rng.integers(unknowns), unknowns + anchor) for anchor in range(2)]
    model = Model(cube(0, 4, dim), GaussianRange(0.5), detection=Exponential(2.0), negative="anchors")
    field = field_of(known, [(*pair, rng.uniform(0.5, 3)) for pair in pairs], model)
    found = on_lattice(field, solve(field, grid=count, draws=8), count)
    # The compiled potentials are interpolated from tables.
    np.testing.assert_allclose(found, marginals_of(enumerate_joint(field, count)), atol=1e-4)


@pytest.mark.parametrize(("rho", "plain_rho"), [(None, 1.0), (0.7, 0.7), ("valid", 0.5)])
def test_the_four_clique_reaches_the_fixed_point_of_the_papers_equations(rho, plain_rho):
    field = draw_scenario("clique4", 1000).field()
    posterior = solve(field, grid=60, rho=rho)
    assert posterior.converged
    np.testing.assert_allclose(on_lattice(field, posterior, 60), plain_bp(field, 60, plain_rho), atol=1e-5)
    np.testing.assert_allclose(solve(field, rho=rho).mean, posterior.mean, atol=0.01)


def test_unheard_pairs_send_messages():
    known = [[UNKNOWN]] * 3 + [[1.0], [6.0]]
    model = Model(cube(0, 8, 1), GaussianRange(0.4), detection=Disk(2.31))
    field = field_of(known, [(0, 3, 1.5), (1, 4, 1.7), (1, 2, 1.0)], model)
    found = on_lattice(field, solve(field, grid=40), 40)
    np.testing.assert_allclose(found, plain_bp(field, 40), atol=1e-6)
    deaf = replace(field, negative="anchors")
    assert np.abs(np.subtract(found, on_lattice(deaf, solve(deaf, grid=40), 40))).max() > 0.01


@pytest.mark.parametrize(
    ("noise", "side"), [(GaussianRange(0.2), 10), (LogNormalRange(0.1), 10), (GaussianRange(0.01), 500)]
)
def test_the_shortcuts_for_large_networks_stay_close_to_exact_on_a_tree(noise, side, monkeypatch):
    monkeypatch.setattr(schedule, "CHEAP_PRODUCTS", 0)
    unknowns, anchors = np.array([[3.0, 4], [6, 7], [8, 3]]), np.array([[0.0, 0], [10, 0], [0, 10], [10, 10]])
    pairs = np.array([[0, 3], [0, 4], [0, 5], [0, 1], [1, 5], [1, 6], [1, 2], [2, 4], [2, 6]])
    model = Model(cube(0, side), noise)
    field = simulate_site(
        unknowns * side / 10, anchors * side / 10, model, np.random.default_rng(1), pairs
    ).field()
    found = solve(field)
    wanted = exact(field, Options(engine="contraction", budget=0.3, draws=8), np.random.default_rng(0))
    assert found.converged
    assert (np.abs(found.mean - wanted.mean) < 0.05 * spreads(wanted)).all()
    np.testing.assert_allclose(spreads(found), spreads(wanted), rtol=0.04)


def test_placed_cells_agree_with_a_fine_common_grid_on_a_loopy_network():
    field = random_network(np.random.default_rng(1000), GaussianRange(0.4), 6.0, 12, 4, side=10.0).field()
    found, wanted = solve(field), solve(field, grid=90)
    assert found.converged and wanted.converged
    assert (np.abs(found.mean - wanted.mean) < 0.15 * spreads(wanted)).all()
    np.testing.assert_allclose(spreads(found), spreads(wanted), rtol=0.1)


def test_mirror_images_are_kept():
    known = [[UNKNOWN] * 3, [1, 1, 1], [1, -1, 1], [-1, -1, 1]]
    (grid,) = solve(
        field_of(known, [(0, n, 1.732) for n in (1, 2, 3)], Model(range=GaussianRange(0.02)))
    ).grids
    assert grid.mass[grid.centres[:, 2] > 1].sum() == pytest.approx(0.5, abs=0.01)


def test_contradictions_are_reported_and_give_no_nan():
    model = Model(cube(0, 10), GaussianRange(0.1), detection=Disk(4.0))
    posterior = solve(field_of([[UNKNOWN] * 2, [0, 0], [10, 0]], [(0, 1, 3), (0, 2, 3)], model))
    assert np.isfinite(posterior.draws).all() and not posterior.converged
    assert any("contradict" in warning for warning in posterior.warnings)


def test_the_ledger_counts_iterations_and_traffic():
    posterior = solve(draw_scenario("clique4").field(), grid=50, iterations=2)
    assert len(posterior.diagnostics["kl_between_iterations"]) == 2
    assert posterior.diagnostics["scalars_per_node"] == 2 * 2 * 50
    assert not posterior.converged


def test_an_oversized_grid_is_refused():
    with pytest.raises(TooLargeError, match="smaller --grid"):
        solve(draw_scenario("loop10").field(), grid=100_000)
