"""Any direction of optax, behind a guard against bad batches and ahead of a BB rate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxbb import _tree as tree
from jaxbb._runtime import lazy
from jaxbb._stored import stored
from jaxbb._transforms import contract
from jaxbb._transforms.rate import (
    Averages,
    RateState,
    next_averages,
    next_rate,
    slope_at,
    usual_entry,
    warmth,
)
from jaxbb._tree import Tree

# A gradient over this many times the peak is skipped, and raises the peak as much. So one that
# recurs soon counts in full. Cutting it down instead would bias the answer for ever.
_OUTLIER = 10.0
# The first gradients have nothing to be judged by. A far smaller one shows them up as outliers.
_START = 10


@stored
class BBRateState(NamedTuple):
    """The state of `jaxbb.adam_bb`. Users store it, so its layout must not change."""

    step_size: Array  # the rate of the last update, with the warm-up and the schedule
    steps: Array
    usual_norm: Array  # the peak of the gradients' norms, which fades as 1/k; 0 before the first
    rule: RateState
    direction: Any

    @property
    def skipped(self) -> Array:
        """The number of updates whose gradient was not finite, or an outlier."""
        # In format 2, ``due`` ran ahead of the steps.
        return jnp.maximum(self.steps - self.rule.averages.due, 0)


class Settings(NamedTuple):
    """What may differ from one update to the next. The functions are `jax.tree_util.Partial`."""

    init: Callable[[Tree], Any]  # the direction's
    update: Callable[..., tuple[Tree, Any]]
    stride: float | None  # its usual entry, if that is known
    numbers: tuple  # initial_step, max_step, and the schedule's factor now and at its end
    decays: Tree  # the weight decay of each leaf; None where it has none
    extras: dict[str, Any]  # for the direction


def start(init: Callable[[Tree], Any], x: Tree, initial_step: Any) -> BBRateState:
    first = jnp.asarray(initial_step).astype(tree.scalar_dtype(x))
    zero, count = jnp.zeros_like(first), jnp.int32(0)
    rule = RateState(first, zero, zero, Averages(x, x, zero, zero, first, count))
    return contract.unaliased(BBRateState(first, count, zero, rule, init(_with_range(x))))


def next_update(
    settings: Settings, gradient: Tree, state: BBRateState, x: Tree
) -> tuple[Tree, BBRateState]:
    averages, dtype = state.rule.averages, state.step_size.dtype
    x, taken = tree.cast_like(x, averages.recent), state.steps - state.skipped
    first, most, factor, last = (jnp.asarray(number).astype(dtype) for number in settings.numbers)
    starting, wide = averages.size == 0, _with_range(x)
    norm = tree.length(gradient).astype(dtype)
    slope = jnp.where(starting, 0, slope_at(averages, x, gradient))
    kept, restart, peak = _judge(norm, slope, state.usual_norm, taken)
    count, usable = jnp.where(kept, optax.safe_increment(taken), taken), kept & (norm > 0)

    def follow(memory: Any) -> tuple[Tree, Any]:
        used = tree.cast_like(tree.where(kept, gradient, tree.zeros_like(gradient)), wide)
        # optax mixes real and complex arrays, and its settings may be traced in another dtype.
        with jax.numpy_dtype_promotion("standard"):
            return settings.update(used, memory, wide, **settings.extras)

    def stride() -> Array:
        """The usual entry of the direction without its memory."""
        if settings.stride is not None:
            return jnp.asarray(settings.stride)
        return usual_entry(follow(settings.init(wide))[0])

    def decayed(d: Array, a: Array, weight: Array | None) -> Array:
        return d if weight is None else tree.axpy(weight, a, tree.widen(d))

    # The first rate is read anew, so that optax.inject_hyperparams can change it after init.
    fresh = RateState(first, 0 * first, 0 * first, averages)
    rule = tree.where(starting | restart, fresh, state.rule)
    k = jnp.maximum(count, 1).astype(dtype)
    rule = tree.where(usable, next_rate(rule, jnp.where(kept, slope, 0), k, factor), rule)
    decay = jnp.where(factor > last, 1 - last / jnp.where(factor > 0, factor, 1), 0)
    averages = next_averages(averages, usable, k, decay, x, stride)
    rate = jnp.minimum(jnp.minimum(rule.rate, averages.ceiling), most)
    rule = rule._replace(rate=rate, averages=averages._replace(due=count))

    direction, memory = follow(tree.where(restart, settings.init(wide), state.direction))
    memory = tree.cast_like(memory, state.direction)
    if settings.extras:  # those of a bad batch are bad too
        memory = tree.where(kept, memory, state.direction)
    direction = jax.tree.map(decayed, direction, x, settings.decays)
    step = jnp.minimum(rate * factor * warmth(k), most)
    update = contract.as_update(tree.scale(jnp.where(kept, -step, 0), direction), x)
    return update, BBRateState(step, optax.safe_increment(state.steps), peak, rule, memory)


def _judge(norm: Array, slope: Array, peak: Array, taken: Array) -> tuple[Array, Array, Array]:
    """Whether to keep a gradient, whether to forget all the earlier ones, and the next peak."""
    finite = jnp.isfinite(norm) & jnp.isfinite(slope)
    outlier = (peak > 0) & (norm > _OUTLIER * peak)
    restart = finite & (taken < _START) & (norm > 0) & (_OUTLIER**2 * norm < peak)
    faded = jnp.where(restart, 0, peak - peak / (taken.astype(peak.dtype) + _START))
    raised = jnp.where(outlier, _OUTLIER * peak, jnp.maximum(norm, faded))
    kept, restart = lazy.once(finite & ~outlier), lazy.once(restart)
    return kept, restart, jnp.where(finite & (norm > 0), raised, peak)


def _with_range(x: Tree) -> Tree:
    """``x`` with float32 for float16, in which the square of a gradient underflows."""
    return jax.tree.map(lambda a: a.astype("float32") if a.dtype == jnp.float16 else a, x)
