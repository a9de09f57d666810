"""Units for a long search whose variables or equations differ widely in size.

A variable's unit is its size at the start. An equation's is how much it changes when all the
variables move by theirs, which a few nudges of random sign measure. The last moves only the tiny
ones. Any that its equation does not feel stands for zero, as round-off in an earlier answer does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._tolerances import LEAST_SCALE, loose_tolerance
from jaxbb._tree import Tree

_NUDGES = 8  # the terms of an equation may cancel under one, but hardly under all
_WIDE = 1.5  # a deviation of logarithms, clear of the 1.1 of normal random numbers


class Units(NamedTuple):
    """The search sees ``x / variables`` and ``F * equations``. Both are real trees."""

    variables: Tree
    equations: Tree
    used: Array  # if not, they are all 1


def magnitudes(v: Tree) -> Tree:
    return jax.tree.map(jnp.abs, tree.widen(v))


def raw_units(x: Tree) -> Units:
    ones = jax.tree.map(jnp.ones_like, magnitudes(x))
    return Units(ones, ones, jnp.array(False))


def divide(v: Tree, by: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a / b.astype(a.dtype), tree.widen(v), by)


def _log_moments(v: Tree) -> tuple[Array, Array]:
    """The mean and the deviation of the logarithms of the entries that are not zero."""
    sizes = magnitudes(v)
    logs = jax.tree.map(lambda a: jnp.log(jnp.where(a > 0, a, 1)), sizes)
    count = jnp.maximum(tree.total(jax.tree.map(jnp.sign, sizes)), 1)
    mean = tree.total(logs) / count
    return mean, jnp.sqrt(jnp.maximum(tree.dot(logs, logs) / count - mean**2, 0))


def is_uneven(v: Tree) -> Array:
    """Whether the entries differ in size by more than normal random numbers do."""
    mean, deviation = _log_moments(v)
    # Of those, the logarithms deviate by 1.1, and the mean size is 1.5 times the geometric.
    sizes = magnitudes(v)
    count = jnp.maximum(tree.total(jax.tree.map(jnp.sign, sizes)), 1)
    return (deviation > _WIDE) | (tree.total(sizes) > 1.8 * count * jnp.exp(mean))


def is_wide(v: Tree) -> Array:
    """A stricter test, for a residual in mid-search, which is often a little uneven."""
    return _log_moments(v)[1] > _WIDE


def even_floor(sizes: Tree) -> Array:
    """The geometric mean if the sizes are even, so that one near zero is so by chance; else 0."""
    return jnp.where(is_uneven(sizes), 0, jnp.exp(_log_moments(sizes)[0]))


def variable_units(x0: Tree) -> Tree:
    """``|x0|`` if that is uneven. Otherwise, and for its zeros, its geometric mean."""
    mean, uneven = _log_moments(x0)[0], is_uneven(x0)
    return jax.tree.map(
        lambda a: jnp.where(uneven & (a > 0), a, jnp.exp(mean).astype(a.dtype)),
        magnitudes(x0),
    )


class Survey(NamedTuple):
    """The start and a few nudges of it, which show how much each equation changes."""

    first: Tree  # the residual at the start
    changes: Tree  # the largest so far
    zeros: Tree  # whether each entry of the start stands for zero
    number: Array  # of the next trial; -1 before the first

    @property
    def active(self) -> Array:
        return (self.number >= 0) & (self.number <= _NUDGES)

    @property
    def done(self) -> Array:
        return self.number >= 0

    def after(self, residual: Tree, begins: Array, x0: Tree, latest: Tree) -> "Survey":
        """It is skipped unless the start, or the ``latest`` residual, is uneven."""
        first = tree.where(self.number == 0, residual, self.first)
        change = magnitudes(tree.subtract(residual, first))
        changes = jax.tree.map(jnp.fmax, self.changes, change)
        unfelt = jax.tree.map(lambda t, a, b: t & (a < LEAST_SCALE * b), _tiny(x0), change, changes)
        zeros = tree.where(self.number == _NUDGES, unfelt, self.zeros)
        opening = jnp.where(is_uneven(x0) | is_wide(latest), 0, _NUDGES + 1).astype("int32")
        number = jnp.where(begins, opening, self.number + self.active.astype("int32"))
        return Survey(first, tree.where(self.active, changes, self.changes), zeros, number)

    def sizes(self, x0: Tree) -> Tree:
        return jax.tree.map(lambda zero, a: jnp.where(zero, 0, a), self.zeros, magnitudes(x0))

    def point(self, x0: Tree) -> Tree:
        def signed(unit: Array, share: Array, tiny: Array) -> Array:
            draw = share * (151 + 238 * self.number).astype(share.dtype) % 1
            moves = tiny | (self.number < _NUDGES)
            return jnp.where(moves, unit, 0) * jnp.where(draw < 0.5, draw - 1, draw)

        move = jax.tree.map(signed, variable_units(x0), tree.irregular(magnitudes(x0)), _tiny(x0))
        return tree.axpy(jnp.where(self.number > 0, _radius(x0), 0), tree.cast_like(move, x0), x0)

    def units(self, x0: Tree) -> Units:
        slopes = tree.scale(1 / _radius(x0), self.changes)
        # Where no move of about a unit could cancel the residual, the start does not show them.
        far = jax.tree.map(lambda f, slope: ~(f <= 1e3 * slope), magnitudes(self.first), slopes)
        mean, deviation = _log_moments(slopes)
        equations = jax.tree.map(
            lambda a: jnp.where((a > 0) & (deviation > 0.7), 1 / a, jnp.exp(-mean).astype(a.dtype)),
            slopes,
        )
        few_far = tree.total(tree.cast_like(far, slopes)) <= tree.count(x0) / 50
        sizes = self.sizes(x0)
        used = few_far & jnp.isfinite(mean) & (is_uneven(sizes) | is_uneven(slopes))
        return tree.where(used, Units(variable_units(sizes), equations, used), raw_units(x0))


def init_survey(x: Tree) -> Survey:
    none = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, bool), x)
    return Survey(tree.zeros_like(x), tree.zeros_like(magnitudes(x)), none, jnp.int32(-1))


def _tiny(x: Tree) -> Tree:
    most = loose_tolerance(x) * tree.max_abs(x)
    return jax.tree.map(lambda a: (a > 0) & (a <= most.astype(a.dtype)), magnitudes(x))


def _radius(x: Tree) -> float:
    return tree.epsilon(x) ** 0.33


def root_floors(x: Tree, units: Tree) -> Tree:
    """The least scale of each variable. ``units`` are sizes that they have had, or zero."""
    sizes = magnitudes(x)
    largest, even = tree.largest(sizes), even_floor(sizes)

    def floor(unit: Array) -> Array:
        most = jnp.where(largest > 0, jnp.minimum(largest, 1), 1).astype(unit.dtype)
        least = LEAST_SCALE * jnp.where(unit > 0, jnp.minimum(unit, most), most)
        return jnp.maximum(least, jnp.where(largest > 0, even, 0).astype(unit.dtype))

    return jax.tree.map(floor, units)


def longest_ratio(old: Array, length: Array, change: Array, accepted: Array, near: Array) -> Array:
    """The largest ``|s| / |y|`` within ``near``, after a step of this ``length``, or NaN."""
    ratio, nearby = length / change, length <= near
    tells = jnp.isfinite(ratio) & (nearby | accepted | (old == 0))
    return jnp.where(tells, jnp.where(nearby, jnp.maximum(old, ratio), ratio), old)
