import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_sites import ANCHORS, make_site
from PIL import Image

import cooploc
from cooploc.workflows.floor_plan import with_floor_plan

SITE = make_site(ANCHORS, {"tag": (4, 4)})


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    file = tmp_path_factory.mktemp("plan") / "plan.png"
    Image.fromarray(np.full((100, 200), 0x4000, np.uint16)).save(file)
    return file


@pytest.mark.parametrize(
    ("extent", "message"),
    [
        (None, "go together"),
        ("0,20,0", "four numbers"),
        ("0,nan,0,1", "four numbers"),
        ("0,0,20,10", "order"),
    ],
)
def test_a_bad_extent_is_refused(plan, extent, message):
    with pytest.raises(cooploc.InputError, match=message):
        with_floor_plan(SITE, plan, extent)


@pytest.mark.parametrize(
    ("extent", "doubt"), [("0,20,0,20", "stretched 2.00"), ("100,120,0,10", "away from")]
)
def test_a_doubtful_extent_is_named(plan, extent, doubt):
    assert doubt in with_floor_plan(SITE, plan, extent).warnings[-1]


@given(st.integers(0, 99), st.binary(min_size=1, max_size=4))
def test_a_damaged_picture_is_read_or_refused(plan, start, junk):
    content, damaged = plan.read_bytes(), plan.with_name("damaged.png")
    damaged.write_bytes(content[:start] + junk + content[start + len(junk) :])
    try:
        assert with_floor_plan(SITE, damaged, "0,20,0,10").floor_plan.picture.mode == "RGB"
    except cooploc.InputError as error:
        assert "damaged.png" in str(error)


def test_a_site_in_degrees_takes_its_extent_in_degrees(plan):
    nodes = pd.DataFrame({"node": [*"ABC"], "lat": [60, 60.0005, 60], "lon": [10, 10, 10.001]})
    site = cooploc.site_from_frames(nodes, pd.DataFrame({"a": [*"ABC"], "b": "tag", "range": 40.0}))
    found = with_floor_plan(site, plan, (9.999, 10.003, 59.9998, 60.0008)).floor_plan
    # At 60° north a degree spans 55.8 km to the east, and 111.4 km to the north.
    np.testing.assert_allclose(np.ptp(found.corners, axis=0), [223.2, 111.4], atol=0.1)
    assert found.picture.getpixel((0, 0)) == (64, 64, 64)
