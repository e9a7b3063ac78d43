"""A factor graph as a PyMC model with proper priors, for PyMC's own samplers and a user's own terms."""

import warnings
from typing import Any

import numpy as np

with warnings.catch_warnings():
    # ArviZ 0.23 announces its successor when PyMC imports it, and we support both.
    warnings.simplefilter("ignore", FutureWarning)
    import pymc as pm
    import pytensor.tensor as pt

from cooploc.inference.sampler.chain import Chain
from cooploc.inference.sampler.factors import WALL, detection_factors
from cooploc.inference.sampler.target import FAR_OFFSET
from cooploc.models.apparent import displaced, gap_sd, shared_priors
from cooploc.models.arrays import AXES, Bools, Floats, Tensor
from cooploc.models.factors import Values
from cooploc.models.headings import inferred_headings
from cooploc.models.parameter import PRIOR_DEGREES
from cooploc.models.readings.angle import TURN
from cooploc.models.readings.columns import DEGREE
from cooploc.models.unrolled import Unrolled

# The penalty of a layout that the disk forbids. Its probability is zero in floating point, yet a start
# that PyMC has jittered into it still has a gradient to follow.
FORBIDDEN = 1000.0
# A guess at the posterior sd of a bias or a shift, as a share of its prior's.
LATENT_STEP = 0.3


def pymc_model(start: Chain) -> pm.Model:
    """Each free variable is shifted and scaled so that 0 is `start`, and 1 about an sd from it.

    That leaves the priors as declared. It keeps PyMC's jittered starts from folding the network.
    """
    graph, field = start.target.graph, start.target.field
    names = np.array(field.names)
    coords = {"node": names[field.unknowns], "device": names, "axis": AXES[: field.dim]}
    reported, dims = field.unknowns, ("node", "axis")
    if isinstance(field, Unrolled):
        coords |= {"time": field.times, "node": np.array(field.originals)[field.tracked]}
        reported, dims = field.copies[:, field.tracked], ("time", *dims)  # type: ignore[assignment]
    with pm.Model(coords=coords) as model:
        values = _variables(start)
        readings = [*map(graph.readings, field.channels), *graph.silent.values(), *field.motion_factors()]
        for factors in (*readings, *detection_factors(field, field.unheard_pairs())):
            if len(factors.nodes):
                walled = values._replace(raw={**values.raw, WALL: FORBIDDEN})
                pm.Potential(factors.name.replace(".", "_"), factors.log_potentials(walled, pt).sum())
        observers, headings = inferred_headings(graph, values, pt)
        if len(observers):
            model.add_coord("observer", names[observers])
            pm.Deterministic("heading", headings % TURN / DEGREE, dims="observer")
        positions = values.layout
        if priors := shared_priors(graph):
            shared = {
                kind: pm.LogNormal(f"{kind}_shared", each.location, each.spread)
                for kind, each in priors.items()
            }
            gaps = pt.zeros(field.known.shape)[field.unknowns].set(pm.Normal("gap", dims=("node", "axis")))
            positions = displaced(graph, positions, gap_sd(graph, values, shared, pt)[:, None] * gaps, pt)
        pm.Deterministic("position", positions[reported], dims=dims)
    return model


def initial_values(start: Chain, other: Chain) -> dict[str, Floats]:
    """Where another chain stands, in the variables of `pymc_model(start)`."""
    theirs = _frames(other)
    return {name: (theirs[name][0] - origin) / step for name, (origin, step) in _frames(start).items()}


def _frames(start: Chain) -> dict[str, tuple[Any, Any]]:
    """For each free variable, its value at `start` before it is shifted and scaled, and about its sd."""
    graph, field = start.target.graph, start.target.field
    at, steps = start.target.values(start.point), start.target.values(start.steps / 2)
    frames: dict[str, tuple[Any, Any]] = {
        f"{key.replace('.', '_')}_z": (at.raw[key].item(), min(steps.raw[key].item(), prior.spread))
        for key, prior in graph.parameters.items()
    }
    for kind, devices in graph.biased.items():
        sd = graph.value(f"{kind}.device_sigma", at.raw)
        frames[f"{kind}_bias_z"] = at.biases[kind][devices] / sd, LATENT_STEP
    for key, owners in graph.offset_owners.items():
        frames[f"{key.replace('.', '_')}_z"] = at.biases[key][owners], steps.biases[key][owners]
    low, high = field.bounds[field.free].T
    share = np.clip((at.layout[field.free] - low) / (high - low), 1e-4, 1 - 1e-4)
    step = np.minimum(steps.layout[field.free] / (high - low) / (share * (1 - share)), 1.0)
    frames["coordinate_z"] = np.log(share / (1 - share)), step
    if graph.shifting.any():
        shifts = (at.layout - field.known)[graph.shifting]
        frames["anchor_shift_z"] = shifts / graph.value(graph.anchor_key, at.raw), LATENT_STEP
    return frames


def _variables(start: Chain) -> Values:
    graph, field, frames = start.target.graph, start.target.field, _frames(start)

    def variable(name: str, family: Any, location: float = 0.0, scale: float = 1.0, **shape: float) -> Tensor:
        """One of a location–scale family, as origin + step · z."""
        origin, step = frames[f"{name}_z"]
        keywords = {"mu": (location - origin) / step, "s" if family is pm.Logistic else "sigma": scale / step}
        return origin + step * family(f"{name}_z", initval=np.zeros(np.shape(origin)), **keywords, **shape)

    raw, biases = {}, {}
    for key, prior in graph.parameters.items():
        name = key.replace(".", "_")
        raw[key] = variable(name, pm.StudentT, prior.location, prior.spread, nu=PRIOR_DEGREES)
        pm.Deterministic(name, prior.constrain(raw[key], pt))

    def by_device(name: str, has: Bools, values: Tensor) -> Tensor:
        return pm.Deterministic(name, pt.zeros(len(has))[np.flatnonzero(has)].set(values), dims="device")

    for kind, devices in graph.biased.items():
        bias = graph.value(f"{kind}.device_sigma", raw, pt) * variable(f"{kind}_bias", pm.Normal)
        biases[kind] = by_device(f"{kind}_bias", devices, bias)
    for key, owners in graph.offset_owners.items():
        name, reach = key.replace(".", "_"), FAR_OFFSET * graph.offset_scale(key)
        origin, step = frames[f"{name}_z"]
        # Flat, yet proper. With no transform, 1 is still about an sd.
        keywords = {"initval": 0 * origin, "default_transform": None}
        z = pm.Uniform(f"{name}_z", (-reach - origin) / step, (reach - origin) / step, **keywords)
        biases[key] = by_device(name, owners, origin + step * z)

    # A logistic variable's sigmoid is uniform.
    low, high = field.bounds[field.free].T
    coordinates = low + (high - low) * pt.sigmoid(variable("coordinate", pm.Logistic))
    layout = pt.as_tensor(field.bounds[..., 0])[np.nonzero(field.free)].set(coordinates)
    if graph.shifting.any():
        shifts = graph.value(graph.anchor_key, raw, pt) * variable("anchor_shift", pm.Normal)
        layout = layout[np.nonzero(graph.shifting)].inc(shifts)
    layout = pm.Deterministic(
        "apparent_position", pt.specify_shape(layout, field.known.shape), dims=("device", "axis")
    )
    if any(prior.mixture is not None for prior in field.priors.values()):
        pm.Potential("anchor_priors", field.log_prior(layout, pt))
    return Values(layout, biases, raw)
