"""The secant acceleration of Birgin and Martínez (2022).

With the last steps as the rows of ``S``, and the changes of ``F`` as those of ``Y``, the point
``x - S'v`` has the residual ``F - Y'v`` if ``F`` is linear. The least-squares ``v`` is tried.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbb import _stacks as stacks
from jaxbb import _tree as tree
from jaxbb._linalg.gram import diagonal, pick
from jaxbb._tree import Tree

_MEMORY = 5  # each pair costs two vectors, and a pass over both in every iteration


class Differences(NamedTuple):
    """Each pair is divided by the residual's norm before it, so that no product overflows."""

    steps: Tree  # S and Y, in a ring
    changes: Tree
    newest: Array  # its place in the ring
    gram: Array  # Y Y', which is zero for forgotten rows
    overlaps: Array  # Y F


class Move(NamedTuple):
    """A trial. Its inner products are in units of ``unit`` squared."""

    s: Tree
    y: Tree
    residual: Tree
    unit: Array
    yy: Array
    y_new: Array  # y'F at the trial


def init_differences(x: Tree) -> Differences:
    dtype, rows = tree.scalar_dtype(x), stacks.zeros(_MEMORY, x)
    gram, overlaps = jnp.zeros((_MEMORY, _MEMORY), dtype), jnp.zeros(_MEMORY, dtype)
    return Differences(rows, rows, jnp.int32(0), gram, overlaps)


def record(old: Differences, move: Move, accept: Array, extends: Array) -> Differences:
    """Add an accepted move as a new pair, or to the newest pair if it ``extends`` that."""
    place = jnp.where(accept & ~extends, (old.newest + 1) % _MEMORY, old.newest)

    def write(stack: Tree, vector: Tree) -> Tree:
        there, new = stacks.row(stack, place), tree.scale(1 / move.unit, vector)
        new = tree.where(extends, tree.add(there, new), new)
        return stacks.with_row(stack, place, tree.where(accept, new, there))

    # Y y is a difference of products that are needed anyway, which saves a pass over Y.
    overlaps = stacks.products(old.changes, move.residual)
    crossed = (overlaps - old.overlaps) / move.unit
    here = np.arange(_MEMORY, dtype="int32") == place
    column = jnp.where(extends, pick(here[None, :], old.gram, axis=1), 0) + crossed
    square = jnp.where(extends, pick(here, column + crossed), 0) + move.yy
    column = jnp.where(here, square, jnp.where(diagonal(old.gram) > 0, column, 0))
    gram = jnp.where(here[:, None], column[None, :], old.gram)
    gram = jnp.where(here[None, :], column[:, None], gram)
    overlap = jnp.where(extends, pick(here, overlaps), 0) + move.y_new * move.unit
    small = gram, jnp.where(here, overlap, overlaps)
    small = tree.where(accept, small, (old.gram, old.overlaps))
    return Differences(write(old.steps, move.s), write(old.changes, move.y), place, *small)


def forget(differences: Differences, everything: Array, older: Array) -> Differences:
    """Drop ``everything``, or the pairs ``older`` than the newest, where those flags are set."""
    newest = np.arange(_MEMORY, dtype="int32") == differences.newest
    kept = ~everything & (newest | ~older)
    return differences._replace(gram=jnp.where(kept[:, None] & kept[None, :], differences.gram, 0))
