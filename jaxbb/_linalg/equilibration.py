"""Units for the rows and columns of an operator, in which a small residual means an accurate solve.

A norm hides the equations that have small units. The norms of rows and columns come from a few
products, and are made alike in turn, as in Sinkhorn's iteration.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._linalg.arrays import reciprocal, while_loop
from jaxbb._linalg.krylov import Operator
from jaxbb._tree import Tree

_PROBES = 4  # the terms of a row may cancel under one, but hardly under all
_CHANCE = 256.0  # the ratio within which those estimate a million equal norms


class Scaling(NamedTuple):
    """The operator ``rows * A(columns * v)``."""

    rows: Tree
    columns: Tree


def equilibrate(operator: Operator, adjoint: Operator, x: Tree) -> Scaling:
    """Ones, unless the operator shows units. Those of its columns then start from ``|x|``.

    On a sparse operator the iteration alone would take long to find them.
    """
    sizes = tree.magnitudes(x)
    ones = jax.tree.map(lambda size: 1 + 0 * size, sizes)

    def sweep(carry: tuple) -> tuple:
        number, _, _, columns = carry
        rows = _inverses(_norms(operator, columns, x))
        natural = _inverses(_norms(adjoint, rows, x))
        # A variable near zero takes the size at which it would count in an equation.
        raised = jax.tree.map(lambda a, b: jnp.maximum(a, b / 10), columns, natural)
        first = number == 0
        goes_on = jnp.where(first, _is_uneven(natural), number == 1)
        following = tree.where(first, _inverses(_inverses(sizes)), raised)
        scaling = Scaling(tree.where(first & ~_is_uneven(rows), ones, rows), columns)
        return number + 1, goes_on, scaling, following

    start = jnp.int32(0), jnp.array(True), Scaling(ones, ones), ones
    return while_loop(lambda carry: carry[1], sweep, start)[2]


def _norms(operator: Operator, factors: Tree, like: Tree) -> Tree:
    """Those of the rows, roughly, with the columns multiplied by ``factors``."""

    def add(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        number, norms = carry
        probe = tree.cast_like(tree.multiply(factors, tree.scattered(factors, number)), like)
        return number + 1, jax.tree.map(jnp.hypot, norms, tree.magnitudes(operator(probe)))

    start = jnp.int32(0), tree.scale(0, factors)
    return while_loop(lambda carry: carry[0] < _PROBES, add, start)[1]


def _inverses(sizes: Tree) -> Tree:
    """A zero counts as the largest size, or as 1 if all are zero."""
    largest = tree.largest(sizes)
    filler = jnp.where(largest > 0, largest, 1)
    return jax.tree.map(lambda a: reciprocal(jnp.where(a > 0, a, filler.astype(a.dtype))), sizes)


def _is_uneven(factors: Tree) -> Array:
    return tree.largest(factors) * tree.largest(_inverses(factors)) > _CHANCE
