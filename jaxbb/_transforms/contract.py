"""What optax passes to a transformation, and what it expects back."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxbb import _tree as tree
from jaxbb._inputs import strengthen
from jaxbb._settings import check_positive, check_scalar, is_numeric
from jaxbb._tree import Tree
from jaxbb.prox._base import Prox


def prepare_params(owner: str, params: Tree) -> Tree:
    """``params`` as arrays. Zeros stand for those that are given by their shape alone."""
    params = jax.tree.map(_zeros_if_abstract, params)
    for path, leaf in jax.tree.leaves_with_path(params):
        if not (is_numeric(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)):
            kind = jnp.result_type(leaf) if is_numeric(leaf) else type(leaf).__name__
            raise TypeError(
                f"{owner} needs floating-point parameters, but params{jax.tree_util.keystr(path)} "
                f"is of type {kind}. Convert it, or leave it out with optax.masked or, in equinox, "
                "eqx.filter(model, eqx.is_inexact_array)."
            )
    return strengthen(params)


def _zeros_if_abstract(leaf: Any) -> Any:
    if not isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf
    return jnp.zeros(leaf.shape, leaf.dtype, device=leaf.sharding)


def prepare_update(owner: str, updates: Tree, params: Tree, stored: Tree) -> tuple[Tree, Tree]:
    """The gradient and the parameters as arrays, once they are known to fit the ``stored`` ones."""
    if params is None and jax.tree.leaves(updates):
        raise ValueError(
            f"{owner} needs params, because it measures each step from them. "
            "Call update(grads, state, params)."
        )
    gradient = require_like("updates", updates, stored)
    return gradient, require_like("params", trained_part(params, gradient), stored)


def trained_part(whole: Tree, gradient: Tree) -> Tree:
    """``whole`` without what ``gradient`` leaves out, as equinox and `optax.masked` do."""

    def absent(node: Any) -> bool:
        return node is None or isinstance(node, optax.MaskedNode)

    try:
        return jax.tree.map(lambda g, a: g if absent(g) else a, gradient, whole, is_leaf=absent)
    except ValueError:
        return whole


def require_like(name: str, given: Tree, stored: Tree) -> Tree:
    given = strengthen(given)
    try:
        if jax.tree.leaves((given, stored)):
            chex.assert_trees_all_equal_shapes(given, stored)
    except AssertionError as error:
        raise ValueError(
            f"{name} must be a pytree like the params given to init. {error}"
        ) from None
    return given


def prepare_value(value: Any) -> Array | None:
    if value is not None and not (is_numeric(value) and jnp.ndim(value) == 0):
        raise TypeError(
            f"value must be the loss at params, one number, not {jax.tree.map(jnp.shape, value)}. "
            "Take the mean of a loss per example, and leave out any auxiliary output."
        )
    return None if value is None else jnp.asarray(value).astype(jnp.result_type(value, float))


def check_epochs(steps_per_epoch: Any, initial_step: Any) -> None:
    if steps_per_epoch is None or initial_step is None:
        name = "steps_per_epoch" if steps_per_epoch is None else "initial_step"
        raise TypeError(f"{name} must be a number, not None.")
    check_scalar(
        "steps_per_epoch",
        steps_per_epoch,
        lambda v: (v >= 1) & (v < 2**31) & (np.floor(v) == v),
        "the number of minibatches in an epoch, a whole number, 1 or more",
    )
    check_positive("initial_step", initial_step)


def unaliased(state: Tree) -> Tree:
    """``state`` in buffers of its own, so that it and the parameters may both be donated."""
    return jax.tree.map(jnp.copy, state)


def as_update(move: Tree, params: Tree) -> Tree:
    """``move`` in the dtypes of ``params``, without the entries that would ruin them for good."""
    return jax.tree.map(
        lambda u, p: jnp.where(jnp.isfinite(p + u), u, 0), tree.cast_like(move, params), params
    )


def update_within(prox: Prox, target: Tree, params: Tree) -> Tree:
    """The update to ``target``, rounded so that adding it crosses no bound."""
    update = as_update(tree.subtract(target, params), params)
    if not prox._separable or tree.is_complex(params):
        return update
    landed = jax.tree.map(_rounded_sum, params, update)
    return jax.tree.map(_nudge, update, landed, prox(landed, 0.0))


def _rounded_sum(param: Array, update: Array) -> Array:
    # XLA would otherwise be free to carry a half-precision sum in float32.
    limits = jnp.finfo(param.dtype)
    return jax.lax.reduce_precision(param + update, limits.nexp, limits.nmant)


def _nudge(update: Array, landed: Array, inside: Array) -> Array:
    inward = jnp.where(inside > landed, jnp.inf, -jnp.inf).astype(update.dtype)
    return jnp.where(inside == landed, update, jnp.nextafter(update, inward))
