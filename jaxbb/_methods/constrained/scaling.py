"""The scales of a problem, so that neither its penalties nor its tests depend on units."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._methods.constrained.lagrangian import Constraints, Lagrangian, Rows
from jaxbb._methods.constrained.row_norms import row_norms
from jaxbb._solution import Point
from jaxbb._stopping.units import units_of
from jaxbb._stored import stored
from jaxbb._tree import Tree
from jaxbb.prox._base import Prox
from jaxbb.rules._base import usable

# A variable that ends at zero is judged against this fraction of the largest size that it had.
_FLOOR = 1e-4
# One that a multiplier holds near zero is placed no better than the rounding of that force allows:
# as if it had this fraction of its unit.
_HELD = 0.01
# A step of up to this many units may be one that takes x to zero, or across it.
_LOCAL = 3.0


@stored
class Scales(NamedTuple):
    x: Tree  # where they were measured
    grad: Tree  # the objective's gradient there
    x_peaks: Tree  # the largest absolute entries at the end of any round
    grad_peaks: Tree
    units: Tree  # of the variables
    sizes: Rows  # how much a constraint changes as the variables move by their units
    terms: Rows  # the size of the terms in a constraint, which sets its rounding error
    objective: Array  # the objective's slope or curvature, in those units

    def distance(self, x: Tree) -> Array:
        """How many units ``x`` lies from where these were measured."""
        return tree.max_abs(tree.divide(tree.subtract(x, self.x), self.units))

    def reaching(self, x: Tree) -> "Scales":
        return self._replace(x_peaks=jax.tree.map(jnp.maximum, self.x_peaks, tree.magnitudes(x)))

    def penalties(self, stiffness: Array) -> Rows:
        """Those that curve the Lagrangian ``stiffness`` times as much as the objective does."""
        return jax.tree.map(lambda size: stiffness * (self.objective / size) / size, self.sizes)


def unit_scales(x: Tree, rows: Rows) -> Scales:
    zeros = jax.tree.map(lambda leaf: jnp.zeros_like(leaf.real), tree.widen(x))
    units, sizes = jax.tree.map(jnp.ones_like, (zeros, rows))
    one = jnp.ones((), tree.scalar_dtype(x))
    return Scales(x, tree.zeros_like(x), zeros, zeros, units, sizes, tree.zeros_like(rows), one)


def prox_steps(prox: Prox, units: Tree, objective: Array) -> Tree:
    """The step that is 1 in these scales: one for each variable, if the term allows."""
    steps = jax.tree.map(lambda unit: unit * (unit / objective.astype(unit.dtype)), units)
    return steps if prox._separable else tree.largest(steps)


def measure(
    old: Scales,
    constraints: Constraints,
    lagrangian: Lagrangian,
    point: Point,
    term: Array,
    first: Array,
) -> Scales:
    """The scales at a point where a prox adds ``term``. The ``first`` owe nothing to the old."""
    x, at = point.x, point.aux
    old = tree.where(first, unit_scales(x, at.rows), old)
    _, push = jax.linearize(constraints.evaluate, x)
    multipliers = tree.scale(~first, lagrangian.estimate(at.rows))
    (pull,) = jax.vjp(constraints.evaluate, x)[1](multipliers)
    steps = tree.subtract((x, at.grad), (old.x, old.grad))
    sizes_of_x, slopes, pulls, (s, y) = tree.magnitudes((x, at.grad, pull, steps))
    x_peaks = jax.tree.map(jnp.maximum, old.x_peaks, sizes_of_x)
    slopes = tree.add(slopes, _far_slopes(sizes_of_x, s, y))
    grad_peaks = jax.tree.map(jnp.maximum, old.grad_peaks, tree.add(slopes, pulls))
    spans = tree.axpy(_FLOOR, x_peaks, sizes_of_x)
    # The peaks give the units their proportions, and the present sizes their common factor.
    shape, count = units_of(x_peaks, grad_peaks), max(tree.count(x), 1)
    common = tree.length(tree.divide(spans, shape)) / math.sqrt(count)
    units = tree.scale(jnp.where(usable(common), common, 1), shape)
    inexact = jax.tree.map(_blur, sizes_of_x, spans, units, x_peaks)
    norms, terms = row_norms(push, x, (units, inexact), at.rows)

    def size(norm: Array, last: Array, c: Array, low: Array, high: Array) -> Array:
        # A constraint may be flat here and steep at its limit, as a ball is at its centre, or a
        # volume that the objective has shrunk to nothing.
        slack = jnp.minimum(c - low, high - c)
        room = jnp.where(first, slack, jnp.maximum(slack, jnp.minimum(-slack, last)))
        found = jnp.where(norm > 0, jnp.maximum(norm, room), jnp.abs(slack))
        return jnp.where(usable(found), found, 1)

    def with_ends(terms: Array, c: Array, excess: Array) -> Array:
        return jnp.where(usable(terms), terms, 0) + jnp.maximum(abs(c), abs(c - excess))

    slope = tree.norm(tree.multiply(units, at.grad)) / math.sqrt(count) + jnp.abs(term) / count
    change, step = tree.norm(tree.multiply(units, y)), tree.length(tree.divide(s, units))
    # The curvature over a long way may be that of the start, which sets no scale for the end.
    curvature = jnp.where(step <= _LOCAL * math.sqrt(count), change / step, 0)
    # A step within rounding shows none, and at an answer the slope may be rounding too.
    moved = step > 100 * tree.epsilon(x)
    objective = jnp.maximum(slope, jnp.where(moved, curvature, jnp.where(first, 0, old.objective)))
    # An objective may fade where a gap has carried x, as at zero. The work of closing it does not.
    work = tree.max_abs(tree.multiply(multipliers, lagrangian.gaps(at.rows)))
    lasting = jnp.minimum(work / math.sqrt(count), old.objective)
    return Scales(
        x=x,
        grad=at.grad,
        x_peaks=x_peaks,
        grad_peaks=grad_peaks,
        units=units,
        sizes=jax.tree.map(size, norms, old.sizes, at.rows, constraints.lower, constraints.upper),
        terms=jax.tree.map(with_ends, terms, at.rows, lagrangian.excess(at.rows)),
        objective=jnp.where(usable(objective), jnp.maximum(objective, lasting), old.objective),
    )


def _far_slopes(x: Tree, s: Tree, y: Tree) -> Tree:
    """The gradient's change ``y``, had the step ``s`` been as long as ``x``; all are magnitudes.

    Near an answer the slopes show the multipliers, and only this shows the variables' units.
    """
    factor = tree.count(x) ** 0.5 * tree.norm(tree.multiply(y, x)) / tree.dot(y, s)
    clear_of_rounding = factor < tree.epsilon(x) ** -0.5
    return tree.scale(jnp.where(clear_of_rounding, factor, 0), y)


def _blur(size: Array, span: Array, unit: Array, peak: Array) -> Array:
    """The size whose rounding a variable brings into a constraint. An exact zero brings none.

    A unit is only a guess, so it counts no further than the variable has really been.
    """
    return jnp.where(size > 0, jnp.maximum(span, jnp.minimum(_HELD * unit, peak)), 0)
