"""Damped Newton steps, for few unknowns (Nocedal and Wright 2006, chapter 11).

Every size here is in the unit of its own variable or equation, so no rescaling changes a decision.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._linalg.arrays import dot, norm, plain_norm, reciprocal, total
from jaxbb._linalg.flat import flatten, unflatten
from jaxbb._linalg.qr import factor
from jaxbb._methods.roots.protocol import Move, Order
from jaxbb._solution import Status, first_status
from jaxbb._stopping.target import Target
from jaxbb._tolerances import LEAST_SCALE
from jaxbb._tree import Tree

# Evaluations in which the residual must halve. A step may be halved about as often.
_PATIENCE = 25


class Linearization(NamedTuple):
    step: Array  # the least-squares solution of J d = -F
    terms: Array  # |J| |x|: the size of what each equation adds up
    weights: Array  # the size of each equation over the step
    scale: Array  # |x|, or a tenth of the size at which the variable would count in an equation
    noise: Array  # how far rounding the terms of F can move the root
    solvable: Array  # whether the step would remove most of F


class NewtonState(NamedTuple):
    x: Array
    residual: Array
    linear: Linearization
    point: Array  # the next trial
    starting: Array
    damping: Array
    gain: Array  # by how much the residual fell since that last counted as progress
    since: Array


def with_jacobian(function: Callable, x: Tree) -> tuple[Tree, Any, Array]:
    """The residual, the aux and the Jacobian, in one pass."""
    flat = flatten(x)

    def along(index: Array) -> tuple[Tree, Any, Array]:
        direction = jnp.zeros_like(flat) + (places == index).astype(flat.dtype)
        residual, slope, aux = jax.jvp(function, (x,), (unflatten(direction, x),), has_aux=True)
        return residual, aux, flatten(slope)

    places = jnp.arange(len(flat), dtype="int32")
    return jax.vmap(along, out_axes=(None, None, 1))(places)


@dataclasses.dataclass(frozen=True)
class Newton:
    function: Callable
    x0: Tree
    target: Target
    stops: bool  # whether there is a stop test for it to hand a stall to

    def init(self) -> NewtonState:
        x, zero = flatten(self.x0), jnp.int32(0)
        zeros, one, yes = jnp.zeros_like(x), jnp.ones((), x.dtype), jnp.array(True)
        linear = Linearization(zeros, zeros, zeros, zeros, zeros, yes)
        return NewtonState(x, zeros, linear, x, yes, one, one, zero)

    def restarted(self, state: NewtonState, x: Tree) -> NewtonState:
        return state._replace(point=flatten(x), starting=jnp.array(True))

    def ask(self, state: NewtonState) -> Tree:
        return unflatten(state.point, self.x0)

    def weights(self, state: NewtonState, scales: Tree) -> Tree:
        sizes = state.linear.weights
        return self._real(jnp.where(sizes > 0, 1 / sizes, 1))

    def floors(self, state: NewtonState, x: Tree) -> Tree:
        return self._real(self._scale(state.x, state.linear))

    def _real(self, vector: Array) -> Tree:
        return tree.magnitudes(unflatten(vector, tree.widen(self.x0)))

    def _scale(self, x: Array, linear: Linearization) -> Array:
        """What is zero but for rounding has no size of its own, and takes one from the start."""
        start = jnp.abs(flatten(self.x0))
        floor = LEAST_SCALE * jnp.where(
            start > 0, jnp.minimum(start, 1), jnp.where(linear.scale > 0, start, 1)
        )
        return jnp.maximum(
            linear.scale, jnp.where(jnp.abs(x) <= self.target.loose * floor, floor, 0)
        )

    def tell(
        self, old: NewtonState, point: Tree, residual: Tree, jacobian: Array | None, order: Order
    ) -> tuple[NewtonState, Move]:
        x, f, target = flatten(point), flatten(residual), self.target
        if jacobian is None:
            jacobian = with_jacobian(self.function, point)[2]
        seen, finite = _linearize(x, f, jacobian, target.eps), jnp.all(jnp.isfinite(f + 0 * x))
        starting, stepping = order.own & old.starting | order.restarts, order.own & ~old.starting
        ratio, improves = _judge_step(old, f, seen)
        accept = finite & (starting | stepping & improves)
        here, left, linear = tree.where(accept, (x, f, seen), (old.x, old.residual, old.linear))
        gain = jnp.where(accept & stepping, old.gain * ratio, old.gain)
        fresh = starting | (gain < 0.5)
        since = jnp.where(fresh, 0, old.since + stepping.astype("int32"))
        damping = jnp.where(stepping, _next_damping(old, linear, accept), 1)
        point, gain = here + damping * linear.step, jnp.where(fresh, 1, gain)
        state = NewtonState(here, left, linear, point, jnp.array(False), damping, gain, since)

        per_scale = reciprocal(self._scale(here, linear))
        error, noise = (jnp.max(jnp.abs(v) * per_scale) for v in (linear.step, linear.noise))
        rounded = jnp.all(jnp.abs(left) <= 4 * target.eps * linear.terms)
        accurate = accept & linear.solvable & (error <= target.tight)
        # A step that fails under a steady Jacobian has met noise. At a fold there may be no root,
        # so only the rounding of a double root is excused.
        fold = jnp.maximum(target.eps**0.5, target.allowed)
        allowed = jnp.where(_is_steady(old, jacobian), target.blur, fold)
        close = rounded | linear.solvable & (error <= allowed)
        stuck = stepping & ~(accept & (ratio < 0.9)) & close
        lost = order.own & ~stuck & ((since > _PATIENCE) | (error == 0) & ~rounded)
        # Rounding that the data have suffered too is the same on every trip, so it is bounded.
        ends = (accurate | stuck) & ~order.on_trip & (noise > target.blur) if self.stops else stuck
        ends |= lost & ~order.on_trip
        return tree.where(order.own | order.restarts, state, old), Move(
            norm=jnp.where(finite, norm(f), jnp.nan),
            accepted=accept,
            step=jnp.where(stepping, old.damping, 0),
            accurate=accurate,
            stalled=stuck | lost & order.on_trip,
            doubts=lost & ~order.on_trip,
            failure=first_status(
                (ends & ~finite, Status.NONFINITE), (ends, Status.PRECISION_LIMIT)
            ),
            anew=jnp.array(False),
        )


def _linearize(x: Array, residual: Array, jacobian: Array, eps: float) -> Linearization:
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    size, slopes, tiny = jnp.abs(x), jnp.abs(jacobian), jnp.finfo(x.dtype).tiny
    terms = dot(slopes, size)
    sizes = terms + jnp.abs(residual)
    # Rows and columns are scaled in turn, so that a small pivot means a dependent column.
    first = jnp.where(sizes > 0, sizes, total(slopes))
    rows = reciprocal(dot(slopes, reciprocal(dot(slopes.T, reciprocal(first)))))
    rows = jnp.where(rows > 0, rows, reciprocal(first))
    columns = reciprocal(norm(jacobian.T * rows[None]))
    b = residual * rows
    length = norm(b)
    factors = factor(jacobian.T * rows[None] * columns[:, None], b * reciprocal(length), 4 * eps)
    step = factors.solution() * length * columns
    step = jnp.where(jnp.all(jnp.isfinite(step)), step, 0)
    natural = 1 / dot(slopes.T, 1 / jnp.maximum(terms, tiny))
    return Linearization(
        step=step,
        terms=terms,
        weights=sizes + dot(slopes, jnp.abs(step)),
        scale=jnp.maximum(size, jnp.where(jnp.isfinite(natural), natural / 10, 0)),
        noise=eps * jnp.max(terms * rows) * plain_norm(factors.inverse.T) * columns,
        solvable=(plain_norm(factors.projection) > 0.5) | (length == 0),
    )


def _judge_step(old: NewtonState, residual: Array, new: Linearization) -> tuple[Array, Array]:
    """The ratio of the weighted residuals, and whether the trial is to be accepted."""
    ratio = _share_left(old, residual)
    scale = reciprocal(old.linear.scale + jnp.abs(old.damping * old.linear.step))
    last, following = old.linear.step * scale, new.step * scale
    growth = jnp.abs(following).max() / jnp.abs(last).max()
    # Past the root a flat tail may have the smaller residual, but it points far back.
    overshoots = ((last * following).sum() < 0) & (growth > 2 * old.damping) & (ratio > 0.01)
    # Deuflhard's test: the next correction is the shorter.
    descends = ((ratio <= 1) & ~overshoots) | ((growth < 1 - old.damping / 2) & (ratio < 4))
    return ratio, descends & (new.solvable | ~old.linear.solvable | (ratio < 0.1))


def _is_steady(old: NewtonState, jacobian: Array) -> Array:
    """Kantorovich's condition for a root within the step, from the Jacobian at the trial."""
    return _share_left(old, dot(jacobian, old.linear.step) + old.residual) <= old.damping / 4


def _share_left(old: NewtonState, residual: Array) -> Array:
    before, after = (norm(f * reciprocal(old.linear.weights)) for f in (old.residual, residual))
    return after / before


def _next_damping(old: NewtonState, linear: Linearization, accepted: Array) -> Array:
    """From a flat tail the step is wrong by any factor, so it is cut to the size of ``x``."""
    stride = jnp.abs(linear.step * reciprocal(linear.scale)).max()
    last = old.damping * jnp.abs(old.linear.step).max() / jnp.abs(linear.step).max()
    longer = jnp.where(old.damping == 1, 1, jnp.fmin(4 * jnp.maximum(last, old.damping), 1))
    unscaled = jnp.where(old.since > 2, 0.1, 0.5) * old.damping
    return jnp.where(accepted, longer, jnp.minimum(unscaled, 0.75 / stride))
