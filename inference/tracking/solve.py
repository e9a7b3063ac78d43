"""Run any method on a site whose nodes move."""

import numpy as np

from cooploc.inference.methods import Method, Run
from cooploc.inference.options import Options
from cooploc.inference.tracking.sampled import sample_track
from cooploc.inference.tracking.steps import solve_steps
from cooploc.models.errors import InputError
from cooploc.models.model import Learn, Model
from cooploc.models.network import Network


def solve_network(
    method: str | Method,
    network: Network,
    model: Model,
    options: Options,
    rng: np.random.Generator,
    smooth: bool = False,
) -> Run:
    """`auto` is the Gaussian-sum tracker. Other methods solve one step after another."""
    assert model.motion is not None
    if method == "auto":
        # Imported here, since numba takes a while to load.
        from cooploc.inference.tracking.channels import has_scatter
        from cooploc.inference.tracking.whole import follow

        # Only the sampler takes silence and any noise as declared, and it needs a declared motion.
        families = [each.family if isinstance(each, Learn) else each for each in model.noises.values()]
        counts_silence = model.detection is not None and model.negative != "none"
        if (
            smooth
            or model.motion.sigma is None
            or not (counts_silence or not all(map(has_scatter, families)))
        ):
            return follow(network, model, options, rng, smooth)
    elif smooth and method in ("mcmc", "nuts"):
        return sample_track(str(method), network, model, options, rng)
    elif smooth:
        raise InputError("only the methods auto, mcmc and nuts can smooth a track")
    elif model.motion.sigma is None:
        raise InputError("only the method auto learns how nodes move: use it, or give [motion] sigma")
    return solve_steps(method, network, model, options, rng)
