"""One iteration of the stepper, as one update of a training loop."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._defaults import make_stepper
from jaxbb._methods.geometry import make_geometry
from jaxbb._methods.search_state import Assessment, StepperState
from jaxbb._methods.stepper import Stepper
from jaxbb._runtime import lazy
from jaxbb._settings import settings, static
from jaxbb._transforms import contract, in_place, leafwise
from jaxbb._transforms.arrival import Arrival, blocked_as_unchanged, nudge_share
from jaxbb._transforms.free import FusedStepper
from jaxbb._transforms.guard import Guard
from jaxbb._transforms.inner_products import measure
from jaxbb._transforms.layout import BBState, pack, unpack
from jaxbb._tree import Tree
from jaxbb.directions import cg
from jaxbb.rules._base import Secant
from jaxbb.safeguards._backtracking import gll


@settings
class Options:
    direction: Any
    rule: Any
    safeguard: Any  # None for `Guard`
    prox: Any
    initial_step: Any
    per_leaf: bool = static()

    def stepper(self, x: Tree, scales: Array, has_values: bool) -> Stepper:
        # `FusedStepper` applies `cg` by itself, and the scales with it.
        conjugate = isinstance(self.direction, cg)
        diagonal = leafwise.per_leaf(scales, x) if self.per_leaf and not conjugate else None
        geometry, search = make_geometry(self.prox, diagonal, x), self.safeguard or gll()
        stepper = make_stepper(
            None if conjugate else self.direction,
            self.rule,
            search,
            geometry,
            self.initial_step,
            x,
            steps_may_change=True,
        )
        if self.safeguard is None:
            return dataclasses.replace(stepper, safeguard=Guard(has_values))
        return stepper


def start(options: Options, params: Tree) -> BBState:
    # Never empty, which orbax would refuse.
    scales = jnp.ones(max(len(jax.tree.leaves(params)), 1), tree.scalar_dtype(params))
    stepper = options.stepper(params, scales, has_values=False)
    state = stepper.init(params)
    if stepper.follows_gradient:
        state = state._replace(direction=None)
    return contract.unaliased(pack(state, scales, jnp.zeros_like(state.step)))


def next_update(
    options: Options, gradient: Tree, state: BBState, x: Tree, value: Array | None
) -> tuple[Tree, BBState]:
    """The update that takes ``x`` to the next trial, and the new state."""
    old = unpack(state)
    scales, x = state.leaf_scales, tree.cast_like(x, old.x)
    gradient = tree.cast_like(gradient, old.gradient)
    stepper = options.stepper(x, scales, value is not None)
    geometry = stepper.geometry
    gradient = geometry.tangent(x, gradient)
    products = measure(x, old.x, gradient, old.gradient, old.step * scales)
    if geometry.prox is None and geometry.diagonal is None and old.direction is None:
        conjugate = isinstance(options.direction, cg)
        stepper = FusedStepper(
            **vars(stepper), products=products, scales=scales, conjugate=conjugate
        )
    if value is not None and (penalty := geometry.penalty(x)) is not None:
        value = value + penalty.astype(value.dtype)

    total, arrival = products.total(1), Arrival.unpack(state.machine.gradient_square)
    overdue = (old.count > 0) & arrival.is_overdue(total.ss, total.zz, total.ww)
    nudge = nudge_share(overdue, geometry, old, x, gradient, scales)
    free = geometry.prox is None
    seen = blocked_as_unchanged(old, x, gradient, scales) if free else old
    assessment = stepper.judge(seen, x, value, gradient)
    if not stepper.follows_gradient:
        assessment = assessment._replace(pair=_without_cancelled_curvature(assessment.pair))
    pinned = arrival.is_pinned(total.ss, total.sv)
    accept = _accepts(stepper, old, x, assessment, pinned) & (nudge == 0)
    new = stepper.advance(old, x, value, gradient, assessment._replace(accept=accept))
    new = new._replace(step=_held_at_rest(old, new, gradient, assessment))
    if free and not stepper.follows_gradient:
        # A later link may bend a direction uphill, but not the gradient.
        bent = ~accept & (total.sv >= 0)
        new = new._replace(direction=tree.where(bent, tree.widen(old.gradient), new.direction))
    # Without an acceptance these alone have changed.
    for name in "step", "retried", "safeguard":
        new = new._replace(**{name: tree.where(nudge > 0, getattr(old, name), getattr(new, name))})
    if options.per_leaf:
        adapted = leafwise.adapt(scales, products.ss, products.zz, products.ww)
        scales = jnp.where(accept & (old.count > 0), adapted, scales)
    if isinstance(stepper, FusedStepper):
        update, new = _free_update(stepper, old, new, x, gradient, accept, nudge)
    else:
        update = _update(stepper, new, x, gradient, nudge)
    return update, pack(new, scales, arrival.after(accept, total.ss, total.sv).pack())


def _accepts(
    stepper: Stepper, old: StepperState, x: Tree, assessment: Assessment, pinned: Array
) -> Array:
    """The assessment, amended for a loop that cannot stop and whose loss may change under it."""
    # A search that has nothing left to shorten compares with a value that no longer holds.
    exhausted = ((assessment.length <= tree.epsilon(x) * old.size) | pinned) & old.retried
    exhausted |= old.step <= jnp.finfo(old.step.dtype).tiny
    may_start = jnp.array(True)
    if stepper.geometry.prox is not None:
        gap = tree.max_abs(tree.subtract(stepper.geometry.land(x, jnp.zeros_like(old.step)), x))
        may_start = old.retried | (gap <= 8 * tree.epsilon(x) * tree.max_abs(x))
    return assessment.finite & jnp.where(old.count == 0, may_start, assessment.accept | exhausted)


def _without_cancelled_curvature(pair: Secant) -> Secant:
    """At rest ``s'y`` can be pure round-off. A link with momentum would keep the wild next step."""
    terms = tree.total(tree.magnitudes(tree.multiply(pair.s, pair.y)))
    return pair._replace(sy=jnp.where(pair.sy > 64 * tree.epsilon(terms) * terms, pair.sy, 0))


def _held_at_rest(
    old: StepperState, new: StepperState, gradient: Tree, assessment: Assessment
) -> Array:
    """The new step length. It grows while steps move nothing, which at a solution is for ever."""
    idle = (assessment.length == 0) & (old.count > 0) & (new.step > old.step)
    length = old.step * lazy.when_long(idle, lambda: tree.norm(gradient), old.step, gradient)
    lost_in_rounding = (length > 0) & (length < jnp.maximum(old.size, 1))
    return jnp.where(idle & ~lost_in_rounding, old.step, new.step)


def _free_update(
    stepper: FusedStepper,
    old: StepperState,
    new: StepperState,
    x: Tree,
    gradient: Tree,
    accept: Array,
    nudge: Array,
) -> tuple[Tree, StepperState]:
    def onward(now: Array, old_x: Tree, old_gradient: Tree) -> Tree:
        at = old._replace(x=old_x, gradient=old_gradient, step=jnp.where(now, old.step, 1))
        return stepper.onward(at, jnp.where(now, new.step, 0), x, gradient)

    def or_nudge(move: Tree) -> Tree:
        small = tree.multiply(leafwise.per_leaf(-nudge * new.step * stepper.scales, x), gradient)
        # Before the first acceptance there is nothing to retry, and the nudge is 0.
        return contract.as_update(tree.where((nudge > 0) | (new.count == 0), small, move), x)

    def finish(move: Tree, old_x: Tree, old_gradient: Tree) -> Tree:
        retry = stepper.retry(old._replace(x=old_x, gradient=old_gradient), new.step, x)
        return or_nudge(tree.where(accept, move, retry))

    if not stepper.conjugate:
        return or_nudge(tree.axpy(-new.step, new.gradient, tree.subtract(new.x, x))), new
    stored = old.x, old.gradient
    if not in_place.pays(x):
        return finish(onward(accept, *stored), *stored), new
    # Always true. It makes the writes wait for the last reading of x.
    measured = jnp.isnan(new.size) | (new.size >= 0)
    update, *kept = in_place.rotate(accept & measured, stored, (x, gradient), onward, finish)
    return update, new._replace(x=kept[0], gradient=kept[1])


def _update(stepper: Stepper, new: StepperState, x: Tree, gradient: Tree, nudge: Array) -> Tree:
    geometry = stepper.geometry
    if new.direction is None:
        new = new._replace(direction=geometry.direction(new.gradient))
    # Until a feasible point with a finite gradient arrives, there is only the projection to take.
    step = jnp.where(new.count == 0, 0, jnp.maximum(nudge, 1) * new.step)
    aim = tree.where(nudge > 0, tree.axpy(-step, geometry.direction(gradient), x), stepper.aim(new))
    target = geometry.land(tree.where(new.count == 0, x, aim), step)
    nudged = tree.axpy(jnp.minimum(nudge, 1), tree.subtract(target, x), x)
    target = tree.where(nudge > 0, nudged, target)
    if geometry.prox is None:
        return contract.as_update(tree.subtract(target, x), x)
    return contract.update_within(geometry.prox, target, x)
