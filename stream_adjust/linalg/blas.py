"""Pointers and SciPy's BLAS for use inside kernels.

A matrix here is row-major, and is given as a pointer to its first element and its stride, the
distance between rows. Unlike array views, pointers cost nothing to make, which decides the speed
on blocks of 3 x 3. Symmetric and triangular matrices are held in their lower triangle.
"""

import ctypes
from typing import Any

import numpy as np

from stream_adjust.linalg.jit import inlined, native
from stream_adjust.linalg.routines import address

Pointer = Any

# Fortran sees each matrix transposed, so "lower" is its "U" and the two sides swap.
PLAIN, TRANSPOSED = ord("N"), ord("T")
LEFT, RIGHT = ord("R"), ord("L")
_LOWER, _NON_UNIT = ord("U"), ord("N")
_MOST_UNPACKED = 8  # columns; only for more does it pay to pack a matrix, as dgemm and dtrsm do


@native
def at(base: Pointer, offset: int) -> Pointer:
    """Point `offset` elements past a pointer, or past the start of a contiguous array.

    The pointer does not keep the array alive: use it on a kernel's arguments only. Neither the
    offset nor an index of the pointer may be negative.
    """
    return (base if base.ndim == 1 else base.reshape(-1))[offset:]


@native
def local(unrolled: tuple[int, ...], work: Pointer, offset: int) -> Pointer:
    """Room for one block: in registers if its size is `unrolled`, else in `work` from `offset`."""
    return np.empty(len(unrolled) ** 2) if unrolled else at(work, offset)


@native
def call(name: str, arguments: tuple[Any, ...]) -> None:
    """Call a BLAS routine, passing numbers by reference.

    Integers and letters are stored in 64 bits. Numba's platforms are little-endian, so the
    routine finds the same value there whatever width it reads.
    """
    arrays = [np.asarray(argument) for argument in arguments]
    ctypes.CFUNCTYPE(None)(address(name))(*(ctypes.c_void_p(a.ctypes.data) for a in arrays))


@native
def eliminate(
    x: Pointer,
    own: float,
    r: int,
    count: int,
    weights: Pointer,
    step: int,
    rows: Pointer,
    scale: float,
) -> None:
    """Set the `r` numbers x to ``(own x - Σ weights[b step] rows[b]) scale``, for b < `count`.

    The rows are as long as x and have no gaps.
    """
    total = x[:r] * own
    for b in range(count):
        total = total - weights[b * step] * rows[b * r : (b + 1) * r]
    x[:r] = total * scale


# fmt: off


@inlined
def gemm(
    form_a: int, form_b: int, m: int, n: int, inner: int, alpha: float,
    a: Pointer, stride_a: int, b: Pointer, stride_b: int, beta: float, c: Pointer, stride_c: int,
) -> None:
    """Set the m x n matrix C to ``alpha A B + beta C``, each factor PLAIN or TRANSPOSED."""
    call("dgemm", (form_b, form_a, n, m, inner, alpha, b, stride_b, a, stride_a, beta, c, stride_c))


@inlined
def subtract_product(
    form: int, m: int, n: int, inner: int, a: Pointer, b: Pointer, c: Pointer
) -> None:
    """Subtract ``A B`` from the m x n matrix C, with A PLAIN or TRANSPOSED. No matrix has gaps."""
    rows, width = (m, inner) if form == PLAIN else (inner, m)
    if n == 1:
        call("dgemv", (PLAIN + TRANSPOSED - form, width, rows, -1.0, a, width, b, 1, 1.0, c, 1))
    elif n <= _MOST_UNPACKED:
        down, across = (width, 1) if form == PLAIN else (1, width)
        for i in range(m):
            eliminate(at(c, i * n), 1.0, n, inner, at(a, i * down), across, b, 1.0)
    else:
        gemm(form, PLAIN, m, n, inner, -1.0, a, width, b, n, 1.0, c, n)


@inlined
def substitute(form: int, m: int, n: int, a: Pointer, b: Pointer) -> None:
    """Multiply the m x n matrix B from the left by the inverse of A. No matrix has gaps."""
    if n == 1:
        call("dtrsv", (_LOWER, PLAIN + TRANSPOSED - form, _NON_UNIT, m, a, m, b, 1))
    elif n <= _MOST_UNPACKED:
        for done in range(m):
            i = done if form == PLAIN else m - 1 - done
            row, scale = at(b, i * n), 1.0 / a[i * m + i]
            if form == PLAIN:
                eliminate(row, 1.0, n, done, at(a, i * m), 1, b, scale)
            else:
                eliminate(row, 1.0, n, done, at(a, (i + 1) * m + i), m, at(row, n), scale)
    else:
        trsm(LEFT, form, m, n, a, m, b, n)


@inlined
def symm(m: int, n: int, alpha: float, a: Pointer, b: Pointer, c: Pointer) -> None:
    """Set the m x n matrix C to ``alpha A B`` for symmetric A. No matrix has gaps."""
    call("dsymm", (LEFT, _LOWER, n, m, alpha, a, m, b, n, 0.0, c, n))


@inlined
def syrk(m: int, inner: int, alpha: float, a: Pointer, c: Pointer) -> None:
    """Add ``alpha A Aᵀ`` to the symmetric m x m matrix C. No matrix has gaps."""
    call("dsyrk", (_LOWER, TRANSPOSED, m, inner, alpha, a, inner, 1.0, c, m))


@inlined
def trsm(
    side: int, form: int, m: int, n: int, a: Pointer, stride_a: int, b: Pointer, stride_b: int
) -> None:
    """Multiply the m x n matrix B from `side` by the inverse of the triangular A."""
    call("dtrsm", (side, _LOWER, form, _NON_UNIT, n, m, 1.0, a, stride_a, b, stride_b))
