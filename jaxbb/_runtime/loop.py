"""A loop as the drivers see it, and its log."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbb._runtime import sharding
from jaxbb._runtime.debugging import padding
from jaxbb._runtime.internals import (
    Traced,
    as_one_kernel,
    collectives,
    fits_one_kernel,
    trace,
    with_scalar_kernels,
    zeros_of,
)
from jaxbb._runtime.internals.branches import without_branches
from jaxbb._runtime.internals.reductions import with_merged_reductions
from jaxbb._runtime.reporting import ProgressBar
from jaxbb._solution import History


class Loop(NamedTuple):
    """Four functions, which may close over anything. The first array of the result is of ``x``."""

    init: Callable[[], Any]
    step: Callable[[Any], tuple[Any, History | None]]  # the next state, and an entry for the log
    done: Callable[[Any], Array]
    finish: Callable[[Any], Any]


class Program(NamedTuple):
    """A `Loop` after tracing: a pytree whose leaves are all the data of one problem."""

    init: Traced
    step: Traced
    done: Traced
    finish: Traced


class DriveOptions(NamedTuple):
    history_length: int = 0
    progress: ProgressBar | None = None
    lanes: int | None = None
    in_step: bool = False  # whether every problem of a batch has a lane
    on_cpu: bool = True  # these two are known only when the loop is lowered
    one_device: bool = False


def compile_loop(loop: Loop) -> Program:
    """Trace the loop, on a state whose sharding and varying axes no step changes."""
    init = trace(loop.init)
    state, axes = init.output_types(), frozenset[Any]()
    if sharding.is_manual():
        # Where x varies each device has its own problem, and so its own counts and flags too.
        axes = sharding.varying_axes(jax.tree.leaves(trace(loop.finish, state).output_types())[0])
        state = trace(lambda: sharding.vary(init(), axes)).output_types()

    def steady_step(old: Any) -> tuple[Any, History | None]:
        new, entry = loop.step(old)
        return sharding.spread_like(new, old), sharding.vary(entry, axes)

    step = trace(steady_step, state)
    while sharding.placement(step.output_types()[0]) != sharding.placement(state):
        state = step.output_types()[0]
        step = trace(steady_step, state)
    if axes:
        _refuse_communication(step, axes)
    if sharding.placement(init.output_types()) != sharding.placement(state):
        init = trace(lambda first=init: sharding.spread_like(first(), state))
    return Program(init, step, trace(loop.done, state), trace(loop.finish, state))


def _refuse_communication(step: Traced, axes: frozenset) -> None:
    """Devices that stop at different iterations would wait for each other for ever."""
    for name, along in collectives(step):
        if shared := axes.intersection(along):
            raise ValueError(
                f"Under shard_map, each device along {sorted(shared, key=str)} has a problem of "
                "its own, as x0, the function's value or a setting varies there; but the function "
                f"communicates along it ({name}). For one problem with sharded "
                "data, give all devices the same x0 and settings, and psum the whole value. For "
                "separate problems, communicate before the solve. To shard x itself, call the "
                "solver outside shard_map."
            )


def empty_log(program: Program, shape: tuple[int, ...]) -> History | None:
    """A log of NaNs; ``None`` if its last axis is empty."""
    entry = zeros_of(program.step.output_types()[1]) if shape[-1] else None
    return jax.tree.map(lambda like: jnp.broadcast_to(like + padding(), shape), entry)


def write_log(log: History | None, index: Any, entry: History) -> History | None:
    """``log`` with ``entry`` at ``index``. An index past the end writes nothing."""
    if log is None:
        return None
    return jax.tree.map(lambda column, new: column.at[index].set(new, mode="drop"), log, entry)


def run_alone(
    program: Program, options: DriveOptions, *, vectorized: bool = False
) -> tuple[Any, History | None]:
    """One problem, in one `lax.while_loop`. Under `jax.vmap` its scalars are ``vectorized``."""
    one_kernel = options.progress is None and is_one_kernel(program, options)
    program = program._replace(step=for_platform(program.step, options))
    if vectorized or not options.on_cpu:
        return _run(program, program.step, options)
    if one_kernel:
        return as_one_kernel(lambda program: _run(program, program.step, options), program)
    return _run(program, with_scalar_kernels(program.step), options)


def for_platform(step: Traced, options: DriveOptions) -> Traced:
    """The same iteration, in the form that the platform runs fastest."""
    step = step if options.on_cpu else without_branches(step)
    # The partitioner would gather the operands of a variadic reduction.
    return with_merged_reductions(step, options.on_cpu) if options.one_device else step


def is_one_kernel(program: Program, options: DriveOptions) -> bool:
    """Whether `run_alone` compiles all of the solve as one CPU kernel, given no progress bar."""
    return not options.history_length and fits_one_kernel(program)


def _run(program: Program, step: Callable, options: DriveOptions) -> tuple[Any, History | None]:
    def iterate(carry: tuple) -> tuple:
        state, count, log = carry
        state, entry = step(state)
        if options.progress is not None:
            options.progress.show_iteration(count + 1, entry, program.done(state))
        return state, count + 1, write_log(log, count, entry)

    start = (program.init(), jnp.int32(0), empty_log(program, (options.history_length,)))
    state, _, log = lax.while_loop(lambda carry: ~program.done(carry[0]), iterate, start)
    return program.finish(state), log
