"""The method of `fixed_point`: the iteration, with the stop test and a status."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._methods.fixed_point import settling, zeros
from jaxbb._methods.fixed_point.iteration import Search, Step, Trial, advance, init_search
from jaxbb._methods.solve import Method, Report, SolveState
from jaxbb._solution import Point, Status, first_status, has_status
from jaxbb._stopping.contraction import Outcome, Trip, first_trip, init_trip, nudged
from jaxbb._stopping.target import Target
from jaxbb._tree import Tree
from jaxbb.prox._box import box


class IterationState(NamedTuple):
    search: Search
    trip: Trip | None  # None with a tol
    excess: zeros.Excess | None  # None without bounds


@dataclasses.dataclass(frozen=True)
class Iteration(Method):
    """It is told ``(g(x), aux)``. The value of a point is the norm of its residual."""

    x0: Tree
    aux: Any  # of the type that the function returns
    tol: Array | None
    target: Target
    bounds: box | None  # the iteration is then that of the projected map

    def init(self) -> tuple[IterationState, Point]:
        search, nan = init_search(self.x0), jnp.full((), jnp.nan, tree.scalar_dtype(self.x0))
        trip, none = init_trip(self.x0) if self.tol is None else None, search.memory.units
        excess = None if self.bounds is None else zeros.Excess(none, none)
        unknown = Point(self.x0, nan, tree.zeros_like(self.x0), self.aux, nan)
        return IterationState(search, trip, excess), unknown

    def first_status(self) -> Array:
        crossed = self.bounds is not None and ~self.bounds._feasible(self.x0)
        return first_status((crossed, Status.INFEASIBLE))

    def ask(self, solve: SolveState) -> Tree:
        return self._within(solve.method.search.point)

    def tell(self, solve: SolveState, x: Tree, output: tuple[Tree, Any]) -> Report:
        old, (whole, aux), first = solve.method, output, solve.num_evals == 0
        point = _point(x, tree.subtract(whole, x), aux)
        trial = Trial(x, whole, self._within(whole), point.value >= 0, first)
        if self.tol is None:
            state, step, arrived, status = self._test(solve, trial, point)
            away = old.trip.is_away
        else:
            state, step, _, status = self._advance(solve, trial, self.target)
            away, arrived = jnp.array(False), point.optimality <= self.tol
            status = jnp.where(arrived, Status.CONVERGED.value, status)
        better = first | arrived | (point.value < solve.best.saved.value)
        best = solve.best.keep(point, better & ~away)
        length = jnp.where(first | away, 0, 1 + old.search.stride)
        return Report(state, best, point, length, step.learnt & ~away, status)

    def _advance(
        self, solve: SolveState, trial: Trial, target: Target
    ) -> tuple[IterationState, Step, settling.Residual, Array]:
        """One step of the search, and the status that it suggests."""
        old, trip, excess = solve.method
        search, step = advance(old, trial, solve.done, target)
        residual = settling.measure(search.x, search.image, search.memory.units)
        status = settling.judge(
            residual, search.longest, step.erratic, search.pace, self.tol, target
        )
        if excess is not None:
            excess, leaves = self._excess(excess, old, trial, step)
            leaves &= ~has_status(status, Status.RUNNING)
            status = jnp.where(leaves, Status.INFEASIBLE.value, status)
        status = jnp.where(step.accepted, status, first_status((step.lost, Status.NONFINITE)))
        return IterationState(search, trip, excess), step, residual, status

    def _test(
        self, solve: SolveState, trial: Trial, point: Point
    ) -> tuple[IterationState, Step, Array, Array]:
        """One step, and whether the search has arrived. The status then waits for the trips."""
        (old, trip, _), x, answer, target = solve.method, trial.x, solve.best.saved, self.target
        away, place = trip.is_away, trip.place(answer, x, tree.subtract(trial.image, x))
        bent = away & place.is_bent(old.turns_signs(x), target)
        blocked = old.starting & (bent | ~trial.usable)
        usable = trial._replace(usable=trial.usable & ~blocked)
        state, step, residual, found = self._advance(solve, usable, trip.aim(target))

        # From an earlier answer, no step would show what size the zeros have.
        nudges = trial.is_first & (point.optimality <= target.loose * tree.max_abs(x))
        search, nudge = state.search, nudged(x, target)
        search = search._replace(point=tree.where(nudges, nudge, search.point), nudging=nudges)
        arrived = has_status(found, Status.CONVERGED) & ~nudges & ~away
        status = first_status((trial.is_first & (point.value == 0), Status.CONVERGED))
        status = jnp.where(arrived | nudges, status, found)

        settled = ~has_status(found, Status.RUNNING) & ~step.lost
        steady = search.pace.ends_pause & ~step.erratic
        outcome = Outcome(step.accepted, settled, steady, blocked, step.lost & ~blocked)
        onward, tested, factor = trip.after(place, outcome, target)
        begun = first_trip(residual.weights, residual.lenient, target)
        trip = tree.where(arrived, begun, tree.where(away, onward, trip))
        jump = tree.where(away, tree.axpy(factor, tree.subtract(x, answer.x), answer.x), nudge)
        search = tree.where(arrived | away & (factor != 0), search.restarted(jump), search)
        state = state._replace(search=search, trip=trip)
        return state, step, arrived, jnp.where(away, tested, status)

    def _within(self, x: Tree) -> Tree:
        return x if self.bounds is None else self.bounds(x)

    def _excess(
        self, excess: zeros.Excess, old: Search, trial: Trial, step: Step
    ) -> tuple[zeros.Excess, Array]:
        """After a step; and whether the map really leads beyond the bounds."""
        response = tree.subtract(trial.whole, tree.add(old.image, excess.last))
        length = jnp.where(step.learnt | old.nudging & trial.usable, step.length, 0)
        beyond = tree.subtract(trial.whole, trial.image)
        reach = excess.reach_after(response, length, step.size, tree.largest(step.sizes))
        excess = zeros.Excess(tree.where(step.accepted, beyond, excess.last), reach)
        return excess, excess.is_real(step.sizes, self.target.tight)


def _point(x: Tree, residual: Tree, aux: Any) -> Point:
    norms = tree.norm(residual), tree.max_abs(residual)
    value, largest = (jnp.where(jnp.isfinite(norms[0]), norm, jnp.nan) for norm in norms)
    return Point(x, value, tree.cast_like(residual, x), aux, largest)
