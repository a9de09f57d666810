"""A pytree as one real vector, for dense linear algebra."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._runtime.internals.splits import split
from jaxbb._tree import Tree


def real_count(x: Tree) -> int:
    return sum(leaf.size * (1 + _is_complex(leaf)) for leaf in jax.tree.leaves(x))


def flatten(x: Tree, dtype: np.dtype | None = None) -> Array:
    """A complex leaf gives its real, then its imaginary parts."""
    parts = [[a.real, a.imag] if _is_complex(a) else [a] for a in jax.tree.leaves(x)]
    dtype = dtype or tree.scalar_dtype(x)
    return jnp.concatenate([part.ravel().astype(dtype) for part in itertools.chain(*parts)])


def unflatten(vector: Array, like: Tree) -> Tree:
    def shaped(part: Array, leaf: Array) -> Array:
        part = part.astype(jnp.finfo(leaf.dtype).dtype)
        return (lax.complex(*jnp.split(part, 2)) if _is_complex(leaf) else part).reshape(leaf.shape)

    leaves, structure = jax.tree.flatten(like)
    parts = split(vector, tuple(map(real_count, leaves)))
    return jax.tree.unflatten(structure, map(shaped, parts, leaves))


def _is_complex(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.complexfloating)
