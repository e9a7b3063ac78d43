"""Whether receivers' biases can be learned where each source has hardly an arrival to spare.

Most patterns of bias then only shift the sources, and differ from a shift by a slight bend. Errors that vary
with direction bend the layout too, and many sources would make that pass for a large, well-known bias. So
biases are learned only if their visible part, the steady misfit of some receiver, outweighs all that varies.
"""

import numpy as np

from cooploc.models.arrays import Floats, Ints
from cooploc.models.channel import Channel
from cooploc.models.field import Field
from cooploc.models.repeats import link_medians

# Biases are always learned with this many spare arrivals a source, or from fewer sources than this.
ENOUGH_SPARE, FEW_SOURCES = 2, 8
_STEPS, _DAMPING = 30, 1e-2


def can_learn_biases(field: Field, channel: Channel) -> bool:
    """For a channel of arrivals."""
    sources, receivers = channel.nodes.T
    groups = sum(map(len, channel.grouped))
    spare = len(sources) - groups - field.free[np.unique(sources)].sum()
    if spare >= ENOUGH_SPARE * groups or groups < FEW_SOURCES or not field.is_anchor[receivers].all():
        return True
    if spare <= 0:
        return False
    errors, size = np.empty(len(sources)), len(field.names)
    for links in channel.grouped:
        errors[links] = _misfits(field, channel, links)
    steady = link_medians(receivers, errors, size)
    varying = link_medians(receivers, np.abs(errors - steady[receivers]), size)
    return bool(np.nansum(steady**2) > np.nansum(varying**2))


def _misfits(field: Field, channel: Channel, links: Ints) -> Floats:
    """(group, member) after least squares for each source, from the middle of its receivers."""
    sources, receivers = channel.nodes[links[:, 0], 0], field.known[channel.nodes[links, 1]]
    low, high = np.moveaxis(field.bounds[sources], -1, 0)
    places = np.clip(receivers.mean(axis=1), low, high)
    for _ in range(_STEPS):
        away = places[:, None] - receivers
        paths = np.linalg.norm(away, axis=2, keepdims=True) + 1e-9
        errors, slopes = channel.values[links, None] - paths, away / paths * field.free[sources, None]
        errors, slopes = (each - each.mean(axis=1, keepdims=True) for each in (errors, slopes))
        normal = slopes.mT @ slopes + _DAMPING * np.eye(field.dim)
        places = np.clip(places + np.linalg.solve(normal, slopes.mT @ errors)[..., 0], low, high)
    return errors[..., 0]
