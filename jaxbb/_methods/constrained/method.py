"""The method of `minimize` under general constraints: rounds of descent in one flat loop.

This is a safeguarded augmented Lagrangian, in the manner of ALGENCAN. A solve succeeds when the
descent of a round does, by its own test, at a point where the gaps are closed.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._best import init_best
from jaxbb._methods.constrained import rounds, scaling, updates
from jaxbb._methods.constrained.lagrangian import Constraints, Evaluation, Lagrangian, Rows
from jaxbb._methods.constrained.rounds import Progress, Stage
from jaxbb._methods.descent.method import Descent
from jaxbb._methods.descent.state import Curved
from jaxbb._methods.descent.state import best_point as best_of_descent
from jaxbb._methods.solve import Method, Report, SolveState
from jaxbb._runtime import lazy
from jaxbb._solution import ConstrainedAux, Point, Status, first_status, has_status
from jaxbb._stored import stored
from jaxbb._tree import Tree
from jaxbb.prox._base import Prox

_STRIDE = 4  # long vectors have their progress measured once in this many steps
_FAR = 0.5  # the distance, in units, after which the scales are measured again


@stored
class ConstrainedState(NamedTuple):
    descent: SolveState  # of this round, on the Lagrangian
    lagrangian: Lagrangian
    scales: scaling.Scales
    round: rounds.Round
    kept: Point  # the best at which a round ended, or the answer
    kept_excess: Rows
    status: Array


@dataclasses.dataclass(frozen=True)
class Constrained(Method):
    """It is told ``(value, gradient, aux)`` of the objective, and evaluates the constraints."""

    descent: Descent  # whose aux is an `Evaluation`
    constraints: Constraints
    tol: Array | None

    @property
    def moves_per_step(self) -> int:
        return self.descent.moves_per_step

    @property
    def prox(self) -> Prox | None:
        return self.descent.stepper.geometry.prox

    def init(self) -> tuple[ConstrainedState, Point]:
        (_, lower, upper), x0 = self.constraints, self.descent.x0
        zeros, scales = tree.zeros_like(lower), scaling.unit_scales(x0, lower)
        lagrangian = Lagrangian(lower, upper, zeros, scales.sizes)
        descent, unknown = self._start(x0)
        unknown = Curved.undo(unknown)
        aux = ConstrainedAux(unknown.aux.aux, zeros, unknown.optimality)
        unknown, round = unknown._replace(aux=aux), rounds.first_round(x0, lower)
        state = ConstrainedState(descent, lagrangian, scales, round, unknown, zeros, first_status())
        return state, unknown

    def first_status(self) -> Array:
        def empty(low: Array, high: Array) -> Array:
            return ~(low <= high) | (low == jnp.inf) | (high == -jnp.inf)

        crossed = tree.any_true(jax.tree.map(empty, self.constraints.lower, self.constraints.upper))
        return jnp.where(crossed, Status.INFEASIBLE.value, self.descent.first_status())

    def current(self, state: ConstrainedState) -> Point:
        return best_point(state)

    def present(self, point: Point) -> Point:
        return self.descent.present(point)

    def ask(self, solve: SolveState) -> Tree:
        return self.descent.ask(solve.method.descent)

    def tell(self, solve: SolveState, x: Tree, output: tuple[Array, Tree, Any]) -> Report:
        state: ConstrainedState = solve.method
        old, round, num_evals = state.descent, state.round, solve.num_evals + 1
        report = self.descent.tell(old, x, self._augment(state, x, *output))
        steps, starting = old.num_steps + report.stepped.astype("int32"), old.num_evals == 0
        descent = SolveState(report.state, report.best, report.status, steps, old.num_evals + 1)

        flat = jnp.array(False) if self.tol is None else report.trial.optimality <= self.tol
        due = report.stepped & ((steps % _STRIDE == 1) | (not lazy.is_long(x)))
        unmeasured = Progress(*(round.first_gap,) * 3, *(jnp.array(False),) * 2)
        progress = lazy.when(
            due | starting | flat, lambda: self._progress(state, report.trial), unmeasured, x
        )
        round = tree.where(starting, rounds.begin(round, progress), round)
        passes = flat & progress.settled & round.optimizing
        ends = due & rounds.ends_at_step(round, progress, num_evals)
        ends |= descent.done | passes | round.at(Stage.SLOPE)
        trial = _presented(report.trial, state.lagrangian)
        state = state._replace(descent=descent, round=round)
        inputs = (report.trial, passes, num_evals)
        state = lazy.update(ends & ~solve.done, self._next_round, state, inputs)
        return Report(state, solve.best, trial, report.step, report.stepped, state.status)

    def _start(self, x: Tree) -> tuple[SolveState, Point]:
        state, unknown = dataclasses.replace(self.descent, x0=x).init()
        best, zero = init_best(unknown, is_current=True), jnp.int32(0)
        return SolveState(state, best, first_status(), zero, zero), unknown

    def _term(self, x: Tree) -> Array:
        return jnp.zeros((), tree.scalar_dtype(x)) if self.prox is None else self.prox.value(x)

    def _augment(
        self, state: ConstrainedState, x: Tree, value: Array, grad: Tree, aux: Any
    ) -> tuple[Array, Tree, Evaluation]:
        """The value and gradient of the Lagrangian. Restoration leaves the objective out of it."""
        lagrangian, weight = state.lagrangian, state.round.optimizing
        rows, pull = jax.vjp(self.constraints.evaluate, x)
        (forces,) = pull(lagrangian.estimate(rows))
        added = lagrangian.value(lagrangian.gaps(rows)).astype(value.dtype)
        at = Evaluation(value + self._term(x).astype(value.dtype), grad, aux, rows)
        total = tree.axpy(weight, grad, tree.conj(forces))
        return weight.astype(value.dtype) * value + added, total, at

    def _progress(self, state: ConstrainedState, point: Point) -> Progress:
        measures = state.round, state.lagrangian, state.scales
        return rounds.measure_progress(*measures, point, self.prox, self.tol)

    def _next_round(self, state: ConstrainedState, inputs: tuple) -> ConstrainedState:
        (trial, passes, num_evals), descent, round = inputs, state.descent, state.round
        best = self.descent.answer(descent)
        point, first = tree.where(descent.done & ~passes, best, trial), round.at(Stage.SLOPE)

        def measure(scales: scaling.Scales, point: Point) -> scaling.Scales:
            term = self._term(point.x)
            return scaling.measure(scales, self.constraints, state.lagrangian, point, term, first)

        stale = first | round.at(Stage.CURVATURE) | (state.scales.distance(point.x) > _FAR)
        # Restoration may drift far along a set of equal violations, where any would seem small.
        due = (stale | descent.done) & ~passes & round.optimizing
        scales = lazy.update(due, measure, state.scales.reaching(point.x), point)
        progress = self._progress(state, point)
        end = updates.Ending(round, state.lagrangian, scales, point, progress, descent.status)
        has_term = self.prox is not None and not self.descent.stepper.geometry.is_box
        outcome = updates.conclude(end, self.tol, has_term)
        status = jnp.where(passes, Status.CONVERGED.value, outcome.status)

        shown, excess = _presented(point, state.lagrangian), state.lagrangian.excess(point.aux.rows)
        answers = has_status(status, Status.CONVERGED) | has_status(status, Status.UNBOUNDED)
        better = (round.began == 0) | answers | _beats_kept(state, shown, excess)
        better &= ~progress.adrift
        kept = tree.where(better, (shown, excess), (state.kept, state.kept_excess))

        following, _ = self._start(outcome.x)
        resumed = self.descent.restart(descent.method, outcome.x)
        following = following._replace(method=tree.where(outcome.afresh, following.method, resumed))
        round = outcome.round._replace(began=num_evals)
        new = ConstrainedState._make((following, outcome.lagrangian, scales, round, *kept, status))
        return tree.cast_like(new, state)


def best_point(state: ConstrainedState) -> Point:
    """The answer so far: the best point of this round, unless an earlier one was better."""
    descent = state.descent
    latest = best_of_descent(descent.method, descent.best)
    shown, excess = _presented(latest, state.lagrangian), state.lagrangian.excess(latest.aux.rows)
    better = (descent.num_evals > 0) & _beats_kept(state, shown, excess)
    return tree.where(better, shown, state.kept)


def _presented(point: Point, lagrangian: Lagrangian) -> Point:
    """From a point of the descent to one of the user's problem."""
    at: Evaluation = point.aux
    excess = lagrangian.excess(at.rows)
    violation = jnp.where(jnp.isnan(tree.dot(excess, excess)), jnp.nan, tree.max_abs(excess))
    aux = ConstrainedAux(at.aux, lagrangian.estimate(at.rows), violation)
    return Point(point.x, at.value, at.grad, aux, point.optimality)


def _beats_kept(state: ConstrainedState, point: Point, excess: Rows) -> Array:
    """By an exact penalty function, or during restoration by the violation alone."""
    scales, kept = state.scales, state.kept
    prices = jax.tree.map(
        lambda size, multiplier: 2 * abs(multiplier) + scales.objective / size,
        *(scales.sizes, point.aux.multipliers),
    )
    growth = jax.tree.map(lambda new, old: abs(new) - abs(old), excess, state.kept_excess)
    cheaper = (point.value - kept.value).astype(scales.objective.dtype) <= -tree.dot(prices, growth)
    closer = point.aux.violation < kept.aux.violation
    return jnp.where(state.round.optimizing, cheaper, closer) & jnp.isfinite(point.optimality)
