"""A spanning forest of an epoch's sections, and the loops that the other sections close."""

import numpy as np

from stream_adjust.linalg import compiled

_LEAST_STEPS = 5_000  # the search for a short loop may always take this many steps
_ALL_STEPS = 50_000_000  # ... or its share of these


@compiled
def spanning_forest(
    size: int, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Search a graph breadth first.

    Returns the nodes in order of discovery; per node its edge towards the root (-1 for a root)
    and its part; and the edges at each node, as offsets into a list.
    """
    offset = np.zeros(size + 2, np.int64)
    for edge in range(len(first)):
        offset[first[edge] + 2] += 1
        offset[second[edge] + 2] += 1
    for node in range(size):
        offset[node + 2] += offset[node + 1]
    incident = np.zeros(2 * len(first), np.int64)
    for edge in range(len(first)):
        for node in (first[edge], second[edge]):
            incident[offset[node + 1]] = edge
            offset[node + 1] += 1
    order, up = np.zeros(size, np.int64), np.zeros(size, np.int64) - 1
    part = np.zeros(size, np.int64) - 1
    done = found = parts = 0
    for root in range(size):
        if part[root] >= 0:
            continue
        part[root], order[found] = parts, root
        found += 1
        while done < found:
            node = order[done]
            done += 1
            for place in range(offset[node], offset[node + 1]):
                edge = incident[place]
                other = first[edge] + second[edge] - node
                if part[other] < 0:
                    part[other], up[other], order[found] = parts, edge, other
                    found += 1
        parts += 1
    return order, up, part, offset, incident


@compiled
def short_loops(
    order: np.ndarray,
    up: np.ndarray,
    offset: np.ndarray,
    incident: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Independent loops, as many as the graph has, and as short as a surveyor would draw them.

    Each edge outside the forest is closed by the shortest way through the forest and the edges
    closed before it. Returns, for each step round each loop, the loop, the node and the next edge.
    """
    size, loops = len(order), len(first)
    usable, rank = np.zeros(len(first), np.bool_), np.zeros(size, np.int64)
    for place in range(size):
        rank[order[place]] = place
        if up[place] >= 0:
            usable[up[place]] = True
            loops -= 1
    most = max(_LEAST_STEPS, _ALL_STEPS // max(loops, 1))
    across = np.zeros(len(incident), np.int64)
    for node in range(size):
        for place in range(offset[node], offset[node + 1]):
            across[place] = first[incident[place]] + second[incident[place]] - node
    reached, via = np.zeros(size, np.int64) - 1, np.zeros(size, np.int64)
    queue, steps, loop = np.zeros(size, np.int64), [0][:0], 0
    for origin in order:
        for slot in range(offset[origin], offset[origin + 1]):
            chord, goal = incident[slot], across[slot]
            if usable[chord] or rank[goal] > rank[origin]:
                continue
            queue[0], reached[origin], via[origin] = origin, loop, chord
            done, found, effort = 0, 1, 0
            while reached[goal] != loop and effort < most:
                node = queue[done]
                done += 1
                for place in range(offset[node], offset[node + 1]):
                    edge, other = incident[place], across[place]
                    effort += 1
                    if reached[other] != loop and usable[edge]:
                        reached[other], via[other], queue[found] = loop, edge, other
                        found += 1
            if reached[goal] != loop:  # Too far: go through the forest instead.
                one, other = goal, origin
                while one != other:
                    if rank[one] > rank[other]:
                        via[one] = up[one]
                        one = first[up[one]] + second[up[one]] - one
                    else:
                        edge = up[other]
                        other = first[edge] + second[edge] - other
                        via[other] = edge
            node, closed = goal, False
            while not closed:
                edge = via[node]
                for value in (loop, node, edge):
                    steps.append(value)
                node, closed = first[edge] + second[edge] - node, node == origin
            usable[chord] = True
            loop += 1
    table = np.zeros((3, len(steps) // 3), np.int32)
    for place in range(len(steps)):
        table[place % 3, place // 3] = steps[place]
    return table[0], table[1], table[2]
