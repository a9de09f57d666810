"""Units for a long search whose variables or equations differ widely in size.

A variable's unit is its size at the start. An equation's is how much it changes when all the
variables move by theirs, which a few nudges of random sign measure. The last move only the tiny
ones. Any that its equation does not feel stands for zero, as round-off in an earlier answer does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._linalg.spread import NOISY_NORMS, even_floor, is_uneven, is_wide, log_moments
from jaxbb._tolerances import LEAST_SCALE, loose_tolerance
from jaxbb._tree import Tree

_NUDGES = 8  # the terms of an equation may cancel under one, but hardly under all
_TRIALS = _NUDGES + 3  # likewise, with those of the tiny variables alone


class Units(NamedTuple):
    """The search sees ``x / variables`` and ``F * equations``. Both are real trees."""

    variables: Tree
    equations: Tree
    used: Array  # if not, they are all 1


def raw_units(x: Tree) -> Units:
    ones = tree.real_ones(x)
    return Units(ones, ones, jnp.array(False))


def variable_units(x0: Tree) -> Tree:
    """``|x0|`` if that is uneven. Otherwise, and for its zeros, its geometric mean."""
    mean, uneven = log_moments(x0)[0], is_uneven(x0)
    return jax.tree.map(
        lambda a: jnp.where(uneven & (a > 0), a, jnp.exp(mean).astype(a.dtype)),
        tree.magnitudes(x0),
    )


class Survey(NamedTuple):
    """The start and a few nudges of it, which show how much each equation changes."""

    first: Tree  # the residual at the start
    changes: Tree  # the largest so far
    zeros: Tree  # whether each entry of the start may stand for zero
    number: Array  # of the next trial; -1 before the first

    @property
    def active(self) -> Array:
        return (self.number >= 0) & (self.number <= _TRIALS)

    @property
    def done(self) -> Array:
        return self.number >= 0

    def after(self, residual: Tree, begins: Array, x0: Tree, latest: Tree) -> "Survey":
        """It is skipped unless the start, or the ``latest`` residual, is uneven."""
        first = tree.where(self.number == 0, residual, self.first)
        change = tree.magnitudes(tree.subtract(residual, first))
        changes = jax.tree.map(jnp.fmax, self.changes, change)
        faint = loose_tolerance(x0)
        unfelt = jax.tree.map(lambda z, a, b: z & (a < faint * b), self.zeros, change, changes)
        zeros = tree.where(self.number > _NUDGES, unfelt, _tiny(x0))
        zeros = tree.where(self.active, zeros, self.zeros)
        opening = jnp.where(is_uneven(x0) | is_wide(latest), 0, _TRIALS + 1).astype("int32")
        number = jnp.where(begins, opening, self.number + self.active.astype("int32"))
        return Survey(first, tree.where(self.active, changes, self.changes), zeros, number)

    def sizes(self, x0: Tree) -> Tree:
        return jax.tree.map(lambda zero, a: jnp.where(zero, 0, a), self.zeros, tree.magnitudes(x0))

    def point(self, x0: Tree) -> Tree:
        units = variable_units(x0)
        units = tree.where(self.number <= _NUDGES, units, tree.multiply(_tiny(x0), units))
        move = tree.multiply(units, tree.scattered(units, self.number))
        return tree.axpy(jnp.where(self.number > 0, _radius(x0), 0), tree.cast_like(move, x0), x0)

    def units(self, x0: Tree) -> Units:
        slopes = tree.scale(1 / _radius(x0), self.changes)
        # Where no move of about a unit could cancel the residual, the start does not show them.
        far = jax.tree.map(
            lambda f, slope: ~(f <= 1e3 * slope), tree.magnitudes(self.first), slopes
        )
        mean, deviation = log_moments(slopes)
        equations = jax.tree.map(
            lambda a: jnp.where(
                (a > 0) & (deviation > NOISY_NORMS), 1 / a, jnp.exp(-mean).astype(a.dtype)
            ),
            slopes,
        )
        few_far = tree.total(tree.cast_like(far, slopes)) <= tree.count(x0) / 50
        sizes = self.sizes(x0)
        used = few_far & jnp.isfinite(mean) & (is_uneven(sizes) | is_uneven(slopes))
        return tree.where(used, Units(variable_units(sizes), equations, used), raw_units(x0))


def init_survey(x: Tree) -> Survey:
    none = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, bool), x)
    return Survey(tree.zeros_like(x), tree.zeros_like(tree.magnitudes(x)), none, jnp.int32(-1))


def _tiny(x: Tree) -> Tree:
    most = loose_tolerance(x) * tree.max_abs(x)
    return jax.tree.map(lambda a: (a > 0) & (a <= most.astype(a.dtype)), tree.magnitudes(x))


def _radius(x: Tree) -> float:
    return tree.epsilon(x) ** 0.33


def root_floors(x: Tree, units: Tree) -> Tree:
    """The least scale of each variable. ``units`` are sizes that they have had, or zero."""
    sizes = tree.magnitudes(x)
    largest, even = tree.largest(sizes), even_floor(sizes)

    def floor(unit: Array) -> Array:
        most = jnp.where(largest > 0, jnp.minimum(largest, 1), 1).astype(unit.dtype)
        least = LEAST_SCALE * jnp.where(unit > 0, jnp.minimum(unit, most), most)
        return jnp.maximum(least, jnp.where(largest > 0, even, 0).astype(unit.dtype))

    return jax.tree.map(floor, units)
