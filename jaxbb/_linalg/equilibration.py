"""Units for the rows and columns of an operator, in which a small residual means an accurate solve.

A norm hides the equations that have small units. The norms of rows and columns come from a few
products, and are made alike in turn, as in Sinkhorn's iteration.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._linalg.arrays import reciprocal
from jaxbb._linalg.krylov import Operator
from jaxbb._runtime import sharding
from jaxbb._runtime.drive import drive
from jaxbb._runtime.loop import DriveOptions, Loop
from jaxbb._tree import Tree

_PROBES = 4  # the terms of a row may cancel under one, but hardly under all
_CHANCE = 256.0  # the ratio within which those estimate a million equal norms
_SWEEPS = 8  # enough for the whole range of float64


class Scaling(NamedTuple):
    """The operator ``rows * A(columns * v)``."""

    rows: Tree
    columns: Tree

    def solve(self, solve: Callable[[Operator, Tree], Tree], operator: Operator, b: Tree) -> Tree:
        """``solve(operator, b)``, carried out in these units."""

        def scaled(v: Tree) -> Tree:
            return tree.times(operator(tree.times(v, self.columns)), self.rows)

        return tree.times(solve(scaled, tree.times(b, self.rows)), self.columns)

    def of_inverse(self, inverse: Operator) -> Operator:
        """A preconditioner, in these units."""
        rows, columns = jax.tree.map(jnp.reciprocal, self)
        return lambda v: tree.times(inverse(tree.times(v, rows)), columns)


def equilibrate(operator: Operator, adjoint: Operator, x: Tree) -> Scaling:
    """Ones, unless the operator shows units. Those of its columns then start from ``|x|``.

    On a sparse operator the iteration alone would take long to find them. So there are at most
    three sweeps: from ones, from ``|x|``, and from that with its entries near zero raised.
    """
    sizes, ones = tree.magnitudes(x), tree.real_ones(x)

    def sweep(number: Array, carry: tuple) -> tuple[tuple, Array]:
        columns = carry[1]
        rows = _inverses(_norms(operator, columns, x))
        natural = _inverses(_norms(adjoint, rows, x))
        # As in Newton's method, to a tenth of the size at which it would count in an equation.
        raised = jax.tree.map(lambda a, b: jnp.maximum(a, b / 10), columns, natural)
        first = number == 0
        goes_on = jnp.where(first, _is_uneven(natural), number == 1)
        following = tree.where(first, _without_zeros(sizes), raised)
        scaling = Scaling(tree.where(first & ~_is_uneven(rows), ones, rows), columns)
        return (scaling, following), goes_on

    return _sweeps(sweep, (Scaling(ones, ones), ones))[0]


def equilibrate_symmetric(operator: Operator, like: Tree) -> Scaling:
    """The same on both sides (Ruiz 2001). Each sweep halves the orders between the norms."""

    def sweep(number: Array, factors: Tree) -> tuple[Tree, Array]:
        norms = tree.multiply(factors, _norms(operator, factors, like))
        lacking = tree.scale(tree.largest(norms), _inverses(norms))
        goes_on = tree.largest(lacking) > jnp.where(number == 0, _CHANCE, _CHANCE**0.5)
        raised = tree.multiply(jax.tree.map(jnp.sqrt, lacking), factors)
        factors = tree.where(goes_on, raised, factors)
        # Round-off may have passed for a row in an earlier sweep.
        factors = jax.tree.map(lambda norm, a: jnp.where(norm > 0, a, 1), norms, factors)
        return factors, goes_on & (number < _SWEEPS)

    factors = _sweeps(sweep, tree.real_ones(like))
    return Scaling(factors, factors)


def _sweeps(sweep: Callable[[Array, Any], tuple[Any, Array]], start: Any) -> Any:
    """On the driver, so that the problems of a batch do not wait for each other."""
    loop = Loop(
        lambda: (jnp.int32(0), start, jnp.array(True)),
        lambda state: ((state[0] + 1, *sweep(*state[:2])), None),
        lambda state: ~state[2],
        lambda state: state[1],
    )
    return drive(loop, DriveOptions())[0]


def _norms(operator: Operator, factors: Tree, like: Tree) -> Tree:
    """Those of the rows, roughly, with the columns multiplied by ``factors``.

    The last probe cancels the others. A row whose products do not cancel is round-off, and zero.
    """

    def add(number: Array, carry: tuple) -> tuple:
        norms, probes, products = carry
        fresh = tree.cast_like(tree.multiply(factors, tree.scattered(factors, number)), probes)
        probe = tree.cast_like(tree.where(number < _PROBES, fresh, tree.scale(-1, probes)), like)
        product = operator(probe)
        norms = jax.tree.map(jnp.hypot, norms, tree.magnitudes(product))
        return norms, *tree.add((probes, products), (probe, product))

    zeros = tree.scale(0, like)
    start = sharding.vary((tree.magnitudes(zeros), zeros, zeros), sharding.varying_axes(like))
    norms, _, left = lax.fori_loop(0, _PROBES + 1, add, start)
    return jax.tree.map(lambda a, b: jnp.where(abs(b) < a / 100, a, 0), norms, left)


def _without_zeros(sizes: Tree) -> Tree:
    """A zero counts as the largest size, or as 1 if all are zero."""
    largest = tree.largest(sizes)
    filler = jnp.where(largest > 0, largest, 1)
    return jax.tree.map(lambda a: jnp.where(a > 0, a, filler.astype(a.dtype)), sizes)


def _inverses(sizes: Tree) -> Tree:
    return jax.tree.map(reciprocal, _without_zeros(sizes))


def _is_uneven(factors: Tree) -> Array:
    return tree.largest(factors) * tree.largest(_inverses(factors)) > _CHANCE
