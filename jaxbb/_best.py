"""The best point of a solve, which may go uphill."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._runtime import lazy
from jaxbb._solution import Point
from jaxbb._stored import stored


@stored
class Best(NamedTuple):
    """The best point. It is copied only when the solve leaves it behind."""

    is_current: Array
    saved: Point  # read only when the best point is not the current one
    lowest: Array  # the lowest value seen, from which the best differs by round-off at most

    def point(self, current: Point | None) -> Point:
        return self.saved if current is None else tree.where(self.is_current, current, self.saved)

    def keep(self, trial: Point, better: Array) -> "Best":
        """A copy of the trial if it is ``better``, for a method that has no current point."""
        return self._replace(saved=tree.where(better, trial, self.saved))


def init_best(start: Point, is_current: bool) -> Best:
    saved = tree.zeros_like(start) if is_current else start
    return Best(jnp.array(is_current), saved, jnp.full_like(start.value, jnp.inf))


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
