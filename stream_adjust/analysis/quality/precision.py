"""Scalar measures of a covariance matrix (Zhang, 42 to 47)."""

import math
from typing import NamedTuple

import numpy as np

from stream_adjust.analysis.quality.field import QuantityField

_MOST_FOR_SPECTRUM = 2_000  # benchmarks whose dense covariance matrix may be formed
_COLUMNS_AT_ONCE = 250


class Precision(NamedTuple):
    """Measures of a quantity's covariance matrix, in the square of its unit.

    The determinant and the smallest eigenvalue pass over the zeros that the datum causes.
    """

    rank: int
    trace: float
    log_determinant: float
    largest_eigenvalue: float
    smallest_eigenvalue: float


def precision(field: QuantityField) -> Precision:
    """The precision of a quantity over the benchmarks at which it is known."""
    if field.uncertainty.ground is not None and field.diagonal.any():
        return _with_ground_noise(field)
    variance = field.uncertainty.scale**2
    if not field.diagonal.any() or not variance:
        return Precision(0, 0.0, 0.0, 0.0, 0.0)
    inverse = field.inverse  # Its `log_determinant` is that of the cofactors themselves.
    return Precision(
        inverse.rank,
        variance * float(field.diagonal.sum()),
        inverse.log_determinant + inverse.rank * float(np.log(variance)),
        variance * field.weakest[0],
        variance * field.least_eigenvalue,
    )


def _with_ground_noise(field: QuantityField) -> Precision:
    """With ground noise the determinant and the smallest eigenvalue need the dense matrix.

    A large network gets NaN for these two.
    """
    rank, count, log_determinant, least = field.inverse.rank, len(field.rows), np.nan, np.nan
    if count <= _MOST_FOR_SPECTRUM:
        parts = np.hsplit(np.eye(count), math.ceil(count / _COLUMNS_AT_ONCE))
        values = np.linalg.eigvalsh(np.hstack(list(map(field.covariance, parts))))[-rank:]
        if values[0] > 0:
            log_determinant, least = float(np.log(values).sum()), float(values[0])
    return Precision(rank, float(np.nansum(field.sd**2)), log_determinant, field.weakest[0], least)
