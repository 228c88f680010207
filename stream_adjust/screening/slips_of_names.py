"""A new benchmark that may be a missing one under a misspelt name."""

import difflib

import numpy as np

from stream_adjust.adjustment.prior import Prior
from stream_adjust.model.epoch import Epoch
from stream_adjust.model.errors import quoted
from stream_adjust.model.spelling import likeness_key

_MOST_NAMED = 5
_MOST_TRIED = 200  # A network that gains more benchmarks at once is being extended.
_SAME_HEIGHT_M = 0.05
_ALIKE = 0.6  # difflib's usual cut-off


def mistaken_names(before: Prior, after: Prior, epoch: Epoch, height_m: np.ndarray) -> list[str]:
    """Warn of each new benchmark that resembles one which the epoch lacks.

    It must agree in two of its name, its neighbours and its height. One alone is often chance.
    """
    graph, known = after.graph, len(before)
    ids, missing = graph.benchmarks.ids, np.arange(len(after)) < known
    _, start, end = graph.benchmarks.locate(epoch.levelling.start, epoch.levelling.end)
    with_heights = graph.benchmarks.find(epoch.heights.ids if epoch.heights else ())
    for observed in start, end, with_heights:
        missing[observed[observed < known]] = False
    if not missing.any() or len(after) - known > _MOST_TRIED:
        return []
    levelled = after.coverage.history > 0
    first, second = graph.first[levelled], graph.second[levelled]
    ends, others = np.concatenate([first, second]), np.concatenate([second, first])
    keep = missing[ends] | (ends >= known)
    ends, others = ends[keep], others[keep]
    spelt = {likeness_key(ids[old]): old for old in np.flatnonzero(missing).tolist()}
    warnings = []
    for new in range(known, len(after)):
        neighbours = others[ends == new]
        shared = np.bincount(ends[np.isin(others, neighbours)], minlength=len(after))
        beside = missing & (shared > 0) & (2 * shared > len(neighbours))
        gap_m = np.where(missing, np.abs(height_m - height_m[new]), np.inf)
        candidates = [*np.flatnonzero(beside).tolist(), int(gap_m.argmin())]
        candidates += [spelt[name]] if (name := likeness_key(ids[new])) in spelt else []
        scores = {
            old: int(beside[old]) + int(gap_m[old] < _SAME_HEIGHT_M) + _likeness(ids[new], ids[old])
            for old in candidates
        }
        old = max(scores, key=lambda own: (scores[own], -gap_m[own]))
        if scores[old] >= 2:
            pair = quoted(ids[new], ids[old])
            warnings.append(
                f"the new benchmark {ids[new]} seems to take the place of {ids[old]}, which this "
                f"epoch lacks; if it is the same monument, use `edit rename {pair}`"
            )
    more = len(warnings) - _MOST_NAMED
    return warnings[:_MOST_NAMED] + [f"{more} more new benchmarks resemble missing ones"] * (
        more > 0
    )


def _likeness(one: str, other: str) -> int:
    """2 if two names differ in case and punctuation alone, and 1 if they are similar."""
    one, other = likeness_key(one), likeness_key(other)
    return 2 if one == other else int(difflib.SequenceMatcher(None, one, other).ratio() >= _ALIKE)
