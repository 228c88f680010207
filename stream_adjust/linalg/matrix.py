"""The symmetric block-sparse matrix."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stream_adjust.linalg.blas import at
from stream_adjust.linalg.jit import compiled, inlined

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

Unrolled = tuple[int, ...]
"""A block size carried in a type: a tuple of length k, or an empty one for any size."""

_LARGEST_UNROLLED_BLOCK = 3
_FEWEST_UNROLLED_NODES = 200


def unroll(n: int, k: int, least: int = 1) -> Unrolled:
    """Return the argument that has a kernel compiled for blocks of exactly this size.

    Short loops run several times faster when the compiler knows their length. Each size takes
    seconds to compile, so small matrices, large blocks and those under `least` share one
    general version.
    """
    return (0,) * k if least <= k <= _LARGEST_UNROLLED_BLOCK and n >= _FEWEST_UNROLLED_NODES else ()


@inlined
def block_size(unrolled: Unrolled, k: int) -> int:
    """Return `k`, as a compile-time constant if `unrolled` carries it."""
    return len(unrolled) if len(unrolled) else k


@dataclass(frozen=True)
class BlockMatrix:
    """A symmetric matrix of n x n blocks, each k x k.

    Attributes
    ----------
    first, second : (m,) int64
        The nodes of each edge. No pair occurs twice in either order, and ``first != second``.
    diagonal : (n, k, k) float64
        The symmetric block of each node.
    off : (m, k, k) float64
        ``off[e]`` is the block in row ``first[e]`` and column ``second[e]``.
    """

    first: Indices
    second: Indices
    diagonal: Floats
    off: Floats

    def multiply(self, x: Floats) -> Floats:
        """Return the product with `x` of shape (n, k) or (n, k, r), in the same shape."""
        n, k, _ = self.diagonal.shape
        if (self.off.shape, self.second.shape) != ((len(self.first), k, k), self.first.shape):
            raise ValueError("off, first and second do not have the shapes of the same edges")
        if x.shape[:2] != (n, k) or x.ndim > 3:
            check_shape("the right-hand side", x, (n, k, *x.shape[2:3]))
        columns = np.ascontiguousarray(x if x.ndim == 3 else x[:, :, None], np.float64)
        product = np.empty(columns.shape)
        first, second = (np.ascontiguousarray(ends, np.int64) for ends in (self.first, self.second))
        diagonal, off = (np.ascontiguousarray(own, np.float64) for own in (self.diagonal, self.off))
        if not _multiply(unroll(n, k), first, second, diagonal, off, columns, product):
            raise ValueError(f"an edge names a node outside 0..{n - 1}")
        return product.reshape(x.shape)


def check_shape(name: str, array: NDArray[np.generic], shape: tuple[int, ...]) -> None:
    """Raise ValueError unless `array` has this shape. Kernels rely on it."""
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, expected {shape}")


@compiled
def _multiply(
    unrolled: Unrolled,
    first: Indices,
    second: Indices,
    diagonal: Floats,
    off: Floats,
    x: Floats,
    product: Floats,
) -> bool:
    n, k, r = x.shape
    k = block_size(unrolled, k)
    for i in range(n):
        block, source, target = at(diagonal, i * k * k), at(x, i * k * r), at(product, i * k * r)
        for column in range(r):
            for a in range(k):
                total = 0.0
                for b in range(k):
                    total += block[a * k + b] * source[b * r + column]
                target[a * r + column] = total
    for e in range(len(first)):
        i, j, block = first[e], second[e], at(off, e * k * k)
        if min(i, j) < 0 or max(i, j) >= n:
            return False
        for column in range(r):
            x_i, x_j = at(x, i * k * r + column), at(x, j * k * r + column)
            for a in range(k):
                to_i = to_j = 0.0
                for b in range(k):
                    to_i += block[a * k + b] * x_j[b * r]
                    to_j += block[b * k + a] * x_i[b * r]
                at(product, i * k * r + column)[a * r] += to_i
                at(product, j * k * r + column)[a * r] += to_j
    return True
