"""Exact messages run on the graph that the particle method uses, and on no other."""

import numpy as np
import pytest

from cooploc.datasets.scenarios import cube
from cooploc.inference.options import Options
from cooploc.models.build import build_field
from cooploc.models.detection import Disk
from cooploc.models.model import Model
from cooploc.models.network import Network, Readings
from cooploc.models.readings.range import GaussianRange
from cooploc.reports.papers.claims import EXACT
from cooploc.reports.papers.readings import solve_as_read


def on_a_line(unknown, anchors, ranges, **model):
    known = np.array([np.nan] * unknown + anchors)[:, None]
    readings = {"range": Readings(np.array(list(ranges)), np.array(list(ranges.values())))}
    network = Network(tuple(map(str, range(len(known)))), known, readings)
    return build_field(network, Model(cube(0, 6, 1), GaussianRange(0.1), **model))


def exactly(method, field, **options):
    return solve_as_read(EXACT, method, field, Options(**options), np.random.default_rng(1000))


def test_a_tree_loses_its_dropped_link_and_does_not_take_it_for_unheard():
    # The tree from node 0 drops the link 1–2, whose reading is 0.3 m too long. The rest agree on 1, 2, 3.
    ranges = {(0, 3): 1.0, (1, 3): 2.0, (0, 1): 1.0, (0, 2): 2.0, (1, 2): 1.3}
    field = on_a_line(3, [0.0], ranges, detection=Disk(2.5), negative="none")
    tree, whole = exactly("nbp-st", field, trees=1), exactly("nbp", field)
    assert tree.mean[2, 0] == pytest.approx(3, abs=0.02)
    assert np.median(whole.samples[:, 2] - whole.samples[:, 1]) == pytest.approx(1.19, abs=0.04)
    unheard = exactly("nbp-st", on_a_line(3, [0.0], ranges, detection=Disk(2.5)), trees=1)
    assert unheard.converged and unheard.mean[2, 0] == pytest.approx(3, abs=0.02)


@pytest.mark.parametrize(("negative", "mirrored"), [("anchors", 0.5), ("all", 0.0)])
def test_trees_keep_their_negative_messages(negative, mirrored):
    # Node 0 is at 1.5 or 4.5. At 4.5 it would have heard node 1, which two anchors hold there.
    ranges = {(0, 2): 1.5, (1, 2): 1.5, (1, 3): 1.5}
    field = on_a_line(2, [3.0, 6.0], ranges, detection=Disk(2.0), negative=negative)
    assert (exactly("nbp-st", field).samples[:, 0] > 3).mean() == pytest.approx(mirrored, abs=0.05)


def test_a_clique_tree_with_exact_messages_is_the_posterior_of_its_thin_graph():
    # The thin graph keeps a whole triangle, where loopy BP is overconfident. The posterior is Gaussian.
    ranges = {(0, 3): 1.0, (0, 4): 5.0, (0, 1): 1.0, (0, 2): 2.0, (1, 2): 1.0, (2, 4): 3.0}
    precision = np.array([[4, -1, -1], [-1, 2, -1], [-1, -1, 3]]) / 0.1**2
    found = exactly("ngbp-pjt", on_a_line(3, [0.0, 6.0], ranges))
    assert found.mean[:, 0] == pytest.approx([1, 2, 3], abs=0.02)
    assert found.samples.std(axis=0)[:, 0] == pytest.approx(
        np.diag(np.linalg.inv(precision)) ** 0.5, rel=0.07
    )
