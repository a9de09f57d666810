"""Newton's method beside the spectral search, where the Jacobian is small enough to invert.

Each takes over when the other gets nowhere. With a few unknowns Newton's method goes first, as it
ignores all units. With more it costs many residuals a step, so it waits for a sign of trouble.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._linalg.flat import flatten, real_count, unflatten
from jaxbb._methods.best import Best, init_best
from jaxbb._methods.roots import dense, newton
from jaxbb._methods.roots.search import RootSearch, RootState
from jaxbb._methods.roots.units import is_uneven
from jaxbb._methods.solve import Method, Report, SolveState
from jaxbb._runtime import lazy
from jaxbb._solution import Point, Status, first_status, has_status
from jaxbb._tolerances import tight_tolerance
from jaxbb._tree import Tree

FEW, MOST = 20, 128


class _Spectral(NamedTuple):
    state: RootState
    best: Best
    status: Array  # which stands unless Newton's method knows better
    num_evals: Array
    step: Array
    stepped: Array


class _Newton(NamedTuple):
    state: newton.NewtonState
    point: Point  # the last that it accepted
    stepped: Array


class HybridState(NamedTuple):
    spectral: _Spectral
    newton: _Newton
    in_newton: Array
    from_start: Array  # whether Newton's method has had its run from x0


@dataclasses.dataclass(frozen=True)
class Hybrid(Method):
    """It is told what `evaluate` returns."""

    search: RootSearch
    function: dense.Equations

    @property
    def _is_small(self) -> bool:
        return real_count(self.search.x0) <= FEW

    def evaluate(self, x: Tree) -> tuple[Tree, Any, Array | None]:
        if self._is_small:
            return dense.with_jacobian(self.function, x)
        return *self.function(x), None

    def init(self) -> tuple[HybridState, Point]:
        (state, point), no = self.search.init(), jnp.array(False)
        best, zero = init_best(point, is_current=False), jnp.zeros_like(point.value)
        spectral = _Spectral(state, best, first_status(), jnp.int32(0), zero, no)
        run = _Newton(newton.begin_newton(flatten(point.x)), point, no)
        leads = jnp.array(self._is_small and self.search.initial_step is None)
        return HybridState(spectral, run, leads, leads), point

    def present(self, point: Point) -> Point:
        return self.search.present(point)

    def ask(self, solve: SolveState) -> Tree:
        state = solve.method
        point = unflatten(state.newton.state.point, self.search.x0)
        return tree.where(state.in_newton, point, self.search.ask(_view(state.spectral)))

    def tell(self, solve: SolveState, x: Tree, output: tuple[Tree, Any, Array | None]) -> Report:
        old, (residual, aux, jacobian), first = solve.method, output, solve.num_evals == 0
        norm = tree.norm(residual)
        norm = jnp.where(jnp.isfinite(norm + 0 * tree.dot(x, tree.zeros_like(x))), norm, jnp.nan)
        trial = Point(x, norm, residual, aux, solve.best.saved.optimality)
        in_newton, in_spectral = old.in_newton & ~solve.done, ~old.in_newton & ~solve.done
        spectral = lazy.update(in_spectral, self._tell_spectral, old.spectral, trial)
        run = lazy.update(in_newton, self._tell_newton, old.newton, (trial, jacobian))

        tol, outcome = self.search.tol, jnp.where(in_newton, run.state.outcome, newton.GOING)
        passes = first & (norm == 0) if tol is None else tree.max_abs(residual) <= tol
        passes &= ~jnp.isnan(norm)
        found, unresolved = outcome == newton.FOUND, outcome == newton.UNRESOLVED
        held = has_status(spectral.status, Status.CONVERGED)
        # Below float64 a singular Jacobian is more often rounding than a whole line of roots.
        spent = ~has_status(spectral.status, Status.RUNNING) | (
            spectral.state.detour.attempt.number > 1
        )
        spent &= ~has_status(spectral.status, Status.PLATEAU)
        doubted = spent & (outcome == newton.DEPENDENT) & (tree.epsilon(x) > 1e-10)
        ended = in_spectral & ~has_status(spectral.status, Status.RUNNING)
        calls = in_spectral & self._calls_newton(old, spectral, ended, first, trial)
        stands = (ended & ~calls) | (outcome >= newton.DEPENDENT)
        status = first_status(
            (first & jnp.isnan(norm), Status.NONFINITE),
            (passes | found, Status.CONVERGED),
            (unresolved | doubted, Status.PRECISION_LIMIT),
        )
        status = jnp.where(has_status(status, Status.RUNNING) & stands, spectral.status, status)

        answer = tree.where(found | unresolved, run.point, spectral.best.saved)
        answers = (found | unresolved | (stands & held)) & ~passes
        better = first | passes | answers | (norm < solve.best.saved.value)
        best = solve.best.keep(tree.where(answers, answer, trial), better)

        origin = tree.where(old.from_start | ended, spectral.best.saved.x, self.search.x0)
        begun = tree.where(calls, newton.begin_newton(flatten(origin)), run.state)
        goes_on = calls | (in_newton & (outcome == newton.GOING))
        state = HybridState(spectral, run._replace(state=begun), goes_on, old.from_start | calls)
        damping = jnp.where(old.newton.state.phase == newton.STEP, old.newton.state.damping, 0)
        step, stepped = tree.where(
            in_newton, (damping, run.stepped | (passes & ~first)), (spectral.step, spectral.stepped)
        )
        return Report(state, best, trial, step, stepped, status)

    def _tell_spectral(self, old: _Spectral, trial: Point) -> _Spectral:
        told = self.search.tell(_view(old), trial.x, (trial.grad, trial.aux))
        count = old.num_evals + 1
        return _Spectral(told.state, told.best, told.status, count, told.step, told.stepped)

    def _tell_newton(self, old: _Newton, inputs: tuple[Point, Array | None]) -> _Newton:
        trial, jacobian = inputs
        if jacobian is None:
            jacobian = dense.jacobian_by_columns(self.function, trial.x)
        x, residual, x0 = map(flatten, (trial.x, trial.grad, self.search.x0))
        stops = self.search.tol is None
        state, accept = newton.advance_newton(old.state, x, residual, jacobian, x0, trial.x, stops)
        stepped = accept & (old.state.phase != newton.START)
        return _Newton(state, tree.where(accept, trial, old.point), stepped)

    def _calls_newton(
        self, old: HybridState, new: _Spectral, ended: Array, first: Array, trial: Point
    ) -> Array:
        stalled = new.state.detour.attempt.serial != old.spectral.state.detour.attempt.serial
        if self._is_small:
            return stalled | ended
        sizes = jnp.abs(flatten(new.best.saved.x))
        # The spectral search cannot tell a variable in a tiny unit from one that is nearly zero.
        tiny = jnp.any((sizes > 0) & (sizes < tight_tolerance(trial.x) ** 0.75 * sizes.max()))
        doubtful = (tiny | (new.state.detour.trips > 1)) & (self.search.tol is None)
        sure = has_status(new.status, Status.CONVERGED) & ~doubtful
        # By then the search has cost about as much as a run of Newton's method would.
        slow = new.num_evals == 10 * len(sizes)
        guesses = first & (self.search.initial_step is None)
        uneven = lazy.when(
            guesses, lambda: is_uneven(trial.x) | is_uneven(trial.grad), guesses, trial.x, long=0
        )
        return jnp.where(ended, ~sure, stalled | slow | uneven)


def _view(spectral: _Spectral) -> SolveState:
    count = spectral.num_evals
    return SolveState(spectral.state, spectral.best, spectral.status, count, count)
