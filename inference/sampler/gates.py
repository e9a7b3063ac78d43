"""The checks that chains must pass, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

They equal ArviZ's rank-normalised R-hat and bulk and tail ESS, without the seconds it takes to import.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist

import numpy as np

from cooploc.inference.threads import thread_map
from cooploc.models.arrays import Bools, Floats
from cooploc.models.field import Field

MAX_R_HAT = 1.01
MIN_ESS = 400.0
# The most that one chain's weight of a mode may differ from that of all chains.
MAX_MODE_GAP = 0.1
_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Checks:
    """One value for each quantity that was checked."""

    r_hat: Floats
    ess_bulk: Floats
    ess_tail: Floats
    mode_gap: Floats

    @property
    def shortfall(self) -> Floats:
        """Roughly how many times longer the chains must be. At most 1 where every gate is passed."""
        ratios = [
            (self.r_hat - 1) / (MAX_R_HAT - 1),
            MIN_ESS / np.minimum(self.ess_bulk, self.ess_tail),
            (self.mode_gap / MAX_MODE_GAP) ** 2,
        ]
        return np.nan_to_num(np.max(ratios, axis=0), nan=np.inf)

    @property
    def failed(self) -> Bools:
        return self.shortfall > 1

    def worst(self) -> dict[str, float]:
        return {
            "r_hat": float(self.r_hat.max()),
            "ess_bulk": float(self.ess_bulk.min()),
            "ess_tail": float(self.ess_tail.min()),
            "mode_weight_gap": float(self.mode_gap.max()),
        }

    def describe(self) -> str:
        worst = self.worst()
        return (
            f"R-hat {worst['r_hat']:.3f} (gate {MAX_R_HAT}), "
            f"ESS {min(worst['ess_bulk'], worst['ess_tail']):.0f} (gate {MIN_ESS:.0f}), "
            f"mode weights {worst['mode_weight_gap']:.2f} apart (gate {MAX_MODE_GAP})"
        )


def checked_values(field: Field, positions: Floats, raw: Mapping[str, Floats]) -> Floats:
    """(quantity, chain, draw): each free coordinate, then each learned parameter."""
    return np.concatenate([np.moveaxis(each, 2, 0) for each in (positions[:, :, field.free], *raw.values())])


def worst_by_node(field: Field, values: Floats) -> Floats:
    """(node,) the largest among each node's coordinates, from one value a checked quantity."""
    by_axis = np.zeros(field.free.shape)
    by_axis[field.free] = values[: field.free.sum()]
    return by_axis.max(axis=1)


def mode_gap(draws: Floats) -> Floats:
    """How far chains disagree on the weight above the mean, which lies between two separate modes."""
    weights = (draws > draws.mean(axis=(1, 2), keepdims=True)).mean(axis=2)
    return np.abs(weights - weights.mean(axis=1, keepdims=True)).max(axis=1)


def check(draws: Floats) -> Checks:
    """Check (quantity, chain, draw) values."""
    blocks = thread_map(
        lambda start: _check_block(draws[start : start + _AT_ONCE]), range(0, len(draws), _AT_ONCE)
    )
    return Checks(*np.concatenate(blocks, axis=1))


def _check_block(draws: Floats) -> Floats:
    half = draws.shape[2] // 2
    split = np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=(1, 2), keepdims=True)
    bulk, folded = _normal_scores(split), _normal_scores(np.abs(split - median))
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = np.maximum(_r_hat(bulk), _r_hat(folded))
        tail = np.minimum(_ess(split <= low), _ess(split <= high))
        return np.array([r_hat, _ess(bulk), tail, mode_gap(draws)])


def _normal_scores(chains: Floats) -> Floats:
    flat = chains.reshape(len(chains), -1)
    count = flat.shape[1]
    order = np.argsort(flat, axis=1)
    ordered = np.take_along_axis(flat, order, axis=1)
    # Rejected moves repeat a value, and ties share their mean rank.
    places, tied = np.arange(count), ordered[:, 1:] == ordered[:, :-1]
    first = np.maximum.accumulate(np.where(np.pad(tied, ((0, 0), (1, 0))), 0, places), axis=1)
    last = np.minimum.accumulate(np.where(np.pad(tied, ((0, 0), (0, 1))), count, places)[:, ::-1], axis=1)[
        :, ::-1
    ]
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, _scores_by_rank(count)[first + last], axis=1)
    return scores.reshape(chains.shape)


@cache
def _scores_by_rank(count: int) -> Floats:
    """For whole and half ranks."""
    levels = (np.arange(2 * count - 1) / 2 + 1 - 3 / 8) / (count + 1 / 4)
    return np.array(list(map(NormalDist().inv_cdf, levels.tolist())))


def _r_hat(chains: Floats) -> Floats:
    length = chains.shape[2]
    within, between = chains.var(axis=2, ddof=1).mean(axis=1), chains.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt((length - 1) / length + between / within)


def _ess(chains: np.ndarray) -> Floats:
    """Geyer's initial monotone sequence estimator, over all chains."""
    _, count, length = chains.shape
    means, padded = chains.mean(axis=2, keepdims=True), 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft((chains - means).astype(np.float32), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = np.fft.irfft(power, padded)[:, :length].astype(float) / length
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1.0
    last = max((length - 3) // 2, 0)
    pairs = correlation[:, : 2 * last : 2] + correlation[:, 1 : 2 * last : 2]
    positive = np.cumprod(pairs > 0, axis=1).astype(bool)
    beyond = np.take_along_axis(correlation, 2 * positive.sum(axis=1, keepdims=True), axis=1)[:, 0]
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * positive).sum(axis=1) - 1 + np.maximum(beyond, 0)
    return count * length / np.maximum(time, 1 / np.log10(count * length))
