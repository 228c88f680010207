"""Clusters of neighbouring benchmarks at every scale.

Neighbours are paired, the pairs are paired, and so on. That gives a tree with twice as many nodes
as there are benchmarks.
"""

from dataclasses import dataclass

import numpy as np

from stream_adjust.linalg.jit import compiled

# At a scale with no more clusters than this, patches overlap and are set against all the rest too.
_FEW = 32


@dataclass(frozen=True, eq=False)
class Tree:
    """The clusters, scale by scale from the benchmarks up.

    Attributes
    ----------
    parent, starts
        Each node's cluster at the next scale (-1: none), and the first node of each scale.
    offset, adjacent, edge
        Each node's neighbours at its own scale, as ranges of a list; and for the benchmarks, the
        edge to each of them.
    patches
        A row per patch: its one or two nodes, and the range of nodes that it is compared with.
        An empty range stands for its neighbours.
    share
        Each patch's share of the probability of a false alert. Scales have equal shares, and
        baselines as much as all of them.
    """

    parent: np.ndarray
    starts: np.ndarray
    offset: np.ndarray
    adjacent: np.ndarray
    edge: np.ndarray
    patches: np.ndarray
    share: np.ndarray

    @classmethod
    def of(
        cls,
        size: int,
        first: np.ndarray,
        second: np.ndarray,
        used: np.ndarray,
        baselines: np.ndarray | None = None,
    ) -> "Tree":
        """Cluster the benchmarks that the edges with the numbers `used` join.

        `baselines` marks those whose ends are also compared in pairs, in a small network.
        """
        first, second, edges = first[used], second[used], list[np.ndarray]()
        parents, offsets, adjacents, patches = [], [np.zeros(1, np.int64)], [], []
        starts, members, pairs = [0], np.ones(size, np.int64), np.zeros((0, 4), np.int64)
        while True:
            start, count = starts[-1], len(members)
            offset, adjacent, edge = _adjacency(count, first, second)
            edges = edges or [used[edge]]
            offsets.append(offset[1:] + offsets[-1][-1:].sum())
            adjacents.append(adjacent + start)
            starts.append(start + count)
            if not len(first):
                parents.append(np.full(count, -1))
                break
            joined = np.flatnonzero(offset[1:] > offset[:-1])
            patches.append(_patches(joined, first, second, start, count))
            if baselines is not None and not start and len(joined) <= _FEW:
                ends = np.array([first, second])[:, baselines]
                one, other = ends.ravel(), ends[::-1].ravel()
                pairs = np.column_stack([one, one, other, other + 1])
            label, members, first, second = _paired(offset, adjacent, members)
            parents.append(np.where(label < 0, -1, label + starts[-1]))
        patches = [own for own in patches if len(own)] or [np.zeros((0, 4), np.int64)]
        share = [np.full(len(own), 1 / len(patches) / max(len(own), 1)) for own in patches]
        if len(pairs):  # Each baseline is listed from both ends, which is one test.
            patches, share = (
                [*patches, pairs],
                [*(own / 2 for own in share), np.full(len(pairs), 1 / len(pairs))],
            )
        tables = parents, [starts], offsets, adjacents, edges, patches
        indices = (np.concatenate(table).astype(np.int32) for table in tables)
        return cls(*indices, np.concatenate(share))  # type: ignore[call-arg]

    def around(self, seeds: np.ndarray, allowed: np.ndarray, most: int, hops: int) -> np.ndarray:
        """The seeds and the nearest `allowed` benchmarks: whole rings, until there are `most`."""
        found, free = np.empty(len(allowed), np.int64), allowed.copy()
        found[: len(seeds)] = seeds
        return found[
            : _spread(self.offset, self.adjacent, len(seeds), most, hops, free, found)
        ].copy()


def _patches(
    nodes: np.ndarray, first: np.ndarray, second: np.ndarray, start: int, count: int
) -> np.ndarray:
    """The patches of one scale. A benchmark against its neighbours is tested elsewhere."""
    alone = np.column_stack([nodes, nodes]) + start
    near, far = [alone] * (start > 0), []
    if len(nodes) <= _FEW:
        pairs = np.column_stack([first, second]) + start
        near, far = [*near, *[pairs] * (len(nodes) > 4)], [alone, pairs][: len(nodes) // 3 + 1]
    ranges = [(own, (0, 0)) for own in near]
    ranges += [(own, (start + nodes[0], start + nodes[-1] + 1)) for own in far if len(nodes) > 2]
    rows = [np.column_stack([own, np.tile(ends, (len(own), 1))]) for own, ends in ranges]
    return np.concatenate([np.zeros((0, 4), np.int64), *rows])


@compiled
def _adjacency(
    size: int, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each node's neighbours and the edges to them, as ranges of two lists."""
    edges = np.zeros(2 * len(first), np.int64)
    offset, adjacent = np.zeros(size + 2, np.int64), np.zeros(2 * len(first), np.int64)
    for edge in range(len(first)):
        offset[first[edge] + 2] += 1
        offset[second[edge] + 2] += 1
    for node in range(size):
        offset[node + 2] += offset[node + 1]
    for edge in range(len(first)):
        for node in (first[edge], second[edge]):
            adjacent[offset[node + 1]] = first[edge] + second[edge] - node
            edges[offset[node + 1]] = edge
            offset[node + 1] += 1
    return offset[:-1], adjacent, edges


@compiled
def _paired(
    offset: np.ndarray, adjacent: np.ndarray, members: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Pair each node with its smallest free neighbour; one that is left joins the smallest pair.

    Returns each node's cluster, the clusters' numbers of benchmarks, and the edges between them.
    """
    size, found = len(members), 0
    label, total = np.full(size, -1), np.zeros(size, np.int64)
    following, head = np.full(size, -1), np.full(size, -1)  # each cluster's nodes, as a chain
    for turn in range(2):
        for node in range(size):
            best, least = -1, 1 << 62
            for place in range(offset[node], offset[node + 1] * (label[node] < 0)):
                other = adjacent[place]
                weight = total[label[other]] if turn else members[other]
                if (label[other] >= 0) == turn and weight < least:
                    best, least = other, weight
            if best >= 0:
                if not turn:
                    label[best], total[found], head[found] = found, members[best], best
                    found += 1
                own = label[node] = label[best]
                total[own] += members[node]
                following[node], head[own] = head[own], node
    first, second = np.zeros(len(adjacent) // 2, np.int64), np.zeros(len(adjacent) // 2, np.int64)
    met, edges = np.full(found, -1), 0
    for own in range(found):
        node = head[own]
        while node >= 0:
            for place in range(offset[node], offset[node + 1]):
                other = label[adjacent[place]]
                if other > own and met[other] != own:
                    met[other], first[edges], second[edges] = own, own, other
                    edges += 1
            node = following[node]
    return label, total[:found], first[:edges], second[:edges]


@compiled
def _spread(
    offset: np.ndarray,
    adjacent: np.ndarray,
    count: int,
    most: int,
    hops: int,
    free: np.ndarray,
    found: np.ndarray,
) -> int:
    """Add rings of `free` benchmarks to the first `count` in `found`, and count them all."""
    done = 0
    for place in range(count):
        free[found[place]] = False
    while done < count < most and hops:
        ring, hops = count, hops - 1
        for inner in range(done, ring):
            for place in range(offset[found[inner]], offset[found[inner] + 1]):
                other = adjacent[place]
                if free[other]:
                    found[count], free[other] = other, False
                    count += 1
        done = ring
    return count
