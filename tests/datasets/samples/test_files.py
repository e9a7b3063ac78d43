"""Every format gives back the particles that went in, and a wrong file is explained."""

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy.io import savemat

from cooploc.datasets.samples.files import read_samples
from cooploc.datasets.samples.particles import as_posterior
from cooploc.datasets.scenarios import draw_scenario
from cooploc.models.errors import InputError

FIELD = draw_scenario("loop10").field()
RNG = np.random.default_rng(0)
SAMPLES, WEIGHTS = RNG.uniform(0, 2, (40, 5, 2)), RNG.random((40, 5)) ** 3
# Files list the nodes backwards.
NODES = list("54321")


def write(path, weights):
    samples = SAMPLES[:, ::-1]
    weights = {name: values[:, ::-1] for name, values in weights.items()}
    if path.suffix == ".csv":
        columns = {"Node": np.tile(np.array(NODES, float), 40), "x": samples[..., 0], "y": samples[..., 1]}
        pd.DataFrame({name: np.ravel(x) for name, x in (columns | weights).items()}).to_csv(path, index=False)
    elif path.suffix == ".npz":
        np.savez(path, samples=samples, nodes=NODES, **weights)
    elif path.suffix == ".mat":
        nodes = np.array(NODES, dtype=object if weights else float)
        savemat(path, {"samples": samples, "nodes": nodes, **weights})
    else:
        arrays = {name: (("draw", "node"), values) for name, values in weights.items()}
        data = xarray.Dataset({"position": (("axis", "node", "draw"), samples.T), **arrays}, {"node": NODES})
        where = (
            {"engine": "scipy"} if path.stem == "classic" else {"engine": "h5netcdf", "group": "posterior"}
        )
        data.to_netcdf(path, **where)
    return path


@pytest.mark.parametrize("name", ["a.csv", "a.npz", "a.mat", "a.nc", "classic.nc"])
def test_formats(tmp_path, name):
    plain = read_samples(write(tmp_path / name, {}), FIELD, RNG)
    assert plain.nodes == tuple("12345")
    np.testing.assert_allclose(plain.samples, SAMPLES)
    wanted = (WEIGHTS[..., None] * SAMPLES).sum(axis=0) / WEIGHTS.sum(axis=0)[:, None]
    for weights in ({"weights": 1e-200 * WEIGHTS}, {"log_weights": np.log(WEIGHTS) - 1000 * np.arange(5)}):
        found = read_samples(write(tmp_path / name, weights), FIELD, RNG)
        np.testing.assert_allclose(found.mean, wanted, atol=2e-3)


def test_nodes_may_have_different_counts_and_anchors_are_ignored():
    clouds = {node: SAMPLES[: 5 * node, 0] for node in range(1, 7)}
    wanted = [clouds[node].mean(axis=0) for node in range(1, 6)]
    np.testing.assert_allclose(as_posterior(clouds, FIELD, RNG).mean, wanted, atol=2e-3)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "empty"),
        ("a.csv", "node,x\n1,2", "no column y"),
        ("a.csv", "node,x,y\n", "no samples of node"),
        ("a.csv", "node,x,y\n1,0,0\n1,0,nan", "row 3: y 'nan'"),
        ("a.csv", "node,x,y\n1,0,0\n1,0,0,7", "row 3"),
        ("a.csv", "node;x;y\n0;0,5;0", "no node.*'0'"),
        ("a.csv", "node,x,y\n" + "".join(f"{node},0,0\n" for node in NODES), "point estimate"),
        ("a.npz", "text", "not a .npz"),
        ("a.mat", "text", "not a .mat"),
        ("a.mat", "MATLAB 7.3 MAT-file", "-v7"),
        ("a.nc", "text", "not a .nc"),
        ("a.pkl", "text", "must be a .csv"),
        ("a.npz", {"other": SAMPLES}, "variable 'samples'"),
        ("a.npz", {"samples": np.array([{}])}, "numerical arrays"),
        ("a.npz", {"samples": SAMPLES.swapaxes(0, 1)}, "should be .draws, 5 nodes, 2 axes"),
        ("a.npz", {"samples": SAMPLES, "weights": np.log(WEIGHTS)}, "logarithms"),
        ("a.npz", {"samples": SAMPLES, "weights": WEIGHTS.T}, "weights have shape"),
        ("a.npz", {"samples": SAMPLES, "weights": 0 * WEIGHTS}, "not all zero"),
        ("a.npz", {"samples": SAMPLES * np.inf}, "sample 1 of node '1'"),
    ],
)
def test_wrong_files(tmp_path, name, content, message):
    path = tmp_path / name
    if isinstance(content, str):
        path.write_text(content)
    else:
        np.savez(path, **content)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_samples(path, FIELD, RNG)
