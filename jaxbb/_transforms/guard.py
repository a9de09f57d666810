"""The default safeguard of `bb`, which has to do without values of the objective at times."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbb._settings import settings, static
from jaxbb._stored import stored
from jaxbb.rules._base import push
from jaxbb.safeguards._backtracking import gll
from jaxbb.safeguards._base import Decision, Proposal, Trial

_MEMORY = 10  # that of gll
_GROWTH = 4.0  # over the longest recent step, which leaves room for BB's long ones
# Below 1, so that the longest step of any cycle counts as bold.
_BOLD = 0.9


@stored
class GuardState(NamedTuple):
    search: Array
    # Of the recent steps as they were proposed: if a later link of a chain shrinks every step, the
    # lengths that arrive would pull the cap down to zero.
    lengths: Array
    speed: Array


@settings
class Guard:
    """`gll`, and nothing more, when there are values.

    Without them the search runs on the trapezoid rule, which a long step can fool: across a
    V-shaped valley the two slopes cancel, however high the far side is. So a step may be only a few
    times longer than the recent ones, and one that is about the longest is charged the slope at its
    end, which bounds the change of a convex function from above.
    """

    has_values: bool = static()

    def init(self, dtype: np.dtype) -> GuardState:
        return GuardState(gll().init(dtype), jnp.zeros(_MEMORY, dtype), jnp.zeros((), dtype))

    def limit(self, state: GuardState, proposal: Proposal) -> tuple[Array, GuardState]:
        if self.has_values:
            return proposal.step, state
        longest = state.lengths.max()
        cap = jnp.where(longest > 0, _GROWTH * longest, jnp.maximum(proposal.size, 1))
        capped = jnp.minimum(proposal.step, cap / proposal.speed)
        step = jnp.where(proposal.count == 0, proposal.step, capped)
        return step, state._replace(speed=proposal.speed)

    def judge(self, state: GuardState, trial: Trial) -> Decision:
        length = trial.step * state.speed
        if not self.has_values:
            bold = (length > _BOLD * state.lengths.max()) & (trial.end_slope > trial.change)
            trial = trial._replace(change=jnp.where(bold, trial.end_slope, trial.change))
        accept, retry_step, search = gll().judge(state.search, trial)
        lengths = jnp.where(accept, push(state.lengths, length), state.lengths)
        return Decision(accept, retry_step, GuardState(search, lengths, state.speed))
