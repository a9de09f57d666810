"""The stop test's vectors: when its trips begin, where they lead, and how they are read.

A method keeps its answer as the solve's saved best point while the trips last.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbb import _tree as tree
from jaxbb._runtime import lazy
from jaxbb._runtime.internals.reductions import MERGEABLE
from jaxbb._solution import Point, Status, first_status, has_status
from jaxbb._stopping import trips
from jaxbb._stopping.scales import relative_size, scales_of
from jaxbb._stopping.target import Target
from jaxbb._stopping.trips import Place, Response, Search, Stage, Trips
from jaxbb._stopping.verdict import Verdict, judge
from jaxbb._tolerances import LEAST_SCALE
from jaxbb._tree import Tree


class StopState(NamedTuple):
    trips: Trips
    floors: Tree  # of the answer's scales
    tried_zero: Array


class Step(NamedTuple):
    """What the method has just done."""

    search: Search
    x: Tree  # where its search is now
    size: Array  # |x|, roughly, in units in which the start is about 1
    preferred: Array  # whether that point is as good as the best


def init_test(x: Tree, floors: Tree) -> StopState:
    zero = jnp.zeros((), tree.scalar_dtype(x))
    return StopState(trips.init_trips(zero), floors, jnp.array(False))


def jump_target(test: StopState, answer: Tree, uphill: Tree, x: Tree) -> Tree:
    """The next trial, if the test names it. The search is at ``x``."""

    def nudge(x: Array, uphill: Array, scale: Array, share: Array) -> Array:
        """Downhill, so that a search down a valley does not pass the answer; else outward."""
        side = jnp.where(uphill != 0, -jnp.sign(uphill), jnp.where(x != 0, jnp.sign(x), 1))
        return scale.astype(x.dtype) * share * side

    wide, scatter = tree.widen(answer), test.trips.at(Stage.SCATTER)
    scales = scales_of(wide, test.floors)
    move = jax.tree.map(nudge, wide, tree.widen(uphill), scales, tree.irregular(wide))
    move = tree.where(scatter, move, tree.subtract(x, wide))
    point = tree.axpy(jnp.where(scatter, test.trips.size, test.trips.factor), move, answer)
    return tree.where(test.trips.at(Stage.ZERO), tree.zeros_like(point), point)


@dataclasses.dataclass(frozen=True)
class StopTest:
    target: Target
    rounding: float  # the relative error of a value
    floors: Callable[[Tree], Tree]  # for an answer
    respond: Callable[[Tree], Response]  # given the answer's scales
    unit: Any = 1.0  # the user's size of what the search takes for 1, if that is smaller

    def update(
        self, test: StopState, answer: Point, lowest: Array, step: Step
    ) -> tuple[StopState, Array, Array]:
        """The test's state, the status, and whether the search's point becomes the answer."""
        old, no = test.trips, jnp.array(False)
        stage = jnp.where(old.onward, old.stage, Stage.SEARCH.value)
        resting = old._replace(stage=stage, jumps=old.onward, polished=no, onward=no)
        idle = Verdict(resting, first_status(), no), no
        judged = functools.partial(self._judge, test, answer, step, idle)
        (new, status, yields), widens = lazy.when(old.is_away, judged, idle, step.x)

        searching = old.at(Stage.SEARCH)
        small = self.target.loose * LEAST_SCALE * max(tree.count(step.x), 1) ** 0.5
        # An answer may be what is left of zero in the user's units, though not in the search's.
        size = jnp.where(step.search.arrived, self.unit * step.size, step.size)
        tried_zero = test.tried_zero | (step.size == 0)
        tries_zero = searching & ~tried_zero & (size <= small)
        ready = jnp.where(old.doubted, step.search.stalled, step.search.arrived)
        begins = lazy.once(ready & searching & ~tries_zero)
        zero = new._replace(stage=jnp.int32(Stage.ZERO.value), jumps=tries_zero)
        begun = trips.begin(new, self.target, step.search, lowest, self.rounding)
        new = tree.where(begins, begun, tree.where(tries_zero, zero, new))
        takes = lazy.once(yields | begins & step.preferred)

        def floors(now: Array) -> Tree:
            own = self.floors(tree.where(now & takes, step.x, answer.x))
            # What lost a nudge is noise, which is then within the target of the new floors.
            most = LEAST_SCALE / (self.unit * tree.largest(test.floors))
            growth = jnp.minimum(most, 1 / self.target.tight)
            return tree.where(begins, own, tree.scale(jnp.where(now, growth, 1), test.floors))

        kept, _ = lazy.overwrite(begins | widens, floors, test.floors, step.x)
        return StopState(new, kept, tried_zero | tries_zero), status, takes

    @jax.named_scope(MERGEABLE)
    def _judge(self, test: StopState, answer: Point, step: Step, like: tuple) -> tuple:
        """The verdict, and whether the floors grow."""
        old, scales = test.trips, scales_of(answer.x, test.floors)
        response, move = self.respond(scales), tree.subtract(step.x, answer.x)
        from_zero = self.unit <= self.target.loose * LEAST_SCALE
        unsought = (old.began == 1) | (tree.max_abs(answer.x) == 0) & from_zero
        # Around an answer at zero, a nudge may be lost in the noise.
        tiny = 2 * self.unit * tree.largest(scales) <= LEAST_SCALE
        faint = ~response.balanced | (answer.optimality == 0) & ~response.responds
        lost = old.nudges & step.search.finite & tiny & faint & ~response.nonlinear
        place = Place(relative_size(move, scales), tree.count(move), unsought, lost)
        verdict = judge(old, place, response, step.search, self.target, self.rounding)
        # The same answer, reached again, may be the closer one.
        closer = has_status(verdict.status, Status.CONVERGED) & step.search.arrived & ~old.jumps
        closer &= step.preferred & (place.distance <= self.target.blur)
        return tree.cast_like((verdict._replace(yields=verdict.yields | closer), lost), like)
