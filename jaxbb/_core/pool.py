"""The lane pool: a batch costs the sum of its work, not its slowest problem times its size.

A few lanes turn together. When enough of them have finished, their results are written out and
waiting problems take their place. Once none is waiting, those still running move to fewer lanes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb import _tree as tree
from jaxbb._core.batch import Batch
from jaxbb._core.loop import DriveOptions, empty_log, run_alone, write_log
from jaxbb._core.solution import History
from jaxbb._core.tracing import zeros_of


class Lanes(NamedTuple):
    """Each array has one row per lane. A finished problem stays, frozen, until it is replaced."""

    problem: Array
    turns: Array
    state: Any


class Pool(NamedTuple):
    lanes: Lanes
    num_started: Array
    num_finished: Array
    results: Any  # one row per problem
    log: History | None


def run_in_pool(batch: Batch, widths: tuple[int, ...], options: DriveOptions) -> tuple[Any, Any]:
    """Every problem of a batch of programs, in a pool that narrows through ``widths``."""
    stage = _Stage(batch, widths[0], options)
    first = jnp.arange(widths[0], dtype="int32")
    results = jax.tree.map(
        lambda zero: jnp.broadcast_to(zero, (batch.size, *zero.shape)),
        zeros_of(batch.data.finish.output_types()),
    )
    pool = Pool(
        Lanes(first, jnp.zeros_like(first), stage.call("init", first)),
        jnp.int32(widths[0]),
        jnp.int32(0),
        results,
        empty_log(batch.data, (batch.size, options.history_length)),
    )
    for width in widths[1:]:
        pool = stage.run(pool, until=width)
        keep = jnp.argsort(stage.done(pool.lanes), stable=True)[:width]
        pool = pool._replace(lanes=jax.tree.map(lambda rows, keep=keep: rows[keep], pool.lanes))
        stage = stage._replace(width=width, refills=False)
    pool = stage.run(pool, until=0)
    return pool.results, pool.log


def run_in_sequence(batch: Batch, options: DriveOptions) -> tuple[Any, Any]:
    """One lane: each problem in a loop of its own, whose branches stay real branches."""

    def run(problem: Array) -> tuple[Any, Any]:
        result = run_alone(batch.join(batch.own(problem)), options._replace(progress=None))
        if options.progress is not None:
            options.progress.show_finished(jnp.int32(1))
        return result

    return lax.map(run, jnp.arange(batch.size, dtype="int32"))


class _Stage(NamedTuple):
    """The pool at one width."""

    batch: Batch
    width: int
    options: DriveOptions
    refills: bool = True

    def call(self, name: str, problems: Array, *arguments: Any) -> Any:
        function = self.batch.part(lambda program: getattr(program, name))
        return function.call(function.own(problems), self.width, *arguments)

    def done(self, lanes: Lanes) -> Array:
        return self.call("done", lanes.problem, lanes.state)

    def run(self, pool: Pool, until: int) -> Pool:
        """Work until no problem is waiting and at most ``until`` are running."""
        if not self.refills or self.width == self.batch.size:
            return self._round(pool, jnp.int32(until))

        def round_and_refill(carry: tuple[Pool, Array]) -> tuple[Pool, Array]:
            pool, _ = carry
            waiting = pool.num_started < self.batch.size
            # A refill costs about a turn, so it waits until it has several lanes to serve.
            busy = self.width - max(1, self.width // 4)
            return self._refill(self._round(pool, jnp.where(waiting, busy, until))), waiting

        return lax.while_loop(lambda carry: carry[1], round_and_refill, (pool, jnp.array(True)))[0]

    def _round(self, pool: Pool, until: Array) -> Pool:
        """Turn the lanes until at most ``until`` are running, and write out the results."""
        turn = self.batch.part(lambda program: program.turn)
        problems = pool.lanes.problem
        own = turn.own(problems)

        def turn_all(carry: tuple) -> tuple:
            lanes, log, done = carry
            state, entry = turn.call(own, self.width, lanes.state)
            log = write_log(log, (jnp.where(done, self.batch.size, problems), lanes.turns), entry)
            turned = Lanes(problems, lanes.turns + 1, state)
            lanes = jax.vmap(tree.where)(done, lanes, turned)
            return lanes, log, self.done(lanes)

        start = (pool.lanes, pool.log, self.done(pool.lanes))
        lanes, log, done = lax.while_loop(lambda c: _count(~c[2]) > until, turn_all, start)
        num_finished = pool.num_started - _count(~done)
        if self.options.progress is not None:
            self.options.progress.show_finished(num_finished - pool.num_finished)
        # Rows of problems that are still running are written again when they finish.
        results = jax.tree.map(
            lambda rows, new: rows.at[problems].set(
                new, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False
            ),
            pool.results,
            self.call("finish", problems, lanes.state),
        )
        return Pool(lanes, pool.num_started, num_finished, results, log)

    def _refill(self, pool: Pool) -> Pool:
        done = self.done(pool.lanes)
        candidates = pool.num_started + jnp.cumsum(done.astype("int32"), dtype="int32") - 1
        loads = done & (candidates < self.batch.size)
        problems = jnp.where(loads, candidates, pool.lanes.problem)
        fresh = Lanes(problems, jnp.zeros_like(problems), self.call("init", problems))
        lanes = jax.vmap(tree.where)(loads, fresh, pool.lanes)
        return pool._replace(lanes=lanes, num_started=pool.num_started + _count(loads))


def _count(flags: Array) -> Array:
    return jnp.sum(flags.astype("int32"), dtype="int32")
