"""On a line a distance is sqrt(x²), which PyTensor's optimiser has got wrong."""

import numpy as np
import pytest
from made_sites import gaussian, make_site

import cooploc


@pytest.mark.parametrize("model", [gaussian(), None], ids=["declared", "learned"])
def test_the_optimised_density_is_the_plain_one(model):
    built = cooploc.to_pymc(make_site({"A": (0,), "B": (9,)}, {"t": (3,), "u": (5,)}, model))
    point = built.initial_point()
    plain, optimised = (built.compile_logp(mode=mode)(point) for mode in ("FAST_COMPILE", rewritten()))
    assert np.isfinite(plain) and optimised == pytest.approx(plain)


def rewritten():
    from pytensor.compile.mode import Mode

    return Mode("py", "fast_run").excluding("fusion")
