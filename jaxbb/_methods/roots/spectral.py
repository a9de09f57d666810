"""The search of `find_root` without a Jacobian: DF-SANE, with restarts and units."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._methods import secant
from jaxbb._methods.roots import dfsane, units
from jaxbb._methods.roots.attempts import Attempt, begin_attempt, next_attempt, update_attempt
from jaxbb._methods.roots.bracket import Bracket, init_bracket
from jaxbb._methods.roots.protocol import Move, Order
from jaxbb._runtime import lazy
from jaxbb._solution import Status, first_status
from jaxbb._stopping.target import Target
from jaxbb._tolerances import LEAST_SCALE
from jaxbb._tree import Tree

# A search that has not ended after this many evaluations looks at its units, which costs twelve.
_SURVEY = 32
_STREAK = 2  # estimates in a row, since one may be small by chance


class _Plan(NamedTuple):
    """What interrupts the search. It seldom changes, and so stays out of the hot path."""

    point: Tree  # the next to evaluate, or where the search starts again
    bracket: Bracket
    survey: units.Survey
    units: units.Units
    attempt: Attempt
    restarts: Array


class SpectralState(NamedTuple):
    search: dfsane.SearchState
    plan: _Plan
    size: Array  # |x| at the search's point
    first_norm: Array  # NaN until it is known in the present units
    least_norm: Array
    longest: Array  # the largest |s| / |y| nearby
    streak: Array  # how many trials in a row left the estimated error small


@dataclasses.dataclass(frozen=True)
class Spectral:
    x0: Tree
    target: Target
    stops: bool  # whether there is a stop test for it to hand a stall to
    initial_step: Array | None
    surveys: bool  # whether it may look for units, which the stop test needs too
    rescales: bool  # whether it may change to them
    plain: bool = False  # whether it begins as the published method, without the acceleration

    def init(self) -> SpectralState:
        x, search = self.x0, dfsane.init_search(self.x0)
        one, attempt = search.norm, begin_attempt(search.norm)
        attempt = attempt._replace(number=jnp.int32(self.plain))
        parts = init_bracket(x), units.init_survey(x), units.raw_units(x)
        plan = _Plan(x, *parts, attempt, jnp.array(False))
        return SpectralState(search, plan, one, one + jnp.nan, one + jnp.inf, 0 * one, jnp.int32(0))

    def ask(self, state: SpectralState) -> Tree:
        plan, trial = state.plan, dfsane.trial_point(state.search, state.plan.units.variables)
        placed = plan.bracket.active | plan.survey.active | (state.search.phase == dfsane.START)
        return tree.where(placed, plan.point, trial)

    def weights(self, state: SpectralState, scales: Tree) -> Tree:
        """Those of its units, over the change that a move by the scales would make."""
        own, step = state.plan.units, jnp.abs(state.search.step)
        size = tree.max_abs(tree.divide(scales, own.variables))
        return tree.scale(secant.clamp_step(step) / size, own.equations)

    def floors(self, state: SpectralState, x: Tree) -> Tree:
        return units.root_floors(x, state.plan.survey.sizes(self.x0))

    def tell(
        self, old: SpectralState, x: Tree, residual: Tree, jacobian: None, order: Order
    ) -> tuple[SpectralState, Move]:
        plan, target = old.plan, self.target
        aside = order.own & (plan.bracket.active | plan.survey.active)
        scaled = tree.cast_like(tree.multiply(plan.units.equations, residual), residual)
        starting = order.own & ~aside & (old.search.phase == dfsane.START) | order.restarts
        norm, size, guess = _measure(old, tree.divide(x, plan.units.variables), scaled, starting)
        restarts = order.restarts & (norm >= 0)
        active, starting = order.own & ~aside | restarts, starting & order.own | restarts
        search = old.search._replace(phase=jnp.where(restarts, dfsane.START, old.search.phase))
        start = self._start(old, guess, restarts)
        search, accept, change = dfsane.advance(
            search, dfsane.Trial(x, scaled, norm), start, plan.attempt.accelerates, active
        )
        size = jnp.where(accept, size, old.size)
        first_norm = jnp.where(jnp.isnan(old.first_norm) & starting, norm, old.first_norm)
        least_norm = jnp.where(active, jnp.fmin(old.least_norm, norm), old.least_norm)
        length = jnp.abs(search.step * search.fractions[0]) * search.norm
        attempt = tree.where(restarts, plan.attempt.renewed(), plan.attempt)
        negligible = attempt.is_negligible(length, size, target.eps)
        attempt = tree.where(active, update_attempt(attempt, norm, negligible), attempt)

        longest, streak = old.longest, old.streak
        if self.stops:
            unit = secant.clamp_step(jnp.maximum(size, old.size))
            s = tree.divide(tree.subtract(x, old.search.x), plan.units.variables)
            moved = unit * jnp.sqrt(dfsane.scaled_square(s, unit))
            moved = jnp.where(active & ~starting, moved, jnp.nan)
            longest = secant.longest_ratio(longest, moved, change, accept, size / 100)
            small = (longest > 0) & (longest * search.norm <= target.tight * size)
            streak = jnp.where(small & active & ~starting, streak + 1, 0)

        # Far from a root, short steps may be the acceleration's fault: the others have a go.
        last = (attempt.number > 0) | (least_norm <= target.loose * first_norm)
        last |= (longest > 0) & (longest * search.norm <= target.blur * size)
        held_up, stuck = active & attempt.is_held_up, active & attempt.is_stalled(tree.count(x))
        tested = held_up & last & ~attempt.is_blocked & self.stops
        # A trip has done all that it can once it matches the residual that it left.
        matched = accept & ~starting & (norm <= 2 * old.least_norm)
        stalled = tested | order.on_trip & (held_up | stuck | matched)
        gives_up = (held_up | stuck) & ~stalled
        # Nothing is tested in units that have not been looked at.
        accurate, due = streak >= _STREAK, attempt.took + attempt.since >= _SURVEY
        surveys = active & ~plan.survey.done & ~order.on_trip & (due | accurate | stalled)
        surveys &= ~gives_up & self.surveys
        plan = plan._replace(attempt=attempt, restarts=jnp.array(False))
        inputs = self.x0, residual, search.residual, order.best, least_norm, first_norm, gives_up
        plan = lazy.update(aside | gives_up | surveys, self._replan, plan, inputs)

        search = search._replace(phase=jnp.where(plan.restarts, dfsane.START, search.phase))
        norms, unknown = (first_norm, least_norm), (first_norm + jnp.nan, least_norm + jnp.inf)
        first_norm, least_norm = tree.where(plan.units.used != old.plan.units.used, unknown, norms)
        raw = lazy.when(old.plan.units.used, lambda: tree.norm(residual) + 0 * norm, norm, x)
        fails = gives_up & held_up & last
        return SpectralState(search, plan, size, first_norm, least_norm, longest, streak), Move(
            norm=raw,
            accepted=accept,
            step=jnp.where(active, dfsane.trial_step(old.search), 0),
            accurate=accurate & ~plan.survey.active,
            stalled=stalled & ~plan.survey.active,
            doubts=gives_up & (attempt.number > 1),
            failure=first_status(
                (fails & attempt.is_blocked, Status.NONFINITE), (fails, Status.PRECISION_LIMIT)
            ),
            anew=jnp.array(False),
        )

    def _replan(self, old: _Plan, inputs: tuple) -> _Plan:
        """The next trial of a bracket or a survey, or the start of either or of a new attempt."""
        x0, residual, latest, best, least_norm, first_norm, gives_up = inputs
        attempt, brackets = next_attempt(old.attempt, least_norm, first_norm)
        brackets &= gives_up
        bracket = old.bracket.after(residual, old.bracket.active, brackets)
        point = tree.where(gives_up & (attempt.number > 1), best, x0)
        point = tree.where(old.bracket.active | brackets, bracket.point(x0), point)
        attempt = tree.where(gives_up, attempt, old.attempt)
        new = old._replace(point=point, bracket=bracket, attempt=attempt, restarts=gives_up)
        if not self.surveys:
            return new
        begins = ~gives_up & ~old.bracket.active & ~old.survey.active
        survey = old.survey.after(residual, begins, x0, latest)
        surveyed = old.survey.active & ~survey.active
        chosen = tree.where(surveyed & self.rescales, survey.units(x0), old.units)
        # Units with which the search got nowhere are given up.
        chosen = tree.where(brackets, units.raw_units(x0), chosen)
        anew = surveyed & chosen.used
        point = tree.where(survey.active, survey.point(x0), point)
        attempt = tree.where(anew, begin_attempt(least_norm), attempt)
        return _Plan(point, bracket, survey, chosen, attempt, gives_up | anew)

    def _start(self, state: SpectralState, guess: Array, returning: Array) -> dfsane.Start:
        """The plain search from ``x0`` begins as the published method does, with ``t = 1``."""
        attempt = state.plan.attempt
        given = attempt.number == 1
        if self.initial_step is not None:
            given |= attempt.serial == 0
        guess *= 1 + attempt.retries.astype(guess.dtype) * 3
        first = jnp.where(given, 1 if self.initial_step is None else self.initial_step, guess)
        knows = returning & (state.search.num_steps > 0) & (state.search.norm > 0)
        return dfsane.Start(jnp.where(knows, state.search.step, first), returning | ~given)


def _measure(state: SpectralState, x: Tree, residual: Tree, starting: Array) -> tuple[Array, ...]:
    """``|F|``, or NaN if it or ``x`` is not finite; ``|x|``; and at a start, a guess of ``t``."""
    unit, scale = state.search.unit, jnp.where(state.size > 0, state.size, 1)
    squares = dfsane.scaled_square(residual, unit), dfsane.scaled_square(x, scale)
    quick: tuple[Array, ...] = unit * jnp.sqrt(squares[0]), scale * jnp.sqrt(squares[1]), unit

    def careful() -> tuple[Array, ...]:
        guess = LEAST_SCALE * jnp.maximum(tree.max_abs(x), 1) / tree.max_abs(residual)
        return tree.norm(residual), tree.norm(x), secant.clamp_step(guess)

    underflows = jnp.minimum(*squares) < jnp.finfo(unit.dtype).tiny / tree.epsilon(unit) ** 2
    norm, size, guess = lazy.when(starting | underflows | jnp.isinf(squares[1]), careful, quick, x)
    return jnp.where(jnp.isfinite(norm) & jnp.isfinite(size), norm, jnp.nan), size, guess
