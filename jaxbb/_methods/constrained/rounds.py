"""A round of descent on one Lagrangian: what is kept of it, and when it ends."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._methods.constrained.lagrangian import Lagrangian, Rows
from jaxbb._methods.constrained.scaling import Scales, prox_steps
from jaxbb._solution import Point
from jaxbb._stored import stored
from jaxbb._tree import Tree
from jaxbb.prox._base import Prox

FIRST_STIFFNESS = 2.0  # soft, since a stiff penalty makes the descent ill-conditioned
# A round is solved once its slope is these fractions of its first, and of the shift.
_REDUCTION, _SIGMA = 0.1, 0.2
_ABSOLUTE = 1e-8  # the gap that even a constraint with large terms must reach, if rounding allows
_ASTRAY = 10  # how many times larger gaps show a penalty too weak to hold the descent
_PATIENCE = 50  # the fewest evaluations that make a round a long one
# The least violation is often the same along a line. This many units out on it, rounding begins to
# hide the contradiction.
_ADRIFT = 30.0


class Stage(enum.IntEnum):
    SLOPE = 0  # one evaluation, for the first scales
    CURVATURE = 1  # one step, for the objective's curvature
    OPTIMIZING = 2
    RESTORING = 3  # on the violation alone; each later value is one more round of that


@stored
class Round(NamedTuple):
    stage: Array
    stiffness: Array
    began: Array  # the count of evaluations before it
    target: Array  # the slope to get below
    first_gap: Array
    last_gaps: Rows  # at the last update of the multipliers
    stuck: Array  # how many updates in a row left the gaps as they were
    strayed: Array  # whether an earlier round went astray
    retries: Array  # how often the solve has recovered from a failure
    multipliers: Rows  # the last that closed a gap, to go on with after a restoration
    anchor: Tree  # the least violating point at which a round ended
    anchor_excess: Rows

    def at(self, stage: Stage) -> Array:
        return self.stage == stage.value

    @property
    def optimizing(self) -> Array:
        return self.stage < Stage.RESTORING.value


class Progress(NamedTuple):
    """The norms at a point, in units of the `Scales`."""

    slope: Array  # of the Lagrangian's projected gradient
    shift: Array  # of the change that an update of the multipliers would make to that
    gap: Array
    settled: Array  # whether the gaps are as small as they need be
    adrift: Array  # whether a contradiction is confirmed, and x has since gone far from it


def first_round(x: Tree, rows: Rows) -> Round:
    zero, none = jnp.zeros((), tree.scalar_dtype(x)), jnp.int32(0)
    unknown = jax.tree.map(lambda v: jnp.full_like(v, jnp.inf), rows)
    marks = (none, zero, zero, unknown, none, jnp.array(False), none)
    return Round(none, zero + FIRST_STIFFNESS, *marks, tree.zeros_like(rows), x, unknown)


def tolerances(x: Tree, scales: Scales) -> tuple[Rows, Rows]:
    """The gaps to aim for, and those that will do once round-off holds the solve up."""
    eps = tree.epsilon(x)

    def tight(terms: Array) -> Array:
        return jnp.clip(_ABSOLUTE, 8 * eps * terms, max(1e-10, 8 * eps) * terms)

    loose = min(max(1e-9, 128 * eps), 1e-5 + 8 * eps)
    return jax.tree.map(tight, scales.terms), tree.scale(loose, scales.terms)


def within(allowed: Rows, gaps: Rows) -> Array:
    return ~tree.any_true(jax.tree.map(lambda gap, most: ~(abs(gap) <= most), gaps, allowed))


def measure_progress(
    round: Round,
    lagrangian: Lagrangian,
    scales: Scales,
    point: Point,
    prox: Prox | None,
    tol: Array | None,
) -> Progress:
    grad, gaps = point.grad, lagrangian.gaps(point.aux.rows)
    if prox is not None:
        grad = prox._residual(point.x, grad, prox_steps(prox, scales.units, scales.objective))
    tight, loose = tolerances(point.x, scales)
    tight = tight if tol is None else jax.tree.map(lambda _: tol, tight)
    settled = within(tree.where(round.optimizing, tight, loose), gaps)
    slopes = tree.scale(1 / scales.objective, tree.multiply(scales.units, grad))
    slope, gap = tree.length(slopes), tree.length(tree.divide(gaps, scales.sizes))
    adrift = (round.stage > Stage.RESTORING.value) & (scales.distance(point.x) > _ADRIFT)
    return Progress(slope, round.stiffness * gap, gap, settled, adrift)


def begin(round: Round, progress: Progress) -> Round:
    """At its first evaluation. Gaps that seem stuck may be the error of a rough descent."""
    target = _REDUCTION * jnp.where(round.stuck > 0, progress.slope / 4, progress.slope)
    return round._replace(target=target, first_gap=progress.gap)


def is_solved(round: Round, progress: Progress) -> Array:
    """Whether more descent would be wasted on multipliers that are about to change."""
    enough = jnp.minimum(round.target, _SIGMA * progress.shift)
    return (progress.slope <= enough) & ~progress.settled


def is_astray(round: Round, progress: Progress) -> Array:
    return progress.gap > _ASTRAY * jnp.maximum(round.first_gap, 1)


def ends_at_step(round: Round, progress: Progress, num_evals: Array) -> Array:
    """Whether to end the round at an accepted step. A long one may have outrun its scales."""
    long = num_evals - round.began > jnp.maximum(round.began, _PATIENCE)
    overdue = round.at(Stage.CURVATURE) | long & ~progress.settled
    ends = is_solved(round, progress) | is_astray(round, progress) | overdue
    # Once a contradiction is confirmed, a long descent would only set x adrift along it.
    reweighted = (round.stage > Stage.RESTORING.value) & (progress.slope <= round.target / 1000)
    return jnp.where(round.optimizing, ends, progress.settled | progress.adrift | reweighted)
