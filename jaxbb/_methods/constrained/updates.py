"""From the end of one round to the Lagrangian of the next, or to a status.

The multipliers move to their estimates, and the penalty grows while the gaps shrink too slowly. If
they stop shrinking, the violation alone is minimized, which either restores feasibility or shows
that there is none nearby.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._methods.constrained import rounds
from jaxbb._methods.constrained.lagrangian import Lagrangian, Rows
from jaxbb._methods.constrained.rounds import Progress, Round, Stage, within
from jaxbb._methods.constrained.scaling import Scales
from jaxbb._solution import Point, Status, first_status, has_status
from jaxbb._tolerances import loose_for, tight_for
from jaxbb._tree import Tree

# Gaps that keep more than this fraction of their size in a round multiply the stiffness by this.
_SLOW, _GROWTH = 0.3, 4.0
_STUCK, _FAST_GROWTH = 0.9, 10.0  # the same, for gaps that hardly shrink
# Where a constraint has gone flat its size is just its violation, and so corrects no scale. Below
# this share of the size, a violation is within reach of the slope.
_REACH = 0.9
_MOST_STIFFNESS = 1e14  # beyond which the objective is lost in the penalty's rounding
_OUTDATED = 100.0  # a factor on the penalty, which costs the multiplier as much of its accuracy
# One stuck round may be chance. Softer penalties and reweighted violations need not converge, and
# so are tried only this often.
_STUCK_ROUNDS, _RETRIES, _MINIMAX_ROUNDS = 3, 3, 12


class Ending(NamedTuple):
    """A round that has just ended."""

    round: Round
    lagrangian: Lagrangian
    scales: Scales  # measured anew, if the round has moved far
    point: Point
    progress: Progress
    status: Array  # of the descent

    def ended(self, *statuses: Status) -> Array:
        return tree.any_true([has_status(self.status, status) for status in statuses])

    def size(self, rows: Rows) -> Array:
        relative = tree.divide(rows, self.scales.sizes)
        return tree.norm(jax.tree.map(lambda v: jnp.minimum(abs(v), 1e15), relative))


class Outcome(NamedTuple):
    round: Round
    lagrangian: Lagrangian
    x: Tree  # where the next round starts
    afresh: Array  # whether the curvature learnt so far is of no use there
    status: Array


def conclude(end: Ending, tol: Array | None, has_term: bool) -> Outcome:
    return tree.where(end.round.optimizing, _update(end, tol, has_term), _restore(end))


def _update(end: Ending, tol: Array | None, has_term: bool) -> Outcome:
    round, old, scales, point, progress, _ = end
    rows, eps = point.aux.rows, tree.epsilon(point.x)
    tight, loose = rounds.tolerances(point.x, scales)
    gaps, excess = old.gaps(rows), old.excess(rows)
    first, finished = round.at(Stage.SLOPE), ~end.ended(Status.RUNNING)
    feasible = within(loose, excess)
    astray = rounds.is_astray(round, progress) & round.at(Stage.OPTIMIZING)
    # To stray once may be the fault of the first scales, which have now been measured again.
    lost = (astray & round.strayed | end.ended(Status.UNBOUNDED, Status.NONFINITE)) & ~feasible
    updates = (finished | rounds.is_solved(round, progress)) & ~(first | astray | lost)
    kept = jnp.where(end.size(gaps) > 0, end.size(gaps) / end.size(round.last_gaps), 0)
    stuck = jnp.where(updates, jnp.where(kept > _STUCK, round.stuck + 1, 0), round.stuck)

    def unless_hidden(gap: Array, terms: Array, penalty: Array, multiplier: Array) -> Array:
        """No update closes what the multiplier's rounding hides. That excuses only a small gap."""
        hidden = jnp.minimum(8 * eps * abs(multiplier) / penalty, loose_for(eps) * terms)
        return jnp.where(abs(gap) <= hidden, 0, gap)

    felt = jax.tree.map(unless_hidden, gaps, scales.terms, old.penalties, old.multipliers)
    close = within(loose, felt)
    settled = within(tight, felt) if tol is None else progress.settled
    settled = updates & finished & (settled | close & (stuck > 0)) & ~_is_outdated(end, loose)
    # A needlessly stiff penalty can be what held the descent up.
    relaxes = settled & end.ended(Status.PRECISION_LIMIT) & (round.retries < _RETRIES)
    relaxes &= round.stiffness > 10 * rounds.FIRST_STIFFNESS
    restores = (stuck >= _STUCK_ROUNDS) & ~close & ~feasible
    hopeless = round.stiffness > _MOST_STIFFNESS
    # A descent cannot confirm an answer at zero, which the multipliers' rounding makes inexact.
    at_zero = within(tree.scale(tight_for(eps), scales.x_peaks), point.x)
    at_zero &= progress.slope <= 8 * eps
    unconfirmed = end.ended(Status.PRECISION_LIMIT, Status.PLATEAU)
    # Nor need it where the objective is zero and has never had a slope: any feasible point will do.
    absent = (point.aux.value == 0) & (tree.max_abs(point.aux.grad) == 0) & (scales.objective == 1)
    confirmed = end.ended(Status.CONVERGED) | unconfirmed & (at_zero | absent)
    status = first_status(
        (settled & confirmed & (tol is None), Status.CONVERGED),
        (feasible & end.ended(Status.UNBOUNDED), Status.UNBOUNDED),
        (settled & end.ended(Status.PLATEAU), Status.PLATEAU),
        ((first | settled | hopeless) & end.ended(Status.NONFINITE), Status.NONFINITE),
        (settled & ~relaxes | hopeless, Status.PRECISION_LIMIT),
    )

    # Stiffness that only made up for a wrong scale is given back when the scale is corrected.
    before, after = (
        tree.dot(tree.multiply(penalties, gaps), gaps)
        for penalties in (old.penalties, scales.penalties(round.stiffness))
    )
    corrected = (after > before) & ~first & ~lost & within(tree.scale(_REACH, scales.sizes), excess)
    stiffness = round.stiffness * jnp.where(corrected, before / after, 1)
    stiffness = jnp.maximum(jnp.where(relaxes, stiffness / 100, stiffness), rounds.FIRST_STIFFNESS)
    slow, urgent = updates & (kept > _SLOW), updates & (stuck > 0) | lost | astray
    grown = jnp.where(urgent, _FAST_GROWTH * stiffness, _GROWTH * stiffness)
    stiffness = jnp.where((slow | urgent) & ~relaxes & ~(close & urgent), grown, stiffness)

    multipliers = tree.where(updates, old.estimate(rows), old.multipliers)
    closer = ~lost & ~astray & (end.size(excess) <= end.size(round.anchor_excess))
    anchor = tree.where(closer, (point.x, excess), (round.anchor, round.anchor_excess))
    stage = jnp.minimum(round.stage + 1, Stage.OPTIMIZING.value)
    stage = jnp.where(restores, Stage.RESTORING.value, stage)
    following = round._replace(
        stage=jnp.where(lost, Stage.SLOPE.value, stage),
        stiffness=stiffness,
        last_gaps=tree.where(updates, gaps, round.last_gaps),
        stuck=jnp.where(restores | lost, 0, stuck),
        strayed=round.strayed | astray,
        retries=round.retries + relaxes.astype("int32"),
        multipliers=tree.where(stuck == 0, multipliers, round.multipliers),
        anchor=anchor[0],
        anchor_excess=anchor[1],
    )
    # Restoration cannot leave out the term of a prox, so it outweighs it.
    stiffness = jnp.where(restores & has_term, jnp.maximum(stiffness, 1 / eps), stiffness)
    multipliers = tree.where(restores, tree.zeros_like(rows), multipliers)
    lagrangian = old._replace(multipliers=multipliers, penalties=scales.penalties(stiffness))
    x = tree.where(lost | restores, anchor[0], point.x)
    return Outcome(following, lagrangian, x, first | lost | restores, status)


def _is_outdated(end: Ending, near: Rows) -> Array:
    """Whether a constraint at its limit had a penalty made for far larger scales than those here.

    The rounding of its value, times that penalty, would swamp its multiplier.
    """

    def of_rows(c: Array, near: Array, due: Array, low: Array, high: Array, used: Array) -> Array:
        return (jnp.minimum(c - low, high - c) <= near) & (used > _OUTDATED * due)

    old, due = end.lagrangian, end.scales.penalties(end.round.stiffness)
    parts = end.point.aux.rows, near, due, old.lower, old.upper, old.penalties
    return tree.any_true(jax.tree.map(of_rows, *parts))


def _restore(end: Ending) -> Outcome:
    """After a round on the violation alone.

    The first minimizes its squares in the problem's scales. If that leaves any, Lawson's
    reweighting leads on to the least maximum in the user's units, which is what is reported.
    """
    round, old, scales, point, _, _ = end
    excess, (_, loose) = old.excess(point.aux.rows), rounds.tolerances(point.x, scales)
    feasible, first = within(loose, excess), round.at(Stage.RESTORING)
    forces = tree.multiply(old.penalties, jax.tree.map(jnp.abs, excess))
    worst, total = tree.max_abs(excess), tree.total(forces)
    mean = tree.dot(forces, jax.tree.map(jnp.abs, excess)) / total
    balanced = ~first & (worst <= 1.01 * mean)
    balanced |= round.stage >= Stage.RESTORING.value + _MINIMAX_ROUNDS

    # The forces of constraints that contradict each other cancel.
    pulls = tree.norm(tree.multiply(scales.sizes, forces)) / scales.objective
    cancel = end.progress.slope <= tree.epsilon(point.x) ** 0.4 * pulls
    solved = ~end.ended(Status.RUNNING) | cancel & ~first
    cancel |= end.ended(Status.CONVERGED, Status.PLATEAU) | ~first
    contradictory = cancel & ~within(tree.scale(30, loose), excess)
    least = contradictory & solved
    resumes = feasible | ~contradictory & ~end.ended(Status.RUNNING)
    status = first_status(
        (first & end.ended(Status.NONFINITE) & ~feasible, Status.NONFINITE),
        (least & balanced | end.progress.adrift, Status.INFEASIBLE),
        (resumes & (round.retries >= 2 * _RETRIES), Status.PRECISION_LIMIT),
    )

    def reweighted(penalty: Array, excess: Array) -> Array:
        return jnp.where(first, total / worst, penalty * jnp.clip(abs(excess) / mean, 0.25, 4))

    onward = old._replace(penalties=jax.tree.map(reweighted, old.penalties, excess))
    back = old._replace(multipliers=round.multipliers, penalties=scales.penalties(round.stiffness))
    following = round._replace(
        # The scales are those of the place where it was stuck, so they are measured again.
        stage=jnp.where(resumes, Stage.SLOPE.value, round.stage + least.astype("int32")),
        retries=round.retries + resumes.astype("int32"),
        last_gaps=jax.tree.map(lambda v: jnp.full_like(v, jnp.inf), excess),
        anchor=point.x,
        anchor_excess=excess,
    )
    lagrangian = tree.where(resumes, back, tree.where(least, onward, old))
    return Outcome(
        following, lagrangian, point.x, resumes | least & first | ~first & ~solved, status
    )
