"""Linear statements about heights and motion that join the levelling when solving."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from stream_adjust.model.terms import Quantity, Terms

GRAVITY = "the motion that gravity shows"  # the name of the conditions that gravity gives
_MOST_DENSE = 100  # rows of a diagonal cofactor matrix


class Summand(NamedTuple):
    """`coefficient` times a quantity of the benchmark with index `benchmark`."""

    benchmark: int
    quantity: Quantity
    coefficient: float = 1.0


class Summands(NamedTuple):
    """The summands of all rows as columns. `quantity` is an index into `quantities`."""

    row: np.ndarray
    benchmark: np.ndarray
    quantity: np.ndarray
    coefficient: np.ndarray
    quantities: list[Quantity]

    def rows(self, terms: Terms, origin_us: np.ndarray) -> np.ndarray:
        """Each summand's coefficients of its benchmark's terms."""
        rows = np.empty((len(self.row), len(terms)))
        for number, quantity in enumerate(self.quantities):
            members = np.flatnonzero(self.quantity == number)
            rows[members] = terms.rows(quantity, origin_us[self.benchmark[members]])
        return rows * self.coefficient[:, None]


@dataclass(frozen=True, eq=False)
class Conditions:
    """Observations `Σ coefficient · quantity = value`, in mm and years.

    They are not accumulated: known heights, constraints, the motion that gravity shows. A row
    with zero cofactor holds exactly. The cofactor matrix of many `uncorrelated` rows is sparse.
    """

    rows: Sequence[Sequence[Summand]]
    values: np.ndarray
    cofactor: np.ndarray
    names: Sequence[str]  # a phrase for each row, for messages

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def summands(self) -> Summands:
        """The rows as arrays."""
        flat, known = [summand for row in self.rows for summand in row], dict[Quantity, int]()
        return Summands(
            np.repeat(np.arange(len(self)), np.array(list(map(len, self.rows)), np.int64)),
            np.array([s.benchmark for s in flat], np.int64),
            np.array([known.setdefault(s.quantity, len(known)) for s in flat], np.int64),
            np.array([s.coefficient for s in flat], float),
            list(known),
        )

    def dense(self) -> "Conditions":
        """The same with a dense cofactor matrix."""
        if isinstance(self.cofactor, np.ndarray):
            return self
        return replace(self, cofactor=self.cofactor.toarray())

    def select(self, keep: Sequence[int]) -> "Conditions":
        """Some of the rows."""
        keep = list(keep)
        rows, names = [self.rows[r] for r in keep], [self.names[r] for r in keep]
        return Conditions(rows, self.values[keep], self.cofactor[keep][:, keep], names)

    @staticmethod
    def join(parts: Iterable["Conditions"]) -> "Conditions":
        """Independent sets of conditions as one."""
        parts = [part for part in parts if len(part)]
        if len(parts) < 2:
            return parts[0] if parts else NO_CONDITIONS
        blocks = [part.cofactor for part in parts]
        sparse = any(map(scipy.sparse.issparse, blocks))
        return Conditions(
            [row for part in parts for row in part.rows],
            np.concatenate([part.values for part in parts]),
            scipy.sparse.block_diag(blocks, "csr") if sparse else scipy.linalg.block_diag(*blocks),
            [name for part in parts for name in part.names],
        )


def uncorrelated(variances: Sequence[float]) -> np.ndarray:
    """The cofactor matrix of conditions with these variances."""
    if len(variances) <= _MOST_DENSE:
        return np.diag(variances)
    return scipy.sparse.diags_array(np.array(variances, float), format="csr")


NO_CONDITIONS = Conditions((), np.zeros(0), np.zeros((0, 0)), ())
