"""What "small" is measured beside: each variable's own size, or a floor for one near zero."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._tolerances import LEAST_SCALE
from jaxbb._tree import Tree


def floors_of(x: Tree, size: Array, metric: Tree = None) -> Tree:
    """A typical variable's size, and 1 at most. ``size`` is ``|x|``.

    Given the diagonal of the inverse of ``K`` as a ``metric``, there is a floor for each variable,
    and sizes are compared by their effect, as in MINPACK.
    """
    count = max(tree.count(x), 1)
    if metric is None:
        return _limited(size / count**0.5)
    roots = jax.tree.map(jnp.sqrt, metric)
    effects = tree.multiply(jax.tree.map(jnp.reciprocal, roots), x)
    return jax.tree.map(_limited, tree.scale(jnp.sqrt(tree.dot(effects, effects) / count), roots))


def _limited(floor: Array) -> Array:
    return jnp.where(floor > 0, jnp.minimum(floor, 1), LEAST_SCALE)


def scales_of(x: Tree, floors: Tree) -> Tree:
    sizes = tree.magnitudes(x)
    if jax.tree_util.all_leaves([floors]):
        floors = jax.tree.map(lambda _: floors, sizes)
    return jax.tree.map(lambda size, low: jnp.maximum(size, low.astype(size.dtype)), sizes, floors)


def relative_size(vector: Tree, scales: Tree) -> Array:
    return tree.largest(jax.tree.map(lambda v, scale: jnp.abs(v) / scale, vector, scales))
