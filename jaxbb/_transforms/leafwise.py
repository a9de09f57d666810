"""A step length for each leaf: the common one, times a scale that adapts slowly.

The scales are a diagonal metric, in which one rule and one safeguard run. A rule for each leaf
would not do: a leaf's gradient also changes because the other leaves move.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb._runtime.internals.splits import entries
from jaxbb._tree import Tree

# One pair tells little of a leaf, so it moves the logarithm of a scale by a share of a bounded gap.
_RATE, _LARGEST_LOG_GAP = 0.1, 2.0


def per_leaf(numbers: Array, like: Tree) -> Tree:
    """``numbers`` has an entry even if there is no leaf."""
    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, entries(numbers)[: len(leaves)])


def adapt(scales: Array, ss: Array, zz: Array, ww: Array) -> Array:
    """Move the scales towards the ratios of the leaves' ``|s| / |y|``; their product stays."""
    gaps = (jnp.log(ss) - jnp.log(zz)) / 2
    known = jnp.isfinite(gaps)
    # A leaf that rounding holds still, while its gradient is not zero, needs a longer step.
    held = (ss == 0) & (ww > 0)

    def centred(values: Array, counted: Array) -> Array:
        return jnp.where(counted, values - jnp.mean(values, where=counted), 0)

    gaps = jnp.clip(centred(gaps, known), -_LARGEST_LOG_GAP, _LARGEST_LOG_GAP)
    gaps = centred(jnp.where(held, _LARGEST_LOG_GAP / 2, gaps), known | held)
    widest = 1 / jnp.finfo(scales.dtype).eps
    return jnp.clip(scales * jnp.exp(_RATE * gaps), 1 / widest, widest)
