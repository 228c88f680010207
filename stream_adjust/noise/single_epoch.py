"""What the series of heights take from one epoch, whichever kind of observation it came from."""

from typing import Literal, NamedTuple, Protocol

import numpy as np


class Cofactors(Protocol):
    """The cofactor matrix Q of levelled heights, for vectors that sum to zero in each part."""

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """`Q · columns`."""

    def quadratic(self, vector: np.ndarray) -> float:
        """`vectorᵀ Q vector`."""


class SingleEpoch(NamedTuple):
    """An epoch adjusted alone. Arrays have an item per benchmark of the network, or per edge.

    Attributes
    ----------
    kind
        Levelled heights have errors that build up along the sections, so each is compared with
        its neighbours. Relative and absolute heights have independent errors.
    height_mm, seen, part
        Heights can be compared only within one part of the epoch.
    first, second, weight
        The edges between neighbours, and each one's weight in this epoch; 0 if it has none.
    cofactor
        That of each height against the mean of its part, in mm².
    edge_cofactor
        That of the difference along each edge.
    checked
        Whether misclosures check the observations, so that screening has taken out wild ones.
    least_variance
        That of rounding, in mm². Values that repeat to the last digit are no more precise.
    cofactors
        None for independent errors. Epochs with the same sections and weights share one object.
    """

    kind: Literal["levelled", "relative", "absolute"]
    time_us: int
    height_mm: np.ndarray
    seen: np.ndarray
    part: np.ndarray
    first: np.ndarray
    second: np.ndarray
    weight: np.ndarray
    cofactor: np.ndarray
    edge_cofactor: np.ndarray
    checked: bool
    least_variance: float
    cofactors: Cofactors | None = None

    def cofactor_between(self, members: np.ndarray, others: np.ndarray) -> float:
        """The cofactor of the mean height of some benchmarks, less that of any others."""
        share = np.zeros(len(self.seen))
        share[members], share[others] = 1 / len(members), -1 / max(len(others), 1)
        if self.cofactors is None:
            return float(share**2 @ self.cofactor)
        return self.cofactors.quadratic(share)
