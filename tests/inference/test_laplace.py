from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from small_fields import UNKNOWN, field_of

from cooploc.datasets.scenarios import cube, draw_scenario
from cooploc.inference.bound import cramer_rao, reading_information
from cooploc.inference.laplace import laplace
from cooploc.inference.mds import mds_start
from cooploc.inference.options import Options
from cooploc.models.errors import InputError
from cooploc.models.model import Model
from cooploc.models.readings.range import GaussianRange, LogNormalRange, NlosRange
from cooploc.models.readings.rss import RSS, PathLoss

CROSS = [[UNKNOWN] * 2, [4, 0], [-4, 0], [0, 4], [0, -4]]
SPOKES = [(0, anchor, 4.0) for anchor in range(1, 5)]
DRAWS = 20_000


def solve(field, draws=2000):
    return laplace(field, Options(draws=draws), np.random.default_rng(0))


def noiseless(positions, anchors, pairs, model):
    known = np.where(np.arange(len(positions))[:, None] < anchors, positions, UNKNOWN)
    return field_of(known, [(i, j, np.linalg.norm(positions[i] - positions[j])) for i, j in pairs], model)


@given(st.integers(0, 2**32), st.integers(1, 3))
def test_mds_recovers_a_layout_from_all_its_distances(seed, dim):
    positions = np.random.default_rng(seed).uniform(0, 10, (9, dim))
    field = noiseless(positions, 4, combinations(range(9), 2), Model(cube(0, 10, dim), GaussianRange()))
    np.testing.assert_allclose(mds_start(field), positions, atol=1e-5)


@pytest.mark.parametrize(("noise", "sd"), [(GaussianRange(0.1), 0.1), (LogNormalRange(0.05), 0.2)])
def test_a_node_amid_four_anchors_has_the_closed_form(noise, sd):
    field = field_of(CROSS, SPOKES, Model(cube(-50, 50), noise))
    posterior = solve(field, DRAWS)
    assert posterior.converged and not posterior.warnings
    np.testing.assert_allclose(posterior.mean, 0, atol=4 * sd / np.sqrt(2 * DRAWS))
    np.testing.assert_allclose(posterior.covariance[0] / (sd**2 / 2), np.eye(2), atol=4 * np.sqrt(2 / DRAWS))
    assert cramer_rao(field, np.nan_to_num(field.known)) == pytest.approx([sd], rel=1e-4)


def test_errors_add_along_a_chain_from_an_uncertain_anchor():
    model = Model(cube(0, 100, 1), GaussianRange(0.3))
    field = field_of([[1.0], [UNKNOWN], [UNKNOWN]], [(0, 1, 10), (1, 2, 15)], model, anchor_sigma=[0.4, 0, 0])
    steps = np.arange(3)
    wanted = 0.4**2 + 0.3**2 * np.minimum(steps[:, None], steps)
    found = np.cov(solve(field, DRAWS).samples[..., 0].T)
    np.testing.assert_allclose(found, wanted, atol=4 * wanted.max() * np.sqrt(2 / DRAWS))
    np.testing.assert_allclose(
        cramer_rao(field, np.array([[1.0], [11], [26]])) ** 2, wanted.diagonal()[1:], rtol=1e-4
    )


def test_the_sparse_fit_is_the_mode_and_its_spread_is_the_bound():
    field = replace(draw_scenario("toa60", 1000).field(), detection=None, negative="none")
    posterior = solve(field, 4000)
    best = minimize(
        lambda flat: -field.log_density(field.layout(flat.reshape(-1, 2))),
        np.clip(posterior.mean, 0.01, 19.99).ravel(),
        bounds=[(0, 20)] * posterior.mean.size,
    ).x.reshape(-1, 2)
    sds = posterior.samples.std(axis=0)
    assert (np.abs(posterior.mean - best) < 5 * sds / np.sqrt(4000)).all()
    np.testing.assert_allclose(np.linalg.norm(sds, axis=1), cramer_rao(field, field.layout(best)), rtol=0.05)


def test_a_wild_range_is_shrugged_off_by_a_heavy_tailed_model_and_reported_by_a_gaussian():
    known, links = [*CROSS, [3, 4]], [*SPOKES, (0, 5, 12.0)]
    robust = solve(field_of(known, links, Model(cube(-9, 9), NlosRange(0.05))))
    np.testing.assert_allclose(robust.mean, 0, atol=0.02)
    plain = solve(field_of(known, links, Model(cube(-9, 9), GaussianRange(0.05))))
    assert not plain.converged and "fit their readings badly" in plain.warnings[-1]


def test_rings_and_floating_nodes_are_reported_and_leave_the_others_alone():
    known = CROSS + [[UNKNOWN] * 2] * 3
    field = field_of(known, [*SPOKES, (5, 1, 2.0), (6, 7, 1.0)], Model(cube(-9, 9), GaussianRange(0.1)))
    posterior = solve(field)
    assert posterior.diagnostics["singular_nodes"] == ["f"]
    assert posterior.diagnostics["unanchored_nodes"] == ["g", "h"]
    assert not posterior.converged and not posterior.joint
    np.testing.assert_allclose(
        posterior.samples.std(axis=0)[[0, 2]], [[0.1 / 2**0.5] * 2, [18 / 12**0.5] * 2], rtol=0.07
    )
    layout = field.layout(np.array([[0.0, 0], [5.2, 1.6], [1, 1], [1.6, 1.8]]))
    np.testing.assert_allclose(cramer_rao(field, layout), [0.1, np.inf, np.inf, np.inf], rtol=1e-4)


def test_flat_anchors_give_one_image_and_a_warning_of_the_other():
    known = [[UNKNOWN] * 3, [1, 1, 1], [1, -1, 1], [-1, -1, 1]]
    posterior = solve(field_of(known, [(0, n, 1.732) for n in (1, 2, 3)], Model(range=GaussianRange(0.02))))
    assert abs(posterior.mean[0, 2] - 1) == pytest.approx(1, abs=0.01)
    assert "mirror image" in posterior.warnings[0]


def test_a_known_height_stays_and_weakens_the_bound():
    known = [[UNKNOWN, UNKNOWN, 0], *([x, y, 3] for x, y in CROSS[1:])]
    field = field_of(known, [(0, n, 5.0) for n in range(1, 5)], Model(cube(-9, 9), GaussianRange(0.1)))
    assert (solve(field).draws[..., 2] == 0).all()
    assert cramer_rao(field, np.nan_to_num(field.known)) == pytest.approx([0.1 * 5 / 4], rel=1e-4)


def test_information_in_signal_strength_falls_with_the_square_of_the_distance():
    distance = np.geomspace(0.1, 300, 200)
    wanted = (10 * 2.3 / (3.9 * np.log(10) * distance)) ** 2
    np.testing.assert_allclose(reading_information(RSS, PathLoss(-40, 2.3, 3.9), distance), wanted, rtol=1e-3)


def test_the_bound_needs_every_position():
    field = field_of(CROSS, SPOKES, Model(cube(-9, 9), GaussianRange(0.1)))
    with pytest.raises(InputError, match="finite positions"):
        cramer_rao(field, field.known)
