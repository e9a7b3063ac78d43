import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from cooploc.inference.tracking.past import STRETCH, STRETCHES, Past


@settings(max_examples=25, deadline=None)
@given(st.integers(1, 100_000), st.integers(1, 5000))
def test_the_past_is_bounded_and_spread_over_the_stream_in_whole_stretches(count, batch):
    past = Past()
    for first in range(0, count, batch):
        past.extend(range(first, min(first + batch, count)))
    most = STRETCH * STRETCHES
    assert min(count, most // 2) <= len(past.readings) <= most
    stretches = np.array(past.readings[::STRETCH])
    assert past.readings == [
        each for first in stretches for each in range(first, min(first + STRETCH, count))
    ]
    gaps = np.diff([*stretches, count])
    assert stretches[0] == 0 and len(set(gaps[:-1])) <= 1 and gaps[-1] <= gaps[0]
