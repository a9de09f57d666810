"""The stop test: displace the answer, and see whether the method's own search comes back.

To solve again from ``x + d`` is to solve ``K e = -F(x) - K d``. What is left of ``d`` is the Newton
correction at ``x``, plus the share of ``d`` in directions that the search cannot resolve, however
flat they are. A residual would hide those, so the test reads the distance.

What does not come back is displaced further, as in a power iteration. That ends in a return, in a
lower point, or in equal values on both sides: a set of solutions, or a plateau.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbb._stopping.target import Target

# The share of the nudge that may be left. One flat direction among a hundred gets less in one case
# of a thousand.
STRICT = 2e-4
# The widest relative displacement from which a search goes on. It takes no variable across zero.
WIDE = 0.6
# Back along a straight line it goes most of the way to zero, where a plateau ends if there is one.
_INWARD = 0.95
# Single values further out tell a set from a plateau. While both tie, they go this much further.
_FAR, FARTHEST = 20.0, 1e3


class Stage(enum.IntEnum):
    SEARCH = 0
    ZERO = 1  # one trial of zero itself, which no relative error ever reaches
    RETRACE = 2  # one step back to an answer that was given up, from which the method learns
    PROBE = 3  # one trial after the nudge, which the method names, of the variables it left inert
    SCATTER = 4  # a trip with every variable nudged
    ALONG = 5  # trips along what did not come back
    ONWARD = 6
    BACK = 7
    RAY = 8  # these three are single evaluations; the method names the first, which is near zero
    FAR_BACK = 9
    FAR_ONWARD = 10


class Trips(NamedTuple):
    stage: Array
    jumps: Array  # whether the test names the next trial
    size: Array  # of the displacement
    factor: Array  # by which the search's distance from the answer is stretched to give it
    began: Array  # the count of evaluations before the first trip
    energy: Array  # the rise of the value if every variable changed by its own size
    polished: Array  # whether the search had stalled at the answer
    doubted: Array  # whether it must, from now on, before the trips begin
    suspect: Array  # whether flatness here would be a plateau
    onward: Array  # whether a second jump leads from an answer that was beaten to the new one
    quick: Array  # whether most of the nudge was soon undone
    returned: Array  # whether the last trip ended within the blur
    walled: Array  # whether a wide one has met other walls than those at the answer
    lopsided: Array  # whether the two wide jumps were flat to one side alone
    stayed: Array  # how many of the wide ones ended far off, at the answer's value
    rise: Array  # of the value at the last jump
    value: Array  # of the answer
    strikes: Array  # how many answers in a row were no lower than the one before

    def at(self, stage: Stage) -> Array:
        return self.stage == stage.value

    @property
    def moves(self) -> Array:
        """Whether the search goes on from a jump."""
        return ~self.at(Stage.ZERO) & ~self.at(Stage.PROBE) & ~self.is_far

    @property
    def nudges(self) -> Array:
        return self.jumps & self.at(Stage.SCATTER)

    @property
    def teaches(self) -> Array:
        """Whether a jump is between two ends of a search, and so shows what it had not resolved."""
        return self.at(Stage.RETRACE) & self.polished

    @property
    def is_away(self) -> Array:
        """Whether an answer is being tested."""
        return self.stage >= Stage.PROBE.value

    @property
    def is_wide(self) -> Array:
        return self.stage >= Stage.ONWARD.value

    @property
    def is_far(self) -> Array:
        return self.stage >= Stage.RAY.value


class Place(NamedTuple):
    """Where the search is, seen from the answer."""

    distance: Array  # relative
    unknowns: int
    unsought: Array  # whether the answer is the start, or the zero that it all but was
    lost: Array  # whether this was a nudge too faint to read, which is made again on larger scales


class Response(NamedTuple):
    """How the function differs there, or at the trial if that was a jump."""

    value: Array  # of the answer
    change: Array  # of the value
    comparable: Array  # whether equal values would show a set of solutions
    symmetric: Array  # whether the function is flat that way at the start too, as far as is known
    # The rest is read after the nudge, and `suspect` after the probe too.
    energy: Array  # twice the rise, had each variable moved by all of its own size
    nonlinear: Array  # whether the value rose by far more or less than its slopes account for
    balanced: Array  # whether F at the answer is small beside its change
    responds: Array  # whether it is exactly zero, and changes with every variable
    suspect: Array  # whether flatness here would be a plateau
    answers_tie: bool = False  # whether all have the same value, as roots do
    walled: Array | bool = False  # whether a bound or a term may have put an end to a set here
    inert: Array | bool = False  # whether some variables want a probe
    on_ray: Array | None = None  # what the trial near zero shows, if the method makes one


class Search(NamedTuple):
    """What the method says of its own search."""

    finite: Array
    arrived: Array  # whether it estimates its error to be within the target, or has stalled
    stalled: Array
    num_evals: Array
    exact: Array  # whether the answer is a solution however flat it is there
    learns: bool = True  # whether it does better once it is taught what it missed
    noise: Array | float = 0.0  # of the values, as far as it has measured that
    superlinear: bool = False  # whether its last digits cost it next to nothing


def init_trips(like: Array) -> Trips:
    zero, none, no = jnp.zeros_like(like), jnp.int32(0), jnp.array(False)
    flags = (no,) * 8
    return Trips._make((none, no, zero, zero, none, zero, *flags, none, zero, zero + jnp.inf, none))


def begin(trips: Trips, target: Target, search: Search, value: Array, rounding: float) -> Trips:
    value = value.astype(trips.value.dtype)
    noise = rounding * jnp.abs(value) + search.noise + jnp.finfo(value.dtype).tiny ** 0.5
    return trips._replace(
        stage=jnp.int32(Stage.SCATTER.value),
        jumps=jnp.array(True),
        size=jnp.zeros_like(trips.size) + target.nudge,
        began=search.num_evals,
        polished=search.stalled,
        quick=jnp.array(False),
        returned=jnp.array(True),
        walled=jnp.array(False),
        lopsided=jnp.array(False),
        stayed=jnp.int32(0),
        value=value,
        strikes=jnp.where(value < trips.value - noise, 0, trips.strikes + 1),
    )


def next_trip(
    trips: Trips,
    place: Place,
    at: Response,
    target: Target,
    curved: Array,
    proceeds: Array,
    blocked: Array,
    leaves: Array,
) -> Trips:
    """The next stage, a shorter jump, or the step back to an answer that the search ``leaves``."""
    # What is left may be round-off, so the second trip goes well beyond it.
    clear = jnp.clip(place.distance / target.nudge, trips.size, WIDE)
    stage = trips.stage + 1 + (trips.at(Stage.SCATTER) & (clear >= WIDE)).astype("int32")
    goes_far = trips.at(Stage.FAR_ONWARD)
    if at.on_ray is None:
        goes_far |= trips.at(Stage.BACK)
    stage = jnp.where(goes_far, Stage.FAR_BACK.value, stage)
    size = jnp.where(stage == Stage.FAR_BACK.value, _FAR * trips.size, trips.size)
    size = jnp.where(trips.at(Stage.SCATTER), clear, jnp.maximum(size, WIDE))
    size = jnp.where((stage == Stage.BACK.value) & ~curved, _INWARD, size)
    keeps = (stage <= Stage.ONWARD.value) | (stage == Stage.FAR_BACK.value)
    factor = jnp.where(keeps, size, -size) / jnp.where(place.distance > 0, place.distance, 1)
    shrink = jnp.where(blocked, 0.1, 1).astype(size.dtype)
    return trips._replace(
        stage=jnp.where(leaves, Stage.RETRACE.value, jnp.where(proceeds, stage, trips.stage)),
        jumps=proceeds | blocked | leaves | place.lost,
        size=jnp.where(proceeds, size, shrink * trips.size),
        factor=jnp.where(leaves, 0, jnp.where(proceeds, factor, shrink * trips.factor)),
        doubted=trips.doubted | leaves,
    )


def with_probe(trips: Trips, due: Array) -> Trips:
    """The first trip waits for the probe if that is ``due``, and goes on after it."""
    stage = jnp.where(trips.at(Stage.PROBE), Stage.SCATTER.value, trips.stage)
    return trips._replace(stage=jnp.where(due, Stage.PROBE.value, stage), jumps=trips.jumps | due)
