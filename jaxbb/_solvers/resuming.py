"""The state of a minimization that can go on, and only ever with the data that it was made from."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._compat import format1, stop_tests
from jaxbb._defaults import for_resuming
from jaxbb._methods.constrained.method import ConstrainedState, best_point
from jaxbb._methods.descent.state import best_point as best_of_descent
from jaxbb._methods.solve import Method, SolveState
from jaxbb._runtime import sharding
from jaxbb._settings import settings, static
from jaxbb._solution import History, Point, Solution, Status, has_status
from jaxbb._solvers.models import Rest
from jaxbb._solvers.options import RunOptions
from jaxbb._solvers.problem import MinimizeOptions
from jaxbb._stored import stored
from jaxbb._tree import Tree


@stored
class Origin(NamedTuple):
    checksum: Array  # of the data
    num_steps: Array  # what to add to the counts of the solve, for those that the user sees
    num_evals: Array


@stored
class MinimizerState(NamedTuple):
    """A pytree of arrays with fixed shapes. Store it whole; read it with `Minimizer.result`."""

    solve: SolveState
    history: History | None
    origin: Origin | None = None  # missing only from an old pickle
    rest: Rest | None = None


def read_state(state: MinimizerState) -> tuple[SolveState, Point]:
    """The solve, and its best point."""
    if format1.is_old(state):
        return format1.answer(state.solve)
    solve = state.solve
    if isinstance(solve.method, ConstrainedState):
        return solve, best_point(solve.method)
    return solve, best_of_descent(solve.method, solve.best)


def whole_model(state: MinimizerState, x: Tree) -> Tree:
    return x if state.rest is None else state.rest.merge(x)


def keep_direction(options: MinimizeOptions, solve: SolveState) -> MinimizeOptions:
    inner = solve.method.descent if isinstance(solve.method, ConstrainedState) else solve
    direction = options.direction or for_resuming(options.rule, inner.method.stepper.memory)
    return dataclasses.replace(options, direction=direction)


def remaining(budget: Array, spent: Array) -> Array:
    """``budget - spent``, which would overflow where ``spent`` is negative."""
    return jnp.minimum(budget, jnp.iinfo("int32").max + jnp.minimum(spent, 0)) - spent


@settings
class ResumableRun(RunOptions):
    """A run that goes on from an ``earlier`` one if it can, and may keep its own state."""

    earlier: MinimizerState | None
    checksum: Array
    keep_state: bool = static()

    def run(
        self,
        method: Method,
        evaluate: Callable[[Tree], Any],
        extra: Callable[[Any], Any] = lambda _: None,
    ) -> tuple[Solution, Any]:
        solve = self.around(method)
        first = self._first(solve.init())
        origin = Origin(self.checksum, -first.num_steps, -first.num_evals)
        solve = dataclasses.replace(solve, max_evals=remaining(solve.max_evals, origin.num_evals))
        loop = solve.loop(evaluate)._replace(
            init=lambda: first,
            finish=lambda s: (
                solve.result(as_counted(s, origin)),
                (extra(s.method), _unpaused(s) if self.keep_state else None),
            ),
        )
        solution, (read, last) = self.drive(loop, evaluate)
        last = self.packing.unpack_within(last)
        state = None if last is None else MinimizerState(last, solution.history, origin)
        return dataclasses.replace(solution, state=state), read

    def _first(self, fresh: SolveState) -> SolveState:
        if self.earlier is None or self.earlier.origin is None:
            return fresh
        as_stored = self.packing.unpack_within(fresh)
        old = stop_tests.renewed(_unpaused(self.earlier.solve), as_stored)
        if not same_layout(old, as_stored):  # it was made with other options
            return fresh
        old = self.packing.pack_within(old, fresh)
        goes_on = ~old.done & ~fresh.done & (self.earlier.origin.checksum == self.checksum)
        return tree.where(goes_on, sharding.spread_like(old, fresh), fresh)


def _unpaused(solve: SolveState) -> SolveState:
    paused = has_status(solve.status, Status.MAX_EVALS) | has_status(solve.status, Status.STOPPED)
    return solve._replace(status=jnp.where(paused, Status.RUNNING.value, solve.status))


def as_counted(solve: SolveState, origin: Origin | None) -> SolveState:
    if origin is None:
        return solve
    steps, evals = solve.num_steps + origin.num_steps, solve.num_evals + origin.num_evals
    return solve._replace(num_steps=steps, num_evals=evals)


def same_layout(a: Tree, b: Tree) -> bool:
    types = [[(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(each)] for each in (a, b)]
    return len({jax.tree.structure(a), jax.tree.structure(b)}) == 1 and types[0] == types[1]
