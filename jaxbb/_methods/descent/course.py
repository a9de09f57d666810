"""The way from the start, which tells a plateau from a set of solutions where no neighbour can.

A symmetry is flat everywhere, so a search has no reason to travel along it. A plateau is reached
by a long way for next to no gain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._runtime import lazy
from jaxbb._stopping.scales import relative_size, scales_of
from jaxbb._tree import Tree

# A share of the whole fall, after which an exponential tail goes on for half as far again.
_NOTABLE = 1e-5
# Less than that half, since a long step may have passed the last notable change by far.
_FURTHER = 1.3
# The error of a direction that a trip finds in float32, with room to spare.
_BLIND = 0.01


class Course(NamedTuple):
    first_value: Array
    first_size: Array
    value: Array  # these two at the last notable change
    sizes: Tree

    def after(self, x: Tree, slope: Tree, value: Array, size: Array, starting: Array) -> "Course":
        """After a step down this ``slope`` to ``x``, which has this ``value`` and ``size``."""
        value, sizes = value.astype(size.dtype), sizes_of(x, size)
        first = tree.where(starting, (value, size), self[:2])
        # One stiff term can make nearly all of the fall, and what it leaves still matters.
        fall = jnp.abs(first[0] - value)
        least = _NOTABLE * jnp.clip(jnp.abs(value), tree.epsilon(x) ** 0.5 * fall, fall)
        # A rise counts too: it is how constraints are met.
        notable = starting | (jnp.abs(self.value - value) > least)

        def credited(new: Array, old: Array, slope: Array) -> Array:
            return jnp.where(starting | (new * jnp.abs(slope) >= least.astype(new.dtype)), new, old)

        if not lazy.is_long(x):  # a variable without a slope had no part in it
            sizes = jax.tree.map(credited, sizes, self.sizes, tree.widen(slope))
        return Course(*first, *tree.where(notable, (value, sizes), self[2:]))

    def slight(self, eps: float) -> Array:
        """A change of no note. Far down a tail the noise can exceed the whole fall."""
        fall = self.first_value - self.value
        return _NOTABLE * jnp.maximum(jnp.abs(self.value), eps**0.5 * fall)

    def is_suspect(self, x: Tree, energy: Array, eps: float) -> Array:
        """Whether a variable grew for no gain; or the curvature is out of scale with the values."""
        fall, size = self.first_value - self.value, tree.length(x)
        # Only a variable that is large beside the others, and twice the start's, has run off.
        typical = jnp.maximum(size / 2**0.5, 2 * self.first_size) / max(tree.count(x), 1) ** 0.5
        before = scales_of(tree.scale(_FURTHER, self.sizes), typical)
        ran_off = relative_size(sizes_of(x, size), before) > 1
        # Far out the function may have levelled off, or the rounding of x may hide a notable gain.
        hidden = (energy <= eps**0.5 * fall) | (energy * (eps**2 / _NOTABLE) >= fall)
        faded = (size > 2 * self.first_size) & hidden
        # The energy is in proportion to the square of x, which may have ended small by chance.
        shrunk = jnp.where(size < self.first_size, size / self.first_size, 1)
        return ran_off | faded | (energy <= eps**0.5 * jnp.abs(self.value) * shrunk**2)


def init_course(x: Tree) -> Course:
    zero = jnp.zeros((), tree.scalar_dtype(x))
    return Course(zero, zero, zero, tree.zeros_like(sizes_of(x, zero)))


def sizes_of(x: Tree, size: Array) -> Tree:
    """Of each variable; or, where that would cost memory, the ``size`` of them all."""
    return size if lazy.is_long(x) else tree.magnitudes(x)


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
