"""What a safeguard is told, and what it answers.

Safeguards see changes of the objective, never its values, so a constant added to it changes
nothing.
"""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

SUFFICIENT_DECREASE = 1e-4  # Nocedal and Wright's c1


class Proposal(NamedTuple):
    """A step length that the rule proposes from a newly accepted point."""

    step: Array
    speed: Array  # the distance moved per unit of step: |g| without constraints
    size: Array  # roughly |x|
    count: Array  # type: ignore[assignment]  # k, which is 0 at the start
    convex: Array  # whether s'y was positive


class Trial(NamedTuple):
    """What came of trying a step."""

    step: Array
    change: Array  # of the objective; infinite where anything was not finite
    slope: Array  # the change that the old gradient predicted, g's, which is negative
    end_slope: Array  # the same for the new gradient
    length: Array  # |s|
    guessed: Array  # whether this is a first step that the user did not choose


class Decision(NamedTuple):
    accept: Array
    retry_step: Array  # read after a rejection only
    state: Any


@runtime_checkable
class Safeguard(Protocol):
    def init(self, dtype: np.dtype) -> Any:
        """The safeguard's memory: a pytree of finite arrays."""

    def limit(self, state: Any, proposal: Proposal) -> tuple[Array, Any]:
        """The step to try first."""

    def judge(self, state: Any, trial: Trial) -> Decision:
        """Whether to keep the trial, and if not, what to try instead."""


def backtrack(trial: Trial, least: ArrayLike = 0.1, most: ArrayLike = 0.5) -> Array:
    """The minimum of the parabola through the trial, kept within fractions of its step."""
    fraction = trial.slope / (2 * (trial.slope - trial.change))
    # A guess may be wrong by any factor, as it is at a start beside the solution.
    far_off = trial.guessed & jnp.isfinite(trial.change)
    least = jnp.where(far_off, jnp.finfo(fraction.dtype).eps, least)
    return trial.step * jnp.where(fraction > least, jnp.minimum(fraction, most), least)
