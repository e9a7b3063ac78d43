"""Which pairs' silence is evidence, where receivers hear nothing below a floor."""

import numpy as np
from scipy import sparse

from cooploc.models.arrays import Bools, Ints

# In a larger network only pairs with a common neighbour count, which keeps their number linear.
MAX_NODES_FOR_ALL_PAIRS = 128


def silent_pairs(links: Ints, is_anchor: Bools) -> Ints:
    """(pair, 2) the unheard pairs that seem to have been listening, given (link, 2) ordered heard ones.

    Tags that only ever hear anchors were not listening to each other, and a node with no link was off.
    So a pair counts if both nodes have links, and some pair with as many anchors in it was heard.
    """
    size = len(is_anchor)
    heard = sparse.csr_array((np.ones(len(links)), tuple(links.T)), shape=(size, size))
    heard = heard + heard.T
    live = np.diff(heard.indptr) > 0
    if size <= MAX_NODES_FOR_ALL_PAIRS:
        near = np.outer(live, live)
    elif is_anchor[links].any(axis=1).all():
        # Tags hear only anchors. Those that share a tag with one of them count as its neighbours.
        near = heard @ (sparse.diags_array(1.0 * is_anchor) @ heard @ heard)
        near = near + near.T
    else:
        near = heard @ heard
    pairs = np.column_stack(sparse.triu(near, k=1).nonzero()).astype(np.int64)
    listening = np.isin(is_anchor[pairs].sum(axis=1), is_anchor[links].sum(axis=1))
    codes = np.setdiff1d(pairs[listening] @ [size, 1], links @ [size, 1])
    return np.column_stack(np.divmod(codes, size))
