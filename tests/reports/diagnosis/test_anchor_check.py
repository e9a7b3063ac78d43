import numpy as np
from made_sites import ANCHORS, gaussian, make_site, scattered

import cooploc


def held_out(site, method="auto"):
    result = cooploc.solve(site, method)
    return (
        result,
        result.summary["held_out_anchors"],
        [each for each in result.warnings if "as if unknown" in each],
    )


def test_right_regions_find_the_hidden_anchors():
    result, rows, warnings = held_out(make_site(ANCHORS, scattered(8), gaussian(0.03)))
    assert [row["anchor"] for row in rows] == list(ANCHORS) and not warnings
    # Eight ranges with 3 cm of noise, from nodes that are themselves uncertain.
    assert all(0.02 < row["sd"] < 0.3 and row["error"] < 3 * row["sd"] for row in rows)
    assert "Anchors solved as if unknown" in result.html()


def test_anchors_that_never_listened_to_each_other_are_not_pushed_apart():
    model = gaussian(0.03) | {"detection": {"model": "disk", "radius": 30.0}}
    _, rows, warnings = held_out(make_site(ANCHORS, scattered(8), model))
    assert not warnings and all(row["error"] < 3 * row["sd"] < 1 for row in rows)


def test_regions_that_are_too_small_are_caught_without_a_truth():
    _, rows, warnings = held_out(make_site(ANCHORS, scattered(8), gaussian(0.03), sigma=0.3))
    assert sum(row["found"] for row in rows) <= 1 and len(warnings) == 1


def test_nothing_is_hidden_when_the_rest_could_not_fix_a_frame_or_another_method_ran():
    three = dict(list(ANCHORS.items())[:3])
    assert held_out(make_site(three, scattered(4), gaussian()))[1] == []
    assert held_out(make_site(ANCHORS, scattered(4), gaussian()), "laplace")[1] == []


def test_readings_that_say_little_are_said_to():
    model = cooploc.Model({"x": (0, 10), "y": (0, 10)}, rss=cooploc.PathLoss(sigma_db=30.0))
    anchors = np.array([[0.0, 0.0], [10.0, 0.0], [0.0, 10.0]])
    site = cooploc.simulate_site(np.array([[3.0, 4.0]]), anchors, model, np.random.default_rng(0))
    assert any("say little" in each for each in cooploc.solve(site).warnings)
