from dataclasses import replace

import pytest

from cooploc.datasets.load import load_site
from cooploc.datasets.sites.model_file import format_model
from cooploc.models.detection import Disk
from cooploc.models.errors import InputError
from cooploc.models.model import Learn, Model, Motion
from cooploc.models.readings.range import GaussianRange, LogNormalRange, NlosRange
from cooploc.models.readings.rss import PathLoss

RSS = "[rss]\np0_dbm = -40\nexponent = 2\n"


@pytest.mark.parametrize(
    ("text", "model"),
    [
        ("format_version = 1\n[range]", Model()),
        ("[range]\nsigma = 0.2", Model(range=GaussianRange(0.2))),
        ("\ufeff[Range]\r\nNoise = “LogNormal”\r\nsigma = 0.2", Model(range=LogNormalRange(0.2))),
        ('[range]\nnoise = "gaussian"', Model(range=Learn(GaussianRange))),
        ('[range]\nsigma = 0.2\noffset = "learn"', Model(range=Learn(GaussianRange, {"sigma": 0.2}))),
        ("[range]\noffset = 0.3", Model(range=Learn(NlosRange, {"offset": 0.3}))),
        ("[range]\nsigma = 1\nnlos_share = 0.2\nnlos_mean = 3", Model(range=NlosRange(1, 0, 0, 0.2, 3))),
        (RSS + "sigma_db = 4", Model(rss=PathLoss(-40, 2, 4, d0=1))),
        (RSS + "d0 = 2", Model(rss=Learn(PathLoss, {"p0_dbm": -40, "exponent": 2, "d0": 2}))),
        (
            '[detection]\nmodel = "disk"\nradius = 8\nnegative = "two-hop"',
            Model(detection=Disk(8), negative="two-hop"),
        ),
        (
            "[area]\nx = [0, 20]\n[motion]\nsigma = 0.5\nstep = 2",
            Model({"x": (0, 20)}, motion=Motion(0.5, 2)),
        ),
    ],
)
def test_what_is_given_is_fixed_and_the_rest_is_learned(read, text, model):
    links = "a,b,range,time\nA,U,1,0"
    assert read(model=text, links=links).model == model
    assert read(model=format_model(model), links=links).model == model


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[range]\nsigam = 0.1", "has no key 'sigam': did you mean 'sigma'"),
        ("[rnage]\nsigma = 0.1", "did you mean 'range'"),
        ('[range]\nnoise = "gausian"', "did you mean 'gaussian'"),
        ("[motion]\nsgima = 1", "did you mean 'sigma'"),
        ("radius = 3", r"belongs under \[detection\]"),
        ("[range]\nsigma = 0,1", "decimal point"),
        ("[range]\nnoise = gaussian", "double quotes"),
        ("[range]\nsigma = nan", "sigma cannot be"),
        ("[range]\nsigma = 0", "sigma cannot be"),
        ("[range]\nsigma = true", "must be a number"),
        ('[range]\nnoise = "lognormal"\noffset = 1', "has no offset"),
        ('[range]\nnoise = "empirical"', "fit-channel"),
        ("[range]\ndistances = [2, 1]\nerrors = [[0], [0]]", "ascend"),
        ("[area]\nx = [5, 5]", "low to high"),
        ("[area]\nx = 20", "two numbers"),
        ("[detection]\nradius = 8", "no model"),
        ('[detection]\nmodel = "disk"', "needs a radius"),
        ("format_version = 2", "upgrade"),
    ],
)
def test_mistakes_are_explained(read, text, message):
    with pytest.raises(InputError, match=f"model.toml: .*{message}"):
        read(model=text)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Model(range=GaussianRange(-1)), "sigma cannot be '-1'"),
        (Model(range=0.1), "range cannot be '0.1'"),
        (Model(range=PathLoss()), "range cannot be 'PathLoss"),
        (Model(rss=Learn(PathLoss, {"exponnet": 2})), "did you mean 'exponent'"),
        (Model({"X": (0, 1)}), "no axis 'X'"),
        (Model({"x": (1, 0)}), "low to high"),
        (Model(detection=Disk(5), negative="twohop"), "did you mean 'two-hop'"),
    ],
)
def test_a_model_from_python_is_held_to_the_same_rules(read, model, message):
    with pytest.raises(InputError, match=message):
        load_site(replace(read(), model=model))
