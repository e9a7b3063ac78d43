"""All that a kernel sees of a chain: one C struct of pointers and numbers, and a random stream."""

import math
from typing import Any, TypeAlias

State: TypeAlias = Any
FloatPointer: TypeAlias = Any
IntPointer: TypeAlias = Any

_FLOAT_POINTERS = (
    # By entry of the point. `lanes` has eight of each; `saved` is a path's scales, or where tempering began.
    "point lanes low high centre steps scales force momentum saved",
    "data sums changes",  # what the compiled formulas read and write
    "length hottest pending",  # by node; `pending` is working space
    "parameter_focus shear",  # by parameter; and how far each follows a later one, to keep to their ridge
    "frame circle earlier times",  # a mirror; the candidates' angles; draws to leap between; collisions
    "modes",  # by node, the places that it hops between
)
_INT_POINTERS = (
    "rows node_rows node_start bond_stop smooth_rows patch_rows scratch radial",  # factors
    "variables anchors freedom link_start link_node",  # the network
    "sd_entry latents path_entries moving",  # where a latent's log sd is; latents; what paths move; this path
    "members group place seen slow is_slow",  # the nodes being moved or tempered, and the slow ones
    "cell_head cell_of cell_next cell_previous",  # nodes by cell
    "offsets scouted mode_count",  # the entries that are offsets; the nodes with `modes`, and how many
    "pairs first_pair events",  # pairs near the disk's radius, and their coming collisions
)
_FLOATS = (
    "beta adapt leapfrog path_rate parameter_rate slow_jumps tempering",  # settings
    "change share violated",  # what the last move gained; the share of its weight that stayed; wall penalties
    "cell_size cell_x cell_y radius skin expiry",
)
_INTS = (
    "evaluate differentiate random stamp divergences",
    "size dim span stride parameters first nodes",  # the point's layout; `span` is `dim` and the offsets
    "offset_count scouted_count",
    "row_count prior_count smooth_stop smooth_count variable_count anchor_count latent_count",
    "path_entry_count drifting_count member_count smooth_batches patch_size",
    "slow_count earlier_count pair_count pair_room event_count",
    "slow_steps leaps path_steps largest_group cells_x cells_y unheard_batch unheard_data",
)
_BY_TYPE = {"FloatPointer": _FLOAT_POINTERS, "IntPointer": _INT_POINTERS, "float": _FLOATS, "int": _INTS}
FIELDS = {name: kind for kind, groups in _BY_TYPE.items() for name in " ".join(groups).split()}
_LOWEST_BIT = 2.0**-52


def uniform(state: State) -> float:
    """Within (0, 1), by SplitMix64."""
    bits = state.random = state.random + 0x9E3779B97F4A7C15
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB
    return (((bits ^ (bits >> 31)) >> 12) + 0.5) * _LOWEST_BIT


def pick(state: State, count: int) -> int:
    return int(uniform(state) * count)


def normal(state: State) -> float:
    return math.sqrt(-2 * math.log(uniform(state))) * math.cos(2 * math.pi * uniform(state))
