"""The loop of a positive definite linear solve: sweeps of steps, between true residuals."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._core import lazy
from jaxbb._core.driver.loop import Loop
from jaxbb._core.driver.reporting import consult
from jaxbb._core.interlude import interlude
from jaxbb._core.linear.refinement import STEP, LinearState, Refinement
from jaxbb._core.linear.sweep import Outcome, SweepState, operand
from jaxbb._core.solution import (
    History,
    Point,
    Solution,
    Status,
    first_status,
    has_status,
    make_solution,
)
from jaxbb._tree import Tree
from jaxbb.rules._base import count_steps


def linear_loop(
    refinement: Refinement,
    operator: Callable[[Tree], Tree],
    x0: Tree,
    callback: Callable | None,
    logs: bool,
) -> Loop:
    """Unless it ``logs``, a turn saves the pass over memory that its entry would take."""

    def solution(state: LinearState, point: Point) -> Solution:
        num_steps = count_steps(refinement.sweep.rule, state.sweep.num_steps)
        return make_solution(point, state.status, num_steps, state.num_evals)

    def turn(old: LinearState) -> tuple[LinearState, History | None]:
        # A finished lane of a pool still turns, and must neither be heard from nor hold others up.
        running = ~_is_done(old)
        product, stepping = operator(operand(old.sweep)), running & (old.phase == STEP)
        sweep, outcome = refinement.sweep.advance(old.sweep, product, stepping)
        state = _after_step(old, sweep, outcome, stepping, refinement.max_evals)
        latest = _recurred_point(state) if logs or callback is not None else None
        if callback is not None and latest is not None:
            heard = consult(callback, solution(state, latest), outcome.moved)
            going = has_status(state.ending, Status.RUNNING)
            state = state._replace(ending=jnp.where(going, heard, state.ending))
        due = running & (~stepping | _sweep_ends(state, refinement.tol))
        state = interlude(due, refinement.attend, state, product)
        if not logs or latest is None:
            return state, None
        recurred, checked = (latest.value, latest.optimality), (state.value, state.optimality)
        value, optimality = tree.where(stepping, recurred, checked)
        return state, History(value, optimality, outcome.step)

    return Loop(lambda: refinement.init(x0), turn, _is_done, lambda s: solution(s, s.best))


def _is_done(state: LinearState) -> Array:
    return ~has_status(state.status, Status.RUNNING)


def _after_step(
    state: LinearState, sweep: SweepState, outcome: Outcome, stepping: Array, max_evals: Array
) -> LinearState:
    quotient, num_evals = outcome.quotient, state.num_evals + 1
    eps = tree.epsilon(sweep.residual)
    ending = first_status(
        (quotient <= 0, Status.INDEFINITE),
        (~outcome.moved | ~jnp.isfinite(sweep.square), Status.NONFINITE),
        (quotient < eps**2 * state.largest, Status.PRECISION_LIMIT),
        # The last product is kept for the true residual.
        (num_evals >= max_evals - 1, Status.MAX_EVALS),
    )
    return state._replace(
        sweep=sweep,
        value=state.value + sweep.unit * (sweep.unit * outcome.change),
        peak=jnp.maximum(state.peak, sweep.square),
        least=jnp.where(outcome.moved, jnp.minimum(state.least, quotient), state.least),
        largest=jnp.where(outcome.moved, jnp.maximum(state.largest, quotient), state.largest),
        ending=jnp.where(stepping, ending, state.ending),
        num_evals=num_evals,
    )


def _sweep_ends(state: LinearState, tol: Array | None) -> Array:
    sweep = state.sweep
    residual, square = sweep.residual, sweep.square
    eps, count = tree.epsilon(residual), float(tree.count(residual))
    # The recurrence is good only to the rounding of the highest residual that it went through.
    lost = square <= (32 * eps) ** 2 * (state.peak - count * 32**2)
    underflows = sweep.slope * jnp.minimum(state.least, 1) <= jnp.finfo(square.dtype).tiny / eps
    ends = (square <= state.goal) | lost | underflows
    if tol is not None:
        bound = tol / sweep.unit
        near = square <= count * bound**2
        ends |= lazy.when(near, lambda: tree.max_abs(residual) <= bound, near, residual)
    return ends | ~has_status(state.ending, Status.RUNNING)


def _recurred_point(state: LinearState) -> Point:
    sweep = state.sweep
    residual = tree.cast_like(tree.scale(sweep.unit, sweep.residual), sweep.residual)
    x = tree.axpy(sweep.unit, sweep.correction, state.base)
    return Point(x, state.value, residual, None, tree.max_abs(residual))
