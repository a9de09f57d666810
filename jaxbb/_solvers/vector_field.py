"""The check that an equation has one residual for each unknown."""

import jax
import jax.numpy as jnp

from jaxbb import _tree as tree
from jaxbb._settings import is_numeric
from jaxbb._tree import Tree


def require_field(given: Tree, like: Tree, demand: str, model: str, cure: str = "") -> Tree:
    """``given`` in the dtypes of ``like``, the user's argument ``model``, whose shapes it needs."""
    structures = {jax.tree.structure(given), jax.tree.structure(like)}
    found = jax.tree.map(lambda leaf: jnp.shape(leaf) if is_numeric(leaf) else leaf, given)
    wanted = jax.tree.map(jnp.shape, like)
    if len(structures) > 1 or found != wanted:
        raise TypeError(f"{demand} a pytree like {model}, with shapes {wanted}, not {found}.{cure}")
    pairs = zip(jax.tree.leaves(given), jax.tree.leaves(like), strict=True)
    if any(jnp.iscomplexobj(leaf) and not jnp.iscomplexobj(other) for leaf, other in pairs):
        raise TypeError(f"{demand} real numbers where {model} is real. Make {model} complex.")
    return tree.cast_like(given, like)
