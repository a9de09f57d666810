"""Earning success: displace the answer, and see whether the search comes back to it.

A minimum attracts the search from every side. A point on the floor of a valley does not, however
well it passes for one. What fails to come back is the flattest direction, so later rounds displace
the answer along that, ever further. They end in a lower point, in a return, or in values that tie.
Ties on both sides are a set of minimizers, and ties on one side are a plateau.

The search must learn nothing from a displacement: the secant equation would lead it straight back.
"""

import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._methods.descent.evidence import Situation, is_blurred, take_in
from jaxbb._methods.descent.rounds import (
    Confirmation,
    Outcome,
    Reading,
    Round,
    first_size,
    next_round,
)
from jaxbb._runtime.lazy import once
from jaxbb._solution import Status, first_status
from jaxbb._tolerances import FEW, tight_tolerance
from jaxbb._tree import Tree

_RETRIES = 6
# How many times the answer's own energy the floors of its scales may account for.
_INFLATED = 1e3
# The least relative distance over which a valley's floor must be level.
_WELL_AWAY = 0.3


def conclude(state: Confirmation, at: Reading, now: Situation, x: Tree) -> Outcome:
    """What an evaluation within a round shows."""
    state, at, noise, tie = take_in(state, at, now, x)
    delta, round, size, distance = first_size(x), state.round, state.size, at.distance
    scattered, far = round == Round.SCATTERED.value, round >= Round.BEYOND.value
    # Short steps above the answer's value show only that the direction has more to learn. And a
    # search that creeps down a valley takes short steps as it passes a wrong answer, too.
    passing = ~scattered & (distance > 4 * tight_tolerance(x)) & (distance <= size / 10)
    settled = now.stalled | (tie | (at.change < 0)) & ~passing
    now = now._replace(arrived=once(now.arrived & settled))

    # Beyond the domain, or so far up that the objective levels off, nothing leads back.
    levels_off = (at.change > noise) & (at.slope + at.end_slope < at.change)
    levels_off &= (round <= Round.ALONG.value) & (not now.geometry.has_term)
    too_far = once(now.displaced & (~now.finite | levels_off) & ~far)
    shrink = too_far & (size > 10 * tight_tolerance(x))
    floor_factor = _floor_factor(state, at, now, too_far, shrink)
    rescales = once(floor_factor < 1)
    walled = too_far & ~shrink & ~rescales
    readable = ~too_far & ~rescales & (now.finite | ~now.displaced)

    lower, gains = _is_lower(state, at, noise), at.change < -noise - jnp.abs(at.value) / 1000
    may_retry = state.retries < _RETRIES
    escaped = readable & lower & (gains | may_retry)
    escaped = once(escaped & (distance > jnp.where(scattered, 3 * size, delta / 2)))
    # In an exponential tail there is always a lower point.
    endless = escaped & now.approach.vanished & now.approach.grown & at.outward
    returned = now.arrived & ~scattered & (distance <= size / 10)
    stayed, flat = _flatness(state, at, now, tie, x)
    ends = once(readable & (now.arrived | stayed) & ~escaped)
    flat = once(ends & flat | now.displaced & ~now.finite & far)
    # An exact return that was not confirmed, as to a kink, leaves no direction to follow.
    fails = once(ends & (~scattered | (distance == 0)) & ~stayed & ~flat)

    resolved = fails & returned & _is_back(state, at, now, tie, gains, x)
    # Both sides were level before the far rounds, so a rise in those is where the set bends.
    one_sided = fails & (round >= Round.INWARD.value) & ~far & ~resolved
    flat |= fails & far & ~resolved
    gained = at.change < -now.rounding * jnp.abs(at.value)
    gained &= fails | ends & scattered & (distance > jnp.where(lower, delta / 10, 3 * size))
    missed = fails & ~returned & (at.change <= state.energy * delta**2) & now.dense
    retry = once((gained | missed) & ~resolved & ~one_sided & ~flat & (may_retry | gains))

    underflowed = now.displaced & readable & scattered & at.exact & at.underflows & ~at.pressed
    flat |= underflowed & ~state.zero_loss
    minimizers = _are_minimizers(state, at, now, x) & ~underflowed
    zero_loss = state.zero_loss & ~now.approach.ran_off
    # A wall that the gradient points into shows a wrong gradient, and no plateau.
    level = walled & ~(jnp.abs(at.slope) > jnp.abs(at.change) / 10 + noise)
    passed = once(readable & _is_minimum(state, at, now, noise, tie, x))
    # By chance, one pattern may have next to no share in the flat direction that holds the rest.
    in_doubt = (state.unexplained | state.misled) & ~state.repeated & (not now.dense)
    repeats = passed & scattered & ~now.displaced & in_doubt
    confirmed = once(passed & ~repeats | resolved)
    ends, fails, retry = ends & ~repeats, fails & ~repeats, retry & ~repeats
    status = first_status(
        (
            confirmed | flat & minimizers | (flat | fails | walled) & zero_loss,
            Status.CONVERGED,
        ),
        (
            one_sided | endless | flat | (level | fails & ~retry) & state.faded,
            Status.PLATEAU,
        ),
        (walled & ~now.finite, Status.NONFINITE),
        (walled | fails & ~retry, Status.PRECISION_LIMIT),
    )

    running = once(status == Status.RUNNING.value)
    leave, proceeds = running & (escaped | retry), running & ends & ~retry
    following, keeps = next_round(state, at, noise, now.tiny, x)
    stretch = jnp.where(keeps, following.size, -following.size) / jnp.where(
        distance > 0, distance, 1
    )
    size = jnp.where(rescales, delta, jnp.where(shrink, size / 10, size))
    state = tree.where(proceeds, following, state._replace(size=size))
    state = state._replace(
        round=jnp.where(leave, Round.NONE.value, state.round),
        retries=state.retries + (leave & ~gains | rescales & too_far).astype("int32"),
        repeated=state.repeated | repeats,
        misled=state.misled | leave,
        drifted=state.drifted | leave & ~gains & (round >= Round.OUTWARD.value),
    )
    factor, lower = jnp.where(shrink, 0.1, stretch), lower | leave & gained
    displace = shrink | proceeds | rescales | repeats
    return Outcome(state, status, displace, factor, floor_factor, distance, leave, lower)


def _is_lower(state: Confirmation, at: Reading, noise: Array) -> Array:
    """Whether the value fell: by more than noise, or by less if both gradients show that slope."""
    misfit = jnp.maximum(jnp.abs(at.slope - at.change), jnp.abs(at.end_slope - at.change))
    sloped = (at.change < -noise / 30) & (2 * misfit < -at.change)
    return (at.change < -noise) | sloped & (state.round >= Round.OUTWARD.value)


def _floor_factor(
    state: Confirmation, at: Reading, now: Situation, too_far: Array, shrinks: Array
) -> Array:
    """Below 1 if the floors took a variable in a small unit for one that is nearly zero.

    Its displacement would then swamp all the others, whose values would seem to tie.
    """
    own = at.own_energy + state.size**2 * (jnp.abs(at.value) + now.approach.fall)
    inflated = now.finite & ~shrinks & (at.own_energy > 0) & (at.energy > _INFLATED * own)
    walled = too_far & ~shrinks & (state.retries < _RETRIES)
    factor = jnp.where(inflated, jnp.sqrt(own) / jnp.sqrt(at.energy), jnp.where(walled, 1e-3, 1))
    applies = now.displaced & now.floored & (state.round == Round.SCATTERED.value)
    return jnp.where(applies, jnp.maximum(factor, 1e-6), 1)


def _is_minimum(
    state: Confirmation, at: Reading, now: Situation, noise: Array, tie: Array, x: Tree
) -> Array:
    """Whether the answer is confirmed without waiting for the search to converge again."""
    few, round, size = tree.count(x) <= FEW, state.round, state.size
    scattered = round == Round.SCATTERED.value
    # A flat direction among many gets a small share of the displacement, and by chance far less.
    # But a search that converges linearly has less to prove, once it has used its evaluations.
    spent = now.num_evals - state.began >= jnp.maximum(state.began // 6, 14 if few else 0)
    roughly = size / (30 if few else 100 if tree.epsilon(x) > 1e-10 else 300)
    roughly = jnp.where(now.approach.coasted | state.misled, roughly / 3, roughly)
    radius = jnp.where(spent & (not now.dense), roughly, size / 1000)
    # A search that wanders for long, or in a tail, may pass the answer by chance.
    prompt = now.num_evals - state.began <= 60 + 10 * tree.count(x)
    # So may one that rounding blurs, unless all of the value is far below the accuracy asked for.
    negligible = jnp.abs(at.value) < (tight_tolerance(x) / 100) ** 2 * state.energy
    prompt &= ~is_blurred(state, at, x) | negligible
    back = scattered & (at.distance <= radius) & (prompt if now.dense else ~now.approach.ran_off)
    # One that takes long may be creeping past it, down a flat direction that it has only now found.
    allowance = (state.began // 2 + 10) * jnp.where(state.repeated, 2, 1)
    in_time = (now.num_evals - state.began <= allowance) | now.arrived | now.dense
    # Unless the answer has no gradient; or the search slows down as it nears it, as in a bowl.
    slows = (at.change > noise) & (10 * jnp.abs(at.slope) < at.change) & few
    back &= in_time | at.exact | slows
    back |= now.tiny & (round > Round.ALONG.value) & tie & (at.distance <= size / 20)

    # A start with no gradient is believed if every variable responds, or if a term holds it.
    rises = at.end_slope > float(jnp.finfo(size.dtype).tiny) ** 0.75
    convex = at.responds & rises | at.pressed & tie
    at_once = scattered & ((at.distance == 0) | at.exact & (state.began == 1) & convex)
    # A variable that seemed to have no effect may be zero, and have had too small a scale.
    parabola = jnp.abs(at.end_slope - 2 * at.change) <= at.change / 5 + 2 * noise
    bowl = parabola & (100 * jnp.abs(at.slope) < at.end_slope) & ~tie
    bowl &= ~state.curved & ~state.misled
    at_once |= state.faded & bowl & (round >= Round.FAR_INWARD.value) & ~now.approach.coasted
    return jnp.where(now.displaced, at_once, back & state.smooth)


def _is_back(
    state: Confirmation, at: Reading, now: Situation, tie: Array, gains: Array, x: Tree
) -> Array:
    """Whether a later round has ended as close to the answer as round-off allows."""
    delta, round, distance = first_size(x), state.round, at.distance
    curved = state.curved & ~_is_doubtful(state, at, now, x)
    # A constant in the objective makes values tie that the search can still tell apart.
    closely = jnp.where(round > Round.INWARD.value, delta / 2, 4 * tight_tolerance(x))
    near = curved & (distance <= 3 * delta) | (distance <= closely)
    by_value = tie & (now.tiny | near & ~state.faded)
    creeps = state.faded & ((2 * state.retries >= _RETRIES) | now.approach.ran_off)
    by_distance = (round < Round.INWARD.value) & ~gains & ~creeps & (distance <= delta / 2)
    # Where rounding has left the search far off once, it may as well land it close by.
    by_chance = state.strayed & is_blurred(state, at, x) & ~now.tiny
    return state.smooth & (by_value | by_distance) & ~by_chance


def _are_minimizers(state: Confirmation, at: Reading, now: Situation, x: Tree) -> Array:
    """Whether values that tie are a set of minimizers: by a symmetry, or on a curved valley floor.

    Flatness that only this place has is a plateau, or a degenerate point that may be a saddle.
    """
    constant = (state.energy == 0) & (now.geometry.prox is None)
    steep = state.energy >= jnp.minimum(jnp.abs(at.value) / 100, now.approach.fall)
    valley = (state.curved | ~state.straight) & steep & (state.size > _WELL_AWAY)
    suspect = state.faded | constant | now.approach.ran_off | _is_doubtful(state, at, now, x)
    return (at.symmetric | valley) & ~suspect & ~state.drifted


def _is_doubtful(state: Confirmation, at: Reading, now: Situation, x: Tree) -> Array:
    """Whether ties have misled the search before, where they are likely to do so again."""
    return state.misled & (is_blurred(state, at, x) | now.approach.ran_off)


def _flatness(
    state: Confirmation, at: Reading, now: Situation, tie: Array, x: Tree
) -> tuple[Array, Array]:
    """Whether the search stays away at the answer's value, and whether that ends the rounds."""
    few, round = tree.count(x) <= FEW, state.round
    # Around a tiny answer all values tie, and only the search can tell whether it stays.
    stayed = (at.distance >= state.size / 2) & (now.arrived | ~now.tiny)
    # Along a curved set of minimizers it may slide a long way.
    stayed |= now.arrived & state.curved & ~now.tiny & (at.distance > 3 * first_size(x))
    stayed = stayed & tie & (round != Round.SCATTERED.value) | now.displaced & (at.distance == 0)

    # To follow a flat set that bends would take a solve each time, and a term may end one.
    bends = _is_off_line(at, state.size) & (round >= (Round.INWARD if few else Round.ALONG).value)
    last = jnp.where(state.straight, round >= Round.LAST.value, round >= Round.FAR_OUTWARD.value)
    cut_short = tie & at.symmetric & (at.distance > 3 * first_size(x)) & (round > Round.ALONG.value)
    return stayed, jnp.where(stayed, bends | last, cut_short & (now.geometry.prox is not None))


def _is_off_line(at: Reading, size: Array) -> Array:
    assert at.from_target is not None
    return at.from_target > size / 40
