"""The dense work on blocks and fronts: plain loops for a thin front, BLAS for any other.

`w` and `h` are the front's width and height in unknowns. Its panel of the factor is ``[L₁; L₂]``,
with the triangle L₁ on top. A thin front is one block wide, so there ``w == k``.

A removed unknown has an infinite diagonal in L₁, a zero column, and zero for its `reciprocal`
pivot. Every substitution then gives exactly zero for it, with no special case.
"""

import math

from stream_adjust.linalg.blas import (
    LEFT,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    Pointer,
    at,
    eliminate,
    gemm,
    local,
    symm,
    syrk,
    trsm,
)
from stream_adjust.linalg.jit import inlined, subroutine
from stream_adjust.linalg.matrix import Unrolled, block_size

# Columns that the blocked factorisation handles by plain loops between two BLAS calls.
_STRIP = 24
# Multiplications in a front below which calling BLAS costs more than it saves.
_MOST_THIN_WORK = 2000
# A product of blocks takes plain loops up to the first size, and rows of vectors up to the second.
_MOST_SCALAR, _MOST_WITHOUT_BLAS = 3, (0,) * 16
_SIX, _NINE = (0,) * 6, (0,) * 9  # unrolled too, as three times the usual sizes


@inlined
def is_thin(k: int, w: int, h: int) -> bool:
    """Tell whether plain loops are the faster way through a front."""
    return (w == k) & (k * (k + h) * (k + h) <= _MOST_THIN_WORK)


@inlined
def _cholesky(unrolled: Unrolled, size: int, a: Pointer, stride: int, reciprocal: Pointer) -> None:
    """Factor a triangle in place. On entry `reciprocal` holds the bound each pivot must exceed."""
    size = block_size(unrolled, size)
    for j in range(size):
        row = at(a, j * stride)
        pivot = row[j]
        for c in range(j):
            pivot -= row[c] * row[c]
        row[j] = math.sqrt(pivot) if pivot > reciprocal[j] else math.inf
        reciprocal[j] = scale = 1.0 / row[j]
        for i in range(j + 1, size):
            total = a[i * stride + j]
            for c in range(j):
                total -= a[i * stride + c] * row[c]
            a[i * stride + j] = total * scale


@inlined
def _substitute_back(
    unrolled: Unrolled, k: int, panel: Pointer, reciprocal: Pointer, x: Pointer, step: int
) -> None:
    """Replace a vector, whose elements lie `step` apart, with ``L₁⁻ᵀ x`` in a thin front."""
    k = block_size(unrolled, k)
    for done in range(k):
        a = k - 1 - done
        total = x[a * step]
        for b in range(a + 1, k):
            total -= panel[b * k + a] * x[b * step]
        x[a * step] = total * reciprocal[a]


@inlined
def factor_thin(
    unrolled: Unrolled, k: int, height: int, panel: Pointer, update: Pointer, reciprocal: Pointer
) -> None:
    """Factor the panel in place and subtract ``L₂ L₂ᵀ`` from the update."""
    k = block_size(unrolled, k)
    _cholesky(unrolled, k, panel, k, reciprocal)
    for i in range(height):
        left = at(panel, (i + 1) * k * k)
        for a in range(k):
            for b in range(k):
                total = left[a * k + b]
                for c in range(b):
                    total -= left[a * k + c] * panel[b * k + c]
                left[a * k + b] = total * reciprocal[b]
        for j in range(i + 1):
            right, target = at(panel, (j + 1) * k * k), at(update, (i * k * height + j) * k)
            for a in range(k):
                for b in range(k):
                    total = target[a * height * k + b]
                    for c in range(k):
                        total -= left[a * k + c] * right[b * k + c]
                    target[a * height * k + b] = total


@subroutine
def factor_wide(w: int, h: int, panel: Pointer, update: Pointer, reciprocal: Pointer) -> None:
    """Do the work of `factor_thin` with BLAS. LAPACK's Cholesky could not drop a pivot."""
    for j in range(0, w, _STRIP):
        size = min(_STRIP, w - j)
        left, corner, rows = at(panel, j * w), at(panel, j * w + j), w + h - j
        if j > 0:
            gemm(PLAIN, TRANSPOSED, rows, size, j, -1.0, left, w, left, w, 1.0, corner, w)
        _cholesky((), size, corner, w, at(reciprocal, j))
        if rows > size:
            trsm(RIGHT, TRANSPOSED, rows - size, size, corner, w, at(corner, size * w), w)
    if h > 0:
        syrk(h, w, -1.0, at(panel, w * w), update)


@inlined
def invert_thin(
    unrolled: Unrolled,
    k: int,
    height: int,
    panel: Pointer,
    update: Pointer,
    reciprocal: Pointer,
    inverse: Pointer,
) -> None:
    """Fill `inverse` with the front's columns ``[Z₁; Z₂]`` of the inverse (Takahashi).

    With the inverse Z on the rows below the front given in `update`, and ``T = -Z L₂``::

        Z₂ = T L₁⁻¹        Z₁ = L₁⁻ᵀ (I - L₂ᵀ T) L₁⁻¹
    """
    k = block_size(unrolled, k)
    h = height * k
    for a in range(k):
        for b in range(k):
            inverse[a * k + b] = 1.0 if a == b else 0.0
    for i in range(height):
        own, target = at(panel, (i + 1) * k * k), at(inverse, (i + 1) * k * k)
        for a in range(k * k):
            target[a] = 0.0
        for j in range(height):
            right = at(panel, (j + 1) * k * k)
            known = at(update, (max(i, j) * h + min(i, j)) * k)
            down, across = (h, 1) if j <= i else (1, h)
            for a in range(k):
                for b in range(k):
                    total = target[a * k + b]
                    for c in range(k):
                        total -= known[a * down + c * across] * right[c * k + b]
                    target[a * k + b] = total
        for a in range(k):
            for b in range(k):
                total = inverse[a * k + b]
                for c in range(k):
                    total -= own[c * k + a] * target[c * k + b]
                inverse[a * k + b] = total
        for a in range(k):
            _substitute_back(unrolled, k, panel, reciprocal, at(target, a * k), 1)
    for a in range(k):
        _substitute_back(unrolled, k, panel, reciprocal, at(inverse, a * k), 1)
    for a in range(k):
        _substitute_back(unrolled, k, panel, reciprocal, at(inverse, a), k)
    _mirror(unrolled, k, inverse)


@subroutine
def invert_wide(w: int, h: int, panel: Pointer, update: Pointer, inverse: Pointer) -> None:
    """Do the work of `invert_thin` with BLAS."""
    for a in range(w * w):
        inverse[a] = 0.0
    for a in range(w):
        inverse[a * w + a] = 1.0
    if h > 0:
        own, target = at(panel, w * w), at(inverse, w * w)
        symm(h, w, -1.0, update, own, target)
        gemm(TRANSPOSED, PLAIN, w, w, h, -1.0, own, w, target, w, 1.0, inverse, w)
    trsm(RIGHT, PLAIN, w + h, w, panel, w, inverse, w)
    trsm(LEFT, TRANSPOSED, w, w, panel, w, inverse, w)
    _mirror((), w, inverse)


@inlined
def _mirror(unrolled: Unrolled, size: int, square: Pointer) -> None:
    size = block_size(unrolled, size)
    for a in range(size):
        for b in range(a):
            square[b * size + a] = square[a * size + b]


@inlined
def _loops(
    unrolled: Unrolled,
    k: int,
    c: Pointer,
    kept: bool,
    sign: float,
    a: Pointer,
    flip_a: bool,
    b: Pointer,
    flip_b: bool,
) -> None:
    k = block_size(unrolled, k)
    a_down, a_across = (1, k) if flip_a else (k, 1)
    b_down, b_across = (1, k) if flip_b else (k, 1)
    for i in range(k):
        for j in range(k):
            total = a[i * a_down] * b[j * b_across]
            for s in range(1, k):
                total += a[i * a_down + s * a_across] * b[s * b_down + j * b_across]
            c[i * k + j] = c[i * k + j] + sign * total if kept else sign * total


# fmt: off


@inlined
def _by_rows(
    unrolled: Unrolled, k: int,
    c: Pointer, kept: bool, sign: float, a: Pointer, flip_a: bool, b: Pointer, flip_b: bool,
) -> None:
    k, rows = block_size(unrolled, k), local(_MOST_WITHOUT_BLAS, c, 0)
    down, across = (1, k) if flip_b else (k, 1)
    for i in range(k):
        for j in range(k):
            rows[i * k + j] = -sign * b[i * down + j * across]
    for i in range(0 if kept else k * k):
        c[i] = 0.0
    down, across = (1, k) if flip_a else (k, 1)
    for i in range(k):
        eliminate(at(c, i * k), 1.0, k, k, at(a, i * down), across, rows, 1.0)


@subroutine
def _any_size(
    k: int, c: Pointer, kept: bool, sign: float, a: Pointer, flip_a: bool, b: Pointer, flip_b: bool
) -> None:
    if k <= _MOST_SCALAR:
        _loops((), k, c, kept, sign, a, flip_a, b, flip_b)
    elif k == len(_SIX):
        _by_rows(_SIX, k, c, kept, sign, a, flip_a, b, flip_b)
    elif k == len(_NINE):
        _by_rows(_NINE, k, c, kept, sign, a, flip_a, b, flip_b)
    elif k <= len(_MOST_WITHOUT_BLAS):
        _by_rows((), k, c, kept, sign, a, flip_a, b, flip_b)
    else:
        form_a, form_b = TRANSPOSED if flip_a else PLAIN, TRANSPOSED if flip_b else PLAIN
        gemm(form_a, form_b, k, k, k, sign, a, k, b, k, 1.0 if kept else 0.0, c, k)


@inlined
def product(
    unrolled: Unrolled, k: int,
    c: Pointer, kept: bool, sign: float, a: Pointer, flip_a: bool, b: Pointer, flip_b: bool,
) -> None:
    """Set the block C to ``sign A B``, plus C if it is `kept`. A flipped factor is transposed."""
    if len(unrolled):
        _loops(unrolled, k, c, kept, sign, a, flip_a, b, flip_b)
    else:
        _any_size(k, c, kept, sign, a, flip_a, b, flip_b)
