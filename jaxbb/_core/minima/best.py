"""The best point of a solve that may go uphill, and whether the solve still makes progress."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._core import lazy
from jaxbb._core.solution import Point


class Best(NamedTuple):
    """The best point. It is copied only when the solve leaves it behind."""

    is_current: Array
    saved: Point  # read only when the best point is not the current one
    lowest: Array  # the lowest value seen, from which the best differs by round-off at most

    def point(self, current: Point) -> Point:
        return tree.where(self.is_current, current, self.saved)


def init_best(like: Point) -> Best:
    return Best(jnp.array(True), tree.zeros_like(like), jnp.full_like(like.value, jnp.inf))


def is_better(best: Best, current: Point, trial: Point, rounding: float) -> Array:
    """Whether a finite trial beats the best point: by value, or by optimality where values tie."""
    optimality = jnp.where(best.is_current, current.optimality, best.saved.optimality)
    tie = jnp.abs(trial.value - best.lowest) <= rounding * jnp.abs(trial.value)
    return jnp.where(tie, trial.optimality < optimality, trial.value < best.lowest)


def update_best(
    best: Best, current: Point, trial: Point, finite: Array, better: Array, accept: Array
) -> tuple[Best, Array]:
    """The new best point, and ``accept`` again, which the caller must use from here on."""
    leaves_best_behind = jnp.where(better, ~accept, accept & best.is_current)
    saved, done = lazy.overwrite(
        leaves_best_behind,
        lambda now: tree.where(better & now, trial, current),
        best.saved,
        trial.x,
    )
    is_current = jnp.where(better, accept, best.is_current & ~accept)
    lowest = jnp.where(finite, jnp.minimum(best.lowest, trial.value), best.lowest)
    return Best(is_current, saved, lowest), accept & done


class Progress(NamedTuple):
    """The marks that the solve last improved on, and what has happened since."""

    value: Array
    optimality: Array
    num_evals: Array  # at the last improvement
    idle: Array  # negligible steps since then
    blocked: Array  # whether a trial since then was not finite

    def patience(self, unknowns: int) -> Array:
        """How many idle steps make a stall. BB's records come ever further apart as it goes on."""
        return min(10 + 10 * unknowns, 100) + self.num_evals // 2


def init_progress(like: Point) -> Progress:
    value, optimality = (jnp.full_like(v, jnp.inf) for v in (like.value, like.optimality))
    return Progress(value, optimality, jnp.int32(0), jnp.int32(0), jnp.array(False))


def update_progress(
    marks: Progress,
    trial: Point,
    finite: Array,
    negligible: Array,
    num_evals: Array,
    rounding: float,
) -> Progress:
    lower = finite & (trial.value + rounding * jnp.abs(trial.value) < marks.value)
    flatter = finite & (trial.optimality < 0.99 * marks.optimality)
    improved = lower | flatter
    return Progress(
        value=jnp.where(lower, trial.value, marks.value),
        optimality=jnp.where(flatter, trial.optimality, marks.optimality),
        num_evals=jnp.where(improved, num_evals, marks.num_evals),
        idle=jnp.where(improved, 0, marks.idle + negligible.astype("int32")),
        blocked=~improved & (marks.blocked | ~finite),
    )
