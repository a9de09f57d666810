"""A descent step: told the value and gradient at a trial point, it names the next one.

One iteration is `Stepper.trial`, the caller's evaluation, `Stepper.judge` and `Stepper.advance`.
The first trial is the start itself, and a rejection is one more iteration with another step, so
the objective appears once in a compiled loop. Stopping is the caller's business.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._methods import secant
from jaxbb._methods.geometry import Geometry
from jaxbb._methods.meter import SecantMeter
from jaxbb._methods.search_state import Assessment, StepperState, change_of_value, search_direction
from jaxbb._runtime import lazy
from jaxbb._runtime.internals.reductions import MERGEABLE
from jaxbb._tree import Tree
from jaxbb.directions import _gradient
from jaxbb.directions._base import Direction, pair_for_rule
from jaxbb.rules._base import Curvature, Secant, usable
from jaxbb.rules._basic import bb2
from jaxbb.rules._deflected import auto
from jaxbb.safeguards._base import Proposal, Safeguard, Trial


@dataclasses.dataclass(frozen=True)
class Stepper:
    """A direction, a rule, a safeguard and a geometry. Build one with `make_stepper`."""

    direction: Direction
    rule: Any
    safeguard: Safeguard
    geometry: Geometry
    initial_step: Array | None
    hessian_product: Callable[[Tree, Tree], Tree] | None  # for the rules that need one
    steps_may_change: bool  # whether the caller may evaluate elsewhere than at `trial`

    @property
    def follows_gradient(self) -> bool:
        return isinstance(self.direction, _gradient.gradient)

    @property
    def _meter(self) -> SecantMeter:
        known = self.geometry.prox is None and self.follows_gradient and not self.steps_may_change
        return SecantMeter(self.geometry, known)

    @property
    def name(self) -> str:
        """The direction and the rule, as a user would ask for them."""
        memory = getattr(self.direction, "memory", None)
        settings = f"(memory={memory})" if isinstance(memory, int) else ""
        rule = "bbq" if isinstance(self.rule, auto) else type(self.rule).__name__
        return f"{type(self.direction).__name__}{settings}, {rule}"

    def init(self, x: Tree) -> StepperState:
        dtype = tree.scalar_dtype(x)
        keeps_direction = not self.follows_gradient or self.geometry.precondition is not None
        return StepperState(
            x=x,
            value=jnp.zeros((), dtype),
            gradient=tree.zeros_like(x),
            direction=tree.zeros_like(tree.widen(x)) if keeps_direction else None,
            step=jnp.zeros((), dtype),
            count=jnp.zeros((), "int32"),
            retried=jnp.array(False),
            gradient_square=jnp.zeros((), dtype),
            size=jnp.zeros((), dtype),
            travel=jnp.zeros((), dtype),
            peak=jnp.zeros((), dtype),
            memory=self.direction.init(tree.widen(x)),
            rule=self.rule.init(tree.widen(x)),
            safeguard=self.safeguard.init(dtype),
        )

    def aim(self, state: StepperState) -> Tree:
        """The gradient step, before any term acts on it."""
        return tree.axpy(-state.step, search_direction(state), state.x)

    def trial(self, state: StepperState, instead: tuple[Array, Tree] | None = None) -> Tree:
        """The next point; or, given ``(True, point)``, the feasible point nearest to that one."""
        aim, step = self.aim(state), state.step
        if instead is not None:
            aim, step = tree.where(instead[0], instead[1], aim), jnp.where(instead[0], 0, step)
        return self._geometry_at(state.memory).land(aim, step)

    @jax.named_scope(MERGEABLE)
    def judge(
        self, state: StepperState, x: Tree, value: Array | None, gradient: Tree
    ) -> Assessment:
        """Measure the step to ``x`` and put it to the safeguard. The start is always accepted.

        Without a ``value``, the change of the objective is estimated from the gradients.
        """
        step, direction = state.step, self.geometry.direction(gradient)
        vectors, (products, gradient_square, slope) = self._secant(state, x, gradient, direction)
        s, s_dual, y = vectors
        pair = secant.make_secant(products, step, state.count, state.retried, s, y, s_dual)
        length = jnp.sqrt(products.ss if s is s_dual else tree.dot(s, s))

        finite, change = jnp.isfinite(products.ss + products.zz), slope + pair.sy / 2
        gap = jnp.zeros_like(change)
        if value is not None:
            finite &= jnp.isfinite(value)
            change, gap = change_of_value(state, value, estimate=change, length=length)
        guessed = (state.count == 1) & (self.initial_step is None) & (self.hessian_product is None)
        # A bent step that a bound cut short may point uphill, which must earn it no allowance.
        predicted = jnp.minimum(slope, 0)
        change = jnp.where(finite, change, jnp.inf)
        trial = Trial(step, change, predicted, slope + pair.sy, length, guessed)
        decision = self.safeguard.judge(state.safeguard, trial)
        started = state.count > 0
        return Assessment(
            accept=~started | (decision.accept & finite),
            finite=finite,
            length=length,
            gap=gap,
            pair=pair,
            retry_step=decision.retry_step,
            safeguard=tree.where(started, decision.state, state.safeguard),
            direction=direction,
            gradient_square=gradient_square,
        )

    @jax.named_scope(MERGEABLE)
    def advance(
        self,
        state: StepperState,
        x: Tree,
        value: Array | None,
        gradient: Tree,
        assessment: Assessment,
        jump: tuple[Array, Array] | None = None,
    ) -> StepperState:
        """Move to the trial and choose the next step, or stay and try the safeguard's.

        Given ``(True, step)``, nothing is learnt from the way to ``x``, and ``step`` comes next.
        """
        accept, starting = assessment.accept, state.count == 0
        starting = starting if jump is None else starting | jump[0]
        travel = state.travel + assessment.length
        stale = starting | (accept & (4 * travel > state.size))
        size = jnp.sqrt(lazy.when_long(stale, lambda: tree.dot(x, x), state.size**2, x))
        # Chosen before anything reads it, so that its vectors are written only once.
        memory = self._learn(state.memory, assessment.pair, accept & ~starting)
        pair = pair_for_rule(self.direction, memory, assessment.pair)
        step, rule, direction = self._propose(
            state, x, gradient, assessment._replace(pair=pair), memory, size, jump
        )
        assessment = assessment._replace(direction=direction)
        speed = self._speed(state, x, gradient, assessment, step)
        proposal = Proposal(step, speed, size, state.count, starting | (assessment.pair.sy > 0))
        step, safeguard = self.safeguard.limit(assessment.safeguard, proposal)
        value = state.value if value is None else value
        magnitude = jnp.abs(value).astype(state.peak.dtype)
        peak = jnp.where(assessment.finite, jnp.maximum(state.peak, magnitude), state.peak)
        moved = StepperState(
            x=x,
            value=value,
            gradient=gradient,
            direction=None if state.direction is None else assessment.direction,
            step=secant.clamp_step(step),
            count=state.count + 1,
            retried=jnp.array(False),
            gradient_square=assessment.gradient_square,
            size=size,
            travel=jnp.where(stale, 0, travel),
            peak=peak,
            memory=state.memory,
            rule=rule,
            safeguard=safeguard,
        )
        stayed = state._replace(
            direction=self._retry_direction(state, assessment.retry_step),
            step=secant.clamp_step(assessment.retry_step),
            retried=jnp.array(True),
            peak=peak,
            safeguard=assessment.safeguard,
        )
        new = tree.where(accept, tree.cast_like(moved, state), tree.cast_like(stayed, state))
        return new._replace(memory=memory)

    def _geometry_at(self, memory: Any) -> Geometry:
        return self.geometry

    def _learn(self, memory: Any, pair: Secant, accepted: Array) -> Any:
        if hasattr(self.direction, "_update_if"):
            return self.direction._update_if(memory, pair, accepted)
        learnt = tree.cast_like(self.direction.update(memory, pair), memory)
        return tree.where(accepted, learnt, memory)

    def _direction_from(self, x: Tree, gradient: Tree, memory: Any, step: Array) -> Tree:
        free = self.geometry.unblocked(x, gradient)
        return free(self._apply(memory, free(tree.widen(gradient)), step))

    def _apply(self, memory: Any, gradient: Tree, step: Array) -> Tree:
        found = self.direction.apply(memory, gradient, step)
        return tree.require_like(found, gradient, "direction.apply")

    def _retry_direction(self, state: StepperState, step: Array) -> Tree:
        return state.direction

    def _secant(self, state: StepperState, x: Tree, gradient: Tree, direction: Tree) -> tuple:
        s, s_dual, y = self._meter.vectors(state, x, gradient)
        return (s, s_dual, y), self._measure(state, s, s_dual, y, gradient, direction)

    def _measure(
        self, state: StepperState, s: Tree, s_dual: Tree, y: Tree, gradient: Tree, direction: Tree
    ) -> tuple[secant.Products, Array, Array]:
        """All the inner products: those of the pair, the new ``g'g``, and the slope."""
        products, gradient_square = self._meter.products(state, s, s_dual, y, gradient, direction)
        if self._meter.steps_are_known or self.geometry.has_term:
            # Beside a term, g's misses the term's own change, and this bounds both.
            return products, gradient_square, -products.ss / state.step
        return products, gradient_square, tree.dot(state.gradient, s)

    def _propose(
        self,
        state: StepperState,
        x: Tree,
        gradient: Tree,
        assessment: Assessment,
        memory: Any,
        size: Array,
        jump: tuple[Array, Array] | None,
    ) -> tuple[Array, Any, Tree]:
        """The next step length, the rule's memory, and the direction."""
        starting, pair, first = state.count == 0, assessment.pair, self.initial_step

        def direction(step: Array) -> Tree:
            if self.follows_gradient:
                return assessment.direction
            return self._direction_from(x, gradient, memory, step)

        if first is None:
            first = self._guess(state, x, gradient, assessment, size)
        if jump is not None:
            starting, first = starting | jump[0], jnp.where(*jump, first)
        if self.hessian_product is None:
            step, rule = self.rule.update(state.rule, pair)
            rule = tree.where(starting, state.rule, tree.cast_like(rule, state.rule))
            step = jnp.asarray(step).astype(state.step.dtype)
            # bb2 cannot fail, which spares the pass that the long step takes in a metric.
            step = step if type(self.rule) is bb2 else jnp.where(usable(step), step, pair.long)
            step = jnp.where(starting, first, step)
            return step, rule, direction(step)
        # An exact step is measured along the direction, which must therefore come first.
        along = direction(jnp.where(starting, first, pair.short))
        step, rule = self.rule.choose(state.rule, self._curvature(state, x, gradient, along))
        step = jnp.asarray(step).astype(state.step.dtype)
        measured = usable(step) & (~starting | (self.initial_step is None))
        return jnp.where(measured, step, jnp.where(starting, first, pair.long)), rule, along

    def _guess(
        self, state: StepperState, x: Tree, gradient: Tree, assessment: Assessment, size: Array
    ) -> Array:
        """A first step for any scale of the objective: it moves an entry by 1, or by 1% of x."""

        def fastest() -> Array:
            return tree.max_abs(self.geometry.unblocked(x, gradient)(assessment.direction))

        # Without a term the caller has this number already, as the optimality.
        free = self.geometry.prox is None and self.geometry.precondition is None
        speed = fastest() if free else lazy.when_long(state.count == 0, fastest, size, x)
        distance = jnp.maximum(1, size / (100 * max(tree.count(x), 1) ** 0.5))
        return distance / jnp.where(speed > 0, speed, 1)

    def _curvature(
        self, state: StepperState, x: Tree, gradient: Tree, direction: Tree
    ) -> Curvature:
        assert self.hessian_product is not None
        length = tree.norm(direction)
        unit, unit_dual = (tree.scale(1 / length, v) for v in (direction, gradient))
        w = self.hessian_product(x, tree.cast_like(unit, x))
        return secant.make_curvature(
            unit, unit_dual, w, self.geometry.direction(w), length, state.count
        )

    def _speed(
        self, state: StepperState, x: Tree, gradient: Tree, assessment: Assessment, step: Array
    ) -> Array:
        """A bound on the distance that one unit of step moves from ``x``."""
        geometry = self.geometry
        if geometry.prox is None or geometry.is_smooth or not self.follows_gradient:
            return tree.norm(assessment.direction)
        # The last prox left a subgradient of the term, and a step moves no faster than its sum
        # with the gradient. At the start there is none, so a very short step is measured.
        y = tree.subtract(gradient, state.gradient)
        later = tree.axpy(-1 / state.step, assessment.pair.s, tree.widen(geometry.direction(y)))
        short = functools.partial(geometry.residual, x, gradient, step * tree.epsilon(x) ** 0.5)
        starting = state.count == 0
        first = lazy.when(starting, short, later, x) if geometry.prox._costly else short()
        return tree.norm(tree.where(starting, geometry.direction(first), later))
