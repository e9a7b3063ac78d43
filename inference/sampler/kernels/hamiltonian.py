"""Hamiltonian moves of all that the density is smooth in: positions, biases and parameters at once.

Moves of single nodes are slow to bend a network with few anchors, or to trade its scale against the path
loss. But for a shear of the parameters, the mass matrix is diagonal, and learned from the size of the
gradient. The sd of a prior stays put, so the masses of its latents can follow it.
"""

import math

from cooploc.inference.sampler.compiler.program import LANES
from cooploc.inference.sampler.compiler.translate import call
from cooploc.inference.sampler.kernels.billiards import drift, list_pairs
from cooploc.inference.sampler.kernels.density import add_rows, choose, clear, file_in_cell, log_density, put
from cooploc.inference.sampler.kernels.local import latent_scale
from cooploc.inference.sampler.kernels.state import State, normal, pick, uniform

ACCEPTANCE = 0.7
# The error in energy, in nats, beyond which a path counts as divergent. It is rejected like any other.
DIVERGENT = 1000.0
# The share of a Gaussian's gradients that exceed one over its sd.
STEEP_SHARE = 0.317


def _compute_force(state: State) -> None:
    for entry in range(state.size):
        state.force[entry] = 0.0
    call(
        state.differentiate,
        state.smooth_rows,
        state.smooth_count,
        state.point,
        state.data,
        state.force,
        state.force,
    )
    for turn in range(state.parameters):
        leader = state.parameters - 1 - turn
        for follower in range(leader):
            state.force[leader] += state.shear[leader * state.parameters + follower] * state.force[follower]


def tune_scales(state: State) -> None:
    """Follow a quantile of the readings' gradient, which unlike its variance survives a near collision."""
    _compute_force(state)
    for number in range(state.gliding_count):
        entry = state.gliding[number]
        force, longest = state.force[entry], 0.3 * min(state.high[entry] - state.low[entry], 1e6)
        if state.sd_entry[entry] >= 0:
            force += (state.point[entry] - state.centre[entry]) * math.exp(
                -2 * state.point[state.sd_entry[entry]]
            )
        steep = abs(force) * state.scales[entry] > 1
        state.scales[entry] = min(
            state.scales[entry] * math.exp(3 * state.adapt * (STEEP_SHARE - steep)), longest
        )


def _drift_freely(state: State, duration: float) -> bool:
    """Move the entries that the disk does not hold, off the area's walls. False if one skips the area."""
    inside = True
    for number in range(state.drifting_count):
        entry = state.gliding[number]
        value = state.point[entry] + duration * state.saved[entry] * state.momentum[entry]
        if value < state.low[entry] or value > state.high[entry]:
            value = 2 * (state.low[entry] if value < state.low[entry] else state.high[entry]) - value
            state.momentum[entry] = -state.momentum[entry]
        inside = inside and state.low[entry] <= value <= state.high[entry]
        for follower in range(entry if entry < state.parameters else 0):
            state.point[follower] += state.shear[entry * state.parameters + follower] * (
                value - state.point[entry]
            )
        state.point[entry] = value
    return inside


def follow_path(state: State) -> None:
    """One path of random length."""
    energy, bounces, whole = 0.0, state.drifting_count < state.gliding_count, True
    for number in range(state.gliding_count):
        entry = state.gliding[number]
        state.momentum[entry] = normal(state)
        energy += 0.5 * state.momentum[entry] ** 2
    if bounces:
        # A path may only begin where its reverse could end: in a layout that the disk allows.
        log_density(state)
        if state.violated != 0:
            return
        list_pairs(state)
    for entry in range(state.size):
        state.saved[entry] = latent_scale(state, entry)
    epsilon = state.leapfrog * (0.4 + 0.8 * uniform(state))
    steps = state.path_steps // 2 + 1 + pick(state, state.path_steps)
    for step in range(steps + 1):
        _compute_force(state)
        kick = 0.5 * epsilon if step == 0 or step == steps else epsilon
        for number in range(state.gliding_count):
            entry = state.gliding[number]
            state.momentum[entry] += kick * state.saved[entry] * state.force[entry]
        if step < steps and not (_drift_freely(state, epsilon) and (not bounces or drift(state, epsilon))):
            whole = False
            break
    clear(state)
    state.sums[0] = -energy
    for number in range(state.gliding_count):
        entry = state.gliding[number]
        state.lanes[LANES * entry + 1] = state.point[entry]
        state.sums[1] -= 0.5 * state.momentum[entry] ** 2 if whole else math.inf
    add_rows(state, state.rows, 0, state.smooth_stop)
    state.divergences += not state.sums[1] - state.sums[0] > -DIVERGENT
    lane = choose(state, 2)
    for number in range(state.gliding_count):
        put(state, state.gliding[number], state.lanes[LANES * state.gliding[number] + lane])
    for node in range(state.nodes if bounces else 0):
        file_in_cell(state, node)
    state.leapfrog = min(state.leapfrog * math.exp(3 * state.adapt * (lane - ACCEPTANCE)), 1.5)
