"""The posterior of a whole short track, by the samplers of static fields."""

from dataclasses import dataclass, replace

import numpy as np

from cooploc.inference.methods import Method, NoiseFit, Run
from cooploc.inference.options import Options
from cooploc.inference.tracking.solve import solve_network
from cooploc.inference.tracking.steps import time_steps
from cooploc.models.arrays import AXES
from cooploc.models.build import build_field
from cooploc.models.errors import InputError, TooLargeError
from cooploc.models.model import Model
from cooploc.models.network import Network
from cooploc.models.posterior import Posterior
from cooploc.models.unrolled import Path, Unrolled, unroll

# Chains mix more slowly the longer a track is, and the more positions it has.
MAX_TIMES, MAX_POSITIONS = 100, 400


@dataclass(frozen=True, eq=False, kw_only=True)
class TrackFit(NoiseFit):
    """A moving site with every setting fixed. Its `field` holds only the last time's readings."""

    network: Network
    model: Model
    whole: Unrolled

    def solve(self, method: str | Method, options: Options, rng: np.random.Generator) -> Run:
        """Filter the track, and keep its last time."""
        return self.at_end(solve_network(method, self.network, self.model, options, rng))

    def at_end(self, run: Run) -> Run:
        """There a filter has seen every reading, so it aims at the posterior of the whole track."""
        track = run.posterior
        last = Posterior(track.nodes, track.draws[:, :, -1], track.joint, track.converged, track.warnings)
        last = replace(last, diagnostics=track.diagnostics, particles=track.particles)
        return Run(last, self.field, run.seconds)


def check_length(network: Network, model: Model) -> None:
    assert model.motion is not None
    times, nodes = len(time_steps(network, model.motion)[0]), int((~network.is_anchor).sum())
    if times > MAX_TIMES or times * nodes > MAX_POSITIONS:
        raise TooLargeError(
            f"this track is too long to sample whole: it has {times:,} times and {times * nodes:,} unknown "
            f"positions, and the limits are {MAX_TIMES} and {MAX_POSITIONS}. Keep the first rows of the log, "
            "or fewer nodes, or set a longer [motion] step"
        )


def fix_track(network: Network, model: Model, options: Options, rng: np.random.Generator) -> TrackFit:
    """The one posterior that the samplers and the filters are then all given."""
    check_length(network, model)
    assert model.motion is not None
    times, steps = time_steps(network, model.motion)
    networks, unknown = list(steps), np.array(network.names)[~network.is_anchor].tolist()
    sigma = model.motion.sigma
    paths = dict.fromkeys(unknown, Path.of_walk(sigma, times)) if sigma else {}
    whole = unroll(networks, times, model, paths)
    if whole.is_learning:
        raise InputError("to sample a whole track, declare its noise in model.toml")
    model = replace(model, area=dict(zip(AXES, map(tuple, whole.area.tolist()), strict=False)))
    last = replace(build_field(networks[-1], model), defaults=whole.defaults, warnings=whole.warnings)
    return TrackFit(last, network=network, model=model, whole=whole)
