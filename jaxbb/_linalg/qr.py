"""Small linear least squares, by modified Gram-Schmidt with column pivoting.

Run on the right-hand side too, it is as stable as Householder's QR. It is written in plain array
operations because LAPACK would keep a fit from compiling to one kernel, and has no rank test.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbb._linalg.arrays import dot, reciprocal, row, total, unrolls
from jaxbb._runtime import sharding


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

    def eliminate(carry: tuple, _: None) -> tuple[tuple, Factors]:
        columns, left, b, basis = carry
        squares = jnp.where(left, total(columns * columns), 0)
        largest = jnp.max(squares)
        chosen = jnp.min(jnp.where(squares == largest, index, n - 1))
        pivot = jnp.where(largest > negligible**2, jnp.sqrt(largest), 0)
        q, w = (reciprocal(pivot) * row(rows, chosen) for rows in (columns, basis))
        r, projection = jnp.where(left, dot(columns, q), 0), dot(b, q)
        rest = (
            columns - r[:, None] * q[None],
            left & (index != chosen),
            b - projection * q,
            basis - r[:, None] * w[None],
        )
        return rest, Factors(r, projection, pivot, w)

    start = columns, index < n, b, (index[:, None] == index[None]).astype(b.dtype)
    return lax.scan(eliminate, sharding.vary_alike(start), length=n, unroll=unrolls(n))[1]
