"""`auto`: the compiled sampler on threads, with no PyMC import."""

from functools import partial

import numpy as np

from cooploc.inference.options import Options, Progress
from cooploc.inference.sampler.chain import Chain, Effort
from cooploc.inference.sampler.rounds import sample_until_converged
from cooploc.inference.sampler.summary import summarise
from cooploc.inference.sampler.target import build_target
from cooploc.inference.threads import thread_map
from cooploc.models.arrays import Floats
from cooploc.models.field import Field
from cooploc.models.posterior import Posterior

# Kernels return after about this many factors, so that progress shows and Ctrl-C is heard.
FACTORS_AT_ONCE = 4e6


def auto(field: Field, options: Options, rng: np.random.Generator) -> Posterior:
    drive = partial(_run_on_threads, options.progress)
    return summarise(sample_until_converged(build_target(field), options, rng, drive), options.draws)


def _run_on_threads(
    progress: Progress, chains: list[Chain], draws: int, sweeps: int, effort: Effort
) -> Floats:
    shared = chains[0].target.shared
    block = max(int(FACTORS_AT_ONCE / (sweeps * (shared["row_count"] + 20 * shared["nodes"]))), 5)
    points = np.empty((len(chains), draws, shared["size"]))
    for start in range(0, draws, block):
        count = min(block, draws - start)
        runs = thread_map(partial(Chain.run, draws=count, sweeps=sweeps, effort=effort), chains)
        points[:, start : start + count] = [drawn for drawn, _ in runs]
        progress("sampling", start + count, draws)
    return points
