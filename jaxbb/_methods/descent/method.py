"""The method of `minimize`: the stepper in units of its own, with a stop test and a status."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._best import is_better, update_best
from jaxbb._methods.descent import inert, ray, rescaling, stopping
from jaxbb._methods.descent.state import Curved, DescentState, best_point, over, search_point, times
from jaxbb._methods.search_state import Assessment, is_negligible, rounding
from jaxbb._methods.solve import Method, Report, SolveState
from jaxbb._methods.stepper import Stepper
from jaxbb._runtime import lazy
from jaxbb._solution import Point, Status, first_status, has_status
from jaxbb._stopping import stall
from jaxbb._stopping.stop_test import jump_target
from jaxbb._stopping.target import Target
from jaxbb._stopping.trips import Stage, init_trips
from jaxbb._tolerances import LEAST_SCALE
from jaxbb._tree import Tree


@dataclasses.dataclass(frozen=True)
class Descent(Method):
    """It is told ``(value, gradient, aux)`` of the smooth objective."""

    stepper: Stepper
    x0: Tree
    like: tuple[Array, Any]  # a value and an aux of the types that the objective returns
    tol: Array | None
    target: Target
    has_rays: bool = True  # False for a Lagrangian, which may close a gap by shrinking a ray away

    @property
    def moves_per_step(self) -> int:
        return getattr(self.stepper.rule, "moves_per_step", 1)

    def init(self) -> tuple[DescentState, Point]:
        search, (value, aux) = self.stepper.init(self.x0), self.like
        aux = Curved(aux, self.x0) if self.stepper.geometry.is_curved else aux
        unknown = Point(self.x0, jnp.full_like(value, jnp.nan), self.x0, aux, jnp.nan + search.step)
        return DescentState(
            # The objective may be more precise than the variables.
            stepper=search._replace(value=jnp.zeros_like(tree.widen(value))),
            value=unknown.value,
            aux=aux,
            optimality=unknown.optimality,
            units=rescaling.init_units(self.stepper, self.x0),
            nudging=jnp.array(False),
            restarting=jnp.array(False),
            usual_step=jnp.zeros_like(search.step),
            radius=jnp.full_like(search.step, rescaling.RADIUS),
            progress=stall.init_progress(unknown),
            test=stopping.init(self.stepper, search) if self.tol is None else None,
        ), unknown

    def restart(self, state: DescentState, x: Tree) -> DescentState:
        """A search that begins at ``x`` with all that ``state`` has learnt, for a like objective.

        Its solve begins with no evaluations and no best point.
        """
        fresh, _ = dataclasses.replace(self, x0=over(state.units, x)).init()
        new = fresh.stepper
        return fresh._replace(
            stepper=state.stepper._replace(x=new.x, step=new.step, safeguard=new.safeguard),
            units=state.units,
            restarting=state.stepper.count > 0,
            usual_step=state.usual_step,
            test=None if state.test is None else stopping.continued(fresh.test, state.test),
        )

    def first_status(self) -> Array:
        return first_status((~self.stepper.geometry.feasible(self.x0), Status.INFEASIBLE))

    def current(self, state: DescentState) -> Point:
        return search_point(state)

    def answer(self, solve: SolveState) -> Point:
        return best_point(solve.method, solve.best)

    def present(self, point: Point) -> Point:
        return point._replace(grad=tree.conj(point.grad))

    def ask(self, solve: SolveState) -> Tree:
        state = solve.method
        stepper, search = rescaling.rescaled(self.stepper, state), state.stepper
        if state.test is None and state.units is None:
            return stepper.trial(search)
        test = None if state.test is None else stopping.read(state.test)
        jumps = state.nudging if test is None else state.nudging | test.trips.jumps

        def target(now: Array) -> Tree:
            if test is None:
                return rescaling.with_nudge(state, search.x, now)
            # The step back leads to the saved point, even if the search has found a better one.
            unsaved = now & solve.best.is_current & test.trips.is_away
            answer = tree.where(unsaved, search_point(state), solve.best.saved)
            wanted = jump_target(test, answer.x, answer.grad, search.x)
            if self.has_rays:
                wanted = tree.where(test.trips.at(Stage.RAY), ray.probe(answer.x, search.x), wanted)
            if inert.is_probed(stepper.geometry):
                probe = inert.probe(test.trips, answer, search.x, search.gradient)
                wanted = tree.where(test.trips.at(Stage.PROBE), probe, wanted)
            return rescaling.with_nudge(state, wanted, now)

        def jump(now: Array) -> Tree:
            return stepper.geometry.land(target(now), jnp.zeros_like(search.step))

        if not lazy.is_short(search.x):
            return times(
                state.units, lazy.overwrite(jumps, jump, stepper.trial(search), search.x)[0]
            )
        return times(state.units, stepper.trial(search, (jumps, target(jumps))))

    def tell(self, solve: SolveState, x: Tree, output: tuple[Array, Tree, Any]) -> Report:
        (value, grad, aux), geometry = output, self.stepper.geometry
        value, grad = tree.flushed((value, grad))
        if (penalty := geometry.penalty(x)) is not None:
            value = value + penalty.astype(value.dtype)
        if geometry.is_curved:
            grad, aux = geometry.tangent(x, grad), Curved(aux, grad)
        state, kept = solve.method, solve.best
        starting = (state.stepper.count == 0) | state.restarting
        state, nudged = rescaling.settle_units(state, x, value, grad)
        stepper, old = rescaling.rescaled(self.stepper, state), state.stepper
        trips = init_trips(old.step) if state.test is None else stopping.read(state.test).trips
        # A jump is no step, and the long step of a flat place would overflow its products.
        old = old._replace(step=jnp.where(trips.jumps, jnp.minimum(old.step, 1), old.step))
        aside = trips.is_away | trips.jumps
        # What it learnt from a displacement would lead the search straight back.
        jumped = state.restarting | trips.jumps & ~trips.teaches

        z, slope = over(state.units, x), times(state.units, grad)
        assessment = stepper.judge(old, z, value, slope)
        finite, noise, current = assessment.finite, rounding(x, value), search_point(state)
        optimality = jnp.where(finite, geometry.optimality(x, grad), jnp.nan)
        trial = Point(x, value, grad, aux, optimality)
        accept = jnp.where(trips.jumps, finite & trips.moves, assessment.accept) | state.restarting
        better = starting | finite & is_better(kept, current, trial, noise) & ~aside
        if self.tol is None:
            converged, low = jnp.array(False), value <= kept.lowest + noise * jnp.abs(value)
            taken = trips.at(Stage.ZERO) & (optimality == 0) & low
        else:
            taken = converged = (accept | better) & (optimality <= self.tol)
        better, accept = lazy.once(better | taken), lazy.once(accept | taken)
        seen = trial._replace(x=z, grad=slope)
        kept, accept = update_best(kept, current, seen, finite & ~aside, better, accept)

        judged = assessment.retry_step, assessment.safeguard
        unchanged = state.stepper.step, old.safeguard
        retry, safeguard = tree.where(jumped | trips.jumps, unchanged, judged)
        assessment = assessment._replace(accept=accept, retry_step=retry, safeguard=safeguard)
        # Before the first step, the jump gives the only measure of its length.
        usual = jnp.where(
            trips.jumps & (solve.num_steps == 0), assessment.pair.short, state.usual_step
        )
        search = stepper.advance(old, z, value, slope, assessment, (jumped, usual))
        num_evals = solve.num_evals + 1
        progress = self._progress(state, trial, assessment, trips.jumps, num_evals)
        progress = tree.where(trips.moves, progress, state.progress)
        moved = state._replace(value=value, aux=aux, optimality=optimality, usual_step=search.step)
        state = tree.where(accept, moved, state)._replace(
            stepper=search, restarting=jnp.array(False), progress=progress
        )
        state = rescaling.restrain(state, jumped)

        stalled, tested = progress.idle >= progress.patience(tree.count(x)), first_status()
        if self.tol is None:
            probed = slope if self.has_rays else None
            step = stopping.Stride(
                old, assessment, z, value, probed, jumped | trips.jumps, num_evals, noise
            )
            state, kept, tested = stopping.update(stepper, self.target, state, kept, step)
            stalled &= progress.blocked & ~trips.is_away
        state = rescaling.plan_nudge(state, starting & ~jumped & ~nudged)

        outward = ~starting & ~nudged & (search.size > old.size)
        escaped = better & outward & (assessment.length >= _farthest(x))
        height = state.value.astype(search.peak.dtype)
        vanished = (height != 0) & stopping.has_vanished(height, search.peak)
        status = first_status(
            (starting & ~(finite & jnp.isfinite(search.size)), Status.NONFINITE),
            (converged, Status.CONVERGED),
            (escaped | (value == -jnp.inf) & ~trips.jumps, Status.UNBOUNDED),
            # In an exponential tail it is the steps that overflow, and not the objective.
            (stalled & progress.blocked & vanished, Status.PLATEAU),
            (stalled & progress.blocked, Status.NONFINITE),
            (stalled, Status.PRECISION_LIMIT),
        )
        status = jnp.where(has_status(status, Status.RUNNING), tested, status)
        length = jnp.where(aside | nudged, 0, old.step)
        # A start with no gradient takes one evaluation; this one only tells it from a plateau.
        uncounted = trips.is_away & (solve.num_evals == 1) & has_status(status, Status.CONVERGED)
        stepped = accept & ~starting & (taken | ~aside)
        trial = Curved.undo(trial)
        return Report(state, kept, trial, length, stepped, status, (~uncounted).astype("int32"))

    def _progress(
        self, old: DescentState, trial: Point, assessment: Assessment, anew: Array, num_evals: Array
    ) -> stall.Progress:
        length, noise = assessment.length, rounding(trial.x, trial.value)
        negligible = is_negligible(old.stepper, length, LEAST_SCALE) | ~jnp.isfinite(length)
        if stopping.is_dense(self.stepper, trial.x):
            negligible |= jnp.abs(trial.value - old.value) <= noise * jnp.abs(trial.value)
        marks = tree.where(anew, stall.init_progress(trial, num_evals), old.progress)
        return stall.update_progress(marks, trial, assessment.finite, negligible, num_evals, noise)


def _farthest(x: Tree) -> float:
    """A step so long that a few more like it would overflow ``x`` or its square."""
    ranges = [float(jnp.finfo(leaf.dtype).max) for leaf in jax.tree.leaves(x)]
    return min(float(jnp.finfo(tree.scalar_dtype(x)).max) ** 0.5 / 1000, min(ranges) / 16)
