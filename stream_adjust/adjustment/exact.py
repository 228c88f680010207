"""Rank without rounding: elimination over the integers modulo a large prime.

Whether the epochs determine a term is a question of rank. A tolerance cannot answer it when
epochs are a minute or a century apart; whole numbers can. A wrong answer needs a determinant
that is a multiple of the prime, 2⁶¹ - 1.
"""

import random
from collections.abc import Iterable
from functools import lru_cache

from stream_adjust.model.terms import Quantity, Terms
from stream_adjust.model.time import DAY_US, YEAR_US

PRIME = 2**61 - 1

Row = dict[int, int]

_PER_YEAR = pow(YEAR_US, -1, PRIME)
_HALF = pow(2, -1, PRIME)


def exact_number(value: float) -> int:
    """A float as a residue."""
    numerator, denominator = float(value).as_integer_ratio()
    return numerator * pow(denominator, -1, PRIME) % PRIME


@lru_cache(maxsize=4096)
def exact_row(terms: Terms, quantity: Quantity) -> tuple[int, ...]:
    """The counterpart of `Terms.rows`, about one origin for all benchmarks."""
    kind, time_us, end_us = quantity
    if kind == "height":
        return _basis(terms, time_us, end_us)
    row = [0] * len(terms)
    if kind == "mean_velocity":
        before, after = _basis(terms, time_us), _basis(terms, end_us)
        scale = YEAR_US * pow(end_us - time_us, -1, PRIME)
        for trend in terms.columns("velocity", "acceleration"):
            row[trend] = (after[trend] - before[trend]) * scale % PRIME
    elif (column := terms.column_of(quantity)) is not None:
        row[column] = 1
        if kind == "velocity" and terms.acceleration:
            row[column + 1] = time_us * _PER_YEAR % PRIME
    return tuple(row)


def _basis(terms: Terms, time_us: int, steps_us: int = 0) -> tuple[int, ...]:
    row = [1, *(int((steps_us or time_us) >= step.time_us) for step in terms.steps)]
    for start, end in terms.segments:
        row.append((min(max(time_us, start), end) - min(max(0, start), end)) * _PER_YEAR)
    if terms.acceleration:
        row.append((time_us * _PER_YEAR) ** 2 * _HALF)
    if terms.annual:
        # Each day of the year gets its own rational point on the unit circle.
        day = time_us % YEAR_US // DAY_US
        scale = pow(1 + day * day, -1, PRIME)
        row += [2 * day * scale, (1 - day * day) * scale]
    return tuple(value % PRIME for value in row)


def dot(left: Iterable[int], right: Iterable[int]) -> int:
    """The scalar product of residues."""
    return sum(a * b for a, b in zip(left, right, strict=True) if a) % PRIME


class Echelon:
    """Sparse rows in echelon form. A column without a pivot depends on the columns before it."""

    def __init__(self) -> None:
        self.pivots: dict[int, Row] = {}

    def add(self, entries: Iterable[tuple[int, int]]) -> bool:
        """Add a row of (column, value); say whether it is independent of the earlier rows."""
        row = {column: value % PRIME for column, value in entries if value % PRIME}
        while row:
            lead = min(row)
            factor = row.pop(lead)
            if lead not in self.pivots:
                scale = pow(factor, -1, PRIME)
                self.pivots[lead] = {c: value * scale % PRIME for c, value in row.items()}
                return True
            for column, value in self.pivots[lead].items():
                if rest := (row.get(column, 0) - factor * value) % PRIME:
                    row[column] = rest
                else:
                    del row[column]
        return False

    def null_vector(self, free: Iterable[int], seed: int = 0) -> Row:
        """A random solution, in which the columns without a pivot are zero unless in `free`."""
        draw = random.Random(seed)
        vector = {column: draw.randrange(1, PRIME) for column in free}
        for lead in sorted(self.pivots, reverse=True):
            entries = self.pivots[lead].items()
            vector[lead] = -sum(value * vector.get(c, 0) for c, value in entries) % PRIME
        return vector


@lru_cache(maxsize=4096)
def independent(terms: Terms, quantities: tuple[Quantity, ...]) -> tuple[Quantity, ...]:
    """The quantities that are not combinations of those before them."""
    if terms.knots and _at_knots(terms, quantities):
        return quantities
    echelon = Echelon()
    return tuple(q for q in quantities if echelon.add(enumerate(exact_row(terms, q))))


def _at_knots(terms: Terms, quantities: tuple[Quantity, ...]) -> bool:
    """Whether these are heights at different knots, with at most one before the first of them."""
    times = {q.time_us for q in quantities if q.kind == "height" and not q.end_us}
    others = times.difference(terms.knots)
    early = len(others) <= 1 and all(time < terms.knots[0] for time in others)
    return early and len(times) == len(quantities)
