"""The log density of `to_pymc`'s model against the factor graph's own."""

import numpy as np

import cooploc
from cooploc.inference.sampler.mcmc import pytensor
from cooploc.models.factors import Values
from cooploc.models.graph import FactorGraph

# For graphs that are evaluated only a few times.
UNCOMPILED = {"mode": "FAST_COMPILE", "cxx": ""}


def density_gaps(site, field=None):
    """PyMC's log density, less the graph's and the Jacobians, at random points. It should be a constant."""
    model, graph, rng = cooploc.to_pymc(site), FactorGraph(field or site.field()), np.random.default_rng(0)
    field, gaps = graph.field, []
    with pytensor.config.change_flags(**UNCOMPILED):
        outputs = [model.logp(), *model.replace_rvs_by_values(model.deterministics)]
        evaluate = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")
        start = model.initial_point()
    for _ in range(6):
        # The shared errors are no variables of the graph, so they stay.
        logp, *drawn = evaluate(
            {name: at + name.endswith("_z") * rng.normal(0, 2, at.shape) for name, at in start.items()}
        )
        drawn = {each.name: value for each, value in zip(model.deterministics, drawn, strict=True)}
        raw = {key: each.unconstrain(drawn[key.replace(".", "_")]) for key, each in graph.parameters.items()}
        layout, biases = drawn["apparent_position"], {kind: drawn[f"{kind}_bias"] for kind in graph.biased}
        offsets = {key: drawn[key.replace(".", "_")] for key in graph.offset_owners}
        low, high = field.bounds[field.free].T
        jacobian = np.log((layout[field.free] - low) * (high - layout[field.free])).sum()
        jacobian += sum(graph.biased[kind].sum() * raw[f"{kind}.device_sigma"] for kind in biases)
        jacobian += graph.shifting.sum() * raw.get(graph.anchor_key, 0.0)
        gaps.append(logp - jacobian - graph.log_density(Values(layout, biases | offsets, raw)))
    return np.array(gaps)
