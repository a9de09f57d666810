"""The state machine: told the value and gradient at a trial point, it names the next one.

One turn is `Machine.trial`, the caller's evaluation, `Machine.judge` and `Machine.advance`. The
first trial is the start itself, and a rejection is one more turn with another step, so the
objective appears once in a compiled loop. Stopping is the caller's business.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._core import lazy
from jaxbb._core.machine import secant
from jaxbb._core.machine.geometry import Geometry
from jaxbb._tree import Tree
from jaxbb.rules._base import Curvature, Secant, usable
from jaxbb.rules._deflected import deflected
from jaxbb.safeguards._base import Proposal, Safeguard, Trial

# A change of the objective within this many roundings of its size tells nothing.
_ROUNDINGS = 32


class MachineState(NamedTuple):
    x: Tree  # the last accepted point
    level: Array  # the objective there
    gradient: Tree
    direction: Tree  # the next trial is x - step * direction; None where that is the gradient
    step: Array
    count: Array  # type: ignore[assignment]  # of accepted points, the start included
    retried: Array  # whether a trial from x was rejected
    gradient_square: Array  # g'g, kept for long vectors only
    size: Array  # |x|, to within a quarter
    travel: Array  # the distance moved since `size` was measured
    peak: Array  # the largest finite |objective| seen, which bounds its rounding error
    rule: Any
    safeguard: Any


class Verdict(NamedTuple):
    """What the machine makes of a trial."""

    accept: Array
    finite: Array
    length: Array  # |s|
    pair: Secant
    retry_step: Array
    safeguard: Any
    direction: Tree  # the preconditioned gradient at the trial
    gradient_square: Array


@dataclasses.dataclass(frozen=True)
class Machine:
    """A rule, a safeguard and a geometry. Build one with `make_machine`."""

    rule: Any
    safeguard: Safeguard
    geometry: Geometry
    initial_step: Array | None
    hessian_product: Callable[[Tree, Tree], Tree] | None  # for the rules that need one
    steps_may_change: bool  # whether the caller may evaluate elsewhere than at `trial`

    @property
    def _deflects(self) -> bool:
        return isinstance(self.rule, deflected)

    @property
    def _steps_are_known(self) -> bool:
        """Whether ``s = -t d``, so that it need not be read from memory."""
        return self.geometry.prox is None and not (self.steps_may_change or self._deflects)

    def init(self, x: Tree) -> MachineState:
        dtype = tree.scalar_dtype(x)
        keeps_direction = self._deflects or self.geometry.precondition is not None
        return MachineState(
            x=x,
            level=jnp.zeros((), dtype),
            gradient=tree.zeros_like(x),
            direction=tree.zeros_like(tree.widen(x)) if keeps_direction else None,
            step=jnp.zeros((), dtype),
            count=jnp.zeros((), "int32"),
            retried=jnp.array(False),
            gradient_square=jnp.zeros((), dtype),
            size=jnp.zeros((), dtype),
            travel=jnp.zeros((), dtype),
            peak=jnp.zeros((), dtype),
            rule=self.rule.init(tree.widen(x)),
            safeguard=self.safeguard.init(dtype),
        )

    def aim(self, state: MachineState) -> Tree:
        """The gradient step, before any term acts on it."""
        return tree.axpy(-state.step, _direction(state), state.x)

    def trial(self, state: MachineState) -> Tree:
        return self.geometry.land(self.aim(state), state.step)

    def judge(self, state: MachineState, x: Tree, value: Array | None, gradient: Tree) -> Verdict:
        """Measure the step to ``x`` and put it to the safeguard. The start is always accepted.

        Without a ``value``, the change of the objective is estimated from the gradients.
        """
        step, direction = state.step, self.geometry.direction(gradient)
        s, s_dual, y = self._secant_vectors(state, x, gradient)
        products, gradient_square, slope = self._measure(state, s, s_dual, y, gradient, direction)
        pair = secant.make_secant(products, step, state.count, state.retried, s, y, s_dual)
        length = jnp.sqrt(products.ss if s is s_dual else tree.dot(s, s))

        finite, change = jnp.isfinite(products.ss + products.zz), slope + pair.sy / 2
        if value is not None:
            finite &= jnp.isfinite(value)
            change = self._change(state, value, estimate=change, length=length)
        guessed = (state.count == 1) & (self.initial_step is None) & (self.hessian_product is None)
        # A bent step that a bound cut short may point uphill, which must earn it no allowance.
        predicted = jnp.minimum(slope, 0)
        change = jnp.where(finite, change, jnp.inf)
        trial = Trial(step, change, predicted, slope + pair.sy, length, guessed)
        ruling = self.safeguard.judge(state.safeguard, trial)
        started = state.count > 0
        return Verdict(
            accept=~started | (ruling.accept & finite),
            finite=finite,
            length=length,
            pair=pair,
            retry_step=ruling.retry_step,
            safeguard=tree.where(started, ruling.state, state.safeguard),
            direction=direction,
            gradient_square=gradient_square,
        )

    def advance(
        self, state: MachineState, x: Tree, value: Array | None, gradient: Tree, verdict: Verdict
    ) -> MachineState:
        """Move to the trial and choose the next step, or stay and try the safeguard's."""
        accept, starting = verdict.accept, state.count == 0
        travel = state.travel + verdict.length
        stale = starting | (accept & (4 * travel > state.size))
        size = jnp.sqrt(lazy.when(stale, lambda: tree.dot(x, x), state.size**2, x))
        step, rule = self._next_step(state, x, gradient, verdict, size)
        # Chosen before the direction reads it, so that a rule's vectors are written only once.
        rule = tree.where(accept, rule, state.rule)
        if self._deflects:
            free = self.geometry.unblocked(x, gradient)
            verdict = verdict._replace(
                direction=free(self.rule.deflect(rule, free(tree.widen(gradient))))
            )
        speed = self._speed(state, x, gradient, verdict, step)
        proposal = Proposal(step, speed, size, state.count, starting | (verdict.pair.sy > 0))
        step, safeguard = self.safeguard.limit(verdict.safeguard, proposal)
        value = state.level if value is None else value
        magnitude = jnp.abs(value).astype(state.peak.dtype)
        peak = jnp.where(verdict.finite, jnp.maximum(state.peak, magnitude), state.peak)
        moved = MachineState(
            x=x,
            level=value,
            gradient=gradient,
            direction=None if state.direction is None else verdict.direction,
            step=secant.clamp_step(step),
            count=state.count + 1,
            retried=jnp.array(False),
            gradient_square=verdict.gradient_square,
            size=size,
            travel=jnp.where(stale, 0, travel),
            peak=peak,
            rule=state.rule,
            safeguard=safeguard,
        )
        stayed = state._replace(
            step=secant.clamp_step(verdict.retry_step),
            retried=jnp.array(True),
            peak=peak,
            safeguard=verdict.safeguard,
        )
        new = tree.where(accept, tree.cast_like(moved, state), tree.cast_like(stayed, state))
        return new._replace(rule=tree.cast_like(rule, state.rule))

    def _secant_vectors(self, state: MachineState, x: Tree, gradient: Tree) -> tuple[Tree, ...]:
        geometry, y = self.geometry, tree.subtract(gradient, state.gradient)
        if self._steps_are_known:
            s = tree.scale(-state.step, _direction(state))
            return s, s if state.direction is None else tree.scale(-state.step, state.gradient), y
        s = tree.subtract(x, state.x)
        if geometry.prox is not None:
            # The projection of the start is no step, and may be longer than any.
            s = tree.where(state.count == 0, tree.zeros_like(s), s)
        s_dual = s
        if geometry.diagonal is not None:
            s_dual = tree.multiply(jax.tree.map(jnp.reciprocal, geometry.diagonal), s)
        return s, s_dual, geometry.free_part(y, s)

    def _measure(
        self, state: MachineState, s: Tree, s_dual: Tree, y: Tree, gradient: Tree, direction: Tree
    ) -> tuple[secant.Products, Array, Array]:
        """All the inner products of a turn: those of the pair, the new ``g'g``, and the slope."""
        products, gradient_square = self._products(state, s, s_dual, y, gradient, direction)
        if self._steps_are_known or not (self.geometry.prox is None or self.geometry.is_box):
            # Beside a term, g's misses the term's own change, and this bounds both.
            return products, gradient_square, -products.ss / state.step
        return products, gradient_square, tree.dot(state.gradient, s)

    def _products(
        self, state: MachineState, s: Tree, s_dual: Tree, y: Tree, gradient: Tree, direction: Tree
    ) -> tuple[secant.Products, Array]:
        if self._steps_are_known and state.direction is None and lazy.is_long(s):
            square = tree.dot(gradient, gradient)
            quick, trusted = secant.products_from_norms(
                state.gradient_square, square, tree.dot(y, y), state.step
            )
            careful = functools.partial(secant.products_along, state.gradient, gradient, state.step)
            return lazy.when(~trusted, careful, quick, s), square
        if self.geometry.precondition is None:
            y_primal = y
        elif self.geometry.diagonal is not None:
            y_primal = tree.multiply(self.geometry.diagonal, y)
        else:
            y_primal = tree.subtract(direction, state.direction)
        return secant.products_of(s, s_dual, y, y_primal, state.step), state.gradient_square

    def _change(self, state: MachineState, value: Array, estimate: Array, length: Array) -> Array:
        """How much the objective changed: by its values, or by its slopes where they are noise.

        The slopes give the trapezoid rule, which is exact on a quadratic. A search on it is the
        approximate Wolfe test of Hager and Zhang (2005).
        """
        change = (value.astype(state.level.dtype) - state.level).astype(estimate.dtype)
        level = jnp.abs(state.level).astype(estimate.dtype)
        # Terms that cancel leave the rounding error of the terms, not of their small sum.
        magnitude = jnp.where(is_negligible(state, length), state.peak, level)
        return jnp.where(jnp.abs(change) <= rounding(state.x, value) * magnitude, estimate, change)

    def _next_step(
        self, state: MachineState, x: Tree, gradient: Tree, verdict: Verdict, size: Array
    ) -> tuple[Array, Any]:
        starting, first = state.count == 0, self.initial_step
        if self.hessian_product is not None:
            curvature = self._curvature(state, x, gradient, verdict.direction)
            step, rule = self.rule.choose(state.rule, curvature)
        else:
            step, rule = self.rule.update(state.rule, verdict.pair)
            rule = tree.where(starting, state.rule, tree.cast_like(rule, state.rule))
        step = jnp.asarray(step).astype(state.step.dtype)
        if first is None:
            first = self._guess(state, x, gradient, verdict, size)
            if self.hessian_product is not None:
                first = jnp.where(usable(step), step, first)
        return jnp.where(starting, first, jnp.where(usable(step), step, verdict.pair.long)), rule

    def _guess(
        self, state: MachineState, x: Tree, gradient: Tree, verdict: Verdict, size: Array
    ) -> Array:
        """A first step for any scale of the objective: it moves an entry by 1, or by 1% of x."""

        def fastest() -> Array:
            return tree.max_abs(self.geometry.unblocked(x, gradient)(verdict.direction))

        # A free turn has this number already, as its optimality.
        free = self.geometry.prox is None and self.geometry.precondition is None
        speed = fastest() if free else lazy.when(state.count == 0, fastest, size, x)
        distance = jnp.maximum(1, size / (100 * max(tree.count(x), 1) ** 0.5))
        return distance / jnp.where(speed > 0, speed, 1)

    def _curvature(
        self, state: MachineState, x: Tree, gradient: Tree, direction: Tree
    ) -> Curvature:
        assert self.hessian_product is not None
        length = tree.norm(direction)
        unit, unit_dual = (tree.scale(1 / length, v) for v in (direction, gradient))
        w = self.hessian_product(x, tree.cast_like(unit, x))
        return secant.make_curvature(
            unit, unit_dual, w, self.geometry.direction(w), length, state.count
        )

    def _speed(
        self, state: MachineState, x: Tree, gradient: Tree, verdict: Verdict, step: Array
    ) -> Array:
        """A bound on the distance that one unit of step moves from ``x``."""
        geometry = self.geometry
        if geometry.prox is None or self._deflects:
            return tree.norm(verdict.direction)
        # The last prox left a subgradient of the term, and a step moves no faster than its sum
        # with the gradient. At the start there is none, so a very short step is measured.
        y = tree.subtract(gradient, state.gradient)
        later = tree.axpy(-1 / state.step, verdict.pair.s, tree.widen(geometry.direction(y)))
        first = geometry.direction(geometry.residual(x, gradient, step * tree.epsilon(x) ** 0.5))
        return tree.norm(tree.where(state.count == 0, first, later))


def _direction(state: MachineState) -> Tree:
    return state.gradient if state.direction is None else state.direction


def rounding(x: Tree, value: Array) -> float:
    """The relative error to expect in a value of the objective."""
    return min(_ROUNDINGS * tree.epsilon((tree.widen(x), value)), 2 * tree.epsilon(value) + 1e-5)


def is_negligible(state: MachineState, length: Array, least_size: float = 0.0) -> Array:
    """Whether a step is so short beside ``x`` that its square is lost in rounding."""
    return length <= tree.epsilon(state.x) ** 0.5 * jnp.maximum(state.size, least_size)
