"""From a step and the change of the gradient to the two BB step lengths."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._tree import Tree
from jaxbb.rules._base import Curvature, Secant, usable

# How much longer the next step is when the gradient did not change at all.
_FLAT_GROWTH = 10.0


class Products(NamedTuple):
    """Inner products of ``s`` and ``z = t y``.

    All are in the units of ``x`` squared, so no scale of the objective makes them overflow.
    """

    ss: Array
    sz: Array
    zz: Array


def products_of(s: Tree, s_dual: Tree, y: Tree, y_primal: Tree, step: Array) -> Products:
    """``y_primal`` is the preconditioner times ``y``, and ``s_dual`` its inverse times ``s``."""
    z = tree.scale(step, y)
    z_primal = z if y_primal is y else tree.scale(step, y_primal)
    return Products(tree.dot(s, s_dual), tree.dot(s, z), tree.dot(z, z_primal))


def products_along(old: Tree, new: Tree, step: Array) -> Products:
    """The products for ``s = -t g``, from both gradients, with one vector of scratch memory."""
    s = tree.scale(step, old)
    ss = tree.dot(s, s)
    # Waiting for ss lets z take the place of s.
    z = tree.scale(step + 0 * ss, tree.subtract(new, old))
    return Products(ss, -step * tree.dot(old, z), tree.dot(z, z))


def products_from_norms(old: Array, new: Array, yy: Array, step: Array) -> tuple[Products, Array]:
    """The products for ``s = -t g``, from the squared norms of both gradients and of ``y``.

    This needs no pass over memory for ``s'y``. The second result says whether it can be trusted,
    which it cannot after cancellation, overflow or underflow.
    """
    limits = jnp.finfo(step.dtype)
    gy = (new - old - yy) / 2
    in_range = jnp.minimum(old, yy) > float(limits.tiny) ** 0.5
    resolved = jnp.abs(gy) > float(limits.eps) ** 0.4 * (old + new + yy)
    return Products(*(step * (step * p) for p in (old, -gy, yy))), in_range & resolved


def positive_step(products: Products, step: Array) -> Array:
    """``|s| / |y|``, or a longer step than the last where there is no curvature to go by."""
    ratio = step * (jnp.sqrt(products.ss) / jnp.sqrt(products.zz))
    return jnp.where(usable(ratio), ratio, clamp_step(_FLAT_GROWTH * step))


def longest_ratio(old: Array, length: Array, change: Array, accepted: Array, near: Array) -> Array:
    """The largest ``|s| / |y|`` within ``near``, after a step of this ``length``, or NaN."""
    ratio, nearby = length / change, length <= near
    tells = jnp.isfinite(ratio) & (nearby | accepted | (old == 0))
    return jnp.where(tells, jnp.where(nearby, jnp.maximum(old, ratio), ratio), old)


def clamp_step(step: Array) -> Array:
    limits = jnp.finfo(step.dtype)
    return jnp.clip(step, limits.tiny, limits.max / 16)


def make_secant(
    products: Products, step: Array, count: Array, retried: Array, s: Tree, y: Tree, s_dual: Tree
) -> Secant:
    ss, sz, zz = products
    long, short = step * (ss / sz), step * (sz / zz)
    fallback = positive_step(products, step)
    long, short = tree.where(usable(long) & usable(short), (long, short), (fallback, fallback))
    return Secant(long, short, ss, sz / step, step, count, retried, s, y, s_dual)


def make_curvature(
    d: Tree, g: Tree, w: Tree, w_primal: Tree, length: Array, count: Array
) -> Curvature:
    """The curvature along the preconditioned gradient ``d``, from ``w = A d``.

    ``d`` and ``g`` come divided by ``length``, and ``w_primal`` is the preconditioner times ``w``.
    """
    gd = tree.dot(g, d)
    cauchy = gd / tree.dot(d, w)
    minimal = cauchy * gd / tree.dot(tree.scale(cauchy, w), tree.scale(cauchy, w_primal))
    return Curvature(cauchy, minimal, length * jnp.sqrt(gd), count)
