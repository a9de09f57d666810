"""A learning rate from a BB quotient on averages of the parameters.

A BB step is ``t`` times the decrease that a step promised, ``-s'g``, over its curvature, ``s'y``.
One noisy step shows neither. Here the decrease is that along the trend, from an old average of the
parameters to a recent one, and the curvature is that of the jitter about the recent one:

    decrease = -g'(recent - old)        curvature = g'(x - recent)

The rate follows ``c decrease - curvature = -g'(x - origin)``, with
``origin = recent - c (recent - old)``. So an update reads two vectors besides ``x``, and the
averages move only between rounds of updates.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._methods.secant import clamp_step
from jaxbb._runtime import lazy
from jaxbb._stored import stored
from jaxbb._transforms.sampling import sampled_sum
from jaxbb._tree import Tree

WARM_UP = 100  # updates, in which the direction's own averages fill
_HORIZON = 8.0  # c
_DECAY_HORIZON = 3.0  # its factor under a schedule that decays, and so will remove the jitter
_GAIN = 10.0  # the rate can change as this power of the count, and so soon forgets its first value
_SMOOTHING = 4.0  # updates, over which the signal is averaged
_SETTLING = 2000.0  # updates, after which a steady slope counts as jitter too
_MEMORY = 0.25  # of both averages, as a share of the updates so far
# Moving the averages takes whole passes, so a round lasts this long, or 1/20 of all the updates.
_SHORTEST_ROUND, _ROUNDS = 8, 20
_LEAST_SIZE = 0.1  # parameters that start small are to grow


@stored
class Averages(NamedTuple):
    """Checkpoints fix these names."""

    recent: Tree
    origin: Tree
    horizon: Array  # the updates left in this round
    size: Array  # the largest root mean square of the parameters so far
    ceiling: Array  # on the rate
    due: Array  # k, the number of updates that were not skipped


@stored
class RateState(NamedTuple):
    rate: Array  # before the warm-up and the schedule
    signal: Array  # c decrease - curvature, smoothed
    signal_scale: Array  # its root mean square
    averages: Averages


def warmth(k: Array) -> Array:
    return jnp.minimum(k / WARM_UP, 1)


def next_rate(state: RateState, slope: Array, k: Array, factor: Array) -> RateState:
    """``slope`` is ``g'(x - origin)``, and ``factor`` the schedule's."""
    signal = state.signal + (-slope - state.signal) / _SMOOTHING
    weight = 1 / (1 + k / _ROUNDS)
    # At zero, `jnp.hypot` makes a NaN on its way, at which `jax.debug_nans` would stop.
    scale = tree.norm([jnp.sqrt(1 - weight) * state.signal_scale, jnp.sqrt(weight) * signal])
    # Early on, only what scatters is jitter. A steady slope is the way back from the first
    # descent's overshoot, which a lower rate would make longer still.
    evidence = jnp.maximum(signal, -2 * jnp.abs(slope + signal) - scale * k / _SETTLING)
    # Where rounding swallows the updates there is nothing to measure, and the rate is too low.
    push = jnp.where(scale > 0, evidence / jnp.where(scale > 0, scale, 1), 1)
    gain = _GAIN / (k + WARM_UP) * jnp.minimum(factor, 1)
    return RateState(clamp_step(state.rate * jnp.exp(gain * push)), signal, scale, state.averages)


def slope_at(averages: Averages, x: Tree, gradient: Tree) -> Array:
    """``g'(x - origin)``."""

    def term(g: Array, x: Array, origin: Array) -> Array:
        return jnp.real(jnp.conj(g) * (x - origin))

    gradient = tree.cast_like(gradient, tree.widen(x))
    return sampled_sum(term, averages.due, gradient, x, averages.origin)


def next_averages(
    old: Averages, usable: Array, k: Array, decay: Array, x: Tree, stride: Callable[[], Array]
) -> Averages:
    """``decay`` is the share of its factor that the schedule has yet to remove, and ``stride()``
    the direction's usual entry."""
    length = jnp.maximum(k / _ROUNDS, _SHORTEST_ROUND)
    # The first round starts from x, which may have been replaced since init by loaded weights.
    weight = jnp.where(old.size == 0, 1, length / (length + _MEMORY * k))
    c = _HORIZON * (1 + (_DECAY_HORIZON - 1) * decay)

    def blend(average: Tree, target: Tree) -> Tree:
        return tree.axpy(weight, tree.subtract(target, average), average)

    def next_round() -> Averages:
        recent = blend(old.recent, x)
        origin = blend(old.origin, tree.axpy(c, tree.subtract(recent, x), tree.widen(x)))
        return Averages(recent, origin, length, *_limits(old, k, x, stride()), old.due)

    over = usable & (old.horizon <= 1)
    return lazy.when_long(over, next_round, old._replace(horizon=old.horizon - 1), x)


def usual_entry(direction: Tree) -> Array:
    """``sum(d^2) / sum(|d|)``, in which the entries at rest do not count."""
    return tree.dot(direction, direction) / tree.total(jax.tree.map(jnp.abs, direction))


def _limits(old: Averages, k: Array, x: Tree, stride: Array) -> tuple[Array, Array]:
    """The size of the parameters, and the highest rate that it allows.

    Once the data are fitted, gradients vanish and every step leads downhill, so only this holds the
    rate: k steps in random directions, as new data would cause, must not outgrow the parameters.
    """
    size = jnp.sqrt(tree.dot(x, x) / max(tree.count(x), 1))
    # Parameters that start from 0 give no hint of their scale.
    size = jnp.maximum(old.size, jnp.where(old.size + size == 0, 1, jnp.maximum(size, _LEAST_SIZE)))
    # It warms up too: too high a rate shows late, and by then has harmed pretrained weights.
    step = warmth(k + _SHORTEST_ROUND) * size / jnp.sqrt(k + WARM_UP)
    return size, clamp_step(jnp.where(stride > 0, step / stride.astype(step.dtype), old.ceiling))
