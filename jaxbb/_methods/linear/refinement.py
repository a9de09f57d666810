"""The true residuals of a linear solve. They alone end it, and each one starts a new sweep.

A sweep finds a correction to the last point checked, so rounding errors in ``x`` do not add up.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._methods.linear.sweep import Sweep, SweepState, lowest_correction, operand, with_operand
from jaxbb._methods.solve import SolveState
from jaxbb._solution import Point, Status, first_status, has_status
from jaxbb._tolerances import loose_tolerance, tight_tolerance
from jaxbb._tree import Tree

# What an iteration does with its product: a step, a true residual, or a measure of rounding error.
STEP, CHECK, GAUGE = range(3)

_STRIKES = 4  # refinements in vain that end a solve; a single one may be chance


class LinearState(NamedTuple):
    sweep: SweepState
    phase: Array
    base: Tree  # the point that the sweep corrects
    value: Array  # the energy, by recurrence
    optimality: Array  # at the last check
    expected: Array  # the norm of the residual at the point to check, by recurrence
    goal: Array  # the sweep ends at this r'r, in its units
    peak: Array  # its largest r'r
    floor: Array  # the residual's norm that rounding explains; 0 unless it was just gauged
    least: Array  # the extreme Rayleigh quotients so far
    largest: Array
    strikes: Array  # checks in a row at which rounding took back what the sweep had won
    ending: Array  # the status, unless the next check passes


def point_at(x: Tree, product: Tree, b: Tree) -> Point:
    """``x`` with its energy ``x'Ax / 2 - b'x`` and its residual."""
    residual = tree.cast_like(tree.subtract(product, b), b)
    finite = jnp.isfinite(tree.total(jax.tree.map(jnp.real, tree.scale(0.0, (x, residual)))))
    energy = tree.dot(x, tree.subtract(residual, b)) / 2
    return Point(x, energy, residual, None, jnp.where(finite, tree.max_abs(residual), jnp.nan))


@dataclasses.dataclass(frozen=True)
class Refinement:
    sweep: Sweep
    b: Tree
    b_norm: Array
    tol: Array | None
    tight: Array | None  # the relative error to aim at, if the user chose one
    max_evals: Array

    def goals(self) -> tuple[Any, Any]:
        """For the relative error, and for the residual, whose margin lets slow modes show."""
        if self.tight is None:
            return tight_tolerance(self.b), max(1e-10, 4 * tree.epsilon(self.b))
        return self.tight, jnp.maximum(self.tight / 10, 4 * tree.epsilon(self.b))

    def init(self, x0: Tree) -> LinearState:
        if self.tol is None:
            # Zero is then exact, and no other point has a scale to be judged by.
            x0 = tree.where(self.b_norm == 0, tree.zeros_like(x0), x0)
        zero = jnp.zeros_like(self.b_norm)
        return LinearState(
            sweep=self.sweep.init(x0),
            phase=jnp.int32(CHECK),
            base=x0,
            value=zero,
            optimality=zero,
            expected=zero + jnp.inf,
            goal=zero,
            peak=zero,
            floor=zero,
            least=zero + jnp.inf,
            largest=zero,
            strikes=jnp.int32(0),
            ending=first_status(),
        )

    def attend(self, solve: SolveState, product: Tree) -> SolveState:
        """Read a check or a gauge, or end a sweep. ``solve`` has counted the product already."""
        checked = self._check(solve, product)
        other = solve._replace(method=self.to_check(solve.method, product))
        solve = tree.where(solve.method.phase == CHECK, checked, other)
        return solve._replace(method=with_next_operand(solve.method))

    def to_check(self, state: LinearState, product: Tree) -> LinearState:
        """The state that checks the end of a sweep, or checks again after a gauge."""
        old, stepped = state.sweep, state.phase == STEP
        corrected = tree.axpy(old.unit, self.sweep.in_x(lowest_correction(old)), state.base)
        return state._replace(
            phase=jnp.int32(CHECK),
            base=tree.where(stepped, corrected, state.base),
            expected=jnp.where(stepped, old.unit * jnp.sqrt(old.lowest.square), state.expected),
            floor=jnp.where(
                stepped, 0, 2 * tree.epsilon(self.b) * (tree.norm(product) + self.b_norm)
            ),
        )

    def _check(self, solve: SolveState, product: Tree) -> SolveState:
        state, best = solve.method, solve.best.saved
        point, eps = point_at(state.base, product, self.b), tree.epsilon(self.b)
        norm, finite = tree.norm(point.grad), jnp.isfinite(point.optimality)
        point = point if self.sweep.definite else point._replace(value=norm)
        sweep = self.sweep.begin(state.sweep, point.grad, norm)
        rounded = norm > 2 * state.expected
        won = point.optimality < 0.9 * best.optimality
        left = self.max_evals - solve.num_evals
        going = has_status(state.ending, Status.RUNNING)

        if self.tol is None:
            passes, goal = self._judge(state, sweep, norm)
            # A gauge can only help a start, or a point at which the recurrence has gone astray.
            gauges = going & (left >= 2) & (state.floor == 0) & (tree.max_abs(state.base) > 0)
            gauges &= rounded | (solve.num_evals == 1)
        else:
            passes, gauges = point.optimality <= self.tol, jnp.array(False)
            goal = jnp.minimum(eps * self.b_norm / 4, norm / 16)
        repeated = state.floor != 0
        strikes = jnp.where(won, 0, state.strikes + (rounded & ~repeated).astype("int32"))
        depth = jnp.where(strikes > 0, 1 / 16, jnp.clip(goal / norm, eps, 0.5))

        passes &= finite
        status = first_status(
            (passes, Status.CONVERGED),
            (~finite | ~jnp.isfinite(sweep.slope), Status.NONFINITE),
            (sweep.slope <= 0, Status.INDEFINITE),
            (strikes >= _STRIKES, Status.PRECISION_LIMIT),
            (left < 2, Status.MAX_EVALS),
        )
        status = jnp.where(passes | going, status, state.ending)
        # While the residual is still rising, the energy already shows that x is getting closer.
        cut_short = has_status(status, Status.MAX_EVALS) | has_status(status, Status.STOPPED)
        lower = cut_short & (best.value - point.value > 32 * eps * jnp.abs(point.value))
        better = finite & (passes | lower | (point.optimality < best.optimality))
        state = state._replace(
            sweep=sweep,
            phase=jnp.where(gauges, GAUGE, STEP).astype("int32"),
            value=point.value,
            optimality=point.optimality,
            goal=depth**2 * sweep.square,
            peak=sweep.square,
            strikes=strikes,
        )
        kept = solve.best.keep(point, better | (solve.num_evals == 1))
        return solve._replace(method=state, best=kept, status=status)

    def _judge(self, state: LinearState, sweep: SweepState, norm: Array) -> tuple[Array, Array]:
        """The test for ``tol=None``, and the norm to aim at if it fails.

        The residual must be small beside ``b``, and the error that it implies small beside ``x``;
        or else it must be no more than the rounding of ``x`` explains.
        """
        eps = tree.epsilon(self.b)
        stiffness = state.least * jnp.sqrt(sweep.square) / tree.norm(operand(sweep))
        (tight, residual), softest = self.goals(), tree.norm(state.base) * stiffness
        goal = jnp.fmin(residual * self.b_norm, tight * softest)
        # Rounding explains any residual once x has run off along a null vector.
        small = jnp.minimum(norm, state.expected) <= eps**0.2 * self.b_norm
        regular = (state.least > 4 * eps * state.largest) & small
        floor = jnp.where(regular & jnp.isfinite(state.floor), state.floor, 0)
        # Each step rounds x. A recurrence that went below the floor has resolved the soft modes
        # better than a true residual can, and another sweep would fill them with its noise.
        noisy = norm > loose_tolerance(self.b) * jnp.fmin(softest, self.b_norm)
        steps = jnp.where(noisy & (state.expected < floor), sweep.num_steps, 0).astype(floor.dtype)
        excused = floor * jnp.maximum((1 + 2 * state.strikes).astype(floor.dtype), jnp.sqrt(steps))
        return norm <= jnp.maximum(goal, excused), jnp.maximum(goal / 2, floor / 32)


def with_next_operand(state: LinearState) -> LinearState:
    x = tree.where(state.phase == GAUGE, _with_random_signs(state.base), state.base)
    sweep = tree.where(state.phase == STEP, state.sweep, with_operand(state.sweep, x))
    return state._replace(sweep=sweep)


def _with_random_signs(x: Tree) -> Tree:
    """Its product shows how far the rounding of ``x`` moves the residual."""
    coins = tree.irregular(tree.widen(x))
    return jax.tree.map(lambda coin, a: jnp.where(jnp.real(coin) < 0.75, -a, a), coins, x)
