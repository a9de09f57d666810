"""Whether a minimization still makes progress."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb._solution import Point
from jaxbb._stored import stored


@stored
class Progress(NamedTuple):
    """The marks that the solve last improved on, and what has happened since."""

    value: Array
    optimality: Array
    began: Array  # evaluations before this search
    num_evals: Array  # of this search, at the last improvement
    idle: Array  # negligible steps since then
    blocked: Array  # whether a trial since then was not finite

    def patience(self, unknowns: int) -> Array:
        """How many idle steps make a stall. BB's records come ever further apart as it goes on."""
        return min(10 + 10 * unknowns, 100) + (self.num_evals >> 1)  # `//` is 12 operations


def init_progress(like: Point, began: Array | int = 0) -> Progress:
    value, optimality = (jnp.full_like(v, jnp.inf) for v in (like.value, like.optimality))
    counts = (jnp.asarray(count, "int32") for count in (began, 0, 0))
    return Progress._make((value, optimality, *counts, jnp.array(False)))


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
        began=marks.began,
        num_evals=jnp.where(improved, num_evals - marks.began, marks.num_evals),
        idle=jnp.where(improved, 0, marks.idle + negligible.astype("int32")),
        blocked=~improved & (marks.blocked | ~finite),
    )
