"""Tests of quadratic forms under ground noise, by the second-order correction of Rao and Scott.

What `vᵀPv` gains under a true hypothesis is `Σ λ χ²(1)`, with one λ for each degree of freedom.
With independent epochs every λ is the variance factor, and ground noise adds a share to each. The
sum is then close to the multiple of a χ² that has its mean and variance (Satterthwaite).
"""

from typing import NamedTuple

import numpy as np

from stream_adjust.adjustment.solution import Solution
from stream_adjust.linalg.jit import as_input, compiled
from stream_adjust.linalg.matrix import Unrolled, block_size, unroll
from stream_adjust.noise.chain import ChainPropagation
from stream_adjust.noise.propagation import Propagation, inner

_MOST_EXACT = 64  # degrees of freedom; with more, a sample of forms gives their mean and variance
_DRAWS = 32
_SPARE = 4
_ROUNDING = 1e-11


class Shares(NamedTuple):
    """The sum of what ground noise adds to each λ, and the sum of the squares."""

    total: float
    squares: float

    def moments(self, dof: int, measuring: float) -> tuple[float, float]:
        """The mean and variance of the form, given the factor of the observations' own errors."""
        mean = measuring * dof + self.total
        return mean, 2 * (measuring * (mean + self.total) + self.squares)

    def standardised(self, form: float, dof: int, measuring: float) -> tuple[float, int]:
        """The multiple of a form that follows χ², and its effective degrees of freedom."""
        mean, variance = self.moments(dof, measuring)
        if dof <= 0 or mean <= 0:
            return np.nan, dof
        effective = min(max(round(2 * mean**2 / variance), 1), dof)
        return form * effective / mean, effective


def shares_between(
    ground: Propagation,
    full: Solution,
    wider: Solution,
    null: Solution,
    further: np.ndarray | None = None,
) -> Shares:
    """Those of the gain from `wider` to `null`. Both restrict `full`, whose noise `ground` is.

    `further` adds the squares of `furtherᵀ BᵀPl` to the form, each with a cofactor of 1.
    """
    dof = null.dof - wider.dof + (0 if further is None else further.shape[2])
    draw, weight = np.random.default_rng(0), full.system.weight
    if dof <= 0:
        return Shares(0.0, 0.0)

    def released(sides: np.ndarray) -> np.ndarray:
        change = _responses(full, wider, sides) - _responses(full, null, sides)
        return change if further is None else change + further @ inner(further, sides)

    if dof > _MOST_EXACT:
        sides = ground.draw_right_hand_sides(draw, _DRAWS)
        forms = inner(sides, released(sides))
        across = forms[~np.eye(_DRAWS, dtype=bool)]
        return Shares(float(forms.diagonal().mean()), float(np.mean(across**2)))
    # The difference of the two cofactor matrices has the rank dof, so a few columns span it.
    length = np.sqrt(np.abs(np.einsum("naa->na", weight.diagonal)))
    unit = np.divide(1.0, length, out=np.zeros_like(length), where=length > 0)
    motion = unit[:, :, None] * draw.standard_normal((*unit.shape, dof + _SPARE))
    sides = weight.multiply(motion)
    span = released(sides)
    sizes, axes = np.linalg.eigh(inner(sides, span))
    real = sizes > _ROUNDING * np.vdot(motion, sides) / len(sizes)
    real[:-dof] = False
    if not real.any():
        return Shares(0.0, 0.0)
    added = ground.of_right_hand_side(span @ (axes[:, real] / np.sqrt(sizes[real])))
    return Shares(float(np.trace(added)), float(np.sum(added**2)))


def _responses(full: Solution, own: Solution, sides: np.ndarray) -> np.ndarray:
    """`Q · sides` of a solution, in the terms of `full`."""
    if own.terms == full.terms:
        return own.system.apply_cofactor(sides)
    embedding = full.terms.embedding(own.terms)
    return embedding @ own.system.apply_cofactor(embedding.T @ sides)


def shares_of_motion(ground: Propagation, solution: Solution) -> Shares:
    """Those of the gain if nothing may move, but for named benchmarks' steps. It costs no solve.

    Heights are eliminated section by section, which is exact if all epochs have the same sections.
    """
    if isinstance(ground, ChainPropagation):
        return Shares(*ground.traces_of_motion())
    blocks, weight, terms = ground.local, solution.system.weight, solution.terms
    if named := [column for column, step in enumerate(terms.steps, 1) if step.points]:
        kept = np.zeros(solution.values.shape, bool)
        kept[:, named] = solution.estimability.active[:, named]
        reset, kept[:, 0], blocks = kept.any(axis=1), True, blocks.copy()
        rows = weight.diagonal[reset] * kept[reset, :, None]
        rest = np.eye(len(terms)) - np.linalg.pinv(rows * kept[reset, None, :]) @ rows
        blocks[reset] = rest @ blocks[reset] @ rest.mT
    ends = as_input(weight.first, np.int64), as_input(weight.second, np.int64)
    given = as_input(weight.off, float), as_input(blocks, float), weight.diagonal.copy()
    least = _ROUNDING * weight.diagonal[:, 0, 0]
    return Shares(*_motion_traces(unroll(len(blocks), len(terms), least=2), *ends, *given, least))


def shares_of_epoch(
    diagonal: np.ndarray, ends: tuple[np.ndarray, np.ndarray], off: np.ndarray, variance: np.ndarray
) -> Shares:
    """Those of `uᵀ N u`, for independent u and a matrix with `off` between each pair of `ends`."""
    own, across = diagonal * variance, off**2 * variance[ends[0]] * variance[ends[1]]
    return Shares(float(own.sum()), float(own @ own + 2 * across.sum()))


def shares_of_heights(weight: np.ndarray, variance: np.ndarray, relative: bool) -> Shares:
    """The same for heights with these weights, which if `relative` share an unknown offset."""
    share = weight / weight.sum() * relative
    own, common = weight * (1 - share) * variance, weight * share * variance
    return Shares(float(own.sum()), float(own @ own + common.sum() ** 2 - common @ common))


@compiled
def _motion_traces(
    unrolled: Unrolled,
    first: np.ndarray,
    second: np.ndarray,
    off: np.ndarray,
    blocks: np.ndarray,
    diagonal: np.ndarray,
    least: np.ndarray,
) -> tuple[float, float]:
    """The traces of `N G` and of its square, without the heights. `diagonal` is overwritten."""
    size = block_size(unrolled, blocks.shape[1])
    total = squares = 0.0
    own, product = np.zeros((size, size)), np.zeros((size, size))
    for e in range(len(first)):
        i, j = first[e], second[e]
        inverse = 1 / off[e, 0, 0] if off[e, 0, 0] != 0 else 0.0
        for a in range(size):
            for b in range(size):
                own[a, b] = off[e, a, b] - off[e, a, 0] * off[e, 0, b] * inverse
                diagonal[i, a, b] += off[e, a, 0] * off[e, b, 0] * inverse
                diagonal[j, a, b] += off[e, 0, a] * off[e, 0, b] * inverse
        for a in range(1, size):
            for b in range(1, size):
                left = right = 0.0
                for c in range(1, size):
                    left += own[a, c] * blocks[j, c, b]
                    right += blocks[i, a, c] * own[c, b]
                squares += 2 * left * right
    for i in range(len(blocks)):
        # What the sections leave of a height's weight is that of absolute heights, or rounding.
        inverse = 1 / diagonal[i, 0, 0] if diagonal[i, 0, 0] > least[i] else 0.0
        for a in range(1, size):
            for b in range(1, size):
                own[a, b] = diagonal[i, a, b] - diagonal[i, a, 0] * diagonal[i, 0, b] * inverse
        for a in range(1, size):
            for b in range(1, size):
                product[a, b] = 0.0
                for c in range(1, size):
                    product[a, b] += own[a, c] * blocks[i, c, b]
        for a in range(1, size):
            total += product[a, a]
            for b in range(1, size):
                squares += product[a, b] * product[b, a]
    return max(total, 0.0), max(squares, 0.0)
