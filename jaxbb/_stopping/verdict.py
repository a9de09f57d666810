"""What an evaluation on a trip shows: a status, or where the next trip leads."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb._runtime.lazy import once
from jaxbb._solution import Status, first_status
from jaxbb._stopping.target import Target
from jaxbb._stopping.trips import (
    FARTHEST,
    STRICT,
    Place,
    Response,
    Search,
    Stage,
    Trips,
    next_trip,
    with_probe,
)

# A straight set rises alike on both sides, as an error in its direction makes it.
_LOPSIDED = 100.0
_ROUGH = 1e-2  # the share of the nudge that a slow search may leave, as each digit costs it dearly
# How often the trips may begin again without a gain, each time with one more pair learnt.
_STRIKES = 4


class Verdict(NamedTuple):
    trips: Trips
    status: Array
    yields: Array  # whether the search's point replaces the answer


class _Finding(NamedTuple):
    noise: Array  # of a value
    drowned: Array  # whether that is no mere rounding, and hides what a nudge should show
    tie: Array
    lower: Array
    near: Array  # whether the search is as close to the answer as round-off may leave it
    escaped: Array  # whether it is lower than any polishing of the answer could bring it
    ends: Array  # whether the trip does


class _Flatness(NamedTuple):
    """What the trips that did not come back have shown."""

    curved: Array  # whether the way that they take bends
    stayed: Array  # how many of the wide ones ended far off, at the answer's value
    rise: Array  # of the value at this trial
    lopsided: Array
    refuted: Array  # whether the answer is neither isolated nor one of a set
    settled: Array  # whether the values on both sides have been seen
    is_set: Array  # and are those of a set of solutions


def judge(
    trips: Trips, place: Place, at: Response, search: Search, target: Target, rounding: float
) -> Verdict:
    """A trip comes back, leaves for another point, or stays at the answer's value.

    ``rounding`` is the relative error of a value.
    """
    trips, blocked, nudged = _land(trips, place, at, search, target)
    found = _compare(trips, place, at, search, target, rounding)
    # A search that ends well up the nudge's rise is in another basin, and the nudge was too long.
    elsewhere = ~found.near & (at.change > trips.rise / 100)
    if at.answers_tie:  # so only distance shows another
        elsewhere |= (place.distance > trips.size / 10) & ~found.lower
    hopped = found.ends & trips.at(Stage.SCATTER) & elsewhere
    hopped &= ~found.tie & _has_room(trips, target)
    found, blocked = found._replace(ends=found.ends & ~hopped), blocked | hopped

    unbalanced, exact_start = nudged & ~at.balanced, nudged & at.responds & place.unsought
    back = _is_back(trips, place, found, search, target) & ~blocked & ~place.lost
    confirmed = once((back | exact_start) & ~unbalanced)

    leaves = once(found.ends & ~found.near & ~found.tie | unbalanced & (at.energy > 0))
    gains = leaves & found.lower & ~trips.jumps
    in_vain = leaves & (trips.strikes >= (_STRIKES if search.learns else 1))
    in_vain |= found.ends & found.drowned & ~found.near

    flat = _flatness(trips, place, at, found, search.finite, leaves, target)
    gives_up = in_vain & ~gains | flat.refuted
    status = first_status(
        (confirmed | flat.is_set | (flat.settled | gives_up) & search.exact, Status.CONVERGED),
        (flat.settled | gives_up & trips.suspect, Status.PLATEAU),
        (blocked & ~_has_room(trips, target), Status.NONFINITE),
        (gives_up, Status.PRECISION_LIMIT),
    )
    trips, proceeds = _remember(trips, at, found, flat, leaves, gains), found.ends | trips.is_far
    following = next_trip(trips, place, at, target, flat.curved, proceeds, blocked, leaves)
    return Verdict(with_probe(following, nudged & at.inert & ~leaves), status, trips.onward)


def _flatness(
    trips: Trips,
    place: Place,
    at: Response,
    found: _Finding,
    finite: Array,
    leaves: Array,
    target: Target,
) -> _Flatness:
    # Along a curved set the search slides. On a straight line it would move only for a slope.
    bend = jnp.maximum(trips.energy * (trips.size * target.nudge) ** 2 / 30, found.noise)
    curved = trips.rise > bend
    far_off = jnp.where(trips.walled | curved, target.blur, 0.7 * trips.size)
    stays = found.ends & found.tie & trips.is_wide & (place.distance > far_off)
    stayed = trips.stayed + stays.astype("int32")

    turned = found.ends & ~leaves & trips.at(Stage.BACK)
    refuted = turned & (stayed < 2) | trips.is_far & found.lower
    rise = jnp.maximum(jnp.where(finite, at.change, jnp.inf), found.noise)
    higher, lesser = jnp.maximum(rise, trips.rise), jnp.minimum(rise, trips.rise)
    settled = trips.at(Stage.FAR_ONWARD) & ((higher > found.noise) | (trips.size >= FARTHEST))
    even, flat = higher <= _LOPSIDED * lesser, lesser <= bend
    # A set that a bound ends may lie to one side of the answer, and far values say nothing of it.
    ended = (turned | trips.is_far & ~refuted) & trips.walled & (stayed > 0)
    # A straight line that was not flat at the start too is no symmetry, and may be one of saddles.
    # Only far out does a gentle curve part from its tangent, by more than the error of a direction.
    parts = lesser > jnp.maximum(trips.energy * (target.tight * trips.size**2) ** 2, found.noise)
    goes_on = settled & (even | ~flat) & ~refuted & (at.symmetric | parts)
    # What rises to one side alone is a tail, unless far values show an end on the other too.
    paired = trips.jumps & trips.at(Stage.BACK) & ~trips.walled
    lopsided = trips.lopsided | paired & flat & ~even & (higher > bend)
    tail = lopsided & (flat | trips.walled)
    is_set = (ended | goes_on) & ~trips.suspect & ~tail
    if at.on_ray is not None:
        is_set |= trips.at(Stage.RAY) & at.on_ray
    return _Flatness(curved, stayed, rise, lopsided, refuted, settled, is_set)


def _remember(
    trips: Trips, at: Response, found: _Finding, flat: _Flatness, leaves: Array, gains: Array
) -> Trips:
    polished = trips.polished | found.escaped | leaves & (at.change > found.noise) & ~trips.jumps
    doubtful = trips.at(Stage.SCATTER) & trips.suspect
    # A real gain starts afresh. One that is next to nothing, far off, is how a plateau looks.
    notable = at.change < -jnp.abs(at.value) / 1000
    return trips._replace(
        polished=polished,
        suspect=jnp.where(gains, ~notable & (trips.suspect | trips.is_wide), trips.suspect),
        lopsided=flat.lopsided,
        onward=gains & polished,
        returned=jnp.where(found.ends, found.near & ~doubtful, trips.returned),
        stayed=flat.stayed,
        rise=jnp.where(trips.jumps & ~trips.at(Stage.PROBE), flat.rise, trips.rise),
    )


def _share(trips: Trips, place: Place) -> Array:
    """The nudge, or up to thrice that among few unknowns, where each direction gets more of it."""
    return trips.size * min(max(10 / max(place.unknowns, 1) ** 0.5, 1), 3)


def _has_room(trips: Trips, target: Target) -> Array:
    return trips.size > 10 * target.tight


def _land(
    trips: Trips, place: Place, at: Response, search: Search, target: Target
) -> tuple[Trips, Array, Array]:
    """What a jump measured, whether it went too far, and whether it was a nudge that did not."""
    scatter, sets_out = trips.at(Stage.SCATTER), trips.jumps & trips.moves
    # Beyond the domain, or where the function levels off or is a cliff, nothing leads back.
    too_far = ~search.finite | scatter & at.nonlinear & _has_room(trips, target)
    blocked, lands = once(sets_out & too_far), sets_out & ~too_far & ~place.lost
    nudged = lands & scatter
    # Only a gap in the spectrum hides a flat direction, and then the rest converges fast.
    brief = jnp.maximum(trips.began // 6, min(10 + place.unknowns, 30))
    early = search.num_evals - trips.began < brief
    trips = trips._replace(
        energy=jnp.where(nudged, at.energy, trips.energy),
        suspect=trips.suspect | (nudged | trips.at(Stage.PROBE)) & at.suspect,
        walled=trips.walled | trips.is_wide & trips.jumps & at.walled,
        quick=trips.quick | early & (place.distance <= _ROUGH * _share(trips, place)),
        # A bound may have cut the displacement short.
        size=jnp.where(lands & ~scatter & (place.distance > 0), place.distance, trips.size),
    )
    return trips, blocked, nudged


def _compare(
    trips: Trips, place: Place, at: Response, search: Search, target: Target, rounding: float
) -> _Finding:
    # The rounding of a sum, of the residuals in it, and of x. Terms that cancel grow with the way.
    growth = jnp.maximum(jnp.maximum(trips.size, place.distance), 1)
    residual = target.noise * growth * jnp.sqrt(trips.energy)
    rounded = rounding * jnp.abs(at.value) + residual * (jnp.sqrt(jnp.abs(at.value)) + residual)
    noise = jnp.maximum(rounded, 2 * growth * search.noise)
    drowned = noise > jnp.maximum(rounded, trips.energy * target.nudge**2 / 10)
    tie = (jnp.abs(at.change) <= noise) & at.comparable
    reach = jnp.where(trips.at(Stage.SCATTER), target.blur, trips.size / 10)
    # A variable far below its floor can change everything, and seem not to have moved.
    near = place.distance <= jnp.minimum(target.blur, reach)
    near &= at.change >= -noise - target.blur**2 * trips.energy
    searching = ~trips.jumps
    escaped = searching & ~near & (at.change < -noise - (10 * target.tight) ** 2 * trips.energy)
    lower, level = at.change < -noise, at.change <= noise
    # On a trip the distance is known, which the search's own steps can only estimate.
    arrived = search.arrived | level & (place.distance <= 2 * target.tight)
    # A value means little until the search has stalled at the higher of the two points.
    ends = search.stalled | arrived & (tie | near | ~trips.polished & level)
    return _Finding(noise, drowned, tie, lower, near, escaped, once(searching & ends | escaped))


def _is_back(trips: Trips, place: Place, found: _Finding, search: Search, target: Target) -> Array:
    """Whether all of the nudge is undone, or two trips in a row have ended near the answer."""
    # A direction that misled the search once must come back too, unless it was learnt to no avail.
    settled = (trips.strikes > 1) & ~trips.suspect & search.learns
    share = _share(trips, place)
    rough, strict = _ROUGH * share, jnp.maximum(STRICT * share, target.allowed)
    # A dense search may only be passing the answer along a valley, unless no loss is left to gain.
    passing = search.superlinear & (jnp.abs(trips.value) > found.noise)
    hides = (trips.quick | trips.suspect | passing) & ~settled
    undone = place.distance <= jnp.where(hides, jnp.minimum(strict, rough), rough)
    # On a plateau the search wanders, and may pass the answer by chance.
    undone &= (settled | ~trips.doubted) & (search.arrived | ~trips.suspect)
    return jnp.where(trips.at(Stage.SCATTER), undone, found.ends & found.near & trips.returned)
