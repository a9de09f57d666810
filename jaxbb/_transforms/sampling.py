"""Sums over a large model from a quarter of its entries.

Reading all would add half to the time of Adam's update, while a minibatch's noise far exceeds
that of the sample.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._linalg.arrays import unfused
from jaxbb._runtime import lazy
from jaxbb._transforms.in_place import LARGE, is_on_one_cpu
from jaxbb._tree import Tree


def sampled_sum(term: Callable[..., Array], turn: Array, *trees: Tree) -> Array:
    """The sum of a real, entrywise ``term`` of the trees. Each ``turn`` reads another quarter."""

    def quarter(leaf: Array) -> Array:
        """Four runs, whose terms are added before they are stored."""
        runs = leaf.reshape(4, 4, -1)
        return lax.dynamic_index_in_dim(runs, start, 1, False, allow_negative_indices=False)

    def terms(*leaves: Array) -> Array:
        leaf = leaves[0]
        # Slicing would gather a sharded leaf.
        if is_large and lazy.is_long(leaf) and is_on_one_cpu(leaf) and leaf.size % 16 == 0:
            return unfused(4 * functools.reduce(jnp.add, term(*map(quarter, leaves))))
        return term(*leaves)

    is_large, start = tree.count(trees[0]) >= LARGE, turn & 3
    return tree.total(jax.tree.map(terms, *tree.widen(trees)))
