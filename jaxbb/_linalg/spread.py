"""Whether the entries of a vector differ in size by chance, or by their units."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._tree import Tree

_WIDE = 1.5  # a deviation of logarithms, clear of the 1.1 of normal random numbers
NOISY_NORMS = 0.7  # one clear of the 0.4 of equal norms, each estimated by a few probes


def log_moments(v: Tree) -> tuple[Array, Array]:
    """The mean and the deviation of the logarithms of the entries that are not zero."""
    sizes = tree.magnitudes(v)
    logs = jax.tree.map(lambda a: jnp.log(jnp.where(a > 0, a, 1)), sizes)
    count = jnp.maximum(tree.total(jax.tree.map(jnp.sign, sizes)), 1)
    mean = tree.total(logs) / count
    return mean, jnp.sqrt(jnp.maximum(tree.dot(logs, logs) / count - mean**2, 0))


def is_uneven(v: Tree) -> Array:
    """Whether the entries differ in size by more than normal random numbers do."""
    return _evenness(v)[0]


def _evenness(v: Tree) -> tuple[Array, Array]:
    """Whether they are uneven, and their geometric mean."""
    mean, deviation = log_moments(v)
    # Normal numbers deviate by 1.1, and their mean size is 1.5 times the geometric.
    sizes = tree.magnitudes(v)
    count = jnp.maximum(tree.total(jax.tree.map(jnp.sign, sizes)), 1)
    typical = jnp.exp(mean)
    return (deviation > _WIDE) | (tree.total(sizes) > 1.8 * count * typical), typical


def is_wide(v: Tree) -> Array:
    """A stricter test, for a residual in mid-search, which is often a little uneven."""
    return log_moments(v)[1] > _WIDE


def even_floor(sizes: Tree) -> Array:
    """The geometric mean if the sizes are even, so that one near zero is so by chance; else 0."""
    uneven, typical = _evenness(sizes)
    return jnp.where(uneven, 0, typical)
