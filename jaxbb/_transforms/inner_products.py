"""The inner products of an update, in as few passes over memory as can be."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._runtime import lazy
from jaxbb._transforms.arrival import unblocked
from jaxbb._transforms.in_place import is_on_one_cpu
from jaxbb._transforms.leafwise import per_leaf
from jaxbb._tree import Tree

# Each row is summed in sequence, so its length bounds the rounding error.
_ROW = 1024


class InnerProducts(NamedTuple):
    """Products of the step ``s``, and of gradients times a step length, so in the units of ``x``.

    ``v`` stands for the old gradient, ``w`` for the new and ``z`` for their difference. A field has
    an entry for each leaf. Entries that were kept from moving, as frozen ones are, do not count.
    """

    ss: Array
    sz: Array
    zz: Array
    sv: Array
    zw: Array
    ww: Array

    def total(self, weights: Array | float) -> "InnerProducts":
        return InnerProducts(*(jnp.sum(field * weights) for field in self))


def measure(
    x: Tree, old_x: Tree, gradient: Tree, old_gradient: Tree, steps: Array
) -> InnerProducts:
    """``steps`` has the step length of each leaf."""
    trees = per_leaf(steps, x), x, old_x, gradient, old_gradient
    sums = jax.tree.leaves(jax.tree.map(_leaf_sums, *trees))
    return InnerProducts(*jnp.stack([each.astype(steps.dtype) for each in sums], axis=1))


def _leaf_sums(step: Array, *vectors: Array) -> Array:
    def sums(parts: tuple[Array, ...]) -> Array:
        return jnp.stack([jnp.sum(term) for term in _terms(step, *parts)])

    # The CPU backend gives each sum a pass of its own, and stores the vectors that sums share.
    # Other backends fuse them unaided, and reshaping would gather a sharded leaf.
    if not (is_on_one_cpu(vectors[0]) and lazy.is_long(vectors[0])):
        return sums(vectors)
    whole = vectors[0].size // _ROW * _ROW
    terms = _terms(step, *(v.ravel()[:whole].reshape(-1, _ROW) for v in vectors))
    zeros = (jnp.zeros((), terms[0].dtype),) * len(terms)
    rows = lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.add, a, b)), (1,))
    return jnp.stack(rows).sum(axis=1) + sums(tuple(v.ravel()[whole:] for v in vectors))


def _terms(step: Array, x: Array, old_x: Array, gradient: Array, old_gradient: Array) -> tuple:
    s = tree.subtract(x, old_x)
    y = tree.subtract(gradient, old_gradient)
    v, w, z = tree.scale(step, (old_gradient, gradient, y))
    w, z = (unblocked(each, s, v, x) for each in (w, z))
    pairs = (s, s), (s, z), (z, z), (s, v), (z, w), (w, w)
    return tuple(jnp.real(jnp.conj(a) * b) for a, b in pairs)
