"""The order of elimination of a chain, which keeps the work in proportion to its length.

Some knots *cut* the chain into stretches. Within a stretch the benchmarks go in the network's own
order, each with all its nodes. The cuts follow in order of time. A stretch costs the square of its
length per node, and a cut the cube of the network's size, which gives the best length.
"""

from functools import partial

import numpy as np
from scipy import sparse

from stream_adjust.adjustment.chain.nodes import Nodes
from stream_adjust.linalg.ordering import minimum_degree
from stream_adjust.observations.graph import Graph


def chain_order(
    graph: Graph, nodes: Nodes, pattern: sparse.csr_array, levels: np.ndarray
) -> np.ndarray:
    """Each unknown's column in the factor, given the upper triangle of `ChainSystem`'s matrix.

    `levels` marks the datum conditions on heights, which reach from end to end and so come last.
    """
    count, sets, knots = len(graph.benchmarks), len(levels), len(nodes.times_us)
    length = max(round((count / 3) ** (2 / 3)), 2)
    stretch, within = np.divmod(nodes.knot, length)
    place = 2 * stretch + (within == length - 1)  # Cuts are odd.
    # Some edges pass a cut, as across a missed epoch. Of each, the end that has more such edges
    # waits for the last cut that it reaches.
    among = pattern[: len(nodes), : len(nodes)].tocoo()
    ends = np.array([among.row, among.col])[:, np.abs(place[among.row] - place[among.col]) > 1]
    passing = np.bincount(ends.ravel(), minlength=len(nodes))
    waiting, other = np.where(passing[ends[0]] >= passing[ends[1]], ends, ends[::-1])
    np.maximum.at(place, waiting, np.maximum(place[waiting], place[other] - 1) | 1)
    turn = place + place % 2 * 2 * knots
    # A condition's two unknowns come after all the nodes that it involves.
    involved, last = pattern[: len(nodes), len(nodes) :].tocoo(), 4 * knots * levels
    np.maximum.at(last, involved.col % max(sets, 1), turn[involved.row])
    network = partial(minimum_degree, count, graph.first, graph.second)
    rank = graph.remember("order of the benchmarks", (), network)[nodes.benchmark]
    key = np.concatenate([3 * turn * count + rank, (3 * last + 1) * count, (3 * last + 2) * count])
    column = np.empty(len(key), np.int64)
    column[np.argsort(key, kind="stable")] = np.arange(len(key))
    return column
