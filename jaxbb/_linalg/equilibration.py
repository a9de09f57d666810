"""Units for the rows and columns of an operator, in which a small residual means an accurate solve.

A norm hides the equations that have small units. The norms of rows and columns come from a few
products, and are made alike in turn, as in Sinkhorn's iteration.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._linalg.arrays import reciprocal
from jaxbb._linalg.krylov import Operator
from jaxbb._linalg.spread import NOISY_NORMS, log_moments
from jaxbb._runtime import sharding
from jaxbb._runtime.drive import iterate
from jaxbb._tree import Tree

_PROBES = 4  # the terms of a row may cancel under one, but hardly under all
_CHANCE = 256.0  # the ratio within which those estimate a million equal norms
_SWEEPS = 9  # enough for the whole range of float64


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
    """Ones, unless the operator shows units: factors that are merely noisy would do harm."""

    def evened(operator: Operator, others: Tree, own: Tree) -> tuple[Tree, Array]:
        factors = _inverses(row_norms(operator, others, x))
        uneven = _is_uneven(tree.divide(factors, own))
        return tree.where(uneven, factors, own), uneven

    def sweep(number: Array, old: Scaling) -> tuple[Scaling, Array]:
        rows, _ = evened(operator, old.columns, old.rows)
        columns, changed = evened(adjoint, rows, old.columns)
        # Along a chain of variables the sweeps alone would take long to find the units.
        columns = tree.where(changed & (number == 0), _without_zeros(tree.magnitudes(x)), columns)
        return Scaling(rows, columns), changed

    return iterate(sweep, Scaling(tree.real_ones(x), tree.real_ones(x)), _SWEEPS)


def equilibrate_symmetric(operator: Operator, like: Tree) -> Scaling:
    """The same on both sides (Ruiz 2001). Each sweep halves the orders between the norms."""

    def sweep(_: Array, factors: Tree) -> tuple[Tree, Array]:
        norms = tree.multiply(factors, row_norms(operator, factors, like))
        lacking = tree.scale(tree.largest(norms), _inverses(norms))
        # Milder units cost no accuracy, but many products.
        goes_on = _is_uneven(lacking) | (log_moments(lacking)[1] > NOISY_NORMS)
        raised = tree.multiply(jax.tree.map(jnp.sqrt, lacking), factors)
        factors = tree.where(goes_on, raised, factors)
        # Round-off may have passed for a row in an earlier sweep.
        factors = jax.tree.map(lambda norm, a: jnp.where(norm > 0, a, 1), norms, factors)
        return factors, goes_on

    factors = iterate(sweep, tree.real_ones(like), _SWEEPS)
    return Scaling(factors, factors)


def row_norms(operator: Operator, factors: Tree, like: Tree) -> Tree:
    """With the columns multiplied by ``factors``: exact for a diagonal, and otherwise rough.

    The last probe cancels the others. A row whose products do not cancel is round-off, and zero.
    """

    def add(number: Array, carry: tuple) -> tuple:
        norms, sums = carry
        probe = tree.where(
            number < _PROBES, tree.scattered(factors, number), tree.scale(-1, sums[0])
        )
        both = probe, operator(tree.cast_like(tree.multiply(factors, probe), like))
        return jax.tree.map(jnp.hypot, norms, tree.magnitudes(both)), tree.add(sums, both)

    zeros = tree.scale(0, (tree.real_ones(factors), like))
    start = sharding.vary((tree.magnitudes(zeros), zeros), sharding.varying_axes(like))
    (lengths, norms), (_, left) = lax.fori_loop(0, _PROBES + 1, add, start)
    kept = jax.tree.map(lambda a, b: jnp.where(abs(b) < a / 100, a, 0), norms, left)
    return tree.divide(kept, lengths)


def _without_zeros(sizes: Tree) -> Tree:
    """A zero counts as the largest size, or as 1 if all are zero."""
    largest = tree.largest(sizes)
    filler = jnp.where(largest > 0, largest, 1)
    return jax.tree.map(lambda a: jnp.where(a > 0, a, filler.astype(a.dtype)), sizes)


def _inverses(sizes: Tree) -> Tree:
    return jax.tree.map(reciprocal, _without_zeros(sizes))


def _is_uneven(factors: Tree) -> Array:
    return tree.largest(factors) * tree.largest(_inverses(factors)) > _CHANCE
