"""The augmented Lagrangian of ``lower <= c(x) <= upper``, after Powell, Hestenes and Rockafellar.

    L(x) = f(x) + sum(multiplier * gap + penalty * gap**2 / 2)
    gap = c - clip(c + multiplier / penalty, lower, upper)

Its gradient is that of the plain Lagrangian at the estimate ``multiplier + penalty * gap``.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._runtime.forward_mode import with_forward_mode
from jaxbb._runtime.internals import Traced
from jaxbb._stored import stored
from jaxbb._tree import Tree

Rows = Any  # a pytree like the constraints' values


class Constraints(NamedTuple):
    """All the constraints of a problem. An absent limit is infinite."""

    values: Traced  # x -> Rows
    lower: Rows
    upper: Rows

    def evaluate(self, x: Tree) -> Rows:
        return with_forward_mode(self.values)(x)


@stored
class Evaluation(NamedTuple):
    """What the user's functions gave at a point. The descent carries it as its ``aux``."""

    value: Array  # with the term of a prox
    grad: Tree
    aux: Any
    rows: Rows


@stored
class Lagrangian(NamedTuple):
    lower: Rows
    upper: Rows
    multipliers: Rows
    penalties: Rows

    def excess(self, rows: Rows) -> Rows:
        """How far each constraint lies above its upper limit, or below its lower one."""
        return jax.tree.map(lambda c, lo, hi: c - jnp.clip(c, lo, hi), rows, self.lower, self.upper)

    def estimate(self, rows: Rows) -> Rows:
        """The multipliers that these values suggest: exactly zero for a slack constraint."""

        def one(c: Array, low: Array, high: Array, multiplier: Array, penalty: Array) -> Array:
            above, below = (multiplier + penalty * (c - limit) for limit in (high, low))
            return jnp.maximum(above, 0) + jnp.minimum(below, 0)

        return jax.tree.map(one, rows, *self)

    def gaps(self, rows: Rows) -> Rows:
        """Zero exactly where the constraints are feasible and the multipliers complementary."""

        def one(c: Array, low: Array, high: Array, multiplier: Array, penalty: Array) -> Array:
            # In this order a small gap is not lost in the rounding of c + multiplier / penalty.
            return jnp.clip(-multiplier / penalty, c - high, c - low)

        return jax.tree.map(one, rows, *self)

    def value(self, gaps: Rows) -> Array:
        """What the constraints add to the objective."""
        mean = tree.axpy(0.5, tree.multiply(self.penalties, gaps), self.multipliers)
        return tree.dot(mean, gaps)
