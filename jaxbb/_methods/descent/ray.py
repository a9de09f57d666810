"""Variables that count only by their direction, as in ``x / |x|``: their minimizers form a ray.

Far values take a ray for a tail, since it ends at zero. But no tail reaches all the way there, so
one trial shrinks the variables that a wide trip has moved.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._solution import Point
from jaxbb._tolerances import loose_for, tight_for
from jaxbb._tree import Tree


def probe(answer: Tree, x: Tree) -> Tree:
    """The trial after a trip to ``x``. It is a little off the ray, so that it has a slope."""
    wide = tree.widen(answer)
    eps = tree.epsilon(wide)

    def shrunk(answer: Array, move: Array, share: Array) -> Array:
        moved = jnp.abs(move) > loose_for(eps) * jnp.abs(answer)
        return answer * jnp.where(moved, eps**0.5 + eps**0.5 * tight_for(eps) * share, 1)

    points = jax.tree.map(shrunk, wide, tree.subtract(x, wide), tree.irregular(wide))
    return tree.cast_like(points, answer)


def is_magnified(answer: Point, grad: Tree, scales: Tree, energy: Array) -> Array:
    """Whether the probe's slope has grown, as it does down a ray. On a plateau it stays."""
    change = tree.max_abs(tree.multiply(scales, tree.subtract(grad, answer.grad)))
    return change > tree.epsilon(tree.widen(grad)) ** 0.75 * energy
