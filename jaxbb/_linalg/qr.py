"""Small linear least squares, by modified Gram-Schmidt with column pivoting.

Run on the right-hand side too, it is as stable as Householder's QR. It is written in plain array
operations because LAPACK would keep a fit from compiling to one kernel, and has no rank test.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbb._linalg.arrays import dot, row, total, while_loop


class Factors(NamedTuple):
    """Of ``A = Q R``. Rows of ``R`` come in pivot order, and are zero beyond the rank."""

    r: Array
    projection: Array  # Q'b
    pivots: Array  # the diagonal of R, had its columns been permuted
    inverse: Array  # rows w such that the A w are the columns of Q

    def solution(self) -> Array:
        """An ``x`` that minimizes ``|A x + b|``."""
        return -dot(self.inverse.T, self.projection)


def factor(columns: Array, b: Array, negligible: float) -> Factors:
    """From the columns of ``A``, as rows of length 1 or 0. ``negligible`` pivots end the rank."""
    n = len(columns)
    index = jnp.arange(n, dtype="int32")

    def eliminate(carry: tuple) -> tuple:
        k, columns, left, b, basis, old = carry
        squares = jnp.where(left, total(columns * columns), 0)
        largest = jnp.max(squares)
        chosen = jnp.min(jnp.where(squares == largest, index, n - 1))
        pivot = jnp.where(largest > negligible**2, jnp.sqrt(largest), 0)
        shrink = jnp.where(pivot > 0, 1 / jnp.where(pivot > 0, pivot, 1), 0)
        q, w = (shrink * row(rows, chosen) for rows in (columns, basis))
        r, projection = jnp.where(left, dot(columns, q), 0), dot(b, q)
        new = Factors(r[None], projection, pivot, w[None])
        return (
            k + 1,
            columns - r[:, None] * q[None],
            left & (index != chosen),
            b - projection * q,
            basis - r[:, None] * w[None],
            Factors._make(_set_row(rows, k, one) for rows, one in zip(old, new, strict=True)),
        )

    identity = (index[:, None] == index[None]).astype(b.dtype)
    square, vector = jnp.zeros_like(identity), jnp.zeros(n, b.dtype)
    start = jnp.int32(0), columns, index < n, b, identity, Factors(square, vector, vector, square)
    return while_loop(lambda carry: carry[0] < n, eliminate, start)[-1]


def _set_row(rows: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)
