"""The method of `find_root`: a search, with the stop test and a status."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._methods.roots.protocol import Move, Order, RootSearch
from jaxbb._methods.solve import Method, Report, SolveState
from jaxbb._runtime import lazy
from jaxbb._solution import Point, Status, first_status, has_status
from jaxbb._stopping.stop_test import Step, StopState, StopTest, init_test, jump_target
from jaxbb._stopping.target import Target
from jaxbb._stopping.trips import Response, Search, Stage, Trips, init_trips
from jaxbb._tolerances import LEAST_SCALE
from jaxbb._tree import Tree
from jaxbb.prox._box import box

# Roundings in a residual: one for each term that an equation adds up, in the root mean square.
_ROUNDINGS = 4


class _Test(NamedTuple):
    state: StopState
    here: Point  # where the search is
    weights: Tree  # of the equations, held while an answer is tested


class RootState(NamedTuple):
    search: Any
    test: _Test | None  # None with a tol
    looking: Array  # whether the next trial is the one that looks for a plateau
    failure: Array  # the status to end with, unless it finds one


@dataclasses.dataclass(frozen=True)
class RootMethod(Method):
    """It is told ``(residual, aux, jacobian)``. A point's value is the norm of its residual."""

    search: RootSearch
    x0: Tree
    aux: Any  # of the type that the function returns
    tol: Array | None
    target: Target
    bounds: box | None

    def init(self) -> tuple[RootState, Point]:
        x, nan = self.x0, jnp.full((), jnp.nan, tree.scalar_dtype(self.x0))
        point, sizes = Point(x, nan, tree.zeros_like(x), self.aux, nan), tree.magnitudes(x)
        test = _Test(init_test(x, sizes), point, sizes) if self.tol is None else None
        return RootState(self.search.init(), test, jnp.array(False), first_status()), point

    def first_status(self) -> Array:
        crossed = self.bounds is not None and ~self.bounds._feasible(self.x0)
        return first_status((crossed, Status.INFEASIBLE))

    def present(self, point: Point) -> Point:
        largest = jnp.where(jnp.isnan(point.value), jnp.nan, tree.max_abs(point.grad))
        return point._replace(optimality=largest)

    def ask(self, solve: SolveState) -> Tree:
        state, best = solve.method, solve.best.saved
        jumps = state.looking | (state.test is not None and state.test.state.trips.jumps)

        def jump(now: Array) -> Tree:
            answer = tree.where(now, best.x, self.x0)
            beyond = _beyond(answer, self.x0)
            if state.test is None:
                return beyond
            uphill = jax.tree.map(_uphill, best.grad, answer, self.x0)
            wanted = jump_target(state.test.state, answer, uphill, state.test.here.x)
            if self.bounds is not None:  # a root on a bound is displaced inward
                wanted = tree.axpy(2, tree.subtract(self.bounds(wanted), wanted), wanted)
            return tree.where(state.looking, beyond, wanted)

        x = lazy.overwrite(jumps, jump, self.search.ask(state.search), self.x0)[0]
        return x if self.bounds is None else self.bounds(x)

    def tell(self, solve: SolveState, x: Tree, output: tuple[Tree, Any, Any]) -> Report:
        old, (residual, aux, jacobian), best = solve.method, output, solve.best
        residual = tree.flushed(residual)
        first, looking = solve.num_evals == 0, old.looking
        trips = init_trips(best.lowest) if old.test is None else old.test.state.trips
        own, restarts = ~trips.jumps & ~looking, trips.jumps & ~looking & trips.moves
        if old.test is not None:
            restarts |= trips.at(Stage.ZERO) & (tree.total(tree.magnitudes(residual)) == 0)
        refused = looking & ~has_status(old.failure, Status.RUNNING)
        order = Order(own, restarts, trips.is_away, refused, best.saved.x)
        search, move = self.search.tell(old.search, x, residual, jacobian, order)
        trial, finite = Point(x, move.norm, residual, aux, best.saved.optimality), move.norm >= 0

        passes = first & (move.norm == 0)
        if (tol := self.tol) is not None:
            # With room for rounding, since the largest entry alone decides.
            near = move.norm <= 1.01 * tree.count(x) ** 0.5 * tol
            passes = near & lazy.when(near, lambda: tree.max_abs(residual) <= tol, near, x)
        counts = (own | restarts) & ~trips.is_away
        best = best.keep(trial, first | passes | counts & (move.norm < best.saved.value))
        test, failure = old.test, move.failure
        if old.test is not None:
            test, tested, takes = self._test(old.test, search, best.saved, trial, move, solve)
            best = best.keep(test.here, takes & ~looking)
            passes |= has_status(tested, Status.CONVERGED) & ~looking
            # The look for a plateau is no part of a trip.
            kept = tree.where(looking, old.test.state, test.state)
            test = test._replace(state=tree.where(move.anew, init_test(self.x0, kept.floors), kept))
            # Whether a root that is not resolved lies on a plateau is for the look to say.
            tested = jnp.where(
                has_status(tested, Status.PLATEAU), Status.PRECISION_LIMIT.value, tested
            )
            failure = jnp.where(has_status(tested, Status.RUNNING), failure, tested)

        levels_off = functools.partial(self._levels_off, best.saved, residual)
        plateau = lazy.when(looking, levels_off, jnp.array(False), x)
        status = first_status(
            (first & ~finite, Status.NONFINITE),
            (passes, Status.CONVERGED),
            (plateau, Status.PLATEAU),
        )
        status = jnp.where(looking & ~plateau & ~passes & ~move.anew, old.failure, status)
        if self.bounds is not None:
            # A search that has doubts would go on from its best point, and so into the same bound.
            stopped = ~first & ~has_status(status, Status.RUNNING) | looking & ~move.anew
            stopped &= self._is_held(best.saved, passes, test)
            status = jnp.where(stopped, Status.INFEASIBLE.value, status)
        looks = ~looking & (move.doubts | ~has_status(failure, Status.RUNNING))
        stepped = (move.accepted | passes) & counts & ~first & ~restarts
        state = RootState(search, test, looks, failure)
        return Report(state, best, trial, jnp.where(own, move.step, 0), stepped, status)

    def _is_held(self, best: Point, passes: Array, test: _Test | None) -> Array:
        """Whether a bound stopped the search. The test would take that stall for round-off."""
        assert self.bounds is not None
        on = jax.tree.map(lambda x, a, b: (x == a) | (x == b), best.x, *self.bounds._sides(best.x))
        if test is not None:
            passes &= tree.max_abs(tree.multiply(test.weights, best.grad)) <= 4 * self.target.tight
        return tree.any_true(on) & ~passes

    def _test(
        self, old: _Test, search: Any, answer: Point, trial: Point, move: Move, solve: SolveState
    ) -> tuple[_Test, Array, Array]:
        trips, here = old.state.trips, tree.where(move.accepted, trial, old.here)
        exact = move.accepted & (move.norm == 0)
        stalled, no = move.stalled | exact, jnp.array(False)
        arrived, count = move.accurate | stalled, solve.num_evals + 1
        summary = Search(move.norm >= 0, arrived, stalled, count, no, learns=False)
        units = jax.tree.map(
            lambda v: jnp.where(v > 0, jnp.minimum(v, 1), 1), tree.magnitudes(self.x0)
        )
        relative = tree.scale(LEAST_SCALE, tree.divide(here.x, units))
        preferred = ~trips.is_away & move.accurate | (here.value <= answer.value)
        step = Step(summary, here.x, tree.length(relative), preferred)
        seen = tree.where(trips.jumps, trial.grad, here.grad)

        def floors(x: Tree) -> Tree:
            # A root at zero is judged by the distance travelled.
            return tree.where(tree.max_abs(x) == 0, units, self.search.floors(search, x))

        stop_test = StopTest(
            self.target._replace(noise=_ROUNDINGS * self.target.eps),
            self.target.eps**0.5,
            floors,
            lambda _: self._respond(old.weights, answer.grad, seen, trips),
        )
        state, status, takes = stop_test.update(old.state, answer, answer.value, step)

        def weigh(now: Array) -> Tree:
            sizes = tree.magnitudes(tree.where(now, here.x, answer.x))
            return self.search.weights(search, jax.tree.map(jnp.maximum, sizes, state.floors))

        weights, _ = lazy.overwrite(state.trips.nudges, weigh, old.weights, here.x)
        return _Test(state, here, weights), status, takes

    def _respond(self, weights: Tree, answer: Tree, seen: Tree, trips: Trips) -> Response:
        """The value is the square of the weighted residual."""
        before, after = (tree.multiply(weights, v) for v in (answer, seen))
        change, eps, no = tree.subtract(after, before), self.target.eps, jnp.array(False)
        value, new, rise = (tree.dot(v, v) for v in (before, after, change))
        # What a stalled search leaves is noise, and one sample of noise is easily thrice another.
        noise = trips.polished & (new <= 10 * value) & (value <= 10 * new)
        rounded = value <= (16 * _ROUNDINGS * eps) ** 2 * trips.energy
        # A faint equation counts for nothing in a norm. In float32 a nudge may cancel by chance.
        unmoved = tree.any_true(jax.tree.map(lambda f, y: abs(f) > abs(y), before, change))
        return Response(
            value=value,
            change=jnp.where(noise, 0, new - value),
            # Below float64 a singular Jacobian is more often rounding than a whole line of roots.
            comparable=rounded & (eps < 1e-10),
            energy=jnp.minimum(rise / trips.size**2, tree.count(answer)),
            symmetric=~no,
            nonlinear=no,
            balanced=16 * value < rise,
            responds=no,
            suspect=(rise == 0) | unmoved & (eps < 1e-10),
            answers_tie=True,
        )

    def _levels_off(self, best: Point, far: Tree) -> Array:
        """Whether an unsolved equation is the same `_beyond` the best point, or all fade on."""
        smaller = tree.norm(far) <= best.value

        def flat(near: Array, far: Array, x: Array, start: Array) -> Array:
            same = jnp.abs(far - near) <= 4 * self.target.eps * jnp.abs(near)
            fades = same | smaller & (jnp.abs(far - near / 2) <= jnp.abs(near) / 2)
            if self.tol is None:
                return fades & ((near != 0) | (x != start))
            return fades & (jnp.abs(near) > self.tol.astype(x.real.dtype))

        return tree.any_true(jax.tree.map(flat, *tree.widen((best.grad, far, best.x, self.x0))))


def _uphill(residual: Array, x: Array, start: Array) -> Array:
    """The residual; or the way back from where it vanished, since a tail leads nowhere onward.

    The search did not come to a zero by a way, but jumped there.
    """
    return jnp.where((residual == 0) & (x != 0), start - x, residual)


def _beyond(x: Tree, x0: Tree) -> Tree:
    """A point well past ``x``, on the way that each variable has taken from the start."""

    def extend(x: Array, start: Array) -> Array:
        way = jnp.where(x == start, jnp.where(x == 0, 1, x), x - start)
        return x + 1.37 * jnp.sign(way) * jnp.maximum(jnp.abs(way), jnp.abs(x)).astype(x.dtype)

    return tree.cast_like(jax.tree.map(extend, *tree.widen((x, x0))), x)
