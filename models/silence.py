"""Which pairs' silence is evidence, where receivers hear nothing below a floor."""

import numpy as np
from scipy import sparse

from cooploc.models.arrays import Bools, Ints

# In a larger network only nearby pairs count, which keeps their number linear.
MAX_NODES_FOR_ALL_PAIRS = 128


def silent_pairs(links: Ints, is_anchor: Bools) -> Ints:
    """(pair, 2) the unheard pairs that seem to have been listening, given (link, 2) ordered heard ones.

    Tags that only ever hear anchors were not listening to each other, and a node with no link was off.
    So two unknown nodes count if each has heard some unknown node, and two anchors if any two have a link.
    """
    size = len(is_anchor)
    heard = sparse.csr_array((np.ones(len(links)), tuple(links.T)), shape=(size, size))
    heard = heard + heard.T
    live, in_mesh = np.diff(heard.indptr) > 0, ~is_anchor & (heard @ (1.0 * ~is_anchor) > 0)
    if size <= MAX_NODES_FOR_ALL_PAIRS:
        near = np.outer(live, live)
    else:
        # Two tags that share an anchor make their other anchors near to both.
        meshed, anchors = (sparse.diags_array(1.0 * each) for each in (in_mesh | is_anchor, is_anchor))
        tags = sparse.diags_array(1.0 * ~(in_mesh | is_anchor))
        near = meshed @ heard @ heard @ meshed + tags @ heard @ (anchors @ heard @ heard @ anchors)
        near = near + near.T
    pairs = np.column_stack(sparse.triu(near, k=1).nonzero()).astype(np.int64)
    anchors_in = is_anchor[pairs].sum(axis=1)
    listening = np.isin(anchors_in, is_anchor[links].sum(axis=1)) & (
        (anchors_in > 0) | in_mesh[pairs].all(axis=1)
    )
    codes = np.setdiff1d(pairs[listening] @ [size, 1], links @ [size, 1])
    return np.column_stack(np.divmod(codes, size))
