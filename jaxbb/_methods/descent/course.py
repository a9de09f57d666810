"""The way from the start, which tells a plateau from a set of solutions where no neighbour can.

A symmetry is flat everywhere, so a search has no reason to travel along it. A plateau is reached
by a long way for next to no gain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._stopping.scales import relative_size
from jaxbb._tree import Tree

# A share of the whole fall. An exponential tail goes on for at least half as far again.
_NOTABLE = 1e-5
# The error of a direction that a trip finds in float32, with room to spare.
_BLIND = 0.01


class Course(NamedTuple):
    first_value: Array
    first_size: Array
    value: Array  # at the last notable decrease
    travel: Array  # since then

    def after(self, value: Array, size: Array, length: Array, starting: Array) -> "Course":
        """After a step of this ``length``, to a point of this ``value`` and ``size``."""
        value = value.astype(size.dtype)
        first = tree.where(starting, (value, size), self[:2])
        notable = starting | (self.value - value > _NOTABLE * (first[0] - value))
        marks = (value, jnp.zeros_like(length)), (self.value, self.travel + length)
        return Course(*first, *tree.where(notable, *marks))

    def is_suspect(self, size: Array, energy: Array, eps: float) -> Array:
        """Whether ``x`` grew for no gain; or the curvature is slight beside what the value did."""
        fall, value = self.first_value - self.value, jnp.abs(self.value)
        faded = (self.travel > size / 3) | (energy <= eps**0.5 * fall)
        slight = jnp.minimum(value / 100, jnp.maximum(fall / 10, eps**0.5 * value))
        # The energy is in proportion to the square of x, which may have ended small by chance.
        shrunk = jnp.where(size < self.first_size, size / self.first_size, 1)
        return (size > 2 * self.first_size) & faded | (energy <= slight * shrunk**2)


def init_course(like: Array) -> Course:
    return Course._make(jnp.zeros_like(like) for _ in Course._fields)


def is_symmetry(start: Tree, answer: Tree, move: Tree, scales: Tree, nudge: Array) -> Array:
    """Whether the gradient at the ``start`` is blind to this move, as a shift or a rescaling."""
    if start is None:
        return jnp.array(True)
    x, gradient, answer = tree.widen((start["x"], start["grad"], answer))
    steepest = tree.max_abs(tree.multiply(scales, gradient))

    def is_flat(direction: Tree) -> Array:
        most = _BLIND * steepest * relative_size(direction, scales)
        return jnp.abs(tree.dot(gradient, direction)) <= most

    ratios = jax.tree.map(lambda a, b: jnp.where(b == 0, 1, a / b), x, answer)
    # At a start that is itself an answer, the gradient is only noise.
    restarted = relative_size(tree.subtract(x, answer), scales) <= nudge
    return is_flat(move) | is_flat(tree.multiply(ratios, move)) | is_flat(x) | restarted
