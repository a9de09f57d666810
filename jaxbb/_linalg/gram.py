"""The normal equations of a few vectors that are kept in a ring."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._linalg.arrays import unrolls


def resolution(like: Array) -> float:
    """The least fraction of a squared norm that the normal equations can tell from zero."""
    return tree.epsilon(like) ** 0.65


def solve_gram(gram: Array, overlaps: Array, newest: Array) -> Array:
    """By elimination from the newest vector on. One that adds no direction is left out."""
    count, least = len(gram), resolution(gram) * diagonal(gram)

    def eliminate(age: Array, both: Array) -> Array:
        here = np.arange(count, dtype="int32") == lax.rem(newest + count - age, jnp.int32(count))
        column = pick(here[None, :], both[:, :count], axis=1)
        pivot = pick(here, column)
        row = pick(here[:, None], both) * jnp.where(pivot > pick(here, least), 1 / pivot, 0)
        return jnp.where(here[:, None], row[None, :], both - column[:, None] * row[None, :])

    rows = jnp.concatenate([gram, overlaps[:, None]], axis=1)
    return lax.fori_loop(0, count, eliminate, rows, unroll=unrolls(count))[:, count]


def pick(chosen: Array, values: Array, axis: int = 0) -> Array:
    # A masked sum and not an index, so that it is one kernel with the arithmetic around it.
    return jnp.where(chosen, values, 0).sum(axis)


def diagonal(gram: Array) -> Array:
    return pick(jnp.asarray(np.eye(len(gram), dtype=bool)), gram)
