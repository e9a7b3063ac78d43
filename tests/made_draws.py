"""Plain arrays of draws, scored as if they were posteriors."""

from types import SimpleNamespace

import numpy as np

from cooploc.models.posterior import Posterior
from cooploc.reports.scores.divergence import MarginalKL


def posterior_of(samples, chains=1, joint=False):
    names = tuple(map(str, range(samples.shape[1])))
    return Posterior(names, samples.reshape(chains, -1, *samples.shape[1:]), joint, True)


def field_for(samples, free=True):
    """As much of a field as the scores read: nodes in a row, each linked to the next."""
    nodes = np.arange(samples.shape[1])
    edges = np.column_stack([nodes[:-1], nodes[1:]])
    free = np.broadcast_to(free, samples.shape[1:])
    return SimpleNamespace(names=tuple(map(str, nodes)), free=free, edges=edges)


def marginal_kl(reference, chains=1):
    return MarginalKL.of(posterior_of(reference, chains), field_for(reference))


def kl_divergence(reference, samples):
    return marginal_kl(reference).score(posterior_of(samples))
