"""Running a loop: alone, or under `jax.vmap` as a pool of lanes on each device."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxbb._limits import check_history
from jaxbb._runtime import debugging
from jaxbb._runtime.batch import Batch, Varies
from jaxbb._runtime.internals.batching import run_batch
from jaxbb._runtime.internals.jaxprs import has_checks
from jaxbb._runtime.loop import (
    DriveOptions,
    Loop,
    Program,
    compile_loop,
    empty_log,
    run_alone,
    write_log,
)
from jaxbb._solution import History

T = TypeVar("T")


def drive(loop: Loop, options: DriveOptions) -> tuple[Any, History | None]:
    """The loop's result and its log. No derivative passes through."""
    if debugging.is_interpreted():
        return _interpret(loop, options)
    program = lax.stop_gradient(compile_loop(loop))
    if has_checks(program.step):  # checkify cannot see into a custom_vmap
        return run_alone(program, options, vectorized=True)
    return _runner(jax.tree.map(lambda _: Varies(), program), (), options)(program)


def iterate(sweep: Callable[[Array, T], tuple[T, Array]], start: T, most: int) -> T:
    """Repeat ``sweep(number, state)``, which returns a state and whether to go on from it."""
    loop = Loop(
        lambda: (jnp.int32(0), start, jnp.array(True)),
        lambda state: ((state[0] + 1, *sweep(*state[:2])), None),
        lambda state: ~state[2] | (state[0] >= most),
        lambda state: state[1],
    )
    return drive(loop, DriveOptions())[0]


def _interpret(loop: Loop, options: DriveOptions) -> tuple[Any, History | None]:
    entry: Any
    state, log, count = loop.init(), None, 0
    while not (count and loop.done(state)):
        new, entry = loop.step(state)
        if options.history_length and not count:
            log = jax.tree.map(lambda v: jnp.full(options.history_length, v * jnp.nan), entry)
        if loop.done(state):  # from the start, so that the step only showed the types of the log
            break
        state, log, count = new, write_log(log, count, entry), count + 1
        if options.progress is not None:
            options.progress.show_iteration(jnp.int32(count), entry, loop.done(state))
    return loop.finish(state), log


def _runner(varies: Any, shape: tuple[int, ...], options: DriveOptions) -> Callable:
    """The function that runs a batch of this shape. Each further `jax.vmap` adds an axis."""

    @custom_vmap
    def run(program: Program) -> tuple[Any, History | None]:
        if shape and options.history_length:
            check_history(options.history_length * math.prod(shape))
        if not shape and options.progress is not None:
            return run_alone(program, options)
        results = run_batch(Batch(program, varies, shape), options)
        one = program.finish.output_types(), empty_log(program, (options.history_length,))
        return jax.tree.unflatten(jax.tree.structure(one), results)

    @run.def_vmap
    def add_depth(size: int, batched: list[Any], program: Program) -> tuple[Any, Any]:
        deeper = jax.tree.map(lambda new, old: Varies((new, *old)), batched[0], varies)
        results = _runner(deeper, (size, *shape), options)(program)
        return results, jax.tree.map(lambda _: True, results)

    return run
