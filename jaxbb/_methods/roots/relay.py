"""DF-SANE with a run of Newton's method, where the Jacobian is small enough to factor.

With a few unknowns that run comes first, as it ignores all units. With more it costs many residuals
a step, so it waits for a sign of trouble.

DF-SANE stalls in a hollow of ``|F|`` just as at a root, and comes back to it just as well. So
Newton's method goes on from a stall, and has the last word.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._linalg.flat import real_count
from jaxbb._methods.roots.newton import Newton, NewtonState
from jaxbb._methods.roots.protocol import Move, Order
from jaxbb._methods.roots.spectral import Spectral, SpectralState
from jaxbb._runtime import lazy
from jaxbb._solution import Status, first_status, has_status
from jaxbb._tree import Tree

# A run of Newton's method takes about this many Jacobians.
_JACOBIANS = 10


class RelayState(NamedTuple):
    spectral: SpectralState
    newton: NewtonState
    in_newton: Array
    waiting: Array  # evaluations until Newton's run; 0 once that has begun
    last_word: Array  # whether Newton's method went on from a stall


@dataclasses.dataclass(frozen=True)
class Relay:
    spectral: Spectral
    newton: Newton
    leads: bool  # whether Newton's method does

    def init(self) -> RelayState:
        waiting = jnp.int32(0 if self.leads else _JACOBIANS * real_count(self.newton.x0))
        searches = self.spectral.init(), self.newton.init()
        return RelayState(*searches, jnp.array(self.leads), waiting, jnp.array(False))

    def _either(self, method: str, state: RelayState, *args: Any) -> Tree:
        newton = getattr(self.newton, method)(state.newton, *args)
        spectral = getattr(self.spectral, method)(state.spectral, *args)
        return tree.where(state.in_newton, tree.cast_like(newton, spectral), spectral)

    def ask(self, state: RelayState) -> Tree:
        return self._either("ask", state)

    def weights(self, state: RelayState, scales: Tree) -> Tree:
        return self._either("weights", state, scales)

    def floors(self, state: RelayState, x: Tree) -> Tree:
        return self._either("floors", state, x)

    def tell(
        self, old: RelayState, x: Tree, residual: Tree, jacobian: Any, order: Order
    ) -> tuple[RelayState, Move]:
        def run(search: Any, state: Any, needed: Array) -> tuple[Any, Move]:
            inputs = x, residual, jacobian, order
            return lazy.update(needed, lambda s, a: search.tell(s[0], *a), (state, idle), inputs)

        zero, no = jnp.zeros_like(old.newton.damping), jnp.array(False)
        idle = Move(zero, no, zero, no, no, no, first_status(), no)
        spectral, first = run(self.spectral, old.spectral, ~old.in_newton)
        newton, second = run(self.newton, old.newton, old.in_newton)
        move = tree.where(old.in_newton, second, first)
        state, anew = self._hand_over(old._replace(spectral=spectral, newton=newton), move, order)
        handed = Move(move.norm, move.accepted, move.step, no, no, no, first_status(), anew)
        return state, tree.where(anew, handed, move)

    def _hand_over(self, old: RelayState, move: Move, order: Order) -> tuple[RelayState, Array]:
        """The state with the search that goes on, and whether that one takes over now."""
        from_start = _is_due(old, move, order)
        from_stall = ~old.in_newton & move.stalled & ~order.on_trip & ~from_start
        gives_back = old.in_newton & move.doubts & ~old.last_word
        begins = from_start | from_stall
        start = tree.where(from_start, self.newton.x0, order.best)
        waiting = jnp.where(old.waiting > 1, old.waiting - 1, old.waiting)
        return old._replace(
            newton=tree.where(begins, self.newton.restarted(old.newton, start), old.newton),
            in_newton=begins | old.in_newton & ~gives_back,
            waiting=jnp.where(from_start, 0, waiting),
            last_word=jnp.where(begins, from_stall, old.last_word),
        ), begins | gives_back


def _is_due(state: RelayState, move: Move, order: Order) -> Array:
    """Whether Newton's run still waits, and DF-SANE is in trouble or has cost as much."""
    plan = state.spectral.plan
    trouble = order.refused | (plan.attempt.serial > 0) | plan.survey.active
    trouble |= ~has_status(move.failure, Status.RUNNING) | (state.waiting == 1)
    return trouble & (state.waiting > 0) & (order.refused | ~order.on_trip)
