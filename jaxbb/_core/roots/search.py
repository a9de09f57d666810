"""The loop of `find_root`: the search, with a stop test, the best point and a status."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._core.driver.loop import Loop
from jaxbb._core.driver.reporting import consult
from jaxbb._core.machine import secant
from jaxbb._core.roots import dfsane
from jaxbb._core.roots.accuracy import (
    RootAccuracy,
    Sighting,
    init_root_accuracy,
    least_scale,
    underflow_level,
    update_root_accuracy,
)
from jaxbb._core.roots.attempts import Attempt, begin_attempt, update_attempt
from jaxbb._core.solution import (
    History,
    Point,
    Solution,
    Status,
    first_status,
    has_status,
    make_solution,
)
from jaxbb._core.tolerances import LEAST_SCALE, loose_tolerance
from jaxbb._core.tracing import Traced, zeros_of
from jaxbb._tree import Tree


class RootState(NamedTuple):
    search: dfsane.SearchState
    size: Array  # |x| at the search's point
    attempt: Attempt
    best: Point  # by the norm of the residual, which is its value; the optimality comes last
    first_norm: Array
    accuracy: RootAccuracy | None  # None when the user gave a tolerance
    status: Array
    num_steps: Array
    num_evals: Array


@dataclasses.dataclass(frozen=True)
class RootSearch:
    evaluate: Traced  # x -> (residual, aux)
    x0: Tree
    tol: Array | None
    max_evals: Array
    initial_step: Array | None
    callback: Callable | None
    logs: bool  # unless it does, a turn saves the pass over memory that its entry would take

    def loop(self) -> Loop:
        floor = least_scale(self.x0)
        return Loop(self._init, lambda state: self._turn(state, floor), _is_done, _finish)

    def _init(self) -> RootState:
        search, zero = dfsane.init_search(self.x0), jnp.int32(0)
        _, aux = zeros_of(self.evaluate.output_types())
        unknown = search.norm + jnp.nan
        return RootState(
            search=search,
            size=search.norm,
            attempt=begin_attempt(zero, unknown),
            best=Point(self.x0, unknown, search.residual, aux, unknown),
            first_norm=unknown,
            accuracy=init_root_accuracy(self.x0) if self.tol is None else None,
            status=first_status(),
            num_steps=zero,
            num_evals=zero,
        )

    def _turn(self, old: RootState, floor: Array) -> tuple[RootState, History | None]:
        # A finished lane of a pool still turns, and must neither be heard from nor hold others up.
        running, first = ~_is_done(old), old.num_evals == 0
        probing = jnp.array(False) if old.accuracy is None else old.accuracy.probes > 0
        starting = (old.search.phase == dfsane.START) & ~probing
        x = self._ask(old, starting, probing)
        residual, aux = self.evaluate(x)
        norm, size, guess = _measure(old, x, residual, starting)
        trial = Point(x, norm, residual, aux, old.best.optimality)
        search, accept, change = dfsane.advance(
            old.search,
            dfsane.Trial(x, residual, norm),
            self._start(old.attempt, guess),
            old.attempt.accelerates,
            ~probing,
        )
        converged = ~probing & self._passes(trial, old.best)
        better = first | converged | (~probing & (norm < old.best.value))
        best = tree.where(better, trial, old.best)
        size, first_norm = jnp.where(accept, size, old.size), jnp.where(first, norm, old.first_norm)

        step = dfsane.trial_step(old.search)
        length = jnp.abs(search.step * search.fractions[0]) * search.norm
        negligible = old.attempt.is_negligible(length, size, tree.epsilon(x))
        attempt = tree.where(probing, old.attempt, update_attempt(old.attempt, norm, negligible))
        held_up, accuracy = attempt.is_held_up, old.accuracy
        if accuracy is not None:
            unit = secant.clamp_step(jnp.maximum(size, old.size))
            moved = unit * jnp.sqrt(dfsane.scaled_square(tree.subtract(x, old.search.x), unit))
            measured = ~starting & ~probing & ~jnp.isnan(norm)
            seen = Sighting(measured, accept, moved, change, search.norm, size, held_up)
            accuracy = update_root_accuracy(accuracy, seen, best, residual, floor, running)
            converged |= accuracy.confirmed
        settled = jnp.array(True) if accuracy is None else accuracy.probes == 0
        # Far from a root, short steps may be the acceleration's fault: the plain search has a go.
        last = (attempt.number > 0) | (best.value <= loose_tolerance(x) * first_norm)
        ends = settled & held_up & last
        status = first_status(
            (first & jnp.isnan(norm), Status.NONFINITE),
            (converged, Status.CONVERGED),
            (ends & attempt.is_blocked, Status.NONFINITE),
            (ends, Status.PRECISION_LIMIT),
            (old.num_evals + 1 >= self.max_evals, Status.MAX_EVALS),
        )
        restarts = settled & (held_up | attempt.is_stalled(tree.count(x)))
        search = search._replace(phase=jnp.where(restarts, dfsane.START, search.phase))
        attempt = tree.where(restarts, begin_attempt(attempt.number + 1, norm), attempt)
        stepped = (accept | (converged & ~probing)) & ~starting
        counts = old.num_steps + stepped.astype("int32"), old.num_evals + 1
        if self.callback is not None:
            latest = make_solution(_with_optimality(trial), status, *counts)
            status = consult(self.callback, latest, running & stepped)
        state = RootState(search, size, attempt, best, first_norm, accuracy, status, *counts)
        if not self.logs:
            return state, None
        step = jnp.where(probing, 0, step)
        return state, History(norm, _with_optimality(trial).optimality, step)

    def _ask(self, state: RootState, starting: Array, probing: Array) -> Tree:
        anchor = tree.where(state.attempt.number < 2, self.x0, state.best.x)
        x = tree.where(starting, anchor, dfsane.trial_point(state.search))
        return x if state.accuracy is None else tree.where(probing, state.accuracy.point, x)

    def _start(self, attempt: Attempt, guess: Array) -> dfsane.Start:
        """The plain search from ``x0`` begins as the published method does, with ``t = 1``."""
        if self.initial_step is None:
            guessed = attempt.number != 1
            return dfsane.Start(jnp.where(guessed, guess, 1), guessed)
        guessed = attempt.number > 1
        return dfsane.Start(jnp.where(guessed, guess, self.initial_step), guessed)

    def _passes(self, trial: Point, best: Point) -> Array:
        tol = self.tol
        if tol is None:
            # A residual that fades away until it underflows has no root there.
            return (trial.value == 0) & ~(best.value < underflow_level(trial.x))
        # With room for rounding, since the largest entry alone decides.
        near = trial.value <= 1.01 * tree.count(trial.x) ** 0.5 * tol
        return near & _when(near, lambda: tree.max_abs(trial.grad) <= tol, near, trial.x)


def _measure(state: RootState, x: Tree, residual: Tree, starting: Array) -> tuple[Array, ...]:
    """``|F|``, or NaN if it or ``x`` is not finite; ``|x|``; and at a start, a guess of ``t``."""
    unit, scale = state.search.unit, secant.clamp_step(jnp.maximum(state.size, LEAST_SCALE))
    squares = dfsane.scaled_square(residual, unit), dfsane.scaled_square(x, scale)
    quick = unit * jnp.sqrt(squares[0]), scale * jnp.sqrt(squares[1]), unit

    def careful() -> tuple[Array, ...]:
        guess = jnp.maximum(tree.max_abs(x), 1) / 100 / tree.max_abs(residual)
        return tree.norm(residual), tree.norm(x), secant.clamp_step(guess)

    underflows = jnp.minimum(*squares) < jnp.finfo(unit.dtype).tiny / tree.epsilon(unit) ** 2
    norm, size, guess = _when(starting | underflows, careful, quick, x)
    return jnp.where(jnp.isfinite(norm) & jnp.isfinite(size), norm, jnp.nan), size, guess


def _when(needed: Array, compute: Callable[[], Any], otherwise: Any, x: Tree) -> Any:
    """As `lazy.when`, but a turn here is so cheap that a branch pays much sooner."""
    if tree.count(x) >= 64:
        return lax.cond(needed, compute, lambda: otherwise)
    return tree.where(needed, compute(), otherwise)


def _with_optimality(point: Point) -> Point:
    finite = ~jnp.isnan(point.value)
    return point._replace(optimality=jnp.where(finite, tree.max_abs(point.grad), jnp.nan))


def _is_done(state: RootState) -> Array:
    return ~has_status(state.status, Status.RUNNING)


def _finish(state: RootState) -> Solution:
    best = _with_optimality(state.best)
    return make_solution(best, state.status, state.num_steps, state.num_evals)
