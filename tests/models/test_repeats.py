import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from cooploc.models.readings.rss import RSS

LINKS = np.repeat(np.arange(40), 10)


@settings(max_examples=20, deadline=None)
@given(st.integers(0, 10**6))
def test_deep_fades_are_no_outliers(seed):
    rng = np.random.default_rng(seed)
    powers = rng.normal(rng.choice([-116, -87], len(LINKS)), 4)
    assert not RSS.outliers(LINKS, powers).any()


@settings(max_examples=20, deadline=None)
@given(st.integers(0, 10**6))
def test_the_same_gap_is_wild_among_steady_repeats(seed):
    is_wild = np.arange(len(LINKS)) % 10 == 3
    powers = np.random.default_rng(seed).normal(-116 + 42 * is_wild, 2)
    assert RSS.outliers(LINKS, powers).tolist() == is_wild.tolist()
