"""The inverse of a small matrix. A call to LAPACK would split a solve's one kernel."""

import jax.numpy as jnp
from jax import Array, lax

from jaxbb._linalg.arrays import repeat, row
from jaxbb._runtime import sharding


def invert(matrix: Array) -> Array:
    """Gauss-Jordan with partial pivoting."""
    if len(matrix) == 1:
        return 1 / matrix
    places = jnp.arange(len(matrix), dtype="int32")

    def eliminate(k: Array, both: Array) -> Array:
        column = lax.dynamic_index_in_dim(both, k, 1, keepdims=False)
        sizes = jnp.where(places >= k, jnp.abs(column), -1)
        best = jnp.where(sizes == sizes.max(), places, places[-1]).min()
        pivot_row = row(both, best) / row(column, best)
        swapped = places == best
        column = jnp.where(swapped, row(column, k), column)
        both = jnp.where(swapped[:, None], row(both, k)[None], both)
        both = both - column[:, None] * pivot_row[None]
        return jnp.where((places == k)[:, None], pivot_row[None], both)

    start = jnp.concatenate([matrix, identity_like(matrix)], axis=1)
    return repeat(len(matrix), eliminate, start)[:, len(matrix) :]


def identity_like(like: Array) -> Array:
    return sharding.vary(jnp.eye(len(like), dtype=like.dtype), sharding.varying_axes(like))
