"""A few equations as one real vector, with their Jacobian and the Newton step.

Every size here is in the unit of its own variable or equation, so no rescaling changes a decision.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb._linalg.arrays import repeat, row
from jaxbb._linalg.flat import flatten, unflatten
from jaxbb._linalg.gauss_jordan import identity_like, invert
from jaxbb._tree import Tree

Equations = Callable[[Tree], tuple[Tree, Any]]


class Linearization(NamedTuple):
    step: Array  # -inv(J) F; zero unless it is regular
    noise: Array  # how far rounding the terms of F can move the root
    terms: Array  # |J| |x|: the size of what each equation adds up
    weights: Array  # the size of each equation over the step
    scale: Array  # |x|, or a tenth of the size at which the variable would count in an equation
    regular: Array
    dependent: Array  # whether every equation has a slope, and yet J is singular


def with_jacobian(function: Equations, x: Tree) -> tuple[Tree, Any, Array]:
    """The residual, the aux and the Jacobian, in one pass."""

    def along(direction: Array) -> tuple[Tree, Any, Array]:
        residual, slope, aux = jax.jvp(function, (x,), (unflatten(direction, x),), has_aux=True)
        return residual, aux, flatten(slope)

    return jax.vmap(along, out_axes=(None, None, 1))(identity_like(flatten(x)))


def jacobian_by_columns(function: Equations, x: Tree) -> Array:
    """The Jacobian, in the memory of one evaluation."""
    identity = identity_like(flatten(x))

    def fill(j: Array, columns: Array) -> Array:
        slope = jax.jvp(function, (x,), (unflatten(row(identity, j), x),), has_aux=True)[1]
        return lax.dynamic_update_index_in_dim(columns, flatten(slope), j, 0)

    return repeat(len(identity), fill, identity).T


def linearize(x: Array, residual: Array, jacobian: Array, eps: float) -> Linearization:
    size, slopes = jnp.abs(x), jnp.abs(jacobian)
    terms, total = _times(slopes, size), _times(slopes, jnp.ones_like(x))
    rows = terms + jnp.abs(residual)
    rows = jnp.where(rows > 0, rows, total)
    # In these units a pivot's size says how much its variable counts in its equation.
    rows = jnp.maximum(rows, total * jnp.finfo(x.dtype).tiny ** 0.5)
    inverse = invert(jacobian / rows[:, None])
    step, bound = -_times(inverse, residual / rows), jnp.abs(inverse)
    # A power iteration on |inv(J)| |J|, whose spectral radius is the least condition number.
    first = _times(bound, jnp.ones_like(x))
    second = _times(bound, _times(slopes, first) / rows)
    third = _times(bound, _times(slopes, second) / rows)
    regular = jnp.all(eps * third < max(0.5, 32 * eps) * second) & jnp.all(jnp.isfinite(step))
    step = jnp.where(regular, step, 0)
    natural = 1 / _times(slopes.T, 1 / jnp.maximum(terms, jnp.finfo(x.dtype).tiny))
    return Linearization(
        step=step,
        noise=jnp.where(regular, eps * _times(bound, terms / rows), 0),
        terms=terms,
        weights=rows + _times(slopes, jnp.abs(step)),
        scale=jnp.maximum(size, jnp.where(jnp.isfinite(natural), natural / 10, 0)),
        regular=regular,
        dependent=~regular & jnp.all((total > 0) & jnp.isfinite(total)),
    )


def _times(matrix: Array, vector: Array) -> Array:
    if len(vector) < 64:
        return (matrix * vector[None]).sum(axis=1)
    return jnp.dot(matrix, vector, precision=lax.Precision.HIGHEST)
