"""The guard of the minibatch methods, which holds each step below the length they aim for.

A BB step from whole epochs knows the flat directions, and nothing of the steep ones that make SGD
unstable. Those show from one minibatch to the next, and need no values of the loss.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._methods.secant import clamp_step
from jaxbb._stored import stored
from jaxbb._transforms.arrival import unblocked
from jaxbb._transforms.contract import as_update
from jaxbb._tree import Tree
from jaxbb.rules._base import usable

# No step is longer than this share of max(|x|, 1): a longer one saturates a network for good.
_LONGEST = 0.1
# The cosine between successive gradients is -1 at the edge of stability. The ceiling sinks while
# it is below this, and rises while it is above.
_LEAST_COSINE = -0.5
_RATE = 0.2  # of the ceiling's logarithm, so that no one noisy cosine moves it far
# A step is taken back, and shortened, if the gradient after it is this many times the usual.
_BLOW_UP = 3.0


@stored
class PaceState(NamedTuple):
    x: Tree  # where the last step began
    gradient: Tree  # and what it followed
    norm: Array  # of that gradient
    step: Array  # its length t; 0 before the first
    ceiling: Array  # on the next t
    usual_norm: Array  # of the gradients: quick to rise, slow to fall
    leniency: Array  # grows with each rejection, or an outlier in the data would never count


def init_pace(x: Tree) -> PaceState:
    zero = jnp.zeros((), tree.scalar_dtype(x))
    return PaceState(x, tree.zeros_like(x), zero, zero, zero, zero, zero + 1)


def pace(state: PaceState, x: Tree, gradient: Tree, wanted: Array) -> tuple[Tree, PaceState]:
    """The update from ``x``: a step of at most the ``wanted`` length, or a shorter last step."""
    # A later link may freeze entries, whose steady gradient would hide the others' oscillation.
    s, sent = tree.subtract(x, state.x), tree.scale(state.step, state.gradient)
    arrived = tree.max_abs(s) > 0
    free, last = (unblocked(each, s, sent, x) for each in (gradient, state.gradient))
    norm, starting = tree.norm(gradient), state.step == 0
    unknown = state.usual_norm == 0
    accept = jnp.isfinite(norm) & (unknown | (norm <= _BLOW_UP * state.leniency * state.usual_norm))
    ceiling = jnp.minimum(state.ceiling, 2 * state.step)
    # Or it may hold an update back, and then the gradients agree whatever the step length.
    overdue = ~arrived & (tree.max_abs(last) < tree.max_abs(state.gradient))
    ceiling *= jnp.exp(jnp.where(overdue, 0, _RATE * (_cosine(last, free) - _LEAST_COSINE)))
    ceiling = jnp.where(starting, wanted, ceiling)
    weight = jnp.where(norm > state.usual_norm, 0.1, 0.001)
    moved = PaceState(
        x=x,
        gradient=gradient,
        norm=norm,
        step=clamp_step(jnp.minimum(jnp.minimum(wanted, ceiling), longest_step(x, norm))),
        ceiling=ceiling,
        usual_norm=jnp.where(unknown, norm, state.usual_norm + weight * (norm - state.usual_norm)),
        leniency=state.leniency,
    )
    shorter = jnp.where(starting, 0, clamp_step(state.step / 3))
    retried = state._replace(
        x=tree.where(starting, x, state.x),
        step=shorter,
        ceiling=shorter,
        leniency=jnp.where(jnp.isfinite(norm), 1.3 * state.leniency, state.leniency),
    )
    state = tree.where(accept, tree.cast_like(moved, state), retried)
    return as_update(tree.axpy(-state.step, state.gradient, tree.subtract(state.x, x)), x), state


def longest_step(x: Tree, norm: Array) -> Array:
    """The longest ``t`` that the guard allows along a gradient of this norm."""
    return _LONGEST * jnp.sqrt(jnp.maximum(tree.dot(x, x), 1)) / norm


def next_step_size(state: PaceState, measured: Array, current: Array, unmoved: Array) -> Array:
    """The length to aim for next: the ``measured`` one, or the ``current`` if that is unusable."""
    # Steps that rounding swallows leave nothing to measure.
    held = unmoved & (state.norm > 0)
    step = jnp.where(usable(measured), measured, current)
    return clamp_step(jnp.where(held, 10 * state.step, step))


def _cosine(a: Tree, b: Tree) -> Array:
    """``2 a'b / (a'a + b'b)``: near 0 for gradients of unlike sizes, where one is an outlier."""
    unit = 1 / jnp.hypot(tree.norm(a), tree.norm(b))
    cosine = 2 * tree.dot(tree.scale(unit, a), tree.scale(unit, b))
    return jnp.where(jnp.isfinite(cosine), cosine, 0)
