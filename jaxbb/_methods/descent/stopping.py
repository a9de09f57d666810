"""A descent's side of the stop test: its state, and when the search seems to have arrived.

The estimate of the distance left comes from the steps, so a stiff direction can hide a flat one
from it. It only says when to test.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._best import Best
from jaxbb._methods.descent.course import Course, init_course
from jaxbb._methods.descent.response import Reader, Trial
from jaxbb._methods.descent.state import DescentState, search_point
from jaxbb._methods.search_state import Assessment, StepperState, is_negligible
from jaxbb._methods.stepper import Stepper
from jaxbb._runtime import lazy
from jaxbb._solution import Point
from jaxbb._stopping.scales import floors_of, relative_size, scales_of
from jaxbb._stopping.stop_test import Step, StopState, StopTest, init_test
from jaxbb._stopping.target import Target
from jaxbb._stopping.trips import Search, Stage, Trips
from jaxbb._tolerances import FEW, LEAST_SCALE
from jaxbb._tree import Tree
from jaxbb.directions._base import metric_of
from jaxbb.safeguards._backtracking import gll

# A search that has gained all its digits in k steps loses a factor of e in about k / 12 of them.
_FOLDINGS = 12
# Short steps enough to damp what a long one has stirred up.
_CYCLE = 10
# A rule that ends within this many steps has not crawled, and keeps its own iterates.
_CRAWL = 200


class Stride(NamedTuple):
    """What the search has just done."""

    old: StepperState
    assessment: Assessment
    x: Tree  # the trial, and its value
    value: Array
    grad: Tree  # None unless rays are probed
    jumped: Array
    num_evals: Array
    rounding: float


class _Estimate(NamedTuple):
    longest: Array  # the longest BB1 step measured near x
    streak: Array  # how many points in a row seemed accurate
    noise: Array  # of the values near x, as negligible steps have shown it
    zero_loss: Array  # whether a step came down to exactly zero, so that flatness is no plateau
    start: Tree  # x and the gradient there, for few unknowns; else None


def init(stepper: Stepper, search: StepperState) -> dict[str, Any]:
    zero = jnp.zeros_like(search.step)
    test = init_test(search.x, _floors(stepper, search, search.x))
    start = {name: tree.zeros_like(search.x) for name in ("x", "grad")}
    kept = start if tree.count(search.x) <= FEW else None
    estimate = _Estimate(zero, jnp.int32(0), zero, jnp.array(False), kept)
    return _stored(test, estimate, init_course(search.x))


def continued(fresh: dict[str, Any], old: dict[str, Any]) -> dict[str, Any]:
    """For a restart, after which the way that the search has come still tells a plateau."""
    return fresh | {"course": old["course"]}


def _stored(test: StopState, estimate: _Estimate, course: Course) -> dict[str, Any]:
    """Without a class, so that any later release can load it, and then drop it."""
    parts: dict[str, Any] = {"trips": test.trips, "course": course, "estimate": estimate}
    return test._asdict() | {name: part._asdict() for name, part in parts.items()}


def read(stored: dict[str, Any]) -> StopState:
    return StopState(Trips(**stored["trips"]), stored["floors"], stored["tried_zero"])


def update(
    stepper: Stepper, target: Target, state: DescentState, best: Best, stride: Stride
) -> tuple[DescentState, Best, Array]:
    """The state, the best point and the status, after the search has seen a trial."""
    test, search, here = read(state.test), state.stepper, search_point(state)
    assessment, starting = stride.assessment, stride.old.count == 0
    estimate, accurate, stalled = _estimate(stepper, target, state, stride)
    exact = assessment.accept & (here.optimality == 0)
    if stepper.geometry.has_term:
        # Beside a term, the optimality of a faint objective rounds to zero too soon.
        exact &= ~starting & (assessment.length == 0)
    else:  # a term's change is in no slope
        noise = _noise(estimate.noise, stride, best.lowest, test.trips.is_away)
        estimate = estimate._replace(noise=noise)
    if stepper.geometry.is_curved:
        # What is left of the gradient along the set may be only the rounding of the rest.
        rounding = (2 if stepper.geometry.is_smooth else 8) * target.eps
        lost = tree.max_abs(here.grad) < rounding * tree.max_abs(here.aux.whole_grad)
        exact |= assessment.accept & lost
    # A trip that the objective's domain holds up is over too.
    blocked = state.progress.idle >= state.progress.patience(tree.count(here.x))
    stalled = lazy.once(stalled | exact | test.trips.is_away & blocked)
    if tree.count(here.x) <= FEW:
        start = tree.where(starting, {"x": here.x, "grad": here.grad}, estimate.start)
        estimate = estimate._replace(start=start)
    course = Course(**state.test["course"])
    followed = course.after(here.x, stride.old.gradient, here.value, search.size, starting)
    zero_loss, course = tree.where(
        assessment.accept & test.trips.at(Stage.SEARCH),
        (_reaches_zero_loss(stride, here), followed),
        (estimate.zero_loss, course),
    )

    reader = Reader(stepper.geometry, target, course, estimate.start)
    magnitude = jnp.abs(here.value).astype(search.step.dtype) + test.trips.energy
    noise = stride.rounding * magnitude + 2 * estimate.noise
    trial = Trial(stride.x, stride.value, stride.grad, assessment.gap, noise)
    respond = functools.partial(reader.respond, test.trips, best.saved, here, trial)
    unit = 1.0 if state.units is None else jnp.minimum(tree.largest(state.units), 1)
    floors = functools.partial(_floors, stepper, search)
    summary = Search(
        finite=assessment.finite,
        arrived=accurate | stalled,
        stalled=stalled,
        num_evals=stride.num_evals,
        exact=zero_loss,
        noise=estimate.noise,
        superlinear=is_dense(stepper, here.x),
    )
    # Where values tie, the search knows better than they do.
    ties = here.value - best.lowest <= stride.rounding * jnp.abs(here.value)
    step = Step(summary, here.x, search.size, best.is_current | ties)
    stop_test = StopTest(target, stride.rounding, floors, respond, unit)
    test, status, takes = stop_test.update(test, best.saved, best.lowest, step)
    lowest = jnp.where(takes, here.value, best.lowest)
    best = best._replace(is_current=best.is_current | takes, lowest=lowest)
    streak = jnp.where(test.trips.jumps, 0, estimate.streak)
    estimate = estimate._replace(streak=streak, zero_loss=zero_loss)
    if stepper.follows_gradient and isinstance(stepper.safeguard, gll):
        state = state._replace(stepper=_lengthened(search, estimate.longest, stride))
    return state._replace(test=_stored(test, estimate, course)), best, status


def _estimate(
    stepper: Stepper, target: Target, state: DescentState, stride: Stride
) -> tuple[_Estimate, Array, Array]:
    """The new estimate, whether the search seems accurate, and whether it has stalled."""
    old, search, assessment = _Estimate(**state.test["estimate"]), state.stepper, stride.assessment
    x, count, progress = search.x, tree.count(search.x), state.progress
    measured, longest = (search.count > 1) & ~stride.jumped, old.longest

    def size_of(vector: Tree) -> Array:
        return relative_size(vector, scales_of(x, _floors(stepper, search, x)))

    idle, patience = jnp.where(progress.blocked, 0, progress.idle), progress.patience(count)
    if is_dense(stepper, x):
        # It sets records more steadily than BB steps do.
        patience = progress._replace(num_evals=progress.num_evals // 4).patience(count) * 2 // 3
    held_up, stalled = 4 * idle >= patience, 4 * idle >= 3 * patience
    wanted = jnp.where(held_up, target.loose, target.tight)
    if hasattr(stepper.direction, "metric"):
        counts, needed = measured | search.retried & ~stride.jumped, 1 if count <= FEW else 2
        near = assessment.length <= target.loose * search.size * count**0.5
        # No floor is above 1, so a longer step than this need not be measured.
        near &= assessment.length <= wanted * (2 * search.size + count**0.5)
        error = lazy.when(near, lambda: size_of(assessment.pair.s), longest + jnp.inf, x)
        error *= 1 + search.count.astype(error.dtype) / _FOLDINGS
        error = jnp.where(counts & assessment.finite, error, jnp.inf)
    else:
        counts, needed, geometry = measured & assessment.accept, 3, stepper.geometry
        longest = jnp.where(counts, _longest_step(longest, search, assessment), longest)
        residual = geometry.residual(x, search.gradient, jnp.where(longest > 0, longest, 1))
        error = size_of(tree.scale(longest, geometry.direction(residual)))
        error = jnp.where((longest > 0) & ~stride.jumped, error, jnp.inf)

    streak = jnp.where(error <= wanted, old.streak + (counts | held_up).astype("int32"), 0)
    accurate = streak >= needed
    return old._replace(longest=longest, streak=streak), accurate, stalled | held_up & accurate


def _noise(old: Array, stride: Stride, lowest: Array, on_trip: Array) -> Array:
    """What the slopes do not explain of a negligible step, if it is at the level of the answer."""
    assessment, values = stride.assessment, (stride.value, stride.old.value, lowest)
    value, last, lowest = (each.astype(old.dtype) for each in values)
    unexplained = assessment.gap - jnp.abs(assessment.pair.sy) / 2
    sample = jnp.where(assessment.finite & ~stride.jumped, unexplained, 0)
    height = jnp.maximum(value, last) - lowest
    shows = is_negligible(stride.old, assessment.length) & (height <= 10 * sample)
    outdated = ~on_trip & (last - value > 10 * old)
    return jnp.fmax(jnp.where(outdated, 0, old), jnp.where(shows, sample, 0))


def is_dense(stepper: Stepper, x: Tree) -> bool:
    """Whether the direction can learn all of the curvature."""
    return hasattr(stepper.direction, "metric") and tree.count(x) <= FEW


def _is_nearby(search: StepperState, length: Array) -> Array:
    """Whether a step stays where the curvature that was measured still holds."""
    return length <= jnp.maximum(search.size, LEAST_SCALE) / 100


def _is_blurred(search: StepperState, assessment: Assessment) -> Array:
    return assessment.length <= 32 * tree.epsilon(search.x) * search.size


def _lengthened(search: StepperState, longest: Array, stride: Stride) -> StepperState:
    """Rounding fills the pair of a blurred step, so that a rule reads no long step from it."""
    due = stride.assessment.accept & ~stride.jumped & (search.count % _CYCLE == 0)
    due &= (search.count >= _CRAWL) & _is_blurred(search, stride.assessment)
    due &= _is_nearby(search, stride.assessment.length * (longest / stride.old.step))
    return search._replace(step=jnp.maximum(search.step, jnp.where(due, longest, 0)))


def _longest_step(longest: Array, search: StepperState, assessment: Assessment) -> Array:
    nearby = _is_nearby(search, assessment.length)
    # Where rounding blurs a step, s'y can be near zero by chance, so |s| / |y| stands in.
    blurred = _is_blurred(search, assessment)
    long, short = assessment.pair.long, assessment.pair.short
    measured = jnp.where(blurred, jnp.sqrt(long) * jnp.sqrt(short), long)
    return jnp.maximum(measured, jnp.where(nearby, longest, 0))


def _floors(stepper: Stepper, search: StepperState, x: Tree) -> Tree:
    return floors_of(x, search.size, metric_of(stepper.direction, search.memory))


def has_vanished(value: Array, peak: Array) -> Array:
    """Whether a value is on its way to underflow, as in an exponential tail."""
    return jnp.abs(value) <= float(jnp.finfo(peak.dtype).tiny) ** 0.5 * jnp.minimum(peak, 1)


def _reaches_zero_loss(stride: Stride, point: Point) -> Array:
    """Whether a step came down to a value and a gradient of exactly zero, other than by fading."""
    old = stride.old
    value = old.value.astype(old.peak.dtype)
    long = stride.assessment.length >= old.size / 100
    faint = long & (value <= 16 * tree.epsilon(old.x) * old.peak)
    faded = faint | has_vanished(value, old.peak)
    return (point.value == 0) & (point.optimality == 0) & ((old.count == 0) | ~faded)
